"""Counts events into slots, and says where their times or counts look wrong."""

from dataclasses import dataclass

import numpy as np

from queuesweep import limits
from queuesweep.errors import counted
from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.tables.durations import DAY, HOUR, LONGEST, MINUTE, SECOND, roughly, spelled
from queuesweep.tables.numerals import BILLION
from queuesweep.tables.table import Table
from queuesweep.tables.times import Times

# An empty stretch that is most of a trace is a mistyped date, surely if it is this long.
_IMPOSSIBLE_SILENCE = 3650 * DAY
RESOLUTIONS = {
    DAY: "days",
    HOUR: "hours",
    MINUTE: "minutes",
    SECOND: "seconds",
    10**6: "milliseconds",
    10**3: "microseconds",
}


def from_gaps(table: Table, place: int, gaps: Times) -> Times:
    if table.chooses_rows:
        cause = "each gap is counted from the row chosen before it, whatever rows lie between"
        table.warn(None, cause, place)
    if gaps.nanoseconds.min() < 0:
        row = table.row_of(int(np.argmax(gaps.nanoseconds < 0)))
        raise table.error(row, "the time between two events cannot be negative", place)
    if gaps.nanoseconds.sum(dtype=np.float64) > LONGEST:
        raise table.error(None, f"the gaps add up to more than {roughly(LONGEST)}", place)
    times = np.cumsum(gaps.nanoseconds, out=gaps.nanoseconds)
    if gaps.billionths is None:
        return Times(times)
    billionths = np.cumsum(gaps.billionths, dtype=np.int64)
    times += billionths // BILLION
    return Times(times, np.remainder(billionths, BILLION, out=billionths))


def elapsed(table: Table, times: Times, slot: int) -> Integers:
    """Whole nanoseconds since the first event. It refuses too many slots, before any are made."""
    moments = times.nanoseconds
    first, last = int(moments.argmin()), int(moments.argmax())
    start, span = int(moments[first]), int(moments[last]) - int(moments[first])
    slots, stray = span // slot + 1, _stray(moments, first, last, span)
    rows = " and ".join(table.row_name(table.row_of(at)) for at in (first, last))
    ends = f"{rows} are {roughly(span)} apart"
    if stray is not None and (span > _IMPOSSIBLE_SILENCE or slots > limits.TRACE_SLOTS):
        ends = f"the time is {roughly(span)} from the others, so it must be mistyped"
    if slots > limits.TRACE_SLOTS or span > LONGEST:
        raise table.error(
            None if stray is None else table.row_of(stray),
            f"{ends}: that makes {slots:,} slots of {spelled(slot)}, and a trace can have "
            f"{limits.TRACE_SLOTS:,}"
            + "; check the times, their unit and the slot"
            * (stray is None),
        )
    if stray is not None and span > _IMPOSSIBLE_SILENCE:
        raise table.error(table.row_of(stray), f"{ends}: that makes {slots:,} slots")
    if stray is not None and slots > 100 and (len(moments) >= 20 or span > 20 * DAY):
        cause = f"the time is {roughly(span)} from the others, which leaves most slots empty"
        table.warn(table.row_of(stray), f"{cause}; is it mistyped?")
    moments -= start
    if times.billionths is not None:
        moments -= times.billionths < times.billionths[moments == 0].min()
    return moments


