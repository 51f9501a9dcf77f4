"""`msn`: the input buffer of a node in the Manhattan Street Network.

Each of the node's two links is free in a slot with the chance s, and the buffer may use L of them.
This is section 4 of Huang and Robertazzi's paper.
"""

import functools

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Laws, Outputs
from queuesweep.kernels.machinery.laws import BinomialTable, Precise
from queuesweep.kernels.models.common import arrival_chance, binomial, factor
from queuesweep.kernels.solvers.chains.statement import NO_PROFILE, Clock, Moves, statement
from queuesweep.kernels.solvers.slotted.solving import drawn_queues, solve_slotted
from queuesweep.kernels.solvers.transient.solving import follow_statement


@statement(Clock.SLOTS)
def msn(
    n: int, phase: int, p: float, s: float, L: int, sync: bool, p_profile: Floats = NO_PROFILE
) -> Moves:
    arrival = arrival_chance(n, p, p_profile)
    for arrivals, chance in ((0, 1 - arrival), (1, arrival)):
        eligible = n if sync else n + arrivals
        for free in range(3):
            yield n + arrivals - min(eligible, free, L), 0, chance * binomial(2, free, s)


def _mean_sent(most: int, s: float) -> float:
    return binomial(2, 1, s) * min(most, 1) + binomial(2, 2, s) * min(most, 2)


@msn.reward
def offered(n: int, p: float, p_profile: Floats) -> float:
    return arrival_chance(n, p, p_profile)


@msn.reward
def departures(n: int, p: float, s: float, L: int, sync: bool, p_profile: Floats) -> float:
    joining = 0.0 if sync else offered(n, p, p_profile)
    return (1 - joining) * _mean_sent(min(n, L), s) + joining * _mean_sent(min(n + 1, L), s)


@msn.reward
def usable(s: float, L: int) -> float:
    return _mean_sent(L, s)


@msn.reward
def turned_away(n: int, p_profile: Floats) -> float:
    return max(1 - factor(p_profile, n), 0.0)


def solve(
    out: Outputs,
    *,
    p: Floats,
    s: Floats,
    L: Floats,
    N: Floats,
    sync: Floats,
    p_profile: Laws | None = None,
    **delay: Floats,
) -> None:
    def most_service() -> Precise:
        precise = s.astype(np.longdouble)
        return np.where(L == 1, precise * (2 - precise), 2 * precise)

    tails = np.column_stack([(1 - s) ** 2, s * (2 - s), s * s])
    queues = drawn_queues(p, tails, np.arange(len(s)), L, sync, p_profile)
    solve_slotted(out, queues, N, delay, most_service, BinomialTable(np.array([2.0]), s).doubles)


follow = functools.partial(follow_statement, msn)
