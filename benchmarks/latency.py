"""Start-up and small calls"""

import functools
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import xarray as xr

import queuesweep as qs
from benchmarks.measuring import COMMAND, best_times, duration, ratio, table

_POINT = {"p": 0.5, "s": 0.25, "K": 4, "N": 10}
_FIRST_RUNS = (
    "geom p=0.5 s=0.25 K=4 N=10",
    "geom p=0.5 s=0.25 K=4 N=inf",
    "concentrator load=0.8 inputs=10 N=10",
    "tandem lam=0.2 mu=1 alpha=1.3 beta=0.9 N=10",
)


def _process(*command, **environment):
    return functools.partial(
        subprocess.run, command, check=True, capture_output=True, env=os.environ | environment
    )


def _by_hand(model):
    def parts(variables):
        return {
            name: ((), np.array(variable.values), dict(variable.attrs))
            for name, variable in variables.items()
        }

    variables, coords = parts(model.data_vars), parts(model.coords)
    return lambda: [xr.Dataset(variables, coords, model.attrs) for _ in range(100)]


def _cold(question):
    with tempfile.TemporaryDirectory() as empty:
        started = time.perf_counter()
        _process(*COMMAND, "solve", *question.split(), NUMBA_CACHE_DIR=empty)()
        return time.perf_counter() - started


def main():
    python = functools.partial(_process, sys.executable, "-c")
    helping = best_times(_process(*COMMAND, "--help"), python("import click"), repeats=15)
    solving = best_times(
        _process(*COMMAND, "solve", *_FIRST_RUNS[0].split()),
        python("import click, numba, xarray, dask, pydantic"),
        repeats=9,
    )
    calling = (
        best_times(
            lambda: [qs.solve("geom", **_POINT) for _ in range(100)],
            _by_hand(qs.solve("geom", **_POINT)),
            repeats=15,
        )
        / 100
    )
    rows = (
        ("`queuesweep --help`", "Python importing Click", helping, "3×"),
        (
            "`queuesweep solve`, warm",
            "importing Click, Numba, xarray, Dask and pydantic",
            solving,
            "1.3×",
        ),
        ("`qs.solve`, one point", "building the same Dataset", calling, "3×"),
    )
    table(
        ("call", "time", "compared with", "its time", "ratio", "aim"),
        (
            (a, duration(ours), b, duration(theirs), ratio(ours / theirs), f"≤ {aim}")
            for a, b, (ours, theirs), aim in rows
        ),
    )
    table(
        ("first `queuesweep solve`, with an empty cache", "time"),
        ((f"`{question}`", duration(_cold(question))) for question in _FIRST_RUNS),
    )
