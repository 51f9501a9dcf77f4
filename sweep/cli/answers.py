"""The commands that read a study from NAME=VALUE words, and print its answer as a table."""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from queuesweep.cli.options import measures_option, skip_invalid_option
from queuesweep.errors import InputError

_MOST_ROWS = 100_000
_FILE = re.compile(r"\.(csv|tsv|txt|log|jsonl|parquet|xls[xmb]?|ods|gz|bz2|xz|zip)$", re.IGNORECASE)
# These names are keys of the study itself, and not parameters of its model.
_STUDY_KEYS = ("states", "delays", "cases", "measures")


def _parse_scalar(text: str) -> Any:
    """A number or a truth value if the text is one, and otherwise the text itself."""
    for read in (int, float):
        try:
            return read(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.strip().lower(), text.strip())


def _parse_value(name: str, text: str) -> Any:
    """What a study file would hold for this text: TOML, a file, a range, a list or a scalar."""
    if text.lstrip().startswith(("[", "{")):
        from queuesweep.inputs.study_files import parse_toml

        return parse_toml(f"value = {text}", f"the value of {name}")["value"]
    if text == "-" or _FILE.search(text):
        return {"file": text}
    if ":" in text:
        if text.count(":") > 2:
            raise InputError(
                f"{name}={text} is not allowed: a range is START:STOP or START:STOP:STEP"
            )
        return dict(
            zip(("start", "stop", "step"), map(_parse_scalar, text.split(":")), strict=False)
        )
    if "," in text:
        return [_parse_scalar(item) for item in text.removesuffix(",").split(",")]
    return _parse_scalar(text)


def _parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        if not name or not text:
            raise InputError(
                f"{assignment!r} is not allowed: write NAME=VALUE with no spaces, such as K=2,4"
            )
        if name in values:
            raise InputError(f"{name} is given twice: list its values once, as in {name}=1,2")
        values[name] = _parse_value(name, text)
    return values


def _print_answer(
    model: str,
    assignments: Sequence[str],
    measures: list[str],
    csv: bool,
    **task: Any,
) -> None:
    """Solves the study, and prints its table. `task` holds further keys of a study file."""
    import pandas as pd

    from queuesweep.engine.checking import make_plan
    from queuesweep.engine.datasets import solved
    from queuesweep.inputs.study_files import request_from
    from queuesweep.report.tables import dataframes, write_csv

    parameters = _parse_assignments(assignments)
    study = {key: parameters.pop(key) for key in _STUDY_KEYS if key in parameters}
    if measures:
        study["measures"] = measures
    study |= {"model": model, "parameters": parameters, **task}
    plan = make_plan(request_from(study, "the command", Path()))
    rows = plan.points * max(
        variable.point_bytes // variable.dtype.itemsize for variable in plan.variables.values()
    )
    if rows > _MOST_ROWS and not csv:
        raise InputError(
            f"the table would have {rows:,} rows, and the limit is {_MOST_ROWS:,}: "
            "use --csv, `queuesweep run` with a study file, or qs.sweep in Python"
        )
    tables = dataframes(solved(plan))
    if csv:
        write_csv(tables, sys.stdout)
    else:
        print(pd.concat(tables).to_string(index=False, float_format=lambda value: f"{value:.10g}"))


def _shared_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--csv", is_flag=True, help="Print CSV with every digit."),
        skip_invalid_option,
        measures_option,
        click.argument("assignments", nargs=-1, metavar="NAME=VALUE..."),
    ):
        command = option(command)
    return command


@click.command()
@click.argument("model")
@_shared_options
def solve(**options: Any) -> None:
    """Print exact answers.

    A value is a number, a list (K=2,4), a range (N=1:50 or p=0.1:0.9:0.1), a formula (s=0.8/K), or
    anything that a study file takes. For a distribution, a list is the distribution itself.

    \b
    queuesweep solve geom p=0.5 s=0.25 K=2,4 N=10
    """
    _print_answer(**options)


@click.command()
@click.argument("model")
@click.argument("parameter")
@_shared_options
@click.option("--at-most", multiple=True, metavar="MEASURE=VALUE", help="A target. Repeatable.")
@click.option("--at-least", multiple=True, metavar="MEASURE=VALUE", help="A target. Repeatable.")
@click.option(
    "--goal",
    type=click.Choice(["smallest", "largest"]),
    help="Default: largest for arrivals, else smallest.",
)
@click.option("--within", nargs=2, type=float, metavar="LOW HIGH", help="The range to search.")
def find(
    parameter: str,
    at_most: tuple[str, ...],
    at_least: tuple[str, ...],
    goal: str | None,
    within: tuple[float, float] | None,
    **options: Any,
) -> None:
    """Print the value of PARAMETER that meets targets.

    \b
    queuesweep find geom N --at-most blocking=1e-9 p=0.5,0.7 s=0.25 K=4
    """
    _print_answer(
        find={
            "parameter": parameter,
            "at_most": _parse_assignments(at_most),
            "at_least": _parse_assignments(at_least),
            "goal": goal,
            "within": within,
        },
        **options,
    )


@click.command()
@click.argument("model")
@_shared_options
@click.option("--slots", type=float, default=1e6, help="Steps after the warm-up. Default: 1e6.")
@click.option("--seed", type=int, default=0, help="Default: 0.")
@click.option("--warmup", type=float, help="Default: a tenth of the slots.")
def simulate(slots: float, seed: int, warmup: float | None, **options: Any) -> None:
    """Print simulated means with their standard errors.

    \b
    queuesweep simulate geom p=0.5 s=0.25 K=4 N=5
    """
    _print_answer(simulate={"slots": slots, "seed": seed, "warmup": warmup}, **options)
