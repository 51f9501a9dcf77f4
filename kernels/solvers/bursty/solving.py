"""The entries for `link` and `pool`: solves each group of points, and fills its measures."""

import functools

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    Floats,
    Integers,
    Outputs,
    fill_cut_off,
    for_each,
    slack,
    take,
)
from queuesweep.kernels.machinery.jit.tiers import part_of_job
from queuesweep.kernels.machinery.laws import tail_sums
from queuesweep.kernels.machinery.measures import fill_measures
from queuesweep.kernels.machinery.processes import Process, Traffic, combinations
from queuesweep.kernels.solvers.banded.solving import fill_distribution, long_run_means
from queuesweep.kernels.solvers.bursty.groups import Servers, groups_of
from queuesweep.kernels.solvers.bursty.moves import DEPARTURES, EMPTY, BurstyQueue, Link, Pool
from queuesweep.kernels.solvers.delay.measures import DELAY_MEASURES, solve_delays
from queuesweep.kernels.solvers.delay.start import CERTAIN, TaggedArrival

_IN_ORDER = np.zeros(1)  # customers leave in order, and none has a server of its own


def solve_link(
    out: Outputs, *, arrivals: Traffic, capacity: Traffic, N: Floats, sync: Floats, **delay: Floats
) -> None:
    for series, (arriving, serving) in combinations(len(out["status"]), arrivals, capacity):
        _solve(out, series, arriving, serving, N, sync, delay)


def solve_pool(
    out: Outputs, *, arrivals: Traffic, s: Floats, K: Floats, N: Floats, sync: Floats
) -> None:
    for series, (arriving,) in combinations(len(out["status"]), arrivals):
        _solve(out, series, arriving, take(Servers(s, K), series), N, sync, {})


def _solve(
    out: Outputs,
    chosen: Integers,
    arrivals: Process,
    service: Process | Servers,
    N: Floats,
    sync: Floats,
    delay: dict[str, Floats],
) -> None:
    groups = groups_of(
        len(chosen), arrivals, service, take(sync, chosen), take(N, chosen), set(out)
    )
    for part, columns, queue in groups:
        series = chosen[part]
        own_N = np.ascontiguousarray(take(N, series)[:, columns])
        whole = len(series) == len(out["status"]) and own_N.shape[1] == N.shape[1]
        in_place = whole and bool((np.diff(series) > 0).all())
        shape = (len(series), own_N.shape[1])
        own = (
            out if in_place else {k: np.zeros(shape + v.shape[2:], v.dtype) for k, v in out.items()}
        )
        with part_of_job(own["status"].size / out["status"].size):
            if own.keys() - {"status", *DELAY_MEASURES}:
                _fill_means(own, queue, own_N)
            if own.keys() & DELAY_MEASURES:
                tagged = functools.partial(_tagged_arrival, queue)
                solve_delays(own, own_N, tagged, queue.phases, **take(delay, series))
        if not in_place:
            for name, values in own.items():
                out[name][series, columns] = values


def _fill_means(out: Outputs, queue: BurstyQueue, N: Floats) -> None:
    count = len(out["status"])
    sums = long_run_means(queue, count, N, variance="var_number" in out)
    offered, service = queue.arrivals.process.mean(), queue.capacity.process.mean()
    infinite, spare = np.isinf(N), slack(service, offered)[:, None]
    # At saturation a queue is stable only if it cannot grow, and then it loses nothing.
    unstable = infinite & ((spare < 0) | (spare == 0) & (sums.lost.value > 0))
    for at_top in (sums.lost, sums.full):
        np.copyto(at_top.value, 0, where=infinite & (spare >= 0))
    extras = {"variance": sums.variance} if sums.variance is not None else {}
    if "p_empty" in out:
        extras["empty"] = np.where(unstable, 0, sums.rewards[EMPTY].doubles())
    if isinstance(queue, Pool) and "mean_waiting" in out:
        waiting = long_run_means(queue, count, N, above=queue.servers)
        extras["waiting"] = waiting.number.doubles()
    fill_measures(
        out,
        time=np.ones(1),
        offered=offered.astype(np.float64)[:, None],
        service=service.astype(np.float64)[:, None],
        lost=sums.lost,
        full=sums.full,
        number=sums.number,
        departures=sums.rewards[DEPARTURES],
        unstable=unstable,
        **extras,
    )
    if "distribution" in out:
        fill_distribution(queue, N, out["distribution"])
        out["distribution"][unstable] = 0
        fill_cut_off(out)


def _tagged_arrival(queue: BurstyQueue, series: Integers, capacity: Floats) -> TaggedArrival:
    """What an arrival finds in each of these series, and how it then moves up the line."""
    count = len(series)
    part = Link(take(queue.arrivals, series), take(queue.capacity, series), queue.sync, False)
    # A batch can stand above N until the slot's departures make room for it.
    places = int(capacity.max()) + min(queue.arrivals.most, queue.capacity.most) + 1
    found = np.empty((count, 1, places, queue.phases))
    fill_distribution(part, capacity[:, None], found, CERTAIN)
    batches = for_each(tail_sums(part.arrivals.chances.doubles().T)[..., 1:], count)
    gains = for_each(part.capacity.chances.doubles().T, count)
    rows = count * queue.phases
    return TaggedArrival(
        found[:, 0].transpose(0, 2, 1).reshape(rows, -1),
        batches.repeat(gains.shape[1], axis=1).reshape(rows, -1),
        np.tile(gains, (1, batches.shape[1], 1)).reshape(rows, -1),
        _IN_ORDER,
        _IN_ORDER,
        np.array([float(queue.sync)]),
        part.capacity.process.transitions,
    )
