"""Draws one panel of a figure, as lines or as a heat map, with its scales, ticks and legend."""

import itertools
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.report import time_axis, wording
from queuesweep.report.layout import FigureLayout
from queuesweep.report.selection import is_time, label

_LOSSES = ("blocking", "overflow", "overflow_infinite", "deadline_miss", "p_full", "lost")
_MOST_TICK_LABELS = 30
_LONGEST_TICK_LABEL = 24
# Nobody sizes a buffer for less, and showing 300 decades would flatten the ones that matter.
_USUAL_FLOOR = 1e-16
_DASHES = ("-", "--", ":", "-.")
_MOST_MARKED_POINTS = 25


def wrapped(text: str, width: int = 42, most_lines: int | None = None) -> str:
    """Breaks text into lines, and escapes dollar signs, which Matplotlib reads as mathematics."""
    # Nulls stand in for the spaces in a phrase such as "K = 4", so that it is not broken.
    tied = re.sub(" ([=≤≥×]) ", "\0\\1\0", text)
    lines = textwrap.fill(
        tied, width, break_on_hyphens=False, max_lines=most_lines, placeholder="…"
    )
    return lines.replace("\0", " ").replace("$", r"\$")


@dataclass(frozen=True)
class Axis:
    """Where the values of a coordinate are drawn."""

    positions: Floats
    joined: np.typing.NDArray[np.bool_]  # the points that a line may pass through
    log: bool = False
    whole: bool = False  # all values are integers, so the ticks must be too
    ticks: dict[float, str] = field(default_factory=dict)  # text labels, by position
    infinity: float | None = None  # where inf is drawn


