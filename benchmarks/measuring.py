"""Timing, agreement and tables."""

import ctypes
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

MEASURES = ("blocking", "throughput", "mean_number", "mean_delay")
COMMAND = (sys.executable, "-m", "queuesweep")


def compiled(name):
    """The library of the C file of that name in this folder."""
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/{name}.so", Path(__file__).with_name(f"{name}.c")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(library)


def best_times(*calls, repeats=7):
    """The least time of each call. Calls take turns, so that a slow spell hits them all."""
    times = np.empty((repeats + 1, len(calls)))
    for attempt in times:
        for index, call in enumerate(calls):
            started = time.perf_counter()
            result = call()
            attempt[index] = time.perf_counter() - started
            del result
    return times[1:].min(axis=0)


def worst_error(found, expected):
    """The largest relative error of values above 1e-280; inf if an answer is not finite."""
    found, expected = np.ravel(found), np.ravel(expected)
    if not np.isfinite(found).all():
        return np.inf
    matters = np.maximum(np.abs(found), np.abs(expected)) > 1e-280
    with np.errstate(divide="ignore", over="ignore"):
        return float(
            np.max(np.abs(found - expected)[matters] / np.abs(expected[matters]), initial=0)
        )


def check_agreement(name, found, expected, tolerance):
    error = worst_error(found, expected)
    if not error <= tolerance:
        raise SystemExit(
            f"{name}: the answers differ by {error:.1e}, and {tolerance:.0e} is allowed"
        )
    return f"{error:.0e}"


def stacked(result, *dims):
    return np.stack([result[name].transpose(*dims).values.ravel() for name in MEASURES])


def duration(seconds):
    unit, scale = next(
        ((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if seconds >= s), ("ns", 1e-9)
    )
    return f"{float(f'{seconds / scale:.3g}'):,g} {unit}"


def ratio(value):
    return f"{value:,.0f}×" if value >= 20 else f"{value:.1f}×" if value >= 3 else f"{value:.2f}×"


def table(header, rows):
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def run_measured(*command):
    """The wall time and the peak resident bytes of a command, which a small parent measures."""
    parent = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, "
        "stdout=subprocess.DEVNULL); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    started = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", parent, *map(os.fspath, command)])
    return time.perf_counter() - started, int(peak) * (1 if sys.platform == "darwin" else 1024)
