"""Checked parameters, which turn a block of the grid into a kernel's argument."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep.inputs.sources import WHOLE, Block, Source, aligned


def flattened(
    values: NDArray[Any], dims: Sequence[str], block: Block, over: Sequence[str], dtype: type
) -> NDArray[Any]:
    """An entry for each point of a block along `over`, or a single one that serves them all."""
    if values.size == 1:
        return values.astype(dtype).reshape(1)
    flat: NDArray[Any] = np.empty([block[dim].stop - block[dim].start for dim in over], dtype)
    flat[...] = aligned(values, dims, over)
    return flat.reshape(-1)


class Field(ABC):
    dims: tuple[str, ...] = ()

    @abstractmethod
    def argument(self, block: Block, over: Sequence[str]) -> Any:
        """The value for a kernel whose series run through the block's dimensions `over`."""

    @abstractmethod
    def peak(self, block: Block = WHOLE) -> float:
        """About the largest finite value or length in a block, for estimates of work."""

    @property
    def scratch(self) -> int:
        """The numbers that `argument` holds for each series."""
        return 1


class Numbers(Field):
    def __init__(self, source: Source, largest: float = 1.0, has_infinity: bool = False) -> None:
        self.source, self.dims = source, source.dims
        self.largest, self.has_infinity = largest, has_infinity

    def argument(self, block: Block, over: Sequence[str]) -> NDArray[np.float64]:
        return flattened(self.source.read(block), self.dims, block, over, np.float64)

    def peak(self, block: Block = WHOLE) -> float:
        if not block or not self.dims:
            return self.largest
        values = self.source.sample(block)
        return float(values.max(initial=0, where=values != math.inf))


class PointNumbers(Field):
    """Each point's place in the whole grid."""

    def __init__(self, sizes: dict[str, int]) -> None:
        self.sizes, self.dims = sizes, tuple(sizes)

    def argument(self, block: Block, over: Sequence[str]) -> NDArray[np.float64]:
        number = np.zeros((), np.int64)
        for dim, size in self.sizes.items():
            number = np.add.outer(number * size, np.arange(block[dim].start, block[dim].stop))
        return flattened(number, self.dims, block, over, np.float64)

    def peak(self, block: Block = WHOLE) -> float:
        return 1.0
