"""One measure of `geom` to a file, up to 1e9 points

Needs 10 GB free in the temporary folder.
"""

import tempfile
from pathlib import Path

from benchmarks.measuring import COMMAND, duration, run_measured, table
from benchmarks.storage import study_file


def _row(loads):
    with tempfile.TemporaryDirectory() as folder:
        output, points = Path(folder, "result.nc"), loads * 100_000
        seconds, peak = run_measured(
            *COMMAND, "run", study_file(folder, loads, ["blocking"]), "-o", output
        )
        return (
            f"{points:,}",
            f"{output.stat().st_size / 1e9:.2g} GB",
            duration(seconds),
            duration(seconds / points),
            f"{peak / 2**20:.0f} MiB",
        )


def main():
    table(
        ("points", "file", "time", "per point", "peak memory"),
        map(_row, (1250, 2500, 5000, 10_000)),
    )
