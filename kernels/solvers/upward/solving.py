"""The entry for queues that fall by at most one: puts their laws in the kernel's form."""

import functools

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    Floats,
    Integers,
    Laws,
    Outputs,
    fill_cut_off,
    lane_order,
    slack,
    take,
    wanted,
)
from queuesweep.kernels.machinery.laws import BinomialTable, GeometricTable, PoissonTable
from queuesweep.kernels.machinery.measures import only_ratios, results_of
from queuesweep.kernels.machinery.precision import solve_with_fallback
from queuesweep.kernels.solvers.delay.capacities import Cycles, solve_capacities
from queuesweep.kernels.solvers.delay.measures import DELAY_MEASURES, solve_delays
from queuesweep.kernels.solvers.delay.service import IN_ORDER, Line
from queuesweep.kernels.solvers.delay.start import CERTAIN, TaggedArrival
from queuesweep.kernels.solvers.upward import means
from queuesweep.kernels.solvers.upward.cycles import fill_cycles
from queuesweep.kernels.solvers.upward.transitions import BatchLaws, BatchQueues

_ONE = np.ones(1)
_DISTRIBUTIONS = ("distribution", "departure_distribution")


def _binomial_laws(mean: Floats, trials: Floats, miss: Floats) -> BatchLaws:
    # A light load reaches high states by rare large batches, whose typical size is below this.
    typical = mean - 2 * np.log(np.clip(mean, 5e-324, 1))
    depth = np.minimum(np.maximum(trials, 1), np.ceil(typical + 9 * np.sqrt(typical) + 14))
    return BatchLaws(mean, depth, False, trials, miss)


def _batch_laws(a_k: Laws, mean: Floats) -> BatchLaws:
    """A family is not tabulated, since a table ends where its terms leave the range of doubles."""
    match a_k.source:
        case BinomialTable(n, q):
            return _binomial_laws(mean, take(n, a_k.row), 1 - take(q, a_k.row))
        case PoissonTable():
            return _binomial_laws(mean, np.full(1, np.inf), _ONE)
        case GeometricTable(means):
            ratio = means / (1 + means)
            tails = np.column_stack([1 / (1 + means), ratio, ratio * ratio])
            return BatchLaws(mean, _ONE, True, tails=tails, row=a_k.row, geometric_mean=mean)
    tails, depth = a_k.tails()
    return BatchLaws(mean, depth, True, tails=tails, row=a_k.row)


def solve_batch(
    out: Outputs, *, a_k: Laws, s: Floats, N: Floats, sync: Floats, **delay: Floats
) -> None:
    mean = a_k.source.moments()[0][a_k.row]
    queues = BatchQueues(False, _batch_laws(a_k, mean.astype(np.float64)), s, sync, slack(s, mean))
    if out.keys() - {"status", *DELAY_MEASURES}:
        _solve(out, queues, N)
    if out.keys() & DELAY_MEASURES:
        tails = functools.cache(a_k.tails)

        def tagged(series: Integers, capacity: Floats) -> TaggedArrival:
            sizes = tails()[0][take(a_k.row, series), 1:]
            return _tagged_arrival(queues.for_series(series), sizes, capacity)

        def weigh(series: Integers, cycles: Cycles) -> tuple[Line, Floats]:
            own = queues.for_series(series)
            fill_cycles(own, cycles)
            return Line(_advance(own)[:, None]), own.s

        solve_delays(out, N, tagged, solve_capacities(out, N, weigh, _ONE, s, delay), **delay)


def solve_concentrator(out: Outputs, *, load: Floats, inputs: Floats, N: Floats) -> None:
    load, finite = np.minimum(load, inputs), np.minimum(inputs, 2.0**100)
    laws = _binomial_laws(load, inputs, (finite - load) / finite)
    _solve(out, BatchQueues(True, laws, _ONE, _ONE, slack(_ONE, load)), N)


def _solve(out: Outputs, given: BatchQueues, capacities: Floats, certain: float = 1.0) -> None:
    def solve(out: Outputs, queues: BatchQueues, N: Floats, in_wide: bool) -> bool:
        results, depth = results_of(out), queues.arrivals.depth
        over_time, at_departures = wanted(out, *_DISTRIBUTIONS, ndim=3)
        laws = means.Distributions(over_time, at_departures, certain)
        order = lane_order(len(results.status), depth, N[:, 0])
        work = means.scratch(int(depth.max()), in_wide)
        return means.compiled(in_wide)(queues, order, N, results, "var_number" in out, laws, work)

    distributions = {name: out[name] for name in _DISTRIBUTIONS if name in out}
    solve_with_fallback(solve, {**only_ratios(out), **distributions}, given, capacities)
    for name in distributions:
        fill_cut_off(out, name)


def _tagged_arrival(queues: BatchQueues, batch_at_least: Floats, capacity: Floats) -> TaggedArrival:
    """What an arrival finds in each of these series, and how it then moves up the line."""
    found = np.empty((len(capacity), 1, int(capacity.max()) + 1))
    status = np.zeros((len(capacity), 1), np.int8)
    _solve({"distribution": found, "status": status}, queues, capacity[:, None], CERTAIN)
    advance = _advance(queues)
    return TaggedArrival(found[:, 0], batch_at_least, advance, IN_ORDER, IN_ORDER, queues.sync)


def _advance(queues: BatchQueues) -> Floats:
    return np.column_stack([1 - queues.s, queues.s])
