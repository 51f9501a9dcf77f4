"""`mmc`, event by event. One step is one arrival, service or abandonment.

Each visit to a state counts for that state's mean holding time, and not for a drawn one. Each
customer who must wait is followed on draws of its own. That is exact, since no later arrival
affects its wait, and it spares keeping a list of the customers.
"""

import math

import numpy as np

from queuesweep.kernels.machinery.arrays import SATURATION_TOLERANCE, Floats, Integers, Outputs
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.simulation.estimate import (
    BATCHES,
    COLUMNS,
    DEPARTED,
    EMPTY,
    FULL,
    LOST,
    NUMBER,
    OFFERED,
    SQUARE,
    TIME,
    WAITING,
    BatchSums,
    each_point,
    histogram,
)
from queuesweep.kernels.simulation.random import RandomState, uniform

_CONSTANT = np.ones(1)
_QUEUED, _GAVE_UP, _ON_TIME, _SERVED, _LATE, _TURNED_AWAY = range(COLUMNS, COLUMNS + 6)


@inline
def _left_at_start(
    random: RandomState, ahead: float, service: float, theta: float, left: float, least: float
) -> tuple[RandomState, float]:
    """The time that is left when a customer with some others ahead starts service.

    It is −inf if the customer gives up, or has not started when less than `least` is left.
    """
    while ahead >= 0 and service > 0:
        rate = service + (ahead + 1) * theta
        random, toss = uniform(random)
        left += math.log(1 - toss) / rate
        random, toss = uniform(random)
        if left < least or toss * rate < theta:
            break
        ahead -= 1
    return random, left if ahead < 0 else -math.inf


@kernel
def _run(
    point: tuple[float, float, float, float, float, float, float],
    lam_profile: Floats,
    mu_profile: Floats,
    lengths: Integers,
    seed: RandomState,
    totals: Floats,
    states: Floats,
) -> None:
    lam, mu, K, N, theta, deadline, least = point
    # A waiting customer is followed on a stream of its own, so the deadline changes no other draw.
    random, following, n = seed, seed + np.uint64(2**63), 0.0
    for batch in range(len(lengths)):
        row = totals[batch]
        for _ in range(lengths[batch]):
            busy, factor = min(n, K), lam_profile[min(int(n), len(lam_profile) - 1)]
            arriving = lam * factor
            serving = busy * mu * mu_profile[min(max(int(busy), 1), len(mu_profile)) - 1]
            rate = arriving + serving + (n - busy) * theta
            stay = 1 / rate if rate > 0 else 1.0
            row[TIME] += stay
            row[NUMBER] += stay * n
            row[SQUARE] += stay * n * n
            row[WAITING] += stay * (n - busy)
            row[EMPTY] += stay * (n == 0)
            row[FULL] += stay * (n == N)
            row[_TURNED_AWAY] += stay * max(1 - factor, 0.0)
            if n < states.shape[1]:
                states[batch, int(n)] += stay
            random, toss = uniform(random)
            if toss * rate < arriving:
                row[OFFERED] += 1
                row[LOST] += n == N
                left = deadline if n < N else -math.inf
                if K <= n < N:
                    following, left = _left_at_start(following, n - K, serving, theta, left, least)
                    row[_QUEUED] += 1
                row[_ON_TIME] += left >= 0
                if left > -math.inf and mu > 0:
                    row[_SERVED] += 1
                    row[_LATE] += math.exp(-mu * max(left, 0.0)) if least < 0 else 0.0
                n = min(n + 1, N)
            elif rate > 0:
                row[DEPARTED if toss * rate < arriving + serving else _GAVE_UP] += 1
                n -= 1


@each_point
def mmc(
    out: Outputs,
    lengths: Integers,
    seed: RandomState,
    *,
    lam: float,
    mu: float,
    N: float,
    theta: float,
    K: float | None = None,
    deadline: float = 0.0,
    lam_profile: Floats = _CONSTANT,
    mu_profile: Floats = _CONSTANT,
) -> BatchSums:
    K = K or N
    totals, states = np.zeros((BATCHES + 1, _TURNED_AWAY + 1)), histogram(out, "distribution")
    least = -math.inf if "deadline_miss" in out else 0.0  # only that needs the late followed on
    point = lam, mu, K, N, theta, deadline, least
    _run(point, lam_profile, mu_profile, lengths, seed, totals, states)
    sums = totals.T
    admitted = sums[OFFERED] - sums[LOST]
    ratios = {
        "p_wait": (sums[_QUEUED], sums[OFFERED]),
        "abandonment": (sums[_GAVE_UP], sums[OFFERED]),
        "service_level": (sums[_ON_TIME], sums[OFFERED]),
        "deadline_miss": (sums[_LATE], sums[_SERVED]),
        "mean_wait": (sums[WAITING], admitted),
        "mean_delay": (sums[NUMBER], admitted),
        "utilization": (sums[NUMBER] - sums[WAITING], K * sums[TIME]),
        "turned_away": (sums[_TURNED_AWAY], sums[TIME]),
    }
    arriving = lam * lam_profile[-1] * lam_profile.all()
    each = mu * mu_profile[int(min(K, len(mu_profile))) - 1]
    serving = K * each if each else 0.0
    saturated = arriving > 0 and arriving * (1 + SATURATION_TOLERANCE) >= serving
    unstable = bool(saturated and N == math.inf and (theta == 0 or K == math.inf))
    can_lose = bool(lam > 0 and N < math.inf and lam_profile[: int(N) + 1].all())
    return BatchSums(totals, {"distribution": states}, unstable, can_lose, ratios=ratios)
