"""The first answer, with an empty cache"""

import contextlib
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray as xr

from benchmarks.measuring import COMMAND, duration, ratio, table

_QUESTIONS = (
    "solve geom p=0.5 s=0.25 K=4 N=10,inf",
    "solve mmc lam=8 mu=1 K=10 N=10,inf",
    "solve link arrivals=0.2,0.8 N=10,inf "
    """'capacity={family="on_off",on=1,off=0,mean_on=76,mean_off=4}'""",
    """solve replay 'arrivals={trace="counts.csv"}' capacity=0.2,0.3,0.5 N=10,inf""",
    "find geom s --at-most deadline_miss=0.01 deadline=20 p=0.5 K=4 N=40",
    "simulate geom p=0.5 s=0.25 K=4 N=10",
)


# Python's calls print a digest of their answers.
_PROGRAM = (
    "import hashlib, numpy as np, queuesweep as qs, xarray as xr; "
    "from numpy import linspace; result = {}; "
    "print([hashlib.sha1(np.ascontiguousarray(v)).hexdigest() for v in result.values()])"
)
_CALLS = {
    "`geom`, 2048 p × 256 s × K in 1…8, N = 20": (
        "qs.solve('geom', p=linspace(0.05, 0.95, 2048), s=linspace(0.05, 0.6, 256), "
        "K=range(1, 9), N=20)"
    ),
    "`deadline_miss`, 2,048 series, N = 1…200": (
        "qs.solve('geom', p=linspace(0.05, 0.95, 32), s=linspace(0.05, 0.6, 16), K=[1, 2, 4, 8], "
        "N=range(1, 201), deadline=20, measures='deadline_miss')"
    ),
    "`find mmc K` with `theta`, 336 intervals": (
        "qs.find('mmc', 'K', at_least={'service_level': 0.8}, mu=1 / 4, theta=1 / 3, "
        "deadline=1 / 3, "
        "lam=xr.DataArray(60 - 50 * np.cos(np.arange(336) * np.pi / 24), dims='half_hour'))"
    ),
    "`link`, 17 Poisson means, an `OnOff` capacity, N = 1…500": (
        "qs.solve('link', arrivals=qs.Poisson(linspace(0.1, 0.9, 17)), "
        "capacity=qs.OnOff(1, 0, 76, 4), N=range(1, 501))"
    ),
}
_COMMANDS = (
    "run buffer-sizing -o out.nc",
    "run help-desk -o out.nc",
    "run call-centre -o out.nc",
    "fit cell-link.csv --as capacity --slot 1ms --unit ms -o fit.png",
)


def _asked(command, cache, when=""):
    """The time of the whole process, and its answer."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "QUEUESWEEP_COMPILE": when}
    started = time.perf_counter()
    answer = subprocess.run(command, check=True, capture_output=True, text=True, env=environment)
    seconds = time.perf_counter() - started
    if "out.nc" not in command:
        return seconds, answer.stdout
    stored = [variable.values.tobytes() for variable in xr.load_dataset("out.nc").values()]
    Path("out.nc").unlink()
    return seconds, stored


def _row(name, command, full_cache):
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as another:
        firsts = [_asked(command, empty) for empty in (one, another)]
    compiled = [_asked(command, full_cache, "always") for _ in range(3)]
    if any(answer != compiled[0][1] for _, answer in firsts):
        raise SystemExit(f"{name}: the first answer is not that of the compiled kernels")
    first, warm = (min(seconds for seconds, _ in runs) for runs in (firsts, compiled[1:]))
    return name, duration(first), duration(warm), ratio(first / warm)


def main():
    calls = {f"`{line}`": [*COMMAND, *line.split()] for line in _COMMANDS}
    calls |= {name: [sys.executable, "-c", _PROGRAM.format(call)] for name, call in _CALLS.items()}
    calls |= {f"`{line}`": [*COMMAND, *shlex.split(line), "--csv"] for line in _QUESTIONS}
    full_cache = os.environ.get("NUMBA_CACHE_DIR", "")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("counts.csv").write_text("count\n" + "3\n0\n2\n0\n1\n" * 200)
        subprocess.run([*COMMAND, "examples", "cell-link"], check=True, capture_output=True)
        rows = (_row(name, command, full_cache) for name, command in calls.items())
        table(("call", "empty cache", "all compiled", "ratio"), rows)
