"""Moves a tagged customer on from slot to slot, and fills the delay measures from that.

    front | 1 … first−1 | first … last | last+1 …
                          ← the window moves this way

Only the places from `first` to `last` are visited, since the others hold a negligible chance.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    UNDEFINED,
    Flags,
    Floats,
    Integers,
    Outputs,
    Statuses,
    for_each,
    lane_order,
    take,
    wanted,
)
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    Mask,
    Strip,
    Tile,
    any_lane,
    flag,
    flushed,
    fma,
    lanes,
    load,
    load_column,
    minimum,
    series_at_once,
    store,
    store_where,
    strip,
    tile,
    where,
)
from queuesweep.kernels.solvers.delay.figures import (
    MOST_SLOTS,
    NEGLIGIBLE,
    NEGLIGIBLE_FOR_QUANTILE,
    TIE,
    too_long,
)
from queuesweep.kernels.solvers.delay.service import (
    Line,
    Service,
    dot,
    is_vacant,
    load_service,
    scratch,
    still_served,
)
from queuesweep.kernels.solvers.delay.start import Start, TaggedArrival, skip_ahead, start_of

_STATES_AT_ONCE = 2**18
_NO_QUANTILE, _NO_DEADLINE = np.zeros(1), np.full(1, -1.0)


class _DelayOutputs(NamedTuple):
    delay_distribution: Floats  # arrives holding zeros
    delay_cut_off: Floats
    delay_quantile: Floats
    deadline_miss: Floats


DELAY_MEASURES = frozenset(_DelayOutputs._fields)


def solve_delays(
    out: Outputs,
    N: Floats,
    arrival_of: Callable[[Integers, Floats], TaggedArrival],
    done: Mapping[str, Flags],
    phases: int = 1,
    /,
    quantile: Floats = _NO_QUANTILE,
    deadline: Floats = _NO_DEADLINE,
) -> None:
    """Fills those of the `DELAY_MEASURES` that are in `out`, but for the points that are `done`.

    `arrival_of(series, capacities)` describes some of the series, each at one capacity. It is asked
    for a group at a time, so that the laws of a large grid are never all in memory.
    """
    count, none = len(out["status"]), np.zeros(out["status"].shape, np.bool_)
    left = {name: ~done.get(name, none) for name in out.keys() & DELAY_MEASURES}
    any_left = functools.reduce(np.logical_or, left.values())
    for column in np.flatnonzero(any_left.any(axis=0)):
        capacities, order = for_each(N[:, column], count), lane_order(count, N[:, column])
        order = order[any_left[order, column]]
        while len(order):
            # Groups are taken from the largest capacity down, since that sets a group's memory.
            group = max(WIDTH, _STATES_AT_ONCE // int(phases * capacities[order[-1]]))
            order, series = order[:-group], order[-group:]
            own = {name: rows for name in left if (rows := left[name][series, column]).any()}
            found = _solve_group(
                {name: out[name] for name in ("status", *own)},
                arrival_of(series, capacities[series]),
                capacities[series],
                take(quantile, series),
                np.where(own.get("deadline_miss", False), take(deadline, series), _NO_DEADLINE),
            )
            status = out["status"]
            status[series, column] = np.maximum(status[series, column], found["status"][:, 0])
            for name, rows in own.items():
                values = found[name].reshape(len(series), *out[name].shape[2:])
                out[name][series[rows], column] = values[rows]


def _solve_group(
    out: Outputs, arrival: TaggedArrival, capacity: Floats, quantile: Floats, deadline: Floats
) -> Outputs:
    """The measures that `out` asks for, with a row for each point of one group."""
    count = len(capacity)
    found = {
        name: np.zeros((count, out[name][0, 0].size), out[name].dtype)
        for name in ("status", *_DelayOutputs._fields)
        if name in out
    }
    start, negligible = start_of(arrival, capacity), np.full(1, NEGLIGIBLE)
    phases, counts = arrival.transitions.shape[1], arrival.advance.shape[1]
    rows = count if len(arrival.advance) > 1 else 1
    advance = np.ascontiguousarray(arrival.advance.reshape(rows, -1, phases, counts)[:, 0])
    if found.keys() == {"status", "delay_quantile"}:
        negligible = (1 - quantile) * NEGLIGIBLE_FOR_QUANTILE
        if phases == 1:
            # A quantile of 0 is covered before any slot has passed.
            uncovered = (1 - quantile) * TIE < 1
            skip_ahead(
                start, for_each(advance[:, 0], count), for_each(negligible, count), uncovered
            )
    line = Line(advance, arrival.servers, arrival.finish, np.ascontiguousarray(arrival.transitions))
    work = scratch(line, start.waiting.shape[1], strips=5)
    outs, order = _DelayOutputs(*wanted(found, *_DelayOutputs._fields)), np.arange(count)
    ended = _follow(start, line, quantile, deadline, negligible, order, outs, found["status"], work)
    if not ended or (outs.delay_quantile > MOST_SLOTS).any():
        raise too_long()
    return found


@kernel
def _follow(
    start: Start,
    line: Line,
    quantile: Floats,
    deadline: Floats,
    negligible: Floats,
    order: Integers,
    outs: _DelayOutputs,
    status: Statuses,
    work: Floats,
) -> bool:
    """Returns False if some point needs more than `MOST_SLOTS`."""
    waiting, moved = strip(work, 0), strip(work, 4)  # waiting(w, j) is at w * phases + j
    length, (_, phases, counts) = outs.delay_distribution.shape[1], line.advance.shape
    service = Service(strip(work, 1), strip(work, 2), strip(work, 3), phases, counts)
    for begin in range(0, len(order), series_at_once()):
        series = tile(order, begin, len(order))
        independent, s = load(line.servers, series) > 0.0, load(line.finish, series)
        allowed, due = (1.0 - load(quantile, series)) * TIE, load(deadline, series)
        small, elapsed = load(negligible, series), load(start.elapsed, series)
        load_service(service, line, series)

        first, last = 1, start.waiting.shape[1]
        leaving, serving = load(start.gone, series), load(start.serving, series)
        present = serving
        for index in range(last * phases):
            waiting[phases + index] = flushed(load_column(start.waiting, series, index), small)
            present += waiting[phases + index]
        none_admitted = leaving + present == 0.0

        for out in (outs.delay_cut_off, outs.deadline_miss):
            store(out, series, 0, 0.0)
        seeking = allowed > (0.0 if len(outs.delay_quantile) else math.inf)
        for delay in range(MOST_SLOTS + 2):
            if delay > MOST_SLOTS:
                return False
            # `leaving` is the chance of this delay, and `present` is the chance of a longer one.
            if delay < length:
                store(outs.delay_distribution, series, delay, minimum(leaving, 1.0))
                store(outs.delay_cut_off, series, 0, minimum(present, 1.0))
            store_where(outs.deadline_miss, series, 0, due == delay, minimum(present, 1.0))
            covered = seeking & (present <= allowed)
            store_where(outs.delay_quantile, series, 0, covered, elapsed + delay)
            seeking &= present > allowed
            if not any_lane((present > 0.0) & (seeking | (due > delay) | (delay + 1 < length))):
                break

            first, last = _next_window(waiting, first, last, service)
            through = _reaching_front(waiting, first, last, service)
            leaving, serving = _serve(serving, through, independent, s, small)
            if phases == 1:
                present = _move_without_phases(waiting, first, last, service, small, serving)
            else:
                present = _move(waiting, first, last, service, small, serving, moved)
        _mark_undefined(outs, status, series, none_admitted)
    return True


@inline
def _next_window(waiting: Strip[Lanes], first: int, last: int, service: Service) -> tuple[int, int]:
    """Drops the vacant places at both ends, and adds those that one slot's gain can reach."""
    while last > 0 and is_vacant(waiting, last, service.phases):
        last -= 1
    while first < last and is_vacant(waiting, first, service.phases):
        first += 1
    return max(first - service.counts + 1, 1), last


