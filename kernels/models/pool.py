"""`pool`: bursty arrivals and K servers with geometric service times, in slots."""

import functools
import math

from queuesweep.kernels.models.common import binomial, mean_up_to
from queuesweep.kernels.solvers.bursty.solving import solve_pool
from queuesweep.kernels.solvers.chains.program import PhaseLaws
from queuesweep.kernels.solvers.chains.statement import Clock, Moves, statement
from queuesweep.kernels.solvers.transient.solving import follow_statement


@statement(Clock.SLOTS)
def pool(n: int, phase: int, arrivals: PhaseLaws, s: float, K: int, N: int, sync: bool) -> Moves:
    for arriving, chance in enumerate(arrivals.laws[phase]):
        busy = min(n if sync else n + arriving, K, N)
        for leaving in range(busy + 1):
            for next_phase, onward in enumerate(arrivals.transitions[phase]):
                yield (
                    n + arriving - leaving,
                    next_phase,
                    chance * binomial(busy, leaving, s) * onward,
                )


@pool.reward
def offered(phase: int, arrivals: PhaseLaws) -> float:
    return mean_up_to(arrivals.laws[phase], math.inf)


@pool.reward
def departures(
    n: int, phase: int, arrivals: PhaseLaws, s: float, K: int, N: int, sync: bool
) -> float:
    idle = max(min(K, N) - n, 0)
    joining = 0.0 if sync else mean_up_to(arrivals.laws[phase], idle)
    return s * (min(n, K) + joining)


@pool.reward
def usable(s: float, K: int, N: int) -> float:
    return s * min(K, N)


@pool.reward
def waiting(n: int, K: int) -> float:
    return max(n - K, 0)


solve = solve_pool
follow = functools.partial(follow_statement, pool)
