"""Checks a request against its model, and makes the plan."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from queuesweep import limits
from queuesweep.engine.outputs import with_outputs
from queuesweep.engine.plan import Plan
from queuesweep.engine.validity import invalid_point_masks
from queuesweep.errors import InputError, byte_size, listed, refuse_unknown, shown
from queuesweep.grid.coordinates import Attributes, Converter, Grid, labels_or_numbers
from queuesweep.grid.fields import Bundle, Field, PointNumbers
from queuesweep.grid.time import PIECE, TimelineField, over_time
from queuesweep.inputs.request import Request, record_of
from queuesweep.kernels.machinery.schedules import TIMELINE
from queuesweep.kernels.search import DERIVED
from queuesweep.models import model_named
from queuesweep.models.declaration import REQUIRED, Measure, Model, Parameter
from queuesweep.models.naming import refuse_unknown_to
from queuesweep.models.search import BOUNDS, Question, question
from queuesweep.models.simulation import SETTINGS, simulated
from queuesweep.models.time import in_time, schedules_in
from queuesweep.parameters.choice import FLAG
from queuesweep.parameters.number import formula_or_value
from queuesweep.parameters.records import ValueWriter


def make_plan(request: Request) -> Plan:
    model, values, names, asked = _task(request)
    known = [measure.name for measure in model.measures]
    refuse_unknown_to(model, "measure", names, known, f"for {_title(model)}")
    measures = tuple(model.measure(name) for name in dict.fromkeys(names))
    parameters = _parameters(model, measures, values)
    values = {name: values.get(name, parameter.default) for name, parameter in parameters.items()}

    named = _formula_inputs(model, parameters, values, request.axes)
    skipping = bool(FLAG.index("skip_invalid", request.skip_invalid))
    grid = Grid(named, asked.sought.name if asked else "", skipping, model.timeline)
    fields: dict[str, Field] = {}
    for name in sorted(values, key=lambda name: parameters[name].kind.binds_last):
        fields[name] = parameters[name].kind.bind(
            name, values[name], grid, _attrs(parameters[name]), fields
        )
    grid.add_axes(request.axes)
    masks = invalid_point_masks(model, fields, grid)
    fields = model.prepare(fields) | masks
    if timeline := model.timeline:
        fields = over_time(fields, timeline.pieces) | {TIMELINE: TimelineField(timeline)}
        grid.take_out_time(bool(model.dims))
    if model.numbered:
        fields["point"] = PointNumbers(grid.sizes)
    if asked:
        model = asked.finder(fields, _dependents(grid, fields))

    axes = {**request.axes, **grid.carried}
    writer = ValueWriter(grid.coords, axes)
    checked = replace(request, model=model.name, measures=names, axes=axes)
    record = record_of(checked, model.kinds, writer)
    if model.definition is not None:
        record["chain"] = model.definition
    plan = Plan(model, grid.sizes, fields, measures, {}, grid.coords, record, writer.attachments)
    plan = with_outputs(plan, request.lengths)
    if plan.result_bytes > limits.RESULT_BYTES:
        raise InputError(
            f"the result would take {byte_size(plan.result_bytes)} for "
            f"{listed(f'{size:,} {dim}' for dim, size in plan.sizes.items())}: "
            f"the limit is {byte_size(limits.RESULT_BYTES)}"
        )
    return plan


def _title(model: Model) -> str:
    return f"a simulation of {model.name}" if model.method == "simulation" else model.name


def _measure_names(measures: Any) -> list[str] | None:
    if measures is None or isinstance(measures, str):
        return None if measures is None else [measures]
    if not hasattr(measures, "__iter__") or not (names := list(measures)):
        raise InputError(
            f"measures = {shown(measures)} is not allowed: it must list at least one measure"
        )
    return names


def _task(request: Request) -> tuple[Model, dict[str, Any], Sequence[str], Question | None]:
    """The model that does what is asked, its parameter values and the names of its measures."""
    model, names = model_named(request.model), _measure_names(request.measures)
    values, asked = dict(request.parameters), None
    if model.precheck:
        model.precheck(values)
    schedules = schedules_in(model, values, request.axes)
    if schedules and request.simulate is not None:
        raise InputError("simulate estimates the long run, so it takes no schedule: use solve")
    targets = (
        given for bound in BOUNDS if isinstance(given := (request.find or {}).get(bound), Mapping)
    )
    model = in_time(model, values, schedules, [*(names or ()), *itertools.chain(*targets)])
    refuse_unknown_to(model, "parameter", values, model.kinds, f"for {model.name}")
    if request.find is not None and request.simulate is not None:
        raise InputError("a study can have find or simulate, not both")
    if request.find is not None:
        asked = question(model, request.find, names, values, schedules)
        model, names, values = asked.model, asked.measures, values | asked.values
    if request.simulate is not None:
        refuse_unknown(
            "key", request.simulate, [setting.name for setting in SETTINGS], where="in simulate"
        )
        model, values = simulated(model), values | dict(request.simulate)
    optional = {parameter.name for parameter in model.parameters if parameter.default is None}
    values = {
        name: value for name, value in values.items() if value is not None or name not in optional
    }
    return model, values, names or model.defaults, asked


def _parameters(
    model: Model, measures: Sequence[Measure], values: Mapping[str, Any]
) -> dict[str, Parameter]:
    """The parameters that have a value, in the order given, with the ranges the measures allow."""
    needed_by = {name: measure.name for measure in measures for name in measure.needs}
    narrowed = {name: kind for measure in measures for name, kind in measure.narrows.items()}
    for name in values:
        users = [measure.name for measure in model.measures if name in measure.needs]
        if users and name not in needed_by:
            advice = (
                f"the measures {' and '.join(users)} use it: add one of them"
                if users[1:]
                else f"the measure {users[0]} uses it: add that"
            )
            raise InputError(
                f"{name} = {shown(values[name])} is given, but only {advice} to measures"
            )
        for measure in (measure for measure in measures if name in measure.excludes):
            raise InputError(f"{measure.name} cannot take a {name}: {measure.excludes[name]}")
    declared = {
        p.name: replace(p, kind=narrowed[p.name]) if p.name in narrowed else p
        for p in model.parameters
    }
    for name, parameter in declared.items():
        if name not in values and (parameter.default is REQUIRED or name in needed_by):
            raise InputError(
                f"{needed_by.get(name, model.name)} needs the parameter {name} "
                f"({parameter.long_name}): {parameter.kind.allowed}"
            )
    return {
        name: declared[name]
        for name in (*values, *(name for name, p in declared.items() if p.default is not None))
    }


def _formula_inputs(
    model: Model,
    parameters: Mapping[str, Parameter],
    values: Mapping[str, Any],
    axes: Mapping[str, Any],
) -> dict[str, tuple[Any, Converter]]:
    """All that a formula can name: the numbers in the parameters, and the helper axes."""
    named: dict[str, tuple[Any, Converter]] = {
        inner: (kind.prepared(inner, value), kind.convert)
        for name, parameter in parameters.items()
        for inner, (kind, value) in parameter.kind.numbers(name, values[name]).items()
    }
    for name, value in axes.items():
        if any(name == parameter.name for parameter in model.parameters):
            raise InputError(
                f"the axis {name} has the name of a parameter of {model.name}: "
                "rename it, or move it to the parameters"
            )
        named[name] = formula_or_value(name, value), labels_or_numbers
    return named


def _attrs(parameter: Parameter) -> Attributes:
    return {"long_name": parameter.long_name} | (
        {"units": parameter.units} if parameter.units else {}
    )


def _dependents(grid: Grid, fields: dict[str, Field]) -> list[Measure]:
    """Measures for the numbers that follow from the answer of `find`. Their field is added too."""
    single = {name: item for name, item in grid.dependents.items() if PIECE not in item[0].dims}
    if single:
        fields[DERIVED] = Bundle({name: field for name, (field, _) in single.items()})
    return [
        Measure(name, attrs["long_name"], attrs.get("units", ""), keep_double=True, is_overall=True)
        for name, (_, attrs) in single.items()
    ]
