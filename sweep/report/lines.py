"""A panel of lines."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from queuesweep.report.layout import Layout
from queuesweep.report.scales import axis_of, dress, members

_DASHES = ("-", "--", ":", "-.")
_MOST_MARKED_POINTS = 25


def draw_lines(
    axes: Any, panel: xr.Dataset, layout: Layout, log: bool, limits: tuple[float, float] | None
) -> None:
    from matplotlib import colormaps

    x = axis_of(panel[layout.names["x"]] if "x" in layout.names else xr.DataArray([""]))
    order, curves = np.argsort(x.positions), members(layout, "hue")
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
    dress(axes, "x", x)
    axes.set(**({"yscale": "log"} if log else {}), **({"ylim": limits} if limits else {}))
    axes.grid(alpha=0.25)


def add_legend(axes: Any, layout: Layout) -> None:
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