def axis_of(coordinate: xr.DataArray) -> Axis:
    """Places a coordinate: labels evenly, numbers on a linear or log scale, and inf at the end."""
    values: Any = coordinate.values
    if values.dtype.kind not in "iuf":
        places = np.arange(len(values), dtype=np.float64)
        step = -(-len(values) // _MOST_TICK_LABELS)
        ticks = {at: label(values[int(at)]) for at in places[::step]}
        return Axis(places, np.zeros(len(places), dtype=bool), ticks=ticks)
    finite = np.isfinite(values)
    ordered = np.unique(values[finite]).astype(np.float64) if finite.any() else np.ones(1)
    low, high = ordered[0], ordered[-1]
    log = bool(low > 0 and high >= 50 * low and np.median(ordered) < low + (high - low) / 5)
    beyond = high * (high / low) ** 0.12 if log else high + max(0.12 * (high - low), 1)
    joined = finite & (coordinate.dims == (coordinate.name,))  # listed cases have no order
    return Axis(
        np.where(finite, values, beyond),
        joined,
        log,
        bool((ordered % 1 == 0).all()),
        infinity=None if finite.all() else beyond,
    )


def wants_log(name: str, values: Floats) -> bool:
    """Whether a measure reads best on a logarithmic scale: a loss, or one with a wide range."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not len(positive) or name.startswith("log10") or (values < 0).any():
        return False
    wide_range = 1e4 if "distribution" in name else 300
    return name in _LOSSES or bool(positive.max() > wide_range * positive.min())


def log_floor(values: Floats) -> float | None:
    """Where to cut a logarithmic scale, if values run far below the range that matters."""
    positive = values[np.isfinite(values) & (values > 0)]
    if len(positive) and positive.min() < _USUAL_FLOOR and positive.max() > 1e6 * _USUAL_FLOOR:
        return _USUAL_FLOOR
    return None


def _set_tick_labels(axes: Any, which: str, ticks: dict[float, str]) -> None:
    """Labels ticks with text, which is slanted if it would not fit side by side."""
    panels = axes.get_gridspec().ncols
    room = (64 if panels == 1 else 30) // len(ticks) if which == "x" else _LONGEST_TICK_LABEL
    slanted = room < min(12, max(map(len, ticks.values())))
    width, lines = (_LONGEST_TICK_LABEL, 1) if slanted else (room, 3)
    getattr(axes, f"{which}axis").set_ticks(
        list(ticks),
        [wrapped(text, max(width, 1), lines) for text in ticks.values()],
        **({"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}),
    )


def use_plain_log_ticks(axes: Any) -> None:
    """Labels a short logarithmic scale with numbers such as 0.2, rather than 2 × 10⁻¹."""
    from matplotlib import ticker

    low, high = axes.get_ylim()
    everyday = (low > 1e-3 and high < 300 * low) or (low > 0.01 and high < 1e5)
    if axes.get_yscale() == "log" and everyday:
        decades = ticker.LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,))
        steps = decades if high > 10 * low else ticker.AutoLocator()
        axes.yaxis.set_major_locator(steps)
        axes.yaxis.set_major_formatter(lambda value, _: wording.number(value))
        axes.yaxis.set_minor_locator(ticker.NullLocator())


def format_axis(axes: Any, which: str, axis: Axis) -> None:
    """Sets the scale and the ticks of a panel's "x" or "y" axis."""
    from matplotlib import ticker

    target = getattr(axes, f"{which}axis")
    # Panels share their locator, and an earlier one may have fixed its ticks, so make a new one.
    locator: Any = ticker.LogLocator() if axis.log else ticker.AutoLocator()
    if axis.log:
        getattr(axes, f"set_{which}scale")("log")
    else:
        locator.set_params(integer=axis.whole)
    target.set_major_locator(locator)
    if axis.ticks:
        _set_tick_labels(axes, which, axis.ticks)
    if axis.infinity is not None:
        finite = axis.positions[axis.positions < axis.infinity]
        usual = locator.tick_values(finite.min(), finite.max()) if len(finite) else []
        usual = [tick for tick in usual if finite.min() <= tick <= finite.max()]
        target.set_ticks([*usual, axis.infinity], [*(wording.number(tick) for tick in usual), "∞"])


def titled_values(layout: FigureLayout, role: str) -> list[tuple[str, dict[Any, int]]]:
    """A title and an `isel` index for each value in a role; one blank entry if it is unused."""
    if role not in layout.names:
        return [("", {})]
    dim = layout.dim(role)
    names = [layout.names[role]]
    if not layout.data[names[0]].attrs:  # numbered cases are known by their parameters
        along = [str(name) for name, values in layout.data.coords.items() if values.dims == (dim,)]
        names = [name for name in along if name != dim][:4] or names

    def title(at: int) -> str:
        values = {name: layout.data[name].values[at] for name in names}
        if names != [layout.names[role]]:
            return ", ".join(wording.setting(*item, layout.result) for item in values.items())
        return wording.legend_entry(*values.popitem(), layout.result, under_heading=role == "hue")

    return [(title(at), {dim: at}) for at in range(layout.data.sizes[dim])]


def _colours(layout: FigureLayout) -> list[Any]:
    """One for each value of the hue, or with no hue for each measure."""
    from matplotlib import colormaps

    hue = layout.names.get("hue")
    count = len(titled_values(layout, "hue") if hue else layout.measures)
    if hue and count > 4 and layout.data[hue].dtype.kind in "iuf":
        return list(colormaps["viridis"](np.linspace(0, 0.92, count)))
    return list(colormaps["tab10" if count <= 10 else "tab20"](range(count)))


def draw_lines(
    axes: Any,
    panel: xr.Dataset,
    layout: FigureLayout,
    log: bool,
    limits: tuple[float, float] | None,
) -> None:
    """Draws a line for each measure and each value of the hue.

    A point gets a marker if the line is short, or if no line would show it. Over time the lines
    are steps.
    """
    x = axis_of(panel[layout.names["x"]] if "x" in layout.names else xr.DataArray([""]))
    if layout.is_over_time:
        steps = time_axis.steps_of(layout)
        edges = np.unique(steps)
        x = Axis(edges, np.ones(len(edges), bool), ticks=time_axis.ticks_of(layout, edges))
    order, whole = np.argsort(x.positions), True
    colours = iter(_colours(layout))
    for name, index in titled_values(layout, "hue"):
        for number, (measure, dashes) in enumerate(zip(layout.measures, itertools.cycle(_DASHES))):
            if number == 0 or "hue" not in layout.names:
                colour = next(colours)
            y = np.atleast_1d(panel[measure].isel(index).values).astype(np.float64)
            y[~np.isfinite(y) | (log & (y <= 0))] = np.nan
            whole = whole and not (y % 1 > 0).any()
            if layout.is_over_time:
                axes.plot(*time_axis.staircase(steps, y), dashes, color=colour, label=wrapped(name))
                continue
            line, known = order[x.joined[order]], np.pad(~np.isnan(y[order]), 1)
            marked = ~x.joined[order] | ~(known[:-2] | known[2:]) | (len(y) <= _MOST_MARKED_POINTS)
            axes.plot(x.positions[line], y[line], dashes, color=colour, label=wrapped(name))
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
                    wording.number(y[0]),
                    (x.positions[0], y[0]),
                    xytext=(8, 0),
                    textcoords="offset points",
                    va="center",
                )
    # The axis also spans the points that have no value, so that their absence shows.
    axes.update_datalim([(x.positions.min(), 1), (x.positions.max(), 1)], updatey=False)
    format_axis(axes, "x", x)
    axes.set(**({"yscale": "log"} if log else {}), **({"ylim": limits} if limits else {}))
    if whole and not log:
        axes.yaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.25)


