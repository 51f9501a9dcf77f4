"""Puts the times of a log into whole numbers of their last decimal place, if they have one."""

import math
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.kernels.machinery.logs import ROUNDING, Requests, snapped

_MOST_DECIMALS, _EXACT = 15, 2.0**53
_SAMPLE, _PIECE = 256, 2**13
_MOST_MOVED = 1e-4  # ticks. Rounding explains no more, however large a time is.


def _fits(values: Floats, base: float, scale: float) -> bool:
    """Whether each value is the double of a decimal with that many places, or all but."""
    ticks = (values - base) * scale
    if (missed := np.abs(ticks - np.rint(ticks))).any():
        # A large time, such as seconds since 1970, is itself rounded by a good part of a tick.
        size = np.abs(values) * scale
        return not (missed > np.minimum(ROUNDING * size, _MOST_MOVED + size * 2.0**-53)).any()
    return True


@np.errstate(invalid="ignore")  # a patience can be inf
def _decimals(values: Floats, base: float = 0.0) -> int | None:
    """The fewest places that hold them all. None if there are more than doubles could add."""
    decimals = 0
    largest = np.max(values, initial=base, where=values < math.inf) - base
    for start, stop in [(0, _SAMPLE), *((at, at + _PIECE) for at in range(0, len(values), _PIECE))]:
        while not _fits(values[start:stop], base, 10.0**decimals):
            decimals += 1
            if decimals > _MOST_DECIMALS or largest * 10.0**decimals > _EXACT / 8:
                return None
    return decimals


def in_ticks(arrival: Floats, duration: Floats, patience: Floats) -> tuple[Requests, float]:
    """For ascending arrivals. Also gives the whole time that they are then counted from."""
    first, last = float(arrival[0]), float(arrival[-1])
    # Far from 0, doubles would be too coarse for the times at which services end.
    base = float(math.floor(first)) if first < 0 or 2 * first > last + 2 else 0.0
    columns = [(arrival, base), (duration, 0.0), (patience, 0.0)]
    found = [_decimals(*column) for column in columns]
    # Places that the length of the log leaves no room for cannot decide a tie.
    found = [None if d is None or (last - base) * 10.0**d > _EXACT else d for d in found]
    most = max(decimals or 0 for decimals in found)

    def ticks(values: Floats, start: float, decimals: int | None) -> Any:
        if decimals is None:
            values = values - start if start else values
            return snapped(values * 10.0**most) if most else values
        whole = values - start  # fresh memory is slow, so the rest is in place
        whole *= 10.0**decimals
        np.rint(whole, out=whole)
        return np.multiply(whole, 10.0 ** (most - decimals), out=whole)

    arrays = [ticks(*column, decimals) for column, decimals in zip(columns, found, strict=True)]
    return Requests(arrays[0], arrays[1], arrays[2], 10.0**most, None not in found[:2]), base
