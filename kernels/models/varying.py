"""`varying`: Bernoulli arrivals, and one-slot servers whose number is drawn afresh in each slot.

This is section 3 of Huang and Robertazzi's paper.
"""

import functools
import math

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Laws, Outputs
from queuesweep.kernels.machinery.laws import Precise, tail_sums
from queuesweep.kernels.models.common import arrival_chance, factor, mean_up_to
from queuesweep.kernels.solvers.chains.statement import NO_PROFILE, Clock, Moves, statement
from queuesweep.kernels.solvers.slotted.solving import drawn_queues, solve_slotted
from queuesweep.kernels.solvers.transient.solving import follow_statement


@statement(Clock.SLOTS)
def varying(
    n: int,
    phase: int,
    p: float,
    s_k: Floats,
    sync: bool,
    L: float = math.inf,
    p_profile: Floats = NO_PROFILE,
) -> Moves:
    arrival = arrival_chance(n, p, p_profile)
    for arrivals, chance in ((0, 1 - arrival), (1, arrival)):
        eligible = n if sync else n + arrivals
        for free, chance_of_free in enumerate(s_k):
            yield n + arrivals - min(eligible, free, L), 0, chance * chance_of_free


@varying.reward
def offered(n: int, p: float, p_profile: Floats) -> float:
    return arrival_chance(n, p, p_profile)


@varying.reward
def departures(n: int, p: float, s_k: Floats, sync: bool, L: float, p_profile: Floats) -> float:
    joining = 0.0 if sync else offered(n, p, p_profile)
    return (1 - joining) * mean_up_to(s_k, min(n, L)) + joining * mean_up_to(s_k, min(n + 1, L))


@varying.reward
def usable(s_k: Floats, L: float) -> float:
    return mean_up_to(s_k, L)


@varying.reward
def turned_away(n: int, p_profile: Floats) -> float:
    return max(1 - factor(p_profile, n), 0.0)


def solve(
    out: Outputs,
    *,
    p: Floats,
    s_k: Laws,
    N: Floats,
    sync: Floats,
    L: Floats | None = None,
    p_profile: Laws | None = None,
    **delay: Floats,
) -> None:
    tails, largest = s_k.tails()
    most = largest if L is None else np.minimum(largest, L)

    def most_service() -> Precise:
        precise = tail_sums(np.pad(s_k.source.probabilities(np.longdouble), [(0, 0), (0, 1)]))
        return np.asarray(precise[:, 1:].cumsum(axis=1)[s_k.row, most.astype(int) - 1])

    queues = drawn_queues(p, tails, s_k.row, most, sync, p_profile)
    solve_slotted(out, queues, N, delay, most_service, lambda: s_k.table)


follow = functools.partial(follow_statement, varying)
