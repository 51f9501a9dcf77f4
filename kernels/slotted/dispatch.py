"""Sends each point to the cheapest path that is exact for it.

The choice rests on the point alone, so its answer is the same in any grid and any block.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.arrays import OK, Floats, Integers, Outputs, for_each, lane_order, wanted
from queuesweep.kernels.report import Sheet, sheet_of
from queuesweep.kernels.slotted import fast
from queuesweep.kernels.slotted.queues import Queues

_GENERAL_ONLY = {*Sheet._fields[1:], "mean_waiting"} - set(fast.MEASURES)
# Kernels specialised for these numbers of servers, and 0 for the one that takes any number.
_UNROLLED = (1, 2, 4, 8, 0)


def solve_means(out: Outputs, queues: Queues, N: Floats, completed: Callable[[], Queues]) -> None:
    """Fills all but the distributions. `completed` adds to `queues` what only the general path needs."""
    count, status = len(out["status"]), out["status"]
    usual = {name: out[name] for name in fast.MEASURES if name in out}
    rest = {name: out[name] for name in _GENERAL_ONLY if name in out}
    if usual:
        shared = len(N) == 1
        columns = int(np.searchsorted(N[0], fast.MAX_CAPACITY, "right")) if shared else 1
        suited = (queues.servers <= fast.MAX_SERVERS) & (N[:, 0] <= fast.MAX_CAPACITY)
        suited = suited & (queues.profile == 1).all(axis=1)[queues.profile_row]
        if _solve_fast(out, queues, N, columns, suited):
            suited = suited & (status[:, 0] != fast.DECLINED)
            status[:, 0] = OK
        usual["status"] = status
        if not suited.all():
            _solve_general(usual, completed(), N, 0, ~suited)
        if columns < N.shape[1] and suited.any():
            _solve_general(usual, completed(), N, columns, suited)
    if rest:
        _solve_general({**rest, "status": status}, completed(), N, 0, np.ones(count, dtype=bool))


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
    if len(servers) == 1:
        ends = np.where(servers[0] <= np.array(_UNROLLED[:-1]), len(order), 0)
    else:
        ends = np.searchsorted(servers[order], _UNROLLED[:-1], "right")
    outs = wanted(out, *fast.MEASURES)
    declined = False
    for unrolled, start, stop in zip(_UNROLLED, (0, *ends), (*ends, len(order)), strict=True):
        if start < stop:
            climb = fast.compiled(queues.binomial, unrolled)
            declined |= climb(queues, order[start:stop], N, columns, outs, out["status"])
    return declined


def _solve_general(
    out: Outputs, queues: Queues, N: Floats, first_column: int, chosen: NDArray[np.bool_]
) -> None:
    from queuesweep.kernels.slotted import general

    order = _chosen(len(out["status"]), chosen, queues.base, queues.depth, N[:, 0])
    outs = general.Outs(sheet_of(out), *wanted(out, "mean_waiting"))
    general.climb(queues, order, N, first_column, outs, *general.scratch(_reach(queues, N)))


def solve_distribution(
    distribution: Floats, status: NDArray[np.int8], queues: Queues, N: Floats
) -> None:
    from queuesweep.kernels.slotted.distribution import distribute, scratch

    distribution[...] = 0
    order = lane_order(len(status), queues.base, queues.depth, N[:, 0])
    distribute(queues, order, N, distribution, status, scratch(int(queues.depth.max())))


def _reach(queues: Queues, N: Floats) -> int:
    return int(min(queues.depth.max(), N.max() + 1))
