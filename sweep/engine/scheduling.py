"""Runs numbered tasks on the Dask scheduler that is in force."""

import itertools
import sys
from collections.abc import Callable, Iterable

from queuesweep.engine.machine import cores

# Graphs of this many tasks keep the scheduler's memory independent of the grid.
_TASKS_PER_GRAPH = 1024


def runs_in_this_process() -> bool:
    """Whether tasks can write straight into this process's arrays."""
    if "dask" not in sys.modules:
        return True
    from dask import base, local, threaded

    return base.get_scheduler() in (None, threaded.get, local.get_sync)


def thread_count(workers: int | None = None) -> int:
    import dask

    return int(workers or dask.config.get("num_workers", None) or cores())


def run_on_threads(
    task: Callable[[int], None], indices: Iterable[int], workers: int | None = None
) -> None:
    from dask import base, local, threaded

    get = (
        local.get_sync
        if workers is None and base.get_scheduler() is local.get_sync
        else threaded.get
    )
    pending = iter(indices)
    while batch := list(itertools.islice(pending, _TASKS_PER_GRAPH)):
        # Dask starts ready tasks from the last key, and files are best written from the front.
        graph = {("block", -index): (task, index) for index in batch}
        get(graph, list(graph), num_workers=thread_count(workers))
