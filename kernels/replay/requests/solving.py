"""`servers`: chooses the pass for each point, and turns its totals into measures."""

import bisect
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import Floats, Integers, Outputs, for_each, take
from queuesweep.kernels.machinery.jit.tiers import heavy_work
from queuesweep.kernels.machinery.logs import Logs, Requests, snapped
from queuesweep.kernels.machinery.measures import fill_measures
from queuesweep.kernels.machinery.simd import WIDTH
from queuesweep.kernels.replay.requests.losses import every_size
from queuesweep.kernels.replay.requests.playing import Playback, waits_of_the_served
from queuesweep.kernels.replay.requests.starts import Queues, Stretch
from queuesweep.kernels.replay.requests.tally import IN_FULL, Totals

_ZERO = np.zeros(1)
_QUANTILES = ("wait_quantile", "delay_quantile")
# Past so many requests in all passes, interpreting would take longer than compiling.
_WORTH_COMPILING = 20_000
_MOST_KEPT = 2**26  # waits, for the quantiles of a tile
_LARGEST_DENOMINATOR = 10**4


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
            queues = _queues(requests, *(values[points] for values in given))
            own = {name: np.zeros((len(points), 1), array.dtype) for name, array in out.items()}
            with heavy_work(len(points) * len(requests.arrival) > _WORTH_COMPILING):
                _fill(own, requests, queues, K[points], quantile[points])
            for name, array in out.items():
                array.reshape(-1)[points] = own[name][:, 0]


def _queues(
    requests: Requests, K: Floats, N: Floats, speed: Floats, patience: Floats, deadline: Floats
) -> Queues:
    speeds, which = np.unique(speed, return_inverse=True)
    stretched, slowed = np.array([_as_ratio(requests, s) for s in speeds.tolist()])[which].T.copy()
    ticks = stretched * requests.scale
    in_use = np.minimum(np.minimum(K, N), len(requests.arrival))
    room = np.where(N - K >= len(requests.arrival), math.inf, np.maximum(N - K, 0))
    return Queues(
        in_use, room, stretched, slowed, snapped(patience * ticks), snapped(deadline * ticks)
    )


def _as_ratio(requests: Requests, speed: float) -> tuple[float, float]:
    """Whole numbers, if the speed is a simple fraction and the log is in whole ticks."""
    ratio = Fraction(speed).limit_denominator(_LARGEST_DENOMINATOR)
    is_exact = requests.is_whole and float(ratio) == speed
    return (float(ratio.numerator), float(ratio.denominator)) if is_exact else (1.0, 1 / speed)


def _some(queues: Queues, which: Integers) -> Queues:
    return Queues(*(values[which] for values in queues))


