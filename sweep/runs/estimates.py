"""What a run would cost, without running it."""

import time
from dataclasses import dataclass

import numpy as np
import psutil

from queuesweep.engine.evaluation import Recycler
from queuesweep.engine.plan import Plan
from queuesweep.engine.scheduling import thread_count
from queuesweep.engine.tiling import Tiling, cost_of
from queuesweep.storage.pieces import compute_piece
from queuesweep.storage.settings import Settings, as_stored
from queuesweep.storage.workspace import tiling_for

_BLOCKS_WEIGHED = 101
# A block exists at once as the kernel wrote it, in the file's order, and in scratch memory.
_COPIES_OF_A_BLOCK = 3


@dataclass(frozen=True)
class Estimate:
    points: int
    blocks: int
    file_bytes: int
    memory_bytes: int
    workers: int
    core_seconds: float  # of computing; writing comes on top


def total_cost(plan: Plan, tiling: Tiling) -> float:
    """Rough nanoseconds for the whole grid, from blocks spread through it."""
    spread = np.unique(np.linspace(0, len(tiling) - 1, _BLOCKS_WEIGHED).astype(int))
    return float(np.mean([cost_of(plan, tiling[int(index)]) for index in spread])) * len(tiling)


def estimate(plan: Plan, settings: Settings, shards: int | None, workers: int | None) -> Estimate:
    tiling = tiling_for(plan, settings, shards)
    block = tiling[(len(tiling) - 1) // 2]
    seconds, recycler = [], Recycler()
    for _ in range(2):  # the first time may include compiling
        started = time.perf_counter()
        compute_piece(plan, settings.float32, block, recycler)
        seconds.append(time.perf_counter() - started)
    threads = min(thread_count(workers), len(tiling))
    memory = (
        psutil.Process().memory_info().rss
        + threads * _COPIES_OF_A_BLOCK * tiling.block_points * plan.point_bytes
    )
    core_seconds = min(seconds) * total_cost(plan, tiling) / cost_of(plan, block)
    return Estimate(
        plan.points,
        len(tiling),
        as_stored(plan, settings.float32).result_bytes,
        memory,
        threads,
        core_seconds,
    )
