"""Results as tidy tables, a bounded number of rows at a time."""

import filecmp
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from queuesweep.errors import InputError, import_extra, listed, refuse_unknown
from queuesweep.inputs.sources import aligned, blocks_of, extents_within, sizes_of, whole_block
from queuesweep.report.selection import measures_of, status_names
from queuesweep.storage.files import check_writable, replacing

_ROWS_AT_ONCE = 2**17
_FORMULA_STARTS = ("=", "+", "-", "@")


def frames(result: xr.Dataset, measures: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
    """One row per point, and per state or delay where a measure has them."""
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
    columns = [*sizes, *others, *names, *(["status"] if "status" in result else [])]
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
                values = np.asarray(status_names(part[name])[values])
            # A float32 written as its double reads back exactly in either type.
            values = values.astype(np.float64) if values.dtype == np.float32 else values
            table[name] = np.broadcast_to(aligned(values, dims, list(sizes)), shape).reshape(-1)
        yield pd.DataFrame(table)


def _as_text(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    would_run = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if would_run else text


def write_csv(tables: Iterator[pd.DataFrame], file: TextIO) -> int:
    rows = 0
    for table in tables:
        for name in table.select_dtypes(exclude=["number", "bool"]):
            table[name] = table[name].map(
                {text: _as_text(str(text)) for text in table[name].unique()}
            )
        # With this line ending, a label that holds either of its characters is quoted.
        table.rename(columns=_as_text).to_csv(
            file, index=False, header=not rows, na_rep="NaN", lineterminator="\r\n"
        )
        rows += len(table)
    return rows


def _write_parquet(tables: Iterator[pd.DataFrame], path: Path) -> int:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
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
    rows = 0
    with parquet.ParquetWriter(path, first.schema) as writer:
        for part in itertools.chain([first], parts):
            writer.write_table(part)
            rows += len(part)
    return rows


def export(
    result: xr.Dataset, path: Path, measures: Sequence[str] = (), *, overwrite: bool = False
) -> int:
    """Returns the number of rows."""
    refuse_unknown("table format", [path.suffix.lower()], [".csv", ".parquet"], where=f"in {path}")
    check_writable(path)
    with replacing(path) as temporary:
        if path.suffix.lower() == ".parquet":
            rows = _write_parquet(frames(result, measures), temporary)
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                rows = write_csv(frames(result, measures), file)
        if path.exists() and not overwrite and not filecmp.cmp(temporary, path, shallow=False):
            raise InputError(
                f"{path} exists and holds something else: "
                "pass --overwrite to replace it, or choose another name"
            )
    return rows
