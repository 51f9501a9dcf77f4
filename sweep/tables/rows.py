"""The rows of one source that hold data: not its comments, totals or repeated headers."""

import functools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from queuesweep.errors import InputError, listed, unknown
from queuesweep.kernels.machinery.arrays import Flags
from queuesweep.tables import words
from queuesweep.tables.cells import BadRow, Batch, flags
from queuesweep.tables.dates import date_spelling, style_of
from queuesweep.tables.files import USE_PANDAS
from queuesweep.tables.layout import Part, Source
from queuesweep.tables.numerals import looks_numeric
from queuesweep.tables.records import OPEN_QUOTE
from queuesweep.tables.shapes import lengths_of
from queuesweep.tables.words import is_value, matching


@dataclass(frozen=True)
class Wanted:
    """The columns that are read. No other can fail the table, unless it is to be read `whole`."""

    places: Sequence[int]
    key: int | None = None  # a row that has a value there is data, whatever else it has
    labels: Sequence[int] = ()  # with no key, these show which rows may not be data
    totals: bool = False  # whether rows of totals are left out
    whole: bool = False


def _is_dated(cells: list[str]) -> bool:
    """A time of day does not count, since the total of some durations looks like one."""
    spellings = (date_spelling(cell) for cell in cells if not looks_numeric(cell))
    return any(style_of(spelling).date for spelling in spellings if spelling)


