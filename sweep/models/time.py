"""Makes, from a model, one that is followed through time."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from queuesweep import limits
from queuesweep.errors import InputError, listed, shown
from queuesweep.grid.coordinates import Coordinate
from queuesweep.grid.fields import Field, Numbers
from queuesweep.grid.time import INTERVAL, PIECE, timeline_of
from queuesweep.kernels.machinery.schedules import Timeline
from queuesweep.models.declaration import (
    Constraint,
    Dimension,
    Extent,
    Measure,
    Model,
    OverTime,
    Parameter,
)
from queuesweep.parameters.initial import INITIAL
from queuesweep.parameters.length import Length
from queuesweep.parameters.number import Number
from queuesweep.parameters.schedule import Schedule, length_above_0

Schedules = Mapping[str, Schedule]

EVERY = Parameter(
    "every", "length of an interval", Length(0, infinite=True), "time units", is_setting=True
)
_OFFERED = Measure("offered", "mean number of arrivals", "customers")
_FINAL_NUMBER = Measure("final_number", "mean number present at the end", "customers")
_INITIAL = Parameter("initial", "number present at the start", INITIAL, "customers", 0)
_INITIAL_FITS = Constraint(("initial", "N"), np.greater, "initial must be at most N")
_STEPS_TO_SETTLE = 2e4  # for estimates of work


def schedules_in(model: Model, values: Mapping[str, Any], axes: Mapping[str, Any]) -> Schedules:
    numbers = {
        inner: value
        for name, kind in model.kinds.items()
        for inner, (_, value) in kind.numbers(name, values.get(name)).items()
    }
    return {name: v for name, v in {**numbers, **axes}.items() if isinstance(v, Schedule)}


def in_time(
    model: Model, values: Mapping[str, Any], schedules: Schedules, asked: Collection[Any]
) -> Model:
    """The model that a study needs, which is `model` itself unless time matters.

    `asked` has the names of the measures that the study mentions.
    """
    if model.over_time is None:
        for name in schedules:
            raise InputError(
                f"{name} is a schedule, but {model.name} cannot be followed through time"
            )
        return model
    timed = model.over_time(model, values, schedules)
    for measure in model.measures if timed is not model else ():
        if measure.name in asked and measure.name not in [m.name for m in timed.measures]:
            raise InputError(
                f"{measure.name} is a measure of the long run, and has no method over time. With "
                f"a schedule, {model.name} has: {listed(m.name for m in timed.measures)}."
            )
    return timed


def followed(kernel: Callable[..., None], *, slotted: bool) -> OverTime:
    """The `over_time` of a chain."""
    return functools.partial(_followed, kernel, slotted)


def _followed(
    kernel: Callable[..., None],
    slotted: bool,
    model: Model,
    values: Mapping[str, Any],
    schedules: Schedules,
) -> Model:
    own = {*model.kinds, *(measure.name for measure in model.measures)}
    if not schedules:
        for name in {"every", "initial"} & values.keys() - own:
            raise InputError(
                f"{name} is for a model that is followed through time: give some number as a "
                "schedule, such as Schedule([5], step=200) for 5 from time 0 to 200"
            )
        return model
    horizon = max(schedule._steps.length for schedule in schedules.values())
    if not horizon:
        raise InputError(
            f"a roster for {listed(schedules)} needs a horizon: give the load as a schedule too"
        )
    given = None if "every" in own else values.get("every")
    every, in_seconds = every_of(given, schedules)
    steps = [schedule.step for schedule in schedules.values()]
    if slotted:
        _check_slots({"step": steps, "every": [every], "the horizon": [horizon]}, in_seconds)
    timeline = timeline_of(steps, horizon, every, horizon)

    measures = [replace(m, work=None) for m in model.measures if not m.long_run_only]
    final = replace(
        model.measure("distribution"),
        name="final_distribution",
        long_name="probability of each number present at the end",
        cut_off="final_distribution_cut_off",
        work=None,
    )
    more = [*[_OFFERED] * ("blocking" in own and model.definition is None), _FINAL_NUMBER, final]
    measures += [measure for measure in more if measure.name not in own]
    unused = {n for m in model.measures for n in m.needs} - {n for m in measures for n in m.needs}
    defaults = [name for name in model.defaults if not model.measure(name).long_run_only]
    has_initial, units = "initial" not in own, "slots" if slotted else "time units"
    timed = replace(
        model,
        parameters=(
            *(p for p in model.parameters if p.name not in unused),
            *[_INITIAL] * has_initial,
        ),
        measures=tuple(measures),
        kernel=kernel,
        work=functools.partial(_work, timeline, slotted),
        constraints=(*model.constraints, *[_INITIAL_FITS] * has_initial),
        defaults=(*defaults, *["mean_wait"] * ("mean_wait" in own and "mean_wait" not in defaults)),
        lanes=1,
    )
    changing = model.kinds.keys() - {"N"}
    return on_timeline(timed, timeline, every, "s" if in_seconds else units, changing, schedules)


def every_of(given: Any, schedules: Schedules) -> tuple[float, bool]:
    """The length of the intervals, and whether it or any step had a unit."""
    in_seconds = any(schedule._in_seconds for schedule in schedules.values())
    if given is None:
        return min((schedule.step for schedule in schedules.values()), default=math.inf), in_seconds
    every, has_unit = length_above_0("every", given, infinite=True)
    return every, in_seconds or has_unit


def _check_slots(lengths: Mapping[str, list[float]], in_seconds: bool) -> None:
    if in_seconds:
        raise InputError("this model counts time in slots, so step and every take no unit")
    for name, given in lengths.items():
        for length in (n for n in given if n < math.inf and (n % 1 or n > limits.HORIZON_SLOTS)):
            raise InputError(
                f"{name} = {shown(length)} is not allowed: it must be a whole number of slots, "
                f"up to {limits.HORIZON_SLOTS:.0e}"
            )


def _work(timeline: Timeline, slotted: bool, peak: Mapping[str, float]) -> float:
    states = min(peak["N"] + 1 if peak["N"] > 1 else math.inf, 300)
    moves = 3 + sum(peak.get(law, 0) for law in ("a_k", "s_k", "arrivals", "capacity")) / 4
    ticks = (
        np.diff(timeline.cuts) if slotted else 2 * peak.get("lam", 1) * np.diff(timeline.cuts) + 50
    )
    steps = float(np.minimum(ticks, _STEPS_TO_SETTLE).sum()) * (1 + ("deadline" in peak))
    return states * moves * (0.15 * steps + 15 * timeline.pieces)


def on_timeline(
    model: Model,
    timeline: Timeline,
    every: float,
    units: str,
    changing: Collection[str],
    schedules: Schedules,
    beside: Mapping[str, Coordinate] | None = None,
) -> Model:
    """Adds intervals, with coordinates `beside` them. Only some parameters may be `changing`."""
    interval = Dimension(
        INTERVAL,
        "start of the interval",
        lambda _: Extent(timeline.intervals, labels=timeline.bounds[:-1]),
        units,
        attrs={"end": timeline.bounds[-1]},
        beside=beside or {},
    )

    def prepare(fields: dict[str, Field]) -> dict[str, Field]:
        for name in (name for name, field in fields.items() if PIECE in field.dims):
            if name not in changing:
                raise InputError(
                    f"{name} cannot change through time: give it no schedule, nor a formula of one"
                )
        if isinstance(K := fields.get("K"), Numbers) and PIECE in K.dims and K.has_infinity:
            raise InputError("K = inf is not allowed in a schedule: give it alone, or a large K")
        # With no axis of N to share a pass, there is no reason to drop a parameter.
        return fields | model.prepare(fields)

    parameters = [_with_no_servers(p) if schedules else p for p in model.parameters]
    if "every" not in model.kinds:
        parameters.append(replace(EVERY, units=units, default=every))
    return replace(
        model,
        parameters=tuple(parameters),
        dims=(interval,) if every < math.inf else (),
        prepare=prepare,
        shared_axis=None,
        capacities_per_probe=1,
        simulator=None,
        timeline=timeline,
    )


def _with_no_servers(parameter: Parameter) -> Parameter:
    """K may be 0 for a while."""
    kind = parameter.kind
    if parameter.name == "K" and isinstance(kind, Number) and kind.low == 1:
        return replace(parameter, kind=replace(kind, low=0))
    return parameter
