"""`geom`: Bernoulli arrivals and K servers with geometric service times, in slots.

This is the Geom/Geom/K/N queue, in section 2 of Huang and Robertazzi's paper.
"""

import functools

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Laws, Outputs
from queuesweep.kernels.models.common import arrival_chance, binomial, factor
from queuesweep.kernels.solvers.chains.statement import NO_PROFILE, Clock, Moves, statement
from queuesweep.kernels.solvers.slotted.solving import binomial_queues, solve_slotted
from queuesweep.kernels.solvers.transient.solving import follow_statement


@statement(Clock.SLOTS)
def geom(
    n: int,
    phase: int,
    p: float,
    s: float,
    K: int,
    N: int,
    sync: bool,
    p_profile: Floats = NO_PROFILE,
) -> Moves:
    arrival = arrival_chance(n, p, p_profile)
    for arrivals, chance in ((0, 1 - arrival), (1, arrival)):
        busy = min(n if sync else n + arrivals, K, N)
        for leaving in range(busy + 1):
            yield n + arrivals - leaving, 0, chance * binomial(busy, leaving, s)


@geom.reward
def offered(n: int, p: float, p_profile: Floats) -> float:
    return arrival_chance(n, p, p_profile)


@geom.reward
def departures(n: int, p: float, s: float, K: int, N: int, sync: bool, p_profile: Floats) -> float:
    joining = offered(n, p, p_profile) if not sync and n < min(K, N) else 0.0
    return s * (min(n, K) + joining)


@geom.reward
def usable(s: float, K: int, N: int) -> float:
    return s * min(K, N)


@geom.reward
def waiting(n: int, K: int) -> float:
    return max(n - K, 0)


@geom.reward
def turned_away(n: int, p_profile: Floats) -> float:
    return max(1 - factor(p_profile, n), 0.0)


def solve(
    out: Outputs,
    *,
    p: Floats,
    s: Floats,
    K: Floats,
    N: Floats,
    sync: Floats,
    p_profile: Laws | None = None,
    **delay: Floats,
) -> None:
    queues = binomial_queues(p, s, K, sync, p_profile)
    solve_slotted(out, queues, N, delay, lambda: s.astype(np.longdouble) * K)


follow = functools.partial(follow_statement, geom)
