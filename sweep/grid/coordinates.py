"""Gathers what the user gave into dimensions and coordinates that agree with each other."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep import limits
from queuesweep.errors import InputError, listed, shown, unknown
from queuesweep.grid.fields import Guard, Numbers
from queuesweep.grid.formulas import Derived, Formula
from queuesweep.grid.sources import Sought, Source, Stored
from queuesweep.grid.spans import Generated, Span, check_length
from queuesweep.grid.time import PIECE, Steps, by_interval
from queuesweep.kernels.machinery.schedules import Timeline

Attributes = dict[str, Any]
# Turns what the user typed into an array, or raises the parameter's own error.
Converter = Callable[[str, Any], NDArray[Any]]
# A space would split the name in a netCDF variable's list of coordinates.
_NETCDF_NAME = re.compile(r"\w[^/\s\x00-\x1f\x7f]{0,199}")


@dataclass(frozen=True)
class Coordinate:
    source: Source
    attrs: Attributes


def joined_name(parameter: str, part: Any) -> str:
    """The coordinate for one part of a parameter, such as a node, whatever that part is called."""
    return re.sub(r"[^\w.+-]", "_", f"{parameter}_{part}")


def is_labelled(value: Any) -> bool:
    """Whether a value is a `DataArray`, without the cost of importing xarray."""
    return hasattr(value, "dims") and hasattr(value, "coords")


def as_span(name: str, value: Any) -> Any:
    """A `range` as a `Span`, so that it is never laid out whole."""
    if not isinstance(value, range):
        return value
    check_length(name, bool(value), value)
    return Span(value.start, value[-1], value.step)


def labels_or_numbers(name: str, value: Any) -> NDArray[Any]:
    try:
        values = np.asarray(value)
    except ValueError:
        raise InputError(
            f"{name} = {shown(value)} is not allowed: an axis is a flat list"
        ) from None
    return values.astype(str) if values.dtype.kind in "OST" else values


def _check_distinct(name: str, values: NDArray[Any]) -> None:
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise InputError(f"{name} = nan is not allowed: an axis holds numbers or labels")
    if len(values) > 1 and not (values[1:] > values[:-1]).all():
        ordered = np.sort(values)
        repeats = ordered[1:][ordered[1:] == ordered[:-1]]
        if len(repeats):
            raise InputError(
                f"{name} has the value {shown(repeats[0])} twice: "
                "each coordinate of an axis must be distinct"
            )


class Grid:
    """Built up one parameter at a time. Dimensions take the order in which they are first met."""

    def __init__(
        self,
        named: Mapping[str, tuple[Any, Converter]],
        sought: str = "",
        skips_invalid: bool = False,
        timeline: Timeline | None = None,
    ) -> None:
        """`named` has the values that formulas can name, and `sought` is the one `find` seeks."""
        self.skips_invalid, self.timeline = skips_invalid, timeline
        self.sizes: dict[str, int] = {}
        self.coords: dict[str, Coordinate] = {}
        # Coordinates that came with `DataArray` values.
        self.carried: dict[str, Any] = {}
        # Tests for the points where a value is out of its range, if there may be any.
        self.guards: list[Guard] = []
        # The numbers that follow from the sought one, which therefore cannot be coordinates.
        self.dependents: dict[str, tuple[Numbers, Attributes]] = {}
        self._named = named
        self._sources: dict[str, Source] = {sought: Sought()} if sought else {}
        if timeline and sought in named and isinstance(named[sought][0], Steps):  # a roster
            self._sources[sought].sizes = {PIECE: timeline.pieces}
        self._scheduled: dict[str, Coordinate] = {}
        self._in_progress: list[str] = []

    def knows(self, name: str) -> bool:
        """Whether a formula can use this name."""
        return name in self._named

    def source(self, name: str, value: Any, convert: Converter) -> Source:
        """The values of a name. They are made once, though a formula may ask for them first."""
        if name not in self._sources:
            self._sources[name] = self._new_source(name, as_span(name, value), convert)
        return self._sources[name]

    def _new_source(self, name: str, value: Any, convert: Converter) -> Source:
        if isinstance(value, Formula):
            return self._derived(name, value)
        if isinstance(value, Span):
            return Generated(name, value)
        if isinstance(value, Steps):
            return self._over_time(name, value, convert)
        if is_labelled(value):
            self.carry(value)
            source = Stored(convert(name, value.values), [str(dim) for dim in value.dims])
        else:
            values = convert(name, value)
            if values.ndim > 1:
                raise InputError(
                    f"{name} has {values.ndim} dimensions: "
                    "give a flat list, or a DataArray that names them"
                )
            source = Stored(values, [name] * values.ndim)
        check_length(name, min(source.sizes.values(), default=1), "[]")
        if source.dims == (name,):
            _check_distinct(name, source.values)
        return source

    def _over_time(self, name: str, steps: Steps, convert: Converter) -> Source:
        if self.timeline is None:
            raise InputError(f"{name} cannot be a schedule")
        if not steps.arrays:
            raise InputError(
                f"the schedule of {name} has no values, as only the one that find seeks can"
            )
        if steps.labels:
            self.add(name, Stored(np.array(steps.labels), [name]), {"long_name": name})
        if steps.others is not None:
            self.carry(steps.others)
        source = steps.source(name, self.timeline)
        return Stored(convert(name, source.values), source.dims)

    def _derived(self, name: str, formula: Formula) -> Source:
        if name in self._in_progress:
            cycle = [*self._in_progress[self._in_progress.index(name) :], name]
            raise InputError(f"formulas form a cycle: {' -> '.join(cycle)}")
        if len(self._in_progress) > limits.FORMULA_CHAIN:
            raise formula.refusal(f"formulas can build on each other {limits.FORMULA_CHAIN} deep")
        self._in_progress.append(name)
        inputs = {}
        sizes: dict[str, int] = {}
        for used in formula.names:
            if used not in self._named:
                raise unknown(
                    "name", used, [n for n in self._named if n != name], where=f"in {formula.label}"
                )
            inputs[used] = self.source(used, *self._named[used])
            if isinstance(inputs[used], Stored) and inputs[used].read().dtype.kind not in "biuf":
                raise formula.refusal(f"{used} holds labels, not numbers")
            self._agree(used, inputs[used].sizes, sizes)
            sizes |= inputs[used].sizes
        self._in_progress.pop()
        return Derived(name, formula, inputs)

    def carry(self, array: Any) -> None:
        """Keeps the coordinates of a `DataArray` for the result."""
        for name, coordinate in array.coords.items():
            known = self.carried.setdefault(str(name), coordinate.variable)
            if coordinate.dims and not known.equals(coordinate.variable):
                raise InputError(
                    f"two DataArrays have different {name} coordinates: align them first"
                )

    @staticmethod
    def _agree(name: str, sizes: Mapping[str, int], known: Mapping[str, int]) -> None:
        for dim, size in sizes.items():
            if known.get(dim, size) != size:
                raise InputError(
                    f"{name} has {size:,} values along {dim}, where another parameter has "
                    f"{known[dim]:,}"
                )

    def span(self, name: str, sizes: Mapping[str, int]) -> None:
        """Adds the dimensions of the parameter `name`, which must agree with any already there."""
        self._agree(name, sizes, self.sizes)
        self.sizes.update(sizes)
        if len(self.sizes) > limits.DIMENSIONS:
            raise InputError(
                f"a grid can have {limits.DIMENSIONS} dimensions, and this one has "
                f"{listed(self.sizes)}"
            )

    def add(self, name: str, source: Source, attrs: Attributes) -> None:
        """Adds a coordinate, with its dimensions."""
        coords = self._scheduled if PIECE in source.sizes else self.coords
        if name in coords:
            raise InputError(f"two things in this study are called {name}: rename one")
        self.span(name, source.sizes)
        coords[name] = Coordinate(source, attrs)

    def take_out_time(self, has_intervals: bool) -> None:
        """Ends the binding. A schedule is a coordinate if it has one value in each interval."""
        self.sizes.pop(PIECE, None)
        for name, given in self._scheduled.items():
            if name in self.coords:  # the names of its lists
                self.coords[name].attrs["long_name"] = given.attrs["long_name"]
            elif (
                self.timeline
                and has_intervals
                and (source := by_interval(given.source, self.timeline))
            ):
                self.coords[name] = Coordinate(source, given.attrs)

    def add_axes(self, axes: Mapping[str, Any]) -> None:
        """Adds the helper axes and carried coordinates, once every parameter is in."""
        for name in axes:
            source = self.source(name, *self._named[name])
            if not source.sizes.keys() <= self.sizes.keys():
                raise InputError(
                    f"the axis {name} is not used by any parameter: "
                    "use it in a formula, or remove it"
                )
            if not source.varies:
                self.add(name, source, {"long_name": name})
        for name, variable in list(self.carried.items()):
            if name not in self.coords:
                values = labels_or_numbers(name, variable.values)
                if variable.dims == (name,):
                    _check_distinct(name, values)
                self.add(name, Stored(values, variable.dims), {"long_name": name})
                continue
            del self.carried[name]
            if variable.dims == (name,) and not np.array_equal(
                self.coords[name].source.read(), variable.values
            ):
                raise InputError(
                    f"a DataArray's {name} coordinate, {shown(variable.values)}, differs from the "
                    f"values given for {name}"
                )
        self._check_names()

    def _check_names(self) -> None:
        for name in (*self.sizes, *self.coords):
            if name != PIECE and not _NETCDF_NAME.fullmatch(name):
                raise InputError(
                    f"{shown(name)} cannot name a dimension or coordinate: "
                    "start with a letter, and use no space or /"
                )
            if (
                name in self.sizes
                and name in self.coords
                and self.coords[name].source.dims != (name,)
            ):
                raise InputError(
                    f"{name} names a dimension, so its values must lie along that dimension alone"
                )
