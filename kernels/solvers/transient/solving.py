"""The entries for a built-in model and for a user's chain, and their measures over time."""

import contextlib
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    UNSTABLE,
    Flags,
    Floats,
    Integers,
    Laws,
    Outputs,
    fill_cut_off,
    for_each,
    outputs_for,
)
from queuesweep.kernels.machinery.laws import Factors, row_sums
from queuesweep.kernels.machinery.measures import FORMULAS, SUMS, fill_measures
from queuesweep.kernels.machinery.processes import Process, Traffic, combinations
from queuesweep.kernels.machinery.schedules import (
    CHECKPOINTS,
    CYCLE,
    EXCERPTS,
    TIMELINE,
    Scheduled,
    during,
)
from queuesweep.kernels.solvers.chains.checking import ChainState, Fault
from queuesweep.kernels.solvers.chains.program import Program
from queuesweep.kernels.solvers.chains.statement import Clock, Statement
from queuesweep.kernels.solvers.transient.following import Course, Follower, Reward, resized
from queuesweep.kernels.solvers.transient.spans import AFTER, AT_END, BEFORE, NEGLIGIBLE, OWN_SUMS
from queuesweep.kernels.solvers.transient.starts import backlogged, start_of
from queuesweep.kernels.solvers.transient.waits import WAIT_MEASURES, Setting

# These rewards describe the state after a slot. All others count what happens in it.
_OF_THE_STATE = ("number", "empty", "waiting")
_DISTRIBUTIONS = ("distribution", "final_distribution", "joint_distribution", "phase_distribution")
# The series that are followed together share the height of their tables.
_SERIES_THAT_CAN_GROW, _STATES_AT_ONCE = 8, 2**22

# Gives the sums behind `WAIT_MEASURES` for one series, by interval.
Waits = Callable[[Setting, Collection[str]], Mapping[str, Floats]]


class _Task(NamedTuple):
    sums: list[Reward]  # the rewards that stand for sums
    means: list[str]  # and those that are measures themselves
    initial: Floats
    waits: Waits | None


def follow_program(program: Program, out: Outputs, arguments: Mapping[str, Any]) -> None:
    """The kernel of a user's chain, whose weights are rates."""
    initial = np.zeros(1) if "initial" in program.parameters else arguments["initial"]
    _warn_if_in_slots(Follower(program, False, arguments, arguments[TIMELINE], 1))
    task = _Task([], [name for name in program.measures if name in out], initial, None)
    _follow(program, False, _by_interval(out), np.arange(len(out["status"])), arguments, task)


def _warn_if_in_slots(follower: Follower) -> None:
    """Only a chain that also yields staying put can be told to be in slots."""
    program, first = follower.program, np.zeros(1, np.int64)
    point = follower.values(first, first).of_series(program, 0)
    with contextlib.suppress(Fault), np.errstate(all="ignore"):
        moves = [ChainState(program, n, 0, point).moves() for n in range(3)]
        if len(moves[-1]) > 1 and all(math.isclose(sum(m.weight for m in own), 1) for own in moves):
            warnings.warn(
                f"the weights of {program.name} sum to 1, as chances in a slot do. Over time they "
                "are taken as rates, which gives the same long run but a smoother way to it",
                stacklevel=1,
            )


def follow_statement(
    statement: Statement, out: Outputs, /, *, waits: Waits | None = None, **arguments: Any
) -> None:
    """The kernel of a built-in model. An output that is named after a reward gets its mean."""
    given = {name: parameter.default for name, parameter in statement.parameters.items()}
    given = {name: _without_rare_counts(value) for name, value in (given | arguments).items()}
    ratios = (out.keys() & FORMULAS) - WAIT_MEASURES
    needed = {SUMS[index] for name in ratios for index in FORMULAS[name][1:]}
    needed |= {"offered"} if out.keys() & {"offered", *WAIT_MEASURES} else set()
    needed |= {"departures"} if "busy" in needed - statement.rewards.keys() else set()
    stated = [name for name in statement.rewards if name in needed]
    sums = [(name, AFTER if name in _OF_THE_STATE else BEFORE) for name in stated]
    sums += [("number", AT_END)] if "number" in statement.rewards else []
    means = [name for name in statement.rewards if name in out and name not in SUMS]
    task, everyone = _Task(sums, means, given["initial"], waits), np.arange(len(out["status"]))

    firsts = (during(value, everyone, np.zeros_like(everyone)) for value in given.values())
    traffic = [value for value in firsts if isinstance(value, Traffic)]
    for series, processes in combinations(len(everyone), *traffic):
        program = statement.program(statement.phases * math.prod(len(p.laws) for p in processes))
        _follow(program, statement.clock is Clock.SLOTS, _by_interval(out), series, given, task)


