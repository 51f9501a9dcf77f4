"""Distributions from files."""

import itertools
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from queuesweep import limits
from queuesweep.errors import InputError
from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.ranges import Range
from queuesweep.tables.joined import Arrays, Piece
from queuesweep.tables.rows import Wanted
from queuesweep.tables.series import Series
from queuesweep.tables.slots import values_by_slot
from queuesweep.tables.sources import Reading
from queuesweep.tables.table import Table
from queuesweep.tables.words import matching

# What the columns of a file can hold.
READINGS = ("probabilities", "percentages", "counts", "trace")
# What a column may sum to, by its reading.
_UNITS = {"probabilities": [1], "percentages": [100], None: [1, 100]}
_VALUE = Range(0, limits.LAW_LENGTH - 1, whole=True)
_WEIGHT, _COUNT = Range(0), Range(0, whole=True)
_MOST_WARNINGS = 10
NamedLaws = dict[str, list[float]]


def table_by_k(data: Any, reading: Reading) -> Table:
    """Finds the table in a file that has a `k` column."""
    return Table(
        data,
        reading,
        lambda cells: len(cells) > 1 and matching("k", cells) is not None,
        'k and a column for each distribution (for one value per slot, say values = "trace")',
    )


def _check_places(table: Table, places: list[int]) -> None:
    if not places:
        raise table.error(table.header_row, "there is no column of numbers")


def _check_entries(table: Table, count: int, entries: int) -> None:
    if entries > limits.LAW_ENTRIES:
        raise InputError(
            f"{table.label} has {count:,} laws with {entries:,} entries: "
            f"together they can have {limits.LAW_ENTRIES:,}"
        )


def from_traces(
    table: Series, names: list[str], memory_in: Callable[[Integers], str | None]
) -> NamedLaws:
    """How often each value occurs in each column. `memory_in` may give a warning about one."""
    numbered = table.layout.numbered
    if not names and len(table.named) > 1:
        if matching("k", table.header):
            cause = 'a trace has no k column: for a tally by k, say values = "counts"'
            raise table.error(table.header_row, cause)
        if numbered:
            raise InputError(
                f"{table.label} has no header row with the names of the traces: add one, or "
                'choose its columns by number, as in columns = ["2"]'
            )
    titles = table.header
    if len(table.named) == 1 and numbered and table.paths:
        # A single column with no header takes the file's name.
        titles = [Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", table.paths[0].name)).stem] * len(titles)
        names = [name for name in names if not matching(name, titles[:1])]
    places = [table.place_of(name) for name in names] or table.value_columns()
    _check_places(table, places)
    traces = [
        values.astype(np.int64) for values in values_by_slot(table, places, _VALUE, ordered=False)
    ]
    _check_entries(table, len(traces), sum(int(trace.max()) + 1 for trace in traces))
    memories = ((place, memory_in(trace)) for place, trace in zip(places, traces, strict=True))
    for place, memory in itertools.islice((m for m in memories if m[1]), _MOST_WARNINGS):
        table.warn(None, str(memory), place)
    return {
        titles[place]: (np.bincount(trace) / len(trace)).tolist()
        for place, trace in zip(places, traces, strict=True)
    }


def from_weights(table: Table, names: list[str], reading: str | None) -> NamedLaws:
    """The columns `names`, or else all of them, each scaled to sum to 1."""
    k_place = table.place_of("k")
    places = [table.place_of(name) for name in names] or [
        p for p in table.named if not table.is_chosen_by(p) and not table.skips_remarks(p)
    ]
    places = [place for place in places if place != k_place]
    _check_places(table, places)
    percent: set[int] = set()

    def read(piece: Piece) -> Arrays:
        keys = table.numbers(piece.cells([k_place], can_be_zero=False), _VALUE)
        kind = _COUNT if reading == "counts" else _WEIGHT
        # Laws of unequal length leave blanks.
        return {
            "k": keys,
            "weights": table.numbers(piece.cells(places), kind, blank=0, percent=percent),
        }

    found = table.gather(Wanted([k_place, *places], k_place, whole=not names), read)
    k = found["k"].ravel().astype(np.int64)
    first_index: dict[int, int] = {}
    for index, value in enumerate(k.tolist()):
        if (first := first_index.setdefault(value, index)) != index:
            raise table.error(
                table.row_of(index), f"k = {value} is also in {table.row_name(table.row_of(first))}"
            )

    _check_entries(table, len(places), len(places) * (int(k.max()) + 1))
    laws = np.zeros((len(places), k.max() + 1))
    laws[:, k] = found["weights"].T
    rows = table.label
    if len(table.paths) < 2:
        rows += f", rows {table.row_of(0)} to {table.row_of(len(k) - 1)}"
    return {
        table.header[place]: _scaled(
            law, place in percent, reading, f"{rows}, column {table.header[place]}"
        )
        for place, law in zip(places, laws, strict=True)
    }


def _scaled(law: Floats, signed: bool, reading: str | None, place: str) -> list[float]:
    """`signed` says that cells with a % sign have been divided by 100 already."""
    total = law.sum()
    if reading == "counts":
        if total == 0:
            raise InputError(f"{place}: all counts are 0")
        return list((law / total).tolist())
    units = _UNITS["probabilities" if signed else reading or None]
    for unit in units:
        if abs(total / unit - 1) <= limits.SUM_TOLERANCE:
            weights: list[float] = law.tolist()
            return weights if unit == 1 else [float(Decimal(repr(w)) / unit) for w in weights]
    found = f"{100 * total:.10g}%" if signed else f"{total:.10g}"
    wanted = "100%" if signed else " or ".join(map(str, units))
    raise InputError(
        f'{place}: the sum is {found}, not {wanted}; if these are counts, say values = "counts"'
    )
