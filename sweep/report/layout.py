"""Decides what a figure shows, and reads just that part of the result.

A dimension is shown by giving it a **role**: the x or y axis, the hue of the lines, or the columns
or rows of panels. A dimension with no role is held at its middle value.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from queuesweep.engine.attributes import as_declared
from queuesweep.errors import InputError, listed, refuse_unknown
from queuesweep.report.selection import is_time, measures_of

# The most values that each role shows. A longer dimension is thinned evenly.
_MOST_VALUES = {"x": 1500, "y": 400, "hue": 8, "col": 4, "row": 3}
_MOST_VALUES_IF_CHOSEN = {**_MOST_VALUES, "hue": 12, "col": 6, "row": 6}
_NATURAL_X = ("state", "delay", "N")
_ENOUGH_FOR_A_CURVE = 5


@dataclass(frozen=True)
class PlotOptions:
    """What the user has chosen; see `plot`. None leaves the choice to us."""

    measures: Sequence[str] = ()
    x: str | None = None
    y: str | None = None
    hue: str | None = None
    col: str | None = None
    row: str | None = None
    heatmap: bool = False
    log: bool | None = None
    limits: tuple[float, float] | None = None
    title: str | None = None
    dashes: str = "--"  # what messages put before an option's name: "" for a call in Python


@dataclass(frozen=True)
class FigureLayout:
    """The values that a figure shows, and the role of each of their dimensions."""

    result: xr.Dataset  # all that was selected, for its sizes and attributes
    data: xr.Dataset  # loaded, with only the dimensions that have a role
    measures: list[str]
    names: dict[str, str]  # the coordinate in each role

    def dim(self, role: str) -> str | None:
        """The dimension along which the coordinate in this role runs."""
        return str(self.data[self.names[role]].dims[0]) if role in self.names else None

    @property
    def is_over_time(self) -> bool:
        """Whether it has lines, with time along the x axis."""
        dim = self.dim("x")
        return (
            "y" not in self.names
            and self.names.get("x") in (dim, "time")
            and is_time(self.result, dim)
        )


def _is_numeric(result: xr.Dataset, dim: str) -> bool:
    return dim in result.coords and result[dim].dtype.kind in "iuf"


def _best_x(result: xr.Dataset, dims: list[str]) -> str:
    """The dimension that suits the x axis best. The criteria are in order of importance."""

    def merit(dim: str) -> tuple[bool, ...]:
        long = result.sizes[dim] >= _ENOUGH_FOR_A_CURVE
        return (
            dim in _NATURAL_X[:2],
            is_time(result, dim),
            result.sizes[dim] > _MOST_VALUES["hue"] and dim in _NATURAL_X,
            long and _is_numeric(result, dim),
            dim == "node" or result.sizes[dim] > _MOST_VALUES["hue"],
            _is_numeric(result, dim),
        )

    return max(dims, key=lambda dim: (merit(dim), result.sizes[dim]))


def _roles(result: xr.Dataset, dims: list[str], options: PlotOptions) -> dict[str, str]:
    """The coordinate in each role: those that the user chose, and then ours for the rest."""
    names = {role: name for role in _MOST_VALUES if (name := getattr(options, role))}
    option = {role: options.dashes + role for role in _MOST_VALUES}
    along = {
        str(name): str(values.dims[0])
        for name, values in result.coords.items()
        if values.ndim == 1 and values.dims[0] in dims
    }
    along |= {dim: dim for dim in dims}
    for role, name in names.items():
        refuse_unknown("dimension", [name], along, where=f"for {option[role]}")
    taken = [along[name] for name in names.values()]
    if len(set(taken)) < len(taken):
        given = listed(f"{option[role]} {name}" for role, name in names.items())
        raise InputError(f"{given} use one dimension twice")
    heatmap = options.heatmap or "y" in names
    if heatmap and "hue" in names:
        raise InputError(
            "a heat map has no {hue}: its colour shows the measure; use {y}, {col} or {row}".format(
                **option
            )
        )
    free = [dim for dim in dims if dim not in taken and result.sizes[dim] > 1]
    for role in ("x", "y", "col") if heatmap else ("x", "hue", "col"):
        if role not in names and free:
            by_size = sorted(free, key=result.sizes.__getitem__)
            if role == "hue":
                # Text labels read best in a legend. Failing those, take the longest dimension,
                # which leaves the short ones for panels.
                names[role] = next(
                    (dim for dim in by_size[::-1] if result[dim].dtype.kind in "OU"), by_size[-1]
                )
            else:
                names[role] = by_size[0] if role == "col" else _best_x(result, free)
            free.remove(names[role])
    if heatmap and "y" not in names:
        raise InputError(
            "a heat map needs two dimensions with several values, and this has "
            f"{listed(dim for dim in dims if result.sizes[dim] > 1)}"
        )
    return names


def _default_measures(result: xr.Dataset, measures: list[str]) -> list[str]:
    """The first measure, unless that is a loss that an unlimited buffer makes 0 everywhere."""
    capacity = result.coords.get("N")
    loses_nothing = capacity is not None and capacity.size == 1 and capacity == np.inf
    delays: list[str] = [name for name in ("mean_delay", "mean_wait") if name in measures]
    return (delays if delays and loses_nothing and measures[0] == "blocking" else measures)[:1]


def choose_layout(result: xr.Dataset, options: PlotOptions) -> FigureLayout:
    """Checks the options, chooses the measures and the roles, and loads what will be drawn."""
    available = measures_of(result)
    refuse_unknown("measure", options.measures, available)
    measures = list(dict.fromkeys(options.measures)) or _default_measures(result, available)
    if not measures:
        raise InputError("the result has no measure to draw")
    first = result[measures[0]]
    for name in measures[1:]:
        if (
            options.heatmap
            or options.y
            or result[name].dims != first.dims
            or as_declared(result[name].attrs)[1] != as_declared(first.attrs)[1]
        ):
            raise InputError(
                f"{measures[0]} and {name} cannot share a figure: "
                "only lines with the same units and dimensions can"
            )
    if not first.size:
        raise InputError("the result is empty: a selection has left no points")
    dims = [str(dim) for dim in first.dims]
    names = _roles(result, dims, options)
    role_of = {str(result[name].dims[0]): role for role, name in names.items()}

    picks: dict[str, int | slice | np.typing.NDArray[np.intp]] = {}
    for dim in dims:
        size, role = result.sizes[dim], role_of.get(dim)
        if role is None:
            picks[dim] = (size - 1) // 2
        elif size > (
            most := (_MOST_VALUES_IF_CHOSEN if getattr(options, role) else _MOST_VALUES)[role]
        ):
            picks[dim] = np.unique(np.linspace(0, size - 1, most).round().astype(int))
    companions = [
        name
        for name in (*(f"{measure}_stderr" for measure in measures), "status")
        if name in result
    ]
    data = result[measures + companions].isel(picks)
    unlabelled = {
        dim: np.arange(result.sizes[dim])[picks.get(dim, slice(None))]
        for dim in dims
        if dim not in result.coords
    }
    return FigureLayout(result, data.assign_coords(unlabelled).load(), measures, names)