def _without_rare_counts(value: Any) -> Any:
    """A law such as Poisson's goes on for hundreds of counts that could never show in an answer."""
    if isinstance(value, Scheduled):
        return value._replace(values=_without_rare_counts(value.values))
    if isinstance(value, Traffic):
        return value._replace(options=tuple(map(_without_rare_counts, value.options)))
    if isinstance(value, Process):
        return value._replace(laws=tuple(map(_without_rare_counts, value.laws)))
    if not isinstance(value, Laws) or isinstance(value.source, Factors):
        return value
    table = np.where(value.table < NEGLIGIBLE, 0.0, value.table)
    # As `Factors`, the rows are not scaled to 1 again.
    return value._replace(source=Factors(table[:, : np.flatnonzero(table.any(axis=0))[-1] + 1]))


def _by_interval(out: Outputs) -> Outputs:
    """Views with the axis of intervals, even if there is only the whole, in the place of N's."""
    count, rank = len(out["status"]), out["status"].ndim
    return {name: array.reshape(count, -1, *array.shape[rank:]) for name, array in out.items()}


def _follow(
    program: Program,
    slotted: bool,
    out: Outputs,
    series: Integers,
    arguments: Mapping[str, Any],
    task: _Task,
) -> None:
    count = len(out["status"])
    capacities = for_each(arguments["N"].reshape(-1), count)[series]
    keeps_states = CHECKPOINTS in arguments or any(name in out for name in _DISTRIBUTIONS)
    for N in np.unique(capacities).tolist():
        follower = Follower(program, slotted, arguments, arguments[TIMELINE], N)
        for batch in _batches(follower, series[capacities == N], keeps_states):
            own = outputs_for(out, len(batch))
            _fill(own, follower, batch, for_each(task.initial, count)[batch], task, keeps_states)
            for name, values in own.items():
                out[name][batch] = values


