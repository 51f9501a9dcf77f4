"""Cells that differ only in their digits.

A column has few such shapes. So Python parses one cell of each, and NumPy then reads the digits of
all the others, exactly, in whatever spelling a date or a number has.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import Integers

_DIGITS_IN_32_BITS, _ABREAST = 9, 128


@dataclass(frozen=True)
class CellShape:
    """A row of `characters`, in UTF-8, for each index in `where`."""

    characters: NDArray[np.uint8]
    where: Integers

    @functools.cached_property
    def text(self) -> str:
        """The first of the cells."""
        return bytes(self.characters[0]).decode()

    @functools.cached_property
    def digit_places(self) -> list[int]:
        return [place for place, byte in enumerate(bytes(self.characters[0])) if 48 <= byte < 58]

    @functools.cached_property
    def _bounds(self) -> list[list[int]]:
        """The least and the greatest byte in each place."""
        # NumPy reduces long rows far faster than short ones, so many cells are laid side by side.
        count, width = self.characters.shape
        cut, found = count - count % _ABREAST, []
        for extreme in (np.minimum, np.maximum):
            rest = self.characters[cut:]
            if cut:
                folded = extreme.reduce(self.characters[:cut].reshape(-1, _ABREAST * width))
                rest = np.concatenate([folded.reshape(-1, width), rest])
            found.append(extreme.reduce(rest).tolist())
        return found

    def is_one_shape(self) -> bool:
        return all(
            low == high or 48 <= low < high < 58 for low, high in zip(*self._bounds, strict=True)
        )

    def is_constant(self, first: int, stop: int) -> bool:
        """Whether all cells have the same digits there."""
        low, high = self._bounds
        return all(low[place] == high[place] for place in self.digit_places[first:stop])

    def largest_first_digit(self) -> int:
        return self._bounds[1][self.digit_places[0]] - ord("0")

    def number(self, first: int, stop: int) -> Integers:
        """What some digits spell, counted from a cell's first. With none, it is 0."""
        places = self.digit_places[max(first, 0) : max(stop, 0)]
        total = None
        for start in range(0, len(places), _DIGITS_IN_32_BITS):
            run = places[start : start + _DIGITS_IN_32_BITS]
            part = self.characters[:, run[0]].astype(np.uint32)
            for place in run[1:]:
                part *= 10
                part += self.characters[:, place]
            part -= ord("0") * int("1" * len(run)) % 2**32
            total = part.astype(np.int64) if total is None else total * 10 ** len(run) + part
        return np.zeros(len(self.where), np.int64) if total is None else total

    def split(self, keys: NDArray[Any]) -> list[Self]:
        """A shape for each value among `keys`."""
        if (keys == keys[0]).all():
            return [self]
        return [
            replace(self, characters=self.characters[part], where=self.where[part])
            for part in _groups(keys)
        ]

    def put(self, target: NDArray[Any], values: Any) -> None:
        target[self.where if len(self.where) < len(target) else slice(None)] = values


def _groups(keys: NDArray[Any]) -> list[Integers]:
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    return np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1)


def _starts(texts: pa.Array) -> NDArray[np.int32]:
    """Where each string starts in its buffer, and then where the last ends."""
    return np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)


def lengths_of(texts: pa.Array) -> NDArray[np.int32]:
    """In bytes."""
    return np.diff(_starts(texts))


def strings_of(starts: NDArray[np.integer], characters: Any) -> pa.Array:
    """The strings that lie between `starts` in some UTF-8, which is not copied."""
    offsets = pa.py_buffer(starts.astype(np.int32, copy=False))
    return pa.StringArray.from_buffers(len(starts) - 1, offsets, pa.py_buffer(characters))


def characters_of(texts: pa.Array) -> NDArray[np.uint8]:
    starts = _starts(texts)
    return np.frombuffer(texts.buffers()[2] or b"", np.uint8)[starts[0] : starts[-1]]


def shapes_of(texts: pa.Array) -> list[CellShape]:
    """Those of the cells that are not empty, in the order in which they first appear."""
    starts, lengths, characters = _starts(texts), lengths_of(texts), characters_of(texts)
    if not len(characters):
        return []
    if not np.ptp(lengths):
        whole = CellShape(characters.reshape(len(texts), -1), np.arange(len(texts)))
        if whole.is_one_shape():
            return [whole]
    digits = characters - np.uint8(ord("0"))
    digits *= (digits < 10).view(np.uint8)
    zeroed = strings_of(starts - starts[0], np.subtract(characters, digits, out=digits))
    codes = zeroed.dictionary_encode().indices.to_numpy()
    groups = _groups(codes.astype(np.min_scalar_type(codes.max())))  # narrow keys sort fast
    characters = characters_of(texts.take(np.concatenate(groups)))
    shapes, start = [], 0
    for where in groups:
        if length := int(lengths[where[0]]):
            stop = start + length * len(where)
            shapes.append(CellShape(characters[start:stop].reshape(-1, length), where))
            start = stop
    return shapes
