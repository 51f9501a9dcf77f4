"""One column of a table that was read whole, as numbers, names or labels."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from queuesweep.errors import InputError, unknown
from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.ranges import Range
from queuesweep.tables import words
from queuesweep.tables.cells import Cells
from queuesweep.tables.joined import Piece
from queuesweep.tables.numerals import looks_numeric
from queuesweep.tables.table import Table

# Postal codes, telephone numbers and long identifiers, which a double would change.
_CODE = re.compile(r"0\d+|\+\d{7,}|\d{16,}")


class CaseColumn:
    """Its errors name the file and the row."""

    def __init__(self, table: Table, pieces: list[Piece], place: int) -> None:
        self.table, self.pieces, self.place = table, pieces, place

    def texts(self) -> list[str]:
        columns = (piece.cells([self.place]).texts for piece in self.pieces)
        return [text for column in columns for text in column.to_pylist()]

    def _error(self, index: int, cause: object) -> InputError:
        return self.table.error(self.table.row_of(index), str(cause))

    def header_error(self, cause: str) -> InputError:
        return self.table.error(self.table.header_row, cause)

    def has_numbers(self) -> bool:
        """Whether any of the first cells looks like a number."""
        return any(map(looks_numeric, self.table.sample(self.place)))

    def numbers(self, name: str, kind: Range) -> Floats:
        """The values of the parameter `name`, which every row must give."""
        with self.table.blaming():
            cells = (piece.cells([self.place]) for piece in self.pieces)
            values = np.concatenate([self.table.numbers(c, whole=kind.whole) for c in cells])
        for index in np.flatnonzero(kind.violations(values))[:1]:
            raise self._error(index, kind.refusal(name, values[index, 0]))
        return values.ravel()

    def numbers_or_text(self) -> NDArray[Any]:
        """Numbers, with NaN for those that are missing, if that loses nothing; else text."""
        texts = self.texts()
        missing = {text for text in set(texts) if words.is_missing(text)}
        others = set(texts) - missing
        if not others or not all(looks_numeric(t) and not _CODE.fullmatch(t) for t in others):
            return np.array(texts)
        for index, text in enumerate(texts if any(map(words.is_error, missing)) else ()):
            if words.is_error(text):
                cause = f"{text!r} is read as a missing value"
                self.table.warn(self.table.row_of(index), cause, self.place)
                break
        values = pa.array(["" if text in missing else text for text in texts], pa.string())
        cells = Cells(values, np.concatenate([piece.rows for piece in self.pieces]), [self.place])
        cells.has_points = self.pieces[0].cells([self.place]).typed
        with self.table.blaming():
            return self.table.numbers(cells, blank=np.nan).ravel()

    def converted(self, convert: Callable[[str], Any]) -> NDArray[Any]:
        """What `convert` makes of each cell. It is called once for each distinct text."""
        texts, values = self.texts(), {}
        for text in dict.fromkeys(texts):
            try:
                values[text] = convert(text)
            except InputError as error:
                raise self._error(texts.index(text), error) from None
        return np.array([values[text] for text in texts])

    def names(self, name: str, options: list[str]) -> NDArray[np.str_]:
        """The option that each cell names, allowing for letter case and spaces."""
        exact = {option: option for option in options}

        def option_named(text: str) -> str:
            if (found := exact.get(text) or words.matching(text, options)) is None:
                raise unknown(name, text, options)
            return found

        return self.converted(option_named)

    def labels(self) -> list[str]:
        """The names of the cases, which must be distinct."""
        labels = self.texts()
        first_index: dict[str, int] = {}
        for index, label in enumerate(labels):
            if not label or (label[0] == "#" and label[-1] in "!?" and words.is_error(label)):
                raise self._error(index, f"the case has no name{f', but {label}' * bool(label)}")
            if (first := first_index.setdefault(label, index)) != index:
                cause = (
                    f"the case {label!r} is also in {self.table.row_name(self.table.row_of(first))}"
                )
                raise self._error(index, cause)
        for index in range(max(1, len(labels) - 3), len(labels)):
            label = labels[index]
            if words.is_total(label) or label.casefold().rstrip(":") in ("sum", "average", "mean"):
                cause = f"{label!r} is read as a case; if it only sums up the others, remove it"
                self.table.warn(self.table.row_of(index), cause)
        return labels
