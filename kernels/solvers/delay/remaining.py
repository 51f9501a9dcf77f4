"""The chance r(w, j) that a customer at position w, in phase j, has just d + 1 slots left to stay.

    front | 1 … first−1 | first … last | last+1 …
             the window moves this way as d grows →

Here a position counts those in service too. Outside the window r is negligible, and is held as 0.

With independent servers, the recursion runs on the chance q of getting a server after just d slots,
and r' = (1 − s) r + s q'. A wait can be far shorter than a service, and then q is soon all 0.
"""

from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers, lane_order
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Strip,
    Tile,
    any_lane,
    flushed,
    highest,
    keep_loops_rolled,
    lanes,
    load,
    load_column,
    lowest,
    series_at_once,
    store_where,
    strip,
    tile,
    where,
)
from queuesweep.kernels.solvers.delay.figures import NEGLIGIBLE
from queuesweep.kernels.solvers.delay.service import (
    Line,
    Service,
    dot,
    is_vacant,
    load_service,
    scratch,
    still_served,
)

STRIPS = 5  # that `start_remaining` takes of the scratch memory


class Window(NamedTuple):
    """If it is empty, `first` is past `last`."""

    first: int
    last: int


class Remaining(NamedTuple):
    chances: Strip[Lanes]  # r(w, j), at w * phases + j
    entering: Strip[Lanes]  # q(w), or scratch if the service has phases
    service: Service
    servers: Lanes
    finish: Lanes
    small: Lanes  # chances below this are dropped
    top: int  # the last position that is wanted


@inline
def start_remaining(
    line: Line, series: Tile, unit: Lanes, small: Lanes, top: int, work: Floats
) -> tuple[Remaining, Window]:
    """For d = 0. Chances are held as multiples of `unit`, so that a slow service loses no range."""
    keep_loops_rolled()
    chances, phases, counts = strip(work, 0), line.advance.shape[1], line.advance.shape[2]
    service = Service(strip(work, 1), strip(work, 2), strip(work, 3), phases, counts)
    load_service(service, line, series)
    servers, finish = load(line.servers, series), load(line.finish, series)
    entering = strip(work, 4)
    for w in range(1, top + 1):
        for j in range(phases):
            in_order = service.gain_at_least[j * counts + w] if w < counts else lanes(0.0)
            leaving = where(servers > 0.0, where(servers >= w, finish, 0.0), in_order)
            chance = flushed(where(leaving > 0.0, leaving / unit, 0.0), small)
            chances[w * phases + j] = entering[w * phases + j] = chance
    remaining = Remaining(chances, entering, service, servers, finish, small, top)
    return remaining, _trimmed(chances, 1, top, phases)


@inline
def _trimmed(chances: Strip[Lanes], first: int, last: int, phases: int) -> Window:
    while last >= first and is_vacant(chances, last, phases):
        last -= 1
    while first <= last and is_vacant(chances, first, phases):
        first += 1
    return Window(first, last)


@inline
def lengthen(remaining: Remaining, of_r: Window, of_q: Window) -> tuple[Window, Window]:
    """Goes from d to d + 1 in place, where the service has one phase. Returns the new windows."""
    keep_loops_rolled()
    chances, entering, service, servers, finish, small, top = remaining
    in_order, all_served = not any_lane(servers > 0.0), int(lowest(servers))
    moving, (first, last) = chances if in_order else entering, of_q
    if first <= last:
        last = min(last + service.counts - 1, top)
    for w in range(last, first - 1, -1):
        reach = min(service.counts, w - first + 1) if w > all_served else 0
        chance = flushed(dot(service.gain, 0, moving, w, -1, reach), small)
        moving[w] = where(servers >= w, 0.0, chance)
    of_q = _trimmed(moving, first, last, 1)
    if in_order:
        return of_q, of_q
    last = max(of_r.last, of_q.last)
    for w in range(of_r.first, last + 1):
        chances[w] = flushed(still_served(chances[w], finish) + entering[w], small)
    return _trimmed(chances, of_r.first, last, 1), of_q


@inline
def _lengthen_with_phases(remaining: Remaining, window: Window) -> Window:
    """`lengthen` for customers who leave in order."""
    keep_loops_rolled()
    chances, mixed, (gain, _, onward, phases, counts), _, _, small, top = remaining
    first, last = window
    for w in range(first, last + 1):
        for j in range(phases):
            mixed[w * phases + j] = dot(onward, j * phases, chances, w * phases, 1, phases)
    reached = min(last + counts - 1, top)
    for w in range(first, reached + 1):
        least, most = max(w - last, 0), min(w - first, counts - 1)
        for j in range(phases):
            at = (w - least) * phases + j
            chance = dot(gain, j * counts + least, mixed, at, -phases, most - least + 1)
            chances[w * phases + j] = flushed(chance, small)
    return _trimmed(chances, first, reached, phases)


def late_rewards(line: Line, unit: Floats, deadlines: Floats, reached: Floats, top: int) -> Floats:
    """R / `unit` up to level `top`, as (series, levels, phases, deadlines), but 0 above `reached`.

    `deadlines` has an ascending row for each series, whose customers must leave in order.
    """
    rewards = np.zeros((len(deadlines), top + 1, line.advance.shape[1], deadlines.shape[1]))
    order = lane_order(len(rewards), deadlines[:, 0], reached)
    _tabulate(line, unit, deadlines, reached, order, rewards, scratch(line, top, STRIPS))
    return rewards


@kernel
def _tabulate(
    line: Line,
    unit: Floats,
    deadlines: Floats,
    reached: Floats,
    order: Integers,
    rewards: Floats,
    work: Floats,
) -> None:
    keep_loops_rolled()
    phases, count = rewards.shape[2], rewards.shape[3]
    for begin in range(0, len(order), series_at_once()):
        series = tile(order, begin, len(order))
        own_top = load(reached, series)
        top = int(highest(own_top))
        remaining, window = start_remaining(
            line, series, load(unit, series), lanes(NEGLIGIBLE), top, work
        )
        due, column = load_column(deadlines, series, 0), 0
        for delay in range(int(highest(load_column(deadlines, series, count - 1))) + 1):
            if window.first > window.last:
                break
            if any_lane(due == delay):
                for j in range(phases):
                    total = lanes(0.0)
                    for w in range(window.first, top + 1):
                        total += remaining.chances[w * phases + j]
                        at = (w * phases + j) * count + column
                        store_where(rewards, series, at, (due == delay) & (own_top >= w), total)
                column = min(column + 1, count - 1)
                due = load_column(deadlines, series, column)
            window = _lengthen_with_phases(remaining, window)
