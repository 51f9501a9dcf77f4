"""Puts a figure together: its panels, titles and notes."""

import itertools
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from queuesweep.errors import InputError, import_extra, refuse_unknown
from queuesweep.kernels.arrays import Floats
from queuesweep.report.heat_maps import colour_scale, draw_heat_map
from queuesweep.report.layout import Layout, Wishes, arrange
from queuesweep.report.lines import add_legend, draw_lines
from queuesweep.report.scales import floor_of, literal, members, title_of, wants_log
from queuesweep.report.selection import status_names
from queuesweep.storage.files import check_writable, replacing

_METHODS = {
    "simulation": ", simulated (bars: two standard errors)",
    "find": ", sized to its targets",
}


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
    drawn = [layout.data[name].values.ravel() for name in layout.measures]
    values = np.concatenate(drawn, dtype=np.float64)
    if wishes.log is None:
        log = wants_log(layout.measures[0], values)
    else:
        log = wishes.log and bool((values > 0).any())
    if wishes.limits and not (0 if log else -np.inf) < wishes.limits[0] < wishes.limits[1] < np.inf:
        raise InputError(
            f"the range {wishes.limits} is not allowed: "
            f"it must rise{', from above 0 on a log scale' * log}"
        )
    floor = floor_of(values) if log and not wishes.limits else None
    limits = wishes.limits or (floor and (floor, 3 * values[np.isfinite(values)].max())) or None

    rows, columns = (members(layout, role) for role in ("row", "col"))
    width = 2.6 + max(5.2, 3.1 * len(columns))
    figure = figures.Figure(figsize=(width, 1.6 + 3.3 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(columns), sharex=True, sharey=True, squeeze=False)
    for axes, ((row_title, row), (column_title, column)) in zip(
        grid.flat, itertools.product(rows, columns), strict=True
    ):
        panel = layout.data.isel(row | column)
        axes.set_title(", ".join(filter(None, (row_title, column_title))), fontsize="medium")
        if "y" in layout.names:
            mesh = draw_heat_map(axes, panel, layout, colour_scale(values, log, limits))
        else:
            draw_lines(axes, panel, layout, log, limits)
    _label_axes(grid, layout)
    if "y" in layout.names:
        label = _measure_title(layout)
        figure.colorbar(mesh, ax=grid, label=label, extend="min" if floor else "neither")
    else:
        add_legend(grid[0, -1], layout)
    method = _METHODS.get(result.attrs.get("method", ""), "")
    figure.suptitle(literal(f"{result.attrs.get('model', '')}{method}"))
    notes = " ".join([*layout.notes, *_omissions(layout, values, log, floor)])
    figure.supxlabel(_wrapped(literal(notes), int(14 * width)), fontsize="small", color="0.3")
    return figure


def _measure_title(layout: Layout) -> str:
    first, *others = layout.measures
    return _wrapped(", ".join(layout.measures) if others else title_of(layout.data[first]))


def _label_axes(grid: Any, layout: Layout) -> None:
    titles = {role: title_of(layout.data[name]) for role, name in layout.names.items()}
    for axes in grid[:, 0]:
        axes.set_ylabel(_wrapped(titles["y"]) if "y" in titles else _measure_title(layout))
    for axes in grid[-1] if "x" in titles else ():
        axes.set_xlabel(_wrapped(titles["x"], 70 if len(grid[-1]) == 1 else 36))


def _wrapped(text: str, width: int = 42) -> str:
    return textwrap.fill(text, width, break_long_words=False)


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
        statuses = ", ".join(f"{count:,} {status_names(status)[code]}" for code, count in counts)
        notes.append(f"Status: {statuses}.")
    return notes
