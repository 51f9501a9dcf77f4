"""Sources whose columns have names and types of their own: DataFrames, Parquet and JSON Lines."""

import contextlib
import functools
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from queuesweep.errors import InputError, shown
from queuesweep.kernels.machinery.arrays import Integers
from queuesweep.tables.cells import STRAY, BadRow, Batch, text_of
from queuesweep.tables.files import USE_PANDAS, DataFile
from queuesweep.tables.layout import SAMPLE_ROWS, Part, Source, TableLayout
from queuesweep.tables.text import TextFile

_BATCH_ROWS, _JSON_BLOCK_BYTES = 2**17, 2**22
_NULLS = ("nan", "NaT", "<NA>")
_KEPT_TYPES = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_timestamp,
    pa.types.is_duration,
)


def _column(values: Any) -> pa.Array:
    """Numbers, timestamps and durations stay what they are. All else becomes text."""
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            typed = pa.array(values, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError):  # a mixture
            typed = None
        # After one plain date, Arrow would cut the times of day from all the others.
        if typed is None or pa.types.is_date(typed.type):
            typed = pa.array(["" if str(v) in _NULLS else text_of(v) for v in values], pa.string())
        values = typed
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    values = values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
    if any(is_kept(values.type) for is_kept in _KEPT_TYPES):
        return values
    try:
        texts = values.cast(pa.string())
    except pa.ArrowException:  # such as lists
        texts = pa.array(map(text_of, values.to_pylist()), pa.string())
    return pc.utf8_trim(texts.fill_null(""), STRAY)


def _texts(column: pa.Array) -> list[str]:
    if pa.types.is_duration(column.type):
        return [text_of(value) for value in column.cast(pa.duration("us"), safe=False).to_pylist()]
    texts: list[str] = column.cast(pa.string()).fill_null("").to_pylist()
    return texts


def _layout(names: Sequence[str], columns: Sequence[pa.Array], rows: Integers) -> TableLayout:
    sample = zip(rows.tolist(), map(list, zip(*map(_texts, columns), strict=True)), strict=False)
    return TableLayout([name.strip(STRAY) for name in names], None, list(sample))


def _batch(columns: Mapping[int, Any], rows: Integers, places: Sequence[int]) -> Batch:
    """`columns` lacks the place after the last, since no row can be too wide."""
    found = {
        place: _column(columns[place]) if place in columns else pa.repeat("", len(rows))
        for place in places
    }

    def whole_row(row: int) -> list[str]:
        cells, at = [""] * (max(columns) + 1), int(np.searchsorted(rows, row))
        for place in columns:
            (cells[place],) = _texts(found[place][at : at + 1])
        return cells

    return Batch(found, rows, whole_row)


class FrameSource(Source):
    """Its rows count from 0, as they do in pandas."""

    def __init__(self, data: Any) -> None:
        import pandas as pd  # slow

        self.label = "the " + ("array" if isinstance(data, np.ndarray) else type(data).__name__)
        if hasattr(data, "to_pandas"):  # of xarray, Arrow or Polars
            data = data.to_pandas()
        if not isinstance(data, pd.DataFrame | pd.Series | pd.Index | np.ndarray | list | tuple):
            raise InputError(
                f"{shown(data)} cannot be read as a table: give the name of a file, a pattern, "
                "an open file, a list of those, a DataFrame, a Series or an array"
            )
        if getattr(data, "ndim", 1) not in (1, 2):
            raise InputError(f"{self.label} has {np.ndim(data)} dimensions, and a table has 1 or 2")
        frame = pd.DataFrame(data)
        numbered = not isinstance(data, pd.DataFrame) and isinstance(frame.columns, pd.RangeIndex)
        names = [
            " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
            for name in (range(1, frame.shape[1] + 1) if numbered else frame.columns)
        ]
        self._columns: list[Any] = [frame.iloc[:, at].array for at in range(len(names))]
        for level in reversed(range(frame.index.nlevels)):
            index = frame.index.get_level_values(level)
            # An index with no name only numbers the rows, unless it holds times or labels.
            is_time = index.dtype.kind in "mM" or isinstance(index, pd.PeriodIndex)
            name = index.name if index.name is not None else "time" if is_time else ""
            if str(name) not in names and (name != "" or index.dtype.kind not in "iu"):
                names.insert(0, str(name))
                self._columns.insert(0, index.array)
        self._columns = [
            column.to_timestamp() if isinstance(column, pd.arrays.PeriodArray) else column
            for column in self._columns
        ]
        self._rows, self.is_empty = np.arange(len(frame)), not frame.size and not names
        heads = [_column(column[:SAMPLE_ROWS]) for column in self._columns]
        self.layout = _layout(names, heads, self._rows[:SAMPLE_ROWS])

    def body(self, places: Sequence[int]) -> Iterator[Part]:
        for start in range(0, len(self._rows), _BATCH_ROWS):
            some = slice(start, start + _BATCH_ROWS)
            columns = {at: self._columns[at][some] for at in places if at < len(self._columns)}
            yield functools.partial(_batch, columns, self._rows[some], places)


