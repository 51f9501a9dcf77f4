"""`batch` and `concentrator` as one chain with two arrival laws."""

import numpy as np

from queuesweep.kernels.arrays import (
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
from queuesweep.kernels.delay.measures import DELAY_MEASURES, solve_delays
from queuesweep.kernels.delay.start import CERTAIN, Line
from queuesweep.kernels.report import sheet_of
from queuesweep.kernels.upward.ascend import ascend, scratch
from queuesweep.kernels.upward.finish import Outs
from queuesweep.kernels.upward.tilt import Arrivals

_ZERO, _ONE = np.zeros(1), np.ones(1)
_DISTRIBUTIONS = ("distribution", "departure_distribution")


def batch(out: Outputs, *, a_k: Laws, s: Floats, N: Floats, sync: Floats, **delay: Floats) -> None:
    (tails, terms), mean = a_k.tails(), a_k.source.moments()[0][a_k.row]
    arrivals = Arrivals(
        False, mean.astype(np.float64), _ZERO, tails, a_k.row, terms, s, sync, slack(s, mean)
    )

    def line(series: Integers, capacity: Floats) -> Line:
        shared = ("concentrator", "tails")
        part = arrivals._replace(
            **{k: take(v, series) for k, v in arrivals._asdict().items() if k not in shared}
        )
        found = np.empty((len(series), 1, int(capacity.max()) + 1))
        _solve(
            {"distribution": found, "status": np.zeros((len(series), 1), np.int8)},
            part,
            capacity[:, None],
            CERTAIN,
        )
        return Line(
            found[:, 0],
            tails[part.row, 1:],
            np.column_stack([1 - part.s, part.s]),
            _ZERO,
            _ZERO,
            part.sync,
        )

    if out.keys() - {"status", *DELAY_MEASURES}:
        _solve(out, arrivals, N)
    if out.keys() & DELAY_MEASURES:
        solve_delays(out, N, line, **delay)


def concentrator(out: Outputs, *, load: Floats, inputs: Floats, N: Floats) -> None:
    # A light load reaches high states by rare large batches, whose typical size is below this.
    typical = load - 2 * np.log(np.clip(load, 5e-324, 1))
    terms = np.minimum(inputs, np.ceil(typical + 9 * np.sqrt(typical) + 14))
    no_law = np.zeros((1, 1)), np.zeros(1, np.int64)
    _solve(out, Arrivals(True, load, inputs, *no_law, terms, _ONE, _ONE, slack(_ONE, load)), N)


def _solve(out: Outputs, arrivals: Arrivals, N: Floats, certain: float = 1.0) -> None:
    overflow, overflow_infinite = wanted(out, "overflow", "overflow_infinite")
    over_time, at_departures = wanted(out, *_DISTRIBUTIONS, ndim=3)
    outs = Outs(sheet_of(out), overflow, overflow_infinite, over_time, at_departures, certain)
    outs.distribution[...] = outs.departure_distribution[...] = 0
    order = lane_order(len(out["status"]), arrivals.terms, N[:, 0])
    ascend(arrivals, order, N, outs, scratch(int(arrivals.terms.max())))
    for name in out.keys() & _DISTRIBUTIONS:
        np.minimum(out[name], certain, out=out[name])
        fill_cut_off(out, name)
