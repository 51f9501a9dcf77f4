"""Schedules, which can stand wherever a number can: a value for each step of time."""

import datetime
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from queuesweep import limits
from queuesweep.errors import InputError, counted, shown
from queuesweep.grid.coordinates import is_labelled
from queuesweep.grid.time import INTERVAL, Steps
from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.parameters.records import (
    TableSchema,
    ValueReader,
    ValueWriter,
    has_files,
    is_array,
)
from queuesweep.parameters.seconds import seconds_in

_TO_FIND = "find"
_SHORTEST, _LONGEST = 1e-100, 1e100


class Schedule:
    """A number that changes through time, with a value for each interval of length `step`.

    Give one for any number but N, and the model is followed through time. It can be a helper axis,
    and a formula of a schedule is a schedule. The longest sets the horizon, and the rest repeat.

    Parameters
    ----------
    values : array-like, mapping or DataArray, optional
        A list; a mapping of names to lists, which are swept; or a `DataArray` with the dimension
        `interval`, whose other dimensions are swept. Leave it out for `find` to seek a roster.
    step : float, str or timedelta
        In the unit of the model's rates, or a whole number of slots. One with a unit of its own,
        such as "30min", becomes seconds.

    Attributes
    ----------
    values : numpy.ndarray, dict, DataArray or None
        A copy of what was given, as floats.
    step : float
        The length of each interval.

    Raises
    ------
    InputError
        If there are no numbers or more than a million, or `step` is not a length of time above 0.

    Examples
    --------
    >>> import queuesweep as qs
    >>> rush = qs.Schedule([3, 6, 2], step=2)
    >>> qs.solve("mmc", lam=rush, mu=1, K=4).mean_number.values.round(2).tolist()
    [1.74, 5.5, 6.36]
    """

    def __init__(
        self, values: Any = None, step: float | str | datetime.timedelta | None = None
    ) -> None:
        self.step, self._in_seconds = length_above_0("step", step)
        self.values: Any = None
        self._steps = Steps(self.step, ())
        if isinstance(values, Mapping) and values:
            self.values = {str(name): _checked(row) for name, row in values.items()}
            self._steps = Steps(self.step, tuple(self.values.values()), tuple(self.values))
        elif is_labelled(values) and (values.ndim > 1 or INTERVAL in values.dims):
            if INTERVAL not in values.dims:
                raise InputError(
                    f"a schedule has the dimensions {values.dims}: "
                    f"the one that runs through time must be called {INTERVAL}"
                )
            array = values.transpose(..., INTERVAL)
            self.values = array.copy(data=_checked(array.values, array.ndim))
            # A result's single parameters come along with its variables, and may be given anew.
            along = [name for name, c in array.coords.items() if INTERVAL in c.dims or not c.dims]
            others = array.drop_vars(along).isel({INTERVAL: 0})
            self._steps = Steps(self.step, (self.values.values,), others=others)
        elif values is not None:
            self.values = _checked(values)
            self._steps = Steps(self.step, (self.values,))

    def __repr__(self) -> str:
        step = f"{shown(self.step)}{' s' * self._in_seconds}"
        if self.values is None:
            return f"<Schedule to find, in steps of {step}>"
        count = max(array.shape[-1] for array in self._steps.arrays)
        return f"<Schedule of {counted(count, 'step')} of {step}>"


def length_above_0(name: str, given: Any, *, infinite: bool = False) -> tuple[float, bool]:
    """A single length of time, and whether it had a unit and so is in seconds."""
    seconds = seconds_in(given)
    length = given.item() if getattr(given, "ndim", None) == 0 and seconds is None else given
    length = math.inf if isinstance(length, str) and length.lower() == "inf" else length
    length = length if seconds is None else seconds
    is_number = isinstance(length, numbers.Real) and not isinstance(length, bool)
    if not is_number or not (_SHORTEST <= length <= _LONGEST or (infinite and length == math.inf)):
        raise InputError(
            f"{name} = {shown(given)} is not allowed: it must be one length of time above 0, "
            f'such as 1800 or "30min"{", or inf" * infinite}'
        )
    return float(length), seconds is not None


def _checked(values: Any, ndim: int = 1) -> Floats:
    if (
        isinstance(values, str | bytes)
        or hasattr(values, "columns")
        or hasattr(values, "__fspath__")
    ):
        raise InputError(
            f"a schedule takes numbers, and not {shown(values)}: give one column of a table, or in "
            'a study file write { schedule = "FILE", column = "NAME", step = 1800 }'
        )
    if hasattr(values, "__len__") and np.ndim(
        values[:0] if isinstance(values, range | list) else values
    ):
        if (count := len(values) if ndim == 1 else values.shape[-1]) > limits.STEPS:
            raise InputError(f"a schedule has {count:,} values: it can have {limits.STEPS:,}")
        try:
            given = np.asarray(np.ma.filled(values, np.nan) if np.ma.is_masked(values) else values)
            found = given.astype(np.float64) if given.dtype.kind in "iufOU" else np.zeros(0)
        except (ValueError, TypeError, OverflowError):
            found = np.zeros(0)
        if found.ndim == ndim and found.size:
            for place in np.argwhere(np.isnan(found))[:1]:
                raise InputError(f"step {place[-1]:,} of a schedule, counting from 0, has no value")
            found.flags.writeable = False
            return found
    raise InputError(
        f"a schedule of {shown(values)} is not allowed: it must be a flat list of numbers, a "
        f"mapping of names to such lists, or a DataArray with the dimension {INTERVAL}"
    )


class _Schema(TableSchema):
    schedule: Any
    step: Any
    column: str | int | list[str | int] | None = None


def read_schedule(name: str, data: Mapping[str, Any], reader: ValueReader) -> Schedule:
    table = _Schema.check(data, name)
    values = table.schedule
    if values == _TO_FIND:
        values = None
    elif has_files(data, "schedule") and not any(
        map(_is_number, values if isinstance(values, list) else ())
    ):
        values = _from_file(table, reader)
    elif extra := sorted(data.keys() - {"schedule", "step"}):
        raise InputError(f"{extra[0]} in {name} is for a schedule that is read from a file")
    elif isinstance(values, Mapping) and is_array(values):
        values = reader.axis(name, values)
    try:
        return Schedule(values, table.step)
    except InputError as error:
        raise InputError(f"in {name}, {error}") from None


def _is_number(item: Any) -> bool:
    return not isinstance(item, str) or item in ("inf", "-inf")


def _from_file(table: _Schema, reader: ValueReader) -> Any:
    # The table reader is slow to import, and most studies have no files.
    from queuesweep.tables.schedules import columns_by_step
    from queuesweep.tables.series import Series
    from queuesweep.tables.sources import Reading

    is_list = isinstance(table.column, list)
    columns = table.column if isinstance(table.column, list) else [table.column]
    found = columns_by_step(
        Series(reader.files(table.schedule), Reading(**table.shared())),
        [column for column in columns if column is not None],
        seconds_in(table.step) or math.nan,
    )
    return found if is_list else next(iter(found.values()))


def write_schedule(schedule: Schedule, writer: ValueWriter) -> dict[str, Any]:
    values = _TO_FIND if schedule.values is None else writer.plain("", schedule.values)
    step = (
        np.format_float_positional(schedule.step, trim="-") + "s"
        if schedule._in_seconds
        else schedule.step
    )
    return {"schedule": values, "step": step}
