"""Joins finished shards into the result."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn

from queuesweep.engine.evaluation import Arrays
from queuesweep.errors import RunError
from queuesweep.runs.starting import check_replaceable, explaining_failures, holds_result
from queuesweep.runs.summary import Summary, as_ranges, tally
from queuesweep.storage.checkpoints import Checkpoint, reserved, write_block
from queuesweep.storage.files import check_space, publish
from queuesweep.storage.loading import load_run, open_file
from queuesweep.storage.locks import holding
from queuesweep.storage.placement import InResult
from queuesweep.storage.workspace import UnfinishedRun, Workspace


def merge(output: Path) -> Summary:
    started, workspace = time.perf_counter(), Workspace(output)
    if output.exists() and not workspace.holds_run():
        with open_file(output) as result:
            return Summary(output, True, int(result["status"].size))
    run = load_run(workspace)
    with explaining_failures(workspace), holding(workspace.lock("result"), str(output)):
        if not run.manifest.overwrite and holds_result(output, run.plan, run.manifest.study_id):
            workspace.clear()
            return Summary(output, True, run.plan.points)
        if run.manifest.shards is None:
            raise RunError(f"{output} has no shards to merge: to finish it, run its study again")
        checkpoints = [run.checkpoint(share) for share in run.shares]
        join_shares(run, checkpoints)
    statuses = tally(checkpoints)
    return Summary(output, True, run.plan.points, 0, time.perf_counter() - started, statuses)


@contextlib.contextmanager
def _writer(run: UnfinishedRun, path: Path) -> Iterator[Callable[[int, Arrays], object]]:
    from queuesweep.storage.netcdf import compressed_writer

    if run.manifest.zlib:
        with compressed_writer(path, run.stored, run.manifest.study_id, run.tiling) as write:
            yield lambda index, arrays: write(run.tiling[index], arrays)
    else:
        placement = InResult.prepared(path, run.stored, run.tiling, run.manifest.study_id)
        with reserved(path, placement.size) as file:
            yield lambda index, arrays: write_block(file, placement, index, arrays)


def _refuse_gaps(run: UnfinishedRun, checkpoints: list[Checkpoint]) -> NoReturn:
    missing = [share for share, checkpoint in enumerate(checkpoints) if checkpoint.missing]
    damaged = [
        share
        for share, checkpoint in enumerate(checkpoints)
        if share not in missing and checkpoint.verify()
    ]
    for share in damaged:
        checkpoints[share].save_journal()  # so that `submit` and `status` see the gap at any size
    problems = [
        f"{what}: shard {as_ranges(shares)}"
        for what, shares in (("missing or unfinished", missing), ("damaged", damaged))
        if shares
    ]
    first, count = min(missing + damaged, default=0), len(checkpoints)
    remedy = (
        f"Run those again (--shard {first}/{count}, …) or submit again"
        if run.manifest.shards
        else "Run the same command again"
    )
    raise RunError(
        f"cannot merge {run.workspace.output}; of {count} shards, {'; '.join(problems)}. "
        f"{remedy}. Nothing was removed."
    )


def join_shares(run: UnfinishedRun, checkpoints: list[Checkpoint]) -> None:
    """Streams and checks every block, in the file's order. The caller holds the result's lock."""
    workspace, merged = run.workspace, run.workspace.folder / "merged.partial"
    if any(checkpoint.missing for checkpoint in checkpoints):
        _refuse_gaps(run, checkpoints)
    check_replaceable(workspace.output, run.manifest.overwrite)
    merged.unlink(missing_ok=True)
    if not run.manifest.zlib:
        check_space(workspace.folder, run.stored.result_bytes)
    try:
        with _writer(run, merged) as write:
            for index in range(len(run.tiling)):
                owner = run.manifest.owners[index] if run.manifest.shards else 0
                arrays = checkpoints[owner].read(index)
                if arrays is None:
                    _refuse_gaps(run, checkpoints)
                write(index, arrays)
        conclude(run, merged)
    finally:
        merged.unlink(missing_ok=True)


def conclude(run: UnfinishedRun, finished: Path) -> None:
    """Gives a complete file the result's name, and only then removes the run's other files."""
    check_replaceable(run.workspace.output, run.manifest.overwrite)
    publish(finished, run.workspace.output)
    run.workspace.clear()
