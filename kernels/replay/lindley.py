"""Lindley's recursion, run slot by slot: for many queues at once, or for one in full detail."""

import math
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import UNDEFINED, Floats, Integers, Outputs
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.jit.tiers import heavy_work
from queuesweep.kernels.machinery.laws import tail_sums
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    floor,
    fma,
    lanes,
    maximum,
    minimum,
    set_vector,
    vector_at,
    where,
)
from queuesweep.kernels.replay.sides import Counts, SamplePath, count_at

# Each slot has to wait for the one before, so two vectors of queues take turns on the processor.
_QUEUES_AT_ONCE = 2 * WIDTH
_DELAY_MEASURES = ("delay_distribution", "delay_cut_off", "delay_quantile", "deadline_miss")
DETAILED = frozenset(("var_number", "distribution", *_DELAY_MEASURES))
# A quantile that the counts meet exactly must not depend on how 1 − quantile rounds.
_TIE = 1.0 + 1e-12


class _Queues(NamedTuple):
    """A queue in each lane. Doubles hold these whole numbers exactly."""

    N: Lanes
    sync: Lanes
    rate: Lanes  # of the paced side
    paced: Lanes  # that side's total so far
    n: Lanes
    lost: Lanes
    number: Lanes


class _Extremes(NamedTuple):
    empty: Lanes
    full: Lanes
    peak: Lanes


@inline
def _start(given: Floats, at: int) -> _Queues:
    N, sync, rate = vector_at(given[0], at), vector_at(given[1], at), vector_at(given[2], at)
    return _Queues(N, sync, rate, lanes(0.0), lanes(0.0), lanes(0.0), lanes(0.0))


@inline
def _step(queues: _Queues, elapsed: float, come: float, net: float, sign: float) -> _Queues:
    """One slot. `come` is the recorded arrivals, and `net` is those less the recorded capacity.

    The paced side, if there is one, is the arrivals if `sign` is 1 and the capacity if it is −1.
    """
    N, sync, rate, before, n, lost, number = queues
    paced = floor(rate * elapsed)
    count = paced - before
    # With `sync`, max(n − c, 0) + a is the same as max(n + a − c, a).
    wanting = maximum(n + fma(count, sign, net), sync * fma(count, max(sign, 0.0), come))
    n = minimum(wanting, N)
    return _Queues(N, sync, rate, paced, n, lost + (wanting - n), number + n)


@inline
def _with_extremes(seen: _Extremes, queues: _Queues) -> _Extremes:
    empty, full = where(queues.n == 0.0, 1.0, 0.0), where(queues.n == queues.N, 1.0, 0.0)
    return _Extremes(seen.empty + empty, seen.full + full, maximum(seen.peak, queues.n))


@inline
def _store(found: Floats, at: int, queues: _Queues, seen: _Extremes) -> None:
    sums = (queues.lost, queues.number, seen.empty, seen.full, seen.peak, queues.n)
    for row in range(len(sums)):
        set_vector(found[row], at, sums[row])


@kernel
def _run_lanes(
    arrivals: SamplePath, capacity: SamplePath, given: Floats, extremes: bool, found: Floats
) -> None:
    offered, served = arrivals.counts, capacity.counts
    sign = -1.0 if len(offered) else 1.0
    for at in range(0, given.shape[1], _QUEUES_AT_ONCE):
        first, second = _start(given, at), _start(given, at + WIDTH)
        seen = also_seen = _Extremes(lanes(0.0), lanes(0.0), lanes(0.0))
        elapsed = 0.0
        for slot in range(max(len(offered), len(served))):
            come = float(offered[slot]) if len(offered) else 0.0
            net = come - (float(served[slot]) if len(served) else 0.0)
            elapsed += 1.0
            first = _step(first, elapsed, come, net, sign)
            second = _step(second, elapsed, come, net, sign)
            if extremes:
                seen, also_seen = _with_extremes(seen, first), _with_extremes(also_seen, second)
        _store(found, at, first, seen)
        _store(found, at + WIDTH, second, also_seen)


