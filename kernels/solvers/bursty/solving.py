"""The entries for `link` and `pool`: solves each group of points, and fills its measures."""

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    Floats,
    Integers,
    Outputs,
    fill_cut_off,
    slack,
    take,
)
from queuesweep.kernels.machinery.jit.tiers import part_of_job
from queuesweep.kernels.machinery.measures import fill_measures
from queuesweep.kernels.machinery.processes import Process, Traffic, combinations
from queuesweep.kernels.solvers.banded.solving import fill_distribution, long_run_means
from queuesweep.kernels.solvers.bursty.delays import fill_delays
from queuesweep.kernels.solvers.bursty.groups import Servers, groups_of
from queuesweep.kernels.solvers.bursty.moves import DEPARTURES, EMPTY, BurstyQueue, Pool
from queuesweep.kernels.solvers.delay.measures import DELAY_MEASURES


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
                fill_delays(own, queue, own_N, take(delay, series))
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
