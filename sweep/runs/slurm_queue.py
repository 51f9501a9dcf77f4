"""Talks to Slurm, and keeps what is needed to tell whether a run's jobs are still queued.

The ids of the jobs are recorded, since a cluster may have no accounting (`sacct`).
"""

import contextlib
import json
import logging
import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from queuesweep.errors import InputError, RunError
from queuesweep.storage.files import replacing
from queuesweep.storage.workspace import Workspace

_ANSWER_SECONDS = 120
# The id of a job, with its cluster if there are several.
_JOB_ID = re.compile(r"\d+(;[\w.-]+)?")
_NO_ANSWER = re.compile(r"timed out|zero bytes|connection", re.IGNORECASE)
# The file that exists from before sbatch is called until the id of its job is recorded.
_UNANSWERED = "unanswered"
_SCRIPTS = ("shards.sh", "merge.sh")
# A job in squeue's format "%F %o". The path of its script may hold line breaks.
_LISTED_SCRIPT = re.compile(
    r"^ *(\d+) (/(?:(?!\n *\d+ ).)*?)/(?:shards|merge)\.sh *$", re.MULTILINE | re.DOTALL
)
_log = logging.getLogger("queuesweep")


def is_option(option: str, name: str) -> bool:
    """Whether `option` is `--name`, or one of the abbreviations of it that sbatch accepts."""
    given = option.partition("=")[0]
    return len(given) > 3 and f"--{name}".startswith(given)


def job_folder(workspace: Workspace) -> Path:
    """The folder of scripts, logs and job ids. Unlike the workspace, it outlives the run."""
    return workspace.output.absolute().with_name(workspace.output.name + ".jobs")


class NoAnswerError(RunError):
    """Slurm did not answer, so it may or may not have done what was asked."""


def run_command(*command: str) -> subprocess.CompletedProcess[str]:
    """Runs one of Slurm's commands. If it cannot start or times out, that counts as failing."""
    # These variables would make the merge an array, make sbatch wait, or hide jobs from squeue.
    unwanted = ["SBATCH_ARRAY_INX", "SBATCH_WAIT", *["SLURM_CLUSTERS"] * (command[0] != "sbatch")]
    kept = {
        k: v for k, v in os.environ.items() if k not in unwanted and not k.startswith("SQUEUE_")
    }
    try:
        return subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="surrogateescape",  # so that paths come back as they were given
            stdin=subprocess.DEVNULL,
            env=kept,
            timeout=None if command[0] == "sbatch" else _ANSWER_SECONDS,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def message_of(answer: subprocess.CompletedProcess[str]) -> str:
    return " ".join((answer.stderr or answer.stdout).encode(errors="replace").decode().split())


def recorded_jobs(workspace: Workspace) -> list[dict[str, str]]:
    """For each submission, oldest first, the ids of its jobs by name."""
    try:
        history = json.loads((job_folder(workspace) / "jobs.json").read_text())
        return [
            {n: str(job) for n, job in ids.items() if _JOB_ID.fullmatch(str(job))}
            for ids in history
        ]
    except (OSError, ValueError, TypeError, AttributeError):
        return []


def record_jobs(workspace: Workspace, history: list[dict[str, str]]) -> None:
    with replacing(job_folder(workspace) / "jobs.json") as temporary:
        temporary.write_text(json.dumps(history, indent=1))
    (job_folder(workspace) / _UNANSWERED).unlink(missing_ok=True)


def _clusters_named(options: Iterable[str]) -> list[str]:
    return [option.partition("=")[2] for option in options if is_option(option, "clusters")]


def _clusters_for(arguments: Iterable[str]) -> list[str]:
    """Where sbatch may send a job, as values for --clusters. An empty one is the local cluster."""
    variables = [os.environ.get(f"{prefix}_CLUSTERS") for prefix in ("SBATCH", "SLURM")]
    return _clusters_named(arguments)[-1:] or list(filter(None, variables)) or [""]


class Unanswered(NamedTuple):
    """Where to look for a job whose id we never learnt."""

    folder: str  # of its script, as Slurm was told it
    clusters: list[str]

    @classmethod
    def noted_in(cls, folder: Path) -> "Unanswered | None":
        with contextlib.suppress(OSError, ValueError, TypeError):
            return cls(**json.loads((folder / _UNANSWERED).read_text()))
        return None

    @classmethod
    def guessed(cls, workspace: Workspace, options: Sequence[str]) -> "Unanswered":
        """Version 0.2 left an empty note, so every cluster that the run has named is a suspect."""
        folder = job_folder(workspace)
        clusters = ["", *_clusters_for(()), *_clusters_for(options)]
        for name in _SCRIPTS:
            with contextlib.suppress(OSError):
                script = (folder / name).read_text(errors="replace")
                clusters += _clusters_named(re.findall(r"^#SBATCH (\S+)", script, re.MULTILINE))
        clusters += [job.partition(";")[2] for job in _latest_jobs(workspace)]
        return cls(str(folder), list(dict.fromkeys(clusters)))


