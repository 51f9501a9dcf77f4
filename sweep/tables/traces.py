"""Traces from files: a count for each slot, or a row for each event."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep import limits
from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.ranges import Range
from queuesweep.tables import events
from queuesweep.tables.clocks import Column, Timing, clock_of
from queuesweep.tables.durations import roughly
from queuesweep.tables.joined import Arrays, Piece
from queuesweep.tables.rows import Wanted
from queuesweep.tables.series import Series
from queuesweep.tables.slots import values_by_slot

_COUNT = Range(0, whole=True, text="a whole number, 0 or more; size turns amounts into customers")
_AMOUNT = Range(0)


def counts_in(
    table: Series, slot: int | None, timing: Timing, count: Column | None, size: float | None
) -> NDArray[Any]:
    """The count in each slot of so many nanoseconds. With none, each row of the table is a slot."""
    if slot is None:
        counts = _by_slot(table, count, size)
    else:
        counts = _by_event(table, slot, timing, count, size)
    if len(counts) > limits.TRACE_SLOTS:
        raise table.error(
            None, f"it has {len(counts):,} slots, and can have {limits.TRACE_SLOTS:,}"
        )
    if counts.max() > limits.CAPACITY:
        raise table.error(
            None,
            f"slot {counts.argmax():,} has the count {counts.max():,.0f}, and can have "
            f"{limits.CAPACITY:,}; size turns amounts into customers",
        )
    return counts


def _by_slot(table: Series, count: Column | None, size: float | None) -> Floats:
    places = table.value_columns() if count is None else [table.place_of(count)]
    if not places:
        cause = 'it has times, but no counts: for a file of events, give slot, as in slot = "1ms"'
        raise table.error(None, cause)
    if len(places) > 1:
        raise table.error(
            None,
            f"it has the columns {table.names(places)}: say which to read with count, or give "
            "slot if each row is an event",
        )
    (values,) = values_by_slot(table, places, _COUNT if size is None else _AMOUNT, ordered=True)
    table.note_columns("counts", places)
    events.doubt_growth(table, places[0], values, ", or slot and unit if they are times")
    return values if size is None else events.customers(values, None, size)


def _by_event(
    table: Series, slot: int, timing: Timing, count: Column | None, size: float | None
) -> NDArray[Any]:
    # A count of 1 says that each row is one event, unless a column of numbers has that name.
    taken = [] if count is None or str(count) == "1" else [table.place_of(count)]
    clock = clock_of(table, timing, taken)
    beside = [
        place
        for place in table.named
        if place not in clock.own and table.holds_numbers(place) and not table.is_clock(place)
    ]
    if str(count) == "1":
        taken = [place for place in beside if table.header[place] == "1"]
    if size is not None and count is None:
        cause = f"size needs count, the column with the amounts; it has {table.names(beside)}"
        raise table.error(None, cause)

    def read(piece: Piece) -> Arrays:
        found = clock.read(piece, can_be_zero=timing.gaps)
        if taken:
            kind = _COUNT if size is None else _AMOUNT
            found["amounts"] = table.numbers(piece.cells(taken), kind)[:, 0]
        return found

    arrays = table.gather(Wanted([*clock.places, *taken], clock.key, totals=True), read)
    amounts, times = arrays.pop("amounts", None), clock.times(arrays)
    times = events.from_gaps(table, clock.place, times) if timing.gaps else times
    table.note_times(clock, times)
    moments = events.elapsed(table, times, slot)
    del times
    if amounts is not None:
        table.note_columns("counts", taken)
    elif beside and count is None and not _is_text_log(table):
        _refuse_uncounted(table, moments, beside)
    if amounts is None or not _doubt_counts(table, slot, moments, taken[0], amounts):
        events.doubt_resolution(table, clock.place, moments, slot, clock.tick)
    slots = np.floor_divide(moments, slot, out=moments)
    if size is None:
        return np.bincount(slots, amounts)
    return events.customers(np.ones(len(slots)) if amounts is None else amounts, slots, size)


def _is_text_log(table: Series) -> bool:
    """Lines of words with no header are events, however evenly they come."""
    wordy = [p for p in table.named if not table.holds_numbers(p) and not table.holds_dates(p)]
    return table.layout.numbered and len(wordy) > 2


def _in_order(moments: Integers) -> Integers:
    return np.sort(moments) if (moments[1:] < moments[:-1]).any() else moments


def _doubt_counts(table: Series, slot: int, moments: Integers, place: int, amounts: Floats) -> bool:
    """Returns whether the rows are evenly spaced."""
    if spacing := events.spacing_of(_in_order(moments)):
        events.doubt_spacing(table, spacing, slot, moments)
    # Any part of a counter's readings grows too.
    events.doubt_growth(table, place, amounts[np.argsort(moments[:100_000], kind="stable")])
    return spacing is not None


def _refuse_uncounted(table: Series, moments: Integers, beside: list[int]) -> None:
    if spacing := events.spacing_of(events.distinct(_in_order(moments))):
        raise table.error(
            None,
            f"the rows are evenly spaced, {roughly(spacing.step)} apart, so they are likely to "
            f"hold counts, in {table.names(beside)}: say count = "
            f'"{table.header[beside[0]]}", or count = 1 if each row is one event',
        )
