"""A run killed at 100 random moments"""

import collections
import random
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import xarray as xr

from benchmarks.measuring import COMMAND, table
from queuesweep.storage.workspace import Workspace

_KILLS = 100
_SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
_STUDY = """model = "tandem"
[parameters]
lam = {start = 0.05, stop = 0.95, num = 1000}
mu = {start = 0.5, stop = 2, num = 40}
alpha = 1.3
beta = 0.9
N = {start = 100, stop = 8000, step = 100}
"""


def _phase(output):
    if output.exists():
        return "after publishing"
    return "with blocks stored" if Workspace(output).has_results() else "before the first block"


def main():
    chance, phases, compared = random.Random(0), collections.Counter(), 0
    with tempfile.TemporaryDirectory() as folder:
        study, unbroken, output = (
            Path(folder, name) for name in ("study.toml", "unbroken.nc", "broken.nc")
        )
        study.write_text(_STUDY)
        for _ in range(2):  # the first may compile
            started = time.perf_counter()
            subprocess.run(
                [*COMMAND, "run", study, "-o", unbroken, "--overwrite"],
                check=True,
                capture_output=True,
            )
            seconds = time.perf_counter() - started
        while phases.total() < _KILLS or not compared or Workspace(output).folder.exists():
            command = [*COMMAND, "run", study, "-o", output, "--workers", str(chance.randint(1, 3))]
            with subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            ) as run:
                try:
                    lifetime = chance.uniform(0.2, 0.8) * seconds
                    if run.wait(lifetime if phases.total() < _KILLS else None):
                        raise SystemExit(f"a resumed run failed: {run.stderr.read().decode()}")
                except subprocess.TimeoutExpired:
                    run.send_signal(chance.choice(_SIGNALS))
                    run.wait()
                    phases[_phase(output)] += 1
            if output.exists():
                xr.testing.assert_identical(xr.load_dataset(output), xr.load_dataset(unbroken))
                compared += 1
                output.unlink()
    table(
        ("kills", "count"),
        [
            *sorted(phases.items()),
            ("results identical to the unbroken one", f"{compared} of {compared}"),
        ],
    )