class ParquetSource(Source):
    def __init__(self, file: DataFile) -> None:
        from pyarrow import parquet  # slow

        self.label = file.label
        with self._reading():
            self._file = parquet.ParquetFile(pa.BufferReader(file.whole()))
            names = self._file.schema_arrow.names
            head = next(self._file.iter_batches(SAMPLE_ROWS), None)
        columns = [] if head is None else list(map(_column, head.columns))
        # pandas stores an index with no name under such a one.
        names = ["" if name.startswith("__index_level_") else name for name in names]
        self.layout = _layout(names, columns, np.arange(1, SAMPLE_ROWS + 1))

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"cannot read {self.label} as Parquet: {error}") from None

    def body(self, places: Sequence[int]) -> Iterator[Part]:
        names, row = self._file.schema_arrow.names, 1
        wanted = {place: names[place] for place in places if place < len(names)}
        with self._reading():
            for found in self._file.iter_batches(_BATCH_ROWS, columns=list(wanted.values())):
                columns = {place: found[name] for place, name in wanted.items()}
                yield functools.partial(_batch, columns, np.arange(row, row + len(found)), places)
                row += len(found)


class JsonSource(Source):
    """An object on each line. One within another has columns such as `data.time`."""

    def __init__(self, text: TextFile) -> None:
        self.text, self.label = text, text.file.label
        try:
            rows, objects = _objects(list(itertools.islice(text.lines(), SAMPLE_ROWS)), 1)
        except BadRow as error:
            raise InputError(f"{self.label}, row {error.row}: {error}") from None
        self._names = list(dict.fromkeys(name for found in objects for name in found))
        columns = [_column([found.get(name) for found in objects]) for name in self._names]
        self._types = [column.type for column in columns]
        self.layout = _layout(self._names, columns, rows)

    def body(self, places: Sequence[int]) -> Iterator[Part]:
        names = {place: self._names[place] for place in places if place < len(self._names)}

        def part(block: bytes, first: int, lines: int) -> Batch:
            if found := self._parsed(block, lines, names):
                return _batch(found, np.arange(first, first + lines), places)
            rows, objects = _objects(block.decode().split("\n"), first)
            columns = {at: [found.get(name) for found in objects] for at, name in names.items()}
            return _batch(columns, rows, places)

        row = 1
        for block in self.text.blocks(_JSON_BLOCK_BYTES):
            lines = block.count(b"\n")
            yield functools.partial(part, block, row, lines)
            row += lines

    def _parsed(
        self, block: bytes, lines: int, names: Mapping[int, str]
    ) -> dict[int, pa.Array] | None:
        """By Arrow, which is much faster, if every line has the types of the first ones."""
        if any("." in name for name in names.values()):
            return None
        schema = pa.schema({name: self._types[place] for place, name in names.items()})
        try:
            table = pyarrow.json.read_json(
                pa.py_buffer(block),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1),
                pyarrow.json.ParseOptions(schema, unexpected_field_behavior="ignore"),
            )
        except pa.ArrowException:
            return None
        is_whole = len(table) == lines and block.endswith(b"\n")
        return {place: table[name] for place, name in names.items()} if is_whole else None


def is_json(line: str) -> bool:
    """Whether a line is meant to be, and is not empty or a comment."""
    return bool(text := line.strip(STRAY + "\n")) and not text.startswith(("#", "//", "```"))


def _objects(lines: Sequence[str], first: int) -> tuple[Integers, list[dict[str, Any]]]:
    rows, objects = [], []
    for row, line in enumerate(lines, first):
        if is_json(line):
            try:
                objects.append(_flat(json.loads(line.strip(STRAY), strict=False)))
            except (ValueError, AttributeError, RecursionError):
                cause = (
                    f"it is not one whole object, as in JSON Lines; for other JSON, {USE_PANDAS}"
                )
                raise BadRow(row, cause) from None
            rows.append(row)
    return np.array(rows, np.int64), objects


def _flat(found: dict[str, Any]) -> dict[str, Any]:
    for name in [name for name, value in found.items() if type(value) is dict]:
        found |= {f"{name}.{key}": value for key, value in _flat(found.pop(name)).items()}
    return found
