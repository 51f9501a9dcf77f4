"""A timeline on the clock of a log, and the shares of its intervals in what requests do."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.logs import Requests, snapped
from queuesweep.kernels.machinery.schedules import Timeline

_MOST_DECIMALS = 4  # that a roster's steps can have beyond the log's, and still be exact


class LogTimeline(NamedTuple):
    """Times are in the log's ticks."""

    bounds: Floats  # of the intervals
    firsts: Integers  # the first request of each, and then the number of requests
    edges: Floats  # of the pieces of a roster, which repeats
    origin: float  # a time at which it begins, at or before the log's tick 0
    finer: float  # so many parts of a tick make its edges whole

    @property
    def intervals(self) -> int:
        return len(self.firsts) - 1


def timeline_on(requests: Requests, base: float, timeline: Timeline | None) -> LogTimeline:
    """`base` is the time of the log's tick 0."""
    bounds = np.array([-math.inf, math.inf])
    edges = snapped(requests.scale * (timeline.edges if timeline else np.arange(2.0)))
    if timeline and timeline.intervals > 1:
        bounds = snapped(timeline.bounds * requests.scale) - base * requests.scale
    powers = 10.0 ** np.arange(_MOST_DECIMALS + 1 if requests.is_whole else 0)
    finer = next(
        (power for power in powers.tolist() if not (snapped(edges * power) % 1).any()), 1.0
    )
    period = Fraction(float(snapped(edges[-1:] * finer)[0])) / int(finer)
    origin = -float(Fraction(base) * int(requests.scale) % period)
    return LogTimeline(bounds, np.searchsorted(requests.arrival, bounds), edges, origin, finer)


def overlaps(begin: Floats, end: Floats, bounds: Floats) -> tuple[Floats, Floats]:
    """By interval: how much of these times falls in it, and how many are under way as it starts."""
    count = len(bounds) - 1
    first = np.searchsorted(bounds[1:-1], begin, "right")
    last = np.maximum(np.searchsorted(bounds[1:-1], end, "left"), first)
    inside = np.bincount(first, np.minimum(end, bounds[first + 1]) - begin, count)
    crosses = last > first
    first, last, end = first[crosses], last[crosses], end[crosses]
    ending = np.bincount(last, minlength=count)
    through = (np.bincount(first + 1, minlength=count) - ending).cumsum()
    inside = inside + np.bincount(last, end - bounds[last], count)
    return inside + through * np.diff(bounds), (through + ending).astype(np.float64)


def staffed(K: Floats, timeline: LogTimeline, times: Floats) -> Floats:
    """The time on duty of all servers of a roster, between each of these times and the next."""
    worked = np.append(0, (K * np.diff(timeline.edges)).cumsum())
    laps, rest = np.divmod(times - timeline.origin, timeline.edges[-1])
    return np.asarray(np.diff(laps) * worked[-1] + np.diff(np.interp(rest, timeline.edges, worked)))
