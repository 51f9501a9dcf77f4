"""Logs: the arrival and the duration of each request."""

import datetime
import functools
import json
import math
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import xxhash
from numpy.typing import NDArray

from queuesweep import limits
from queuesweep.errors import InputError, counted, shown
from queuesweep.grid.time import multiples
from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.logs import Requests, snapped
from queuesweep.parameters.length import Length, has_unit
from queuesweep.parameters.recordings import reduced
from queuesweep.parameters.schedule import Schedule, length_above_0
from queuesweep.parameters.ticks import in_ticks

_SECOND, _DAY = 10**9, 86_400  # in nanoseconds, and in seconds
_ANY_LENGTH = Length()
_STORED_TYPES = ("|u1", "<u2", "<u4", "<f8")


class Log:
    """Requests, each with the time at which it arrives and the time that its service takes.

    The model `servers` plays a log. `len(log)` is the number of requests. One that was read from a
    table shows its rows, the columns used, and its first and last time when it is printed.

    Parameters
    ----------
    arrival : array-like
        Numbers, dates or timedeltas, in any order. Requests that arrive together keep their order.
    duration : array-like, or one value for all
        Numbers or timedeltas, each 0 or more.
    patience : array-like, or one value for all, optional
        How long each request waits before it gives up. It can be inf.

    Attributes
    ----------
    arrival : numpy.ndarray
        The times in order, as read-only floats. With dates or timedeltas all times are in seconds,
        and dates count from the midnight before the first. Otherwise the unit is your own.
    duration : numpy.ndarray
        The durations, in the same order and unit.
    origin : dict
        The table that makes this log in a study file, if it was read or drawn. A result that has
        no room for the log keeps this, so that a rerun can make it again.

    Raises
    ------
    InputError
        If a time is missing, a duration is negative, the lengths differ, or there are more than
        100 million requests.

    Examples
    --------
    >>> import queuesweep as qs
    >>> log = qs.Log([0, 1, 2, 3, 4, 9], [4, 3, 5, 1, 2, 1])
    >>> log
    <Log of 6 requests, 0.6667 a unit of time, mean duration 2.667>
    >>> qs.solve("servers", log=log, K=[1, 2, 3], measures="max_wait").max_wait.values.tolist()
    [9.0, 2.0, 1.0]
    """

    _NOUN: ClassVar = "log"
    _FILES: ClassVar = "file"
    _VALUES: ClassVar = "requests"

    def __init__(self, arrival: Any, duration: Any, patience: Any = None) -> None:
        is_list = hasattr(arrival, "__len__") and getattr(arrival, "ndim", 1) == 1
        if not is_list or isinstance(arrival, str | bytes | Mapping) or not len(arrival):
            is_table = isinstance(arrival, str) or hasattr(arrival, "columns")
            advice = "; read_log reads a table" * is_table
            raise InputError(
                f"arrival = {shown(arrival)} is not allowed: "
                f"a Log takes a flat list with the time of each request, at least one{advice}"
            )
        check_count(len(arrival))
        start, base, in_seconds = None, 0, False
        if dated := _dates(arrival):
            nanoseconds, offset = dated
            first = int(nanoseconds.min()) // _SECOND
            start, base = midnight_before(first, offset)
            arrival = (nanoseconds - first * _SECOND) / _SECOND
        given = {"arrival": arrival, "duration": duration}
        given |= {} if patience is None else {"patience": patience}
        times = {"patience": np.zeros(0)}
        for name, values in given.items():
            times[name], has_one = lengths(name, values, len(arrival))
            in_seconds |= has_one
        self._hold(times, base, start, in_seconds or start is not None)

    def _hold(
        self, times: Mapping[str, Floats], base: int, start: str | None, in_seconds: bool
    ) -> None:
        """Arrivals count from `base`, which keeps them exact. `start` is the date of time 0."""
        arrival, duration, patience = times["arrival"], times["duration"], times["patience"]
        if (arrival[1:] < arrival[:-1]).any():
            order = np.argsort(arrival, kind="stable")
            arrival, duration = arrival[order], duration[order]
            patience = patience[order] if len(patience) else patience
        self._requests, shift = in_ticks(arrival, duration, patience)
        self._base, self._start, self._in_seconds = base + shift, start, in_seconds
        self.origin: dict[str, Any] = {}
        self._account = ""
        # Whole ticks give these back, so they need no memory until they are asked for.
        if not self._requests.is_whole:
            vars(self).update(arrival=arrival + base if base else arrival, duration=duration)
        _freeze(*self._requests[:3], *(vars(self).get(name) for name in ("arrival", "duration")))

    @classmethod
    def _of(
        cls, times: Mapping[str, Floats], base: int, start: str | None, in_seconds: bool
    ) -> Self:
        """From times that have been checked, and that nobody else holds."""
        log = cls.__new__(cls)
        log._hold(times, base, start, in_seconds)
        return log

    @functools.cached_property
    def arrival(self) -> Floats:
        """When each request arrives."""
        ticks, scale = self._requests.arrival, self._requests.scale
        is_exact = abs(self._base) * scale + ticks[-1] < 2**53
        times = (self._base * scale + ticks) / scale if is_exact else self._base + ticks / scale
        _freeze(times)
        return times

    @functools.cached_property
    def duration(self) -> Floats:
        """How long the service of each request takes."""
        _freeze(lengths := self._requests.duration / self._requests.scale)
        return lengths

    def rates(self, step: float | str | datetime.timedelta) -> Schedule:
        """Count the arrivals in each interval, and give their rates as a schedule.

        Parameters
        ----------
        step : float, str or timedelta
            The length of an interval. They run from 0 on the log's clock, which for dates is the
            midnight before the first arrival, to the one that has the last arrival.

        Returns
        -------
        Schedule
            The arrivals in each interval, divided by `step`.

        Raises
        ------
        InputError
            If an arrival comes before time 0, or there would be more than a million intervals.

        Examples
        --------
        >>> import queuesweep as qs
        >>> qs.Log([0, 1, 2, 3, 4, 9], 1).rates(4).values.tolist()
        [1.0, 0.25, 0.25]
        """
        length, in_seconds = length_above_0("step", step)
        if in_seconds:
            self._check_has_unit("step")
        arrival, _, _, scale, _ = self._requests
        bounds = snapped(multiples(length, self._intervals("step", length)) * scale)
        return Schedule(
            np.diff(np.searchsorted(arrival, bounds - self._base * scale)) / length, step
        )

    def _intervals(self, name: str, length: float) -> int:
        """How many it takes from time 0 to hold every arrival."""
        first, last = (self._base + self._requests.arrival[[0, -1]] / self._requests.scale).tolist()
        if first < 0:
            raise InputError(
                f"intervals count from time 0, but the log begins at {shown(first)}: "
                "take its first time from every arrival"
            )
        if last / length >= limits.STEPS:
            advice = "; if the log begins long after 0, take its first time from every arrival"
            raise InputError(
                f"{name} = {shown(length)} cuts the time from 0 to the log's end, {shown(last)}, "
                f"into more than {limits.STEPS:,} intervals{advice * (2 * first > last)}"
            )
        if first > 1000 * max(last - first, length):
            warnings.warn(
                f"intervals count from time 0, but the log begins at {shown(first)}, so "
                f"{int(first / length):,} of them are empty: give its times as dates, or take "
                "its first time from every arrival",
                stacklevel=1,
            )
        return math.floor(snapped(np.array(last / length))) + 1

    def _check_has_unit(self, name: str) -> None:
        if not self._in_seconds:
            raise InputError(
                f"{name} has a unit, but the times of the log are plain numbers with none: "
                "give a number in the log's own unit, or give the log a unit"
            )

    def __len__(self) -> int:
        return len(self._requests.arrival)

    def __repr__(self) -> str:
        account = f": {self._account}" if self._account else ""
        return f"<Log of {counted(len(self), 'request')}, {self._means}{account}>"

    @property
    def _means(self) -> str:
        arrival, duration, _, scale, _ = self._requests
        rate = len(self) * scale / span if (span := arrival[-1] - arrival[0]) else math.inf
        per, unit = ("second", " s") if self._in_seconds else ("unit of time", "")
        return f"{rate:.4g} a {per}, mean duration {duration.mean() / scale:.4g}{unit}"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self)

    # The stored form is a line of JSON, and then the gaps, the durations and any patience, in
    # ticks. Each has the narrowest type that holds it. Arrivals that are not whole are as they are.

    @functools.cached_property
    def _header(self) -> bytes:
        requests = self._requests
        clock = {"base": self._base, "start": self._start, "seconds": self._in_seconds}
        types = [_narrowest(column) for column in self._columns()]
        found = {
            "count": len(self),
            "scale": requests.scale,
            "whole": requests.is_whole,
            "types": types,
        }
        return json.dumps(found | clock).encode() + b"\n"

    def _columns(self) -> list[Floats]:
        arrival, duration, patience, _, is_whole = self._requests
        times = np.diff(arrival, prepend=0) if is_whole else arrival
        return [times, duration, patience][: 2 + bool(len(patience))]

    @functools.cached_property
    def _checksum(self) -> str:
        digest = xxhash.xxh3_128(self._header)
        for column in self._requests[:3]:
            digest.update(np.asarray(column, "<f8").data)
        return digest.hexdigest()

    @property
    def _packed_size(self) -> int:
        return len(self) * sum(
            np.dtype(kind).itemsize for kind in json.loads(self._header)["types"]
        )

    @property
    def _packed(self) -> bytes:
        typed = zip(self._columns(), json.loads(self._header)["types"], strict=True)
        return b"".join([self._header, *(np.asarray(column, kind).data for column, kind in typed)])

    @classmethod
    def _unpacked(cls, packed: bytes, origin: Mapping[str, Any]) -> Self:
        at = packed.index(b"\n") + 1
        header, columns = json.loads(packed[:at]), []
        for kind in header["types"]:
            values = np.frombuffer(
                packed, _STORED_TYPES[_STORED_TYPES.index(kind)], header["count"], at
            )
            columns.append(values.astype(np.float64))
            at += values.nbytes
        arrival = np.cumsum(columns[0], out=columns[0]) if header["whole"] else columns[0]
        log, patience = cls.__new__(cls), [*columns, np.zeros(0)][2]
        log._requests = Requests(arrival, columns[1], patience, header["scale"], header["whole"])
        log._base, log._start, log._in_seconds = header["base"], header["start"], header["seconds"]
        log.origin, log._account = dict(origin), ""
        _freeze(*log._requests[:3])
        return log


