"""Puts a figure together: its panels, titles and notes."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from queuesweep.errors import InputError, import_extra, refuse_unknown, shown
from queuesweep.report import captions, time_axis, wording
from queuesweep.report.layout import FigureLayout, PlotOptions, choose_layout
from queuesweep.report.panels import (
    add_legend,
    colour_scale,
    draw_heat_map,
    draw_lines,
    log_floor,
    titled_values,
    use_plain_log_ticks,
    wants_log,
    wrapped,
)
from queuesweep.report.selection import is_time, select
from queuesweep.storage.files import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    ds: xr.Dataset | xr.DataArray,
    measure: str | Sequence[str] | None = None,
    *,
    sel: Mapping[str, Any] | None = None,
    x: str | None = None,
    hue: str | None = None,
    col: str | None = None,
    row: str | None = None,
    heatmap: bool = False,
    y: str | None = None,
    log: bool | None = None,
    range: tuple[float, float] | None = None,
    title: str | None = None,
    output: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draws a result as lines or as a heat map. What you do not choose is chosen for you.

    By default the first measure is drawn against the most natural axis, with a line and a panel for
    each value of two more dimensions. Any others are held at their middle values, and a note under
    the figure says so. A result over time is drawn as steps, and a roster with its load and the
    levels that it reaches. Of a lazy result, only what is drawn is computed or read. This needs the
    `plot` extra.

    Parameters
    ----------
    ds : xarray.Dataset or xarray.DataArray
        A result, such as `solve`, `sweep`, `find`, `simulate` and `open_result` return, or one of
        its variables.
    measure : str or sequence of str, optional
        The measure to draw. Several, as a list or separated by commas, can share a figure of lines
        if they have the same units and dimensions. By default it is the first, except that
        `mean_delay` or `mean_wait` replaces `blocking` when N is infinite.
    sel : mapping, optional
        The part to draw. It maps a coordinate to a value, a list of values, or a slice that
        includes both of its ends, as in ``{"K": 4, "p": slice(0.1, 0.5)}``.
    x : str, optional
        The coordinate along the horizontal axis.
    hue : str, optional
        The coordinate with a line for each value. A heat map has none.
    col : str, optional
        The coordinate with a column of panels for each value.
    row : str, optional
        The coordinate with a row of panels for each value.
    heatmap : bool, default False
        Whether to draw a heat map with contours instead of lines.
    y : str, optional
        The coordinate along the vertical axis of a heat map. Giving it implies `heatmap`.
    log : bool, optional
        Whether the measure has a logarithmic scale. By default losses do, and so do measures that
        span a wide range.
    range : (float, float), optional
        The lowest and the highest value on the measure's scale. By default it covers the values,
        but a logarithmic scale stops at 1e-16 if much larger ones are drawn too.
    title : str, optional
        A title in place of the one that says what is drawn.
    output : str or path-like, optional
        A .png, .svg or .pdf file to save the figure in. An existing file is replaced.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. A notebook shows it; elsewhere, call its `show` or `savefig`.

    Raises
    ------
    InputError
        If a measure, coordinate or selected value is not in the result, if the options conflict,
        if `output` is not a path that can be written, or if Matplotlib is not installed.

    Examples
    --------
    >>> import queuesweep as qs
    >>> ds = qs.solve("geom", p=[0.5, 0.7], s=0.25, K=4, N=range(5, 21))
    >>> figure = qs.plot(ds, "blocking", x="N", hue="p", output="loss.png")
    >>> figure.axes[0].get_yscale()
    'log'
    """
    if isinstance(ds, xr.DataArray):
        ds = ds.to_dataset(name="value" if ds.name is None else ds.name)
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"{shown(ds)} is not a result: plot takes a Dataset, such as qs.solve returns, "
            "or qs.open_result for a file"
        )
    if not isinstance(sel, Mapping | None):
        raise InputError(f'sel = {shown(sel)} is not allowed: give a mapping, such as {{"K": 4}}')
    measures = measure.split(",") if isinstance(measure, str) else list(measure or ())
    options = PlotOptions(measures, x, y, hue, col, row, heatmap, log, range, title, dashes="")
    chosen = select(ds, sel or {})
    return draw(chosen, options) if output is None else save(chosen, Path(output), options)


def save(result: xr.Dataset, path: Path, options: PlotOptions) -> Figure:
    """Draws a result, and saves it in the format that the path's suffix names."""
    refuse_unknown(
        "figure format", [path.suffix.lower()], [".png", ".svg", ".pdf"], where=f"in {path}"
    )
    check_writable(path)
    figure = draw(result, options)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix.lower()[1:], dpi=130)
    return figure


def new_figure(width: float, height: float, title: str, note: str) -> Figure:
    """An empty figure with a title and a note, which add to the given height in inches."""
    import_extra("matplotlib.figure", "plot")
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    from queuesweep.report.canvas import ResultFigure

    title, note = wrapped(title, int(10 * width)), wrapped(note, int(15.5 * width))
    height += 0.22 * len(title.splitlines()) + 0.15 * len(note.splitlines())
    figure = ResultFigure(
        figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.07)
    )
    figure.suptitle(title)
    figure.supxlabel(note, x=0.012, ha="left", fontsize="small", color="0.3")
    return figure


