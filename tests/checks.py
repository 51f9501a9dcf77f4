"""Comparisons and helpers that many tests share."""

import contextlib
import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

COMMAND = (sys.executable, "-m", "queuesweep")
NEEDS_SLURM = pytest.mark.skipif(
    "QUEUESWEEP_TEST_SLURM" not in os.environ, reason="needs the one-node Slurm of .ci/with-slurm"
)


def assert_close(found, expected, tolerance=1e-10, what=""):
    """By relative error, wherever the exact value is above 1e-280."""
    found = np.asarray(found, float)
    exact = np.asarray(expected, object)
    expected = np.array([float(value) for value in exact.flat]).reshape(exact.shape)
    assert found.shape == expected.shape, what
    if what.startswith("log10"):
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, err_msg=what)
        return
    assert not (found < 0).any(), what
    tiny = expected < 1e-280
    assert (found[tiny] < 1e-279).all(), what
    np.testing.assert_allclose(found[~tiny], expected[~tiny], rtol=tolerance, atol=0, err_msg=what)


def assert_matches(result, exact, tolerance=1e-10):
    for name, expected in exact.items():
        assert_close(result[name], expected, tolerance, name)
    assert result.status == (2 if any(result[name].isnull().any() for name in exact) else 0)


def assert_same_values(found, expected):
    """Bit for bit, with the same coordinates."""
    xr.testing.assert_equal(found.load(), expected.load())


def read_exactly(csv):
    """Older pandas parsers lose a last digit, which Python's own never does."""
    table = pd.read_csv(csv, dtype=str)
    for name in table:
        with contextlib.suppress(ValueError):
            table[name] = table[name].map({"True": 1, "False": 0}.get if name == "sync" else float)
    return table


def in_a_process(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
