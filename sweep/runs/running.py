"""Computes the blocks that a run lacks, and finishes it."""

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from queuesweep import limits
from queuesweep.engine.evaluation import Recycler
from queuesweep.engine.machine import check_fits_in_memory
from queuesweep.engine.plan import Plan
from queuesweep.engine.scheduling import run_on_threads, thread_count
from queuesweep.engine.tiling import points_in
from queuesweep.errors import InputError, RunError, shown
from queuesweep.parameters.number import Number
from queuesweep.runs import merging
from queuesweep.runs.cluster import connected, run_on_cluster, thread_total
from queuesweep.runs.starting import is_finished, setup_lock, start_or_resume, working_in
from queuesweep.runs.summary import Summary, tally
from queuesweep.storage.blocks import ComputeBlock, EncodedBlock, compute_block
from queuesweep.storage.checkpoints import Checkpoint
from queuesweep.storage.files import check_space, check_writable
from queuesweep.storage.filesystems import sharing_flags
from queuesweep.storage.loading import load_run
from queuesweep.storage.locks import RunLock
from queuesweep.storage.ownership import remove_own
from queuesweep.storage.settings import Settings, as_stored
from queuesweep.storage.workspace import UnfinishedRun, Workspace
from queuesweep.storage.writing import block_writer

# It is called with the number of points that are done, and their total.
ProgressCallback = Callable[[int, int], None]
_log = logging.getLogger("queuesweep")


@dataclass
class ShardRunner:
    """Completes shards of a run, and counts their points for the progress bar and the summary."""

    run: UnfinishedRun
    compute: ComputeBlock
    client: Any  # of Dask; None to compute on this process's threads
    workers: int | None
    total: int
    progress: ProgressCallback
    done: int = 0
    computed: int = 0
    copied: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def _count(self, points: int, computed: int = 0, copied: int = 0) -> None:
        with self._lock:
            self.done += points
            self.computed += computed
            self.copied += copied
            self.progress(self.done, self.total)

    def complete(self, shard: int, run_lock: RunLock) -> Checkpoint:
        """Computes and stores the blocks that a shard lacks. The caller has the shard's lock."""
        run, checkpoint = self.run, self.run.checkpoint(shard)
        checkpoint.unmark_verified()
        remove_own(run.merge_marker)
        self._resume(checkpoint)
        # One shard is enough to check the metadata, which may be long: the one that has block 0.
        if run.in_place and 0 in checkpoint.indices and (checkpoint.entries or run.manifest.shards):
            run.partial_file().verify_metadata()
        missing, is_shared = checkpoint.missing, self.client or run.manifest.page
        flags = sharing_flags(run.workspace.folder) if is_shared else 0
        with block_writer(checkpoint, run_lock, flags) as write:

            def store(encoded: EncodedBlock) -> None:
                write(encoded)
                points = points_in(run.tiling[encoded.entry["block"]])
                self._count(points, points - encoded.copied, encoded.copied)

            if self.client:
                run_on_cluster(self.client, checkpoint, run.plan, self.compute, store)
            else:
                self._run_here(missing, store)
        if run.manifest.page:  # other shards write this file too, so read our blocks back
            if lost := checkpoint.verify(missing, self.workers).damaged:
                checkpoint.save_journal()
                raise RunError(
                    f"{len(lost):,} blocks of {run.workspace.partial} did not read back as they "
                    "were written. Run this shard again; if that recurs, the file system cannot "
                    "take several writers to one file: use --zlib, which gives each its own."
                )
            checkpoint.mark_verified()
        run_lock.check()
        return checkpoint

    def _resume(self, checkpoint: Checkpoint) -> None:
        """Checks the blocks that are already stored, and reports what it finds."""
        damaged, outdated = checkpoint.verify(workers=self.workers)
        if damaged:
            where = checkpoint.result or checkpoint.side_file
            _log.warning(
                "%s is damaged or truncated: recomputing %d of its blocks.", where, len(damaged)
            )
        if outdated:
            _log.warning(
                "Recomputing %d blocks with values that have since been corrected.", len(outdated)
            )
        if checkpoint.entries:
            counts = len(checkpoint.entries), len(checkpoint.indices)
            _log.info("Resuming: %d of %d blocks are already done.", *counts)
        self._count(self.run.points_of(checkpoint.entries))

    def _run_here(self, indices: Sequence[int], store: Callable[[EncodedBlock], None]) -> None:
        run, recycler = self.run, Recycler()
        threads = min(thread_count(self.workers), len(indices))
        check_fits_in_memory(
            threads * run.tiling.block_points * run.plan.point_bytes,
            f"the blocks of {threads} workers",
            "Use fewer --workers, or start again with a smaller --block-size",
        )

        def task(index: int) -> None:
            store(run.codec.encode(index, self.compute(run.tiling[index], recycler)))

        run_on_threads(task, indices, self.workers)


