"""Decides whether a run is new, resumed, already finished, or in conflict with what is there."""

import contextlib
import errno
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from queuesweep.engine.plan import Plan
from queuesweep.errors import InputError, RunError
from queuesweep.models.corrections import corrections_since
from queuesweep.storage.loading import open_file
from queuesweep.storage.locks import RunLock
from queuesweep.storage.settings import Settings, essence, study_id
from queuesweep.storage.workspace import Manifest, UnfinishedRun, Workspace, this_version

_log = logging.getLogger("queuesweep")


def holds_result(path: Path, plan: Plan, identity: str) -> bool:
    """Whether the file is the whole result of this study. It warns of later corrections."""
    try:
        with open_file(path) as result:
            whole_grid = plan.sizes.items() <= dict(result.sizes).items()
            all_variables = plan.variables.keys() <= set(result.data_vars)
            attrs = result.attrs
    except InputError:
        return False
    if not (whole_grid and all_variables and attrs.get("study_id") == identity):
        return False
    for correction in corrections_since(attrs.get("corrections", 0), plan.record):
        _log.warning(
            "%s is from before the correction of %s. To compute only such points again, "
            "run it to another name with --reuse.",
            *(path, correction.summary),
        )
    return True


def check_replaceable(path: Path, agreed: bool) -> None:
    if path.exists() and not agreed:
        raise InputError(
            f"{path} exists, and is not the result of this study with these options: "
            "pass --overwrite to replace it, or choose another name"
        )


def is_finished(workspace: Workspace, plan: Plan, settings: Settings) -> bool:
    """Whether the output already is this study's result.

    If it is some other file, and the user has not agreed to replace it, this raises an error.
    """
    manifest = None if workspace.is_published() else workspace.manifest()
    identity = study_id(plan, settings)
    resuming = manifest is not None and manifest.study_id == identity
    if settings.overwrite or (manifest is not None and resuming and manifest.overwrite):
        return False
    if not workspace.output.is_file():
        return False
    if not holds_result(workspace.output, plan, identity):
        check_replaceable(workspace.output, agreed=False)
        return False
    if (resuming or manifest is None) and not workspace.is_in_use():
        workspace.clear()  # left by a run that was killed just as it ended
        workspace.remove_if_unused()
    return True


def _conflict(manifest: Manifest, plan: Plan, settings: Settings, shards: int | None) -> str | None:
    """Why the unfinished run cannot go on with this study and these options; None if it can."""
    if manifest.study_id != study_id(plan, settings):
        old, new = (
            {**record, **record["parameters"], "parameters": list(record["parameters"])}
            for record in map(essence, (manifest.record, plan.record))
        )
        changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
        changed += [
            option
            for option in ("float32", "zlib")
            if getattr(manifest, option) != bool(getattr(settings, option))
        ]
        if "chain" in changed:
            return (
                "the chain's function, or a value that it uses, has changed since it began "
                "(or Python's version has)"
            )
        return (
            "the study or one of its data files has changed since it began (in "
            f"{', '.join(changed) or 'the order of its values'})"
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
    manifest = None if workspace.is_published() else workspace.manifest()
    conflict = manifest and _conflict(manifest, plan, settings, shards)
    if conflict and not settings.overwrite:
        raise InputError(
            f"{workspace.output} has an unfinished run, but {conflict}. "
            "Finish it as it began, or pass --overwrite to discard it."
        )
    if manifest is None or conflict:
        return Manifest.new(plan, settings, shards, workspace.folder), False
    return manifest.describing(plan), True


def setup_lock(workspace: Workspace) -> contextlib.AbstractContextManager[object]:
    """While this is held, no other process can start, resume or merge the run."""
    workspace.check_can_lock()
    return RunLock(workspace.lock("setup"), str(workspace.output)).held(wait=True)


def start_or_resume(
    workspace: Workspace,
    plan: Plan,
    settings: Settings,
    shards: int | None,
    reused_versions: Sequence[str] = (),
) -> UnfinishedRun:
    """Sets up the workspace for this study, or joins its run. The caller has the `setup_lock`."""
    found = workspace.manifest()
    manifest, resumed = manifest_for(workspace, plan, settings, shards)
    workspace.check_can_hold(manifest, with_inputs=not resumed and bool(plan.beside_record()))
    if not resumed and (found is not None or workspace.is_published()):
        if workspace.is_in_use(make_sure=True):
            raise RunError(
                f"another run is already writing {workspace.output}. Wait for it, or stop it first."
            )
        workspace.clear()
    elif found is None and workspace.has_results():
        _log.warning(
            "The manifest in %s is damaged. Blocks that match this study are kept.",
            workspace.folder,
        )
    if this_version() not in manifest.versions:
        _log.info(
            "This run began with %s, and goes on with %s.", manifest.versions[0], this_version()
        )
    updated = replace(manifest, overwrite=manifest.overwrite or bool(settings.overwrite))
    updated = updated.with_versions(*reused_versions, this_version())
    if updated != found or not resumed or not workspace.inputs_intact(plan):
        workspace.save(updated, plan)
    run = UnfinishedRun(workspace, updated, lambda: plan)
    run.create_partial_file()
    return run


@contextlib.contextmanager
def working_in(workspace: Workspace) -> Iterator[None]:
    """Turns an OSError into advice, and on leaving removes the folder if the run has ended."""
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
            f"cannot write {workspace.output}: {cause}. Finished blocks are kept: once "
            f"{'there is room' if full else 'that is mended'}, the same command goes on from them."
        ) from error
    finally:
        workspace.remove_if_unused()
