"""Time in a grid.

While a study's parameters are bound, the pieces of time are one more dimension. So formulas,
families and checks take schedules with no code of their own. Then that dimension is taken out of
the grid, and each field that has it gives its kernel all the pieces at once.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep import limits
from queuesweep.errors import InputError, shown
from queuesweep.grid.fields import Computed, Field
from queuesweep.grid.hashes import Hashes, combined, hash_bytes, hash_sequences
from queuesweep.grid.sources import WHOLE, Block, Source, Stored
from queuesweep.kernels.machinery.arrays import Floats, Integers, take
from queuesweep.kernels.machinery.schedules import Scheduled, Timeline
from queuesweep.kernels.search import CANDIDATE, Deferred, resolved

PIECE, INTERVAL = "piece of time", "interval"
_SAME_TIME = 1e-9  # of the shortest step


@dataclass(frozen=True)
class Steps:
    """A schedule as the grid takes it. The last axis of each array runs through its steps."""

    step: float
    arrays: tuple[Floats, ...]  # one for each label, or else just one. None if it is to be found
    labels: tuple[str, ...] = ()
    others: Any = None  # a `DataArray` with the array's other dimensions, if it has any

    @property
    def length(self) -> float:
        count = max((array.shape[-1] for array in self.arrays), default=0)
        return float(multiples(self.step, count)[-1])

    def source(self, name: str, timeline: Timeline) -> Stored:
        size = sum(array[..., 0].size for array in self.arrays) * timeline.pieces
        if size > limits.LAW_ENTRIES:
            raise InputError(
                f"{name} has {size:,} values over time: it can have {limits.LAW_ENTRIES:,}"
            )
        places = timeline.steps_of_pieces(self.step)
        values = np.stack([array.take(places, axis=-1, mode="wrap") for array in self.arrays])
        if self.labels:
            return Stored(values, [name, PIECE])
        return Stored(
            values[0], [*map(str, () if self.others is None else self.others.dims), PIECE]
        )


def multiples(step: float, count: int) -> Floats:
    """From 0 to `count` steps, as a person would type them: 3 × 0.1 is 0.3."""
    ratio, counts = Fraction(repr(float(step))), np.arange(count + 1.0)
    is_exact = max(ratio.numerator * count, ratio.denominator) < 2**53
    return counts * ratio.numerator / ratio.denominator if is_exact and count else counts * step


def _starts(name: str, step: float, end: float) -> Floats:
    if (count := end / step - _SAME_TIME) > limits.STEPS:
        raise InputError(
            f"{name} = {shown(step)} cuts the time from 0 to {shown(end)} into {count:.3g} parts: "
            f"there can be {limits.STEPS:,}"
        )
    return multiples(step, max(math.ceil(count), 1))[:-1] if step < math.inf else np.zeros(1)


def timeline_of(steps: Sequence[float], horizon: float, every: float, end: float) -> Timeline:
    """For schedules with these steps, and intervals that are reported up to `end`."""
    shortest = min(*steps, every, end)

    def merged(times: Sequence[Floats], last: float) -> Floats:
        ordered = np.unique(np.concatenate(times))
        ordered = ordered[ordered < last - _SAME_TIME * shortest]
        return np.append(ordered[np.diff(ordered, prepend=-math.inf) > _SAME_TIME * shortest], last)

    edges = merged([_starts("step", step, horizon) for step in {*steps, math.inf}], horizon)
    bounds = np.append(_starts("every", every, end), end)
    cuts = merged([edges, bounds], end)
    middles = (cuts[:-1] + cuts[1:]) / 2
    piece, interval = (np.searchsorted(times, middles) - 1 for times in (edges, bounds))
    return Timeline(edges, bounds, cuts, piece, interval)


class ByInterval(Source):
    """A source's values in the piece that each interval lies in."""

    def __init__(self, source: Source, pieces: Integers) -> None:
        self.source, self.pieces = source, pieces
        others = {dim: size for dim, size in source.sizes.items() if dim != PIECE}
        self.sizes = others | {INTERVAL: len(pieces)}

    def read(self, block: Block = WHOLE) -> NDArray[Any]:
        values = np.moveaxis(self.source.read(block), self.source.dims.index(PIECE), -1)
        return values[..., self.pieces[block.get(INTERVAL, slice(None))]]


