"""Finds the columns that make up the time of an event. A time is whole, or the user is asked."""

import itertools
import json
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from queuesweep.errors import InputError, shown
from queuesweep.tables import words
from queuesweep.tables.dates import Style, date_spelling, style_of
from queuesweep.tables.durations import DAY, HOUR, MINUTE, SECOND, UNITS, unit_in_name, unit_named
from queuesweep.tables.files import USE_PANDAS
from queuesweep.tables.roles import Role, are_intervals, has_no_real_date, may_be_dates, role_of
from queuesweep.tables.table import Table
from queuesweep.tables.times import HHMMSS, Clock, DateClock, Doubt, NumericClock, Term

Column = str | int
_DATED = (Role.MOMENT, Role.DATE, Role.CLOCK)
_CALENDAR = ("year", "month", "day")
_UNITS = {"day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}


class Timing(NamedTuple):
    """What a user says about the times of events. The unit is in nanoseconds."""

    time: Column | Sequence[Column] | None
    unit: int | None
    dayfirst: bool | None
    gaps: bool = False
    by_day: bool = False  # whether the time of day makes no difference


class ClockFinder:
    def __init__(
        self,
        table: Table,
        timing: Timing,
        taken: Collection[int] = (),
        option: str = "time",
        *,
        may_be_bare: bool = False,
    ) -> None:
        """`taken` has the columns that hold something else, and messages advise giving `option`.

        `may_be_bare` allows plain numbers with no unit.
        """
        self.table, self.timing, self.option, self.may_be_bare = table, timing, option, may_be_bare
        self.doubts: list[Doubt] = []
        self.roles = {
            place: role_of(self._name(place), table.sample(place))
            for place in range(len(table.header))
            if place not in taken and (table.header[place] or place)
        }

    def _name(self, place: int) -> str:
        return "" if self.table.layout.numbered else self.table.header[place]

    def _with(self, *roles: Role) -> list[int]:
        return [place for place, role in self.roles.items() if role in roles]

    def _counting(self, part: str) -> list[int]:
        """The columns that are named for a part of a date, such as its hour."""
        named = self._with(Role.NUMBER, Role.MONTH)
        return [place for place in named if words.part_of_date(self._name(place)) == part]

    def _style(self, place: int) -> Style:
        return style_of(next(filter(None, map(date_spelling, self.table.sample(place)))))

    def _listing(self, *places: int) -> str:
        names = [self.table.header[place] or place + 1 for place in places]
        return f"{self.option} = {json.dumps(names, ensure_ascii=False)}"

    def clock(self) -> Clock:
        time = self.timing.time
        if isinstance(time, Sequence) and not isinstance(time, str):
            places = list(dict.fromkeys(map(self.table.place_of, time)))
            if not places:
                raise InputError(f"{self.option} = [] is not allowed: it must name a column")
        else:
            places = [self._default() if time is None else self.table.place_of(time)]
        for place in places:
            compact = self.timing.unit is None or len(places) > 1
            self.roles[place] = role_of(
                self._name(place), self.table.sample(place), compact=compact
            )
        if self.timing.gaps and any(self.roles[p] in (Role.MOMENT, Role.DATE) for p in places):
            raise self.table.error(
                None, "it holds dates, which are not gaps: leave gaps out", places[0]
            )
        if not self.timing.gaps and (isinstance(time, str) or not isinstance(time, Sequence)):
            places = self._completed(places[0])
        if len(places) == 1 and self.roles[places[0]] not in (*_DATED, Role.DURATION):
            return self._numeric(places[0])
        wraps = not self.timing.gaps
        return DateClock(
            self.table, self._terms(places), self.timing.dayfirst, self.doubts, wraps=wraps
        )

    def _default(self) -> int:
        named = [place for place in self.roles if self.table.header[place]] or self.table.named
        if len(named) == 1:
            return named[0]
        valued = [p for p in named if self.roles[p] in (*_DATED, Role.DURATION, Role.NUMBER)]
        timely = [place for place in valued if words.names_time(self._name(place))]
        timely = [place for place in timely if words.names_slots(self._name(place))] or timely
        if self.timing.gaps:
            found = [place for place in valued if words.names_gaps(self._name(place))]
        elif not self._with(Role.MOMENT) and len(self._with(Role.DATE)) == 1:
            found = self._with(Role.DATE)  # and then its time of day
        else:
            found = self._with(*_DATED) or self._calendar(None)[-1:]
            is_lone_clock = len(found) == 1 and self.roles[found[0]] is Role.CLOCK
            if (
                is_lone_clock
                and (self.timing.unit or self.may_be_bare)
                and not self._is_sure_clock(found[0], [])
            ):
                found = []  # it may be a duration, beside times that are numbers
        if len(found := found or timely or self._with(Role.DURATION) or valued) != 1:
            raise self.table.error(
                None,
                f"say which column has the times, with {self.option}; the columns are "
                f"{self.table.names(self.table.named)}",
            )
        return found[0]

    def _numeric(self, place: int) -> Clock:
        table, unit, cells = self.table, self.timing.unit, self.table.sample(place)
        if self.roles[place] is not Role.NUMBER and not all(map(words.is_missing, cells or "x")):
            cause = f"{shown(next(iter(cells), ''))} is not a number, a date or a time"
            advice = f"2026-03-14 15:09:26.535 is one; for another spelling, {USE_PANDAS}"
            raise table.error(None, f"{cause}; {advice}", place)
        stated = unit_in_name(table.header[place])
        if unit is None and self.may_be_bare:
            return NumericClock(table, place, None, self.doubts)
        if unit is None:
            example = stated or "ms"
            is_serial = re.fullmatch(r"[3-5]\d{4}([.,]\d+)?", cells[0])
            serial = '; a spreadsheet\'s serial dates are in "d"' if is_serial else ""
            cause = f'plain numbers need a unit, as in unit = "{example}"{serial}'
            raise table.error(None, cause, place)
        if stated and UNITS[stated] != unit:
            table.warn(None, f"its name says {stated}, but it is read in the unit given", place)
        return NumericClock(table, place, unit, self.doubts)

    # What a column lacks

    def _completed(self, chosen: int) -> list[int]:
        """The column, with those that surely hold the rest of its time. Others become doubts."""
        role, calendar = self.roles[chosen], self._calendar(None)
        if role is Role.DATE or chosen in calendar:
            date = calendar if chosen in calendar else [chosen]
            clock = self._clock_for(date)
        elif role is Role.CLOCK or (role is Role.NUMBER and self._is_sure_clock(chosen, [])):
            clock = [
                chosen,
                *(self._counting("minute") if chosen in self._counting("hour") else ()),
            ]
            date = self._date_for(chosen)
        else:
            date, clock = [], [chosen]
            if role is Role.NUMBER:
                self._doubt_dates(chosen)
            elif role is Role.MOMENT:
                self._doubt_made_up_date(chosen)
        if not clock or self.roles[clock[0]] not in (Role.MOMENT, Role.CLOCK):
            return [*date, *clock]
        style, cells = self._style(clock[0]), self.table.sample(clock[0])
        hours = [int(s["hour"] or 0) for s in filter(None, map(date_spelling, cells)) if style.hour]
        is_bare = ":" in cells[0] and not (style.half or style.zone)
        if is_bare and style.hour and max(hours) <= 12:
            clock += self._partner(clock, self._with(Role.HALF), "AM or PM", date)
        if not style.zone or are_intervals(cells):
            clock += self._zone_for(clock, date)
        return [*date, *clock]

    def _doubt(self, place: int, lack: str, whole: Sequence[int], alone: Sequence[int]) -> None:
        advice = f"give {self._listing(*whole)}" if whole else USE_PANDAS
        cause = (
            f"it lacks {lack}, which could be in {self.table.names([place])}: to use that, "
            f"{advice}; or give {self._listing(*alone)} to read it as it stands"
        )
        self.doubts.append(Doubt(place, cause, self.roles[place] is Role.MOMENT))

    def _partner(self, own: list[int], found: list[int], lack: str, date: list[int]) -> list[int]:
        """The one of the columns `found` that goes with `own`: by its name, or by its place."""
        is_suffix = bool(found) and self.roles[found[0]] in (Role.HALF, Role.ZONE)
        subject = words.subject_of(self._name(own[0]))
        alike = [place for place in found if words.subject_of(self._name(place)) == subject]
        beside = [place for place in found if place == (own[-1] + 1 if is_suffix else own[0] - 1)]
        if is_suffix and self.table.layout.numbered:
            return beside
        for some in (found, alike, beside * (is_suffix or self.table.layout.numbered)):
            if len(some) == 1:
                return some
        for place in found:
            whole = [*date, *own, place] if is_suffix else [place, *own]
            self._doubt(place, lack, whole, [*date, *own])
        return []

    def _calendar(self, clock: int | None) -> list[int]:
        """The columns of a date's year, month and day, as in "Mar 16" between spaces."""
        year, month, day = map(self._counting, _CALENDAR)
        if len(month) == len(day) == 1 and len(year or self._with(Role.MONTH)) == 1:
            return [*year, *month, *day]
        for place in self._with(Role.MONTH)[:1] if clock is not None else ():
            near = [p for p in self._with(Role.NUMBER) if place - 1 <= p <= (clock or 0) + 2]
            years, days = (
                [p for p in near if all(re.fullmatch(form, c) for c in self.table.sample(p))]
                for form in (r"(19|20)\d\d,?", r"\[?[0-3]?\d[.,]?")
            )
            for day_place in (p for p in (place + 1, place - 1) if p in days):
                return [*years[:1], place, day_place]
        return []

    def _date_for(self, clock: int) -> list[int]:
        if dates := self._with(Role.DATE):
            return self._partner([clock], dates, "its date", [])
        if not (calendar := self._calendar(clock)):
            self._doubt_dates(clock)
        return calendar

    def _doubt_dates(self, clock: int) -> None:
        for place, role in self.roles.items():
            counts_days = place in self._counting("day") and not self._counting("month")
            can_be_added = role is Role.DATE or counts_days
            is_dated = role in (Role.MOMENT, Role.WEEKDAY) or words.names_day(self._name(place))
            is_dated |= may_be_dates(
                self.table.sample(place), is_beside=not self._name(place) and place + 1 == clock
            )
            if place != clock and (can_be_added or is_dated):
                self._doubt(place, "its date", [place, clock] * can_be_added, [clock])

    def _doubt_made_up_date(self, moment: int) -> None:
        """Given only a time of day, pandas adds the date on which it runs."""
        if len({re.split(r"[T ]", cell)[0] for cell in self.table.sample(moment)}) == 1:
            for place in self._with(Role.DATE):
                is_the_date = self._name(place) and not words.subject_of(self._name(place))
                if is_the_date and len(set(self.table.sample(place))) > 1:
                    self._doubt(place, "its true date", [], [moment])

    def _is_sure_clock(self, place: int, date: list[int]) -> bool:
        """Whether a column holds times of day, and cannot hold durations or other numbers."""
        name, cells = self._name(place), self.table.sample(place)
        if self.roles[place] is Role.NUMBER:
            if not (date or self._with(Role.DATE) or self._calendar(None)):
                return False
            if words.part_of_date(name) == "hour":
                return all(cell.isdecimal() and int(cell) <= 24 for cell in cells)
            is_padded = all(re.fullmatch(r"\d{4}|\d{6}", c) for c in cells) and min(cells) < "1"
            return is_padded and words.names_instant(name) and self.timing.unit is None
        style = self._style(place)
        if words.names_instant(name) or style.half or style.zone:
            return True
        hours = sorted(int(s["hour"] or 0) for s in map(date_spelling, cells) if s and style.hour)
        if hours and hours[len(hours) // 2] >= 6 and hours[-1] <= 24:  # later than a call is long
            return True
        # Otherwise they must rise, or fall, through each day.
        width, rows = max(map(len, cells)), self.table.sample_rows([*date, place])
        pairs = [(a[-1], b[-1]) for a, b in itertools.pairwise(rows) if a[:-1] == b[:-1]]
        rises = [a.zfill(width) < b.zfill(width) for a, b in pairs if a != b]
        if not name and date and abs(place - date[-1]) == 1:
            return bool(pairs) or self.table.layout.delimiter == " "
        return len(rises) > bool(date) and abs(2 * sum(rises) / len(rises) - 1) > 0.8

    def _clock_for(self, date: list[int]) -> list[int]:
        numbers = [p for p in self._with(Role.NUMBER) if p not in date and not self.timing.by_day]
        found = self._with(Role.CLOCK) or [
            p for p in numbers if words.names_time_of_day(self._name(p))
        ]
        found = [place for place in found if place not in self._counting("minute")] or found
        sure = [place for place in found if self._is_sure_clock(place, date)]
        subject = words.subject_of(self._name(date[0]))
        alike = [place for place in sure if words.subject_of(self._name(place)) == subject]
        for some in (sure, alike):
            if len(some) == 1:
                return [
                    *some,
                    *(self._counting("minute") if some == self._counting("hour") else ()),
                ]
        for place in () if self.timing.by_day else sure or found:
            self._doubt(place, "its time of day", [*date, place], date)
        for place in () if self.timing.by_day else self._with(Role.WORDS):
            if words.names_time_of_day(self._name(place)):
                self._doubt(place, "its time of day", [], date)
        return []

    def _zone_for(self, clock: list[int], date: list[int]) -> list[int]:
        zones = self._with(Role.ZONE)
        # Times in several named zones may be local, or in UTC beside each customer's zone.
        if usable := [p for p in zones if len({c for c in self.table.sample(p) if "/" in c}) < 2]:
            return self._partner(clock, usable, "its offset", date)
        for place in self.roles:
            if self._name(place) and (place in zones or words.names_zone(self._name(place))):
                self._doubt(place, "its offset", [], [*date, *clock])
        return []

    # How columns add up

    def _terms(self, places: list[int]) -> list[Term]:
        def having(*roles: Role) -> list[int]:
            return [place for place in places if self.roles[place] in roles]

        numbers, clocks = having(Role.NUMBER), having(Role.CLOCK, Role.MOMENT, Role.DURATION)
        terms = [Term([place]) for place in having(Role.DATE)]
        parts = {words.part_of_date(self._name(place)): place for place in numbers}
        if months := having(Role.MONTH):
            calendar = [
                *months,
                *(p for p in numbers if words.part_of_date(self._name(p)) in ("", "year", "day")),
            ]
            calendar[1:] = sorted(calendar[1:], key=lambda place: len(self.table.sample(place)[0]))
            terms.append(Term(calendar))
        elif set(_CALENDAR) <= parts.keys():
            terms.append(Term([parts[part] for part in _CALENDAR], "-"))
        dated = len(terms) + len(having(Role.MOMENT))
        unfit = having(Role.WORDS, Role.WEEKDAY) or having(Role.DURATION) * (len(places) > 1)
        if unfit or dated > 1 or len(clocks) > 1 or (having(Role.HALF, Role.ZONE) and not clocks):
            held = "; ".join(f"{self.table.names([p])} holds {self.roles[p].value}" for p in places)
            raise self.table.error(None, f"{self._listing(*places)} is not one time: {held}")
        if clocks:
            suffixes = [*having(Role.HALF), *having(Role.ZONE)]
            cells = self.table.sample(clocks[0])
            intervals, dateless = are_intervals(cells), any(map(has_no_real_date, cells))
            own = clocks if intervals else [*clocks, *suffixes]
            terms.append(
                Term(
                    own,
                    intervals=intervals,
                    dateless=dateless and self.roles[own[0]] is not Role.MOMENT,
                )
            )
        used = {place for term in terms for place in term.places}
        counted = [place for place in numbers if place not in used]
        units = [
            self._unit_of(place, at, len(counted), bool(clocks)) for at, place in enumerate(counted)
        ]
        extra = [Term([place], unit=unit) for place, unit in zip(counted, units, strict=True)]
        return [*terms[: len(terms) - bool(clocks)], *extra, *terms[len(terms) - bool(clocks) :]]

    def _unit_of(self, place: int, at: int, count: int, has_clock: bool) -> int:
        """That of a number which is a part of a time: the one at `at` of `count` such."""
        name, cells = self._name(place), self.table.sample(place)
        unit = _UNITS.get(words.part_of_date(name)) or unit_named(name) or self.timing.unit
        if unit is None and not has_clock and all(map(str.isdecimal, cells)):
            is_spelled = count == 1 and max(map(len, cells)) > 2
            if not name or (is_spelled and not words.names_date(name)):
                return HHMMSS if is_spelled else (HOUR, MINUTE, SECOND)[min(at, 2)]
        if words.names_duration(name) or (has_clock and unit and SECOND < unit < DAY):
            raise self.table.error(
                None, "it holds a duration, which is never added to a time", place
            )
        if unit is None and words.names_date(name):
            cause = f"{cells[0]!r} is no date that can be read in just one way: {USE_PANDAS}"
            raise self.table.error(None, cause, place)
        if unit is None:
            raise self.table.error(None, 'plain numbers need a unit, as in unit = "h"', place)
        return unit
