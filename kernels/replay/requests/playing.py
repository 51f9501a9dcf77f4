"""Plays a log through a tile of queues, a stretch at a time."""

import math
from collections.abc import Iterator

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, take_fields
from queuesweep.kernels.machinery.simd import WIDTH, workspace
from queuesweep.kernels.replay.requests.starts import (
    Queues,
    Stretch,
    Tournament,
    in_lanes,
    in_tree,
    tournament,
)
from queuesweep.kernels.replay.requests.tally import Totals, tally

_STRETCH = 2**14  # requests. Their starts stay in the processor's cache.


def _suits_lanes(queues: Queues) -> bool:
    """Compares rough nanoseconds for a request. A lane costs K, and a tree log K."""
    return bool(4 + 0.4 * queues.K.max() < (3 + 2 * np.log2(queues.K)).sum())


class Playback:
    """Of up to `WIDTH` queues. Unless it is `counting`, all must have unlimited room."""

    def __init__(self, requests: Stretch, queues: Queues, *, counting: bool, in_full: bool) -> None:
        self.requests, self.in_full, self.count = requests, in_full, len(queues.K)
        # Spare lanes repeat the last queue.
        self.queues = Queues(*(a[np.arange(WIDTH).clip(max=self.count - 1)] for a in queues))
        self._totals = np.zeros((len(Totals._fields), WIDTH))
        self._counts = np.zeros((self.count, 2), np.int64)
        servers = queues.K.astype(np.int64)
        self._trees: list[tuple[Tournament, Floats]] = []
        if not counting and _suits_lanes(queues):
            (self._sorted,) = workspace(1, servers.max() + 1)
            is_server = np.arange(servers.max() + 1)[:, None] < self.queues.K
            self._sorted[:] = np.where(is_server, -math.inf, math.inf).ravel()
            return
        for K, room in zip(servers, queues.room, strict=True):
            longest = int(min(room, len(requests.arrival))) + 2 if counting else 0
            self._trees.append((tournament(int(K)), np.full(longest, math.inf)))

    @property
    def totals(self) -> Totals:
        return Totals(*self._totals[:, : self.count])

    @property
    def most_waiting(self) -> Floats:
        return self._counts[:, 1].astype(np.float64)

    def stretches(self) -> Iterator[tuple[slice, Floats]]:
        """Tallies each, and gives its place in the log and its starts, by request and queue."""
        total, totals = len(self.requests.arrival), Totals(*self._totals)
        (starts,) = workspace(1, min(total, _STRETCH))
        for first in range(0, total, _STRETCH):
            some = slice(first, min(first + _STRETCH, total))
            part = Stretch(*(values[some] for values in self.requests))
            if not self._trees:
                in_lanes(part, self.queues, self._sorted, starts)
            for lane, (tree, waiting) in enumerate(self._trees):
                in_tree(part, self.queues, lane, tree, waiting, self._counts[lane], starts)
            tally(part, self.queues, float(self.requests.arrival[-1]), starts, self.in_full, totals)
            yield some, starts.reshape(-1, WIDTH)[: len(part.arrival), : self.count]


def waits_of_the_served(part: Stretch, queues: Queues, lane: int, starts: Floats) -> Floats:
    """With inf for the others."""
    queue = take_fields(queues, slice(lane, lane + 1))
    waits = starts[:, lane] - queue.stretched * part.arrival
    own = queue.stretched * part.patience if len(part.patience) else math.inf
    return np.where(waits <= np.minimum(queue.patience, own), waits, math.inf)