def add_legend(axes: Any, layout: FigureLayout) -> None:
    """A colour for each value of the hue, then a kind of line for each measure."""
    from matplotlib.lines import Line2D

    entries, heading = [], ""
    if hue := layout.names.get("hue"):
        entries += [
            (Line2D([], [], color=colour), wrapped(name, 36, 3))
            for (name, _), colour in zip(
                titled_values(layout, "hue"), _colours(layout), strict=True
            )
        ]
        heading = wording.heading(hue, layout.result)
        if entries[0][1].startswith(f"{heading} = "):
            heading = ""
    if len(layout.measures) > 1:
        colours = itertools.repeat("0.2") if hue else _colours(layout)
        for name, dashes, colour in zip(layout.measures, itertools.cycle(_DASHES), colours):
            meaning = wording.capitalized(wording.meaning_of(layout.result[name]))
            entries.append((Line2D([], [], ls=dashes, color=colour), wrapped(meaning, 30)))
    if entries:
        axes.legend(
            *zip(*entries, strict=True),
            title=wrapped(wording.capitalized(heading), 30),
            title_fontsize="small",
            alignment="left",
            loc="upper left",
            bbox_to_anchor=(1.02, 1),
            frameon=False,
            fontsize="small",
        )


def colour_scale(values: Floats, log: bool, limits: tuple[float, float] | None) -> Any:
    """The mapping from values to colours, which all panels share."""
    from matplotlib import colors

    usable = values[np.isfinite(values) & ((values > 0) | (not log))]
    low, high = limits or ((usable.min(), usable.max()) if len(usable) else (0, 1))
    return (colors.LogNorm if log else colors.Normalize)(low, high)


def draw_heat_map(axes: Any, panel: xr.Dataset, layout: FigureLayout, scale: Any) -> Any:
    """Draws a heat map, with contours if both axes are numeric. Returns its mesh."""
    from matplotlib import colors, ticker

    x, y = (_cell_axis(panel, layout, role) for role in "xy")
    across, up = np.argsort(x.positions), np.argsort(y.positions)
    measure = panel[layout.measures[0]].transpose(layout.dim("y"), layout.dim("x"))
    z = measure.values[np.ix_(up, across)].astype(np.float64)
    log = isinstance(scale, colors.LogNorm)
    z = np.ma.masked_invalid(np.maximum(z, np.finfo(float).tiny) if log else z)
    axes.set_facecolor("0.85")
    mesh = axes.pcolormesh(
        _cell_edges(x, across), _cell_edges(y, up), z, norm=scale, rasterized=True
    )
    if min(z.shape) > 1 and z.count() and z.min() < z.max() and not (x.ticks or y.ticks):
        heights = np.ma.log10(z) if log else z
        span = np.log10([scale.vmin, scale.vmax]) if log else (scale.vmin, scale.vmax)
        levels = [
            level
            for level in ticker.MaxNLocator(6, integer=log).tick_values(*span)
            if max(heights.min(), span[0]) < level < min(heights.max(), span[1])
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
            labels = axes.clabel(
                lines,
                fmt=lambda level: wording.number(10**level if log else level),
                fontsize="small",
            )
            for text in labels:  # keep them legible on any colour, and uncut at an edge
                backing = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.85}
                text.set(color="black", bbox=backing, clip_on=False, in_layout=False)
    format_axis(axes, "x", x)
    format_axis(axes, "y", y)
    return mesh


def _cell_axis(panel: xr.Dataset, layout: FigureLayout, role: str) -> Axis:
    """An interval is known by its start, but its cell is centred on its middle."""
    name = layout.names[role]
    if name != layout.dim(role) or not is_time(layout.result, name):
        return axis_of(panel[name])
    middles = time_axis.steps_of(layout, role).mean(axis=1)
    return Axis(middles.astype(np.float64), np.ones(len(middles), bool))


def _cell_edges(axis: Axis, order: np.typing.NDArray[np.intp]) -> Floats:
    """The bounds of a heat map's cells, which lie halfway between neighbouring values."""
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
