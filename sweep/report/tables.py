"""Writes results as tidy tables (CSV, Parquet or Excel), a bounded number of rows at a time."""

import filecmp
import itertools
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from queuesweep.engine.attributes import as_declared
from queuesweep.errors import InputError, import_extra, listed, refuse_unknown, shown
from queuesweep.grid.sources import aligned, blocks_of, extents_within, sizes_of, whole_block
from queuesweep.report import wording
from queuesweep.report.selection import measures_of, status_names
from queuesweep.storage.files import check_writable, replacing

_ROWS_AT_ONCE = 2**17
_FORMULA_STARTS = ("=", "+", "-", "@")
# The limits of Excel, less one row for the header.
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 2**20 - 1, 2**14, 2**15 - 1
# XML cannot hold these characters, so a workbook spells them as _xHHHH_. Text that already looks
# like that has its first underscore spelled in the same way.
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_SAVING_TIME = "docProps/core.xml"


def _rows_and_columns(
    result: xr.Dataset, measures: Sequence[str]
) -> tuple[dict[str, int], list[str]]:
    """The dimensions that the rows run through, and the names of the columns."""
    refuse_unknown("measure", measures, measures_of(result))
    names = list(dict.fromkeys(measures)) or measures_of(result)
    widest = max(names, key=lambda name: result[name].ndim)
    sizes = {str(dim): size for dim, size in result[widest].sizes.items()}
    for name in names:
        if not set(result[name].dims) <= set(sizes):
            raise InputError(
                f"{widest} and {name} have different dimensions, so they need separate tables: "
                f"choose among {listed(names)} with --measure"
            )
    others = [
        str(name)
        for name, values in result.coords.items()
        if name not in sizes and set(values.dims) <= set(sizes)
    ]
    return sizes, [*sizes, *others, *names, *(["status"] if "status" in result else [])]


