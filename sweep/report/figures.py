"""Draws a result as lines or as a heat map."""

import itertools
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from queuesweep.errors import InputError, import_extra, refuse_unknown
from queuesweep.kernels.arrays import Floats
from queuesweep.report.layout import Layout, Wishes, arrange
from queuesweep.report.scales import Axis, axis_of, floor_of, literal, title_of, wants_log
from queuesweep.report.selection import label, status_names
from queuesweep.storage.files import check_writable, replacing

_DASHES = ("-", "--", ":", "-.")
_MOST_MARKED_POINTS = 25


def plot(result: xr.Dataset, path: Path, wishes: Wishes) -> None:
    refuse_unknown(
        "figure format", [path.suffix.lower()], [".png", ".svg", ".pdf"], where=f"in {path}"
    )
    check_writable(path)
    figure = draw(result, wishes)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix.lower()[1:], dpi=130)


def draw(result: xr.Dataset, wishes: Wishes) -> Any:
    """A Matplotlib figure that needs no screen."""
    figures = import_extra("matplotlib.figure", "plot")
    layout = arrange(result, wishes)
    values = np.concatenate([layout.data[name].values.ravel() for name in layout.measures]).astype(
        np.float64
    )
    log = (
        wants_log(layout.measures[0], values)
        if wishes.log is None
        else wishes.log and bool((values > 0).any())
    )
    if wishes.limits and not (0 if log else -np.inf) < wishes.limits[0] < wishes.limits[1] < np.inf:
        raise InputError(
            f"the range {wishes.limits} is not allowed: "
            f"it must rise{', from above 0 on a log scale' * log}"
        )
    floor = floor_of(values) if log and not wishes.limits else None
    limits = wishes.limits or (floor and (floor, 3 * values[np.isfinite(values)].max())) or None

    rows, columns = (_panels(layout, role) for role in ("row", "col"))
    width = 2.6 + max(5.2, 3.1 * len(columns))
    figure = figures.Figure(figsize=(width, 1.6 + 3.3 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(columns), sharex=True, sharey=True, squeeze=False)
    for axes, ((row_title, row), (column_title, column)) in zip(
        grid.flat, itertools.product(rows, columns), strict=True
    ):
        panel = layout.data.isel(row | column)
        axes.set_title(", ".join(filter(None, (row_title, column_title))), fontsize="medium")
        if "y" in layout.names:
            mesh = _heat_map(axes, panel, layout, _colour_scale(values, log, limits))
        else:
            _lines(axes, panel, layout, log, limits)
    measure_title = _wrapped(
        title_of(layout.data[layout.measures[0]])
        if len(layout.measures) == 1
        else ", ".join(layout.measures),
        42,
    )
    for axes in grid[:, 0]:
        axes.set_ylabel(
            _wrapped(title_of(layout.data[layout.names["y"]]), 42)
            if "y" in layout.names
            else measure_title
        )
    for axes in grid[-1] if "x" in layout.names else ():
        axes.set_xlabel(
            _wrapped(title_of(layout.data[layout.names["x"]]), 70 if len(columns) == 1 else 36)
        )
    if "y" in layout.names:
        figure.colorbar(mesh, ax=grid, label=measure_title, extend="min" if floor else "neither")
    else:
        _legend(grid[0, -1], layout)
    method = {
        "simulation": ", simulated (bars: two standard errors)",
        "find": ", sized to its targets",
    }.get(result.attrs.get("method", ""), "")
    figure.suptitle(literal(f"{result.attrs.get('model', '')}{method}"))
    notes = " ".join([*layout.notes, *_omissions(layout, values, log, floor)])
    figure.supxlabel(_wrapped(literal(notes), int(14 * width)), fontsize="small", color="0.3")
    return figure


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, break_long_words=False)


def _panels(layout: Layout, role: str) -> list[tuple[str, dict[Any, int]]]:
    """A title and an index for each value in a role."""
    if role not in layout.names:
        return [("", {})]
    dim = layout.dim(role)
    names = [layout.names[role]]
    if not layout.data[names[0]].attrs:  # numbered cases are known by their parameters
        names = [
            str(name)
            for name, values in layout.data.coords.items()
            if values.dims == (dim,) and name != dim
        ] or names
    return [
        (
            literal(
                ", ".join(f"{name} = {label(layout.data[name].values[at])}" for name in names[:4])
            ),
            {dim: at},
        )
        for at in range(layout.data.sizes[dim])
    ]


def _omissions(layout: Layout, values: Floats, log: bool, floor: float | None) -> list[str]:
    notes = []
    if floor:
        notes.append(f"The scale stops at {floor:g}.")
    if log and (zeros := np.count_nonzero(values <= 0)):
        notes.append(f"{zeros:,} values are 0 or too small for the file's numbers.")
    if missing := np.count_nonzero(~np.isfinite(values)):
        notes.append(f"{missing:,} values are NaN or infinite, and are not drawn.")
    if "status" in layout.data and (status := layout.data["status"]).any():
        counts = zip(*np.unique(status.values[status.values > 0], return_counts=True), strict=True)
        notes.append(
            "Status: "
            + ", ".join(f"{count:,} {status_names(status)[code]}" for code, count in counts)
            + "."
        )
    return notes


def _dress(axes: Any, which: str, axis: Axis) -> None:
    target = getattr(axes, f"{which}axis")
    if axis.log:
        getattr(axes, f"set_{which}scale")("log")
    elif axis.whole:
        target.get_major_locator().set_params(integer=True)
    if axis.ticks:
        crowded = which == "x" and sum(map(len, axis.ticks.values())) > 30
        target.set_ticks(
            list(axis.ticks),
            list(axis.ticks.values()),
            **({"rotation": 45, "ha": "right"} if crowded else {}),
        )
    if axis.infinity is not None:
        finite = axis.positions[axis.positions < axis.infinity]
        usual = (
            target.get_major_locator().tick_values(finite.min(), finite.max())
            if len(finite)
            else []
        )
        usual = [tick for tick in usual if finite.min() <= tick <= finite.max()]
        target.set_ticks([*usual, axis.infinity], [*(f"{tick:g}" for tick in usual), "∞"])


