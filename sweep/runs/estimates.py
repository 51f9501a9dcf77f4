"""What a run would cost, without running it."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import psutil

from queuesweep.engine.evaluation import Recycler
from queuesweep.engine.plan import Plan
from queuesweep.engine.scheduling import thread_count
from queuesweep.engine.tiling import Tiling, cost_of
from queuesweep.engine.time_limit import within_time
from queuesweep.grid.sources import Block, blocks_of, extents_within, sizes_of
from queuesweep.storage.blocks import compute_block
from queuesweep.storage.settings import Settings, as_stored
from queuesweep.storage.sharding import tiling_for

_BLOCKS_WEIGHED, _SAMPLE_NANOSECONDS = 101, 3e8
# A run of more nanoseconds than this will use compiled kernels, so its sample is compiled too.
_WORTH_COMPILING, _TOO_LONG_FOR_GANGS = 3e5, 2e8
# A block exists at once as the kernel wrote it, in the file's order, and in scratch memory.
_COPIES_OF_A_BLOCK = 3


@dataclass(frozen=True)
class Estimate:
    points: int
    blocks: int
    file_bytes: int
    memory_bytes: int
    workers: int
    core_seconds: float  # of computing alone, without writing the file


def total_cost(plan: Plan, tiling: Tiling) -> float:
    """Rough nanoseconds for the whole grid, from blocks spread through it."""
    spread = np.unique(np.linspace(0, len(tiling) - 1, _BLOCKS_WEIGHED).astype(int))
    return float(np.mean([cost_of(plan, tiling[int(index)]) for index in spread])) * len(tiling)


def _sample(plan: Plan, block: Block) -> Block:
    """The block, or as many of its series as should be quick."""
    sizes = {dim: sizes_of(block)[dim] for dim in plan.series_dims}
    affordable = int(math.prod(sizes.values()) * _SAMPLE_NANOSECONDS / cost_of(plan, block))
    return next(blocks_of(block, extents_within(sizes, max(affordable, plan.model.lanes))))


def _timings(plan: Plan, float32: bool, sample: Block, total: float) -> Iterator[float]:
    from queuesweep.kernels.machinery.jit.tiers import at_full_speed, heavy_work

    recycler = Recycler()
    for _ in range(2):  # the first time may include compiling
        started = time.perf_counter()
        with heavy_work(total > _WORTH_COMPILING), at_full_speed(total > _TOO_LONG_FOR_GANGS):
            compute_block(plan, float32, sample, recycler)
        yield time.perf_counter() - started


def _core_seconds(plan: Plan, settings: Settings, tiling: Tiling) -> float:
    sample, total = _sample(plan, tiling[(len(tiling) - 1) // 2]), total_cost(plan, tiling)
    timed = within_time(_timings(plan, settings.float32, sample, total))
    measured = min([timed.seconds, *timed.items]) * total / cost_of(plan, sample)
    if timed.items:
        return measured
    logging.getLogger("queuesweep").warning(
        "A few points were too slow to time here, so the run may take far longer than this says."
    )
    return max(measured, total / 1e9)


def estimate(plan: Plan, settings: Settings, shards: int | None, workers: int | None) -> Estimate:
    tiling = tiling_for(plan, settings, shards)
    core_seconds = _core_seconds(plan, settings, tiling)
    threads = min(thread_count(workers), len(tiling))
    memory = (
        psutil.Process().memory_info().rss
        + threads * _COPIES_OF_A_BLOCK * tiling.block_points * plan.point_bytes
    )
    return Estimate(
        plan.points,
        len(tiling),
        as_stored(plan, settings.float32).result_bytes,
        memory,
        threads,
        core_seconds,
    )
