"""Cells that differ only in their digits.

A column has few such shapes. So Python parses one cell of each, and NumPy then reads the digits of
all the others, exactly, in whatever spelling a date or a number has.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import Integers

_DIGITS_IN_32_BITS = 9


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

    def number(self, first: int, stop: int) -> Integers:
        """What some digits spell, counted from a cell's first. With none, it is 0."""
        places = self.digit_places[max(first, 0) : max(stop, 0)]
        total = np.zeros(len(self.where), np.int64)
        for start in range(0, len(places), _DIGITS_IN_32_BITS):
            run = places[start : start + _DIGITS_IN_32_BITS]
            part = np.zeros(len(self.where), np.uint32)
            for place in run:
                part *= 10
                part += self.characters[:, place]
            part -= ord("0") * int("1" * len(run)) % 2**32
            total = total * 10 ** len(run) + part if start else part.astype(np.int64)
        return total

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


def _buffers(texts: pa.Array) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """Where each string starts, then where the last ends; and their characters."""
    _, offsets, characters = texts.buffers()
    starts = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return starts - starts[0], np.frombuffer(characters or b"", np.uint8)[starts[0] : starts[-1]]


def strings_of(starts: NDArray[np.integer], characters: Any) -> pa.Array:
    """The strings that lie between `starts` in some UTF-8, which is not copied."""
    offsets = pa.py_buffer(starts.astype(np.int32, copy=False))
    return pa.StringArray.from_buffers(len(starts) - 1, offsets, pa.py_buffer(characters))


def characters_of(texts: pa.Array) -> NDArray[np.uint8]:
    return _buffers(texts)[1]


def shapes_of(texts: pa.Array) -> list[CellShape]:
    """Those of the cells that are not empty, in the order in which they first appear."""
    if not len(texts):
        return []
    starts, characters = _buffers(texts)
    digits = characters - np.uint8(ord("0"))
    digits *= (digits < 10).view(np.uint8)
    zeroed = strings_of(starts, np.subtract(characters, digits, out=digits))
    if pc.all(pc.equal(zeroed, zeroed[0])).as_py():
        groups = [np.arange(len(texts))]
    else:
        codes = zeroed.dictionary_encode().indices.to_numpy()
        groups = _groups(codes.astype(np.min_scalar_type(codes.max())))  # narrow keys sort fast
        characters = characters_of(texts.take(np.concatenate(groups)))
    shapes, start = [], 0
    for where in groups:
        if length := int(starts[where[0] + 1] - starts[where[0]]):
            stop = start + length * len(where)
            shapes.append(CellShape(characters[start:stop].reshape(-1, length), where))
            start = stop
    return shapes