def check_options(shard: Any, workers: Any) -> None:
    if workers is not None:
        Number(1, 4096, whole=True).single("workers", workers)
    if shard is not None:
        pair = (
            isinstance(shard, Sequence)
            and len(shard) == 2
            and all(type(number) is int for number in shard)
        )
        if not pair or not 0 <= shard[0] < shard[1] <= limits.SHARDS:
            raise InputError(
                f"shard = {shown(shard)} is not allowed: "
                f"it must be I of N, with 0 <= I < N <= {limits.SHARDS:,}"
            )


def space_needed(plan: Plan, settings: Settings) -> int:
    """The most disk space that a run takes. Compressed blocks are copied, so they count twice."""
    return as_stored(plan, settings.float32).result_bytes * (2 if settings.zlib else 1)


def run(
    plan: Plan,
    output: Path,
    settings: Settings,
    *,
    shard: tuple[int, int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    reuse: Path | None = None,
    progress: ProgressCallback = lambda done, total: None,
) -> Summary:
    """Starts or resumes a run. With `shard` it completes only that, and otherwise the result."""
    check_options(shard, workers)
    started, workspace, shards = time.perf_counter(), Workspace(output), shard[1] if shard else None
    if is_finished(workspace, plan, settings):
        return Summary(output, True, plan.points)
    check_writable(workspace.output, may_be_open=shard is not None)
    compute: ComputeBlock = functools.partial(compute_block, plan, settings.float32)
    versions: Sequence[str] = ()
    with contextlib.ExitStack() as stack:
        if reuse is not None:
            from queuesweep.runs.reuse import reusing  # loads xarray, which is slow

            if reused := stack.enter_context(reusing(reuse, workspace, plan, settings.float32)):
                compute, versions = reused, reused.versions
        client = stack.enter_context(connected(scheduler))
        if client:
            settings = replace(settings, writers=2 * thread_total(client))
        stack.enter_context(working_in(workspace))
        if not workspace.holds_run():
            check_space(workspace.disk, space_needed(plan, settings))
        with setup_lock(workspace):
            if is_finished(workspace, plan, settings):  # another run ended as this one started
                return Summary(output, True, plan.points)
            unfinished = start_or_resume(workspace, plan, settings, shards, versions)
            what = f"shard {shard[0]} of {output}" if shard else str(output)
            run_lock = stack.enter_context(
                RunLock(workspace.lock(shard[0] if shard else "result"), what).held()
            )
        total = unfinished.points_of(unfinished.blocks_of(shard[0])) if shard else plan.points
        runner = ShardRunner(unfinished, compute, client, workers, total, progress)
        checkpoints = (
            [runner.complete(shard[0], run_lock)] if shard else _whole_run(runner, run_lock)
        )
    statuses = tally(checkpoints)
    seconds = time.perf_counter() - started
    return Summary(output, shard is None, total, runner.computed, seconds, statuses, runner.copied)


def merge(output: Path) -> Summary:
    """Finishes a run in shards, and computes again any values that have since been corrected."""
    try:
        return merging.merge(output)
    except merging.OutdatedBlocksError:
        _log.warning("Recomputing the blocks with values that have since been corrected.")
        begun = load_run(Workspace(output))
        return run(begun.plan, output, Settings(begun.manifest.float32, begun.manifest.zlib))


def _whole_run(runner: ShardRunner, run_lock: RunLock) -> list[Checkpoint]:
    """Completes every shard in turn, and finishes the result."""
    run, workspace = runner.run, runner.run.workspace
    if run.manifest.shards:
        for shard in run.shards:
            what = f"shard {shard} of {workspace.output}"
            with RunLock(workspace.lock(shard), what).held() as own:
                runner.complete(shard, own)
        return merging.finish_shards(run)
    try:
        checkpoints = [runner.complete(0, run_lock)]
    except InputError:
        # The study has hit a limit that shows only in computing. Resuming would hit it again, so
        # a run that has stored nothing is removed.
        if not workspace.has_results():
            workspace.clear()
        raise
    merging.finish(run, checkpoints)
    return checkpoints
