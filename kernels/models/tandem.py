"""`tandem`: Poisson arrivals and three exponential stations in line, in rates.

The large station holds N and serves at `mu`. It stands at `position` 0, 1 or 2. The other two hold
one customer each, and serve at `alpha` and then at `beta`. A station does not serve while the next
one is full. The level is the number at the large station, and phase 2a + b has a and b customers at
the small ones.
"""

import functools
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Outputs
from queuesweep.kernels.models.common import factor
from queuesweep.kernels.solvers.chains.statement import NO_PROFILE, Clock, Moves, statement
from queuesweep.kernels.solvers.tandem.solving import solve_tandem
from queuesweep.kernels.solvers.transient.solving import follow_statement

LARGE, ALPHA, BETA = range(3)
# The order of the stations, for each position.
LINES = ((LARGE, ALPHA, BETA), (ALPHA, LARGE, BETA), (ALPHA, BETA, LARGE))
# What a customer at each station adds to the level, and to the phase.
LEVEL, PHASE = (1, 0, 0), (0, 2, 1)


@statement(Clock.RATES, phases=4)
def tandem(
    n: int,
    phase: int,
    lam: float,
    mu: float,
    alpha: float,
    beta: float,
    N: int,
    position: int,
    mu_profile: Floats = NO_PROFILE,
) -> Moves:
    first, second, last = LINES[position]
    held, room = _held(n, phase), (N, 1, 1)
    rates = _service_rates(n, mu, alpha, beta, mu_profile)
    if first == LARGE or not held[first]:
        yield n + LEVEL[first], phase + PHASE[first], lam
    for sender, receiver in ((first, second), (second, last)):
        if held[sender] and held[receiver] < room[receiver]:
            level = n - LEVEL[sender] + LEVEL[receiver]
            yield level, phase - PHASE[sender] + PHASE[receiver], rates[sender]
    if held[last]:
        yield n - LEVEL[last], phase - PHASE[last], rates[last]


def _held(n: int, phase: int) -> tuple[int, int, int]:
    return n, phase // 2, phase % 2


def _service_rates(
    n: int, mu: float, alpha: float, beta: float, mu_profile: Floats
) -> tuple[float, float, float]:
    return mu * factor(mu_profile, max(n - 1, 0)), alpha, beta


@tandem.reward
def offered(lam: float) -> float:
    return lam


@tandem.reward
def lost(n: int, phase: int, lam: float, position: int) -> float:
    """At a small first station. What a large one loses is the excess above N."""
    first = LINES[position][0]
    return lam if first != LARGE and _held(n, phase)[first] else 0.0


@tandem.reward
def departures(
    n: int, phase: int, mu: float, alpha: float, beta: float, position: int, mu_profile: Floats
) -> float:
    last = LINES[position][-1]
    return _service_rates(n, mu, alpha, beta, mu_profile)[last] if _held(n, phase)[last] else 0.0


@tandem.reward
def number(n: int, phase: int) -> float:
    return sum(_held(n, phase))


@tandem.reward
def empty(n: int, phase: int) -> float:
    return float(number(n, phase) == 0)


@tandem.reward
def at_first(n: int, phase: int, position: int) -> float:
    return _held(n, phase)[LINES[position][0]]


@tandem.reward
def at_second(n: int, phase: int, position: int) -> float:
    return _held(n, phase)[LINES[position][1]]


@tandem.reward
def at_third(n: int, phase: int, position: int) -> float:
    return _held(n, phase)[LINES[position][2]]


solve = functools.partial(solve_tandem, tandem.moves)


def follow(out: Outputs, **arguments: Any) -> None:
    names = ("at_first", "at_second", "at_third") if "station_mean" in out else ()
    stations = {name: np.empty(out["status"].shape) for name in names}
    others = {name: values for name, values in out.items() if name != "station_mean"}
    follow_statement(tandem, others | stations, **arguments)
    for place, means in enumerate(stations.values()):
        out["station_mean"][..., place] = means
