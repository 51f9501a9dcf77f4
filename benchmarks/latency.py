"""Start-up and small calls"""

import functools
import os
import subprocess
import sys

import numpy as np
import xarray as xr

import queuesweep as qs
from benchmarks.measuring import COMMAND, best_times, duration, ratio, table
from queuesweep.kernels.machinery.jit.tiers import at_full_speed

_POINT = {"p": 0.5, "s": 0.25, "K": 4, "N": 10}


def _process(*command):
    environment = os.environ | {"QUEUESWEEP_COMPILE": "always"}
    return functools.partial(
        subprocess.run, command, check=True, capture_output=True, env=environment
    )


def _by_hand(model):
    def parts(variables):
        return {
            name: ((), np.array(variable.values), dict(variable.attrs))
            for name, variable in variables.items()
        }

    variables, coords = parts(model.data_vars), parts(model.coords)
    return lambda: [xr.Dataset(variables, coords, model.attrs) for _ in range(100)]


@at_full_speed()
def main():
    python = functools.partial(_process, sys.executable, "-c")
    helping = best_times(_process(*COMMAND, "--help"), python("import click"), repeats=15)
    solving = best_times(
        _process(*COMMAND, "solve", "geom", *(f"{name}={_POINT[name]}" for name in _POINT)),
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
        ("`queuesweep --help`", "Python importing Click", helping),
        (
            "`queuesweep solve`, warm",
            "importing Click, Numba, xarray, Dask and pydantic",
            solving,
        ),
        ("`qs.solve`, one point", "building the same Dataset", calling),
    )
    table(
        ("call", "time", "compared with", "its time", "ratio"),
        (
            (a, duration(ours), b, duration(theirs), ratio(ours / theirs))
            for a, b, (ours, theirs) in rows
        ),
    )
