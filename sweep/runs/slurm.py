"""A run as a Slurm job array, with a job that merges its shards."""

import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from queuesweep.engine.plan import Plan
from queuesweep.engine.tiling import Tiling
from queuesweep.errors import InputError, RunError
from queuesweep.runs.estimates import total_cost
from queuesweep.runs.progress import shares_of
from queuesweep.runs.starting import explaining_failures, joining, manifest_for
from queuesweep.runs.summary import as_ranges
from queuesweep.storage.files import check_space, check_writable, replacing
from queuesweep.storage.settings import Settings, as_stored
from queuesweep.storage.workspace import UnfinishedRun, Workspace

# Slurm's default MaxArraySize allows indices up to 1000.
_MOST_SHARDS_BY_DEFAULT = 1000
_SHARD_NANOSECONDS = 600e9
_PLAIN_OPTION = re.compile(r"-[\w.,:+@/=%-]+", re.ASCII)


@dataclass(frozen=True)
class Resources:
    partition: str | None = None
    account: str | None = None
    time: str | None = None
    memory: str | None = None
    cores: int = 1
    extra: Sequence[str] = ()

    def options(self, cores: int) -> list[str]:
        for option in self.extra:
            if not option.startswith("--"):
                raise InputError(
                    f"the sbatch option {option!r} is not allowed: "
                    "give its long form, such as --qos=high"
                )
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
        return [*given, *self.extra]


@dataclass(frozen=True)
class Job:
    name: str
    script: str
    # Options that an #SBATCH line could misread go to sbatch as arguments, which no shell sees.
    arguments: list[str]


def job_folder(workspace: Workspace) -> Path:
    """Scripts, logs and job ids. It outlives the run, unlike the workspace."""
    return workspace.output.absolute().with_name(workspace.output.name + ".jobs")


def _job(name: str, options: list[str], command: str, log: Path) -> Job:
    options = [f"--job-name=queuesweep-{name}", *options]
    directives = "".join(
        f"#SBATCH {option}\n" for option in options if _PLAIN_OPTION.fullmatch(option)
    )
    # Slurm expands % in a log's path and drops backslashes, for which there is no escape.
    logs = (
        []
        if "\\" in str(log) or any(o.startswith("--output") for o in options)
        else [f"--output={str(log.parent).replace('%', '%%')}/{log.name}"]
    )
    script = (
        f"#!/bin/sh\n{directives}\nexec {shlex.quote(sys.executable)} -P -m queuesweep {command}\n"
    )
    return Job(
        name, script, logs + [option for option in options if not _PLAIN_OPTION.fullmatch(option)]
    )


def _jobs(run: UnfinishedRun, missing: Sequence[int], resources: Resources) -> list[Job]:
    workspace, manifest, logs = run.workspace, run.manifest, job_folder(run.workspace)
    output = str(workspace.output.absolute())
    # Jobs read the study from the workspace, so later edits to its files cannot reach them.
    words = [
        "run",
        str(workspace.folder.absolute()),
        "-o",
        output,
        *["--float32"] * manifest.float32,
        *["--zlib"] * manifest.zlib,
    ]
    command = f'{shlex.join(words)} --shard "$SLURM_ARRAY_TASK_ID/{manifest.shards}"'
    array = _job(
        "shards",
        [f"--array={as_ranges(missing)}", *resources.options(resources.cores)],
        command,
        logs / "shard-%a.%A.log",
    )
    merge = _job(
        "merge", resources.options(1), shlex.join(["merge", output]), logs / "merge.%j.log"
    )
    return [array, merge] if missing else [merge]


def _shard_count(workspace: Workspace, plan: Plan, given: int | None, resources: Resources) -> int:
    manifest = workspace.manifest()
    if settled := given or (manifest and manifest.shards):
        return settled
    wanted = math.ceil(total_cost(plan, Tiling.of(plan)) / resources.cores / _SHARD_NANOSECONDS)
    return min(wanted, _MOST_SHARDS_BY_DEFAULT)


def _missing(run: UnfinishedRun) -> list[int]:
    return [share.number for share in shares_of(run) if share.missing]


def preview(
    plan: Plan, output: Path, settings: Settings, shards: int | None, resources: Resources
) -> list[Job]:
    workspace = Workspace(output)
    manifest, resumed = manifest_for(
        workspace, plan, settings, _shard_count(workspace, plan, shards, resources)
    )
    run = UnfinishedRun(workspace, manifest, plan)
    return _jobs(run, _missing(run) if resumed else sorted(set(manifest.owners)), resources)


def recorded_jobs(workspace: Workspace) -> list[dict[str, str]]:
    """The ids of each submission, oldest first."""
    try:
        return [
            {name: str(int(job)) for name, job in ids.items()}
            for ids in json.loads((job_folder(workspace) / "jobs.json").read_text())
        ]
    except (OSError, ValueError, TypeError, AttributeError):
        return []


def _slurm(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        errors="replace",
        stdin=subprocess.DEVNULL,
        check=False,
    )


def _refuse_if_queued(workspace: Workspace) -> None:
    for ids in recorded_jobs(workspace)[-1:]:
        for job in ids.values():
            if (
                shutil.which("squeue")
                and _slurm("squeue", "--noheader", "--format=%i", f"--jobs={job}").stdout.strip()
            ):
                raise RunError(
                    f"job {job} for {workspace.output} is still queued or running. "
                    f"Wait for it, or run: scancel {' '.join(ids.values())}"
                )


def submit(
    plan: Plan, output: Path, settings: Settings, shards: int | None, resources: Resources
) -> tuple[dict[str, str], list[int]]:
    """Returns the ids by job name, and the shards that were submitted."""
    workspace = Workspace(output)
    resources.options(1)
    check_writable(workspace.output)
    if not shutil.which("sbatch"):
        raise RunError(
            "sbatch was not found: submit needs a Slurm login node. "
            "--dry-run prints the scripts, and `run --shard I/N` suits other batch systems."
        )
    _refuse_if_queued(workspace)
    is_new = not workspace.folder.exists()
    if is_new:
        shards_and_result = 2 * as_stored(plan, settings.float32).result_bytes
        check_space(workspace.output.parent, shards_and_result)
    with explaining_failures(workspace):
        count = _shard_count(workspace, plan, shards, resources)
        with joining(workspace, plan, settings, count) as run:
            missing = _missing(run)
        folder, history = job_folder(workspace), recorded_jobs(workspace)
        ids: dict[str, str] = {}
        folder.mkdir(exist_ok=True)
        for job in _jobs(run, missing, resources):
            script = folder / f"{job.name}.sh"
            script.write_bytes(os.fsencode(job.script))
            # After any outcome, so that the merge reports what failed instead of waiting for ever.
            after = [f"--dependency=afterany:{ids['shards']}"] if ids else []
            answer = _slurm("sbatch", "--parsable", *after, *job.arguments, str(script))
            number = re.search(r"(\d+)(;\S*)?\s*$", answer.stdout)
            if answer.returncode or not number:
                if is_new and not ids:
                    workspace.clear()
                raise RunError(
                    f"sbatch refused the {job.name} job: "
                    f"{' '.join((answer.stderr or answer.stdout).split())}"
                )
            ids[job.name] = number[1]
            with replacing(folder / "jobs.json") as temporary:
                temporary.write_text(json.dumps([*history, ids], indent=1))
    return ids, missing
