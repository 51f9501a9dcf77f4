"""Finds the clock of a table of events: the columns with its times, and how to read them."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from queuesweep.errors import InputError, shown
from queuesweep.tables import words
from queuesweep.tables.completion import Completion, is_time_of_day
from queuesweep.tables.date_clock import DateClock
from queuesweep.tables.durations import UNITS, unit_in_name
from queuesweep.tables.files import USE_PANDAS
from queuesweep.tables.roles import Role, Roles, role_of
from queuesweep.tables.table import Table
from queuesweep.tables.terms import terms_of
from queuesweep.tables.times import Clock, Doubt, NumericClock

Column = str | int
_DATED = (Role.MOMENT, Role.DATE, Role.CLOCK)


class Timing(NamedTuple):
    """What a user says about the times of events. The unit is in nanoseconds."""

    time: Column | Sequence[Column] | None
    unit: int | None
    dayfirst: bool | None
    gaps: bool = False
    by_day: bool = False  # whether the time of day makes no difference
    may_be_bare: bool = False  # whether plain numbers can do without a unit


def clock_of(table: Table, timing: Timing, taken: Collection[int], option: str = "time") -> Clock:
    """`taken` has the columns that hold something else. Messages advise giving `option`."""
    roles, time = Roles(table, taken, option), timing.time
    listed = time if isinstance(time, Sequence) and not isinstance(time, str) else None
    if listed is None:
        places = [_default(roles, timing) if time is None else table.place_of(time)]
    elif not (places := list(dict.fromkeys(map(table.place_of, listed)))):
        raise InputError(f"{option} = [] is not allowed: it must name a column")
    compact = timing.unit is None or len(places) > 1
    for place in places:
        roles[place] = role_of(roles.name(place), table.sample(place), compact=compact)
        if timing.gaps and roles[place] in (Role.MOMENT, Role.DATE):
            raise table.error(None, "it holds dates, which are not gaps: leave gaps out", place)

    completion = Completion(roles, has_unit=timing.unit is not None, by_day=timing.by_day)
    if listed is None and not timing.gaps:
        places = completion.whole_time(places[0])
    if len(places) == 1 and roles[places[0]] not in (*_DATED, Role.DURATION):
        return _numeric(roles, places[0], timing, completion.doubts)
    terms = terms_of(roles, places, timing.unit)
    return DateClock(table, terms, timing.dayfirst, completion.doubts, wraps=not timing.gaps)


def _default(roles: Roles, timing: Timing) -> int:
    """The only column, or the only one with dates, or with a name like "time", or with numbers."""
    table = roles.table
    named = [place for place in roles if table.header[place]] or table.named
    if len(named) == 1:
        return named[0]
    valued = [p for p in named if roles[p] in (*_DATED, Role.DURATION, Role.NUMBER)]
    timely = [place for place in valued if words.names_time(roles.name(place))]
    timely = [place for place in timely if words.names_slots(roles.name(place))] or timely
    found = roles.holding(*_DATED) or roles.calendar()[-1:]
    if timing.gaps:
        found = [place for place in valued if words.names_gaps(roles.name(place))]
    elif not roles.holding(Role.MOMENT) and len(roles.holding(Role.DATE)) == 1:
        found = roles.holding(Role.DATE)  # its time of day is then looked for
    elif len(found) == 1 and roles[found[0]] is Role.CLOCK and (timing.unit or timing.may_be_bare):
        # It may be a duration, beside times that are numbers.
        found = found if is_time_of_day(roles, found[0], []) else []
    if len(found := found or timely or roles.holding(Role.DURATION) or valued) != 1:
        cause = f"say which column has the times, with {roles.option}"
        raise table.error(None, f"{cause}; the columns are {table.names(table.named)}")
    return found[0]


def _numeric(roles: Roles, place: int, timing: Timing, doubts: Sequence[Doubt]) -> Clock:
    table, cells = roles.table, roles.table.sample(place) or [""]
    if roles[place] is not Role.NUMBER and not (timing.unit and all(map(words.is_missing, cells))):
        cause = f"{shown(cells[0])} is not a number, a date or a time"
        advice = f"2026-03-14 15:09:26.535 is one; for another spelling, {USE_PANDAS}"
        raise table.error(None, f"{cause}; {advice}", place)
    stated = unit_in_name(table.header[place])
    if timing.unit is None and not timing.may_be_bare:
        is_serial = re.fullmatch(r"[3-5]\d{4}([.,]\d+)?", cells[0])
        serial = '; a spreadsheet\'s serial dates are in "d"' if is_serial else ""
        cause = f'plain numbers need a unit, as in unit = "{stated or "ms"}"{serial}'
        raise table.error(None, cause, place)
    if stated and timing.unit not in (None, UNITS[stated]):
        table.warn(None, f"its name says {stated}, but it is read in the unit given", place)
    return NumericClock(table, place, timing.unit, doubts)
