"""Submits a run to Slurm, as a job array with a shard for each job and a job that merges them.

`jobs_for` writes the scripts, and `submit` sends them by way of `slurm_queue`.
"""

import logging
import math
import os
import re
import shlex
import shutil
import signal
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from queuesweep import limits
from queuesweep.engine.plan import Plan
from queuesweep.engine.tiling import Tiling
from queuesweep.errors import InputError, RunError
from queuesweep.runs.estimates import total_cost
from queuesweep.runs.running import space_needed
from queuesweep.runs.slurm_queue import (
    NoAnswerError,
    is_option,
    job_folder,
    message_of,
    record_jobs,
    recorded_jobs,
    refuse_foreign_files,
    refuse_if_queued,
    run_command,
    sbatch,
)
from queuesweep.runs.starting import manifest_for, setup_lock, start_or_resume, working_in
from queuesweep.runs.summary import as_ranges, shard_statuses
from queuesweep.storage.files import check_space, check_writable, replacing
from queuesweep.storage.locks import RunLock
from queuesweep.storage.settings import Settings
from queuesweep.storage.workspace import UnfinishedRun, Workspace

# An option that needs no quoting, and so can stand in an #SBATCH line.
_PLAIN_OPTION = re.compile(r"-[\w.,:+@/=%-]+", re.ASCII)
_INDICES = re.compile(r"(\d{1,9})(?:-(\d{1,9})(?::([1-9]\d{0,8}))?)?")
# These ask for SIGUSR1 15 s before the time limit. Slurm looks at the clock only every 30 s, so the
# signal may come that much earlier still.
_REQUEUE_OPTIONS = ("--requeue", "--signal=B:USR1@15", "--open-mode=append")
# Slurm's default MaxArraySize allows indices up to 1000.
_MOST_SHARDS_BY_DEFAULT = 1000
# By default a shard has about ten minutes of work.
_SHARD_NANOSECONDS = 600e9
_log = logging.getLogger("queuesweep")


class ArrayOption(NamedTuple):
    """The user's own `--array`, if any."""

    indices: list[range]
    throttle: str  # such as "%20", or empty


@dataclass(frozen=True)
class Resources:
    """What the user asks of Slurm. `extra` holds any other options for sbatch."""

    partition: str | None = None
    account: str | None = None
    time: str | None = None
    memory: str | None = None
    cores: int = 1
    extra: Sequence[str] = ()

    def __post_init__(self) -> None:
        for option in self.extra:
            if not option.startswith("--"):
                reason = "give its long form, such as --qos=high"
            elif is_option(option, "wrap") or is_option(option, "quiet"):
                reason = "submit needs its own script, and the id of its job"
            else:
                continue
            raise InputError(f"the sbatch option {option!r} is not allowed: {reason}")

    def given(self, name: str) -> list[str]:
        """The extra options that have this name."""
        return [option for option in self.extra if is_option(option, name)]

    def array(self) -> ArrayOption:
        option = ["", *self.given("array")][-1]
        listed, mark, most = option.partition("=")[2].partition("%")
        found = [_INDICES.fullmatch(part) for part in listed.split(",") if listed]
        if option and (not all(found) or not (most.isdecimal() if mark else found)):
            raise InputError(
                f"the sbatch option {option!r} is not allowed: to run 2 shards at a time, "
                "give --array=%2, or --array=0-3%2 with 4 shards"
            )
        indices = [range(int(m[1]), int(m[2] or m[1]) + 1, int(m[3] or 1)) for m in found if m]
        return ArrayOption(indices, mark + most)

    def options(self, cores: int) -> list[str]:
        """The options that both jobs get."""
        named = {
            "partition": self.partition,
            "account": self.account,
            "time": self.time,
            "mem": self.memory,
            "nodes": 1,
            "ntasks": 1,
            "cpus-per-task": cores,
        }
        given = [f"--{key}={value}" for key, value in named.items() if value is not None]
        return given + [
            o for o in self.extra if not (is_option(o, "array") or is_option(o, "dependency"))
        ]


@dataclass(frozen=True)
class SlurmJob:
    name: str
    script: str
    # The options are passed to sbatch as arguments too, since only those override the user's
    # SBATCH_* variables. They do not go through a shell.
    arguments: list[str]


def _make_job(
    name: str, defaults: Sequence[str], options: list[str], command: str, log: Path
) -> SlurmJob:
    lines = (f"--job-name=queuesweep-{name}", *defaults, *options)
    directives = "".join(f"#SBATCH {line}\n" for line in lines if _PLAIN_OPTION.fullmatch(line))
    # Slurm expands % in a log's path and drops backslashes, for which there is no escape.
    logs = (
        []
        if "\\" in str(log) or any(is_option(option, "output") for option in options)
        else [f"--output={str(log.parent).replace('%', '%%')}/{log.name}"]
    )
    script = (
        f"#!/bin/sh\n{directives}\nexec {shlex.quote(sys.executable)} -P -m queuesweep {command}\n"
    )
    return SlurmJob(name, script, logs + options)


