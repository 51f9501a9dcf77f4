"""What the commands print about runs."""

import contextlib
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from queuesweep.errors import byte_size, counted
from queuesweep.runs.estimates import Estimate
from queuesweep.runs.running import ProgressCallback
from queuesweep.runs.slurm_queue import recorded_jobs
from queuesweep.runs.summary import MOST_BYTES_VERIFIED, Summary, as_ranges, shard_statuses
from queuesweep.storage.loading import load_run, open_file
from queuesweep.storage.workspace import Workspace

_LONGEST_LIST = 300


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.3g} s"


@contextlib.contextmanager
def progress_bar() -> Iterator[ProgressCallback]:
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import console, progress

    with progress.Progress(
        console=console.Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Solving", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def summary(result: Summary, shard: str | None = None) -> None:
    if not result.statuses and result.complete:
        click.echo(f"{result.path} is already complete: nothing to do.")
        return
    what = (
        f"Wrote {result.path} ({byte_size(result.path.stat().st_size)})"
        if result.complete
        else f"Shard {shard} of {result.path} is complete"
    )
    earlier = result.points - result.computed - result.reused
    notes = [f"{result.reused:,} were reused"] if result.reused else []
    if earlier and (earlier < result.points or shard):
        notes.append(f"{earlier:,} were already done")
    kept = f" ({', '.join(notes)})" if notes else ""
    statuses = ", ".join(f"{count:,} {name}" for name, count in result.statuses.items()) or "none"
    points, took = counted(result.points, "point"), _duration(result.seconds)
    click.echo(f"{what}: {points}{kept} in {took}. Status: {statuses}.")


def estimate(found: Estimate, output: Path, compressed: bool) -> None:
    folder = output.absolute().parent
    free = f" ({byte_size(shutil.disk_usage(folder).free)} free)" if folder.is_dir() else ""
    click.echo(f"points     {found.points:,}")
    click.echo(f"blocks     {found.blocks:,}")
    click.echo(
        f"file size  {byte_size(found.file_bytes)}{' before compression' * compressed}{free}"
    )
    workers = counted(found.workers, "worker")
    click.echo(f"memory     about {byte_size(found.memory_bytes)} with {workers}")
    click.echo(
        f"time       about {_duration(found.core_seconds / found.workers)} "
        f"({_duration(found.core_seconds)} on one core), plus writing the file"
    )


def _ranges(numbers: list[int]) -> str:
    """Numbers in the form 0-3,7, cut short if that is very long."""
    text = as_ranges(numbers)
    return text if len(text) <= _LONGEST_LIST else text[:_LONGEST_LIST].rpartition(",")[0] + ",…"


def status(output: Path) -> None:
    workspace = Workspace(output)
    if not workspace.holds_run():
        with open_file(output) as result:
            sizes = ", ".join(f"{size:,} {dim}" for dim, size in result.sizes.items())
            click.echo(f"{output} is complete: {sizes or 'one point'}.")
        return
    run = load_run(workspace)
    shards = shard_statuses(run)
    points = sum(shard.points_done for shard in shards)
    blocks = sum(shard.blocks_done for shard in shards)
    state = "running" if workspace.is_in_use() else "not running"
    click.echo(
        f"{output} is unfinished ({state}): {points:,} of {run.points:,} points done "
        f"({1000 * points // run.points / 10}%), in {blocks:,} of {len(run.tiling):,} blocks."
    )
    if run.manifest.shards:
        groups = {
            "done": [shard.number for shard in shards if shard.done],
            "running": [shard.number for shard in shards if shard.running],
            "missing": [shard.number for shard in shards if not (shard.done or shard.running)],
            "damaged": [shard.number for shard in shards if shard.damaged],
        }
        parts = [f"{name}: {_ranges(numbers)}" for name, numbers in groups.items() if numbers]
        click.echo(f"Of {len(shards):,} shards, {'; '.join(parts)}.")
        if all(shard.done for shard in shards):
            click.echo("It is ready for `queuesweep merge`.")
    else:
        click.echo(
            f"Blocks missing{' or damaged' * shards[0].damaged}: "
            f"{_ranges(shards[0].missing) or 'none'}."
        )
    if any(shard.outdated for shard in shards):
        click.echo("Blocks with values that have since been corrected count as missing.")
    if run.data_bytes > MOST_BYTES_VERIFIED:
        click.echo("At this size only a shard or a resumed run checks the stored blocks.")
    for ids in recorded_jobs(workspace)[-1:]:
        jobs = ", ".join(f"{name} job {number}" for name, number in ids.items())
        click.echo(f"Last submitted: {jobs}.")
    if output.exists():
        click.echo("The file now under that name is an earlier result.")
