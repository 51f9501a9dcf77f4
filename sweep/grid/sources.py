"""Blocks of a grid, and sources: labelled arrays of values that are read a block at a time."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A box of the grid. A dimension that it does not name is taken whole.
Block = Mapping[str, slice]
WHOLE: Block = {}
_VALUES_AT_ONCE = 2**20


def extents_within(sizes: Mapping[str, int], budget: int) -> dict[str, int]:
    """The sides of boxes of at most `budget` points, each contiguous in the order of `sizes`."""
    extents = {}
    for dim, size in reversed(list(sizes.items())):
        pieces = -(-size // max(1, budget))
        extents[dim] = -(-size // pieces)
        budget = budget // size
    return {dim: extents[dim] for dim in sizes}


def blocks_of(block: Block, extents: Mapping[str, int]) -> Iterator[dict[str, slice]]:
    """Cuts a block, whose slices must have both ends, into boxes with sides of `extents`."""
    cuts = [
        [
            slice(at, min(at + extents[dim], part.stop))
            for at in range(part.start, part.stop, extents[dim])
        ]
        if dim in extents
        else [part]
        for dim, part in block.items()
    ]
    for parts in itertools.product(*cuts):
        yield dict(zip(block, parts, strict=True))


def whole_block(sizes: Mapping[str, int]) -> dict[str, slice]:
    return {dim: slice(0, size) for dim, size in sizes.items()}


def sizes_of(block: Block) -> dict[str, int]:
    return {dim: part.stop - part.start for dim, part in block.items()}


def pieces_of(sizes: Mapping[str, int]) -> Iterator[dict[str, slice]]:
    """Blocks that cover a grid, each small enough to hold."""
    return blocks_of(whole_block(sizes), extents_within(sizes, _VALUES_AT_ONCE))


def part_of(values: NDArray[Any], leading: Sequence[slice]) -> NDArray[Any]:
    """Slices the first axes. The result is a view, even of an array with no dimensions."""
    where: Any = (*leading, ...)
    return np.asarray(values[where])


def aligned(values: NDArray[Any], dims: Sequence[str], target: Sequence[str]) -> NDArray[Any]:
    """A view of values on `dims` that broadcasts against the dimensions `target`."""
    ordered = values.transpose([dims.index(dim) for dim in target if dim in dims])
    return ordered[(*(slice(None) if dim in dims else None for dim in target), ...)]


class Source(ABC):
    """Values along some dimensions, which need never be in memory all at once."""

    sizes: dict[str, int]
    varies = False  # whether it depends on the value that `find` seeks, and so cannot be read

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    @abstractmethod
    def read(self, block: Block = WHOLE) -> NDArray[Any]: ...

    def to_check(self) -> Iterator[NDArray[Any]]:
        """Enough values to tell whether all are whole and within a range: by default, all."""
        return (
            map(self.read, pieces_of(self.sizes))
            if self.count > _VALUES_AT_ONCE
            else iter([self.read()])
        )

    def sample(self, block: Block) -> NDArray[Any]:
        """Values typical of a block, and cheap to get: by default, those at its corners."""
        parts = {dim: block.get(dim, slice(0, size)) for dim, size in self.sizes.items()}
        return self.read(
            {dim: slice(p.start, p.stop, max(1, p.stop - p.start - 1)) for dim, p in parts.items()}
        )


class Stored(Source):
    """Values that are held in an array."""

    def __init__(self, values: NDArray[Any], dims: Sequence[str] = ()) -> None:
        self.values, self.sizes = values, dict(zip(dims, values.shape, strict=True))

    def read(self, block: Block = WHOLE) -> NDArray[Any]:
        return part_of(self.values, [block.get(dim, slice(None)) for dim in self.sizes])

    def sample(self, block: Block) -> NDArray[Any]:
        return self.read(block)


class Whole(Source):
    """Another source's values, rounded to whole numbers."""

    def __init__(self, source: Source, dtype: type) -> None:
        self.source, self.sizes, self.dtype = source, source.sizes, dtype

    def read(self, block: Block = WHOLE) -> NDArray[Any]:
        values = self.source.read(block)
        whole: NDArray[Any] = np.empty(np.shape(values), self.dtype)
        np.rint(values, out=whole, casting="unsafe")  # with no array of doubles between
        return whole


class Mapped(Source):
    """A function of each of another source's values."""

    def __init__(self, source: Source, function: Callable[[NDArray[Any]], NDArray[Any]]) -> None:
        self.source, self.sizes, self.function = source, source.sizes, function

    def read(self, block: Block = WHOLE) -> NDArray[Any]:
        return self.function(self.source.read(block))


class Sought(Source):
    """The value that `find` seeks."""

    varies = True

    def __init__(self) -> None:
        self.sizes = {}

    def read(self, block: Block = WHOLE) -> NDArray[Any]:
        raise LookupError("the sought value is known only during the search")