def by_interval(source: Source, timeline: Timeline) -> ByInterval | None:
    """None if its value might change within an interval."""
    pieces = timeline.piece[timeline.first_spans]
    if (pieces[timeline.interval] == timeline.piece).all():
        return ByInterval(source, pieces)
    if source.count > limits.STEPS:
        return None
    values = np.moveaxis(source.read(), source.dims.index(PIECE), 0)
    is_steady = np.array_equal(values[pieces[timeline.interval]], values[timeline.piece])
    return ByInterval(source, pieces) if is_steady else None


class TimelineField(Field):
    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline

    def argument(self, block: Block, over: Sequence[str]) -> Timeline:
        return self.timeline

    def peak(self, block: Block = WHOLE) -> float:
        return len(self.timeline.piece)

    def hashed(self, argument: Timeline) -> Hashes:
        return combined(hash_bytes(times.data) for times in (argument.edges, argument.bounds))


class OverTime(Field):
    """A field that changes from piece to piece, with the pieces taken out of its dimensions."""

    def __init__(self, field: Field, pieces: int) -> None:
        self.field, self.parts, self.pieces = field, [field], pieces
        self.dims = tuple(dim for dim in field.dims if dim != PIECE)
        self.candidate_scratch = pieces * field.candidate_scratch

    def _of(self, method: Any, block: Block, over: Sequence[str]) -> Scheduled:
        over = over if self.dims else ()
        values = method({**block, PIECE: slice(0, self.pieces)}, (*over, PIECE))
        return Scheduled(
            values, math.prod(block[d].stop - block[d].start for d in over), self.pieces
        )

    def argument(self, block: Block, over: Sequence[str]) -> Scheduled:
        return self._of(self.field.argument, block, over)

    def deferred(self, block: Block, over: Sequence[str]) -> Any:
        scheduled = self._of(self.field.deferred, block, over)
        return Deferred(_at_candidates, (scheduled, CANDIDATE)) if self.varies else scheduled

    def hashes(self, block: Block, over: Sequence[str]) -> Hashes:
        hashes, series, pieces = self._of(self.field.hashes, block, over)
        return hash_sequences(np.resize(hashes, (series, pieces)))

    def peak(self, block: Block = WHOLE) -> float:
        return self.field.peak(block)

    @property
    def scratch(self) -> int:
        return self.pieces * self.field.scratch if self.dims else 1


def _at_candidates(scheduled: Scheduled, candidates: Floats) -> Scheduled:
    """A candidate is one value, or one for each piece."""
    values, series, pieces = scheduled
    if series < len(candidates):
        values, series = take(values, np.tile(np.arange(pieces), len(candidates))), len(candidates)
    each = np.broadcast_to(candidates.reshape(len(candidates), -1), (series, pieces))
    return Scheduled(resolved(values, each.flatten()), series, pieces)


def over_time(fields: Mapping[str, Field], pieces: int) -> dict[str, Field]:
    return {name: OverTime(f, pieces) if PIECE in f.dims else f for name, f in fields.items()}


def at_any_time(guard: Field, sizes: Mapping[str, int]) -> Field:
    """Whether a guard is true in some piece."""
    return (
        Computed(_in_some_piece, [OverTime(guard, sizes[PIECE])]) if PIECE in guard.dims else guard
    )


def _in_some_piece(broken: Scheduled) -> NDArray[np.bool_]:
    return np.asarray(np.resize(broken.values, (broken.series, broken.pieces)).any(axis=1))
