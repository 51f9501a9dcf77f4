"""The time of each row, read exactly: what all clocks do, and the one for plain numbers."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import Integers
from queuesweep.tables.cells import Cells
from queuesweep.tables.durations import DAY, HOUR, LONGEST, SECOND, UNITS, roughly
from queuesweep.tables.joined import Arrays, Piece
from queuesweep.tables.numerals import exceeds, fixed_point
from queuesweep.tables.table import Table
from queuesweep.tables.words import is_value


class Times(NamedTuple):
    nanoseconds: Integers  # in UTC, if their offsets are known
    billionths: NDArray[np.integer] | None = None  # of a nanosecond
    offsets: NDArray[np.integer] | None = None  # in minutes


class Doubt(NamedTuple):
    """A column that could hold a part of the time. That only matters if its cells differ."""

    place: int
    cause: str
    dates_only: bool = False  # whether to leave the time of day out of that comparison


class Clock(ABC):
    """Reads the time of each row. The arrays of a piece are named by the clock and a word."""

    tick = 1  # the nanoseconds that the last digit written stands for

    def __init__(self, table: Table, places: Sequence[int], doubts: Sequence[Doubt]) -> None:
        self.table, self.own, self.doubts = table, list(places), doubts
        self.place, self.places = places[0], [*places, *(doubt.place for doubt in doubts)]
        # A row with a value here is an event. The name of a month is no value.
        self.key = next((p for p in places if any(map(is_value, table.sample(p)[:9]))), self.place)
        self._seen: dict[Doubt, set[str]] = {doubt: set() for doubt in doubts}

    @property
    def has_date(self) -> bool:
        return False

    @property
    def has_year(self) -> bool:
        return False

    def read(
        self, piece: Piece, *, can_be_zero: bool = False, may_be_missing: bool = False
    ) -> Arrays:
        """If it `may_be_missing`, a time that would be zero is flagged in the array `missing`."""
        if may_be_missing:
            own = Piece(piece.batch, "skip") if piece.missing == "zero" else piece
            found, missing = self.read(own), own.skipped
            return found | {(self, "missing"): missing}
        for doubt, seen in self._seen.items():
            texts = piece.batch.cells(doubt.place).texts.unique()
            if doubt.dates_only:
                texts = pc.replace_substring_regex(texts, r"[T ]?\d\d?:\d\d.*", "").unique()
            seen.update(filter(None, texts[:3].to_pylist()))
        return {(self, name): array for name, array in self._read(piece, can_be_zero).items()}

    def times(self, arrays: Arrays) -> Times:
        """From what `Table.gather` made of all the pieces."""
        if (missing := arrays.get((self, "missing"))) is not None and (self, "dates") in arrays:
            dates = arrays[self, "dates"]
            dates[missing] = dates[missing.argmin()]  # any real date can stand in
        times = self._times({key[1]: arrays.pop(key) for key in list(arrays) if key[0] is self})
        for doubt, seen in self._seen.items():
            if len(seen) > 1 and self._could_be_part(times):
                raise self.table.error(None, doubt.cause, self.place)
        return times

    def _could_be_part(self, times: Times) -> bool:
        return True

    @abstractmethod
    def _read(self, piece: Piece, can_be_zero: bool) -> Arrays: ...

    @abstractmethod
    def _times(self, arrays: Arrays) -> Times: ...

    @abstractmethod
    def shown(self, times: Times, index: int) -> str:
        """One of the times, as a person would write it."""


def scaled(table: Table, cells: Cells, unit: int) -> Arrays:
    """Plain numbers as nanoseconds, and any billionths of one. An empty cell gives 0."""
    too_large = f"is more than {roughly(LONGEST)}: is the unit right?"
    if (whole := cells.integers) is not None and max(whole.max(), -whole.min()) <= LONGEST // unit:
        return {"nanoseconds": whole * unit}
    found: Arrays = {"nanoseconds": np.zeros(len(cells), np.int64)}
    for shape, spelling in table.numerals(cells, measured=True):
        for index in shape.where[exceeds(shape, spelling, LONGEST / unit)][:1]:
            raise cells.error(index, f"{cells.texts[index].as_py()[:80]!r} {too_large}")
        wholes, billionths = fixed_point(shape, spelling, unit)
        if unit == DAY:  # a spreadsheet's serial date, which it rounds to milliseconds
            wholes, billionths = (wholes + 500_000) // 10**6 * 10**6, None
        shape.put(found["nanoseconds"], wholes)
        if billionths is not None:
            shape.put(found.setdefault("billionths", np.zeros(len(cells), np.int32)), billionths)
    return found


class NumericClock(Clock):
    def __init__(
        self, table: Table, place: int, unit: int | None, doubts: Sequence[Doubt] = ()
    ) -> None:
        """With no unit, one is made up that leaves room for both the size and the decimals."""
        super().__init__(table, [place], doubts)
        cells, self.is_bare = table.sample(place), unit is None
        is_whole = all(map(str.isdecimal, cells))
        is_large = any(re.match(r"\d{11}", cell) for cell in cells)
        self.unit = unit or 1000 ** (2 - is_whole - is_large)
        self.tick = self.unit if is_whole else 1

    def _read(self, piece: Piece, can_be_zero: bool) -> Arrays:
        cells = piece.cells(self.own, can_be_zero=can_be_zero)
        found = scaled(self.table, cells, self.unit)
        cells.refuse(empty_cells(self.table, cells, can_be_zero))
        return found

    def _times(self, arrays: Arrays) -> Times:
        return Times(arrays["nanoseconds"], arrays.get("billionths"))

    def _could_be_part(self, times: Times) -> bool:
        """Times within one day are times of day, unless they run on through the change of date."""
        values = times.nanoseconds
        is_in_order = self.unit < HOUR and not (values[1:] < values[:-1]).any()
        day = DAY // SECOND * self.unit if self.is_bare else DAY
        return bool(values.min() >= 0 and values.max() <= day and not is_in_order)

    def shown(self, times: Times, index: int) -> str:
        name = next(name for name, length in UNITS.items() if length == self.unit)
        whole, rest = divmod(int(times.nanoseconds[index]), self.unit)
        number = f"{whole + rest / self.unit:.16g}" if rest else str(whole)
        return number if self.is_bare else f"{number} {name}"


def empty_cells(table: Table, cells: Cells, are_gaps: bool) -> Integers:
    """No gap leads to the first event."""
    empty = cells.empty
    return empty[cells.rows[empty] != table.layout.sample[0][0]] if are_gaps else empty
