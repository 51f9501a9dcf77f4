"""`link`: a buffer between bursty arrivals and a capacity that comes and goes, in slots.

In each slot the phase of each process draws its count, and then moves on.
"""

import functools
import math

from queuesweep.kernels.models.common import mean_up_to
from queuesweep.kernels.solvers.bursty.solving import solve_link
from queuesweep.kernels.solvers.chains.program import PhaseLaws
from queuesweep.kernels.solvers.chains.statement import Clock, Moves, statement
from queuesweep.kernels.solvers.transient.solving import follow_statement


@statement(Clock.SLOTS)
def link(n: int, phase: int, arrivals: PhaseLaws, capacity: PhaseLaws, sync: bool) -> Moves:
    i, j = divmod(phase, len(capacity.laws))
    for arriving, chance_of_arriving in enumerate(arrivals.laws[i]):
        for free, chance_of_free in enumerate(capacity.laws[j]):
            if not chance_of_arriving:
                break
            if not chance_of_free:
                continue
            level = n + arriving - min(n if sync else n + arriving, free)
            for next_i, onward_i in enumerate(arrivals.transitions[i]):
                for next_j, onward_j in enumerate(capacity.transitions[j]):
                    chance = chance_of_arriving * chance_of_free * onward_i * onward_j
                    yield level, next_i * len(capacity.laws) + next_j, chance


@link.reward
def offered(phase: int, arrivals: PhaseLaws, capacity: PhaseLaws) -> float:
    return mean_up_to(arrivals.laws[phase // len(capacity.laws)], math.inf)


@link.reward
def departures(n: int, phase: int, arrivals: PhaseLaws, capacity: PhaseLaws, sync: bool) -> float:
    i, j = divmod(phase, len(capacity.laws))
    mean = 0.0
    for arriving, chance in enumerate(arrivals.laws[i]):
        if chance:
            mean += chance * mean_up_to(capacity.laws[j], n if sync else n + arriving)
    return mean


@link.reward
def usable(phase: int, capacity: PhaseLaws) -> float:
    return mean_up_to(capacity.laws[phase % len(capacity.laws)], math.inf)


solve = solve_link
follow = functools.partial(follow_statement, link)
