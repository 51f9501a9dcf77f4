"""What this process may use."""

import os
from pathlib import Path

from queuesweep.errors import InputError, byte_size

_ALWAYS_FITS = 2**27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# What Slurm, PBS, SGE and LSF call the cores of a job.
_GRANTED_CORES = ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")


def cores() -> int:
    """Those that a batch system granted, even if it does not enforce them; else all in reach."""
    from dask.system import CPU_COUNT

    granted = (os.environ.get(name, "") for name in _GRANTED_CORES)
    return int(
        min([CPU_COUNT, *(int(count) for count in granted if count.isdecimal() and int(count))])
    )


def available_memory() -> int:
    import psutil

    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdecimal():
            limits.append(int(text))
    process = psutil.Process()
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(max(most - process.memory_info().vms, 0))
    return min(limits)


def check_fits_in_memory(needed: int, what: str, advice: str) -> None:
    if needed > _ALWAYS_FITS and needed > (available := available_memory()):
        raise InputError(
            f"{what} need {byte_size(needed)} of memory, and {byte_size(available)} is available. "
            f"{advice}."
        )