def _latest_jobs(workspace: Workspace) -> list[str]:
    return [job for ids in recorded_jobs(workspace)[-1:] for job in ids.values()]


def _squeue(workspace: Workspace, clusters: str, *options: str) -> str:
    answer = run_command(
        "squeue", "--noheader", "--all", *options, *[f"--clusters={clusters}"] * bool(clusters)
    )
    # Slurm forgets jobs some time after they end, and then calls their ids invalid.
    if answer.returncode and "invalid job id" not in answer.stderr.lower():
        raise RunError(
            f"cannot tell whether the jobs for {workspace.output} are still queued, so nothing was "
            f"submitted: squeue failed ({message_of(answer)}). Try again later."
        )
    return answer.stdout


def _queued_by_id(workspace: Workspace) -> Iterator[tuple[str, str]]:
    """The number and the cluster of each job of the last submission that Slurm still has."""
    for number, _, cluster in (job.partition(";") for job in _latest_jobs(workspace)):
        listing = _squeue(workspace, cluster, "--format=%i", f"--jobs={number}")
        if re.search(r"^\s*\d", listing, re.MULTILINE):
            yield number, cluster


def _is_same_folder(one: str, other: Path) -> bool:
    with contextlib.suppress(OSError):
        return other.samefile(one)
    return False


def _queued_by_script(workspace: Workspace, sought: Unanswered) -> Iterator[tuple[str, str]]:
    """The same for the jobs whose script is this run's, however its path was spelled."""
    for clusters in sought.clusters:
        listing = _squeue(workspace, clusters, "--format=%F %o", f"--user={os.getuid()}")
        # Among several clusters, only a heading tells which one has the job.
        unnamed = "ITS_CLUSTER" if "," in clusters or clusters == "all" else clusters
        for job in _LISTED_SCRIPT.finditer(listing):
            if job[2] == sought.folder or _is_same_folder(job[2], job_folder(workspace)):
                headings = re.findall(r"^CLUSTER: (\S+)", listing[: job.start()], re.MULTILINE)
                yield job[1], [unnamed, *headings][-1]


def refuse_if_queued(workspace: Workspace, options: Sequence[str]) -> None:
    """Raises an error if a job of the last submission is still queued or running."""
    folder = job_folder(workspace)
    in_doubt = os.path.lexists(folder / _UNANSWERED)
    if (_latest_jobs(workspace) or in_doubt) and not shutil.which("squeue"):
        _log.warning("squeue was not found, so earlier jobs may still be queued.")
        return
    queued = list(_queued_by_id(workspace))
    if in_doubt:
        sought = Unanswered.noted_in(folder) or Unanswered.guessed(workspace, options)
        queued += _queued_by_script(workspace, sought)
    if queued:
        first, cluster = queued[0]
        # On any other cluster, the same number is another job.
        words = ["scancel", *[f"--clusters={cluster}"] * bool(cluster)]
        words += dict.fromkeys(number for number, where in queued if where == cluster)
        raise RunError(
            f"job {first} for {workspace.output} is still queued or running. "
            f"Wait for it, or run: {' '.join(words)}"
        )


def refuse_foreign_files(workspace: Workspace) -> None:
    """A link may lead to a folder of the user's, where a file can have one of our names."""
    folder = job_folder(workspace)

    def is_ours(path: Path) -> bool:
        if path.name in _SCRIPTS:
            return b" -m queuesweep " in path.read_bytes()
        if path.name == _UNANSWERED:
            return Unanswered.noted_in(folder) is not None
        return bool(_latest_jobs(workspace))

    for name in (*_SCRIPTS, _UNANSWERED, "jobs.json") if folder.is_symlink() else ():
        if (path := folder / name).is_file() and path.stat().st_size and not is_ours(path):
            raise InputError(
                f"{folder} is a link to a folder whose {name} is not from queuesweep, and would "
                "be replaced: move that file, or remove the link"
            )


def sbatch(script: Path, arguments: Sequence[str]) -> str:
    """Submits a script, and returns the id of its job.

    It leaves an `Unanswered` note, which `record_jobs` removes. If the answer is lost, that
    tells `refuse_if_queued` where to look for the job.
    """
    note = Unanswered(str(script.parent), _clusters_for(arguments))
    with replacing(script.with_name(_UNANSWERED)) as temporary:
        temporary.write_text(json.dumps(note._asdict()))
    answer = run_command("sbatch", "--parsable", *arguments, str(script))
    number = re.search(rf"({_JOB_ID.pattern})\s*$", answer.stdout)
    if number and not answer.returncode:
        return number[1]
    # If sbatch was killed, or ended well without an id, it may have queued the job too.
    if answer.returncode <= 0 or _NO_ANSWER.search(answer.stderr):
        raise NoAnswerError(
            f"sbatch got no answer about the {script.stem} job ({message_of(answer)}). "
            "Submit again: that first looks for the job in the queue."
        )
    script.with_name(_UNANSWERED).unlink()
    raise RunError(f"sbatch refused the {script.stem} job: {message_of(answer)}")
