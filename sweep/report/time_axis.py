"""The horizontal axis of a figure over time."""

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.report import wording
from queuesweep.report.layout import FigureLayout

_HOUR, _DAY = 3600, 86_400
_TICK_SECONDS = [
    600,
    1800,
    *(_HOUR * n for n in (1, 2, 3, 4, 6, 12)),
    *(_DAY * 2**n for n in range(20)),
]


def edges_of(layout: FigureLayout) -> Floats:
    """Where each step that is drawn begins, and where the last one ends."""
    whole, starts = layout.result[layout.dim("x")], layout.data[layout.dim("x")].values
    every = layout.result.coords.get("every", np.inf) if whole.name == "interval" else np.inf
    width = np.diff(whole.values).min() if whole.size > 1 else np.max(every)
    return np.append(starts, min(starts[-1] + float(width), whole.attrs["end"]))


def _is_clock(layout: FigureLayout) -> bool:
    """Seconds are hard to read once there are thousands."""
    return (
        wording.units_of(layout.result[layout.dim("x")]) == "s"
        and float(np.ptp(edges_of(layout))) >= _HOUR
    )


def ticks_of(layout: FigureLayout, edges: Floats) -> dict[float, str]:
    """Hours and minutes, or dates. With none, plain numbers will do."""
    if not _is_clock(layout):
        return {}
    most = 4 if "col" in layout.names else 8
    step = next((s for s in _TICK_SECONDS if np.ptp(edges) <= most * s), _TICK_SECONDS[-1])
    seconds = range(int(-(-edges[0] // step) * step), int(edges[-1]) + 1, step)
    if "time" not in layout.result.coords:
        return {at: f"{at // _HOUR}:{at % _HOUR // 60:02}" for at in seconds}
    first = layout.result["interval"][0]
    midnight = first["time"].values - np.timedelta64(round(float(first) * 1e6), "us")
    dates = {at: str(midnight + np.timedelta64(at, "s")) for at in seconds}
    return {at: date[11:16] if at % _DAY else date[:10] for at, date in dates.items()}


def label_of(layout: FigureLayout) -> str:
    units = wording.units_of(layout.result[layout.dim("x")])
    if _is_clock(layout):
        is_dated = "time" in layout.result.coords
        return (
            wording.axis_label("time", layout.result)
            if is_dated
            else "Time from the start (hours:minutes)"
        )
    return f"Time ({units})" if units else "Time"
