"""`qs.solve` on one thread, against C"""

import ctypes
import functools

import numpy as np

import queuesweep as qs
from benchmarks import workloads
from benchmarks.measuring import (
    MEASURES,
    best_times,
    check_agreement,
    compiled,
    duration,
    ratio,
    table,
)

_SOURCES = {
    "geom": "baseline",
    "tandem": "tandem",
    "concentrator": "concentrator",
    "mmc": "mmc",
}
_ARGUMENTS = {
    "geom": ("p", "s", "K", "N"),
    "tandem": ("lam", "mu", "alpha", "beta", "N"),
    "concentrator": ("load", "inputs", "N"),
    "mmc": ("lam", "mu", "K", "N"),
}
HEADER = (
    "workload",
    "points",
    "per point",
    "C",
    "speed-up",
    "time ÷ filling the output",
    "difference",
)
# C is timed on a random sample of about this many of its steps; all of `dense` would take minutes.
_STEPS_SAMPLED = 40_000_000


@functools.cache
def _compiled(model):
    return getattr(compiled(_SOURCES[model]), model)


def _sample(model, result):
    """Some points as C's arguments, in the order that suits C, and our answers there."""
    shape, names = result.blocking.shape, _ARGUMENTS[model]
    count = min(result.blocking.size, max(128, int(_STEPS_SAMPLED / result.N.mean())))
    where = np.unravel_index(
        np.random.default_rng(0).choice(result.blocking.size, count, replace=False), shape
    )
    columns = [
        result[name].broadcast_like(result.blocking).transpose(*result.blocking.dims).values[where]
        for name in (*names, *MEASURES)
    ]
    order = np.arange(count) if "case" in result.dims else np.lexsort(columns[1 : len(names) - 1])
    ordered = [column[order] for column in columns]
    return ordered[: len(names)], np.array(ordered[len(names) :])


def compare(name, model, parameters):
    result = qs.solve(model, **parameters)
    points, (arguments, ours) = result.blocking.size, _sample(model, result)
    tolerance = max(1e-10, 1e-14 * float(result.N.max()))
    del result
    theirs = np.ones(ours.shape)
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in (*arguments, theirs)]
    solve = functools.partial(qs.solve, model, **parameters)

    def fill():
        return [np.ones(points, kind) for kind in "ddddb"]

    # After C's long turn the host may have taken back free pages, so the filling that follows it
    # is slow, and is timed again apart.
    solving, baseline, _ = best_times(
        solve, lambda: _compiled(model)(ctypes.c_long(ours.shape[1]), *pointers), fill
    )
    solving, baseline = solving / points, baseline / ours.shape[1]
    error = check_agreement(name, ours, theirs, tolerance)
    to_filling = ratio(np.divide(*best_times(solve, fill))) if points > 10**6 else ""
    return (
        name,
        f"{points:,}",
        duration(solving),
        duration(baseline),
        f"**{ratio(baseline / solving)}**",
        to_filling,
        error,
    )


def rows(everything=True):
    for name, parameters in workloads.geom_workloads().items():
        yield compare(f"`{name}`", "geom", parameters)
    for model, grid, count in (
        ("tandem", workloads.tandem_grid, 4096),
        ("concentrator", workloads.concentrator_grid, 16384),
    ):
        yield compare(f"`{model}`, N = 200", model, grid(count, 200))
        yield compare(f"`{model}`, N = 1…500", model, grid(count // 4, range(1, 501)))
    if everything:
        yield compare(
            "`dense`, N first",
            "geom",
            dict(reversed(workloads.geom_grid(256, 16, range(9, 1009)).items())),
        )
        yield compare(
            "only s swept, N = 200",
            "geom",
            {"p": 0.5, "s": np.linspace(0.05, 0.6, 2**20), "K": 4, "N": 200},
        )
        yield compare("K = 24, N = 200", "geom", workloads.geom_grid(2048, 64, 200) | {"K": 24})


def main(everything=True):
    table(HEADER, rows(everything))
