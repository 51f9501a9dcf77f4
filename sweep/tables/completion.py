"""Makes a time whole, if its column lacks its date, its time of day, AM or PM, or its offset.

A column that surely holds the missing part is used. One that only might becomes a doubt, and the
user is asked about it unless all its cells turn out to be the same.
"""

import itertools
import re

from queuesweep.tables import words
from queuesweep.tables.dates import Style, date_spelling, style_of
from queuesweep.tables.files import USE_PANDAS
from queuesweep.tables.roles import Role, Roles, are_intervals, may_be_dates
from queuesweep.tables.times import Doubt

_LATER_THAN_A_CALL_IS_LONG = 6  # hours


def _style(cells: list[str]) -> Style:
    return style_of(next(filter(None, map(date_spelling, cells))))


def _hours(cells: list[str]) -> list[int]:
    """In order. Minutes and seconds alone have none."""
    found = (spelling.groupdict().get("hour") for spelling in map(date_spelling, cells) if spelling)
    return sorted(int(hour) for hour in found if hour)


def is_time_of_day(roles: Roles, place: int, date: list[int]) -> bool:
    """Whether cells such as 0:04:12 surely are, beside the columns `date`, and are no durations."""
    table, name, cells = roles.table, roles.name(place), roles.table.sample(place)
    style, hours = _style(cells), _hours(cells)
    if words.names_instant(name) or style.half or style.zone:
        return True
    if hours and hours[len(hours) // 2] >= _LATER_THAN_A_CALL_IS_LONG and hours[-1] <= 24:
        return True
    rows = itertools.pairwise(table.sample_rows([*date, place]))
    on_one_day = [(a[-1], b[-1]) for a, b in rows if a[:-1] == b[:-1]]
    if not name and date and abs(place - date[-1]) == 1:
        return bool(on_one_day) or table.layout.delimiter == " "
    # Otherwise nine in ten must rise through the day, or fall.
    width = max(map(len, cells))
    rises = [a.zfill(width) < b.zfill(width) for a, b in on_one_day if a != b]
    return len(rises) > bool(date) and not 0.1 <= sum(rises) / len(rises) <= 0.9


class Completion:
    def __init__(self, roles: Roles, *, has_unit: bool, by_day: bool) -> None:
        """With `by_day`, the time of day makes no difference, and so raises no doubt."""
        self.roles, self.sample = roles, roles.table.sample
        self.has_unit, self.by_day = has_unit, by_day
        self.doubts: list[Doubt] = []

    def whole_time(self, chosen: int) -> list[int]:
        """The column, with those that surely hold the rest of its time."""
        roles, calendar = self.roles, self.roles.calendar()
        has_date = bool(calendar or roles.holding(Role.DATE))
        if roles[chosen] is Role.DATE or chosen in calendar:
            date = calendar if chosen in calendar else [chosen]
            clock = self._clock_for(date)
        elif roles[chosen] is Role.CLOCK or (has_date and self._is_numbered_clock(chosen)):
            date, clock = self._date_for(chosen), self._with_minutes(chosen)
        else:
            date, clock = [], [chosen]
            if roles[chosen] is Role.NUMBER:
                self._doubt_dates(chosen)
            elif roles[chosen] is Role.MOMENT:
                self._doubt_made_up_date(chosen)
        if clock and roles[clock[0]] in (Role.MOMENT, Role.CLOCK):
            cells = self.sample(clock[0])
            style = _style(cells)
            is_bare = ":" in cells[0] and not (style.half or style.zone)
            if is_bare and max(_hours(cells), default=24) <= 12:
                clock += self._suffix(date, clock, roles.holding(Role.HALF), "AM or PM")
            if not style.zone or are_intervals(cells):
                clock += self._zone_for(date, clock)
        return [*date, *clock]

    def _doubt(self, place: int, lack: str, whole: list[int], alone: list[int]) -> None:
        """`whole` is the time with that column, if it can be read so, and `alone` without it."""
        roles = self.roles
        advice = f"give {roles.as_option(whole)}" if whole else USE_PANDAS
        cause = (
            f"it lacks {lack}, which could be in {roles.table.names([place])}: to use that, "
            f"{advice}; or give {roles.as_option(alone)} to read it as it stands"
        )
        self.doubts.append(Doubt(place, cause, dates_only=roles[place] is Role.MOMENT))

    def _partner(self, own: int, found: list[int], beside: int | None = None) -> list[int]:
        """The only one of `found`, or the only one named like `own`, or the one `beside` it."""
        subject = words.subject_of(self.roles.name(own))
        alike = [place for place in found if words.subject_of(self.roles.name(place)) == subject]
        choices = (found, alike, [place for place in found if place == beside])
        return next((some for some in choices if len(some) == 1), [])

    # The date

    def _date_for(self, clock: int) -> list[int]:
        roles = self.roles
        if dates := roles.holding(Role.DATE):
            date = self._partner(clock, dates, None if roles.name(clock) else clock - 1)
            for place in () if date else dates:
                self._doubt(place, "its date", [place, clock], [clock])
        elif not (date := roles.calendar() or self._date_in_words(clock)):
            self._doubt_dates(clock)
        return date

    def _date_in_words(self, clock: int) -> list[int]:
        """Between spaces, "Mar 16 09:00:00 2026" has a column for each part."""
        for month in self.roles.holding(Role.MONTH)[:1]:
            near = [p for p in self.roles.holding(Role.NUMBER) if month - 1 <= p <= clock + 2]
            years, days = (
                [place for place in near if all(re.fullmatch(form, c) for c in self.sample(place))]
                for form in (r"(19|20)\d\d,?", r"\[?[0-3]?\d[.,]?")
            )
            for day in (place for place in (month + 1, month - 1) if place in days):
                return [*years[:1], month, day]
        return []

    def _doubt_dates(self, clock: int) -> None:
        roles = self.roles
        days = [] if roles.counting("month") else roles.counting("day")
        for place in (place for place in roles if place != clock):
            is_beside = not roles.name(place) and place + 1 == clock
            if roles[place] is Role.DATE or place in days:
                self._doubt(place, "its date", [place, clock], [clock])
            elif (
                roles[place] in (Role.MOMENT, Role.WEEKDAY)
                or words.names_day(roles.name(place))
                or may_be_dates(self.sample(place), is_beside=is_beside)
            ):
                self._doubt(place, "its date", [], [clock])

    def _doubt_made_up_date(self, moment: int) -> None:
        """Given only a time of day, pandas adds the date on which it runs."""
        if len({re.split(r"[T ]", cell)[0] for cell in self.sample(moment)}) == 1:
            for place in self.roles.holding(Role.DATE):
                name = self.roles.name(place)
                if name and not words.subject_of(name) and len(set(self.sample(place))) > 1:
                    self._doubt(place, "its true date", [], [moment])

    # The time of day

    def _is_numbered_clock(self, place: int) -> bool:
        """Whether plain numbers are surely hours, or times such as 0930."""
        name, cells = self.roles.name(place), self.sample(place)
        if self.roles[place] is not Role.NUMBER:
            return False
        if words.part_of_date(name) == "hour":
            return all(cell.isdecimal() and int(cell) <= 24 for cell in cells)
        is_padded = all(re.fullmatch(r"\d{4}|\d{6}", cell) for cell in cells) and min(cells) < "1"
        return is_padded and words.names_instant(name) and not self.has_unit

    def _with_minutes(self, clock: int) -> list[int]:
        is_hour = clock in self.roles.counting("hour")
        return [clock, *self.roles.counting("minute")] if is_hour else [clock]

    def _clock_for(self, date: list[int]) -> list[int]:
        roles = self.roles
        others = [] if self.by_day else roles.holding(Role.NUMBER, Role.WORDS)
        named = [p for p in others if p not in date and words.names_time_of_day(roles.name(p))]
        clocks = roles.holding(Role.CLOCK)
        sure = [place for place in clocks if is_time_of_day(roles, place, date)]
        sure = sure or list(filter(self._is_numbered_clock, named))
        if found := self._partner(date[0], sure):
            return self._with_minutes(found[0])
        for place in () if self.by_day else sure or [*clocks, *named]:
            whole = [] if roles[place] is Role.WORDS else [*date, place]
            self._doubt(place, "its time of day", whole, date)
        return []

    # What follows it

    def _suffix(self, date: list[int], clock: list[int], found: list[int], lack: str) -> list[int]:
        if not self.roles.name(clock[0]):
            return [place for place in found if place == clock[-1] + 1]
        partner = self._partner(clock[0], found, clock[-1] + 1)
        for place in () if partner else found:
            self._doubt(place, lack, [*date, *clock, place], [*date, *clock])
        return partner

    def _zone_for(self, date: list[int], clock: list[int]) -> list[int]:
        roles, zones = self.roles, self.roles.holding(Role.ZONE)
        # Times in several named zones may be local, or in UTC beside each customer's zone.
        if usable := [p for p in zones if len({c for c in self.sample(p) if "/" in c}) < 2]:
            return self._suffix(date, clock, usable, "its offset")
        for place in roles:
            if roles.name(place) and (place in zones or words.names_zone(roles.name(place))):
                self._doubt(place, "its offset", [], [*date, *clock])
        return []
