"""Makes, from a model, one that finds the value of a parameter that meets targets."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from queuesweep.errors import InputError, refuse_unknown, shown
from queuesweep.inputs.kinds import Number
from queuesweep.kernels.search import Search, Target
from queuesweep.models.declaration import Measure, Model, Parameter

BOUNDS = ("at_most", "at_least")
_GOALS = ("smallest", "largest")
# Where a search ends unless `within` says otherwise. Many servers are slow to rule out.
_USUAL_MOST_WHOLE, _USUAL_MOST_REAL = 4096, 1e12
_PROBES = 15


def targets_of(find: Mapping[str, Any]) -> dict[str, tuple[Target, Any]]:
    """Each target and its value, by the name that it has as a parameter."""
    targets = {}
    for bound in BOUNDS:
        given = find.get(bound) or {}
        if not isinstance(given, Mapping):
            raise InputError(
                f"{bound} = {shown(given)} is not allowed: "
                "it must map measures to values, such as blocking = 1e-9"
            )
        for measure, value in given.items():
            name = f"{measure}_{bound}"
            targets[name] = Target(name, measure, bound == "at_most"), value
    if not targets:
        raise InputError(
            "find needs a target: give at_most or at_least, such as at_most = {blocking = 1e-9}"
        )
    return targets


def _range(
    model: Model, sought: Parameter, measures: Sequence[str], within: Any
) -> tuple[float, float]:
    kinds = [sought.kind, *(model.measure(name).narrows.get(sought.name) for name in measures)]
    narrowest = min((k for k in kinds if isinstance(k, Number)), key=lambda k: k.high)
    kind = replace(narrowest, infinite=False)
    if within is None:
        usual = _USUAL_MOST_WHOLE if kind.whole else _USUAL_MOST_REAL
        return kind.low, kind.high if sought.name == model.shared_axis else min(kind.high, usual)
    ends = kind.convert("within", within)
    if ends.shape != (2,) or kind.violations(ends).any() or ends[0] > ends[1]:
        raise InputError(
            f"within = {shown(within)} is not allowed: "
            f"it must be the least and the most {sought.name}, each {kind.allowed}"
        )
    return ends[0], ends[1]


def searching(
    model: Model, find: Mapping[str, Any], asked: Sequence[str] | None
) -> tuple[Model, list[str]]:
    """The model that answers `find`, and the measures that it reports."""
    refuse_unknown("key", find, ("parameter", *BOUNDS, "goal", "within"), where="in find")
    needed = {name for measure in model.measures for name in measure.needs}
    searchable = [
        p.name for p in model.parameters if isinstance(p.kind, Number) and p.name not in needed
    ]
    refuse_unknown(
        "parameter to find", [find.get("parameter")], searchable, where=f"for {model.name}"
    )
    sought = model.parameter(find["parameter"])
    goal = find.get("goal") or sought.sought
    refuse_unknown("goal", [goal], _GOALS)
    targets = [target for target, _ in targets_of(find).values()]
    figures = [measure for measure in model.measures if not measure.dims]
    wanted = [
        *(model.defaults if asked is None else (name for name in asked if name != sought.name)),
        *(target.measure for target in targets),
    ]
    refuse_unknown(
        "measure",
        wanted,
        [measure.name for measure in figures],
        where=f"for find with {model.name}",
    )
    wanted = list(dict.fromkeys(wanted))

    assert isinstance(sought.kind, Number)
    low, high = _range(model, sought, wanted, find.get("within"))
    own_rules = [rule for rule in model.constraints if sought.name in rule.names]
    search = Search(
        model.kernel,
        sought.name,
        model.shared_axis,
        sought.kind.whole,
        *((low, high) if goal == "smallest" else (high, low)),
        tuple(targets),
        tuple((rule.names, rule.broken) for rule in own_rules),
    )
    limits = [
        Parameter(
            t.name,
            f"{'most' if t.at_most else 'least'} {t.measure} allowed",
            Number(),
            model.measure(t.measure).units,
        )
        for t in targets
    ]
    answer = Measure(
        sought.name, f"{goal} value that meets the targets", sought.units, keep_double=True
    )
    reached = [
        replace(m, work=m.work and functools.partial(_probing, m.work, sought.name))
        for m in figures
    ]
    finder = replace(
        model,
        parameters=(*(p for p in model.parameters if p is not sought), *limits),
        measures=(answer, *reached),
        kernel=search,
        work=functools.partial(_probing, model.work, sought.name),
        constraints=tuple(rule for rule in model.constraints if rule not in own_rules),
        shared_axis=None,
        method="find",
    )
    return finder, [sought.name, *wanted]


def _probing(work: Any, sought: str, peak: Mapping[str, float]) -> float:
    return float(_PROBES * work({**peak, sought: 50}))
