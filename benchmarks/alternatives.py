"""Other ways to sweep `geom` from Python"""

import numpy as np
import xyzpy
from quantecon import gth_solve

import queuesweep as qs
from benchmarks import chains
from benchmarks.measuring import MEASURES, best_times, duration, ratio, stacked, table, worst_error

_K = 4


def _measures(chances, p, s, N):
    """From probabilities with the state on the first axis."""
    blocking = chances[N] * (1 - s) ** _K
    throughput, number = p * (1 - blocking), np.tensordot(np.arange(N + 1), chances, 1)
    return blocking, throughput, number, number / throughput


def with_xyzpy(grid):
    def point(p, s, N):
        return _measures(gth_solve(chains.geom(p, s, _K, N)[0].toarray()), p, s, N)

    return stacked(xyzpy.Runner(point, var_names=MEASURES).run_combos(grid, verbosity=0), *grid)


def with_numpy(grid):
    """The papers' recursion from the top state down, across p and s at once, with no rescaling."""
    p, s = np.meshgrid(grid["p"], grid["s"], indexing="ij")
    laws = [chains.binomial(busy, s) for busy in range(_K + 1)]
    tails = [[law[m:].sum(axis=0) for m in range(_K + 2)] for law in laws]
    falls = [
        [p * tails[min(n + 1, _K)][m + 1] + (1 - p) * tails[n][m] for m in range(_K + 1)]
        for n in range(_K + 1)
    ]
    results = []
    with np.errstate(all="ignore"):
        for N in grid["N"]:
            chances = np.ones((N + 1, *p.shape))
            for i in range(N - 1, -1, -1):
                flow = sum(
                    falls[min(i + m, _K)][m] * chances[i + m] for m in range(1, min(_K, N - i) + 1)
                )
                chances[i] = flow / (p * laws[min(i + 1, _K)][0])
            results.append(_measures(chances / chances.sum(axis=0), p, s, N))
    return np.stack(results, axis=-1).reshape(len(MEASURES), -1)


def with_queuesweep(grid):
    return stacked(qs.solve("geom", K=_K, **grid), *grid)


def _row(name, solve, grid, ours):
    (seconds,) = best_times(lambda: solve(grid), repeats=2)
    found, exact = solve(grid), with_queuesweep(grid)
    usable = np.isfinite(found).all(axis=0)
    each = seconds / len(usable)
    errors = (f"{worst_error(found[:, usable], exact[:, usable]):.0e}", f"{1 - usable.mean():.0%}")
    return name, duration(each), ratio(each / ours), *errors


def main():
    grid = {
        "p": np.linspace(0.05, 0.95, 256),
        "s": np.linspace(0.05, 0.6, 16),
        "N": np.arange(10, 201, 10),
    }
    ours = best_times(lambda: qs.solve("geom", K=_K, **grid))[0] / np.prod(
        [len(axis) for axis in grid.values()]
    )
    table(
        ("way", "per point", "time ÷ ours", "difference where finite", "points that are NaN"),
        [
            ("`qs.solve`", duration(ours), "", "", f"{np.isnan(with_queuesweep(grid)).mean():.0%}"),
            _row("NumPy recursion across the grid", with_numpy, grid, ours),
            _row(
                "xyzpy and QuantEcon's `gth_solve`", with_xyzpy, grid | {"p": grid["p"][::51]}, ours
            ),
        ],
    )
