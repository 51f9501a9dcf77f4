"""Logs from tables with a row for each request."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuesweep import limits
from queuesweep.errors import InputError
from queuesweep.grid.formulas import Formula
from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.tables import events, words
from queuesweep.tables.clocks import Column, Timing, clock_of
from queuesweep.tables.date_clock import DateClock
from queuesweep.tables.durations import DAY, HOUR, MINUTE, SECOND, UNITS, roughly, unit_in_name
from queuesweep.tables.joined import Arrays, Piece
from queuesweep.tables.lengths import LengthColumn
from queuesweep.tables.roles import Role, role_of
from queuesweep.tables.rows import Wanted
from queuesweep.tables.series import Series
from queuesweep.tables.times import Clock, NumericClock, Times

_SUSPECT_WRAP = 20 * HOUR


class Service(NamedTuple):
    """What a user says about the lengths of time in a log. The unit is in nanoseconds."""

    duration: Column | None
    end: Column | Sequence[Column] | None
    patience: Column | None
    unit: int | None


class ReadLog(NamedTuple):
    times: dict[str, Floats]  # arrival, duration and patience, in seconds if they have a unit
    base: int  # what the arrivals count from
    in_seconds: bool
    is_dated: bool  # if so, `base` is the first second, in UTC
    offset: int | None  # of the first date, in minutes
    has_year: bool


class _Length(NamedTuple):
    """A duration or a patience: a column, or a formula of the columns that it names."""

    formula: Formula | None
    places: dict[str, int]


def _length(table: Series, name: str, given: Column) -> _Length:
    """A column's name comes first, whatever signs are in it."""
    if not isinstance(given, str) or given.isdecimal() or words.matching(given, table.header):
        return _Length(None, {name: table.place_of(given)})
    if not set(given) & set("+-*/"):
        table.place_of(given)  # refuses it as a misspelt name
    if not (formula := Formula(name, given)).names:
        raise formula.refusal("it must name a column")
    return _Length(formula, {used: table.place_of(used) for used in formula.names})