def _alike(which: Integers, *keys: Floats) -> Iterator[Integers]:
    """Those of the queues `which` that agree in every key, group by group."""
    if len(which):
        group = np.unique(np.stack(keys, axis=1)[which], axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(group, kind="stable")
        yield from np.split(which[order], np.flatnonzero(np.diff(group[order])) + 1)


def _rank(quantile: float, count: int) -> int:
    """The place, from 0, of the least of some values that covers that share of them."""
    return max(math.ceil(snapped(np.array(quantile * count))), 1) - 1


def _fill(out: Outputs, requests: Requests, queues: Queues, K: Floats, quantile: Floats) -> None:
    log, count = Stretch(*requests[:3]), len(K)
    found, in_use = np.zeros((len(Totals._fields), count)), np.zeros(count)
    # The sums of the pass for every K round in their own way. So that no result depends on the
    # blocks, a queue with no room always takes them from there.
    is_loss = queues.room == 0
    played = np.flatnonzero(~is_loss | ("delay_quantile" in out))
    details = _play(out, log, _some(queues, played), quantile[played])
    found[:, played] = details.pop("totals")
    shared = np.flatnonzero(is_loss | ("max_number" in out))
    for group in _alike(shared, queues.stretched, queues.slowed, queues.deadline):
        totals, in_use[group] = every_size(log, _some(queues, group))
        found[:, group[is_loss[group]]] = np.array(totals)[:, is_loss[group]]

    sums, offered = Totals(*found[:, :, None]), len(log.arrival)
    ticks = (queues.stretched * requests.scale)[:, None]
    time = (queues.stretched * (log.arrival[-1] - log.arrival[0]))[:, None] / ticks
    needed = (
        np.array([[_rank(share, offered) + 1] for share in quantile])
        if "wait_quantile" in out
        else 0
    )
    plain: dict[str, Any] = {
        "offered": offered,
        "service_level": sums.on_time / offered,
        "deadline_miss": sums.late / sums.served,  # the first request is always served
        "max_wait": sums.longest_wait / ticks,
        "max_number": in_use[:, None],
        "wait_quantile": np.where(sums.served >= needed, 0.0, math.inf),
        "delay_quantile": 0.0,
    }
    for name in out.keys() & plain:
        out[name][...] = plain[name]
    for name in out.keys() & _QUANTILES:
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


def _play(out: Outputs, log: Stretch, queues: Queues, quantile: Floats) -> dict[str, Floats]:
    """The `totals` of each queue, its quantiles in ticks, and as `max_number` its longest line."""
    count, quantiles = len(quantile), [name for name in _QUANTILES if name in out]
    names = [*Totals._fields, "max_number", *quantiles]
    found = np.zeros((len(names), count))
    counting = np.isfinite(queues.room) | ("max_number" in out)
    width = max(min(WIDTH, _MOST_KEPT // len(log.arrival)), 1) if quantiles else WIDTH
    # If nobody has waited, more servers or more patience change nothing.
    unhurried: dict[tuple[float, ...], int] = {}
    keys = list(
        zip(
            *(a.tolist() for a in (queues.stretched, queues.slowed, queues.deadline, quantile)),
            strict=True,
        )
    )
    tile: list[int] = []

    def play() -> None:
        playback = Playback(
            log,
            _some(queues, np.array(tile)),
            counting=bool(counting[tile].any()),
            in_full=bool(out.keys() & IN_FULL),
        )
        ranked = _quantiles(playback, quantiles, quantile[tile])
        found[:, tile] = *playback.totals, playback.most_waiting, *ranked
        totals = playback.totals
        for lane in np.flatnonzero((totals.delayed == 0) & (totals.served == len(log.arrival))):
            unhurried.setdefault(keys[tile[lane]], tile[lane])
        tile.clear()

    for at in np.lexsort([queues.K, counting]).tolist():
        twin = unhurried.get(keys[at])
        if twin is not None and queues.K[twin] <= queues.K[at]:
            found[:, at] = found[:, twin]
            continue
        tile.append(at)
        if len(tile) == width:
            play()
    if tile:
        play()
    return {"totals": found[: len(Totals._fields)], **dict(zip(names, found, strict=True))}


def _quantiles(playback: Playback, names: list[str], shares: Floats) -> Floats:
    """Plays the whole log. Returns those quantiles, by name and queue."""
    log, queues = playback.requests, playback.queues
    waits = np.empty((len(shares) if names else 0, len(log.arrival)))
    for some, starts in playback.stretches():
        for lane, kept in enumerate(waits):
            part = Stretch(*(values[some] for values in log))
            kept[some] = waits_of_the_served(part, queues, lane, starts)
    found = np.empty((len(names), len(shares)))
    for lane, kept in enumerate(waits):
        for row, name in enumerate(names):
            values, count = kept, len(kept)
            if name == "delay_quantile":
                values, count = (
                    kept + queues.slowed[lane] * log.duration,
                    int(playback.totals.served[lane]),
                )
            rank = _rank(shares[lane], count)
            found[row, lane] = np.partition(values, rank)[rank]
    return found


def fewest_servers(out: Outputs, *, log: Logs, **given: Any) -> None:
    """Fills `least` with the K that meets a target on the share who start in time, if there is one.

    `find` would play the whole log at each K that it tries. Here a pass ends as soon as too many
    have been late, and the first try is the load, so the search takes less than half the time.
    """
    if "service_level_at_least" in given:
        share, deadline = given["service_level_at_least"], given["deadline"]
    elif "wait_quantile_at_most" in given:
        share, deadline = given["quantile"], given["wait_quantile_at_most"]
    else:
        return
    values = [log.places, share, given["N"], given["speed"], given["patience"], deadline]
    if not all(isinstance(value, np.ndarray) for value in values):  # some follow from K
        return
    for point in range(len(out["least"])):
        place, own_share, *own = (for_each(take(v, slice(point, point + 1)), 1) for v in values)
        requests = log.options[place[0]]
        with heavy_work(10 * len(requests.arrival) > _WORTH_COMPILING):
            out["least"][point] = _fewest(requests, float(own_share[0]), *own)


def _fewest(
    requests: Requests, share: float, N: Floats, speed: Floats, patience: Floats, deadline: Floats
) -> int:
    log, count = Stretch(*requests[:3]), len(requests.arrival)
    most_late, enough = count - 1 - _rank(min(share, 1), count), int(min(N[0], count))

    def meets(K: int) -> bool:
        queue = _queues(requests, np.array([float(K)]), N, speed, patience, deadline)
        playback = Playback(log, queue, counting=bool(np.isfinite(queue.room[0])), in_full=False)
        stretches = playback.stretches()
        return all(some.stop - playback.totals.on_time[0] <= most_late for some, _ in stretches)

    span = log.arrival[-1] - log.arrival[0]
    load = min(log.duration.sum() / speed[0] / span, enough) if span else 1
    failed, met, step = 0, max(math.ceil(load), 1), math.ceil(math.sqrt(load + 1))
    while not meets(met):
        if met == enough:
            return 0
        failed, met, step = met, min(met + step, enough), 2 * step
    return failed + 1 + bisect.bisect(range(failed + 1, met), False, key=meets)
