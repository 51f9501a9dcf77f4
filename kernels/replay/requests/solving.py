"""`servers`: chooses the pass for each point, and turns its totals into measures."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import Floats, Integers, Outputs
from queuesweep.kernels.machinery.jit.tiers import heavy_work
from queuesweep.kernels.machinery.logs import Logs, Requests
from queuesweep.kernels.machinery.measures import fill_measures
from queuesweep.kernels.replay.requests.losses import every_size
from queuesweep.kernels.replay.requests.playing import (
    QUANTILES,
    WORTH_COMPILING,
    play_all,
    rank_of,
)
from queuesweep.kernels.replay.requests.queues import Queues, Stretch, queues_of, some_of
from queuesweep.kernels.replay.requests.tally import Totals

_ZERO = np.zeros(1)


def servers(
    out: Outputs,
    *,
    log: Logs,
    N: Floats,
    speed: Floats,
    patience: Floats,
    K: Floats | None = None,  # if it is N
    deadline: Floats = _ZERO,
    quantile: Floats = _ZERO,
) -> None:
    shape = out["status"].shape

    def by_point(values: NDArray[Any]) -> Floats:
        return np.broadcast_to(values.reshape(len(values), -1), shape).ravel()

    places, K, quantile = by_point(log.places), by_point(N if K is None else K), by_point(quantile)
    given = [K, *map(by_point, (N, speed, patience, deadline))]
    for place, requests in enumerate(log.options):
        if len(points := np.flatnonzero(places == place)):
            queues = queues_of(requests, *(values[points] for values in given))
            own = {name: np.zeros((len(points), 1), array.dtype) for name, array in out.items()}
            with heavy_work(len(points) * len(requests.arrival) > WORTH_COMPILING):
                _fill(own, requests, queues, K[points], quantile[points])
            for name, array in out.items():
                array.reshape(-1)[points] = own[name][:, 0]


def _alike(which: Integers, *keys: Floats) -> Iterator[Integers]:
    """Those of the queues `which` that agree in every key, group by group."""
    if len(which):
        group = np.unique(np.stack(keys, axis=1)[which], axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(group, kind="stable")
        yield from np.split(which[order], np.flatnonzero(np.diff(group[order])) + 1)


def _fill(out: Outputs, requests: Requests, queues: Queues, K: Floats, quantile: Floats) -> None:
    log, count = Stretch(*requests[:3]), len(K)
    found, in_use = np.zeros((len(Totals._fields), count)), np.zeros(count)
    # The sums of the pass for every K round in their own way. So that no result depends on the
    # blocks, a queue with no room always takes them from there.
    is_loss = queues.room == 0
    played = np.flatnonzero(~is_loss | ("delay_quantile" in out))
    details = play_all(out, log, some_of(queues, played), quantile[played])
    found[:, played] = details.pop("totals")
    shared = np.flatnonzero(is_loss | ("max_number" in out))
    for group in _alike(shared, queues.stretched, queues.slowed, queues.deadline):
        totals, in_use[group] = every_size(log, some_of(queues, group))
        found[:, group[is_loss[group]]] = np.array(totals)[:, is_loss[group]]

    sums, offered = Totals(*found[:, :, None]), len(log.arrival)
    ticks = (queues.stretched * requests.scale)[:, None]
    time = (queues.stretched * (log.arrival[-1] - log.arrival[0]))[:, None] / ticks
    plain: dict[str, Any] = {
        "offered": offered,
        "service_level": sums.on_time / offered,
        "deadline_miss": sums.late / sums.served,  # the first request is always served
        "max_wait": sums.longest_wait / ticks,
        "max_number": in_use[:, None],
    }
    for name in out.keys() & plain:
        out[name][...] = plain[name]
    if "wait_quantile" in out:  # with no room, nobody who is served has waited
        ranks = np.array([[rank_of(share, offered)] for share in quantile])
        out["wait_quantile"][...] = np.where(ranks < sums.served, 0.0, math.inf)
    for name in out.keys() & QUANTILES:
        out[name][played, 0] = details[name] / ticks[played, 0]
    if "max_number" in out:
        out["max_number"][played, 0] += details["max_number"]

    def part(*names: str) -> Outputs:
        return {name: out[name] for name in (*names, "status") if name in out}

    fill_measures(
        part("blocking", "p_wait", "abandonment", "mean_wait", "mean_delay"),
        offered=offered,
        admitted=sums.admitted,
        lost=offered - sums.admitted,
        delayed=sums.delayed,
        abandoned=sums.admitted - sums.served,
        waiting=sums.waited / ticks,
        number=(sums.waited + sums.service) / ticks,
    )
    fill_measures(
        part("throughput", "mean_number", "mean_waiting", "utilization"),
        time=time,
        departures=sums.finished * (time > 0),
        number=(sums.waiting + sums.busy) / ticks,
        waiting=sums.waiting / ticks,
        busy=sums.busy / ticks,
        usable=K[:, None] * time,
    )
