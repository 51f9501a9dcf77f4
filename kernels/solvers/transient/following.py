"""Takes series through time, in tables that hold a few pieces and grow with the backlog."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers, InvalidSeries
from queuesweep.kernels.machinery.jit.tiers import heavy_work
from queuesweep.kernels.machinery.processes import Traffic
from queuesweep.kernels.machinery.schedules import Timeline, during
from queuesweep.kernels.machinery.simd import WIDTH, workspace
from queuesweep.kernels.solvers.banded.tables import MoveTable
from queuesweep.kernels.solvers.chains.program import ParameterValues, Program
from queuesweep.kernels.solvers.chains.tables import (
    Outgrown,
    TableShape,
    WrittenChain,
    likely_shape,
)
from queuesweep.kernels.solvers.transient import spans, stepping
from queuesweep.kernels.solvers.transient.spans import OWN_SUMS, Progress, Table, Tally

MOST_CELLS = 2**26  # in the table of one piece
WORTH_COMPILING = 3e5  # states times steps
_CELLS_AT_ONCE, _FIRST_LEVELS = 2**19, 512
_SMALL_STATES = 128  # Series in slots with no more than this share a vector.

Reward = tuple[str, int]  # its name, and which states it is summed over


class Course(NamedTuple):
    """What became of some series. Arrays are by series, then by interval, then by state."""

    sums: dict[str, Floats]  # `OWN_SUMS`
    rewards: dict[Reward, Floats]
    reach: Integers  # the end of the states that had mass
    spent: Floats  # with no states unless they were to be kept
    final: Floats
    present: Floats  # at the end, with no axis of intervals
    work: Floats  # multiplications, by series


@dataclass
class Follower:
    """For series that have one N, and one number of phases."""

    program: Program
    slotted: bool
    arguments: Mapping[str, Any]
    timeline: Timeline
    N: float
    _shape: TableShape = field(default_factory=TableShape)
    _levels_seen: int = 0
    _memory: Floats = field(default_factory=lambda: np.zeros(0))

    def values(self, series: Integers, pieces: Integers) -> ParameterValues:
        names = self.program.parameters.keys() - {"N"}
        given = {name: during(self.arguments[name], series, pieces) for name in names}
        given |= {name: v.options[0] for name, v in given.items() if isinstance(v, Traffic)}
        return ParameterValues.of(self.program, given | {"N": min(self.N, 2.0**53)}, len(series))

    def check_levels(self, series: Integers, levels: float, columns: int = 4) -> None:
        if levels * self.program.phases * columns > MOST_CELLS:
            raise InvalidSeries(
                f"{self.program.name} reaches too many states to follow through time: a table of "
                f"{levels:,.0f} levels would pass the limit of {MOST_CELLS:,} numbers. "
                "Give a smaller N, a shorter overload or a lower start",
                np.unique(series),
            )

    def width(self, series: int, levels: int) -> int:
        """About how many moves each state has room for, in a table of so many levels."""
        if levels > self._levels_seen:
            values = self.values(np.array([series]), np.zeros(1, np.int64))
            likely = likely_shape(self.program, values, np.array([levels - 1]))
            up, down = map(max, self._shape[:2], likely[:2])
            self._shape, self._levels_seen = self._shape._replace(up=up, down=down), levels
        return (self._shape.up + 1 + self._shape.down) * self.program.phases

    def tabulate(
        self, series: Integers, pieces: Integers, levels: range, rewards: Sequence[str]
    ) -> tuple[Floats, WrittenChain]:
        """A `MoveTable`'s weights for pairs by tile and lane, which last until the next call."""
        values, tops = self.values(series.ravel(), pieces.ravel()), np.full(series.size, levels[-1])
        while True:
            chain = WrittenChain(self.program, values, tops, self._shape, rewards)
            self.check_levels(series, len(levels), columns := chain.first_reward + chain.rewards)
            shape = (len(series), len(levels), chain.phases, columns, series.shape[1])
            if len(self._memory) < math.prod(shape):
                self._memory = np.empty(math.prod(shape))
            weights = self._memory[: math.prod(shape)].reshape(shape)
            weights[...] = 0
            rows = np.arange(series.size).reshape(series.shape)
            try:
                chain.fill(MoveTable(weights, None, rows, levels.start))
            except Outgrown as larger:
                self._shape = larger.shape
                continue
            if chain.faults:
                faulty = np.unique(series.ravel()[list(chain.faults)])
                raise InvalidSeries(chain.faults[min(chain.faults)], faulty)
            return weights, chain

    def follow(
        self,
        series: Integers,
        present: Floats,
        first: Integers,
        count: int,
        rewards: Sequence[Reward] = (),
        keeps_states: bool = False,
    ) -> Course:
        """Through `count` intervals, from the `first` of each series."""
        ends = np.searchsorted(self.timeline.interval, [first, first + count])
        walk = _Walk(self, self.timeline, series, present, ends, count, rewards, keeps_states)
        return walk.course()

    def repeat(self, series: Integers, present: Floats, laps: int) -> Course:
        """Through the whole horizon so many times, as one interval."""
        whole = self.timeline._replace(interval=np.zeros_like(self.timeline.interval))
        ends = np.full((2, len(series)), [[0], [laps * len(whole.piece)]])
        return _Walk(self, whole, series, present, ends, 1, (), False).course()


