"""Plays a log through queues: a tile of them, and a stretch of it, at a time."""

import math
from collections.abc import Iterator

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Outputs, take_fields
from queuesweep.kernels.machinery.logs import snapped
from queuesweep.kernels.machinery.simd import WIDTH, workspace
from queuesweep.kernels.replay.requests.queues import Queues, Stretch, some_of
from queuesweep.kernels.replay.requests.starts import Tournament, in_lanes, in_tree, tournament
from queuesweep.kernels.replay.requests.tally import IN_FULL, Totals, tally

_STRETCH = 2**14  # requests. Their starts stay in the processor's cache.
_MOST_KEPT = 2**26  # waits, for the quantiles of a tile
# Past so many requests in all passes, interpreting would take longer than compiling.
WORTH_COMPILING = 20_000
QUANTILES = ("wait_quantile", "delay_quantile")


def _suits_lanes(queues: Queues) -> bool:
    """Compares rough nanoseconds for a request. A lane costs K, and a tree log K."""
    return bool(4 + 0.4 * queues.K.max() < (3 + 2 * np.log2(queues.K)).sum())


class Playback:
    """Of up to `WIDTH` queues. Unless it is `counting`, all must have unlimited room."""

    def __init__(self, requests: Stretch, queues: Queues, *, counting: bool, in_full: bool) -> None:
        self.requests, self.in_full, self.count = requests, in_full, len(queues.K)
        # Spare lanes repeat the last queue.
        self.queues = some_of(queues, np.arange(WIDTH).clip(max=self.count - 1))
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


def _waits_of_the_served(part: Stretch, queues: Queues, lane: int, starts: Floats) -> Floats:
    """With inf for the others."""
    queue = take_fields(queues, slice(lane, lane + 1))
    waits = starts[:, lane] - queue.stretched * part.arrival
    own = queue.stretched * part.patience if len(part.patience) else math.inf
    return np.where(waits <= np.minimum(queue.patience, own), waits, math.inf)


def rank_of(quantile: float, count: int) -> int:
    """The place, from 0, of the least of some values that covers that share of them."""
    return max(math.ceil(snapped(np.array(quantile * count))), 1) - 1


def play_all(out: Outputs, log: Stretch, queues: Queues, quantile: Floats) -> dict[str, Floats]:
    """The `totals` of each queue, its quantiles in ticks, and as `max_number` its longest line."""
    count, quantiles = len(quantile), [name for name in QUANTILES if name in out]
    names = [*Totals._fields, "max_number", *quantiles]
    found = np.zeros((len(names), count))
    counting = np.isfinite(queues.room) | ("max_number" in out)
    width = max(min(WIDTH, _MOST_KEPT // len(log.arrival)), 1) if quantiles else WIDTH
    # If nobody has waited, more servers or more patience change nothing.
    unhurried: dict[tuple[float, ...], int] = {}
    shared = np.stack([queues.stretched, queues.slowed, queues.deadline, quantile], axis=1)
    keys = list(map(tuple, shared.tolist()))
    tile: list[int] = []

    def play() -> None:
        playback = Playback(
            log,
            some_of(queues, np.array(tile)),
            counting=bool(counting[tile].any()),
            in_full=bool(out.keys() & IN_FULL),
        )
        ranked = _quantiles(playback, quantiles, quantile[tile])
        found[:, tile] = *playback.totals, playback.most_waiting, *ranked
        totals = playback.totals
        for lane in np.flatnonzero((totals.delayed == 0) & (totals.served == len(log.arrival))):
            unhurried.setdefault(keys[tile[lane]], tile[lane])
        tile.clear()

    for at in np.lexsort([queues.K, counting]).tolist():
        twin = unhurried.get(keys[at])
        if twin is not None and queues.K[twin] <= queues.K[at]:
            found[:, at] = found[:, twin]
            continue
        tile.append(at)
        if len(tile) == width:
            play()
    if tile:
        play()
    return {"totals": found[: len(Totals._fields)], **dict(zip(names, found, strict=True))}


def _quantiles(playback: Playback, names: list[str], shares: Floats) -> Floats:
    """Plays the whole log. Returns those quantiles, by name and queue."""
    log, queues = playback.requests, playback.queues
    waits = np.empty((len(shares) if names else 0, len(log.arrival)))
    for some, starts in playback.stretches():
        for lane, kept in enumerate(waits):
            part = Stretch(*(values[some] for values in log))
            kept[some] = _waits_of_the_served(part, queues, lane, starts)
    found = np.empty((len(names), len(shares)))
    for lane, kept in enumerate(waits):
        for row, name in enumerate(names):
            values, count = kept, len(kept)
            if name == "delay_quantile":
                values = kept + queues.slowed[lane] * log.duration
                count = int(playback.totals.served[lane])
            rank = rank_of(shares[lane], count)
            found[row, lane] = np.partition(values, rank)[rank]
    return found
