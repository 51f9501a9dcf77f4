"""Every model against a direct sparse solve with SciPy, and time against N"""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import queuesweep as qs
from benchmarks import chains
from benchmarks.measuring import best_times, check_agreement, duration, ratio, table

# The parameter that is swept over a range, and the others.
_GRIDS = {
    "geom": ("p", (0.3, 0.95), {"s": 0.2, "K": 4}),
    "varying": ("p", (0.3, 0.95), {"s_k": [0.5, 0.2, 0.2, 0.1]}),
    "msn": ("p", (0.3, 0.95), {"s": 0.4}),
    "batch": ("s", (0.4, 0.95), {"a_k": [0.7, 0.1, 0.2]}),
    "concentrator": ("load", (0.3, 1.2), {"inputs": 10}),
    "tandem": ("lam", (0.1, 0.6), {"mu": 1.0, "alpha": 1.3, "beta": 0.9}),
}
_CAPACITIES = range(1, 201)


def _system(rates):
    """Global balance, with the last equation replaced by the sum of all probabilities."""
    balance = (rates - sparse.diags_array(rates.sum(axis=1))).T.tocsr()
    states = rates.shape[0]
    matrix = sparse.vstack([balance[:-1], np.ones((1, states))]).tocsc()
    return matrix, np.eye(1, states, states - 1)[0]


def _row(model, swept, ends, fixed):
    values = np.linspace(*ends, 1024)
    solve = functools.partial(qs.solve, model, **{swept: values}, **fixed)
    built = [
        getattr(chains, model)(**{swept: value}, **fixed, N=N)
        for value in values[::400]
        for N in _CAPACITIES
    ]
    systems = [_system(rates) for rates, _ in built]
    ours, direct, short, long = best_times(
        lambda: solve(N=_CAPACITIES),
        lambda: [spsolve(*system) for system in systems],
        lambda: solve(N=1000),
        lambda: solve(N=10_000),
    )
    means = [spsolve(*system) @ number for system, (_, number) in zip(systems, built, strict=True)]
    found = qs.solve(
        model,
        **{swept: values[::400]},
        **fixed,
        N=_CAPACITIES,
        measures=["mean_number", "blocking"],
    )
    number = found.mean_number
    if model == "concentrator":
        # From the mean over time to the mean at departures, which is 0 at N = 1.
        number = ((number - found.N * found.blocking) / (1 - found.blocking)).where(found.N > 1, 0)
    error = check_agreement(model, number.transpose(swept, "N"), means, 1e-8)
    ours, direct = ours / len(values) / len(_CAPACITIES), direct / len(systems)
    return (
        f"`{model}`",
        duration(ours),
        duration(direct),
        f"**{ratio(direct / ours)}**",
        error,
        duration(short / len(values)),
        duration(long / len(values)),
        ratio(long / short),
    )


def _tree_row():
    """A leaf and the node it feeds. The direct solve has to cut both queues off, here at 40."""
    first, sizes, q = [0.7, 0.2, 0.1], 40, np.linspace(0.05, 0.25, 1024)
    moves = [
        (
            a * sizes + b,
            min(max(a - 1, 0) + i, sizes - 1) * sizes + min(max(b - 1, 0) + (a > 0) + j, sizes - 1),
            x * y,
        )
        for a in range(sizes)
        for b in range(sizes)
        for i, x in enumerate(first)
        for j, y in enumerate([1 - q[-1], q[-1]])
    ]
    system = _system(chains.matrix(moves, sizes**2))
    solve = functools.partial(
        qs.solve,
        "tree",
        feeds={"a": "b"},
        arrivals={"a": first, "b": qs.Bernoulli(q)},
        measures="distribution",
        states=sizes,
    )
    ours, direct = best_times(solve, lambda: spsolve(*system))
    error = check_agreement(
        "tree",
        solve().distribution[-1, 1, :8],
        spsolve(*system).reshape(sizes, sizes).sum(axis=0)[:8],
        1e-8,
    )
    return (
        "`tree`, two nodes",
        duration(ours / len(q)),
        duration(direct),
        f"**{ratio(direct * len(q) / ours)}**",
        error,
        "",
        "",
        "",
    )


def main():
    header = (
        "model",
        "per point, N = 1…200",
        "SciPy",
        "speed-up",
        "difference",
        "N = 1,000",
        "N = 10,000",
        "growth",
    )
    table(header, [*(_row(model, *grid) for model, grid in _GRIDS.items()), _tree_row()])
