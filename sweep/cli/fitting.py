"""The command that fits a trace."""

import sys
from pathlib import Path
from typing import Any

import click

from queuesweep.cli.options import PATH
from queuesweep.errors import InputError, counted


def _choices(where: tuple[str, ...]) -> dict[str, list[str]] | None:
    choices: dict[str, list[str]] = {}
    for choice in where:
        column, equals, value = choice.partition("=")
        if not equals:
            raise InputError(f"--where {choice} is not allowed: write COLUMN=VALUE")
        choices.setdefault(column, []).append(value)
    return choices or None


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--as",
    "role",
    required=True,
    type=click.Choice(["capacity", "arrivals"]),
    help="Whether the file records the capacity or the arrivals.",
)
@click.option("--slot", help="The length of a slot, such as 1ms, if each row is an event.")
@click.option("--time", multiple=True, help="The column of times. Repeat it if there are several.")
@click.option("--count", help="The column of counts.")
@click.option("--unit", help="The unit of times that are plain numbers.")
@click.option("--gaps", is_flag=True, help="The times are those between events.")
@click.option("--size", type=float, help="The amount, such as bytes, that makes a customer.")
@click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2024.")
@click.option("--sheet", help="The sheet of a workbook.")
@click.option("--encoding", help="The file's encoding.")
@click.option("--decimal", help="The file's decimal mark.")
@click.option("--where", multiple=True, metavar="COLUMN=VALUE", help="Choose rows. Repeatable.")
@click.option(
    "--missing",
    type=click.Choice(["error", "skip", "zero"]),
    help="What an empty or unreadable cell means.",
)
@click.option("--phases", type=int, help="The most phases. Default: up to 12.")
@click.option("-o", "--output", "--plot", type=PATH, help="Draw it in a .png, .svg or .pdf file.")
@click.option("--csv", is_flag=True, help="Print CSV.")
def fit(
    files: tuple[str, ...],
    role: str,
    time: tuple[str, ...],
    where: tuple[str, ...],
    phases: int | None,
    output: Path | None,
    csv: bool,
    **reading: Any,
) -> None:
    """Fit a trace, and compare the buffers needed by replay, by the fit and with memory ignored.

    FILE can be a pattern, or - for standard input.

    \b
    queuesweep examples cell-link
    queuesweep fit cell-link.csv --as capacity --slot 1ms --unit ms -o fit.png
    """
    from queuesweep.fitting.fit import fit as fitted_to
    from queuesweep.parameters.trace import read_trace

    columns = list(time) if len(time) > 1 else next(iter(time), None)
    trace = read_trace(files, time=columns, where=_choices(where), **reading)
    fitted = fitted_to(trace, role, phases)
    click.echo(
        f"{counted(len(trace), 'slot')} with a mean of {trace.mean:.4g}, fitted with "
        f"{counted(len(fitted.phases), 'phase')}. The least N for each load and loss:",
        err=True,
    )
    table = fitted.report.to_dataframe().reset_index()
    if csv:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        click.echo(table.to_string(index=False))
    if output is not None:
        from queuesweep.report.figures import save
        from queuesweep.report.layout import PlotOptions

        title = f"Buffer needed for {Path(files[0]).name} as {role}"
        save(
            fitted.report,
            output,
            PlotOptions(list(table.columns[2:]), x="loss", col="load", log=True, title=title),
        )
        click.echo(f"Wrote {output}.", err=True)
