"""Models followed through time, on one thread"""

import ctypes

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import queuesweep as qs
from benchmarks.measuring import best_times, check_agreement, compiled, duration, ratio, table

_STEP, _MU, _THETA, _N = 1800, 1 / 180, 1 / 300, 400
_STATE = ["mean_number", "final_number", "blocking"]
_POINTS, _SLOTS, _SERVERS, _ROOM = 256, 1000, 2, 20


def _day(days=1):
    lam = 0.35 - 0.25 * np.cos(2 * np.pi * np.arange(48 * days) / 48)
    return lam, np.ceil(1.05 * lam / _MU)


def _given(days=1):
    lam, K = (qs.Schedule(values, _STEP) for values in _day(days))
    return {"lam": lam, "K": K, "mu": _MU, "theta": _THETA, "N": _N}


def _by_lsoda():
    """Only the number at the end of each step, which spares it the averages."""
    n, chances, finals = np.arange(_N + 1), np.eye(_N + 1)[0], []
    for lam, K in zip(*_day(), strict=True):
        up, down = lam * (n < _N), np.minimum(n, K) * _MU + np.maximum(n - K, 0) * _THETA
        band = np.array([down, -(up + down), up])

        def slope(_, x, band=band):
            change = band[1] * x
            change[:-1] += band[0, 1:] * x[1:]
            change[1:] += band[2, :-1] * x[:-1]
            return change

        options = {"rtol": 1e-9, "atol": 1e-14, "lband": 1, "uband": 1, "t_eval": [_STEP]}
        options["jac"] = lambda *_, band=band: band
        chances = solve_ivp(slope, (0, _STEP), chances, "LSODA", **options).y[:, 0]
        finals.append(chances @ n)
    return finals


def _against_lsoda():
    def solve():
        return qs.solve("mmc", **_given(), measures=_STATE)

    ours, theirs = best_times(solve, _by_lsoda, repeats=5)
    error = check_agreement("the day", solve().final_number, _by_lsoda(), 1e-7)
    return "the day, `mmc`", "LSODA", duration(ours), duration(theirs), ratio(theirs / ours), error


def _against_c(steps):
    shape = 0.75 - 0.25 * np.cos(2 * np.pi * np.arange(steps) / steps)
    peak, s = np.linspace(0.05, 0.95, _POINTS), np.linspace(0.05, 0.6, _POINTS)
    p = xr.DataArray(peak[:, None] * shape, dims=("peak", "interval"))
    flat = p.values.repeat(_POINTS, axis=0), np.tile(s, _POINTS)
    loop, answers = compiled("slots").follow_geom, np.empty((_POINTS**2, steps, 2))

    def solve():
        given = {"p": qs.Schedule(p, _SLOTS // steps), "s": s, "K": _SERVERS, "N": _ROOM}
        return qs.solve("geom", **given, measures=["blocking", "mean_number"])

    def in_c():
        sizes = map(ctypes.c_int64, (_POINTS**2, steps, _SLOTS // steps))
        p, s, out = (ctypes.c_void_p(array.ctypes.data) for array in (*flat, answers))
        loop(*sizes, p, s, ctypes.c_int64(_SERVERS), ctypes.c_int64(_ROOM), out)

    ours, theirs = best_times(solve, in_c, repeats=2)
    found = solve()[["blocking", "mean_number"]].to_array().transpose(..., "variable").values
    name = f"`geom`, {_POINTS**2:,} points, {steps} steps"
    error = check_agreement(name, found.ravel() + 1e-17, answers.ravel() + 1e-17, 1e-8)
    return name, "C", duration(ours), duration(theirs), ratio(theirs / ours), error


def main():
    rows = [_against_lsoda(), _against_c(2), _against_c(10)]
    table(("workload", "against", "queuesweep", "theirs", "speed-up", "difference"), rows)

    late = {"deadline": 20, "measures": [*_STATE, "service_level"]}
    blank, target = {"K": qs.Schedule(step=_STEP)}, {"service_level": 0.8}
    state, level, waits, roster, longer = best_times(
        lambda: qs.solve("mmc", **_given(), measures=_STATE),
        lambda: qs.solve("mmc", **_given(), **late),
        lambda: qs.solve("mmc", **_given(), measures=[*_STATE, "mean_wait"]),
        lambda: qs.find("mmc", "K", at_least=target, **_given() | blank, **late),
        lambda: qs.solve("mmc", **_given(10), measures=_STATE),
        repeats=5,
    )
    rows = [
        ("with `service_level`", level, "without", state),
        ("with `mean_wait`", waits, "without", state),
        ("a roster for 80% within 20 s", roster, "one `solve` with `service_level`", level),
        ("ten days", longer, "one day", state),
    ]
    rows = [(name, duration(t), other, ratio(t / base)) for name, t, other, base in rows]
    table(("the day", "time", "against", "ratio"), rows)