def _freeze(*arrays: Any) -> None:
    for array in arrays:
        if array is not None:
            array.flags.writeable = False


def _narrowest(ticks: Floats) -> str:
    head = ticks[:100]
    if (head == np.rint(head)).all() and (ticks == np.rint(ticks)).all() and ticks.min() >= 0:
        largest = ticks.max()
        return next((k for k in _STORED_TYPES[:-1] if largest <= np.iinfo(np.dtype(k)).max), "<f8")
    return "<f8"


def check_count(count: float) -> None:
    if count > limits.LOG_REQUESTS:
        raise InputError(f"the log has {count:,.0f} requests: it can have {limits.LOG_REQUESTS:,}")


def midnight_before(first: int, offset: int | None) -> tuple[str, int]:
    """For a second in UTC, on a clock that is `offset` minutes ahead of that if this is known.

    Returns the midnight on that clock, and the seconds since.
    """
    days, base = divmod(first + 60 * (offset or 0), _DAY)
    zone = None if offset is None else datetime.timezone(datetime.timedelta(minutes=offset))
    midnight = datetime.datetime(1970, 1, 1, tzinfo=zone) + datetime.timedelta(days)
    return midnight.isoformat(), base


def _dates(values: Any) -> tuple[Integers, int | None] | None:
    """If these are dates: their nanoseconds in UTC, and the offset of the first in minutes."""
    kind, first = getattr(getattr(values, "dtype", None), "kind", "O"), next(iter(values))
    if kind != "M" and not isinstance(first, datetime.date | np.datetime64):
        return None
    import pandas as pd  # slow

    given = pd.Series(values.values if hasattr(values, "dims") else values)
    is_zoned = getattr(first, "tzinfo", None) is not None
    try:
        times = pd.DatetimeIndex(pd.to_datetime(given, utc=is_zoned)).as_unit("ns")
    except (ValueError, TypeError) as error:
        raise InputError(f"arrival cannot be read as dates: {error}") from None
    for index in np.flatnonzero(times.isna())[:1]:
        raise InputError(f"request {index:,} of the log has no arrival")
    nanoseconds = times.to_numpy("M8[ns]").view(np.int64)
    offset = given.iloc[nanoseconds.argmin()].utcoffset() if is_zoned else None
    return nanoseconds, None if offset is None else offset // datetime.timedelta(minutes=1)