def resized(values: Floats, length: int, axis: int = -1) -> Floats:
    """Cut short, or padded with zeros."""
    shape = list(values.shape)
    kept, shape[axis] = min(shape[axis], length), length
    result = np.zeros(shape)
    result.swapaxes(axis, -1)[..., :kept] = values.swapaxes(axis, -1)[..., :kept]
    return result


class _Walk:
    """One call of a `Follower`. `ends` has each series' first span, and the one after its last."""

    def __init__(
        self,
        follower: Follower,
        timeline: Timeline,
        series: Integers,
        present: Floats,
        ends: Integers,
        intervals: int,
        rewards: Sequence[Reward],
        keeps_states: bool,
    ) -> None:
        self.follower, self.timeline, self.rewards = follower, timeline, rewards
        self.count, self.keeps_states = len(series), keeps_states
        is_small = follower.slotted and (follower.N + 1) * follower.program.phases <= _SMALL_STATES
        in_step = bool((ends == ends[:, :1]).all())
        self.lanes = WIDTH if is_small and in_step and len(series) > 2 else 1
        # Spare lanes repeat the last series.
        places = np.arange(len(series) + -len(series) % self.lanes).clip(max=len(series) - 1)
        places = places.reshape(-1, self.lanes)
        self.series, tiles, (begin, stop) = series[places], len(places), ends[:, places[:, 0]]
        occupied = np.flatnonzero(present.any(axis=0))[-1] // follower.program.phases
        self.progress = Progress(
            present=present[places].transpose(0, 2, 1).reshape(tiles, -1),
            span=begin.copy(),
            stop=stop.copy(),
            outcome=np.zeros(tiles, np.int64),
            effort=np.zeros((tiles, 2)),
        )
        self.tally = Tally(
            first=timeline.interval[begin],
            sums=np.zeros((tiles, intervals, len(OWN_SUMS) + 2 * len(rewards), self.lanes)),
            reach=np.zeros((tiles, intervals), np.int64),
            spent=np.zeros((tiles, intervals, 0)),
            final=np.zeros((tiles, intervals, 0)),
        )
        self._make_room(series, occupied + _FIRST_LEVELS)

    def _make_room(self, series: Integers, levels: int) -> None:
        """For those series, though all get it."""
        self.levels = int(min(levels, self.follower.N + 1))
        self.follower.check_levels(series, self.levels)
        self.size = self.levels * self.follower.program.phases * self.lanes
        self.progress = self.progress._replace(present=resized(self.progress.present, self.size))
        if self.keeps_states:
            self.follower.check_levels(series, self.levels, self.tally.spent.shape[1] // 4)
            spent, final = (resized(kept, self.size) for kept in self.tally[-2:])
            self.tally = self.tally._replace(spent=spent, final=final)

    def course(self) -> Course:
        while len(tiles := np.flatnonzero(self.progress.span < self.progress.stop)):
            columns = self.follower.width(self.series[tiles[0], 0], self.levels) + len(self.rewards)
            rows = max(_CELLS_AT_ONCE // (self.size * columns), 1)
            left = int((self.progress.stop - self.progress.span).max())
            pieces = min(rows, left, self.timeline.pieces)
            self._round(tiles[: rows // pieces], pieces)
            if (self.progress.outcome == stepping.TOO_LONG).any():
                raise self._too_long()
            if len(outgrown := self.series[self.progress.outcome == stepping.OUTGROWN]):
                self.progress.outcome[:] = stepping.DONE
                self._make_room(outgrown, 2 * self.levels)
        return self._unpacked()

    def _round(self, tiles: Integers, count: int) -> None:
        """Tabulates so many pieces of these tiles, and follows them."""
        follower, timeline = self.follower, self.timeline
        first = timeline.piece[self.progress.span[tiles] % len(timeline.piece)]
        pieces = (first[:, None] + np.arange(count)).reshape(-1, 1) % timeline.pieces
        weights, chain = follower.tabulate(
            self.series[tiles].repeat(count, axis=0),
            pieces.repeat(self.lanes, axis=1),
            range(self.levels),
            [name for name, _ in self.rewards],
        )
        # Each reward has two sums, of which the second is for values below 0, if it has any.
        summed = [
            (chain.first_reward + column, view, 2 * place + sign)
            for place, (name, view) in enumerate(self.rewards)
            for sign, column in enumerate(chain.columns[name])
        ]
        table = Table(
            cells=weights.reshape(len(weights), -1, *weights.shape[3:]),
            tiles=tiles,
            phases=chain.phases,
            down=chain.down,
            up=chain.up,
            closed=self.levels > follower.N,
            slotted=follower.slotted,
            rewards=np.array(summed, np.int64).reshape(-1, 3),
        )
        longest = (max(chain.up, chain.down) + 1) * chain.phases * self.lanes
        scratch = stepping.scratch_for(self.size, chain.first_reward + chain.phases - 1, longest)
        views = workspace(4, self.size // WIDTH + 1)
        rate = weights[0, :64, :, : chain.first_reward].sum(axis=2).max()
        steps = rate * timeline.edges[-1] + 50 * (self.progress.stop - self.progress.span).max()
        with heavy_work(steps * min(self.size, 256) * len(self.series) > WORTH_COMPILING):
            spans.follow(table, timeline, self.progress, self.tally, scratch, views[:3], views[3])

    def _too_long(self) -> InvalidSeries:
        tile = int(np.argmax(self.progress.outcome == stepping.TOO_LONG))
        span = self.progress.span[tile] % len(self.timeline.piece)
        start, end = self.timeline.cuts[span : span + 2]
        return InvalidSeries(
            f"{self.follower.program.name} does not settle soon enough to be followed from time "
            f"{start:g} to {end:g}. Until it has, the limits are {stepping.MOST_STEPS:.0e} events "
            f"or slots and {stepping.MOST_WORK:.0e} multiplications: give a shorter step or a "
            "smaller N, or solve the long run",
            self.series[tile],
        )

    def _by_series(self, tiled: Floats) -> Floats:
        """From an array whose last axis runs through the lanes of each entry."""
        split = tiled.reshape(*tiled.shape[:-1], tiled.shape[-1] // self.lanes, self.lanes)
        lanes_first = np.moveaxis(split, -1, 1)
        return lanes_first.reshape(len(tiled) * self.lanes, *split.shape[1:-1])[: self.count]

    def _unpacked(self) -> Course:
        tally = self.tally
        sums = self._by_series(tally.sums.reshape(*tally.sums.shape[:2], -1)).transpose(2, 0, 1)
        own, stated = sums[: len(OWN_SUMS)], sums[len(OWN_SUMS) :]
        return Course(
            dict(zip(OWN_SUMS, own, strict=True)),
            dict(zip(self.rewards, stated[::2] - stated[1::2], strict=True)),
            tally.reach.repeat(self.lanes, axis=0)[: self.count] // self.lanes,
            self._by_series(tally.spent),
            self._by_series(tally.final),
            self._by_series(self.progress.present),
            self.progress.effort[:, stepping.WORK].repeat(self.lanes)[: self.count] / self.lanes,
        )