class Rows:
    def __init__(self, source: Source) -> None:
        self.source, self.label, self.layout = source, source.label, source.layout
        self.header = self.layout.header
        self.asides: set[int] = set()  # the rows that hold something other than data
        self._repeats = self.layout.header_row is not None and not is_value(self.header[0])
        sample = [cells for _, cells in self.layout.sample if not self._is_aside(cells)]
        self._uses = Counter(cell for cells in sample for cell in set(cells))
        self.sample_rows = [c for c in sample if _is_dated(c) or not self._total_in(c)] or sample

    def place_of(self, name: object) -> int:
        """A column that has no such name can be given by its number."""
        names = list(dict.fromkeys(filter(None, self.header)))
        if (found := matching(str(name), names)) is None:
            if str(name).isdecimal() and 0 < int(str(name)) <= len(self.header):
                return int(str(name)) - 1
            raise unknown("column", name, names, where=f"in {self.label}")
        self.refuse_twins([found])
        return self.header.index(found)

    def refuse_twins(self, names: Sequence[str]) -> None:
        uses = Counter(self.header)
        for name in (name for name in names if name and uses[name] > 1):
            row = f", row {self.layout.header_row}" * bool(self.layout.header_row)
            raise InputError(
                f"{self.label}{row}: the column {name!r} appears twice; "
                "rename one, or give its number"
            )

    def sample(self, place: int) -> list[str]:
        """A column's first cells that are not empty."""
        return [cells[place] for cells in self.sample_rows if len(cells) > place and cells[place]]

    @functools.cached_property
    def _valued(self) -> set[int]:
        """The columns that hold numbers or times, as opposed to words."""
        heads = (self.sample(place)[:20] for place in range(len(self.header)))
        return {at for at, cells in enumerate(heads) if 2 * sum(map(is_value, cells)) > len(cells)}

    def body(self, wanted: Wanted) -> Iterator[Part]:
        for place in wanted.places:
            if self.header[place].startswith('"') and self.layout.delimiter:
                raise BadRow(self.layout.header_row or 0, OPEN_QUOTE)
        places = {*wanted.places, *wanted.labels, *self._watched(wanted)}
        places |= set() if wanted.key is None else {wanted.key}
        if self.layout.sideways:
            yield functools.partial(Batch.of, self.layout.sample, places, 1)
            return
        for part in self.source.body(sorted(places)):
            yield functools.partial(self._screened, part, wanted)

    # Rows that are not data

    def _is_aside(self, cells: list[str]) -> bool:
        return (self._repeats and cells == self.header) or words.is_comment(cells, len(self.header))

    def _total_in(self, cells: list[str]) -> str:
        """The word that marks a row of totals. If it recurs, "max" is a label like any other."""
        for cell in cells:
            is_mark = words.is_total(cell) or (words.is_statistic(cell) and self._uses[cell] < 2)
            # In a single column, "Total" on its own has its number in the next row.
            if is_mark and (len(self.header) > 1 or not cell.rstrip(":").isalpha()):
                return cell
        return ""

    def _suspects(self, batch: Batch, wanted: Wanted) -> Flags:
        """The rows that need a look of their own. Most batches have none."""
        found = np.zeros(len(batch), bool)
        key = None if wanted.key is None else batch.cells(wanted.key)
        if key is not None and not key.typed and key.integers is None:
            found[key.empty] = True
            for shape in key.shapes:
                text = shape.text
                if not is_value(text) and (text[0] in "#-" or not words.is_missing(text)):
                    found[shape.where] = True
        header = re.escape(self.header[0][:9]) or "$"
        pattern = f"(?i)^($|{words.COMMENT_START}|{words.SUMMARY_START}|{header})"
        for labels in (batch.cells(place) for place in wanted.labels):
            if not labels.typed and labels.integers is None:
                found |= flags(pc.match_substring_regex(labels.values, pattern))
        return found | self._too_wide(batch, wanted)

    def _screened(self, part: Part, wanted: Wanted) -> Batch:
        batch = part()
        for quote in batch.open_quotes:
            if quote.place in wanted.places:
                raise BadRow(quote.row, OPEN_QUOTE)
            if quote.warning:
                warnings.warn(f"{self.label}, row {quote.row}: {quote.warning}", stacklevel=2)
        kept, mended = np.ones(len(batch), bool), []
        for index in np.flatnonzero(self._suspects(batch, wanted)):
            row = int(batch.rows[index])
            cells = batch.whole_row(row)
            if not cells or not self._is_data(row, cells, wanted):
                kept[index] = False
                self.asides.update([row] if cells else [])
            elif len(cells) > len(self.header) and self._watched(wanted):
                kept[index] = False
                mended.append((row, self._narrowed(row, cells, wanted)))
            elif wanted.whole:
                for name, cell in list(zip(self.header, cells, strict=False))[1:]:
                    if cell and not name:
                        raise BadRow(row, f"{cell!r} is in a column with no name")
        return batch.only(kept).with_rows(mended, len(self.header))

    def _is_data(self, row: int, cells: list[str], wanted: Wanted) -> bool:
        if wanted.key is not None and any(map(is_value, cells[wanted.key :][:1])):
            return True
        if self._is_header(row, cells, wanted) or self._is_aside(cells):
            return False
        has_time = wanted.key is None and _is_dated(cells)
        if word := wanted.totals and not has_time and self._total_in(cells):
            cause = f"{word!r} sums up other rows, so this one is left out"
            warnings.warn(f"{self.label}, row {row}: {cause}", stacklevel=2)
        return not word

    def _is_header(self, row: int, cells: list[str], wanted: Wanted) -> bool:
        """A later header must have the columns that are used where the first had them."""
        is_marked = bool(re.fullmatch(r"#(\w+:?)?", cells[0])) and cells[0] not in self.header
        names = cells[is_marked:]
        if not self._repeats or wanted.key is None or any(map(is_value, names)):
            return False
        # A remark may mention the name of one column, but hardly of two.
        known = set(names) & set(self.header)
        is_remark = cells[0].startswith("#") and len(known) < 2 and len(names) != len(self.header)
        if self.header[wanted.key] not in known or is_remark:
            return False
        if any(names[place:][:1] != [self.header[place]] for place in wanted.places):
            raise BadRow(
                row,
                f"another table starts here, with the columns {listed(names)}; give each table a "
                f"file of its own, or for one of them, {USE_PANDAS}",
            )
        return True

    # Rows with more cells than the header

    def _watched(self, wanted: Wanted) -> list[int]:
        """The columns that show a row to be too wide, if that could change a cell that is used.

        Free text before such a cell could have moved it, and a decimal comma could have split it.
        """
        width, last = len(self.header), max(wanted.places)
        if wanted.whole:
            return [*(place for place in range(1, width) if not self.header[place]), width]
        if not self.layout.delimiter or (self.layout.numbered and self.layout.delimiter == " "):
            return []
        if any(place not in self._valued for place in range(last)):
            return [width]
        if self.layout.delimiter in ", " and any(map(looks_numeric, self.sample(last)[:20])):
            return [self._after_values(last), width]
        return []

    def _after_values(self, place: int) -> int:
        return next(p for p in range(place + 1, len(self.header) + 1) if p not in self._valued)

    def _too_wide(self, batch: Batch, wanted: Wanted) -> Flags:
        found = np.zeros(len(batch), bool)
        watched = self._watched(wanted)
        for place in watched if wanted.whole else watched[-1:]:
            if not (cells := batch.cells(place)).typed:
                found |= lengths_of(cells.values) > 0
        if len(watched) == 2 and not wanted.whole and found.any():
            found &= flags(pc.match_substring_regex(batch.cells(watched[0]).texts, r"^\d"))
        return found

    def _narrowed(self, row: int, cells: list[str], wanted: Wanted) -> list[str]:
        """The row without its surplus, which belongs to a column of free text or is at its end."""
        width, surplus, last = len(self.header), len(cells) - len(self.header), max(wanted.places)
        texts = [p for p in range(last) if p not in self._valued and p not in wanted.places]
        readings = [cells[: p + 1] + cells[p + 1 + surplus :] for p in texts] + [cells[:width]]
        merits = [
            sum(is_value(r[p]) for p in self._valued)
            + sum(r[p] in self._uses for p in wanted.places if p not in self._valued)
            for r in readings
        ]
        best = [r for r, merit in zip(readings, merits, strict=True) if merit == max(merits)]
        is_split = (
            self.layout.delimiter in ", "
            and best[0] is readings[-1]
            and looks_numeric(cells[last])
            and cells[self._after_values(last)][:1].isdigit()
        )
        differ = any(r[place] != best[0][place] for r in best for place in wanted.places)
        if wanted.whole or is_split or differ:
            cause = f"it has {len(cells)} cells, but the header has {width}"
            if self.layout.delimiter == ",":
                cause += "; with decimal commas, separate the columns by semicolons"
            raise BadRow(row, cause + "; put free text between quotes" * bool(texts))
        return best[0]