def dataframes(result: xr.Dataset, measures: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
    """Yields the table in parts, with a row for each point, or for each of its states or delays."""
    sizes, columns = _rows_and_columns(result, measures)
    stored = result[[name for name in columns if name in result.variables]]
    for block in blocks_of(whole_block(sizes), extents_within(sizes, _ROWS_AT_ONCE)):
        part = stored.isel(block, missing_dims="ignore").load()
        shape = tuple(sizes_of(block).values())
        table: dict[str, Any] = {}
        for name in columns:
            if name in part.variables:
                values, dims = part[name].values, [str(dim) for dim in part[name].dims]
            else:
                values, dims = np.arange(block[name].start, block[name].stop), [name]
            if name == "status":
                values = status_names(part[name])
            # A float32 written as its double reads back exactly in either type.
            values = values.astype(np.float64) if values.dtype == np.float32 else values
            table[name] = np.broadcast_to(aligned(values, dims, list(sizes)), shape).reshape(-1)
        yield pd.DataFrame(table)


def _escape_formula(text: str) -> str:
    """Puts an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    would_run = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if would_run else text


def write_csv(tables: Iterator[pd.DataFrame], file: TextIO) -> None:
    for number, table in enumerate(tables):
        for name in table.select_dtypes(exclude=["number", "bool"]):
            table[name] = table[name].map(
                {text: _escape_formula(str(text)) for text in table[name].unique()}
            )
        # With this line ending, a label that holds either of its characters is quoted.
        table.rename(columns=_escape_formula).to_csv(
            file, index=False, header=not number, na_rep="NaN", lineterminator="\r\n"
        )


def _write_parquet(tables: Iterator[pd.DataFrame], path: Path) -> None:
    import pyarrow as arrow  # slow
    from pyarrow import parquet

    # Column by column, since the pandas route would turn NaN into null.
    parts = (
        arrow.table(
            {
                name: arrow.array(column.to_numpy(), from_pandas=False)
                for name, column in table.items()
            }
        )
        for table in tables
    )
    first = next(parts)
    with parquet.ParquetWriter(path, first.schema) as writer:
        for part in itertools.chain([first], parts):
            writer.write_table(part)


def check_fits_in_sheet(rows: int, columns: int) -> None:
    for count, most, what in ((rows, _SHEET_ROWS, "rows"), (columns, _SHEET_COLUMNS, "columns")):
        if count > most:
            raise InputError(
                f"the table would have {count:,} {what}, and a sheet holds {most:,}: "
                f"{'keep a part with --sel, or ' * (what == 'rows')}write .csv or .parquet"
            )


def _cells(sheet: Any, values: Iterable[Any], **style: Any) -> Iterator[Any]:
    """Yields the cells of a row, so that no digit is lost and no text is run as a formula."""
    from openpyxl.cell import WriteOnlyCell

    for value in values:
        if isinstance(value, float) and not math.isfinite(value):
            # A sheet has no such numbers, and its formulas would take an empty cell for 0.
            yield "NaN" if math.isnan(value) else str(value)
        elif isinstance(value, int | float) and float(f"{value:.16g}") == value:
            yield value
        elif isinstance(value, int | float):
            cell = WriteOnlyCell(sheet, repr(value))  # openpyxl would round it to 16 digits
            cell.data_type = "n"
            yield cell
        else:
            text = _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
            if len(text) > _CELL_CHARACTERS:
                raise InputError(
                    f"the label {shown(text)} is too long: "
                    f"a cell holds {_CELL_CHARACTERS:,} characters; write .csv or .parquet"
                )
            cell = WriteOnlyCell(sheet, text)
            cell.data_type = "s"  # not a formula or an error, whatever it starts with
            if not text[:1].isalpha():
                cell.quotePrefix = True  # so that it stays text when someone edits it
            for name, setting in style.items():
                setattr(cell, name, setting)
            yield cell


def _new_sheet(book: Any, title: str, header: Sequence[str], widths: Iterable[int]) -> Any:
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for number, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(number)].width = width
    sheet.append(list(_cells(sheet, header, font=Font(bold=True))))
    return sheet


def _write_workbook(
    tables: Iterator[pd.DataFrame], columns: Sequence[tuple[str, str, str]], path: Path
) -> None:
    """Writes the table, and a second sheet with the name, meaning and units of each column."""
    book = import_extra("openpyxl", "xlsx").Workbook(write_only=True)
    names = [name for name, _, _ in columns]
    sheet = _new_sheet(book, "result", names, (max(12, len(name) + 3) for name in names))
    key = _new_sheet(book, "columns", ("column", "meaning", "units"), (26, 60, 26))
    try:
        for table in tables:
            for row in zip(*(table[name].tolist() for name in names), strict=True):
                sheet.append(list(_cells(sheet, row)))
        for column in columns:
            key.append(list(_cells(key, filter(None, column))))
    finally:  # a sheet that is left open prints an error when it is garbage-collected
        sheet.close()
        key.close()
    book.save(path)


def _same_workbook(path: Path, other: Path) -> bool:
    """Whether two workbooks differ in nothing but the time at which they were saved."""

    def contents(file: Path) -> dict[str, tuple[int, int]]:
        with zipfile.ZipFile(file) as archive:
            parts = [part for part in archive.infolist() if part.filename != _SAVING_TIME]
        return {part.filename: (part.file_size, part.CRC) for part in parts}

    return zipfile.is_zipfile(other) and contents(path) == contents(other)


def _column_description(result: xr.Dataset, name: str) -> tuple[str, str, str]:
    """The name, meaning and units of a column."""
    if name not in result.variables:
        return name, "place in the list, from 0", ""
    return name, as_declared(result[name].attrs)[0] or name, wording.units_of(result[name])


def _same_table(new: Path, old: Path, kind: str) -> bool:
    if kind == ".xlsx":
        return _same_workbook(new, old)
    return filecmp.cmp(new, old, shallow=False)


def export(
    result: xr.Dataset, path: Path, measures: Sequence[str] = (), *, overwrite: bool = False
) -> int:
    """Writes the table in the format that the path's suffix names. Returns the number of rows."""
    kind = path.suffix.lower()
    refuse_unknown("table format", [kind], [".csv", ".xlsx", ".parquet"], where=f"in {path}")
    sizes, columns = _rows_and_columns(result, measures)
    rows, tables = math.prod(sizes.values()), dataframes(result, measures)
    if kind == ".xlsx":
        check_fits_in_sheet(rows, len(columns))
    check_writable(path)
    with replacing(path) as temporary:
        if kind == ".xlsx":
            _write_workbook(tables, [_column_description(result, n) for n in columns], temporary)
        elif kind == ".parquet":
            _write_parquet(tables, temporary)
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                write_csv(tables, file)
        if path.exists() and not overwrite and not _same_table(temporary, path, kind):
            raise InputError(
                f"{path} exists and holds something else: "
                "pass --overwrite to replace it, or choose another name"
            )
    return rows
