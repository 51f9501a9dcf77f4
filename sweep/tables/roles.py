"""What part of a time a column could hold, by its name and its first cells."""

import enum
import json
import re
from collections.abc import Collection, Sequence

from queuesweep.tables import words
from queuesweep.tables.dates import MONTH, ZONES, date_spelling, style_of, without_brackets
from queuesweep.tables.numerals import looks_numeric
from queuesweep.tables.table import Table

CALENDAR = ("year", "month", "day")
_OFFSET = re.compile(r"(UTC|GMT)?[-+−][01]\d(?P<colon>:)?[0-5]\d")
_NAMED_ZONE = re.compile(rf"{'|'.join(ZONES)}|[A-Z]\w+/[A-Za-z_/-]+|[-+][01]\d")
_HALF = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_MONTH = re.compile(MONTH, re.IGNORECASE)
_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?[.,]?", re.IGNORECASE)
_INTERVAL = re.compile(r".*?(?<![\d:])(\d\d?):(\d\d) ?- ?(\d\d?):(\d\d)")


class Role(enum.Enum):
    MOMENT = "a date with its time of day"
    DATE = "a date"
    CLOCK = "a time of day"
    DURATION = "a duration"
    HALF = "AM or PM"
    ZONE = "a zone"
    MONTH = "a month's name"
    WEEKDAY = "a day of the week"
    NUMBER = "a number"
    WORDS = "words"


def role_of(name: str, cells: Sequence[str], *, compact: bool = False) -> Role:
    """`name` is empty if there is no header. With `compact`, 20260314 is a date in any column."""
    cells = [cell for cell in cells if not words.is_missing(cell)]
    is_long = not name and all(len(cell) >= len("YYYYMMDDhhmmss") for cell in cells)
    compact = (compact or is_long or words.names_date(name)) and all(map(date_spelling, cells))
    found = [date_spelling(cell) for cell in cells if compact or not looks_numeric(cell)]
    spellings = [spelling for spelling in found if spelling]
    if not cells:
        return Role.WORDS
    if 2 * len(spellings) >= len(cells):
        if not any(style_of(s).date and not has_no_real_date(s.string) for s in spellings):
            return Role.DURATION if words.names_duration(name) else Role.CLOCK
        fields = (s.groupdict().get(f) for s in spellings for f in ("hour", "minute", "second"))
        return Role.MOMENT if any(int(field or 0) for field in fields) else Role.DATE
    bare = [without_brackets(cell) for cell in cells]
    offsets = [_OFFSET.fullmatch(cell) for cell in bare]
    if all(offset and offset["colon"] for offset in offsets) or (
        (not name or words.may_name_zone(name))
        and all(o or _NAMED_ZONE.fullmatch(cell) for o, cell in zip(offsets, bare, strict=True))
    ):
        return Role.ZONE
    for role, pattern in ((Role.HALF, _HALF), (Role.WEEKDAY, _WEEKDAY), (Role.MONTH, _MONTH)):
        if all(map(pattern.fullmatch, bare)):
            return role
    return Role.NUMBER if 2 * sum(map(looks_numeric, bare)) >= len(bare) else Role.WORDS


class Roles(dict[int, Role]):
    """The role of each column that could be a part of a time, by its place."""

    def __init__(self, table: Table, taken: Collection[int], option: str) -> None:
        """`taken` has the columns that hold something else. Messages advise giving `option`."""
        self.table, self.option = table, option
        # A first column with no name is a row index.
        places = (p for p, name in enumerate(table.header) if p not in taken and (name or p))
        super().__init__({p: role_of(self.name(p), table.sample(p)) for p in places})

    def name(self, place: int) -> str:
        return "" if self.table.layout.numbered else self.table.header[place]

    def holding(self, *roles: Role) -> list[int]:
        return [place for place, role in self.items() if role in roles]

    def counting(self, part: str) -> list[int]:
        """The columns that are named for a part of a date, such as its hour."""
        named = self.holding(Role.NUMBER, Role.MONTH)
        return [place for place in named if words.part_of_date(self.name(place)) == part]

    def calendar(self) -> list[int]:
        """The columns that are named for a date's year, month and day, if there are such."""
        year, month, day = map(self.counting, CALENDAR)
        is_whole = len(month) == len(day) == len(year or self.holding(Role.MONTH)) == 1
        return [*year, *month, *day] if is_whole else []

    def as_option(self, places: Sequence[int]) -> str:
        names = [self.table.header[place] or place + 1 for place in places]
        return f"{self.option} = {json.dumps(names, ensure_ascii=False)}"


def has_no_real_date(cell: str) -> bool:
    """Spreadsheets and pandas put a time of day on their first date."""
    return cell.startswith(("1899-12-3", "1900-01-01", "12/30/1899", "12/31/1899", "30.12.1899"))


def may_be_dates(cells: Sequence[str], *, is_beside: bool) -> bool:
    """Whether they are like 03-16, or just before a time of day like 260316 or I0316."""
    form = r"[0-3]?\d([-/][0-3]?\d|\.[01]?\d\.)" + r"|([A-Z]|\d\d)[0-3]\d[0-3]\d" * is_beside
    return bool(cells) and all(re.fullmatch(form, cell) for cell in cells)


def are_intervals(cells: Sequence[str]) -> bool:
    """Whether -09:30 in 09:00-09:30 is an end, which moves with the start, and not an offset."""
    found = [_INTERVAL.fullmatch(cell) for cell in cells if words.is_date(cell)]
    spans = {
        (60 * int(parts[1]) + int(parts[2]), 60 * int(parts[3]) + int(parts[4]))
        for parts in filter(None, found)
    }
    if not spans or not all(found) or (len(spans) == 1 and "T" in cells[0]):
        return False
    starts, ends = zip(*spans, strict=True)
    return len(set(starts)) == len(set(ends)) or len(set(ends)) > 2