@inline
def _reaching_front(waiting: Strip[Lanes], first: int, last: int, service: Service) -> Lanes:
    """The chance that the customer gains all of its remaining places in this slot."""
    _, gain_at_least, _, phases, counts = service
    through = lanes(0.0)
    for w in range(first, min(last, counts - 1) + 1):
        for j in range(phases):
            through = fma(waiting[w * phases + j], gain_at_least[j * counts + w], through)
    return through


@inline
def _serve(
    serving: Lanes, through: Lanes, independent: Mask, s: Lanes, small: Lanes
) -> tuple[Lanes, Lanes]:
    """The chances that the customer leaves in this slot, and that it has a server afterwards.

    Reaching the front means leaving or, where servers are `independent`, starting service.
    """
    leaving = where(independent, serving * s, through)
    staying = still_served(serving, s)
    return leaving, flushed(where(independent, staying + through, 0.0), small)


@inline
def _move(
    waiting: Strip[Lanes],
    first: int,
    last: int,
    service: Service,
    small: Lanes,
    total: Lanes,
    moved: Strip[Lanes],
) -> Lanes:
    """Moves `waiting` on by a slot, in place. Returns `total` plus the chance of still waiting."""
    gain, _, onward, phases, counts = service
    for w in range(first, last + 1):
        reach = min(counts, last - w + 1)
        for j in range(phases):
            moved[j] = dot(gain, j * counts, waiting, w * phases + j, phases, reach)
        for j in range(phases):
            chance = flushed(dot(moved, 0, onward, j, phases, phases), small)
            waiting[w * phases + j] = chance
            total += chance
    return total


@inline
def _move_without_phases(
    waiting: Strip[Lanes], first: int, last: int, service: Service, small: Lanes, total: Lanes
) -> Lanes:
    """`_move` for a single phase, which the general loop takes twice as long over."""
    for w in range(first, last + 1):
        reach = min(service.counts, last - w + 1)
        waiting[w] = flushed(dot(service.gain, 0, waiting, w, 1, reach), small)
        total += waiting[w]
    return total


@inline
def _mark_undefined(outs: _DelayOutputs, status: Statuses, series: Tile, undefined: Mask) -> None:
    flag(status, series, 0, undefined, UNDEFINED)
    for out in (outs.delay_cut_off, outs.deadline_miss, outs.delay_quantile):
        store_where(out, series, 0, undefined, math.nan)
    for delay in range(outs.delay_distribution.shape[1] if any_lane(undefined) else 0):
        store_where(outs.delay_distribution, series, delay, undefined, math.nan)
