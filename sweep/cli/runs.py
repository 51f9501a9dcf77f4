"""Commands that write and follow result files."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from queuesweep import limits
from queuesweep.cli.catalogue import shipped_studies
from queuesweep.cli.options import PATH, skip_invalid_option
from queuesweep.errors import InputError, unknown

if TYPE_CHECKING:
    from queuesweep.engine.plan import Plan


def _study_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        skip_invalid_option,
        click.option(
            "--block-size", type=click.IntRange(1), help="Most points in a block of a new run."
        ),
        click.option(
            "--reuse",
            type=PATH,
            metavar="OLD.nc",
            help="Copy the points that this earlier result or unfinished run holds.",
        ),
        click.option("--zlib", is_flag=True, help="Compress the result, which is slow."),
        click.option("--float32", is_flag=True, help="Store measures in single precision."),
        click.option(
            "--overwrite",
            is_flag=True,
            help="Replace an existing result, or discard a different unfinished run.",
        ),
        click.option(
            "-o", "--output", type=PATH, help="The result file. Default: the study's name with .nc."
        ),
        click.argument("study", type=PATH),
    ):
        command = option(command)
    return command


def _load(study: Path, output: Path | None, skip_invalid: bool, dry_run: bool) -> tuple[Plan, Path]:
    """The plan of a study file, a result or a shipped study, and the path of its output."""
    from queuesweep.engine.time_limit import guessing_lengths
    from queuesweep.storage.loading import load_plan

    shipped = shipped_studies()
    if not study.exists() and str(study) == study.stem:
        if study.name not in shipped:
            raise unknown(
                "study", study.name, shipped, where="(no such file, and none shipped has that name)"
            )
        study = shipped[study.name]
    with guessing_lengths(dry_run):
        return load_plan(study, skip_invalid=skip_invalid), output or Path(f"{study.stem}.nc")


def _shard(text: str | None) -> tuple[int, int] | None:
    parts = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text or "")
    if text is not None and not parts:
        raise InputError(
            f"--shard {text} is not allowed: it must be I/N, with I from 0 to N - 1, such as 0/8"
        )
    return (int(parts[1]), int(parts[2])) if parts else None


@click.command()
@_study_options
@click.option(
    "--workers", type=click.IntRange(1), help="Threads. Default: the cores that this job has."
)
@click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask scheduler's workers.")
@click.option("--shard", metavar="I/N", help="Run only share I of N, counting from 0.")
@click.option("--dry-run", is_flag=True, help="Print the size and cost, and write nothing.")
@click.option("--requeue", is_flag=True, hidden=True)  # for the scripts of `submit`
def run(
    study: Path,
    output: Path | None,
    workers: int | None,
    scheduler: str | None,
    shard: str | None,
    requeue: bool,
    dry_run: bool,
    skip_invalid: bool,
    reuse: Path | None,
    **storage: Any,
) -> None:
    """Run a study to a netCDF file, or resume it.

    STUDY is a TOML file, a result file to rerun, or the name of a shipped study.
    """
    from queuesweep.cli import display
    from queuesweep.runs import estimates, running, slurm
    from queuesweep.storage.settings import Settings

    index_and_count, settings = _shard(shard), Settings(**storage)
    running.check_options(index_and_count, workers)
    plan, output = _load(study, output, skip_invalid, dry_run)
    if dry_run:
        display.estimate(
            estimates.estimate(plan, settings, index_and_count and index_and_count[1], workers),
            output,
            settings.zlib,
        )
        return
    with display.progress_bar() as progress:
        if requeue and index_and_count:
            slurm.requeue_at_time_limit(output, index_and_count[0])
        summary = running.run(
            plan,
            output,
            settings,
            shard=index_and_count,
            workers=workers,
            scheduler=scheduler,
            reuse=reuse,
            progress=progress,
        )
    display.summary(summary, shard)


@click.command()
@click.argument("output", type=PATH)
def status(output: Path) -> None:
    """Show what a run has done and what is missing."""
    from queuesweep.cli import display

    display.status(output)


@click.command()
@click.argument("output", type=PATH)
def merge(output: Path) -> None:
    """Finish a run whose shards have all ended."""
    from queuesweep.cli import display
    from queuesweep.runs import running

    display.summary(running.merge(output))


@click.command()
@_study_options
@click.option(
    "--shards",
    type=click.IntRange(1, limits.SHARDS),
    help="Jobs in the array. Default: about ten minutes of work each.",
)
@click.option("--partition", help="Slurm partition.")
@click.option("--account", help="Slurm account.")
@click.option("--time", help="Time limit of each job, such as 02:00:00.")
@click.option("--memory", "--mem", help="Memory of each job, such as 2G.")
@click.option("--cores", type=click.IntRange(1), default=1, help="Cores of each shard.")
@click.option(
    "--sbatch",
    "extra",
    multiple=True,
    metavar="OPTION",
    help="Another sbatch option, as in --sbatch=--qos=high. Repeatable.",
)
@click.option("--dry-run", is_flag=True, help="Print the scripts, and submit nothing.")
def submit(
    study: Path,
    output: Path | None,
    shards: int | None,
    dry_run: bool,
    skip_invalid: bool,
    reuse: Path | None,
    overwrite: bool,
    float32: bool,
    zlib: bool,
    block_size: int | None,
    **wanted: Any,
) -> None:
    """Submit the missing shards as a Slurm job array, with a job that merges them."""
    from queuesweep.cli import display
    from queuesweep.runs import slurm, slurm_queue, starting
    from queuesweep.runs.summary import Summary, as_ranges
    from queuesweep.storage.settings import Settings
    from queuesweep.storage.workspace import Workspace

    plan, output = _load(study, output, skip_invalid, dry_run)
    settings, resources = Settings(float32, zlib, block_size, overwrite), slurm.Resources(**wanted)
    if starting.is_finished(Workspace(output), plan, settings):
        display.summary(Summary(output, True, plan.points))
    elif dry_run:
        for job in slurm.preview(plan, output, settings, shards, resources, reuse):
            click.echo(job.script)
            click.echo(f"The {job.name} job gets these sbatch arguments: {job.arguments}", err=True)
    else:
        ids, missing = slurm.submit(plan, output, settings, shards, resources, reuse)
        array = f"job array {ids['shards']} (shards {as_ranges(missing)}) and " if missing else ""
        click.echo(
            f"Submitted {array}merge job {ids['merge']}. "
            f"Scripts and logs are in {slurm_queue.job_folder(Workspace(output))}."
        )