class _LogReader:
    def __init__(self, table: Series, timing: Timing, service: Service) -> None:
        if (service.duration is None) == (service.end is None):
            raise table.error(
                None,
                "say how long each request takes, with either duration or end; the columns are "
                f"{table.names(table.named)}",
            )
        self.table, self.timing = table, timing._replace(may_be_bare=True)
        given = {"duration": service.duration, "patience": service.patience}
        self.lengths = {name: _length(table, name, c) for name, c in given.items() if c is not None}
        used = {place for length in self.lengths.values() for place in length.places.values()}
        # In a formula such as "ended - answered", a column can hold instants.
        in_formulas = {
            p for own in self.lengths.values() if own.formula for p in own.places.values()
        }
        instants = {place for place in in_formulas if self._holds_instants(place)}
        listed = [service.end] if isinstance(service.end, str | int) else service.end or ()
        ends = {table.place_of(name) for name in listed[-1:]}
        self.clock = self._arrivals((used - in_formulas) | ends, in_formulas)
        self.end = None if service.end is None else self._beside(service.end, "end")
        self.instants = {place: self._beside(table.header[place], "time") for place in instants}

        self.is_bare = isinstance(self.clock, NumericClock) and self.clock.is_bare
        self.unit = service.unit or timing.unit
        self.columns = [LengthColumn(table, p, self.unit, service.unit) for p in used - instants]
        for column in self.columns:
            self._check_unit(column)

    def _holds_instants(self, place: int) -> bool:
        name = self.table.header[place]
        role = role_of(name, self.table.sample(place))
        return role is Role.MOMENT or (role is Role.CLOCK and words.names_start_or_end(name))

    def _arrivals(self, taken: set[int], in_formulas: set[int]) -> Clock:
        table = self.table
        if self.timing.time is None:
            # With "End Time" taken, so is "End Date".
            subjects = list(filter(None, (words.subject_of(table.header[p]) for p in taken)))
            taken = taken | {
                p for p in table.named if words.subject_of(table.header[p]) in subjects
            }
            taken |= {p for p in in_formulas if not words.names_arrival(table.header[p])}
        return clock_of(table, self.timing, taken)

    def _beside(self, column: Column | Sequence[Column], option: str) -> Clock:
        """A clock for other instants of a request. Those with no date follow its arrival."""
        timing = self.timing._replace(time=column, gaps=False)
        clock = clock_of(self.table, timing, self.clock.own, option)
        if type(clock) is not type(self.clock):
            cause = "it must be written as the arrivals are: both as dates, or both as numbers"
            raise self.table.error(None, cause, clock.place)
        if isinstance(clock, DateClock):
            clock.wraps = False
        elif isinstance(clock, NumericClock) and isinstance(self.clock, NumericClock):
            clock.unit = self.clock.unit = min(clock.unit, self.clock.unit)
        return clock

    def _check_unit(self, column: LengthColumn) -> None:
        stated = unit_in_name(self.table.header[column.place])
        if self.is_bare and (self.unit or not column.is_plain):
            cause = 'the durations have a unit, so these plain numbers need one, as in unit = "s"'
            raise self.table.error(None, cause, self.clock.place)
        if column.is_plain and not self.is_bare and not self.unit:
            cause = f'plain numbers need a unit, as in duration_unit = "{stated or "s"}"'
            raise self.table.error(None, cause, column.place)
        if column.is_plain and stated and self.unit and UNITS[stated] != self.unit:
            cause = f"its name says {stated}, but it is read in the unit given"
            self.table.warn(None, f"{cause}; duration_unit gives it one of its own", column.place)

    def read(self) -> ReadLog:
        table, clock = self.table, self.clock
        others = [*filter(None, [self.end]), *self.instants.values()]

        def read(piece: Piece) -> Arrays:
            if len(table) + len(piece) > limits.LOG_REQUESTS:
                raise InputError(
                    f"{table.label} has too many rows: a log can have {limits.LOG_REQUESTS:,}"
                )
            found = clock.read(piece, can_be_zero=self.timing.gaps)
            for other in others:
                found |= other.read(piece, may_be_missing=True)
            return found | {("length", column.place): column.read(piece) for column in self.columns}

        places = [place for own in (clock, *others) for place in own.places]
        places += [column.place for column in self.columns]
        arrays = table.gather(Wanted(places, clock.key, totals=True), read, is_final=False)
        times = clock.times(arrays)
        times = events.from_gaps(table, clock.place, times) if self.timing.gaps else times
        # The nanoseconds in the log's unit of time, and in that of its lengths.
        scale = clock.unit if isinstance(clock, NumericClock) and clock.is_bare else SECOND
        unit = scale if self.is_bare else self.unit or SECOND
        values = {column.place: arrays.pop(("length", column.place)) for column in self.columns}
        values |= {
            p: self._since(times, other, arrays) / unit for p, other in self.instants.items()
        }
        lengths = {
            name: _in_unit(_evaluated(own, values), unit, scale)
            for name, own in self.lengths.items()
        }
        if self.end:
            lengths["duration"] = self._since(times, self.end, arrays) / scale
        if (kept := self._usable(lengths)) is not None:
            parts = (None if part is None else part[kept] for part in times[1:])
            times = Times(times.nanoseconds[kept], *parts)
            lengths = {name: own[kept] for name, own in lengths.items()}
        table.report_left_out()
        self._describe(times, lengths["duration"])
        return self._log(times, {"patience": np.zeros(0)} | lengths, scale)

    def _since(self, arrivals: Times, clock: Clock, arrays: Arrays) -> Floats:
        """The nanoseconds from each arrival to another instant. NaN where that is missing."""
        missing = arrays[clock, "missing"]
        later = clock.times(arrays)
        steps = later.nanoseconds - arrivals.nanoseconds
        if later.offsets is None and arrivals.offsets is not None:  # by the same clock on the wall
            steps -= arrivals.offsets * np.int64(MINUTE)
        if isinstance(clock, DateClock) and not (clock.has_year and self.clock.has_year):
            wrapped = steps % (365 * DAY if clock.has_date and self.clock.has_date else DAY)
            is_suspect = (wrapped != steps) & (wrapped > _SUSPECT_WRAP) & ~missing
            for index in np.flatnonzero(is_suspect)[:1]:
                cause = f"it is before the arrival, so is read as {roughly(wrapped[index])} later"
                self.table.warn(self.table.row_of(index), cause, clock.place)
            steps = wrapped
        fractions = [0 if own.billionths is None else own.billionths for own in (later, arrivals)]
        return np.where(missing, np.nan, steps + (fractions[0] - fractions[1]) / 1e9)

    def _usable(self, lengths: dict[str, Floats]) -> Integers | None:
        """Does what `missing` says with negative lengths. Returns the rows to keep, if not all."""
        table, skipped = self.table, np.zeros(len(self.table), bool)
        for name, values in lengths.items():
            if values.min() >= 0 and values.max() <= limits.LOG_TIME:
                continue
            wrong = ~(values >= 0) | ((values > limits.LOG_TIME) & (name == "duration"))
            if table.missing == "zero":
                lengths[name] = np.where(wrong, 0, values)
            elif table.missing == "skip":
                skipped |= wrong
            elif wrong.any():
                index = int(wrong.argmax())
                cause = f"the {name} is {values[index]:g}, which counts as missing"
                advice = 'missing = "skip" leaves out such rows'
                raise table.error(table.row_of(index), f"{cause}; {advice}", self._place_of(name))
        return table.skip(skipped) if skipped.any() else None

    def _place_of(self, name: str) -> int | None:
        """The column that gives a length, if there is just one."""
        if name not in self.lengths:
            return self.end.own[-1] if self.end else None
        place, *others = self.lengths[name].places.values()
        return None if others else place

    def _describe(self, times: Times, durations: Floats) -> None:
        table, clock = self.table, self.clock
        table.note_times(clock, times)
        if self.end:
            table.note_columns("ends", self.end.own)
        for name, length in self.lengths.items():
            table.note_columns(
                name + "s" * (name == "duration"), list(length.places.values()), joiner=", "
            )
        if self.is_bare:
            return
        events.doubt_stray(table, times.nanoseconds)
        moments = np.sort(times.nanoseconds[:100_000])
        resolution = events.resolution_of(
            moments - moments[0], clock.tick, durations.mean() * SECOND / 2
        )
        if resolution and not np.diff(moments).all():
            table.warn(
                None,
                f"the times are whole {events.RESOLUTIONS[resolution]}, and a request takes "
                f"{roughly(durations.mean() * SECOND)}, so requests seem to come together and to "
                "need more servers than they do",
                clock.place,
            )

    def _log(self, times: Times, lengths: dict[str, Floats], scale: int) -> ReadLog:
        at = int(times.nanoseconds.argmin())
        first = int(times.nanoseconds[at])
        # Counted from near the first, a time since 1970 keeps all its decimals.
        base = first // scale if abs(first) > 10**8 * scale or self.clock.has_date else 0
        arrival = np.subtract(times.nanoseconds, base * scale, out=times.nanoseconds) / scale
        if times.billionths is not None:
            arrival += times.billionths / (1e9 * scale)
        offset = None if times.offsets is None else int(times.offsets[at])
        return ReadLog(
            {"arrival": arrival, **lengths},
            base,
            not self.is_bare,
            self.clock.has_date,
            offset,
            self.clock.has_year,
        )


def _evaluated(length: _Length, values: dict[int, Floats]) -> Floats:
    columns = {name: values[place] for name, place in length.places.items()}
    if length.formula is None:
        return next(iter(columns.values()))
    found = np.array(length.formula.evaluate(columns), np.float64)
    if np.subtract in length.formula.program:
        # 1000.3 − 1000.1 misses 0.2 by the rounding of its terms, which would decide a tie.
        largest = max(np.abs(c).max(initial=1, where=np.isfinite(c)) for c in columns.values())
        found = found.round(14 - math.floor(math.log10(largest)))
    return found


def _in_unit(values: Floats, unit: int, scale: int) -> Floats:
    if unit == DAY:  # a spreadsheet's fraction of a day, which it rounds to milliseconds
        return np.rint(values * (DAY // 10**6)) / 1000
    if unit == scale:
        return values
    return values * (unit // scale) if unit > scale else values / (scale // unit)


def requests_in(table: Series, timing: Timing, service: Service) -> ReadLog:
    return _LogReader(table, timing, service).read()
