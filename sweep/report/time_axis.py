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


def steps_of(layout: FigureLayout, role: str = "x") -> Floats:
    """A row for each step that is drawn: where it begins, and where it ends."""
    whole, starts = layout.result[layout.dim(role)], layout.data[layout.dim(role)].values
    every = layout.result.coords.get("every", np.inf) if whole.name == "interval" else np.inf
    width = np.diff(np.sort(whole.values)).min() if whole.size > 1 else np.max(every)
    return np.stack([starts, np.minimum(starts + float(width), whole.attrs["end"])], axis=1)


def staircase(steps: Floats, values: Floats) -> tuple[Floats, Floats]:
    """A line's x and y, which is broken where steps are left out."""
    gaps = 2 + 2 * np.flatnonzero(~np.isclose(steps[1:, 0], steps[:-1, 1], rtol=1e-9, atol=0))
    return np.insert(steps.ravel(), gaps, np.nan), np.insert(values.repeat(2), gaps, np.nan)


def _is_clock(layout: FigureLayout) -> bool:
    """Seconds are hard to read once there are thousands."""
    return (
        wording.units_of(layout.result[layout.dim("x")]) == "s"
        and float(np.ptp(steps_of(layout))) >= _HOUR
    )


def ticks_of(layout: FigureLayout, edges: Floats) -> dict[float, str]:
    """Hours and minutes, or dates. With none, plain numbers will do."""
    if not _is_clock(layout):
        return {}
    most = 4 if "col" in layout.names else 8
    step = next((s for s in _TICK_SECONDS if np.ptp(edges) <= most * s), _TICK_SECONDS[-1])
    seconds = range(int(-(-edges.min() // step) * step), int(edges.max()) + 1, step)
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
