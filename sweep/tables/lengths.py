"""A column of lengths of time: plain numbers, or cells such as 0:04:12, 250ms and PT4M12S."""

import re

import numpy as np
import pyarrow as pa

from queuesweep.errors import InputError
from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.tables import words
from queuesweep.tables.cells import Cells
from queuesweep.tables.date_clock import nanoseconds_in
from queuesweep.tables.durations import DAY, HOUR, MINUTE, SECOND, unit_named
from queuesweep.tables.joined import Piece
from queuesweep.tables.numerals import looks_numeric
from queuesweep.tables.shapes import CellShape
from queuesweep.tables.table import Table

_NUMBER = r"\d{1,15}(?:[.,]\d+)?"
_WITH_COLONS = re.compile(
    rf"(?:(\d{{1,6}})(?:-| days?,? ))?(?:(\d{{1,9}}):)?(\d{{1,9}}):({_NUMBER})"
)
_WITH_UNIT = re.compile(rf"({_NUMBER}) ?([^\W\d_]+?)T?(?:,? |(?=\d)|$)")
_MOST_DIGITS = 18


def is_length(cell: str) -> bool:
    """Whether it is written as one, and is no plain number."""
    return _parts(cell.removeprefix("-"), SECOND) is not None


def _parts(cell: str, last_unit: int) -> list[tuple[str, int]] | None:
    """Each number in a cell, with its unit. In 04:12 the second has `last_unit`."""
    if found := _WITH_COLONS.fullmatch(cell):
        days, hours, _, _ = found.groups()
        last = SECOND if hours else MINUTE if days else last_unit
        units = (DAY, HOUR, 60 * last, last)
        return [
            (number, unit) for number, unit in zip(found.groups(), units, strict=True) if number
        ]
    text = re.sub("^PT?", "", cell)
    if not text or _WITH_UNIT.sub("", text) or re.match(r"P[^T]*M", cell):  # P1M is a month
        return None
    parts = [(number, unit_named(name.lower()) or 0) for number, name in _WITH_UNIT.findall(text)]
    return parts if all(unit for _, unit in parts) else None


def _nanoseconds(shape: CellShape, parts: list[tuple[str, int]]) -> Floats:
    total, first = np.zeros(len(shape.where)), 0
    for number, unit in parts:
        whole, *fraction = re.split("[.,]", number)
        digits = len(whole) + len("".join(fraction))
        used = min(digits, _MOST_DIGITS)
        total += shape.number(first, first + used) * float(unit) / 10.0 ** (used - len(whole))
        first += digits
    return total


class LengthColumn:
    """It gives numbers of `unit` nanoseconds. With no unit, it can only hold plain numbers."""

    def __init__(self, table: Table, place: int, unit: int | None, last_unit: int | None) -> None:
        """`last_unit` is the one that the user gave for lengths, which settles what 04:12 is."""
        self.table, self.place, self.unit = table, place, unit
        cells = [cell for cell in table.sample(place) if not words.is_missing(cell)]
        self.is_plain = 2 * sum(map(is_length, cells)) <= len(cells) and any(
            map(looks_numeric, cells)
        )
        # Beside 1:04:12, or with a fraction, it is minutes and seconds.
        is_clear = any(re.search(r":.*[:.,]", cell) for cell in cells)
        self.last_unit = last_unit if last_unit in (SECOND, MINUTE) else SECOND * is_clear

    def read(self, piece: Piece) -> Floats:
        cells = piece.cells([self.place])
        if pa.types.is_duration(cells.values.type):
            values = nanoseconds_in(cells, cells.values) / (self.unit or SECOND)
        elif self.is_plain or cells.typed:
            return self.table.numbers(cells, measured=True)[:, 0]
        else:
            values = self._written(cells) / (self.unit or SECOND)
        cells.refuse(cells.empty)
        return values

    def _written(self, cells: Cells) -> Floats:
        values = np.zeros(len(cells))
        for shape in cells.shapes:
            text = shape.text.removeprefix("-")
            if (parts := _parts(text, self.last_unit)) is None:
                is_zero = text.isdecimal() and shape.number(0, _MOST_DIGITS) == 0
                is_endless = np.bool_(text.casefold() in ("inf", "infinity"))
                shape.put(values, np.inf if is_endless else 0)
                wrong = np.broadcast_to(~(is_zero | is_endless), len(shape.where))
                cells.refuse(
                    shape.where[wrong], "is not a length of time, such as 0:04:12 or 250ms"
                )
            elif all(unit for _, unit in parts):
                shape.put(values, _nanoseconds(shape, parts) * (1 if text == shape.text else -1))
            else:
                raise self._doubt(cells.rows[shape.where[0]], shape.text)
        return values

    def _doubt(self, row: int, cell: str) -> InputError:
        cause = (
            f"{cell!r} could be minutes and seconds, or hours and minutes; say which with "
            'duration_unit = "s" or duration_unit = "min"'
        )
        return self.table.error(row, cause, self.place)
