"""Makes, from a model, one that finds the value of a parameter that meets targets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from queuesweep import limits
from queuesweep.errors import InputError, refuse_unknown, shown
from queuesweep.grid.fields import Field
from queuesweep.grid.time import multiples
from queuesweep.kernels.search import REFUSED, Candidates, RosterSearch, Search, Target
from queuesweep.models.declaration import Dimension, Extent, Measure, Model, Parameter, Work
from queuesweep.models.naming import refuse_unknown_to
from queuesweep.models.review import Reviewed
from queuesweep.parameters.families import Constant
from queuesweep.parameters.number import Number
from queuesweep.parameters.schedule import Schedule

BOUNDS = ("at_most", "at_least")
_GOALS = ("smallest", "largest")
# Where a search ends unless `within` says otherwise. Many servers are slow to rule out.
_USUAL_MOST_WHOLE, _USUAL_MOST_REAL = 4096, 1e12
# About how many times a search solves each point, for estimates of its work.
_USUAL_PASSES = 15
# More room never worsens these, unless a profile, a formula or a user's chain makes it do so.
_MONOTONE_IN_N = ("blocking", "log10_blocking", "throughput", "lost", "overflow")


def _targets(find: Mapping[str, Any]) -> dict[Target, Any]:
    targets = {}
    for bound in BOUNDS:
        given = find.get(bound) or {}
        if not isinstance(given, Mapping):
            raise InputError(
                f"{bound} = {shown(given)} is not allowed: "
                "it must map measures to values, such as blocking = 1e-9"
            )
        for measure, value in given.items():
            targets[Target(f"{measure}_{bound}", measure, bound == "at_most")] = value
    if not targets:
        raise InputError(
            "find needs a target: give at_most or at_least, such as at_most = {blocking = 1e-9}"
        )
    return targets


def _blank(model: Model, name: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """A placeholder for a parameter that was left out because the search is to supply it.

    What is sought is the parameter itself or, for a process, the value of a `Constant`.
    """
    for parameter in model.parameters:
        if values.get(parameter.name) is None:
            for blank in (parameter.name, Constant()):
                if name in list(parameter.kind.numbers(parameter.name, blank)):
                    return {parameter.name: blank}
    return {}


def _sought(model: Model, name: Any, values: Mapping[str, Any]) -> Parameter:
    """The parameter that `name` stands for: a numeric one, or a number inside a law or process."""
    needed = {name for measure in model.measures for name in measure.needs}
    needed |= {p.name for p in model.parameters if p.is_setting}
    searchable = {
        inner: (parameter, *number)
        for parameter in model.parameters
        if parameter.name not in needed
        for inner, number in parameter.kind.numbers(
            parameter.name, values.get(parameter.name)
        ).items()
    }
    if isinstance(name, str) and name not in searchable:
        for owner in (p for p in model.parameters if not isinstance(p.kind, Number)):
            if name.partition(f"{owner.name}_")[0] in ("", owner.name) and not any(
                parameter is owner for parameter, *_ in searchable.values()
            ):
                raise InputError(
                    f"{name} is not a number that find can seek: give {owner.name} as a family "
                    f"with the sought argument left out, and name that as {owner.name}_ARGUMENT"
                )
    refuse_unknown("parameter to find", [name], searchable, where=f"for {model.name}")
    owner, kind, given = searchable[name]
    # The sought value must be left out, except that a family may hold one number in its place.
    is_roster = isinstance(given, Schedule) and given.values is None
    if (
        given is not None
        and not is_roster
        and not (
            isinstance(given, str | int | float)
            and (given == name if isinstance(given, str) else not isinstance(owner.kind, Number))
        )
    ):
        raise InputError(
            f"{name} is the parameter to find, so it takes no value; "
            "to limit the search, give within"
            + ", and for a roster give a schedule with only its step"
            * isinstance(given, Schedule)
        )
    if isinstance(owner.kind, Number):
        return owner
    # The goal is the owner's, turned round if a larger argument gives a smaller mean.
    goal = _GOALS[_GOALS.index(owner.sought) ^ kind.lowers_mean]
    argument = name.removeprefix(f"{owner.name}_")
    long_name = owner.long_name if argument == name else f"{argument} of {owner.name}"
    return Parameter(name, long_name, kind, sought=goal, costly=kind.high > 1)


def _range(
    model: Model, sought: Parameter, measures: Sequence[Measure], within: Any
) -> tuple[float, float]:
    """The least and the most value to try."""
    kinds = [sought.kind, *(measure.narrows.get(sought.name) for measure in measures)]
    narrowest = min((k for k in kinds if isinstance(k, Number)), key=lambda k: k.high)
    kind = replace(narrowest, infinite=False)
    if within is None:
        usual = sought.searched_to or (_USUAL_MOST_WHOLE if kind.whole else _USUAL_MOST_REAL)
        high = kind.high if sought.name == model.shared_axis else min(kind.high, usual)
        return max(kind.low, 0), high
    ends = kind.convert("within", within)
    if ends.shape != (2,) or kind.violations(ends).any() or ends[0] > ends[1]:
        raise InputError(
            f"within = {shown(within)} is not allowed: "
            f"it must be the least and the most {sought.name}, each {kind.allowed}"
        )
    return ends[0], ends[1]


@dataclass(frozen=True)
class Question:
    """What `find` is asked. `model` takes the targets as parameters, but cannot search yet."""

    model: Model
    sought: Parameter
    measures: list[str]
    values: dict[str, Any]  # of the targets, and a blank for the sought parameter
    search: Search | RosterSearch

    def finder(self, fields: Mapping[str, Field], dependents: Sequence[Measure]) -> Model:
        """The model that answers it. `dependents` are the values derived from the sought one."""
        search, name = self.search, self.sought.name
        if isinstance(search, RosterSearch):
            return replace(self.model, kernel=search)
        if dependents or REFUSED in fields or name != search.capacity:
            search = replace(search, candidates=replace(search.candidates, per_pass=1))
            targets = tuple(target._replace(turns=True) for target in search.targets)
            search = replace(search, targets=targets, unbroken=0)
        if dependents and not self.model.timeline:
            search = replace(search, lower_bound=None)
        return replace(
            self.model,
            kernel=Reviewed(search, self.model.review) if self.model.review else search,
            companions=lambda measure: tuple(dependents) if measure.name == name else (),
        )


def question(
    model: Model,
    find: Mapping[str, Any],
    asked: Sequence[str] | None,
    values: Mapping[str, Any],
    schedules: Mapping[str, Schedule],
) -> Question:
    """Checks the options of `find`, and sets up its search."""
    refuse_unknown("key", find, ("parameter", *BOUNDS, "goal", "within"), where="in find")
    if model.timeline:  # N shares no pass, but is still searched as a capacity
        model = replace(model, shared_axis="N")
    elif model.dims:
        raise InputError(
            f"find needs one value of a measure at each point, and {model.name} has one for each "
            f"{model.dims[0].name}: sweep the parameter instead"
        )
    blank = _blank(model, find.get("parameter"), values)
    sought = _sought(model, find.get("parameter"), {**values, **blank})
    goal = find.get("goal") or sought.sought
    refuse_unknown("goal", [goal], _GOALS)
    bounds = _targets(find)
    scalars = {measure.name: measure for measure in model.measures if not measure.dims}
    wanted = [
        *(model.defaults if asked is None else (name for name in asked if name != sought.name)),
        *(target.measure for target in bounds),
        *["offered"] * (sought.name in schedules and "offered" in scalars),  # a roster's load
    ]
    refuse_unknown_to(model, "measure", wanted, scalars, f"for find with {model.name}")
    measures = [scalars[name] for name in dict.fromkeys(wanted)]
    has_profile = any(values.get(name) is not None for name in values if name.endswith("_profile"))
    is_plain_capacity = sought.name == model.shared_axis and not (has_profile or model.definition)
    targets = tuple(
        t._replace(
            logarithm=f"log10_{t.measure}"
            if t.at_most and f"log10_{t.measure}" in scalars
            else None,
            needs_stability=scalars[t.measure].needs_stability,
            turns=t.measure not in _MONOTONE_IN_N or not is_plain_capacity,
            peaks=scalars[t.measure].peaks and sought.name == model.shared_axis,
            idle=_idle(t.measure) if model.timeline and "offered" in scalars else None,
        )
        for t in bounds
    )

    assert isinstance(sought.kind, Number)
    within, smallest = find.get("within"), goal == "smallest"
    low, high = _range(model, sought, measures, within)
    # A measure with work of its own costs that again for each capacity in a pass.
    bounded = [scalars[target.measure] for target in targets]
    own = [1 if m.work else m.capacities_per_probe for m in bounded]
    per_pass = min(filter(None, own), default=model.capacities_per_probe)
    search: Any = Search(
        model.kernel,
        sought.name,
        model.shared_axis,
        Candidates(
            *((low, high) if smallest else (high, low)), sought.kind.whole, per_pass, sought.costly
        ),
        targets,
        not smallest and _from_below(model, sought, measures, within),
        sought.head_start if smallest else None,
        unbroken=0
        if model.timeline or any(m.work for m in bounded)
        else min(max(per_pass, 16), 256),
        counts=tuple(model.kinds) if model.definition else ("K",),
    )
    answer = Measure(sought.name, f"{goal} {sought.long_name}", sought.units, keep_double=True)
    passes = 2 if sought.head_start and smallest and not model.timeline else _USUAL_PASSES
    if sought.name in schedules:
        search, answer = _roster(model, search, answer, schedules[sought.name].step)
    elif model.timeline:
        search, answer = _for_all_intervals(search), replace(answer, is_overall=True)
    posed = replace(
        model,
        parameters=(*model.parameters, *(_limit(t, scalars[t.measure]) for t in targets)),
        measures=(
            answer,
            *(replace(m, work=m.work and _repeated(m.work, passes)) for m in scalars.values()),
        ),
        work=_repeated(model.work, passes),
        shared_axis=None,
        method="find",
    )
    given = {target.name: value for target, value in bounds.items()}
    return Question(
        posed, sought, [sought.name, *(m.name for m in measures)], blank | given, search
    )


def _idle(measure: str) -> str:
    """The measure that is 0 when an interval gives this one nothing to describe."""
    over_time = ("utilization", "throughput", "mean_number", "mean_waiting")
    return "mean_number" if measure in over_time else "offered"


def _by_steps(search: Search, step: float) -> RosterSearch:
    ends = search.candidates.first, search.candidates.last
    low, high = math.ceil(min(ends)), math.floor(min(max(ends), limits.CAPACITY))
    whole = Candidates(*((low, high) if search.candidates.rising else (high, low)), whole=True)
    return RosterSearch(
        search.kernel, search.parameter, search.capacity, whole, search.targets, step
    )


def _for_all_intervals(search: Search) -> Search:
    """A head start from the long run would not hold, so it comes from a roster of one step."""
    return replace(
        search, lower_bound=search.lower_bound and _by_steps(search, math.inf).lower_bound
    )


def _roster(
    model: Model, search: Search, answer: Measure, step: float
) -> tuple[RosterSearch, Measure]:
    """The answer is by interval, unless an interval has several steps."""
    roster, timeline, name = _by_steps(search, step), model.timeline, answer.name
    assert timeline is not None
    steps = timeline.steps_of_pieces(step)[timeline.piece]
    if (count := math.ceil(timeline.edges[-1] / step - 1e-9)) > limits.ROSTER_STEPS:
        raise InputError(
            f"the roster would have {count:,} steps: it can have {limits.ROSTER_STEPS:,}"
        )
    if not search.candidates.whole and max(roster.candidates.first, roster.candidates.last) <= 1:
        raise InputError(
            f"a roster has whole values, and {name} is at most 1: find one value instead"
        )
    if model.dims and not (np.diff(steps) > np.diff(timeline.interval)).any():
        return roster, answer
    starts, units = multiples(step, count)[:-1], model.parameters[-1].units
    own = Dimension(
        f"{name}_step",
        "start of the step",
        lambda _: Extent(count, labels=starts),
        units,
        attrs={"end": timeline.edges[-1]},
    )
    return roster, replace(answer, dims=(own,), is_overall=True)


def _from_below(model: Model, sought: Parameter, measures: Sequence[Measure], within: Any) -> bool:
    """Whether to approach the largest value from below, since the top of the range is slow.

    That relies on a target that fails, and is getting worse, never being met further up.
    """
    if sought.name == model.shared_axis and any(sought.name in m.narrows for m in measures):
        return True
    falls_again = any(measure.name == "var_number" for measure in measures)
    return within is None and (
        sought.costly or (sought.name == model.shared_axis and not falls_again)
    )


def _limit(target: Target, measure: Measure) -> Parameter:
    long_name = f"{'most' if target.at_most else 'least'} {measure.name} allowed"
    return Parameter(target.name, long_name, Number(), measure.units)


def _repeated(work: Work, times: int) -> Work:
    return lambda peak: times * work(peak)
