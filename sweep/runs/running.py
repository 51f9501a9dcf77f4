"""Computes what a run lacks, and finishes it."""

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from queuesweep.engine.evaluation import Recycler
from queuesweep.engine.plan import Plan
from queuesweep.engine.scheduling import run_on_threads
from queuesweep.engine.tiling import points_in
from queuesweep.errors import InputError, shown
from queuesweep.inputs import limits
from queuesweep.inputs.kinds import Number
from queuesweep.runs.cluster import connected, run_on_cluster
from queuesweep.runs.merging import conclude, join_shares
from queuesweep.runs.starting import explaining_failures, is_finished, joining
from queuesweep.runs.summary import Summary, tally
from queuesweep.storage.checkpoints import Checkpoint
from queuesweep.storage.files import check_space, check_writable
from queuesweep.storage.locks import holding
from queuesweep.storage.pieces import Piece, compute_piece
from queuesweep.storage.settings import Settings, as_stored
from queuesweep.storage.workspace import UnfinishedRun, Workspace

# Told the points done and the points in all.
Progress = Callable[[int, int], None]
Sink = Callable[[int, Piece], None]
Executor = Callable[[UnfinishedRun, Sequence[int], Sink], None]
_log = logging.getLogger("queuesweep")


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


def space_needed(plan: Plan, settings: Settings, shards: int | None) -> int:
    """Compression happens in a last pass, so at worst it needs the space twice."""
    size = as_stored(plan, settings.float32).result_bytes
    return size // shards if shards else size * (2 if settings.zlib else 1)


def run(
    plan: Plan,
    output: Path,
    settings: Settings,
    *,
    shard: tuple[int, int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda done, total: None,
) -> Summary:
    check_options(shard, workers)
    started, workspace, shards = time.perf_counter(), Workspace(output), shard[1] if shard else None
    if (
        not settings.overwrite
        and workspace.output.is_file()
        and is_finished(workspace, plan, settings)
    ):
        return Summary(output, True, plan.points)
    check_writable(workspace.output)
    with (
        explaining_failures(workspace),
        connected(scheduler) as client,
        contextlib.ExitStack() as locks,
    ):
        if not workspace.folder.exists():
            check_space(workspace.output.parent, space_needed(plan, settings, shards))
        with joining(workspace, plan, settings, shards) as unfinished:
            what = f"shard {shard[0]} of {output}" if shard else str(output)
            locks.enter_context(holding(workspace.lock(shard[0] if shard else "result"), what))
        if is_finished(workspace, plan, settings):  # by another run, while this one was starting
            locks.callback(workspace.clear)
            return Summary(output, True, plan.points)

        execute = (
            functools.partial(run_on_cluster, client)
            if client
            else functools.partial(_run_here, workers)
        )
        counter = _Counter(unfinished, [shard[0]] if shard else unfinished.shares, progress)
        checkpoints = []
        for share in counter.shares:
            # A plain run over a sharded one takes its shards in turn.
            takes_over = shard is None and unfinished.manifest.shards
            claim = holding(workspace.lock(share), f"shard {share} of {output}")
            with claim if takes_over else contextlib.nullcontext():
                try:
                    checkpoints.append(_complete(unfinished, share, execute, counter))
                except InputError:
                    # A limit that only computing reveals: no resume could get past it.
                    if unfinished.manifest.shards is None and not workspace.has_results():
                        workspace.clear()
                    raise
        if shard is None:
            _finish(unfinished, checkpoints)
    statuses = tally(checkpoints)
    seconds = time.perf_counter() - started
    return Summary(output, shard is None, counter.total, counter.computed, seconds, statuses)


class _Counter:
    def __init__(self, run: UnfinishedRun, shares: Sequence[int], progress: Progress) -> None:
        self.shares, self.progress = shares, progress
        self.total = (
            run.plan.points if shares == run.shares else run.points_of(run.blocks_of(shares[0]))
        )
        self.kept = self.computed = 0
        self._lock = threading.Lock()

    def add(self, *, kept: int = 0, computed: int = 0) -> None:
        with self._lock:
            self.kept, self.computed = self.kept + kept, self.computed + computed
            self.progress(self.kept + self.computed, self.total)


def _run_here(workers: int | None, run: UnfinishedRun, indices: Sequence[int], sink: Sink) -> None:
    recycler = Recycler()

    def task(index: int) -> None:
        sink(index, compute_piece(run.plan, run.manifest.float32, run.tiling[index], recycler))

    run_on_threads(task, indices, workers)


def _complete(run: UnfinishedRun, share: int, execute: Executor, counter: _Counter) -> Checkpoint:
    checkpoint = run.checkpoint(share, to_write=True)
    if damaged := checkpoint.verify():
        _log.warning(
            "%s is damaged or truncated: recomputing %d of its blocks.",
            checkpoint.data,
            len(damaged),
        )
    if checkpoint.entries:
        _log.info(
            "Resuming: %d of %d blocks are already done.",
            len(checkpoint.entries),
            len(checkpoint.indices),
        )
    counter.add(kept=run.points_of(checkpoint.entries))
    with checkpoint.writer() as write:

        def sink(index: int, piece: Piece) -> None:
            write(index, piece)
            counter.add(computed=points_in(run.tiling[index]))

        execute(run, checkpoint.missing, sink)
    return checkpoint


def _finish(run: UnfinishedRun, checkpoints: list[Checkpoint]) -> None:
    if run.in_place:
        conclude(run, checkpoints[0].data)
    else:
        join_shares(run, checkpoints)