def each_queue(
    arrivals: SamplePath,
    capacity: SamplePath,
    N: Floats,
    sync: Floats,
    rate: Floats,
    extremes: bool,
) -> Counts:
    """The counts of one queue for each entry of `N`, `sync` and `rate`, the paced side's rate.

    Unless `extremes` is set, `empty`, `full` and `peak` are left at 0, which saves time.
    """
    given = np.zeros((3, -(-len(N) // _QUEUES_AT_ONCE) * _QUEUES_AT_ONCE))
    given[:, : len(N)] = N, sync, rate
    found = np.empty((len(Counts._fields), given.shape[1]))
    slots = max(len(arrivals.counts), len(capacity.counts))
    with heavy_work(slots * given.shape[1] > 20_000 * _QUEUES_AT_ONCE):
        _run_lanes(arrivals, capacity, given, extremes, found)
    return Counts(*found[:, : len(N)])


@kernel
def _run_in_detail(
    arrivals: SamplePath,
    capacity: SamplePath,
    N: int,
    sync: bool,
    centre: int,
    states: Floats,
    delays: Floats,
    waiting: Integers,
) -> tuple[float, int]:
    """Counts the `states` and `delays`. Returns the variance, and the top delay.

    `centre` is the whole number nearest to the mean, so distances from it are exact.
    `waiting` counts the customers who are still there, by their slot of arrival. It is empty if
    delays are not wanted.
    """
    n = oldest = longest = 0
    distances = squares = rounding = 0.0
    slots = max(len(arrivals.counts), len(capacity.counts))
    for slot in range(slots):
        come = count_at(arrivals, slot)
        leaving = min(n if sync else n + come, count_at(capacity, slot))
        admitted = min(come, N - n + leaving)
        n += admitted - leaving
        if n < len(states):
            states[n] += 1
        distances += n - centre
        # Kahan's sum, since millions of like terms all round the same way.
        term = float(n - centre) * float(n - centre) - rounding
        total = squares + term
        squares, rounding = total, (total - squares) - term
        if len(waiting):
            waiting[slot] = admitted
            while leaving:
                while not waiting[oldest]:
                    oldest += 1
                served = min(leaving, waiting[oldest])
                waiting[oldest] -= served
                delays[slot - oldest] += served
                leaving, longest = leaving - served, max(longest, slot - oldest)
    offset = distances / slots
    return squares / slots - offset * offset, longest


def fill_details(
    out: Outputs,
    point: tuple[int, int],
    sides: tuple[SamplePath, SamplePath],
    *,
    N: float,
    sync: float,
    mean: float,
    quantile: float,
    deadline: float,
) -> None:
    """Fills the `DETAILED` measures at one point, whose mean number present is already known."""
    slots = max(len(side.counts) for side in sides)
    tagged = slots if out.keys() & _DELAY_MEASURES else 0
    states = np.zeros(out["distribution"].shape[2] if "distribution" in out else 0)
    delays, waiting = np.zeros(tagged), np.empty(tagged, np.int64)
    variance, longest = _run_in_detail(
        *sides, int(min(N, 2**62)), bool(sync), round(float(mean)), states, delays, waiting
    )
    found = {
        "var_number": variance,
        "distribution": states / slots,
        "distribution_cut_off": (slots - states.sum()) / slots,
    }
    if tagged:
        length = out["delay_distribution"].shape[2] if "delay_distribution" in out else 0
        counts = np.pad(delays[: longest + 1], (0, max(length - longest, 1)))
        at_least = tail_sums(counts)
        served = at_least[0] or math.nan  # if nobody left, every delay measure is NaN
        slots_needed = (at_least[1:] > (1 - quantile) * _TIE * served).sum()
        found |= {
            "delay_distribution": counts[:length] / served,
            "delay_cut_off": at_least[length] / served,
            "deadline_miss": at_least[min(int(deadline), longest) + 1] / served,
            "delay_quantile": math.nan if math.isnan(served) else slots_needed,
        }
        if math.isnan(served):
            out["status"][point] = UNDEFINED
    for name in out.keys() & found:
        out[name][point] = found[name]
