"""Cells by the thousand, as Arrow arrays: text, or the numbers and dates of a typed table."""

import datetime
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from queuesweep.kernels.machinery.arrays import Flags, Floats, Integers
from queuesweep.tables.shapes import CellShape, lengths_of, shapes_of

Row = tuple[int, list[str]]  # its number in the file, and its cells
STRAY = " \t\u00a0\u200b\ufeff\x1a\0"  # around a cell, these mean nothing
# What stands for the cells of a workbook whose values cannot be known, and why.
UNSAVED, EMPTY_OR_ERROR = "#NOT SAVED!", "#EMPTY OR ERROR!"
_CAUSES = {
    "": "the cell is empty",
    UNSAVED: "the formula has no saved value; open the workbook in a spreadsheet program, and save",
    EMPTY_OR_ERROR: "the cell is empty or holds an error, which only .xlsx and .ods tell apart",
}


class BadRow(Exception):
    """A fault that is yet to be given its file's name."""

    def __init__(self, row: int, cause: str, place: int | None = None) -> None:
        super().__init__(cause)
        self.row, self.place = int(row), place


def trimmed(cells: Iterable[str]) -> list[str]:
    kept = [cell.strip(STRAY) for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept


def flags(truths: pa.Array) -> Flags:
    found: Flags = truths.to_numpy(zero_copy_only=False)
    return found


def text_of(value: Any) -> str:
    """A typed cell, as a CSV file would hold it."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else " ".join(str(value).splitlines())


class Cells:
    """Those of some columns, one column after the other."""

    def __init__(self, values: pa.Array, rows: Integers, places: Sequence[int]) -> None:
        self.values, self.rows, self.places = values, rows, places
        self.typed = not pa.types.is_string(values.type)
        self.has_points = self.typed  # whether a point is known to be a decimal one
        # What becomes of a cell that cannot be read. With "skip", its row is marked in `skipped`.
        self.missing: str | None = None
        self.skipped = np.zeros(len(rows), bool)

    def __len__(self) -> int:
        return len(self.values)

    @functools.cached_property
    def texts(self) -> pa.Array:
        return self.values.cast(pa.string()).fill_null("") if self.typed else self.values

    @functools.cached_property
    def shapes(self) -> list[CellShape]:
        return shapes_of(self.texts)

    @functools.cached_property
    def integers(self) -> Integers | None:
        """None unless all are plain whole numbers, which is the usual case and the quickest."""
        if self.typed:
            is_plain = pa.types.is_integer(self.values.type) and not self.values.null_count
        else:
            is_plain = pc.all(pc.ascii_is_decimal(self.values)).as_py()
        try:
            return self.values.cast(pa.int64()).to_numpy() if is_plain else None
        except pa.ArrowInvalid:  # too large
            return None

    def plain_numbers(self, *, has_points: bool) -> Floats | None:
        """If Arrow can read them all. Text needs a file that is known to have decimal points."""
        if self.integers is not None:
            return self.integers.astype(np.float64)
        if self.values.type != pa.float64() and (self.typed or not has_points):
            return None
        try:
            values: Floats = self.values.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return values if np.isfinite(values).all() else None

    @functools.cached_property
    def empty(self) -> Integers:
        """The indices of those that are."""
        if self.typed:
            return np.flatnonzero(flags(self.values.is_null(nan_is_null=True)))
        return np.flatnonzero(lengths_of(self.values) == 0)

    def error(self, index: int, cause: str) -> BadRow:
        column, row = divmod(int(index), len(self.rows))
        return BadRow(self.rows[row], cause, self.places[column])

    def refuse(self, where: Integers, cause: str = "") -> None:
        """Says that the cells with these indices cannot be read. `cause` follows a cell's text."""
        if self.missing == "skip":
            self.skipped[where % len(self.rows)] = True
        elif self.missing != "zero" and len(where):
            cell = self.texts[where[0]].as_py()
            cause = _CAUSES.get(cell, f"{cell[:80]!r} {cause}")
            raise self.error(where[0], f'{cause}; missing = "skip" leaves out such rows')


class OpenQuote(NamedTuple):
    """A quote that does not end in its own row. In a column that is used, that is an error."""

    row: int
    place: int
    warning: str = ""  # for any other column


@dataclass(frozen=True)
class Batch:
    """Some rows of the columns that are used, by their places. `rows` has their numbers.

    The place after the header's last holds whatever a row has too much.
    """

    columns: dict[int, pa.Array]
    rows: Integers
    whole_row: Callable[[int], list[str]]  # all the cells of the row with that number
    open_quotes: Sequence[OpenQuote] = ()
    cached: dict[int, Cells] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, rows: Sequence[Row], places: Iterable[int], width: int) -> Self:
        def column(place: int) -> list[str]:
            if place >= width:
                return ["".join(cells[place:]) for _, cells in rows]
            return [cells[place] if place < len(cells) else "" for _, cells in rows]

        columns = {place: pa.array(column(place), pa.string()) for place in places}
        return cls(columns, np.array([row for row, _ in rows], np.int64), dict(rows).__getitem__)

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self, place: int) -> Cells:
        if place not in self.cached:
            self.cached[place] = Cells(self.columns[place], self.rows, [place])
        return self.cached[place]

    def only(self, kept: Flags) -> Self:
        if kept.all():
            return self
        mask = pa.array(kept)
        columns = {place: column.filter(mask) for place, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[kept])

    def with_rows(self, rows: Sequence[Row], width: int) -> Self:
        """With further rows of text, each in its place."""
        if not rows:
            return self
        more = self.of(rows, self.columns, width)
        numbers = np.concatenate([self.rows, more.rows])
        order = np.argsort(numbers, kind="stable")
        columns = {
            place: pa.concat_arrays([column, more.columns[place]]).take(order)
            for place, column in self.columns.items()
        }
        return replace(self, columns=columns, rows=numbers[order])
