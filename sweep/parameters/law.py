"""Parameters that are a law: a distribution on 0, 1, 2, …, as a list, a family or a file."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuesweep.errors import InputError, refuse_unknown, shown
from queuesweep.grid.coordinates import Attributes, Grid
from queuesweep.grid.fields import Field, Numbers, dims_of
from queuesweep.grid.sources import Block
from queuesweep.kernels.machinery.arrays import Floats, Laws
from queuesweep.kernels.machinery.laws import LawTable, Tabulated
from queuesweep.limits import SUM_TOLERANCE
from queuesweep.parameters.families import FAMILIES, Family, law_table
from queuesweep.parameters.lists import ListField, Lists
from queuesweep.parameters.number import ANY_NUMBER, Number
from queuesweep.parameters.records import (
    FileSchema,
    ValueReader,
    ValueWriter,
    has_files,
    has_text,
    is_array,
)


def read_laws(
    path: Any,
    *,
    values: str | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, Any] | None = None,
    missing: str | None = None,
) -> dict[str, list[float]]:
    """Read named distributions from a file with a `k` column and one column for each.

    `k` may be unsorted or have gaps, and an empty cell is 0.

    Parameters
    ----------
    path : str, path-like, open file, list or DataFrame
        Any table that `read_trace` takes.
    values : {"probabilities", "percentages", "counts", "trace"}, optional
        What the columns hold. It need not be given if each sums to 1 or to 100. With "trace" the
        file has no `k`: a column holds one observed value for each slot, and its law is how often
        each value occurs.
    columns : list of str, optional
        The columns to read. By default all are read, apart from remarks.
    sheet : str or int, optional
        The name of a workbook's sheet. By default it is the first that has a table.
    encoding : str, optional
        The code page of text that is not Unicode, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark, if the file does not show which it uses.
    where : mapping, optional
        Chooses the rows in which each column named has that value, or one of a list of values.
    missing : {"error", "skip", "zero"}, optional
        What an empty or unreadable cell means. By default only an unreadable one is an error.

    Returns
    -------
    dict of str to list of float
        For each column's name, the probabilities of 0, 1, 2, … As the value of a parameter that
        takes a law, it makes a dimension with those names.

    Raises
    ------
    InputError
        If the file cannot be read or a column is not a law. The message says where the fault is.

    Warns
    -----
    UserWarning
        If a trace has memory that matters to a buffer, since a law takes slots to be independent.

    Examples
    --------
    >>> import queuesweep as qs
    >>> with open("tally.csv", "w") as file:
    ...     print("k,north,south", "0,10,30", "1,30,10", "3,40,", sep="\\n", file=file)
    >>> qs.read_laws("tally.csv", values="counts")
    {'north': [0.125, 0.375, 0.0, 0.5], 'south': [0.75, 0.25, 0.0, 0.0]}
    """
    # The table reader is slow to import, and most studies have no files.
    from queuesweep.fitting.memory import memory_in
    from queuesweep.tables import laws
    from queuesweep.tables.series import Series
    from queuesweep.tables.sources import Reading

    refuse_unknown("values", [values or laws.READINGS[0]], laws.READINGS)
    names = [columns] if isinstance(columns, str) else list(() if columns is None else columns)
    reading = Reading(sheet, encoding, decimal, where, missing)
    if values == "trace":
        return laws.from_traces(Series(path, reading), names, memory_in)
    return laws.from_weights(laws.table_by_k(path, reading), names, values)


class _LawFileSchema(FileSchema):
    values: str | None = None
    column: str | None = None
    columns: list[str] | None = None


class FamilyField(ListField):
    """A family's law at each point, from the fields of its arguments."""

    def __init__(
        self, family: type[Family], arguments: list[Numbers], sizes: Mapping[str, int]
    ) -> None:
        self.family, self.parts, self.dims = family, arguments, dims_of(arguments)
        self.count = math.prod(sizes[dim] for dim in self.dims)
        self.width = _width(family, *(argument.peak() for argument in arguments))

    def table(self, block: Block) -> LawTable:
        return law_table(self.family, *(part.argument(block, self.dims) for part in self.parts))

    def assembled(self, *arguments: Any) -> Laws:
        return Laws(law_table(self.family, *arguments), np.arange(max(map(len, arguments))))


@functools.lru_cache
def _width(family: type[Family], *peaks: float) -> int:
    return len(law_table(family, *np.array(peaks, np.float64)[:, None]).doubles()[0])


@dataclass(frozen=True)
class Law(Lists):
    advice: str = ""  # is added to the message for a list that does not sum to 1

    as_table = Tabulated
    text_keys = ("file", "family")

    @property
    def allowed(self) -> str:
        return (
            "a list of probabilities that sum to 1, a mapping of names to such lists, or a family"
        )

    def padding(self, row: Floats) -> float:
        return 0

    def rows(self, name: str, value: Any, ndim: int = 1) -> Floats:
        rows = super().rows(name, value, ndim)
        sums = np.atleast_1d(rows.sum(axis=-1))
        off = sums[np.abs(sums - 1) > SUM_TOLERANCE * (1 + 1e-9)]
        if len(off):
            raise InputError(
                f"{name} = {shown(value)} sums to {off[0]:.10g}: "
                f"a distribution must sum to 1, within {SUM_TOLERANCE:g}{self.advice}"
            )
        return rows

    def numbers(self, name: str, value: Any) -> dict[str, tuple[Number, Any]]:
        kinds = value.kinds if isinstance(value, Family) else {}
        return {f"{name}_{key}": (kind, getattr(value, key)) for key, kind in kinds.items()}

    def bind(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> Field:
        if not isinstance(value, Family):
            return super().bind(name, value, grid, attrs, earlier)
        arguments = []
        for key, kind in value.kinds.items():
            described = {"long_name": f"{key} of the {type(value).__name__} law of {name}"}
            given = getattr(value, key)
            arguments.append(kind.bind(f"{name}_{key}", given, grid, described, earlier))
        return FamilyField(type(value), arguments, grid.sizes)

    def read_table(self, name: str, table: Mapping[str, Any], reader: ValueReader) -> Any:
        if has_files(table, "file") and not is_array(table):
            return _read_file(_LawFileSchema.check(table, name), reader)
        if has_text(table, "family") and not is_array(table):
            return _read_family(name, table, reader)
        return super().read_table(name, table, reader)

    def write_one(self, name: str, value: Any, writer: ValueWriter) -> Any:
        if not isinstance(value, Family):
            return super().write_one(name, value, writer)
        arguments = writer.each(name, vars(value), ANY_NUMBER.write)
        return {"family": type(value).__name__.lower(), **arguments}


def _read_file(table: _LawFileSchema, reader: ValueReader) -> Any:
    laws = read_laws(
        reader.files(table.file),
        values=table.values,
        columns=[table.column] if table.column else table.columns,
        **table.shared(),
    )
    return next(iter(laws.values())) if table.column else laws


def _read_family(name: str, table: Mapping[str, Any], reader: ValueReader) -> Family:
    refuse_unknown("family", [table["family"].lower()], FAMILIES, where=f"in {name}")
    family = FAMILIES[table["family"].lower()]
    refuse_unknown("key", table, ["family", *family.kinds], where=f"in {name}")
    arguments = {
        key: kind.read(f"{name}_{key}", table.get(key), reader)
        for key, kind in family.kinds.items()
    }
    return family(**arguments)


LAW = Law()
