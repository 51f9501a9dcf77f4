"""The one table reader, for laws, cases, traces and logs."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.ranges import Range
from queuesweep.tables import words
from queuesweep.tables.cells import BadRow, Cells
from queuesweep.tables.joined import JoinedRows, Piece
from queuesweep.tables.layout import Recognise
from queuesweep.tables.numerals import (
    OTHER_MARK,
    Convention,
    Spelling,
    looks_numeric,
    nearest_doubles,
    spellings,
)
from queuesweep.tables.rows import Wanted
from queuesweep.tables.shapes import CellShape
from queuesweep.tables.sources import Reading


class Table(JoinedRows):
    """Reads the numbers in its rows, with one decimal mark for all of them."""

    def __init__(
        self, data: Any, reading: Reading, recognise: Recognise | None = None, expected: str = ""
    ) -> None:
        super().__init__(data, reading, recognise, expected)
        self._convention, self._scanned = Convention(reading.decimal), False
        self._scanning = threading.Lock()

    def skips_remarks(self, place: int, cells: Sequence[str] = ()) -> bool:
        """Whether a column holds only words, in which case it says that it leaves them out."""
        cells = cells or self.sample(place)
        if not cells or any(looks_numeric(cell) or words.is_error(cell) for cell in cells):
            return False
        self.warn(None, f"the column {self.header[place]!r} holds no numbers, so it is left out")
        return True

    def numerals(
        self, cells: Cells, *, whole: bool = False, measured: bool = False
    ) -> Iterator[tuple[CellShape, Spelling]]:
        """`measured` numbers may well all have three decimals, and `whole` ones hardly."""

        def beside_integers(shape: CellShape) -> bool:
            """Beside 950, 1.000 may be a thousand."""
            places = (cells.places[at] for at in np.unique(shape.where // len(cells.rows)))
            return any(len(c) > 1 and c.isdigit() for place in places for c in self.sample(place))

        def decide_mark(shape: CellShape, mark: str) -> str:
            with self._scanning:
                self._scan_for_mark()
            if self._convention.mark:
                return self._convention.mark
            cell, delimiter = shape.text, self.layout.delimiter
            if mark == "." and delimiter == "," and not (whole and beside_integers(shape)):
                return mark
            if (
                mark == "."
                and measured
                and delimiter not in ("", ";")
                and not beside_integers(shape)
            ):
                return mark
            raise ValueError(
                f"{cell!r} could be {cell.replace(',', '.')} or {cell.replace(mark, '')}; "
                f'say which with decimal = "{mark}" or decimal = "{OTHER_MARK[mark]}"'
            )

        return self._convention.numerals(cells, decide_mark)

    def _scan_for_mark(self) -> None:
        if self._scanned:
            return
        self._scanned = True
        places = [
            place
            for place in self.named
            if all(looks_numeric(cell) or words.is_missing(cell) for cell in self.sample(place))
        ]
        with contextlib.suppress(BadRow):  # it is reported when its turn comes, if it matters
            for part in self._files[0].body(Wanted(places)) if places else ():
                cells = Piece(part(), None).cells(places)
                for shape, spelling in () if cells.has_points else spellings(cells):
                    if spelling and spelling.shows:
                        self._convention.notice(spelling.shows, shape.text)
                        return

    def numbers(
        self,
        cells: Cells,
        kind: Range | None = None,
        *,
        whole: bool = False,
        measured: bool = False,
        blank: float | None = None,
        percent: set[int] | None = None,
    ) -> Floats:
        """With a column for each place. `percent` gains the places of those with a % sign.

        An empty cell is `blank`, if one is given and `missing` is not.
        """
        whole = kind.whole if kind else whole
        values = cells.plain_numbers(has_points=self._convention.mark == ".")
        if values is None:
            values = np.zeros(len(cells))
            measured = measured or (len(self.header) == 1 and not whole)
            for shape, spelling in self.numerals(cells, whole=whole, measured=measured):
                shape.put(values, nearest_doubles(shape, spelling))
                if spelling.percent and percent is not None:
                    columns = np.unique(shape.where // len(cells.rows))
                    percent.update(cells.places[column] for column in columns)
            if blank is not None and cells.missing is None:
                values[cells.empty] = blank
            else:
                cells.refuse(cells.empty)
        if kind and not kind.contains_exactly(values):
            wrong = kind.violations(values) & ~np.isnan(values)
            wrong &= ~np.tile(cells.skipped, len(cells.places))
            for index in np.flatnonzero(wrong)[:1]:
                raise cells.error(index, str(kind.refusal("the value", values[index])))
        return values.reshape(len(cells.places), -1).T
