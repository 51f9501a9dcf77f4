"""The clock for dates and times of day, which may be spread over several columns."""

import datetime
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from queuesweep.errors import InputError
from queuesweep.kernels.machinery.arrays import Integers
from queuesweep.tables.cells import Cells
from queuesweep.tables.dates import Stamps, Style, date_spelling, style_of
from queuesweep.tables.durations import DAY, HOUR, LONGEST, MINUTE, SECOND, UNITS
from queuesweep.tables.joined import Arrays, Piece
from queuesweep.tables.table import Table
from queuesweep.tables.times import Clock, Doubt, Times, empty_cells, scaled

_EPOCH = datetime.date(1970, 1, 1)
_YEARS = range(1700, 2251)
HHMMSS = 0  # as the unit of a number: its digits spell a time of day


class Term(NamedTuple):
    """A part of a time: the text of some columns, or a number of some `unit`."""

    places: Sequence[int]
    joiner: str = " "
    unit: int | None = None
    intervals: bool = False  # 09:00-09:30 is one, and has no offset
    dateless: bool = False  # its date, such as 1899-12-30, means nothing


class DateClock(Clock):
    """Dates, times of day, or both: the sum of its terms."""

    def __init__(
        self,
        table: Table,
        terms: Sequence[Term],
        dayfirst: bool | None,
        doubts: Sequence[Doubt] = (),
        *,
        wraps: bool = True,
    ) -> None:
        """With `wraps`, times that have no date go on past midnight."""
        super().__init__(table, [place for term in terms for place in term.places], doubts)
        self.terms, self.dayfirst, self.wraps = terms, dayfirst, wraps
        self._styles: list[dict[Style, str]] = [{} for _ in terms]

    def _has(self, feature: str) -> bool:
        return any(getattr(style, feature) for styles in self._styles for style in styles)

    @property
    def has_year(self) -> bool:
        return self._has("year")

    @property
    def has_date(self) -> bool:
        return self._has("date")

    def _read(self, piece: Piece, can_be_zero: bool) -> Arrays:
        """The `clocks` are in UTC, if their `offsets` are known.

        Dates that are yet to be added are YYYYMMDD, and negative if the day may come first.
        """
        found: Arrays = {}
        for term, styles in zip(self.terms, self._styles, strict=True):
            cells = piece.cells(term.places, can_be_zero=can_be_zero, joiner=term.joiner)
            cells.refuse(empty_cells(self.table, cells, can_be_zero))
            if term.unit == HHMMSS:
                own = {"clocks": self._spelled_clocks(cells)}
            elif term.unit is not None:
                own = {"clocks": scaled(self.table, cells, term.unit)["nanoseconds"]}
            elif pa.types.is_temporal(cells.values.type):
                own = _typed_clocks(cells, term, styles)
            else:
                own = _written_clocks(cells, term, styles)
            if len(self.terms) > 1 and "offsets" in own:  # only the last term's offsets count
                own["clocks"] = own["clocks"] + own["offsets"] * np.int64(MINUTE)
            if term is not self.terms[-1] and any(style.date for style in styles):
                for index in np.flatnonzero(own["clocks"] % DAY)[:1]:
                    cause = "it has a time of day already, so no other column can be added to it"
                    raise cells.error(index, cause)
            found |= own | {"clocks": found["clocks"] + own["clocks"]} if found else own
        if len(self.terms) > 1 and "offsets" in found:
            found["clocks"] -= found["offsets"] * np.int64(MINUTE)
        return found

    def _spelled_clocks(self, cells: Cells) -> Integers:
        digits = self.table.numbers(cells)[:, 0].astype(np.int64)
        has_seconds = max(map(len, self.table.sample(cells.places[0]))) > 4
        hours, rest = np.divmod(digits if has_seconds else 100 * digits, 10**4)
        minutes, seconds = np.divmod(rest, 100)
        wrong = (hours < 0) | (hours > 24) | (minutes > 59) | (seconds > 60)
        cells.refuse(np.flatnonzero(wrong), "is not a time of day, such as 0930")
        clocks: Integers = hours * HOUR + minutes * MINUTE + seconds * SECOND
        return clocks

    def _times(self, arrays: Arrays) -> Times:
        times, offsets, year_length = arrays["clocks"], arrays.get("offsets"), 365 * DAY
        styles = [style for own in self._styles for style in own]
        units = [term.unit or SECOND for term in self.terms if term.unit is not None]
        self.tick = min([*units, *(style.tick for style in styles)], default=DAY)
        if "dates" in arrays:
            codes, firsts, runs, lengths = _runs(arrays["dates"])
            # With no year, only a 29th of February shows that it is a leap year.
            year = 2000 if {229, -229, -2902} & set(codes.tolist()) else 2001
            year_length += DAY * (year == 2000)
            days = self._days(dict(zip(codes.tolist(), firsts.tolist(), strict=True)), year)
            midnights = (np.array(days) * DAY)[runs]
            times += midnights.repeat(lengths) if len(runs) > 1 else midnights
        for zone in {style.zone for style in styles if "/" in style.zone and self.has_date}:
            local, times = times, self._in_utc(times, zone)
            offsets = (local - times) // MINUTE
        counts_days = any(term.unit == DAY for term in self.terms)
        if self.wraps and not self.has_year and not counts_days:
            hourly = not self._has("hour") and len(self.terms) == 1
            self._unwrap(times, year_length if self.has_date else HOUR if hourly else DAY)
        return Times(times, None, offsets)

    def _days(self, indices: dict[int, int], year: int) -> list[int]:
        """The days since 1970 of some dates, which are given with the index of a row."""
        readings, failures = [], []
        for dayfirst in (False, True) if self.dayfirst is None else (self.dayfirst,):
            days = {code: _day(code, dayfirst, year) for code in indices}
            if wrong := [(indices[code], code) for code, day in days.items() if day is None]:
                failures.append(min(wrong))
            else:
                readings.append([day or 0 for day in days.values()])
        if not readings:
            index, code = max(failures)
            cause = "there is no such date"
            cause += ", with the day and the month in the order of the other rows" * (code < 0)
            if (written := abs(code) // 10000) and written not in _YEARS:
                cause = f"the year {written} must be mistyped"
            raise self.table.error(self.table.row_of(index), cause, self.place)
        examples = (pair for own in self._styles for pair in own.items() if pair[0].open_order)
        for style, example in itertools.islice(examples, 1):
            years, leading = ({-code // 10**at % 100 for code in indices} for at in (4, 2))
            if style.year == 2 and len(years) > len(leading) == 1:
                raise self._error(
                    f"{example!r} may start with its year: write years with four digits"
                )
            if np.ptp(np.subtract(readings[0], readings[-1])):
                raise self._error(
                    f"{example!r} and the other dates can be read with the day or the month first; "
                    "say which with dayfirst = true or dayfirst = false"
                )
        return readings[0]

    def _error(self, cause: str) -> InputError:
        return self.table.error(None, cause, self.place)

    def _in_utc(self, times: Integers, zone: str) -> Integers:
        import pandas as pd  # slow

        try:
            local = pd.DatetimeIndex(times.view("M8[ns]")).tz_localize(zone, ambiguous="infer")
        except Exception as error:  # its kind depends on the version of pandas
            cause = f"the times do not fit the zone {zone} ({error}): give them offsets"
            raise self._error(cause) from None
        return local.to_numpy("M8[ns]").view(np.int64).copy()

    def _unwrap(self, times: Integers, period: int) -> None:
        """Times with no date start again at midnight, which shows if the rows are in order."""
        steps = np.diff(times)
        falls = np.flatnonzero(steps < -period // 100)
        if not len(falls):
            return
        name = {HOUR: "hour", DAY: "day"}.get(period, "year")
        row = self.table.row_of(int(falls[0]) + 1)
        is_mostly_rising = 2 * len(falls) <= np.count_nonzero(steps > 0)
        if (steps[falls] < -period // 2).all():
            cause = f"the time starts again here, which is read as the next {name}"
            self.table.warn(row, cause, self.place)
            times[1:] += np.cumsum(steps < -period // 2) * period
        elif period == DAY and is_mostly_rising and steps.min() < -HOUR:
            cause = "the time goes back here, and has no date, so all rows are read as one day"
            self.table.warn(row, f"{cause}; if they are several, add a column of dates", self.place)

    def shown(self, times: Times, index: int) -> str:
        offset = 0 if times.offsets is None else int(times.offsets[index])
        seconds, fraction = divmod(int(times.nanoseconds[index]) + offset * MINUTE, SECOND)
        moment = datetime.datetime.combine(_EPOCH, datetime.time()) + datetime.timedelta(0, seconds)
        text = f"{moment:%H:%M:%S}.{fraction:09}".rstrip("0").rstrip(".")
        if times.offsets is not None:
            text += "{}{:02}:{:02}".format("+-"[offset < 0], *divmod(abs(offset), 60))
        if self.has_date:
            return f"{moment:%Y-%m-%d} {text}" if self.has_year else f"{moment:%b %d} {text}"
        days = seconds // (DAY // SECOND)
        return f"day {days + 1}, {text}" if days else text


def nanoseconds_in(cells: Cells, values: pa.Array) -> Integers:
    """Those of typed timestamps or durations. A null is 0."""
    unit, counts = UNITS[values.type.unit], values.cast(pa.int64()).fill_null(0).to_numpy()
    far = np.abs(counts) > LONGEST // unit
    cells.refuse(np.flatnonzero(far), "is too far from 1970, and must be mistyped")
    found: Integers = np.where(far, 0, counts) * unit
    return found


def _typed_clocks(cells: Cells, term: Term, styles: dict[Style, str]) -> Arrays:
    values = cells.values
    found: Arrays = {"clocks": nanoseconds_in(cells, values)}
    if getattr(values.type, "tz", None):
        local = nanoseconds_in(cells, pc.local_timestamp(values))
        found["offsets"] = ((local - found["clocks"]) // MINUTE).astype(np.int16)
    is_date = pa.types.is_timestamp(values.type)
    tick = 1 if (found["clocks"] % SECOND).any() else SECOND
    if term.dateless:
        is_date, found["clocks"] = False, found["clocks"] % DAY
    zone = "UTC" * ("offsets" in found)
    style = Style(is_date, 4 * is_date, False, True, True, False, zone, tick)
    _add_style(styles, style, cells, 0)
    return found


def _written_clocks(cells: Cells, term: Term, styles: dict[Style, str]) -> Arrays:
    found: Arrays = {"clocks": np.zeros(len(cells), np.int64)}
    for shape in cells.shapes:
        if (spelling := date_spelling(shape.text)) is None:
            cells.refuse(shape.where, "is not a date or a time of day")
            continue
        style, stamps = style_of(spelling), Stamps(shape, spelling)
        style = style._replace(zone="") if term.intervals else style
        style = style._replace(date=False, year=0, open_order=False) if term.dateless else style
        _add_style(styles, style, cells, shape.where[0])
        offsets = stamps.offsets() if style.zone == "UTC" else 0
        clocks, wrong = stamps.clocks()
        cells.refuse(shape.where[wrong], "is not a time of day")
        shape.put(found["clocks"], clocks - offsets * MINUTE)
        if style.zone == "UTC":
            shape.put(found.setdefault("offsets", np.zeros(len(cells), np.int16)), offsets)
        if style.date:
            dates = np.atleast_1d(stamps.dates()) * (-1 if style.open_order else 1)
            shape.put(found.setdefault("dates", np.zeros(len(cells), np.int32)), dates)
            for code in _runs(dates)[0].tolist() if cells.missing == "skip" else ():
                if all(_day(code, dayfirst, 2000) is None for dayfirst in (False, True)):
                    cells.refuse(shape.where[np.broadcast_to(dates == code, len(shape.where))])
    return found


def _add_style(styles: dict[Style, str], style: Style, cells: Cells, index: int) -> None:
    """Refuses one that does not go with the others. Each is kept with an example."""
    (cell,) = cells.values[index : index + 1].cast(pa.string()).to_pylist()
    for other, example in styles.copy().items():
        if style.date != other.date or bool(style.year) != bool(other.year):
            raise cells.error(index, f"{cell!r} and {example!r} do not both give a full date")
        if style.zone != other.zone:
            cause = "cannot be put in order: give every time its offset, as in +01:00, or none"
            raise cells.error(index, f"{cell!r} and {example!r} {cause}")
    styles.setdefault(style, cell)


def _runs(dates: NDArray[np.integer]) -> tuple[Integers, Integers, Integers, Integers]:
    """The distinct dates and where each first is; then each run's date among those, and length."""
    starts = np.concatenate([[0], np.flatnonzero(dates[1:] != dates[:-1]) + 1])
    codes, firsts, runs = np.unique(dates[starts], return_index=True, return_inverse=True)
    return codes.astype(np.int64), starts[firsts], runs, np.diff(starts, append=len(dates))


def _day(code: int, dayfirst: bool, default_year: int) -> int | None:
    year, month, day = abs(code) // 10000 or default_year, abs(code) // 100 % 100, abs(code) % 100
    try:
        date = datetime.date(year, *((day, month) if dayfirst and code < 0 else (month, day)))
    except ValueError:
        return None
    return (date - _EPOCH).days if year in _YEARS else None
