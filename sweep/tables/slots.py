"""Tables with a row for each slot."""

import contextlib
from collections.abc import Sequence

import numpy as np

from queuesweep.errors import InputError
from queuesweep.kernels.machinery.arrays import Flags, Floats
from queuesweep.ranges import Range
from queuesweep.tables import words
from queuesweep.tables.cells import BadRow
from queuesweep.tables.date_clock import DateClock, Term
from queuesweep.tables.durations import SECOND, spelled
from queuesweep.tables.joined import Arrays, Piece
from queuesweep.tables.roles import Roles, are_intervals
from queuesweep.tables.rows import Wanted
from queuesweep.tables.series import Series
from queuesweep.tables.terms import terms_of
from queuesweep.tables.times import Clock, NumericClock


def values_by_slot(
    table: Series, places: Sequence[int], kind: Range, *, ordered: bool, step: float | None = None
) -> list[Floats]:
    """Those of some columns, which may end in different rows. `ordered` says that time matters.

    For a schedule, `step` is the seconds that a row is taken to last, or NaN if it has no unit.
    """
    clock = _clock(table, places)
    unreadable = []

    def read(piece: Piece) -> Arrays:
        values = table.numbers(piece.cells(places), kind, blank=np.nan)
        readings = clock and _readings(table, clock, piece, values)
        unreadable.append(readings is None)
        return {"values": values, **(readings if ordered and readings else {})}

    if clock:
        wanted = Wanted([*places, *clock.places], clock.place, totals=True)
    else:
        labels = [p for p in range(len(table.header))[:20] if not p or not table.holds_numbers(p)]
        wanted = Wanted(places, labels=[*labels, places[0]], totals=True)
    arrays = table.gather(wanted, read)
    values = arrays.pop("values")
    if ordered and clock and not any(unreadable):
        _doubt_order(table, clock, arrays, step)
    empty, preceding = table.empty_rows()
    if len(empty) and table.missing == "zero":
        values = np.insert(values, preceding, 0, axis=0)
    elif len(empty) and (len(empty) < len(values) - 1 or table.missing):
        table.warn(
            empty[0],
            f"an empty row is not read as a slot, and the file has {len(empty):,}; "
            'for a slot in which nothing happened, write 0, or say missing = "zero"',
        )
    return [_trace(table, place, column) for place, column in zip(places, values.T, strict=True)]


def _trace(table: Series, place: int, values: Floats) -> Floats:
    empty = np.isnan(values)
    length = len(values) - int(np.count_nonzero(empty))
    if not length:
        raise table.error(table.header_row, "the trace has no values", place)
    if empty[:length].any():
        row = table.row_of(int(empty.argmax()))
        cause = "the cell is empty, but the trace goes on below it"
        raise table.error(row, f'{cause}; say missing = "zero" or missing = "skip"', place)
    values = values[:length]
    if length > 3 and values[-1] == values[:-1].sum() > max(values[:-1].max(), 3):
        cause = "the last value is the sum of the others; if it is their total, remove it"
        table.warn(table.row_of(min(length, len(table)) - 1), cause, place)
    return values


def _clock(table: Series, places: Sequence[int]) -> Clock | None:
    clocks = [
        place
        for place, name in enumerate(table.header[:20])
        if place not in places and (not name or table.is_clock(place))
    ]
    dated = [place for place in clocks if table.holds_dates(place)]
    if len(dated) == 1:
        term = Term(dated, intervals=are_intervals(table.sample(dated[0])))
        return DateClock(table, [term], None, wraps=False)
    if len(dated) == 2:  # a date, and beside it a time of day
        with contextlib.suppress(InputError):
            terms = terms_of(Roles(table, places, "time"), dated, None)
            return DateClock(table, terms, None, wraps=False)
    return next((NumericClock(table, p, 1) for p in clocks if table.holds_numbers(p)), None)


def _readings(table: Series, clock: Clock, piece: Piece, values: Floats) -> Arrays | None:
    """A row with a value, but no slot, is likely to be a total under some other name."""
    try:
        return clock.read(Piece(piece.batch, None))
    except BadRow:  # the clock is not needed
        cells = piece.batch.cells(clock.place)
    strange = np.ones(len(cells), bool)
    for shape in cells.shapes:
        strange[shape.where] = not words.is_value(shape.text)
    for index in np.flatnonzero(strange & ~piece.skipped & ~np.isnan(values).all(axis=1))[:1]:
        cell = cells.texts[index].as_py()
        table.warn(
            cells.rows[index],
            f"{repr(cell) if cell else 'an empty cell'} is no slot or time, but the row is "
            "read as a slot; if it is not one, remove it",
            clock.place,
        )
    return None


def _doubt_order(table: Series, clock: Clock, readings: Arrays, step: float | None) -> None:
    try:
        times = clock.times(readings)
    except InputError:
        return
    if isinstance(clock, DateClock):
        table.note_times(clock, times)
    fractions = times.billionths
    steps = np.diff(times.nanoseconds if fractions is None else times.nanoseconds + fractions / 1e9)
    usual = np.median(steps[:1001]) if len(steps) else 0
    odd = (steps < usual - abs(usual) / 2) | (steps > usual + abs(usual) / 2)
    slot = (
        f'slot = "{spelled(int(abs(usual)))}"' if isinstance(clock, DateClock) and usual else "slot"
    )
    if step is not None:
        _check_steps(table, clock, odd | (usual < 0), usual, step)
    elif (odd.any() and table.missing != "skip") or usual < 0:
        found = "is not one step after the one above" if odd.any() else "runs backwards in time"
        table.warn(
            table.row_of(int(odd.argmax()) + 1),
            f"each row is read as the next slot, but this one {found}; "
            f"with {slot} and count, the times decide",
            clock.place,
        )


def _check_steps(table: Series, clock: Clock, odd: Flags, usual: float, step: float) -> None:
    if odd.any():
        cause = (
            "each row is read as the next step, but this one is not one step after the one above"
        )
        table.warn(table.row_of(int(odd.argmax()) + 1), cause, clock.place)
    elif isinstance(clock, DateClock) and usual and abs(usual / SECOND - step) > 1e-6 * step:
        cause = (
            f"the rows are {spelled(int(usual))} apart, but step is {spelled(round(step * SECOND))}"
        )
        table.warn(None, cause, clock.place)
