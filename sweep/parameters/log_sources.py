"""Makes logs: from a table of requests, or by drawing them."""

import datetime
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from queuesweep.errors import InputError, shown
from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.parameters.choice import FLAG
from queuesweep.parameters.length import Length, has_unit
from queuesweep.parameters.log import Log, check_count, lengths, midnight_before
from queuesweep.parameters.number import Number
from queuesweep.parameters.recordings import origin_of
from queuesweep.parameters.records import ValueWriter
from queuesweep.parameters.schedule import Schedule, write_schedule

_log = logging.getLogger("queuesweep")
_RATE = Number(1e-50, 1e50, text="a rate above 0")
_MEAN, _CV = Length(0, 1e50), Number(0, 100)
_COUNT, _SEED = Number(1, whole=True), Number(0, 2**53, whole=True)
_MOST_VALUES_KEPT = 10**4  # in the origin of a log, so that it can be drawn again


def read_log(
    file: Any,
    *,
    time: str | int | Sequence[str | int] | None = None,
    duration: str | int | None = None,
    end: str | int | Sequence[str | int] | None = None,
    patience: str | int | None = None,
    unit: str | None = None,
    duration_unit: str | None = None,
    gaps: bool = False,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, Any] | None = None,
    missing: str = "error",
) -> Log:
    """Read a log from a table with a row for each request, in any order.

    With dates or a `unit`, the log's times are in seconds. Otherwise they stay in the file's own
    unit. No other column is kept.

    Parameters
    ----------
    file : str, path-like, open file, list or DataFrame
        Any table that `read_trace` takes.
    time : str or int, or a list of them, optional
        The column of arrivals, as for `read_trace`.
    duration : str or int, optional
        The column of service times, or a formula of columns, such as "talk + wrap". Cells can be
        plain numbers, or be written as 0:04:12, 1-02:00:00, 250ms or PT4M12S. A negative one counts
        as missing.
    end : str or int, or a list of them, optional
        The column of the times at which services end, in place of `duration`. An end with no date
        is within a day of its arrival. Any wait in between is taken for service.
    patience : str or int, optional
        The column or formula of how long each request would wait before it gives up.
    unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of plain numbers.
    duration_unit : str, optional
        The unit of plain numbers in `duration` and `patience`, if it differs. For cells such as
        04:12 it is that of the last part: "s" or "min".
    gaps : bool, default False
        Whether the times are those between one arrival and the next.
    dayfirst : bool, optional
        Whether 01/02/2026 is in February, if no other date in the file shows it.
    sheet : str or int, optional
        The name of a workbook's sheet. By default it is the first that has a table.
    encoding : str, optional
        The code page of text that is not Unicode, such as "cp1250".
    decimal : {".", ","}, optional
        The decimal mark, if the file does not show which it uses.
    where : mapping, optional
        Chooses the rows in which each column named has that value, or one of a list of values.
    missing : {"error", "skip", "zero"}, default "error"
        What an empty or unreadable cell means. Skipping gives one warning, with a count.

    Returns
    -------
    Log
        The requests, with the file and these options as their `origin`.

    Raises
    ------
    InputError
        If the table cannot be read, or could be read in more than one way. The message says where
        the fault is, or which argument would remove the doubt.

    Examples
    --------
    >>> import queuesweep as qs
    >>> rows = "start,talk", "2026-03-16 09:00,0:04:10", "2026-03-16 09:02,0:01:00"
    >>> with open("calls.csv", "w") as file:
    ...     print(*rows, sep="\\n", file=file)
    >>> log = qs.read_log("calls.csv", duration="talk")
    >>> log.arrival.tolist(), log.duration.tolist()
    ([32400.0, 32520.0], [250.0, 60.0])
    """
    # The table reader is slow to import, and most studies have no files.
    from queuesweep.tables.clocks import Timing
    from queuesweep.tables.durations import unit_length
    from queuesweep.tables.logs import Service, requests_in
    from queuesweep.tables.series import Series
    from queuesweep.tables.sources import Reading

    gaps = bool(FLAG.index("gaps", gaps))
    dayfirst = None if dayfirst is None else bool(FLAG.index("dayfirst", dayfirst))
    scale, own_scale = (
        None if name is None else unit_length(name) for name in (unit, duration_unit)
    )
    reading = Reading(sheet, encoding, decimal, where, missing)
    table = Series(file, reading)
    found = requests_in(
        table, Timing(time, scale, dayfirst, gaps), Service(duration, end, patience, own_scale)
    )
    start, base = None, found.base
    if found.is_dated:
        start, base = midnight_before(base, found.offset)
    log = Log._of(found.times, base, start if found.has_year else None, found.in_seconds)
    options = {"time": time, "duration": duration, "end": end, "patience": patience, "unit": unit}
    more = {"duration_unit": duration_unit, "gaps": gaps or None, "dayfirst": dayfirst}
    log.origin = origin_of("file", table.paths, options | more | vars(reading))
    log._account = table.account()
    _log.info("Read %s. That is %s.", log._account, log._means)
    return log


