"""Plays a log through queues: a tile of them, and a stretch of it, at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Flags, Floats, Outputs, take_fields
from queuesweep.kernels.machinery.logs import snapped
from queuesweep.kernels.machinery.simd import WIDTH, workspace
from queuesweep.kernels.replay.requests.intervals import LogTimeline, overlaps
from queuesweep.kernels.replay.requests.queues import Queues, Stretch, some_of
from queuesweep.kernels.replay.requests.starts import (
    Roster,
    Tournament,
    in_lanes,
    in_tree,
    on_roster,
    tournament,
)
from queuesweep.kernels.replay.requests.tally import IN_FULL, Totals, tally

_STRETCH = 2**14  # requests. Their starts stay in the processor's cache.
_MOST_KEPT = 2**26  # waits, for the quantiles of a tile
# Past so many requests in all passes, interpreting would take longer than compiling.
WORTH_COMPILING = 20_000
QUANTILES = ("wait_quantile", "delay_quantile")
# By interval, these need each wait and each service to be shared out.
_OF_TIME = frozenset(("throughput", "mean_number", "mean_waiting", "utilization", "max_number"))


def _suits_lanes(queues: Queues) -> bool:
    """Compares rough nanoseconds for a request. A lane costs K, and a tree log K."""
    return bool(4 + 0.4 * queues.K.max() < (3 + 2 * np.log2(queues.K)).sum())


class Rosters(NamedTuple):
    """By queue."""

    K: Floats  # and then by piece
    N: Floats


class Playback:
    """Of up to `WIDTH` queues. A limit on room needs `counting`, or `rosters`."""

    def __init__(
        self,
        requests: Stretch,
        queues: Queues,
        timeline: LogTimeline,
        *,
        counting: bool,
        in_full: bool,
        rosters: Rosters | None = None,
    ) -> None:
        self.requests, self.timeline = requests, timeline
        self.in_full, self.count = in_full, len(queues.K)
        # Spare lanes repeat the last queue.
        self.queues = some_of(queues, np.arange(WIDTH).clip(max=self.count - 1))
        self._totals = np.zeros((len(Totals._fields), timeline.intervals, WIDTH))
        self._counts = np.zeros((self.count, 2), np.int64)
        # With rosters, the most present as any request arrived.
        self.most_present = np.zeros((timeline.intervals, self.count))
        servers = queues.K.astype(np.int64)
        self._trees: list[tuple[Tournament, Floats]] = []
        self._rosters: list[Roster] = []
        if rosters:
            self._rosters = [
                self._roster(*own) for own in zip(range(self.count), *rosters, strict=True)
            ]
        elif not counting and _suits_lanes(queues):
            (self._sorted,) = workspace(1, servers.max() + 1)
            is_server = np.arange(servers.max() + 1)[:, None] < self.queues.K
            self._sorted[:] = np.where(is_server, -math.inf, math.inf).ravel()
        else:
            for K, room in zip(servers, queues.room, strict=True):
                longest = int(min(room, len(requests.arrival))) + 2 if counting else 0
                self._trees.append((tournament(int(K)), np.full(longest, math.inf)))

    def _roster(self, lane: int, K: Floats, N: float) -> Roster:
        stretched, sizes = (
            self.queues.stretched[lane],
            (self.queues.K[lane], min(N, len(self.requests.arrival))),
        )
        serving, leaving = (np.full(int(size) + 2, math.inf) for size in sizes)
        times = snapped(np.array([-math.inf, stretched * self.timeline.origin]))
        edges = snapped(stretched * self.timeline.edges)
        return Roster(edges, K.copy(), float(N), serving, leaving, np.zeros(3, np.int64), times)

    @property
    def totals(self) -> Totals:
        return Totals(*self._totals[:, :, : self.count])

    @property
    def most_waiting(self) -> Floats:
        return self._counts[:, 1].astype(np.float64)

    def stretches(self) -> Iterator[tuple[slice, Floats]]:
        """Tallies each, and gives its place in the log and its starts, by request and queue."""
        total, last = len(self.requests.arrival), float(self.requests.arrival[-1])
        starts, present = workspace(2, min(total, _STRETCH))
        for first in range(0, total, _STRETCH):
            some = slice(first, min(first + _STRETCH, total))
            part = Stretch(*(values[some] for values in self.requests))
            low = np.searchsorted(self.timeline.firsts, first, "right") - 1
            high = np.searchsorted(self.timeline.firsts, some.stop - 1, "right")
            firsts = self.timeline.firsts[low : high + 1].clip(first, some.stop) - first
            if not self._trees and not self._rosters:
                in_lanes(part, self.queues, self._sorted, starts)
            for lane, (tree, waiting) in enumerate(self._trees):
                in_tree(part, self.queues, lane, tree, waiting, self._counts[lane], starts)
            for lane, roster in enumerate(self._rosters):
                on_roster(part, self.queues, lane, roster, starts, present)
                most = np.maximum.reduceat(present[: firsts[-1]], firsts[:-1]) * (
                    np.diff(firsts) > 0
                )
                np.maximum(
                    self.most_present[low:high, lane], most, out=self.most_present[low:high, lane]
                )
            totals = Totals(*(by_interval[low:high] for by_interval in self._totals))
            tally(part, self.queues, last, starts, self.in_full, firsts, totals)
            yield some, starts.reshape(-1, WIDTH)[: len(part.arrival), : self.count]


def _waits(part: Stretch, queue: Queues, starts: Floats) -> tuple[Floats, Flags]:
    """How long each request stayed in line, and which were then served."""
    waits = starts - queue.stretched * part.arrival
    own = queue.stretched * part.patience if len(part.patience) else math.inf
    stayed = np.where(starts < math.inf, np.minimum(waits, np.minimum(queue.patience, own)), 0.0)
    return stayed, stayed == waits


def _shared_out(
    playback: Playback, part: Stretch, queue: Queues, waits: Floats, served: Flags
) -> Floats:
    """By interval, up to the last arrival: the time served, the time waited, the services that
    ended, and the number present at its start."""
    bounds = snapped(queue.stretched * playback.timeline.bounds)
    arrival, last = queue.stretched * part.arrival, queue.stretched * playback.requests.arrival[-1]
    start = arrival + waits
    end = start + served * queue.slowed * part.duration
    busy = overlaps(np.minimum(start, last), np.minimum(end, last), bounds)[0]
    waiting = overlaps(arrival, np.minimum(start, last), bounds)[0]
    places = np.searchsorted(bounds[1:-1], end[served & (end <= last)], "right")
    finished = np.bincount(places, minlength=len(bounds) - 1)
    return np.array([busy, waiting, finished, overlaps(arrival, end, bounds)[1]])


def rank_of(quantile: float, count: int) -> int:
    """The place, from 0, of the least of some values that covers that share of them."""
    return max(math.ceil(snapped(np.array(quantile * count))), 1) - 1


def play_all(
    out: Outputs,
    log: Stretch,
    queues: Queues,
    timeline: LogTimeline,
    rosters: Rosters | None,
    quantile: Floats,
) -> dict[str, Floats]:
    """By queue and interval: the `totals`, the quantiles in ticks, and `max_number`.

    With no rosters, that is only the longest line.
    """
    count, quantiles = len(quantile), [name for name in QUANTILES if name in out]
    names = [*Totals._fields, "max_number", *quantiles]
    found = np.zeros((len(names), count, timeline.intervals))
    counting = np.isfinite(queues.room) | ("max_number" in out)
    is_large = quantiles or rosters
    width = max(min(WIDTH, _MOST_KEPT // len(log.arrival)), 1) if is_large else WIDTH
    # If nobody has waited, more servers or more patience change nothing.
    unhurried: dict[tuple[float, ...], int] = {}
    shared = np.stack([queues.stretched, queues.slowed, queues.deadline, quantile], axis=1)
    keys = list(map(tuple, shared.tolist()))
    tile: list[int] = []

    def play() -> None:
        playback = Playback(
            log,
            some_of(queues, np.array(tile)),
            timeline,
            counting=bool(counting[tile].any()),
            in_full=bool(out.keys() & IN_FULL),
            rosters=rosters and Rosters(rosters.K[tile], rosters.N[tile]),
        )
        shares_out = timeline.intervals > 1 and bool(out.keys() & _OF_TIME)
        found[:, tile] = _played(playback, quantiles, quantile[tile], shares_out).swapaxes(1, 2)
        totals = playback.totals
        is_unhurried = ~totals.delayed.any(axis=0) & (totals.served.sum(axis=0) == len(log.arrival))
        for lane in () if rosters else np.flatnonzero(is_unhurried):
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


def _played(
    playback: Playback, quantiles: Sequence[str], shares: Floats, shares_out: bool
) -> Floats:
    """Plays the whole log. Returns what `play_all` does, by name, interval and queue."""
    log, timeline = playback.requests, playback.timeline
    queues = [take_fields(playback.queues, slice(lane, lane + 1)) for lane in range(len(shares))]
    kept = np.empty((len(shares), len(log.arrival) if quantiles else 0))
    of_time = np.zeros((4, timeline.intervals, len(shares)))
    for some, starts in playback.stretches():
        part = Stretch(*(values[some] for values in log))
        for lane, queue in enumerate(queues if quantiles or shares_out else ()):
            waits, served = _waits(part, queue, starts[:, lane])
            if quantiles:
                kept[lane, some] = np.where(served, waits, math.inf)
            if shares_out:
                of_time[:, :, lane] += _shared_out(playback, part, queue, waits, served)
    totals, most = playback.totals, np.maximum(playback.most_present, playback.most_waiting)
    if shares_out:
        busy, waiting, finished, at_start = of_time
        totals = totals._replace(busy=busy, waiting=waiting, finished=finished)
        most = np.maximum(most, at_start)

    ranked = np.zeros((len(quantiles), *most.shape))
    for row, name in enumerate(quantiles):
        is_delay = name == "delay_quantile"
        for lane, queue in enumerate(queues):
            times = kept[lane] + queue.slowed * log.duration if is_delay else kept[lane]
            for interval, own in enumerate(np.split(times, timeline.firsts[1:-1])):
                count = int(totals.served[interval, lane]) if is_delay else len(own)
                rank, none = rank_of(shares[lane], count), math.nan if is_delay else 0.0
                ranked[row, interval, lane] = np.partition(own, rank)[rank] if count else none
    return np.array([*totals, most, *ranked])
