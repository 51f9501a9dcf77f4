"""Solves a user's chain, or a built-in model's statement, with the general solver."""

import inspect
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    Floats,
    InvalidSeries,
    LimitError,
    Outputs,
    fill_cut_off,
    for_each,
    outputs_for,
    take,
)
from queuesweep.kernels.machinery.measures import FORMULAS, SUMS, fill_measures, only_ratios
from queuesweep.kernels.machinery.processes import Process, Traffic, combinations
from queuesweep.kernels.machinery.scaled import Scaled
from queuesweep.kernels.solvers.banded.solving import fill_distribution, long_run_means
from queuesweep.kernels.solvers.chains.program import ParameterValues, Program
from queuesweep.kernels.solvers.chains.statement import Clock, Statement
from queuesweep.kernels.solvers.chains.tables import Outgrown, WrittenChain, likely_shape

_ONE = Scaled(np.ones(1))


class Solution(NamedTuple):
    """Long-run means, each of shape (M, J)."""

    sums: dict[str, Any]  # those that every chain has, by their names for `fill_measures`
    rewards: dict[str, list[Scaled]]  # the columns of each, as `WrittenChain` lays them out


def _solve(
    program: Program,
    values: ParameterValues,
    N: Floats,
    rewards: Collection[str] | None,
    variance: bool,
    distributions: Collection[Floats],
) -> Solution:
    """Fills the distributions, and finds the means unless `rewards` is None."""
    count = values.numbers.shape[1]
    tops = for_each(N[:, -1], count).astype(np.int64)
    shape, solution = likely_shape(program, values, tops), Solution({}, {})
    while True:
        try:
            if rewards is not None:
                solution = _means(WrittenChain(program, values, tops, shape, rewards), N, variance)
            for chances in distributions:
                fill_distribution(
                    chain := WrittenChain(program, values, tops, shape, ()), N, chances
                )
                _refuse_faults(chain)
            return solution
        except Outgrown as larger:
            shape = larger.shape


def _refuse_faults(chain: WrittenChain) -> None:
    if chain.faults:
        raise InvalidSeries(chain.faults[min(chain.faults)], np.array(sorted(chain.faults)))


def _means(chain: WrittenChain, N: Floats, variance: bool) -> Solution:
    means = long_run_means(chain, len(chain.tops), N, variance=variance)
    _refuse_faults(chain)
    rewards = {name: [means.rewards[k] for k in own] for name, own in chain.columns.items()}
    sums = {
        "time": _ONE,
        "lost": means.lost,
        "full": means.full,
        "number": means.number,
        "variance": 0 if means.variance is None else means.variance,
        "empty": rewards.pop("p_empty", [0])[0],
    }
    return Solution(sums, rewards)


def long_run_states(program: Program, values: ParameterValues, N: int) -> Floats:
    """The chances by series, level and phase."""
    chances = np.empty((values.numbers.shape[1], 1, N + 1, program.phases))
    _solve(program, values, np.array([[float(N)]]), None, False, [chances])
    return chances[:, 0]


def solve_program(program: Program, out: Outputs, arguments: Mapping[str, Floats]) -> None:
    """The kernel of a user's chain, whose own measures are the means of its functions."""
    values = ParameterValues.of(program, arguments, len(out["status"]))
    means = out.keys() - {"status", "distribution", "distribution_cut_off"}
    distributions = [out["distribution"]] if "distribution" in out else []
    sums, rewards = _solve(
        program, values, arguments["N"], means or None, "var_number" in out, distributions
    )
    fill_cut_off(out)
    if means:
        fill_measures({name: out[name] for name in out.keys() - program.measures.keys()}, **sums)
    for name, columns in rewards.items():
        parts = [column.doubles() for column in columns]
        if name == "phase_distribution":
            out[name][...] = np.minimum(np.stack(parts, axis=-1), 1)
        else:  # a second column holds the values below 0
            out[name][...] = parts[0] - sum(parts[1:])