def _lines(
    axes: Any, panel: xr.Dataset, layout: Layout, log: bool, limits: tuple[float, float] | None
) -> None:
    from matplotlib import colormaps

    x = axis_of(panel[layout.names["x"]] if "x" in layout.names else xr.DataArray([""]))
    order, curves = np.argsort(x.positions), _panels(layout, "hue")
    graded = (
        "hue" in layout.names and panel[layout.names["hue"]].dtype.kind in "iuf" and len(curves) > 4
    )
    for number, (title, index) in enumerate(curves):
        colour = (
            colormaps["viridis"](0.92 * number / (len(curves) - 1))
            if graded
            else colormaps["tab10" if len(curves) <= 10 else "tab20"](number)
        )
        for measure, dashes in zip(layout.measures, itertools.cycle(_DASHES)):
            y = np.atleast_1d(panel[measure].isel(index).values).astype(np.float64)
            y[~np.isfinite(y) | (log & (y <= 0))] = np.nan
            line, known = order[x.joined[order]], np.pad(~np.isnan(y[order]), 1)
            marked = ~x.joined[order] | ~(known[:-2] | known[2:]) | (len(y) <= _MOST_MARKED_POINTS)
            name = ", ".join(filter(None, (title, measure if len(layout.measures) > 1 else "")))
            axes.plot(x.positions[line], y[line], dashes, color=colour, label=name)
            axes.plot(
                x.positions[order[marked]],
                y[order[marked]],
                "o",
                color=colour,
                markersize=4,
                fillstyle="full" if dashes == "-" else "none",
            )
            if f"{measure}_stderr" in panel:
                error = np.atleast_1d(panel[f"{measure}_stderr"].isel(index).values)
                axes.errorbar(
                    x.positions,
                    y,
                    2 * np.where(np.isfinite(error), error, np.nan),
                    fmt="none",
                    color=colour,
                    linewidth=1,
                )
            if len(y) == 1 and not np.isnan(y[0]):
                axes.annotate(
                    f"{y[0]:.6g}",
                    (x.positions[0], y[0]),
                    xytext=(8, 0),
                    textcoords="offset points",
                    va="center",
                )
    _dress(axes, "x", x)
    axes.set(**({"yscale": "log"} if log else {}), **({"ylim": limits} if limits else {}))
    axes.grid(alpha=0.25)


def _legend(axes: Any, layout: Layout) -> None:
    # Passed by hand, since Matplotlib would skip a label that starts with an underscore.
    lines = [line for line in axes.get_lines() if line.get_marker() == "None"]
    if "hue" in layout.names or len(layout.measures) > 1:
        axes.legend(
            lines,
            [line.get_label() for line in lines],
            loc="upper left",
            bbox_to_anchor=(1.02, 1),
            frameon=False,
            fontsize="small",
        )


def _colour_scale(values: Floats, log: bool, limits: tuple[float, float] | None) -> Any:
    from matplotlib import colors

    usable = values[np.isfinite(values) & ((values > 0) | (not log))]
    low, high = limits or ((usable.min(), usable.max()) if len(usable) else (0, 1))
    return (colors.LogNorm if log else colors.Normalize)(low, high)


def _heat_map(axes: Any, panel: xr.Dataset, layout: Layout, scale: Any) -> Any:
    from matplotlib import colors, ticker

    x, y = (axis_of(panel[layout.names[role]]) for role in "xy")
    across, up = np.argsort(x.positions), np.argsort(y.positions)
    z = (
        panel[layout.measures[0]]
        .transpose(layout.dim("y"), layout.dim("x"))
        .values[np.ix_(up, across)]
        .astype(np.float64)
    )
    log = isinstance(scale, colors.LogNorm)
    z = np.ma.masked_invalid(np.maximum(z, scale.vmin / 10) if log else z)
    axes.set_facecolor("0.85")
    mesh = axes.pcolormesh(_edges(x, across), _edges(y, up), z, norm=scale, rasterized=True)
    if min(z.shape) > 1 and z.count() and z.min() < z.max() and not (x.ticks or y.ticks):
        heights, span = (
            (np.ma.log10(z), np.log10([scale.vmin, scale.vmax]))
            if log
            else (z, (scale.vmin, scale.vmax))
        )
        levels = [
            level
            for level in ticker.MaxNLocator(6, integer=log).tick_values(*span)
            if heights.min() < level < heights.max()
        ]
        if levels:
            lines = axes.contour(
                x.positions[across],
                y.positions[up],
                heights,
                levels,
                colors="white",
                linewidths=0.8,
                linestyles="solid",
            )
            axes.clabel(
                lines, fmt=lambda level: f"{10**level if log else level:g}", fontsize="small"
            )
    _dress(axes, "x", x)
    _dress(axes, "y", y)
    return mesh


def _edges(axis: Axis, order: np.typing.NDArray[np.intp]) -> Floats:
    centres = (
        np.log(axis.positions[order]) if axis.log else axis.positions[order].astype(np.float64)
    )
    padded = (
        np.pad(centres, 1, "reflect", reflect_type="odd")
        if len(centres) > 1
        else centres + np.array([-1, 0, 1])
    )
    edges = (padded[:-1] + padded[1:]) / 2
    return np.exp(edges) if axis.log else edges
