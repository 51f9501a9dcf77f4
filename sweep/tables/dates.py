"""Dates and times of day, in their usual spellings."""

import functools
import re
from typing import Any, NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Flags, Integers
from queuesweep.tables.durations import DAY, MINUTE, SECOND
from queuesweep.tables.shapes import CellShape

# How each month's name starts, in English, German, French and Spanish.
_MONTHS = (
    *("jan|ene", "feb|f[eé]v", "m[aä]r|mrz", "a[pvb]r", "ma[yi]", "jun|juin", "jul|juil"),
    *("aug|ao[uû]|ago", "sep", "o[ck]t", "nov", "d[eéi][cz]"),
)
# Hours ahead of UTC. Where a name has two uses, the North American or European one.
ZONES = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **{"BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "JST": 9},
}
MONTH = rf"(?P<name>({'|'.join(_MONTHS)})[^\W\d_]{{0,7}})\.?"
_DAY = r"(?P<day>\d\d?)(st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d(?![:\d]))"
_DATES = (
    r"(?P<year>\d{4})[-/.:年] ?(?P<month>\d\d?)[-/.:月] ?(?P<day>\d\d?)[.日]?",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[-T _])",
    r"(?P<month>\d\d?)(?P<mark>[-/.]) ?(?P<day>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)",
    rf"(?P<year>\d{{4}})[-/ ]{MONTH}[-/ ]{_DAY}",
    rf"{_DAY}[-/ ]?{MONTH}(,?[-/ ]?{_YEAR})?",
    rf"{MONTH}[-/ ]+{_DAY}(,?[-/ ]{_YEAR})?",
)
_SECONDS = r"(?P<second>\d\d)([.,:](?P<fraction>\d+))?"
# After a time of day: AM or PM, a zone, and then an offset or the end of an interval.
_ZONE = (
    r"( ?(?P<half>[ap])\.?m\.?)?( ?(?P<zone>(?-i:Z|z|[A-Z]{2,5}|[A-Z]\w+/[A-Za-z_/-]+)))?"
    r"( ?(?P<sign>[-+−])(?P<hours>\d\d?)(:?(?P<minutes>\d\d))?"
    r"(?! ?[ap]m)( [A-Z]+| ?\(.*\)|\[\D*\])?"
    r"| ?([-–—]|to) ?\d\d?(:\d\d){1,2}( ?(?P<end_half>[ap])m)?)?"
)
_CLOCK = rf"(?P<hour>\d\d?)(?P<colon>[-:.]?)(?P<minute>\d\d)((?P=colon){_SECONDS})?{_ZONE}"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        *(
            rf"([^\W\d]{{2,10}}\.?,? +)??{date}((T|[_:-]|,? *(at |@ |- )?)(?<!\d){_CLOCK}"
            r"( (?P<late_year>\d{4}))?|Z)?"
            for date in _DATES
        ),
        r"(?P<year>(19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)"
        r"((?P<hour>\d\d)(?P<minute>\d\d)((?P<second>\d\d)(\.(?P<fraction>\d+))?)?)?",
        r"(?P<year>3[2-9]|[4-9]\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",  # 99 is no day
        r"(?P<minute>\d\d?):(?P<second>\d\d)[.,](?P<fraction>\d+)",
        r"((?P<days>\d{1,5}) days?,? )?"
        rf"(?P<hour>\d{{1,6}}):(?P<minute>\d\d)(:{_SECONDS})?{_ZONE}",
    )
]


def without_brackets(cell: str) -> str:
    """A log sets its times apart, as in [09:00:00]: and the like."""
    text = cell.removeprefix("[").rstrip(":,")
    return text if "[" in text else text.removesuffix("]")


@functools.lru_cache(2**12)
def date_spelling(cell: str) -> re.Match[str] | None:
    if not 4 <= len(cell) <= 100:
        return None
    text = " ".join(without_brackets(cell).split())
    return next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)


class Style(NamedTuple):
    """What a spelling says."""

    date: bool
    year: int  # the count of its digits
    open_order: bool  # 01/02/2024 does not say which is the month
    clock: bool
    hour: bool
    half: bool  # AM or PM
    zone: str  # "" for none, "UTC" if the offset is known, or else the zone's name
    tick: int  # the nanoseconds that its last digit stands for


def style_of(spelling: re.Match[str]) -> Style:
    part = spelling.groupdict().get
    zone = part("zone") or ""
    fraction = 10 ** max(9 - len(part("fraction") or ""), 0)
    return Style(
        date=bool(part("day")),
        year=len(part("year") or part("late_year") or ""),
        open_order=part("mark") in ("/", "-"),
        clock=bool(part("minute")),
        hour=bool(part("hour")),
        half=bool(part("half")),
        zone="UTC" if part("sign") or zone.upper() in ZONES else zone,
        tick=fraction if part("second") else MINUTE if part("minute") else DAY,
    )


class Stamps:
    """The cells of one shape."""

    def __init__(self, shape: CellShape, spelling: re.Match[str]) -> None:
        self.shape, self.spelling, self.parts = shape, spelling, spelling.groupdict()

    def _field(self, name: str, width: int = 0) -> Any:
        """An array, or one number if all cells agree. `width` cuts it, or fills it with zeros."""
        if not (digits := self.parts.get(name)):
            return 0
        before = self.spelling.string[: self.spelling.start(name)]
        first, count = len(re.findall("[0-9]", before)), min(len(digits), width or len(digits))
        field: Any = int(digits[:count])
        if not self.shape.is_constant(first, first + count):
            field = self.shape.number(first, first + count)
        return field * 10 ** (width - count) if width > count else field

    def dates(self) -> Integers | int:
        """As the digits YYYYMMDD, unchecked. An open order is given as written.

        A year that is not written is 0.
        """
        year = self._field("late_year" if self.parts.get("late_year") else "year")
        if style_of(self.spelling).year == 2:
            year += 1900 + 100 * (year < 69)
        month, day = self._field("month"), self._field("day")
        if name := self.parts.get("name"):
            month = 1 + [bool(re.match(start, name.lower())) for start in _MONTHS].index(True)
        if self.parts.get("mark") == ".":
            month, day = day, month
        dates: Integers | int = year * 10000 + month * 100 + day
        return dates

    def clocks(self) -> tuple[Integers | int, Flags]:
        """Nanoseconds since midnight, and which of them are no time of day."""
        hour, minute, second = map(self._field, ("hour", "minute", "second"))
        half = (self.parts.get("half") or "").lower()
        last_hour = {"a": 12, "p": 23}.get(half, 24 if self.parts.get("day") else 10**6)
        wrong = np.zeros(len(self.shape.where), bool)
        is_unclear = not half and bool(self.parts.get("end_half"))  # 11:30-12:00 PM
        for fault in filter(np.any, (hour > last_hour, minute > 59, second > 60, is_unclear)):
            wrong |= fault
        if half:
            hour = hour % 12 + 12 * (half == "p")
        seconds = (hour + 24 * self._field("days")) * 3600 + minute * 60 + second
        return seconds * SECOND + self._field("fraction", 9), wrong

    def offsets(self) -> Integers | int:
        """Minutes ahead of UTC; 0 if that is not known."""
        if sign := self.parts.get("sign"):
            minutes: Integers | int = self._field("hours") * 60 + self._field("minutes")
            return minutes if sign == "+" else -minutes
        return 60 * ZONES.get((self.parts.get("zone") or "").upper(), 0)
