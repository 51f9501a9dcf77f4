"""A sheet of a workbook as a source: the text that a CSV file of it would hold."""

import contextlib
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from queuesweep.errors import InputError, listed, unknown
from queuesweep.tables.cells import EMPTY_OR_ERROR, UNSAVED, Batch, Row, text_of, trimmed
from queuesweep.tables.files import NOT_A_WORKBOOK, ZIP, DataFile
from queuesweep.tables.layout import (
    Part,
    Recognise,
    Source,
    TableLayout,
    is_enough,
    layout_of_rows,
)
from queuesweep.tables.numerals import spelling_of
from queuesweep.tables.words import is_value, matching

_BATCH_CELLS = 2**18
# The start of a cell of .ods, with how often it is repeated; and the same as a cell of text.
_CELL = rb'<table:table-cell(?:(?=[^>]*?( table:number-columns-repeated="\d+")))?'
_AS_TEXT = rb'<table:table-cell\1 office:value-type="string"><text:p>%s</text:p>'
# calamine gives an error, or a formula that was never worked out, as an empty cell or even as 0.
# So these are made text first. Each rule has a sign that is quick to look for, and its rewriting.
_REWRITES = (
    # An error in .xlsx.
    (rb"t=.e.[ >]", rb"(<(?:\w+:)?c [^>]*\bt=.)e(.[ >])", rb"\1str\2"),
    # A formula with no value in .xlsx.
    (
        rb"[<:]f[ >]",
        rb"<(\w+:|)c( r=.\w+.|)(?![^>]*\bt=.str)[^>]*>\s*<\1f\b(?:[^>]*/>|[^>]*>[^<]*</\1f>)\s*"
        rb"(?:<\1v ?/>|<\1v></\1v>)?\s*</\1c>",
        rb'<\1c\2 t="str"><\1v>' + UNSAVED.encode() + rb"</\1v></\1c>",
    ),
    # An error in .ods, which shows only in the cell's text.
    (
        rb"<text:p>(#|Err:)",
        _CELL + rb"[^>]*(?<!/)>\s*<text:p>(#[^#<][^<]*|Err:\d+)</text:p>",
        _AS_TEXT % rb"\2",
    ),
    # A formula with no value in .ods.
    (
        rb"table:formula=",
        _CELL + rb"(?=[^>]*table:formula=)(?![^>]*value-type=)[^>]*/>",
        _AS_TEXT % UNSAVED.encode() + b"</table:table-cell>",
    ),
)
_SHEET_PART = re.compile(r"xl/worksheets/[^/]*\.xml|content\.xml")


class SheetSource(Source):
    def __init__(
        self,
        file: DataFile,
        sheet: str | int | None,
        recognise: Recognise | None,
        decimal: str | None,
    ) -> None:
        self.label, self.decimal = file.label, decimal or "."
        self._sheets: dict[str, CalamineSheet] = {}
        with self._opening():
            content, self._shows_errors = _with_errors_as_text(file)
            self.book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [s for s in self.book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        names = [s.name for s in sheets]
        if sheet is None:
            names = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible]
        elif name := matching(str(sheet), names):
            names = [name]
        else:
            raise unknown("sheet", sheet, names, where=f"in {self.label}")
        self.name, self.layout = self._first_table(names, recognise)
        self.is_empty = not self.name
        if self.name or sheet is not None:
            self.label += f", sheet {self.name or sheet}"

    @contextlib.contextmanager
    def _opening(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a damaged workbook raises whatever its parsers do
            cause = NOT_A_WORKBOOK
            if "Cell limit" in str(error):
                cause = f"has too large a sheet: clear any stray cell far from the table. {error}"
            raise InputError(f"{self.label} {cause}") from error

    def _first_table(
        self, names: list[str], recognise: Recognise | None
    ) -> tuple[str, TableLayout]:
        layouts = {
            name: layout_of_rows(head, recognise) for name in names if (head := self._head(name))
        }
        tables = [
            name
            for name, layout in layouts.items()
            if any(recognise or any(map(is_value, cells)) for _, cells in layout.sample)
        ]
        name = next(iter(tables or layouts), "")
        if len(tables) > 1:
            warnings.warn(
                f"{self.label} has tables in the sheets {listed(tables)}, and the first is read; "
                f'say which with sheet = "{name}"',
                stacklevel=2,
            )
        return name, layouts.get(name, TableLayout())

    def _rows(self, name: str) -> Iterator[Row]:
        if name not in self._sheets:
            with self._opening():
                self._sheets[name] = self.book.get_sheet_by_name(name)
        if (sheet := self._sheets[name]).start:
            margin = [""] * sheet.start[1]
            for number, values in enumerate(sheet.iter_rows(), 1):
                yield number, trimmed([*margin, *map(self._text, values)])

    def _head(self, name: str) -> list[Row]:
        head: list[Row] = []
        for row in (row for row in self._rows(name) if row[1]):
            head.append(row)
            if is_enough(len(head), len(head) * len(row[1])):
                break
        return head

    def _text(self, value: Any) -> str:
        if not isinstance(value, float):
            return text_of(value)
        if value.is_integer() and abs(value) < 2**63:
            return str(int(value))
        # A sum such as 0.7 + 0.1 is 0.8 on the screen, and in a CSV file.
        shown = f"{value:.15g}"
        text = shown if shown == f"{value:.12g}" else repr(value)
        # Only a cell of text can mean thousands by 1.234.
        spelling = spelling_of(text)
        return text.replace(".", self.decimal) + "0" * bool(spelling and spelling.open_mark)

    def body(self, places: Sequence[int]) -> Iterator[Part]:
        width, first = len(self.layout.header), self.layout.sample[0][0]
        rows: Iterator[Row] = (row for row in self._rows(self.name) if row[0] >= first)
        rows = rows if self._shows_errors else self._doubting_blanks(rows)
        while some := list(itertools.islice(rows, 1 + _BATCH_CELLS // width)):
            yield functools.partial(Batch.of, [row for row in some if row[1]], places, width)

    def _doubting_blanks(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Marks the empty cells among values, since each could be an error."""
        width = len(self.layout.header)
        valued = {at for _, row in self.layout.sample for at, c in enumerate(row) if is_value(c)}
        blank_rows = []
        for number, cells in rows:
            if cells or width == 1:
                padded = enumerate(cells + [""] * (width - len(cells)))
                yield number, [cell or EMPTY_OR_ERROR * (at in valued) for at, cell in padded]
            else:
                blank_rows.append(number)
        if blank_rows:
            cause = "is empty or holds only errors, which this format does not tell apart"
            warnings.warn(f"{self.label}: row {listed(blank_rows)} {cause}", stacklevel=2)


def _with_errors_as_text(file: DataFile) -> tuple[bytes, bool]:
    """The workbook, and whether that could be done. The binary formats do not allow it."""
    if not (content := file.whole()).startswith(ZIP):
        return content, False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        file.check_size(sum(member.file_size for member in archive.infolist()))
        sheets = list(filter(_SHEET_PART.fullmatch, archive.namelist()))
        changed: dict[str, bytes] = {}
        for name in sheets:
            text = original = archive.read(name)
            for sign, pattern, replacement in _REWRITES:
                text = re.sub(pattern, replacement, text) if re.search(sign, text) else text
            changed |= {name: text} if text != original else {}
        if changed:
            with zipfile.ZipFile(copy := io.BytesIO(), "w") as target:
                for name in archive.namelist():
                    target.writestr(name, changed.get(name) or archive.read(name))
            content = copy.getvalue()
    return content, bool(sheets)
