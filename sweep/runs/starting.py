"""Decides whether a run is new, resumed, already finished, or in conflict with what is there."""

import contextlib
import errno
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import filelock

from queuesweep.engine.plan import Plan
from queuesweep.errors import InputError, RunError
from queuesweep.kernels.fingerprint import source_hash
from queuesweep.storage.loading import open_file
from queuesweep.storage.settings import Settings, study_id
from queuesweep.storage.workspace import Manifest, UnfinishedRun, Workspace


def holds_result(path: Path, plan: Plan, identity: str) -> bool:
    try:
        with open_file(path) as result:
            whole_grid = plan.sizes.items() <= dict(result.sizes).items()
            all_variables = plan.variables.keys() <= set(result.data_vars)
            return whole_grid and all_variables and result.attrs.get("study_id") == identity
    except InputError:
        return False


def check_replaceable(path: Path, agreed: bool) -> None:
    if path.exists() and not agreed:
        raise InputError(
            f"{path} exists, and is not the result of this study with these options: "
            "pass --overwrite to replace it, or choose another name"
        )


def is_finished(workspace: Workspace, plan: Plan, settings: Settings) -> bool:
    """Also refuses to go on if that would replace some other file."""
    manifest, identity = workspace.manifest(), study_id(plan, settings)
    resuming = manifest is not None and manifest.study_id == identity
    if settings.overwrite or (manifest is not None and resuming and manifest.overwrite):
        return False
    if not holds_result(workspace.output, plan, identity):
        check_replaceable(workspace.output, agreed=False)
        return False
    if (resuming or manifest is None) and not workspace.is_in_use():
        workspace.clear()  # left by a run that was killed just as it ended
    return True


def _conflict(manifest: Manifest, plan: Plan, settings: Settings, shards: int | None) -> str | None:
    if manifest.study_id != study_id(plan, settings):
        old, new = (
            {**record, **record["parameters"], "parameters": list(record["parameters"])}
            for record in (manifest.record, plan.record)
        )
        changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
        changed += [
            option
            for option in ("float32", "zlib")
            if getattr(manifest, option) != bool(getattr(settings, option))
        ]
        return (
            "the study or one of its data files has changed since it began (in "
            f"{', '.join(changed) or 'the order of its values'})"
        )
    if manifest.kernels != source_hash():
        return (
            f"it began with another version of the kernels ({manifest.kernels}, and this is "
            f"{source_hash()})"
        )
    if shards is not None and manifest.shards != shards:
        began = (
            f"it is split into {manifest.shards} shards"
            if manifest.shards
            else "it began without shards"
        )
        return f"{began}, so it cannot take one of {shards}"
    return None


def manifest_for(
    workspace: Workspace, plan: Plan, settings: Settings, shards: int | None
) -> tuple[Manifest, bool]:
    """The manifest that a run would use, and whether it is already there. Changes nothing."""
    manifest = workspace.manifest()
    conflict = manifest and _conflict(manifest, plan, settings, shards)
    if conflict and not settings.overwrite:
        raise InputError(
            f"{workspace.output} has an unfinished run, but {conflict}. "
            "Finish it as it began, or pass --overwrite to discard it."
        )
    if manifest is None or conflict:
        return Manifest.new(plan, settings, shards), False
    return manifest, True


@contextlib.contextmanager
def joining(
    workspace: Workspace, plan: Plan, settings: Settings, shards: int | None
) -> Iterator[UnfinishedRun]:
    """Starts a run or joins it. No other process can do either until this closes."""
    workspace.folder.mkdir(exist_ok=True)
    with filelock.FileLock(workspace.lock("setup")):
        existed = workspace.manifest() is not None
        manifest, resumed = manifest_for(workspace, plan, settings, shards)
        if existed and not resumed:
            if workspace.is_in_use():
                raise RunError(
                    f"another run is already writing {workspace.output}. "
                    "Wait for it, or stop it first."
                )
            workspace.clear(keep_locks=True)
        elif not existed and workspace.has_results():
            logging.getLogger("queuesweep").warning(
                "The manifest in %s is damaged. Blocks that match this study are kept.",
                workspace.folder,
            )
        agreed = replace(manifest, overwrite=manifest.overwrite or bool(settings.overwrite))
        if not resumed or agreed != manifest or not workspace.inputs_intact(plan):
            workspace.save(agreed, plan)
        yield UnfinishedRun(workspace, agreed, plan)


@contextlib.contextmanager
def explaining_failures(workspace: Workspace) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = (
            f"the disk is full or a quota is reached ({error.strerror})"
            if full
            else str(error.strerror or error)
        )
        raise RunError(
            f"cannot write {workspace.output}: {cause}. Finished blocks are kept: "
            "once there is room, the same command goes on from them."
        ) from error
