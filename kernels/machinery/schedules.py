"""Parameters that change through time, in the form that kernels take.

The horizon is cut into **pieces**, in each of which every parameter is constant, and into the
**intervals** that are reported. A **span** is what a piece and an interval have in common:

    pieces      |─────0─────|─────1─────|
    intervals   |───0───|───1───|───2───|
    spans       |───0───|─1─|─2─|───3───|

A kernel that follows time takes a `Timeline`, and a `Scheduled` for each argument that changes.
Its outputs have an axis of intervals after that of the capacities, unless there is only the whole.
"""

from typing import Any, NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers, take

# Arguments that are no parameters, as the spaces in their names ensure. The second is a list, to
# which a kernel may add its first series' state at the start of each interval.
TIMELINE, CHECKPOINTS, EXCERPTS = "the timeline", "the checkpoints", "the excerpts"
# The values of `initial` that are no number present.
STEADY, CYCLE = -1.0, -2.0


class Timeline(NamedTuple):
    edges: Floats  # of the pieces, from 0 to the horizon
    bounds: Floats  # of the intervals
    cuts: Floats  # of the spans
    piece: Integers  # of each span
    interval: Integers  # of each span

    @property
    def pieces(self) -> int:
        return len(self.edges) - 1

    @property
    def intervals(self) -> int:
        return len(self.bounds) - 1

    @property
    def first_spans(self) -> Integers:
        """Of each interval."""
        return np.searchsorted(self.interval, np.arange(self.intervals))

    def steps_of_pieces(self, step: float) -> Integers:
        """Which step of that length each piece lies in. Its middle is safe from rounding."""
        return ((self.edges[:-1] + self.edges[1:]) / 2 // step).astype(np.int64)


class Scheduled(NamedTuple):
    """`values` is an argument with an entry for each piece of each series, in that order."""

    values: Any
    series: int  # 1 if all share the schedule
    pieces: int

    def for_series(self, series: Integers | slice) -> "Scheduled":
        if self.series == 1:
            return self
        chosen = np.arange(self.series)[series]
        rows = chosen[:, None] * self.pieces + np.arange(self.pieces)
        return Scheduled(take(self.values, rows.ravel()), len(chosen), self.pieces)


def during(argument: Any, series: Integers, pieces: Integers) -> Any:
    """A plain argument, with an entry for each pair of a series and a piece."""
    if not isinstance(argument, Scheduled):
        return take(argument, series)
    rows = series * argument.pieces + pieces if argument.series > 1 else pieces
    return take(argument.values, rows)


def by_piece(argument: Floats | Scheduled, series: int, pieces: int) -> Floats:
    """One series' number in each piece."""
    return np.resize(during(argument, np.full(pieces, series), np.arange(pieces)), pieces)


class Excerpts(NamedTuple):
    """Asks for only some intervals of each series."""

    first: Integers  # interval
    width: int
    checkpoints: Floats  # the state at the start of every interval, which all series share

    def for_series(self, series: Integers | slice) -> "Excerpts":
        return self._replace(first=self.first[series])