def _stray(moments: Integers, first: int, last: int, span: int) -> int | None:
    """The index of a time that lies far from nearly all the others."""
    early = np.count_nonzero(moments <= int(moments[first]) + span // 10)
    few = max(1, len(moments) // 100)
    if len(moments) < 2 or not span or few < early < len(moments) - few:
        return None
    if early + np.count_nonzero(moments >= int(moments[last]) - span // 10) < len(moments):
        return None
    return last if len(moments) - early <= few else first


@dataclass(frozen=True)
class Spacing:
    """Of rows that are evenly spaced, but for a few."""

    step: int
    missing: int
    first_gap: int  # the time of the row before the first that is missing
    exact: bool


def distinct(ordered: Integers) -> Integers:
    """Each time once, if all come equally often, as when there is a row for each host."""
    each = int(np.searchsorted(ordered, ordered[0], "right"))
    return (
        ordered[::each] if np.array_equal(ordered[::each], ordered[each - 1 :: each]) else ordered
    )


def spacing_of(ordered: Integers) -> Spacing | None:
    # Events fail the test in the first thousand rows, as they would in all.
    for rows in (ordered[:1000], ordered):
        steps = np.diff(rows)
        step = int(np.sort(steps[:1000])[(len(steps[:1000]) - 1) // 2]) if len(steps) > 1 else 0
        odd = np.flatnonzero(steps != step)
        multiples = np.rint(steps[odd] / max(step, 1))
        fits = (np.abs(steps[odd] - multiples * step) <= step / 10) & (multiples > 0)
        gaps = fits & (multiples > 1)
        if (
            not step
            or (~fits).sum() > len(steps) / 10
            or len(steps) - gaps.sum() < max(2, len(steps) / 2)
        ):
            return None
    first_gap = int(ordered[odd[gaps][0]]) if gaps.any() else 0
    exact = bool(fits.all() and not (steps[odd] % step).any())
    return Spacing(step, int((multiples[gaps] - 1).sum()), first_gap, exact)


def doubt_spacing(table: Table, spacing: Spacing, slot: int, moments: Integers) -> None:
    """For a file of counts."""
    apart = f"the rows are {roughly(spacing.step)} apart"
    if spacing.missing:
        row = table.row_of(int(np.argmax(moments == spacing.first_gap)))
        missing = f"{counted(spacing.missing, 'row')} {'is' if spacing.missing == 1 else 'are'}"
        table.warn(
            None,
            f"{apart}, but {missing} missing, first after {table.row_name(row)}: each counts as 0",
        )
    ratio = slot / spacing.step
    if ratio < 0.9 or (ratio < 10 and abs(ratio - round(ratio)) > 0.1):
        table.warn(
            None,
            f"{apart}, and each count falls into one slot of {spelled(slot)}, which makes the "
            "traffic look burstier than it is; choose a multiple of that spacing",
        )
    elif ratio > 1.1 or (spacing.exact and ratio == 1):
        return
    elif shared := int((np.bincount(moments // slot) > 1).sum()):
        table.warn(
            None,
            f"{apart}, but not exactly, so two fall into the same slot {counted(shared, 'time')}; "
            "with no slot given, each row is one",
        )


def resolution_of(moments: Integers, tick: int, above: float) -> int:
    """The unit that all times since the first were rounded to, if it is `above` that; else 0."""
    head = np.unique(moments[:1000])
    if len(head) < 2 or len(head) == len(moments[:1000]) < 20:
        return 0
    # A few times can be whole minutes by chance, so then the digits written decide.
    lengths = (n for n in RESOLUTIONS if n > above and (len(head) >= 20 or n <= tick))
    return next((n for n in lengths if not (head % n).any() and not (moments % n).any()), 0)


def doubt_resolution(table: Table, place: int, moments: Integers, slot: int, tick: int) -> None:
    """Times that were rounded to more than a slot make bursts that never happened."""
    misfits = [length for length in RESOLUTIONS if slot % length and slot < 10 * length]
    if misfits and (length := resolution_of(moments, tick, min(misfits) - 1)) in misfits:
        cause = f"the times are whole {RESOLUTIONS[length]}, so slots of {spelled(slot)} show"
        table.warn(None, f"{cause} false bursts; choose a multiple of {spelled(length)}", place)


def doubt_stray(table: Table, moments: Integers) -> None:
    """For a log, whose averages run from the first time to the last."""
    first, last = int(moments.argmin()), int(moments.argmax())
    span = int(moments[last]) - int(moments[first])
    stray = _stray(moments, first, last, span)
    if stray is not None and len(moments) >= 20:
        cause = f"the time is {roughly(span)} from the others, which dilutes averages over time"
        table.warn(table.row_of(stray), f"{cause}; is it mistyped?")


def doubt_growth(table: Table, place: int, ordered: Floats, advice: str = "") -> None:
    """A counter falls only where it wraps or is reset."""
    rises = np.count_nonzero(ordered[1:] > ordered[:-1])
    falls = np.count_nonzero(ordered[1:] < ordered[:-1])
    if (
        rises >= 3 + 10 * falls
        and len(ordered) > 4
        and (not falls or rises > 50 * falls or (ordered[1:] < ordered[:-1] / 2).sum() == falls)
    ):
        table.warn(
            None,
            "the values only grow, as a counter's do, but each is read as a count of its own; "
            f"give the differences between readings{advice}",
            place,
        )


def customers(amounts: Floats, slots: Integers | None, size: float) -> Floats:
    """Whole customers in each slot, with remainders carried on. No `slots` means one to a row."""
    # In units of the last decimal place the sums are whole numbers, and so exact.
    scale = 1
    for part in (np.array([size]), *np.split(amounts, range(2**16, len(amounts), 2**16))):
        while scale < BILLION and not np.array_equal(np.rint(part * scale) / scale, part):
            scale *= 10
    amounts = np.rint(amounts * scale) if scale > 1 else amounts
    sums = np.array(amounts) if slots is None else np.bincount(slots, amounts)
    np.cumsum(sums, out=sums)
    sums /= round(size * scale)
    np.floor(sums, out=sums)
    for stop in range(len(sums), 1, -(2**16)):  # in place, and so from the end
        start = max(stop - 2**16, 1)
        sums[start:stop] -= sums[start - 1 : stop - 1]
    return sums