def jobs_for(
    run: UnfinishedRun, missing: Sequence[int], resources: Resources, reuse: Path | None
) -> list[SlurmJob]:
    """The array of the missing shards, if there are any, and the merge.

    Only the first job gets the user's dependencies. A merge after shards waits just for those.
    """
    workspace, manifest, logs = run.workspace, run.manifest, job_folder(run.workspace)
    output, (indices, throttle) = str(workspace.output.absolute()), resources.array()
    if indices and (left := [s for s in missing if not any(s in part for part in indices)]):
        raise InputError(
            f"--array leaves out shard {as_ranges(left)} of {manifest.shards}, so the run could "
            "not finish. submit chooses the indices: to run 2 at a time, give --sbatch=--array=%2"
        )
    # Jobs read the study from the workspace, so later edits to its files cannot reach them.
    words = ["run", str(workspace.folder), "-o", output, "--requeue"]
    words += ["--float32"] * manifest.float32 + ["--zlib"] * manifest.zlib
    words += ["--reuse", str(reuse.absolute())] if reuse else []
    waits = resources.given("dependency")
    array = _make_job(
        "shards",
        _REQUEUE_OPTIONS,
        [f"--array={as_ranges(missing)}{throttle}", *resources.options(resources.cores), *waits],
        f'{shlex.join(words)} --shard "$SLURM_ARRAY_TASK_ID/{manifest.shards}"',
        logs / "shard-%a.%A.log",
    )
    merge = _make_job(
        "merge",
        (),
        resources.options(1) + ([] if missing else waits),
        shlex.join(["merge", output]),
        logs / "merge.%j.log",
    )
    return [array, merge] if missing else [merge]


def requeue_at_time_limit(output: Path, shard: int) -> None:
    """Makes this shard requeue itself when Slurm warns of the time limit.

    It does not if it has stored no block since it started, or it might be requeued for ever.
    """
    job, journal = (
        os.environ.get("SLURM_JOB_ID"),
        Workspace(output).folder / f"shard-{shard}.journal",
    )
    if not job:
        return

    def blocks_stored() -> int:
        return journal.read_bytes().count(b"\n") if journal.is_file() else 0

    def requeue(*_: object) -> None:
        if blocks_stored() <= at_start:
            _log.warning("The time limit is near, and no block has been finished: allow more time.")
            return
        _log.warning("The time limit is near: this shard goes back to the queue, and will resume.")
        # The task is named within its array, as the last task's own id is that of the whole array.
        array, task = (os.environ.get(f"SLURM_ARRAY_{part}_ID") for part in ("JOB", "TASK"))
        answer = run_command("scontrol", "requeue", f"{array}_{task}" if array and task else job)
        if answer.returncode:
            _log.warning("Slurm refused (%s). Submit again when it has ended.", message_of(answer))

    at_start = blocks_stored()
    signal.signal(signal.SIGUSR1, requeue)


def _shard_count(workspace: Workspace, plan: Plan, given: int | None, resources: Resources) -> int:
    """As given, or as the run began, or as `--array` implies, or else from the work to do."""
    manifest = workspace.manifest()
    by_array = min(max((part.stop for part in resources.array().indices), default=0), limits.SHARDS)
    if chosen := given or (manifest and manifest.shards) or by_array:
        return chosen
    wanted = math.ceil(total_cost(plan, Tiling.of(plan)) / resources.cores / _SHARD_NANOSECONDS)
    return min(wanted, _MOST_SHARDS_BY_DEFAULT)


def _unfinished_shards(run: UnfinishedRun) -> list[int]:
    return [shard.number for shard in shard_statuses(run) if not shard.done]


def preview(
    plan: Plan,
    output: Path,
    settings: Settings,
    shards: int | None,
    resources: Resources,
    reuse: Path | None,
) -> list[SlurmJob]:
    """The jobs that `submit` would send. Nothing is written."""
    workspace = Workspace(output)
    manifest, resumed = manifest_for(
        workspace, plan, settings, _shard_count(workspace, plan, shards, resources)
    )
    run = UnfinishedRun(workspace, manifest, lambda: plan)
    missing = _unfinished_shards(run) if resumed else sorted(set(manifest.owners))
    return jobs_for(run, missing, resources, reuse)


def submit(
    plan: Plan,
    output: Path,
    settings: Settings,
    shards: int | None,
    resources: Resources,
    reuse: Path | None,
) -> tuple[dict[str, str], list[int]]:
    """Submits the unfinished shards and a merge. Returns the ids by job name, and those shards."""
    workspace = Workspace(output)
    count = _shard_count(workspace, plan, shards, resources)
    check_writable(workspace.output)
    if not shutil.which("sbatch"):
        raise RunError(
            "sbatch was not found: submit needs a Slurm login node. "
            "--dry-run prints the scripts, and `run --shard I/N` suits other batch systems."
        )
    if reuse is not None:
        from queuesweep.runs.reuse import reusing

        with reusing(reuse, workspace, plan, settings.float32) as reused:
            reuse = reused.path if reused else None
    is_new, folder = not workspace.holds_run(), job_folder(workspace)
    if is_new:
        check_space(workspace.disk, space_needed(plan, settings))
    refuse_foreign_files(workspace)
    ids: dict[str, str] = {}
    with working_in(workspace), RunLock(folder / "submit.lock", f"jobs for {output}").held():
        refuse_if_queued(workspace, resources.extra)
        with setup_lock(workspace):
            run = start_or_resume(workspace, plan, settings, count)
        missing, history = _unfinished_shards(run), recorded_jobs(workspace)
        try:
            for job in jobs_for(run, missing, resources, reuse):
                script = folder.resolve() / f"{job.name}.sh"
                with replacing(script) as temporary:  # which replaces a link, and not its target
                    temporary.write_bytes(os.fsencode(job.script))
                ids[job.name] = sbatch(script, [*job.arguments, *_dependency_on(ids.get("shards"))])
                record_jobs(workspace, [*history, ids])
        except (InputError, RunError) as error:
            if is_new and not ids and not isinstance(error, NoAnswerError):
                workspace.clear()
            raise
    return ids, missing


def _dependency_on(shards: str | None) -> list[str]:
    """The options that make the merge wait for the array with this id, if there is one.

    It runs whatever their outcome, so that it reports a failure instead of waiting for ever.
    """
    number, _, cluster = (shards or "").partition(";")
    options = [f"--dependency=afterany:{number}"] if number else []
    return [*options, f"--clusters={cluster}"] if cluster else options