def draw_log(
    lam: float | Schedule,
    duration: float | str | datetime.timedelta | Any,
    *,
    cv: float = 0,
    requests: int = 10**6,
    seed: int = 0,
) -> Log:
    """Draw a log with Poisson arrivals, and durations from any law.

    Answers on a drawn log are those of one sample. Try a few seeds to see how much they move. The
    arrivals do not depend on `duration` or `cv`, so logs that differ in those compare well.

    Parameters
    ----------
    lam : float or Schedule
        The arrival rate, or a schedule of rates, which repeats. It is per second if `duration` has
        a unit.
    duration : float, str, timedelta, array-like or SciPy distribution
        The mean of a gamma law, such as 0.02 or "20ms"; observed values to draw from; or the
        distribution itself.
    cv : float, default 0
        With a mean, the standard deviation over that mean: 0 is fixed, and 1 is exponential.
    requests : int, default 1,000,000
        How many to draw.
    seed : int, default 0
        The same seed gives the same log.

    Returns
    -------
    Log
        The requests. The first arrives one gap after time 0.

    Raises
    ------
    InputError
        If an argument is out of range, or the law gives a negative duration.

    Examples
    --------
    >>> import queuesweep as qs
    >>> log = qs.draw_log(2, 30, cv=1.5, requests=1000)
    >>> len(log), bool(25 < log.duration.mean() < 35)
    (1000, True)
    """
    rate: Any = _checked_rates(lam) if isinstance(lam, Schedule) else _RATE.single("lam", lam)
    cv = _CV.single("cv", cv)
    count, seed = int(_COUNT.single("requests", requests)), int(_SEED.single("seed", seed))
    check_count(count)
    # NumPy keeps the streams of RandomState the same in every version, as a rerun needs.
    for_gaps, for_durations = (np.random.PCG64([seed, stream]) for stream in range(2))
    durations, in_seconds, given = _drawn(duration, cv, count, for_durations)
    gaps = np.random.RandomState(for_gaps).standard_exponential(count)
    arrival = np.cumsum(gaps, out=gaps)
    if isinstance(lam, Schedule):
        arrival, in_seconds = _on_schedule(arrival, rate, lam.step), in_seconds or lam._in_seconds
        rate = write_schedule(lam, ValueWriter({}, ()))
    else:
        arrival /= rate
    log = Log._of(
        {"arrival": arrival, "duration": durations, "patience": np.zeros(0)}, 0, None, in_seconds
    )
    if given is not None:
        log.origin = {"lam": rate, "duration": given, "cv": cv, "requests": count, "seed": seed}
    return log


def _checked_rates(lam: Schedule) -> Floats:
    rates = lam.values
    is_list = isinstance(rates, np.ndarray) or getattr(rates, "ndim", 0) == 1
    if not is_list or rates.min() < 0 or _RATE.violations(np.asarray(rates.max())):
        raise InputError(
            f"lam = {lam} is not allowed: it must list rates, 0 or more, and not all 0"
        )
    return np.asarray(rates)


def _on_schedule(expected: Floats, rates: Floats, step: float) -> Floats:
    """The times by which so many arrivals are expected."""
    by_step = np.append(0, (rates * step).cumsum())
    laps, rest = np.divmod(expected, by_step[-1])
    place = np.searchsorted(by_step, rest, "right") - 1
    return np.asarray((laps * len(rates) + place) * step + (rest - by_step[place]) / rates[place])


def _drawn(
    duration: Any, cv: float, count: int, stream: np.random.PCG64
) -> tuple[Floats, bool, Any]:
    """Durations, whether they are seconds, and what a study file would give for them, if it can."""
    random = np.random.RandomState(stream)
    is_law = hasattr(duration, "cdf")
    if not is_law and not np.ndim(duration):
        mean, in_seconds = _MEAN.single("duration", duration), has_unit(duration)
        values = random.gamma(cv**-2, mean * cv**2, count) if cv > 1e-9 else np.full(count, mean)
        return values, in_seconds, f"{mean!r}s" if in_seconds else mean
    if cv:
        raise InputError(f"cv = {shown(cv)} is not allowed: it goes with a mean as the duration")
    if is_law:
        if hasattr(duration, "rvs"):
            values = duration.rvs(size=count, random_state=random)
        else:
            values = duration.sample(count, rng=np.random.Generator(stream))
        return *lengths("duration", values, count), None
    observed, in_seconds = lengths("duration", duration)
    kept = observed[: _MOST_VALUES_KEPT + 1].tolist()
    given = [f"{value!r}s" for value in kept] if in_seconds else kept
    values = observed[random.randint(len(observed), size=count, dtype=np.int64)]
    return values, in_seconds, given if len(kept) <= _MOST_VALUES_KEPT else None
