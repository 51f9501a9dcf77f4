"""The rows of one or more files as one table: those that `where` and `missing` keep."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from queuesweep import limits
from queuesweep.errors import InputError, counted, listed, shown
from queuesweep.kernels.machinery.arrays import Flags, Integers
from queuesweep.tables import words
from queuesweep.tables.cells import BadRow, Batch, Cells, flags
from queuesweep.tables.files import USE_PANDAS
from queuesweep.tables.layout import Part, Recognise
from queuesweep.tables.rows import Rows, Wanted
from queuesweep.tables.sources import Reading, sources_of
from queuesweep.tables.threads import mapped

# A row's number within its file is counted on from this times the file's index.
_ROWS_TO_A_FILE = 2**40
_ROOM = 2**25  # cells. Memory that is never touched is free, and fresh memory is slow to fill.
Arrays = dict[Any, NDArray[Any]]


class Piece:
    """A batch as the readers see it. `skipped` marks the rows that `missing` leaves out."""

    def __init__(self, batch: Batch, missing: str | None) -> None:
        self.batch, self.rows, self.missing = batch, batch.rows, missing
        self.skipped = np.zeros(len(batch), bool)

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self, places: Sequence[int], *, can_be_zero: bool = True, joiner: str = "") -> Cells:
        """With a `joiner`, the columns are one text."""
        parts = [self.batch.cells(place) for place in places]
        if len(parts) == 1:
            (cells,) = parts
        elif joiner:
            texts = pc.binary_join_element_wise(*(part.texts for part in parts), joiner)
            cells = Cells(texts, self.rows, places[:1])
        elif len({part.values.type for part in parts}) == 1:
            cells = Cells(pa.concat_arrays([part.values for part in parts]), self.rows, places)
        else:
            cells = Cells(pa.concat_arrays([part.texts for part in parts]), self.rows, places)
            cells.has_points = any(pa.types.is_floating(part.values.type) for part in parts)
        cells.missing = None if self.missing == "zero" and not can_be_zero else self.missing
        cells.skipped = self.skipped
        return cells


class JoinedRows:
    """Columns are known by their places in the first file, and found in the others by name."""

    def __init__(
        self, data: Any, reading: Reading, recognise: Recognise | None = None, expected: str = ""
    ) -> None:
        """`recognise` finds the header, and `expected` says what it looks for."""
        sources, self.paths = sources_of(data, reading, recognise)
        for source in sources:
            if not source.layout.header and not source.is_empty:
                raise InputError(
                    f"{source.label} has no header row with {expected or 'values below it'}"
                    f", at its top or below at most {limits.TITLE_ROWS} other rows; "
                    f"if it is laid out in some other way, {USE_PANDAS}"
                )
        self._files = [Rows(source) for source in sources if source.layout.sample]
        if not self._files:
            lack = "is empty" if sources[0].is_empty else "has no rows below its header"
            raise InputError(f"{sources[0].label} {lack}")
        first, self.missing = self._files[0], reading.missing
        self.layout, self.header, self.place_of = first.layout, first.header, first.place_of
        self.header_row = self.layout.header_row
        others = f" and {counted(len(self._files) - 1, 'more file')}" * (len(self._files) > 1)
        self.label = first.label + others
        self.named = [place for place, name in enumerate(self.header) if name]
        self._choices = {self.place_of(k): values for k, values in (reading.where or {}).items()}
        self._chosen_values: set[tuple[int, Any]] = set()
        self._sample = [
            cells
            for cells in first.sample_rows
            if all(self._is_chosen(place, "".join(cells[place:][:1])) for place in self._choices)
        ] or first.sample_rows
        self._warned: set[str] = set()
        self._rows: list[Integers | range] = []

    # Messages

    def at(self, row: int | None, place: int | None = None) -> str:
        column = "" if place is None else f", column {self.header[place] or place + 1}"
        if row is None:
            return self.label + column
        file, number = divmod(int(row), _ROWS_TO_A_FILE)
        return f"{self._files[file].label}, row {number}{column}"

    def row_name(self, row: int) -> str:
        return self.at(row) if len(self._files) > 1 else f"row {row}"

    def error(self, row: int | None, cause: str, place: int | None = None) -> InputError:
        return InputError(f"{self.at(row, place)}: {cause}")

    def warn(self, row: int | None, cause: str, place: int | None = None) -> None:
        if (message := f"{self.at(row, place)}: {cause}") not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=3)

    @contextlib.contextmanager
    def blaming(self, file: int = 0) -> Iterator[None]:
        try:
            yield
        except BadRow as error:
            raise self.error(error.row + file * _ROWS_TO_A_FILE, str(error), error.place) from None

    def names(self, places: Sequence[int]) -> str:
        return listed(repr(self.header[place] or place + 1) for place in places)

    # Rows

    def sample(self, place: int) -> list[str]:
        """A column's first cells that are not empty."""
        return [cells[place] for cells in self._sample if len(cells) > place and cells[place]]

    def sample_rows(self, places: Sequence[int]) -> list[list[str]]:
        """Those columns of the first rows that have them all."""
        full = (cells for cells in self._sample if len(cells) > max(places))
        return [row for cells in full if all(row := [cells[place] for place in places])]

    @property
    def chooses_rows(self) -> bool:
        return bool(self._choices)

    def is_chosen_by(self, place: int) -> bool:
        """Whether `where` has this column."""
        return place in self._choices

    def _is_chosen(self, place: int, cell: str) -> bool:
        for value in self._choices[place]:
            if words.stands_for(cell, value):
                self._chosen_values.add((place, value))
                return True
        return False

    def _chosen(self, batch: Batch) -> Batch:
        for place in self._choices:
            texts = batch.cells(place).texts
            found = [cell for cell in texts.unique().to_pylist() if self._is_chosen(place, cell)]
            batch = batch.only(flags(pc.is_in(texts, pa.array(found, pa.string()))))
        return batch

    def _parts(self, wanted: Wanted) -> Iterator[Part]:
        """With the first file's places, and numbers that tell the rows of all files apart."""
        wanted = replace(wanted, places=list(dict.fromkeys([*wanted.places, *self._choices])))
        if wanted.whole:
            self._files[0].refuse_twins(self.header)

        def renumbered(part: Part, index: int, own: Mapping[int, int]) -> Batch:
            with self.blaming(index):
                batch = part()
            if index:
                columns = {place: batch.columns[own[place]] for place in wanted.places}
                batch = replace(batch, columns=columns, rows=batch.rows + index * _ROWS_TO_A_FILE)
            return self._chosen(batch)

        for index, file in enumerate(self._files):
            used = [*wanted.places, *wanted.labels, *([] if wanted.key is None else [wanted.key])]
            own = {place: self._place_in(file, place) for place in used}
            if wanted.whole and index and len(list(filter(None, file.header))) > len(self.named):
                raise InputError(f"{file.label} has more columns than {self._files[0].label}")
            places, labels = ([own[p] for p in some] for some in (wanted.places, wanted.labels))
            key = None if wanted.key is None else own[wanted.key]
            with self.blaming(index):
                for part in file.body(replace(wanted, places=places, labels=labels, key=key)):
                    yield functools.partial(renumbered, part, index, own)

    def _place_in(self, file: Rows, place: int) -> int:
        is_alike = file.header == self.header or not self.header[place]
        # Only the first part of a file that was split has the header.
        if is_alike or (file.layout.numbered and len(file.header) == len(self.header)):
            return place
        return file.place_of(self.header[place])

    def pieces(
        self, wanted: Wanted, work: Callable[[Piece], Any], *, is_final: bool = True
    ) -> Iterator[tuple[Piece, Any]]:
        """Each with what `work` made of it, which may have been on another thread.

        Unless this `is_final`, the caller may `skip` more rows, and must then `report_left_out`.
        """

        def worked(part: Part) -> tuple[Piece, Any]:
            piece = Piece(part(), self.missing)
            with self.blaming():
                return piece, work(piece) if len(piece) else None

        self._rows, skipped = [], []
        for piece, result in mapped(worked, self._parts(wanted)):
            rows = piece.rows
            if piece.skipped.any():
                skipped.append(rows[piece.skipped])
                rows = rows[~piece.skipped]
            if len(rows):
                unbroken = rows[-1] - rows[0] == len(rows) - 1
                self._rows.append(range(rows[0], rows[-1] + 1) if unbroken else rows)
                yield piece, result
        self._skipped = np.concatenate([np.zeros(0, np.int64), *skipped])
        if is_final or not self._rows:
            self.report_left_out()

    def skip(self, skipped: Flags) -> Integers:
        """Leaves out more of the rows that have been read. Returns the indices of the others."""
        rows = np.concatenate([np.asarray(part) for part in self._rows])
        self._skipped = np.union1d(self._skipped, rows[skipped])
        self._rows = [] if skipped.all() else [rows[~skipped]]
        return np.flatnonzero(~skipped)

    def report_left_out(self) -> None:
        for place, values in self._choices.items():
            if unmet := [value for value in values if (place, value) not in self._chosen_values]:
                seen = listed(map(repr, dict.fromkeys(self._files[0].sample(place))))
                cause = f"no row has {listed(map(shown, unmet))}; the first rows have {seen}"
                if not self._rows:
                    raise self.error(None, cause, place)
                self.warn(None, cause, place)
        if count := len(self._skipped):
            cause = f"{counted(count, 'row')} with a missing or unreadable value"
            if not self._rows:
                raise self.error(None, f"it has only {cause}")
            first = self.row_name(self._skipped[0])
            self.warn(None, f"skipped {cause}{', first' * (count > 1)} in {first}")
        if not self._rows:
            lack = "that where chooses" if self._choices else "below its header"
            raise InputError(f"{self.label} has no rows {lack}")

    def gather(
        self, wanted: Wanted, work: Callable[[Piece], Arrays], *, is_final: bool = True
    ) -> Arrays:
        """The arrays that `work` makes of each piece, joined. One that it leaves out is zeros."""
        wholes: Arrays = {}
        start = room = 0
        for piece, arrays in self.pieces(wanted, work, is_final=is_final):
            kept = ~piece.skipped if piece.skipped.any() else slice(None)
            if (stop := start + len(piece.rows[kept])) > room:
                room = max(2 * stop, _ROOM // len(wanted.places)) if start else stop
                wholes = {name: _with_room(whole[:start], room) for name, whole in wholes.items()}
            for name, array in arrays.items():
                if name not in wholes:
                    wholes[name] = _with_room(array[:0], room)
                wholes[name][start:stop] = array[kept]
            start = stop
        return {name: whole[:start] for name, whole in wholes.items()}

    def __len__(self) -> int:
        """The rows that have been read."""
        return sum(map(len, self._rows))

    def row_of(self, index: int) -> int:
        """The number of a row that has been read."""
        for rows in self._rows:
            if index < len(rows):
                break
            index -= len(rows)
        return int(rows[index])

    def empty_rows(self) -> tuple[Integers, Integers]:
        """Those within a single column: their numbers, and how many rows read precede each."""
        is_full = self._rows[-1][-1] - self._rows[0][0] + 1 <= len(self)
        if is_full or self._choices or len(self.named) > 1:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        rows = np.concatenate([np.asarray(part) for part in self._rows])
        steps = np.diff(rows)
        gaps = np.flatnonzero((steps > 1) & (steps < _ROWS_TO_A_FILE // 2))
        between = [row for at in gaps for row in range(rows[at] + 1, rows[at + 1])]
        asides = [
            row + at * _ROWS_TO_A_FILE for at, f in enumerate(self._files) for row in f.asides
        ]
        empty = np.setdiff1d(between, [*asides, *self._skipped]).astype(np.int64)
        return empty, np.searchsorted(rows, empty)


def _with_room(values: NDArray[Any], rows: int) -> NDArray[Any]:
    larger = np.zeros((rows, *values.shape[1:]), values.dtype)
    larger[: len(values)] = values
    return larger