def _batches(follower: Follower, series: Integers, keeps_states: bool) -> Iterator[Integers]:
    states = (follower.N + 1) * follower.program.phases
    per_series = states * (follower.timeline.intervals if keeps_states else 1)
    most = _SERIES_THAT_CAN_GROW if states > 4096 else max(int(_STATES_AT_ONCE // per_series), 1)
    return (series[first : first + most] for first in range(0, len(series), most))


def _fill(
    out: Outputs,
    follower: Follower,
    series: Integers,
    initial: Floats,
    task: _Task,
    keeps_states: bool,
) -> None:
    count, intervals = out["status"].shape
    if excerpts := follower.arguments.get(EXCERPTS):
        first, unstable = excerpts.first[series], np.zeros(count, np.bool_)
        present = excerpts.checkpoints[first]
    else:
        first, (present, unstable) = np.zeros_like(series), start_of(follower, series, initial)
    rewards = [*task.sums, *((name, BEFORE) for name in task.means)]
    if unstable.any():
        _fill_some(out, unstable, lambda own: _fill_unstable(own, follower, series[unstable], task))
    if unstable.all():
        return
    stable = ~unstable
    series, present, first, initial = (
        series[stable],
        present[stable],
        first[stable],
        initial[stable],
    )
    course = follower.follow(series, present, first, intervals, rewards, keeps_states)
    if CHECKPOINTS in follower.arguments:
        start = resized(present[:1], course.final.shape[2])
        follower.arguments[CHECKPOINTS].append(np.concatenate([start, course.final[0]]))
    waited: dict[str, Floats] = {}
    if task.waits and (wanted := out.keys() & WAIT_MEASURES):
        starts = zip(series.tolist(), present, first, course.reach, initial == CYCLE, strict=True)
        each = [task.waits(Setting(follower.arguments, follower.N, *own), wanted) for own in starts]
        waited = {name: np.stack([own[name] for own in each]) for name in each[0]}
    P = follower.program.phases
    _fill_some(out, stable, lambda own: _fill_stable(own, course, waited, task, P))


def _fill_some(out: Outputs, chosen: Flags, fill: Callable[[Outputs], None]) -> None:
    own = out if chosen.all() else outputs_for(out, int(chosen.sum()))
    fill(own)
    for name in () if own is out else out:
        out[name][chosen] = own[name]


def _fill_stable(
    out: Outputs, course: Course, waited: Mapping[str, Floats], task: _Task, phases: int
) -> None:
    _fill_means(out, course.sums, course.rewards, waited, task, unstable=False)
    for name in out.keys() & _DISTRIBUTIONS:
        is_final = name == "final_distribution"
        if name not in task.means:
            chances = course.final if is_final else course.spent / course.sums["time"][..., None]
            chances = chances.reshape(*chances.shape[:2], -1, phases)
            if name == "phase_distribution":
                chances = row_sums(chances.swapaxes(2, 3))
            else:
                chances = resized(chances, out[name].shape[2], axis=2)
                chances = chances if name == "joint_distribution" else row_sums(chances)
            out[name][...] = np.minimum(chances, 1).reshape(out[name].shape)
            fill_cut_off(out, name)


def _fill_unstable(out: Outputs, follower: Follower, series: Integers, task: _Task) -> None:
    """The limits under a backlog that has grown without end."""
    none, rewards = np.zeros(1), backlogged(follower, series, task.sums)
    sums = dict.fromkeys(OWN_SUMS, none) | {"time": np.diff(follower.timeline.bounds)}
    waited = {"on_time": none, "waiting": none, "abandoned": none, "admitted": np.ones(1)}
    _fill_means(out, sums | {"final_number": none + np.inf}, rewards, waited, task, unstable=True)
    out["status"][...] = UNSTABLE
    if isinstance(follower.arguments.get("theta"), Scheduled):  # patience may end the backlog
        for name in out.keys() & WAIT_MEASURES:
            out[name][...] = np.nan
    for name in _DISTRIBUTIONS:
        fill_cut_off(out, name)


def _fill_means(
    out: Outputs,
    own_sums: Mapping[str, Floats],
    rewards: Mapping[Reward, Floats],
    waited: Mapping[str, Floats],
    task: _Task,
    *,
    unstable: bool,
) -> None:
    stated = {
        "final_number" if view == AT_END else name: rewards[name, view] for name, view in task.sums
    }
    sums = {**own_sums, **stated, "lost": own_sums["lost"] + stated.get("lost", 0)}
    ratios = out.keys() & FORMULAS.keys() - {*task.means}
    fill_measures(
        {name: out[name] for name in {"status", *ratios - WAIT_MEASURES}}, unstable=unstable, **sums
    )
    if of_waits := ratios & WAIT_MEASURES:
        endless = unstable | np.isinf(waited["waiting"])
        part = {name: out[name] for name in ("status", *of_waits)}
        fill_measures(part, unstable=endless, offered=sums["offered"], **waited)
    found: dict[str, Floats] = {
        name: sums[name] for name in sums.keys() & {"offered", "final_number"}
    }
    if "service_level" in out and "on_time" in waited:  # with no arrivals, none is late
        on_time, offered = np.broadcast_arrays(waited["on_time"], sums["offered"])
        share = np.divide(on_time, offered, out=np.ones(offered.shape), where=offered > 0)
        found["service_level"] = np.minimum(share, 1)
    found |= {name: rewards[name, BEFORE] / sums["time"] for name in task.means}
    for name in out.keys() & found:
        out[name][...] = found[name]