def solve_statement(statement: Statement, out: Outputs, /, **arguments: Any) -> None:
    """The kernel of a built-in model, from its statement alone.

    N must be finite, and each weight within the range of doubles. It gives the measures that have
    formulas, and the distributions of the states.
    """
    given = {name: parameter.default for name, parameter in statement.parameters.items()}
    given |= arguments
    if np.isinf(given["N"]).any():
        raise LimitError(f"N = inf is not allowed for {statement.moves.__name__}: give a finite N")
    needed = {SUMS[index] for name in out.keys() & FORMULAS for index in FORMULAS[name][1:]}
    needed |= {"offered", "departures", "abandoned"}  # from which others follow
    rewards = [name for name in statement.rewards if name in needed]
    functions = (statement.moves, *map(statement.rewards.__getitem__, rewards))
    count, columns = out["status"].shape
    if columns > 1 and any("N" in inspect.signature(f).parameters for f in functions):
        # Each point becomes a series of its own.
        N, given = np.tile(given["N"][0], count), take(given, np.repeat(np.arange(count), columns))
        given["N"], out = N[:, None], {k: v.reshape(-1, 1, *v.shape[2:]) for k, v in out.items()}

    names = [name for name, value in given.items() if isinstance(value, Traffic)]
    for series, processes in combinations(len(out["status"]), *(given[name] for name in names)):
        own = outputs_for(out, len(series))
        parameters = take(given, series) | dict(zip(names, processes, strict=True))
        _solve_group(statement, own, parameters, rewards)
        for name, values in own.items():
            out[name][series] = values


def _solve_group(
    statement: Statement, out: Outputs, given: dict[str, Any], rewards: list[str]
) -> None:
    """For series whose processes have the same numbers of phases."""
    N, embedded = given["N"], statement.clock is Clock.DEPARTURES
    processes = [value for value in given.values() if isinstance(value, Process)]
    program = statement.program(statement.phases * math.prod(len(p.laws) for p in processes))
    values = ParameterValues.of(program, given | {"N": N[:, -1]}, len(out["status"]))
    distributions = {
        name: chances.reshape(*chances.shape[:3], -1) if chances.ndim > 3 else chances
        for name, chances in out.items()
        if name.endswith("distribution")
    }
    sums, means = _solve(
        program,
        values,
        N - embedded,
        [*rewards, "p_empty"],
        "var_number" in out,
        distributions.values(),
    )
    stated = {name: columns[0] for name, columns in means.items()}
    sums |= stated | ({"lost": sums["lost"] + stated["lost"]} if "lost" in stated else {})
    if embedded:
        sums = _over_time(sums, N, out.get("distribution"))
    if "abandoned" in sums:  # in the long run, all who are admitted leave
        sums["admitted"] = sums["departures"] + sums["abandoned"]
    fill_measures(only_ratios(out), **sums)
    for name in distributions:
        fill_cut_off(out, name)


def _over_time(at_departures: dict[str, Any], N: Floats, chances: Floats | None) -> dict[str, Any]:
    """Turns the sums of a chain that is embedded at departures, and its `chances`, into time's.

    Each departure that leaves n behind is matched by an arrival that finds n. Besides, x arrivals
    for each departure find N, and are lost. And arrivals see time averages. So over time the states
    below N keep their weights, and state N has the weight x.
    """
    x, number, offered = (at_departures[name] for name in ("lost", "number", "offered"))
    time = _ONE + x
    full, others = (x / time).doubles(), (_ONE / time).doubles()
    if chances is not None:
        is_full = np.arange(chances.shape[2]) == N[..., None]
        chances[...] = np.where(is_full, full[..., None], chances * others[..., None])
    variance = others * (at_departures["variance"] + full * (N - number.doubles()) ** 2)
    return at_departures | {
        "steps": _ONE,
        "time": time,
        "full": x,
        "number": number + x * Scaled(N),
        "variance": variance,
        "offered": offered * time,
        "lost": offered * x,
        "departures": offered,
        "usable": time,
    }
