"""Prints the benchmark tables as Markdown. Every comparison first checks that the answers agree."""

import argparse
import importlib
import os
import platform
from pathlib import Path

import dask
import numba

SECTIONS = (
    "against_c",
    "corners",
    "avx2",
    "threads",
    "against_scipy",
    "bursty",
    "replay",
    "servers",
    "over_time",
    "fitting",
    "erlang",
    "user_chains",
    "reading",
    "alternatives",
    "tasks",
    "latency",
    "first_wait",
)
ON_REQUEST = ("storage", "billion", "clusters", "kills")


def main():
    os.environ["QUEUESWEEP_COMPILE"] = "always"  # or small rows would time the interpreter
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"default: {' '.join(SECTIONS)}; also: {' '.join(ON_REQUEST)}"
    )
    sections = parser.parse_args().sections or SECTIONS
    for name in set(sections) - {*SECTIONS, *ON_REQUEST}:
        parser.error(f"unknown section {name}")
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next(
        (line.partition(":")[2].strip() for line in lines if "model name" in line),
        platform.processor(),
    )
    print(f"{model}, Python {platform.python_version()}, Numba {numba.__version__}\n")
    for name in sections:
        section = importlib.import_module(f"benchmarks.{name}")
        print(f"## {section.__doc__.splitlines()[0]}\n", flush=True)
        with dask.config.set(scheduler="synchronous"):
            section.main()


if __name__ == "__main__":
    main()
