"""`batch`: batches of arrivals and one server with geometric service times, in slots.

This is the reflected chain in section 5 of Huang and Robertazzi's paper.
"""

import functools
import math

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.kernels.models.common import mean_up_to
from queuesweep.kernels.solvers.chains.statement import Clock, Moves, statement
from queuesweep.kernels.solvers.transient.solving import follow_statement
from queuesweep.kernels.solvers.upward.solving import solve_batch


@statement(Clock.SLOTS)
def batch(n: int, phase: int, a_k: Floats, s: float, sync: bool) -> Moves:
    for arrivals, chance in enumerate(a_k):
        if (n if sync else n + arrivals) > 0:
            yield n + arrivals - 1, 0, chance * s
            yield n + arrivals, 0, chance * (1 - s)
        else:
            yield n + arrivals, 0, chance


@batch.reward
def offered(a_k: Floats) -> float:
    return mean_up_to(a_k, math.inf)


@batch.reward
def departures(n: int, a_k: Floats, s: float, sync: bool) -> float:
    if n > 0:
        return s
    return 0.0 if sync else s * mean_up_to(a_k, 1)


@batch.reward
def usable(s: float) -> float:
    return s


solve = solve_batch
follow = functools.partial(follow_statement, batch)
