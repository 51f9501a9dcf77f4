"""Sends each point to the cheapest path that is exact for it.

The choice rests on the point alone, so its answer is the same in any grid and any block.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.arrays import OK, Floats, Integers, Outputs, for_each, lane_order, wanted
from queuesweep.kernels.report import Sheet, sheet_of
from queuesweep.kernels.slotted.fast import climb as fast
from queuesweep.kernels.slotted.fast import straight
from queuesweep.kernels.slotted.fast.bottom import DECLINED
from queuesweep.kernels.slotted.fast.measures import MEASURES, USUAL
from queuesweep.kernels.slotted.fast.steady import MOST_IN_REGISTERS
from queuesweep.kernels.slotted.queues import NO_TABLE, Queues

_GENERAL_ONLY = {*Sheet._fields[1:], "mean_waiting"} - set(MEASURES)
# Less than this would never repay compiling a faster kernel. All three give the same bits.
FEWEST_SERIES_FOR_STRAIGHT, FEWEST_STEPS_FOR_REGISTERS = 16_384, 20_000
_RARE, _ALWAYS_KEPT = 2.0**-80, 8


def solve_means(out: Outputs, queues: Queues, N: Floats, completed: Callable[[], Queues]) -> None:
    """`completed` gives `queues` with the parts that only the general path needs."""
    count, status = len(out["status"]), out["status"]
    usual = {name: out[name] for name in MEASURES if name in out}
    rest = {name: out[name] for name in _GENERAL_ONLY if name in out}
    if usual:
        shared = len(N) == 1
        columns = int(N[0].searchsorted(fast.MAX_CAPACITY, "right")) if shared else 1
        trimmed = _without_rare_falls(queues)
        suited = (trimmed.servers <= fast.MAX_SERVERS) & (N[:, 0] <= fast.MAX_CAPACITY)
        if queues.profile is not NO_TABLE:
            suited = suited & (queues.profile == 1).all(axis=1)[queues.profile_row]
        if _solve_fast(out, trimmed, N, columns, suited):
            suited = suited & (status[:, 0] != DECLINED)
            status[:, 0] = OK
        usual["status"] = status
        if not suited.all():
            _solve_general(usual, completed(), N, 0, ~suited)
        if columns < N.shape[1] and suited.any():
            _solve_general(usual, completed(), N, columns, suited)
    if rest:
        _solve_general({**rest, "status": status}, completed(), N, 0, np.ones(count, dtype=bool))


def _without_rare_falls(queues: Queues) -> Queues:
    """Cuts a long law short. The fast path's h only grows, so a rare fall cannot matter."""
    if queues.binomial or queues.servers.max() <= _ALWAYS_KEPT:
        return queues
    likely = queues.offers[:, 2:] > _RARE * queues.offers[:, 2:3]
    kept = np.maximum(likely.sum(axis=1) + 1.0, _ALWAYS_KEPT)
    return queues._replace(servers=np.minimum(queues.servers, kept[queues.offer_row]))


def _chosen(count: int, chosen: NDArray[np.bool_], *keys: NDArray[Any]) -> Integers:
    order = lane_order(count, *keys)
    return order if chosen.all() else order[for_each(chosen, count)[order]]


def _solve_fast(
    out: Outputs, queues: Queues, N: Floats, columns: int, suited: NDArray[np.bool_]
) -> bool:
    """Returns whether any series was declined."""
    count, servers = len(out["status"]), queues.servers
    if not suited.any():
        return False
    order = _chosen(count, suited, servers, N[:, 0])
    outs, status = wanted(out, *MEASURES), out["status"]
    only_usual = not out.keys() & MEASURES[USUAL:]
    if len(order) >= FEWEST_SERIES_FOR_STRAIGHT and N.size == 1 and only_usual:
        depth = int(servers[0])
        if depth <= min(MOST_IN_REGISTERS, N.item() - 1) and (servers == depth).all():
            kernel = straight.compiled(queues.binomial, depth)
            return kernel(queues, order, N[0].astype(np.int64), outs, status)
    largest = N[order[-1] if len(N) > 1 else 0, columns - 1]
    kernel = fast.compiled(
        queues.binomial, bool(len(order) * largest >= FEWEST_STEPS_FOR_REGISTERS)
    )
    scratch = fast.scratch(int(min(servers.max(), fast.MAX_SERVERS)))
    return kernel(queues, order, N, columns, outs, status, *scratch)


def _solve_general(
    out: Outputs, queues: Queues, N: Floats, first_column: int, chosen: NDArray[np.bool_]
) -> None:
    from queuesweep.kernels.slotted import general

    order = _chosen(len(out["status"]), chosen, queues.base, queues.depth, N[:, 0])
    outs = general.Outs(sheet_of(out), *wanted(out, "mean_waiting"))
    general.climb(queues, order, N, first_column, outs, *general.scratch(_reach(queues, N)))


def solve_distribution(
    distribution: Floats, status: NDArray[np.int8], queues: Queues, N: Floats, certain: float = 1.0
) -> None:
    from queuesweep.kernels.slotted.distribution import distribute, scratch

    distribution[...] = 0
    order = lane_order(len(status), queues.base, queues.depth, N[:, 0])
    distribute(queues, order, N, distribution, certain, status, scratch(int(queues.depth.max())))
    np.minimum(distribution, certain, out=distribution)


def _reach(queues: Queues, N: Floats) -> int:
    return int(min(queues.depth.max(), N.max() + 1))
