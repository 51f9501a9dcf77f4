"""`servers`: chooses the pass for each point, and turns its totals into measures."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import (
    UNDEFINED,
    Floats,
    Integers,
    InvalidSeries,
    LimitError,
    Outputs,
)
from queuesweep.kernels.machinery.jit.tiers import heavy_work
from queuesweep.kernels.machinery.logs import Logs, Requests
from queuesweep.kernels.machinery.measures import fill_measures
from queuesweep.kernels.machinery.schedules import TIMELINE, Scheduled, by_piece
from queuesweep.kernels.replay.requests.intervals import LogTimeline, staffed, timeline_on
from queuesweep.kernels.replay.requests.losses import every_size
from queuesweep.kernels.replay.requests.playing import (
    QUANTILES,
    WORTH_COMPILING,
    Rosters,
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
    K: Floats | Scheduled | None = None,  # None if it is N
    deadline: Floats = _ZERO,
    quantile: Floats = _ZERO,
    **over_time: Any,
) -> None:
    shape, timeline = out["status"].shape[:2], over_time.get(TIMELINE)

    def by_point(values: NDArray[Any]) -> Floats:
        return np.broadcast_to(values.reshape(len(values), -1), shape).ravel()

    places, quantile, N = by_point(log.places), by_point(quantile), by_point(N)
    if isinstance(K, Scheduled):
        K = np.array([by_piece(K, series, K.pieces) for series in range(shape[0])])
        if len(closed := np.flatnonzero(~K.any(axis=1))):
            raise InvalidSeries("K = 0 at all times is not allowed: nobody would be served", closed)
        has_rosters = True
    else:
        K = (N if K is None else by_point(K))[:, None]
        # Only the pass for rosters knows the number present at each arrival.
        has_rosters = bool(timeline and timeline.intervals > 1 and "max_number" in out)
        K = K.repeat(timeline.pieces, axis=1) if timeline and has_rosters else K
    given = [K.max(axis=1), N, *map(by_point, (speed, patience, deadline))]
    for place, (requests, base) in enumerate(zip(log.options, log.bases, strict=True)):
        if len(points := np.flatnonzero(places == place)):
            times = timeline_on(requests, base, timeline)
            queues = queues_of(requests, times.finer, *(values[points] for values in given))
            rosters = Rosters(K[points], N[points]) if has_rosters else None
            if rosters:
                _check_resolution(requests, times, queues)
            own = {
                name: np.zeros((len(points), times.intervals), a.dtype) for name, a in out.items()
            }
            with heavy_work(len(points) * len(requests.arrival) > WORTH_COMPILING):
                _fill(own, requests, queues, times, rosters, K[points], quantile[points])
            for name, array in out.items():
                array.reshape(len(places), -1)[points] = own[name]


def _check_resolution(requests: Requests, timeline: LogTimeline, queues: Queues) -> None:
    work = requests.duration.sum() * (queues.slowed / queues.stretched).max()
    if np.diff(timeline.edges).min() < 2.0**-48 * (requests.arrival[-1] + work):
        raise LimitError("the steps of K are too short to be told apart on the clock of this log")


def _alike(which: Integers, *keys: Floats) -> Iterator[Integers]:
    """Those of the queues `which` that agree in every key, group by group."""
    if len(which):
        group = np.unique(np.stack(keys, axis=1)[which], axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(group, kind="stable")
        yield from np.split(which[order], np.flatnonzero(np.diff(group[order])) + 1)


def _fill(
    out: Outputs,
    requests: Requests,
    queues: Queues,
    timeline: LogTimeline,
    rosters: Rosters | None,
    K: Floats,
    quantile: Floats,
) -> None:
    log, count = Stretch(*requests[:3]), len(K)
    found, in_use = np.zeros((len(Totals._fields), count, timeline.intervals)), np.zeros((count, 1))
    # The sums of the pass for every K round in their own way. So that no result depends on the
    # blocks, a queue with no room always takes them from there.
    is_plain = not rosters and timeline.intervals == 1
    is_loss = (queues.room == 0) & is_plain
    played = np.flatnonzero(~is_loss | ("delay_quantile" in out))
    details = play_all(out, log, some_of(queues, played), timeline, rosters, quantile[played])
    found[:, played] = details.pop("totals")
    shared = np.flatnonzero(is_loss | ("max_number" in out and is_plain))
    for group in _alike(shared, queues.stretched, queues.slowed, queues.deadline):
        totals, in_use[group, 0] = every_size(log, some_of(queues, group))
        found[:, group[is_loss[group]], 0] = np.array(totals)[:, is_loss[group]]

    sums, offered = Totals(*found), np.diff(timeline.firsts)
    ticks, covered = (
        (queues.stretched * requests.scale)[:, None],
        timeline.bounds.clip(*log.arrival[[0, -1]]),
    )
    time = queues.stretched[:, None] * np.diff(covered) / ticks
    usable = K[:, :1] * time
    if rosters:
        usable = np.array([staffed(own, timeline, covered) for own in K]) / requests.scale
    with np.errstate(invalid="ignore"):
        plain: dict[str, Any] = {
            "offered": offered,
            "service_level": np.where(offered, sums.on_time / offered, 1),
            "deadline_miss": sums.late / sums.served,
            "max_wait": sums.longest_wait / ticks,
            "max_number": in_use,
        }
    for name in out.keys() & plain:
        out[name][...] = plain[name]
    if "wait_quantile" in out and is_plain:  # with no room, nobody who is served has waited
        ranks = np.array([[rank_of(share, len(log.arrival))] for share in quantile])
        out["wait_quantile"][...] = np.where(ranks < sums.served, 0.0, math.inf)
    for name in out.keys() & QUANTILES:
        out[name][played] = details[name] / ticks[played]
    if "max_number" in out:
        out["max_number"][played] += details["max_number"]
    if out.keys() & {"deadline_miss", "delay_quantile"}:
        out["status"][sums.served == 0] = UNDEFINED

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
        usable=usable,
    )
