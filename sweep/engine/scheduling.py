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


def _take_next(task: Callable[[int], None], following: Callable[[], int]) -> None:
    task(following())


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
        # Each task takes the next index, since Dask's own order is not the file's.
        queue = iter(batch)
        graph = {("block", turn): (_take_next, task, queue.__next__) for turn in range(len(batch))}
        get(graph, list(graph), num_workers=thread_count(workers))
