"""Finishes a run whose blocks are all stored: checks them, completes the file, and renames it."""

import contextlib
import time
from dataclasses import replace
from pathlib import Path

from queuesweep.errors import RunError
from queuesweep.runs.starting import check_replaceable, holds_result, setup_lock, working_in
from queuesweep.runs.summary import Summary, as_ranges, tally
from queuesweep.storage.checkpoints import Checkpoint, modified
from queuesweep.storage.files import check_closed, publish
from queuesweep.storage.loading import load_run, open_file
from queuesweep.storage.locks import RunLock, is_held
from queuesweep.storage.ownership import create_marker, remove_own
from queuesweep.storage.workspace import UnfinishedRun, Workspace, this_version
from queuesweep.storage.writing import DamagedBlockError, copy_blocks, revoke_leases, write_edges

# A result this small takes no time to read, so a merge always checks all of it.
_ALWAYS_VERIFIED_BYTES = 2**22
_OUTDATED = "with values that have since been corrected"


class OutdatedBlocksError(RunError):
    """Every block is there and intact, but some hold values that have since been corrected."""


def merge(output: Path) -> Summary:
    """Finishes a run in shards. It computes nothing, and does nothing if the run is finished."""
    started, workspace = time.perf_counter(), Workspace(output)
    with working_in(workspace):
        if output.exists() and not workspace.holds_run():
            if workspace.is_published():
                workspace.clear()
            with open_file(output) as result:
                return Summary(output, True, int(result["status"].size))
        run = load_run(workspace)
        workspace.check_can_hold(run.manifest)
        with RunLock(workspace.lock("result"), str(output)).held():
            is_there = output.is_file() and not run.manifest.overwrite
            if is_there and holds_result(output, run.plan, run.manifest.study_id):
                workspace.clear()
                return Summary(output, True, run.points)
            if run.manifest.shards is None:
                raise RunError(
                    f"{output} has no shards to merge: to finish it, run its study again"
                )
            check_closed(workspace.output)
            checkpoints = finish_shards(run)
    statuses = tally(checkpoints)
    return Summary(output, True, run.points, 0, time.perf_counter() - started, statuses)


def finish_shards(run: UnfinishedRun) -> list[Checkpoint]:
    """Checks that all shards have ended intact, and finishes. The caller has the result's lock."""
    workspace = run.workspace
    with setup_lock(workspace):
        manifest = (load_run(workspace).manifest).with_versions(this_version())
        run = replace(run, manifest=manifest)
        running = [shard for shard in run.shards if is_held(workspace.lock(shard), make_sure=True)]
        if running:
            raise RunError(
                f"cannot merge {workspace.output}; of {len(run.shards)} shards, still running or "
                f"unfinished: shard {as_ranges(running)}. Merge when they have ended."
            )
        run.create_partial_file()
        checkpoints = run.checkpoints()
        _check(run, checkpoints, _unverified(run, checkpoints))
        finish(run, checkpoints)
    return checkpoints


def _unverified(run: UnfinishedRun, checkpoints: list[Checkpoint]) -> list[Checkpoint]:
    """The shards whose blocks the merge must read back itself.

    A shard reads its blocks back as it ends. Reading a large result once more would take as long
    again, so the merge trusts that check unless the file has changed since.
    """
    if not run.in_place:  # every block is checked as it is copied
        has_gaps = any(checkpoint.missing for checkpoint in checkpoints)
        return [c for c in checkpoints if c.may_be_outdated or (has_gaps and _is_small(run))]
    if _is_small(run):
        return checkpoints
    checkpoints = [checkpoint for checkpoint in checkpoints if checkpoint.indices]
    times = [checkpoint.verified_at() for checkpoint in checkpoints]
    unverified = [c for c, at in zip(checkpoints, times, strict=True) if at is None]
    if unverified or run.merge_marker.exists():
        return unverified
    if modified(run.workspace.partial) <= max(at or 0 for at in times):
        return []
    # Something has changed the file since the last shard ended.
    run.partial_file().verify_metadata()
    return checkpoints


def _is_small(run: UnfinishedRun) -> bool:
    return run.data_bytes <= _ALWAYS_VERIFIED_BYTES


def _check(run: UnfinishedRun, checkpoints: list[Checkpoint], doubtful: list[Checkpoint]) -> None:
    """Raises an error that names each shard that is unfinished, damaged or outdated.

    Only the `doubtful` ones are read back.
    """
    problems: dict[str, list[int]] = {}
    in_doubt = {id(checkpoint) for checkpoint in doubtful}
    for shard, checkpoint in enumerate(checkpoints):
        if checkpoint.missing:
            problems.setdefault("missing or unfinished", []).append(shard)
        elif id(checkpoint) in in_doubt and any(dropped := checkpoint.verify()):
            checkpoint.save_journal()  # so that `submit` and `status` see the gap at any size
            what = "damaged" if dropped.damaged else _OUTDATED
            problems.setdefault(what, []).append(shard)
    if problems:
        listed = (
            f"{what}: shard {as_ranges(problems[what])}" for what in sorted(problems, key=len)[::-1]
        )
        first, count = min(min(shards) for shards in problems.values()), len(checkpoints)
        remedy = (
            f"Run those again (--shard {first}/{count}, …) or submit again"
            if run.manifest.shards
            else "Run the same command again"
        )
        raise (OutdatedBlocksError if set(problems) == {_OUTDATED} else RunError)(
            f"cannot merge {run.workspace.output}; of {count} shards, {'; '.join(listed)}. "
            f"{remedy}. Nothing was removed."
        )


def _finished_in_place(run: UnfinishedRun, checkpoints: list[Checkpoint]) -> bool:
    """Completes the partial file. Returns False if the blocks must be copied to a new one."""
    partial = run.partial_file()
    if not run.in_place or not revoke_leases(partial.path, checkpoints) or not partial.layout():
        return False
    if run.manifest.shards:
        create_marker(run.merge_marker)
    if not partial.is_current() and not partial.repair(run.stored):
        return False
    if run.manifest.shards:
        write_edges(partial.path, checkpoints)
    return True


def finish(run: UnfinishedRun, checkpoints: list[Checkpoint]) -> None:
    """Gives a complete file the result's name, and only then removes the run's other files."""
    workspace, copy = run.workspace, run.workspace.folder / "merged.partial"
    check_replaceable(workspace.output, run.manifest.overwrite)
    workspace.unmark_publishing()
    remove_own(copy)
    try:
        finished = workspace.partial if _finished_in_place(run, checkpoints) else copy
        if finished == copy:
            copy_blocks(run, checkpoints, copy)
        check_replaceable(workspace.output, run.manifest.overwrite)
    except BaseException as error:
        with contextlib.suppress(OSError):
            remove_own(copy)
        if isinstance(error, DamagedBlockError):
            _check(run, checkpoints, checkpoints)
        raise
    workspace.mark_publishing(finished)
    publish(finished, workspace.output)
    workspace.clear()