def draw(result: xr.Dataset, options: PlotOptions) -> Figure:
    """Draws a result as a grid of panels that share their scales."""
    import_extra("matplotlib.figure", "plot")
    layout = choose_layout(captions.with_current_wording(result), options)
    sought = captions.found_variable(result)
    is_roster = sought is not None and any(is_time(result, dim) for dim in result[sought].dims)
    if is_roster and layout.is_over_time and not options.measures and "row" not in layout.names:
        return _draw_roster(layout, options)
    drawn = [layout.data[name].values.ravel() for name in layout.measures]
    values = np.concatenate(drawn, dtype=np.float64)
    if options.log is None:
        log = wants_log(layout.measures[0], values)
    else:
        log = bool(options.log and (values > 0).any())
    limits = None if options.limits is None else _checked_range(options.limits, log)
    floor = log_floor(values) if log and not limits else None
    if floor:
        limits = floor, 3 * values[np.isfinite(values)].max()

    rows, columns = (titled_values(layout, role) for role in ("row", "col"))
    figure = new_figure(
        2.6 + max(5.2, 3.1 * len(columns)),
        1.2 + 3.3 * len(rows),
        captions.title(layout) if options.title is None else options.title,
        captions.note(layout, values, log, floor),
    )
    grid = figure.subplots(len(rows), len(columns), sharex=True, sharey=True, squeeze=False)
    for axes, ((row_title, row), (column_title, column)) in zip(
        grid.flat, itertools.product(rows, columns), strict=True
    ):
        panel = layout.data.isel(row | column)
        panel_title = ", ".join(filter(None, (row_title, column_title)))
        axes.set_title(wrapped(panel_title, 36, 3), fontsize="medium")
        if "y" in layout.names:
            mesh = draw_heat_map(axes, panel, layout, colour_scale(values, log, limits))
        else:
            draw_lines(axes, panel, layout, log, limits)
    _label_axes(grid, layout)
    if "y" in layout.names:
        label = wrapped(_measure_label(layout))
        bar = figure.colorbar(mesh, ax=grid, label=label, extend="min" if floor else "neither")
        if not log and not (values[np.isfinite(values)] % 1).any():
            bar.ax.locator_params(axis="y", integer=True)
    else:
        use_plain_log_ticks(grid[0, 0])
        add_legend(grid[0, -1], layout)
    return figure


def _draw_roster(roster: FigureLayout, options: PlotOptions) -> Figure:
    """A row of panels for the load, one for the roster, and one for each measure with a target."""
    result, same = roster.result, {role: roster.names.get(role) for role in ("hue", "col")}
    targets = {
        str(name): str(target[0].name)
        for name in result.coords
        if (target := wording.target_of(str(name), result)) and target[0].name in result
    }
    scheduled = [
        str(n)
        for n, c in result.coords.items()
        if "interval" in c.dims and n not in ("interval", "time")
    ]
    load = ["offered"] if "offered" in result else scheduled[:1]
    for name in set(load) & set(scheduled):
        result = result.reset_coords(name)
        result[name] = result[name].broadcast_like(result["status"])
    layouts = [
        choose_layout(
            result, replace(options, measures=[name], x=None, hue=same["hue"], col=same["col"])
        )
        for name in dict.fromkeys([*load, *roster.measures, *targets.values()])
    ]
    columns, values = titled_values(roster, "col"), roster.data[roster.measures[0]].values.ravel()
    figure = new_figure(
        2.6 + max(5.2, 3.1 * len(columns)),
        1.2 + 2.1 * len(layouts),
        captions.title(roster) if options.title is None else options.title,
        captions.note(roster, values, False, None) + " Dotted lines are the targets.",
    )
    grid = figure.subplots(len(layouts), len(columns), sharex=True, sharey="row", squeeze=False)
    for row, layout in zip(grid, layouts, strict=True):
        name = layout.measures[0]
        log = name in targets.values() and wants_log(name, layout.data[name].values.ravel())
        limits = options.limits if layout.measures == roster.measures else None
        for axes, (title, column) in zip(row, columns, strict=True):
            panel = layout.data.isel(column)
            axes.set_title(wrapped(title, 36, 3) * (layout is layouts[0]), fontsize="medium")
            draw_lines(axes, panel, layout, log, limits and _checked_range(limits, False))
            for limit in (limit for limit, measure in targets.items() if measure == name):
                for level in np.unique(panel[limit]):
                    axes.axhline(level, color="0.3", linestyle=":", linewidth=1)
        row[0].set_ylabel(wrapped(wording.capitalized(wording.term_of(result[name])), 24))
    for axes in grid[-1]:
        axes.set_xlabel(time_axis.label_of(roster))
    add_legend(grid[0, -1], roster)
    return figure


def _checked_range(given: Any, log: bool) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (0 if log else -np.inf) < low < high < np.inf:
        raise InputError(
            f"the range {shown(given)} is not allowed: "
            f"it must be two numbers that rise{', from above 0 on a log scale' * log}"
        )
    return low, high


def _measure_label(layout: FigureLayout) -> str:
    if len(layout.measures) == 1:
        return wording.axis_label(layout.measures[0], layout.result)
    first = layout.result[layout.measures[0]]
    shared = wording.units_of(first) or ("probability" if wording.is_fraction(first) else "value")
    return wording.capitalized(shared)


def _label_axes(grid: Any, layout: FigureLayout) -> None:
    labels = {role: wording.axis_label(name, layout.result) for role, name in layout.names.items()}
    labels |= {"x": time_axis.label_of(layout)} if layout.is_over_time else {}
    for axes in grid[:, 0]:
        axes.set_ylabel(wrapped(labels.get("y") or _measure_label(layout), 46))
    for axes in grid[-1] if "x" in labels else ():
        axes.set_xlabel(wrapped(labels["x"], 70 if len(grid[-1]) == 1 else 36))
