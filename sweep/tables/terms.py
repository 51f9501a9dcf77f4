"""How the columns of a time add up: a date, then any days, hours or minutes, then a time of day."""

from queuesweep.tables import words
from queuesweep.tables.date_clock import HHMMSS, Term
from queuesweep.tables.durations import DAY, HOUR, MINUTE, SECOND, unit_named
from queuesweep.tables.files import USE_PANDAS
from queuesweep.tables.roles import CALENDAR, Role, Roles, are_intervals, has_no_real_date

_UNITS = {"day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}


def terms_of(roles: Roles, places: list[int], unit: int | None) -> list[Term]:
    """`unit` is for numbers whose names give none."""
    table = roles.table

    def having(*wanted: Role) -> list[int]:
        return [place for place in places if roles[place] in wanted]

    parts = {place: words.part_of_date(roles.name(place)) for place in having(Role.NUMBER)}
    dates = [Term([place]) for place in having(Role.DATE)]
    if months := having(Role.MONTH):
        numbers = [place for place, part in parts.items() if part in ("", "year", "day")]
        dates.append(Term([*months, *sorted(numbers, key=lambda p: len(table.sample(p)[0]))]))
    elif set(CALENDAR) <= set(parts.values()):
        by_part = {part: place for place, part in parts.items()}
        dates.append(Term([by_part[part] for part in CALENDAR], "-"))

    clocks = having(Role.CLOCK, Role.MOMENT, Role.DURATION)
    suffixes = [*having(Role.HALF), *having(Role.ZONE)]
    unfit = having(Role.WORDS, Role.WEEKDAY) or (len(places) > 1 and having(Role.DURATION))
    is_twice = len(clocks) > 1 or len(dates) + len(having(Role.MOMENT)) > 1
    if unfit or is_twice or (suffixes and not clocks):
        held = "; ".join(f"{table.names([place])} holds {roles[place].value}" for place in places)
        raise table.error(None, f"{roles.as_option(places)} is not one time: {held}")

    counted = [place for place in parts if not any(place in date.places for date in dates)]
    counts = [Term([p], unit=_unit_of(roles, p, counted, unit, bool(clocks))) for p in counted]
    return [*dates, *counts, *(_clock(roles, place, suffixes) for place in clocks)]


def _clock(roles: Roles, place: int, suffixes: list[int]) -> Term:
    cells = roles.table.sample(place)
    dateless = roles[place] is not Role.MOMENT and any(map(has_no_real_date, cells))
    if are_intervals(cells):
        return Term([place], intervals=True, dateless=dateless)
    return Term([place, *suffixes], dateless=dateless)


def _unit_of(
    roles: Roles, place: int, counted: list[int], given: int | None, has_clock: bool
) -> int:
    """That of one of the columns of numbers, `counted`, that are added to a date."""
    table, name, cells = roles.table, roles.name(place), roles.table.sample(place)
    unit = _UNITS.get(words.part_of_date(name)) or unit_named(name) or given
    if words.names_duration(name) or (has_clock and unit and SECOND < unit < DAY):
        raise table.error(None, "it holds a duration, which is never added to a time", place)
    if unit is not None:
        return unit
    if words.names_date(name):
        cause = f"{cells[0]!r} is no date that can be read in just one way: {USE_PANDAS}"
        raise table.error(None, cause, place)
    if not has_clock and all(map(str.isdecimal, cells)):
        if len(counted) == 1 and max(map(len, cells)) > 2:
            return HHMMSS
        if not name:
            return (HOUR, MINUTE, SECOND)[min(counted.index(place), 2)]
    raise table.error(None, 'plain numbers need a unit, as in unit = "h"', place)