def lengths(name: str, values: Any, count: int | None = None) -> tuple[Floats, bool]:
    """A checked copy of a log's column, and whether it had a unit and so is in seconds."""
    given = _as_array(name, values)
    if given.dtype.kind == "m":
        found, in_seconds = np.asarray(given / np.timedelta64(1, "s")), True
    elif given.dtype.kind in "iuf":
        found, in_seconds = given.astype(np.float64), False
    else:
        found, in_seconds = _ANY_LENGTH.convert(name, given), has_unit(given)
    if count is not None and not found.ndim:
        found = np.full(count, found)
    if found.ndim != 1 or not len(found) or len(found) != (count or len(found)):
        wanted = f"{count:,} values, as arrival has" if count else "a flat list of values"
        raise InputError(f"{name} = {shown(values)} is not allowed: it must have {wanted}")
    low = -limits.LOG_TIME if name == "arrival" else 0
    high = math.inf if name == "patience" else limits.LOG_TIME
    if not low <= found.min() <= found.max() <= high:
        index = int(np.argmin((found >= low) & (found <= high)))
        allowed = "a finite time" if low else "0 or more" + ", and finite" * (high < math.inf)
        raise InputError(
            f"request {index:,} of the log has the {name} {shown(found[index])}: "
            f"it must be {allowed}"
        )
    return found, in_seconds


def _as_array(name: str, values: Any) -> NDArray[Any]:
    try:
        return np.asarray(
            values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values
        )
    except ValueError:
        raise InputError(
            f"{name} = {shown(values)} is not allowed: it must be a flat list"
        ) from None
