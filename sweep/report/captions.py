"""The title of a figure, and the note under it."""

import re

import numpy as np
import xarray as xr

from queuesweep.errors import counted, listed
from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.models import MODELS
from queuesweep.models.status import STATUSES
from queuesweep.report import wording
from queuesweep.report.layout import FigureLayout
from queuesweep.report.selection import measures_of, status_counts

_GOALS = ("smallest", "largest")
_UNNAMED_ANSWER = "value that meets the targets"


def found_variable(result: xr.Dataset) -> str | None:
    """The name of the variable that `find` solved for, which comes first; otherwise None."""
    names = measures_of(result)[:1] if result.attrs.get("method") == "find" else []
    return next((n for n in names if wording.meaning_of(result[n]).startswith(_GOALS)), None)


def with_current_wording(result: xr.Dataset) -> xr.Dataset:
    """Adds the title, and the meaning of `find`'s answer, that results of version 0.1 lack."""
    model = MODELS.get(result.attrs.get("model", ""))
    if model is None:
        return result
    result = result.assign_attrs(title=result.attrs.get("title", model.summary))
    name = found_variable(result)
    if name in model.kinds and wording.meaning_of(result[name]).endswith(_UNNAMED_ANSWER):
        goal = wording.meaning_of(result[name]).split()[0]
        meaning = f"{goal} {model.parameter(name).long_name}"
        result[name] = result[name].assign_attrs(long_name=meaning)
    return result


def _fixed(layout: FigureLayout) -> tuple[list[str], list[str]]:
    """Describes the coordinates that are held at one value: the targets, and then the others."""
    targets: list[str] = []
    others: list[str] = []
    for name, values in layout.data.coords.items():
        if not values.ndim and not (name == "every" and layout.is_over_time):
            group = targets if wording.target_of(str(name), layout.result) else others
            group.append(
                wording.setting(
                    str(name),
                    values.values[()] if values.dtype.kind == "M" else values.item(),
                    layout.result,
                )
            )
    return targets, others


def title(layout: FigureLayout) -> str:
    """What is drawn against what or, for a result of `find`, what was sought for which targets."""
    result = layout.result
    subject = wording.joined([wording.term_of(result[name]) for name in layout.measures])
    if sought := found_variable(result):
        answer = wording.term_of(result[sought])
        targets = _fixed(layout)[0]
        if any(wording.target_of(str(n), result) for n, c in layout.data.coords.items() if c.ndim):
            targets.append("each other target" if targets else "each target")
        goal = f"{answer} for {wording.joined(targets)}" if targets else answer
        subject = goal if layout.measures == [sought] else f"{subject} at the {goal}"
    elif layout.is_over_time:
        subject += " through time"
    elif " each " not in subject:
        axes = [result[layout.names[role]] for role in "xy" if role in layout.names]
        if axes:
            link = "against" if all(axis.dtype.kind in "iuf" for axis in axes) else "by"
            subject += f" {link} {wording.joined([wording.term_of(axis) for axis in axes])}"
    simulated = ", simulated" * (result.attrs.get("method") == "simulation")
    return wording.capitalized(subject + simulated)


def note(layout: FigureLayout, values: Floats, log: bool, floor: float | None) -> str:
    """The small print: the model, what is held fixed, and whatever the figure leaves out."""
    result, notes = layout.result, []
    if "model" in result.attrs:
        name, summary = result.attrs["model"], str(result.attrs.get("title", "")).rstrip(".")
        notes.append(f"Model {name}." if summary in ("", name) else f"{summary} (model {name}).")
    panels = [layout.names[role] for role in ("row", "col") if role in layout.names]
    if unexplained := [
        f"the {wording.term_of(result[name])}"
        for name in panels
        if "_" not in name and wording.term_of(result[name]) != name
    ]:
        notes.append(f"Panels differ in {wording.joined(unexplained)}.")
    targets, others = _fixed(layout)
    if held := others if found_variable(result) else [*targets, *others]:
        notes.append(f"Held fixed: {listed(held)}.")
    notes += [
        f"Showing {layout.data.sizes[dim]:,} of {result.sizes[dim]:,} values of {dim}."
        for dim in layout.data.sizes
        if layout.data.sizes[dim] < result.sizes[dim]
    ]
    if "y" not in layout.names and any(f"{name}_stderr" in result for name in layout.measures):
        notes.append("Bars reach two standard errors each way.")
    if floor:
        notes.append(f"The scale stops at {wording.number(floor)}.")
    return " ".join([*notes, *_omissions(layout.data, values, log)])


def _omissions(drawn: xr.Dataset, values: Floats, log: bool) -> list[str]:
    """Sentences that count the points that cannot be drawn, and those whose status is not ok."""
    kinds = {
        "with no value": np.isnan(values),
        "at infinity": np.isinf(values),
        "at 0 (or too near it to store)": log & (values == 0),
        "below 0": log & (values < 0) & np.isfinite(values),
    }
    left_out = [
        f"{counted(int(where.sum()), 'point')} {why}" for why, where in kinds.items() if where.any()
    ]
    notes = [f"Not drawn: {'; '.join(left_out)}."] if left_out else []
    meanings = dict(STATUSES.values())
    for name, count in status_counts(drawn).items():
        if name != "ok":
            cause = re.split(", (?:so|and) ", meanings.get(name, f"the status is {name}"))[0]
            notes.append(f"At {counted(count, 'point')}, {cause}.")
    return notes
