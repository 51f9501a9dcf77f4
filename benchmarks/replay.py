"""`replay` of a million slots on one thread, against a C loop for each point"""

import ctypes

import numpy as np

import queuesweep as qs
from benchmarks.measuring import (
    best_times,
    check_agreement,
    compiled,
    duration,
    ratio,
    stacked,
    table,
)

_SLOTS = 10**6
_POINTS_SAMPLED = 32  # C's time does not depend on the point


def _bursts():
    """Poisson counts whose mean changes every thousand slots."""
    random = np.random.default_rng(0)
    return qs.Trace(random.poisson(random.gamma(2, 0.25, _SLOTS // 1000).repeat(1000)))


def _address(array):
    return ctypes.c_void_p(array.ctypes.data)


def _compare(name, arrivals, capacity, N, loop, arguments):
    """`arguments` gives the capacity and the N that C takes for a point."""

    def solve():
        return qs.solve("replay", arrivals=arrivals, capacity=qs.Constant(capacity), N=N)

    ours = stacked(solve(), ...)
    points = np.unique(np.geomspace(1, ours.shape[1], _POINTS_SAMPLED).astype(int)) - 1
    sums = np.empty((len(points), 3), np.int64)

    def in_c():
        for point, row in zip(points, sums, strict=True):
            served, size = arguments(point)
            slots, size = ctypes.c_int64(_SLOTS), ctypes.c_int64(size)
            loop(_address(arrivals.counts), served, slots, size, _address(row))

    solving, looping = best_times(solve, in_c)
    lost, departed, number = sums.T
    theirs = [lost / arrivals.counts.sum(), departed / _SLOTS, number / _SLOTS, number / departed]
    error = check_agreement(name, ours[:, points], theirs, 1e-15)
    looping *= ours.shape[1] / len(points)
    return name, duration(solving), duration(looping), ratio(looping / solving), error


def main():
    library, trace = compiled("replay"), _bursts()
    rate, rates = trace.mean / 0.9, trace.mean * np.linspace(1, 3, 256)
    paced = np.diff(np.floor(np.arange(_SLOTS + 1) * rate)).astype(np.int64)
    rows = [
        _compare(
            "N = 1…20,000",
            trace,
            rate,
            range(1, 20_001),
            library.recorded,
            lambda point: (_address(paced), point + 1),
        ),
        _compare(
            "256 capacities, one N",
            trace,
            rates,
            100,
            library.paced,
            lambda point: (ctypes.c_double(rates[point]), 100),
        ),
    ]
    table(("workload", "queuesweep", "C", "speed-up", "difference"), rows)
