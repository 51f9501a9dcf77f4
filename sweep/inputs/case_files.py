"""Reads a file of cases, which has a row for each case and a column for each parameter."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from queuesweep.errors import InputError, refuse_unknown, unknown
from queuesweep.parameters.kind import Kind
from queuesweep.tables.columns import CaseColumn
from queuesweep.tables.joined import Piece
from queuesweep.tables.numerals import looks_numeric
from queuesweep.tables.rows import Wanted
from queuesweep.tables.sources import Reading
from queuesweep.tables.table import Table
from queuesweep.tables.words import is_missing, matching

DIMENSION = "case"
_LABEL_COLUMNS = ["case", "name", "label"]


def cases_in(
    data: Any, kinds: Mapping[str, Kind | None], given: Mapping[str, Any], reading: Reading
) -> dict[str, xr.DataArray]:
    """The entries of each column, along the dimension `case`.

    `kinds` has the names that a column may have. A kind of None marks a column that is only kept,
    as numbers or as text. `given` has the values that the study gives its parameters besides.
    """
    known = list(kinds)
    table = Table(
        data,
        reading,
        lambda cells: sum(matching(cell, known) is not None for cell in cells[:1000]),
        f"one of {', '.join(known)}",
    )
    parameters = [p for p in table.named if kinds.get(matching(table.header[p], known) or "")]

    def mark_missing(piece: Piece) -> None:
        for place in parameters if table.missing == "skip" else ():
            cells, is_numeric = piece.cells([place]), any(map(looks_numeric, table.sample(place)))
            cells.refuse(cells.empty)
            for shape in cells.shapes:
                if not looks_numeric(shape.text) if is_numeric else is_missing(shape.text):
                    cells.refuse(shape.where)

    wanted = Wanted([0, *table.named], labels=[0], whole=True)
    pieces = [
        Piece(piece.batch.only(~piece.skipped), table.missing)
        for piece, _ in table.pieces(wanted, mark_missing)
    ]
    columns = {
        name: CaseColumn(table, pieces, place)
        for name, place in _places(table, kinds, pieces).items()
    }
    coords = {DIMENSION: columns.pop(DIMENSION).labels()} if DIMENSION in columns else {}
    found = {}
    for name, column in columns.items():
        if kind := kinds[name]:
            entries = kind.read_column(name, column, given.get(name))
        else:
            entries = column.numbers_or_text()
        found[name] = xr.DataArray(entries, coords, DIMENSION)
    return found


def cases_as_keywords(
    data: Any,
    kinds: Mapping[str, Kind],
    keep: Sequence[str],
    named: Mapping[str, Any],
    reading: Reading,
) -> dict[str, Any]:
    """The cases for a Python call. It has no helper axes, so kept columns become coordinates."""
    refuse_unknown("parameter", named, kinds, where="in read_cases")
    keep = [keep] if isinstance(keep, str) else keep
    columns = cases_in(data, {**dict.fromkeys(keep), **kinds}, named, reading)
    for name in named:
        if name not in columns or not kinds[name].picks_from(named[name]):
            raise InputError(
                f"{name} is given to read_cases, which takes only a mapping of names that a "
                "column of the table picks from: give it to solve"
            )
    kept = {name: columns.pop(name) for name in list(columns) if name not in kinds}
    return {
        name: kinds[name].by_case(column.assign_coords(kept), named.get(name))
        for name, column in columns.items()
    }


def _places(table: Table, kinds: Mapping[str, Kind | None], pieces: list[Piece]) -> dict[str, int]:
    """The place of each column that is read, by the name of what it gives."""
    places: dict[str, int] = {}
    for place in table.named:
        title = table.header[place]
        name = matching(title, list(kinds))
        if name is None and matching(title, _LABEL_COLUMNS):
            name = DIMENSION
        if name is None:
            if table.is_chosen_by(place) or _is_left_out(
                table, place, kinds, CaseColumn(table, pieces, place).texts()
            ):
                continue
            cause = unknown("column", title, [*kinds, DIMENSION])
            raise table.error(table.header_row, f"{cause} To keep another column, list it in keep.")
        name = "_".join(name.split())
        if places.setdefault(name, place) != place:
            raise table.error(
                table.header_row,
                f"the columns {table.header[places[name]]!r} and {title!r} both give {name}",
            )
    if not table.header[0] and DIMENSION not in places:
        # A first column with no header names the cases, unless it only numbers the rows.
        index = CaseColumn(table, pieces, 0).texts()
        counts = [str(number) for number in range(len(index) + 1)]
        repeats_numbers = len(set(index)) < len(index) and all(map(str.isdigit, index))
        if any(index) and index not in (counts[:-1], counts[1:]) and not repeats_numbers:
            places[DIMENSION] = 0
    return places


def _is_left_out(
    table: Table, place: int, kinds: Mapping[str, Kind | None], cells: list[str]
) -> bool:
    """Whether an unknown column holds only remarks, and is not a parameter that was misspelt."""
    title = table.header[place]
    wordy = [name for name, kind in kinds.items() if kind is None or kind.takes_words]
    folded = {name.casefold(): kinds[name] for name in wordy}
    if difflib.get_close_matches(title.casefold(), folded, cutoff=0.7):
        return False
    for name in difflib.get_close_matches(title.casefold(), folded, n=1, cutoff=0.5):
        if (kind := folded[name]) and kind.recognises(cells):
            return False
    if not any(cells):
        table.warn(None, f"the column {title!r} is empty, so it is left out")
        return True
    return table.skips_remarks(place, [cell for cell in cells if cell])
