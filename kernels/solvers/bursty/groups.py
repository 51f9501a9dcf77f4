"""Sorts points into groups whose chains have one shape.

A point's shape rests on that point alone, so its answer is the same in any block.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import Floats, Integers, Laws, lane_order, take
from queuesweep.kernels.machinery.laws import BinomialTable
from queuesweep.kernels.machinery.processes import Process
from queuesweep.kernels.solvers.bursty.limits import check_size
from queuesweep.kernels.solvers.bursty.moves import BurstyQueue, CountLaws, Link, Pool
from queuesweep.kernels.solvers.bursty.tails import chances_of, cut_for, has_tail, support


class Servers(NamedTuple):
    s: Floats
    K: Floats

    def for_series(self, series: Integers) -> "Servers":
        return Servers(take(self.s, series), take(self.K, series))

    def capacity(self) -> Process:
        """What they would serve if all were busy."""
        K, s = np.broadcast_arrays(self.K, self.s)
        return Process.plain(Laws(BinomialTable(K, s), np.arange(len(s))))


class ShapeGroup(NamedTuple):
    series: Integers
    columns: slice
    queue: BurstyQueue


def _grouped_by(count: int, *keys: NDArray[Any]) -> Iterator[tuple[Integers, list[int]]]:
    """The series that agree in all keys, with those keys."""
    order, changes = lane_order(count, *keys), np.zeros(count - 1, np.bool_)
    for key in keys:
        if len(key) > 1:
            changes |= np.diff(key[order]) != 0
    for series in np.split(order, np.flatnonzero(changes) + 1):
        yield series, [int(take(key, series[:1])[0]) for key in keys]


def groups_of(
    count: int,
    arrivals: Process,
    service: Process | Servers,
    sync: Floats,
    N: Floats,
    wanted: set[str],
) -> Iterator[ShapeGroup]:
    servers = service.K if isinstance(service, Servers) else np.zeros(1)
    # Laws are cut for N rounded up to a power of 4, so that neighbouring capacities share a table.
    # At N = inf nothing is lost, and the range of doubles bounds a law.
    reach = np.minimum(4 ** np.ceil(np.log2(np.maximum(N, 64)) / 2), 2.0**40)
    reach = reach * (has_tail(arrivals) or (isinstance(service, Process) and has_tail(service)))
    for outer, (synchronous, K) in _grouped_by(count, sync, servers):
        keys = np.minimum(take(N, outer), K), take(reach, outer)
        changes = np.flatnonzero(np.diff(keys[0][0]) + np.diff(keys[1][0])) + 1
        for first, stop in itertools.pairwise([0, *changes, N.shape[1]]):
            for inner, (busy, bound) in _grouped_by(len(outer), *(key[:, first] for key in keys)):
                series = outer[inner]
                own = take(service, series)
                if isinstance(own, Servers):
                    own = Servers(own.s, np.array([float(busy)]))
                tiny_losses = "log10_blocking" in wanted and bound < 2**40
                queues = _queues(
                    len(series),
                    take(arrivals, series),
                    own,
                    bound,
                    tiny_losses,
                    bool(synchronous),
                    "p_empty" in wanted,
                )
                for part, queue in queues:
                    yield ShapeGroup(series[part], slice(first, stop), queue)


def _queues(
    count: int,
    arrivals: Process,
    service: Process | Servers,
    reach: int,
    tiny_losses: bool,
    sync: bool,
    with_empty: bool,
) -> Iterator[tuple[Integers, BurstyQueue]]:
    """Cuts the laws, and gives a queue for each group of series whose laws then end alike."""
    if isinstance(service, Servers):
        # Fewer servers are busy at low levels, so the tilt of them all cannot be relied on.
        capacity = service.capacity()
        most_served = cut_for(capacity, count, None, np.inf, False)
    else:
        capacity = service
        arriving = support(arrivals, cut_for(arrivals, count, None, 0, False))[1]
        most_served = cut_for(capacity, count, arrivals, reach + arriving, False)
    served = support(capacity, most_served)
    most_arriving = cut_for(arrivals, count, capacity, reach + served[1], tiny_losses)
    arrived = support(arrivals, most_arriving)
    keys = (*arrived, *served, most_arriving, most_served)
    for series, (least_a, most_a, least_c, most_c, cut_a, cut_c) in _grouped_by(count, *keys):
        check_size(len(arrivals.laws) * len(capacity.laws), most_a, most_c)
        own_a, own_c = take(arrivals, series), take(capacity, series)
        laws = (
            CountLaws(own_a, chances_of(own_a, most_a, cut_a), least_a),
            CountLaws(own_c, chances_of(own_c, most_c, cut_c), least_c),
        )
        if isinstance(service, Servers):
            yield series, Pool(*laws, sync, with_empty, take(service.s, series), int(service.K[0]))
        else:
            yield series, Link(*laws, sync, with_empty)
