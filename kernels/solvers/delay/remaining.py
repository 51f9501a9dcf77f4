"""The chance r(w, j) that a customer at position w, in phase j, has just d + 1 slots left to stay.

    front | 1 … first−1 | first … last | last+1 …
             the window moves this way as d grows →

Here a position counts those in service too. Outside the window r is negligible, and is held as 0.
"""

from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    WIDTH,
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
    store_where,
    strip,
    tile,
    where,
    workspace,
)
from queuesweep.kernels.solvers.delay.figures import NEGLIGIBLE
from queuesweep.kernels.solvers.delay.service import (
    Line,
    Service,
    dot,
    is_vacant,
    load_service,
    still_served,
)

STRIPS = 5  # that `start_remaining` takes of the scratch memory


class Remaining(NamedTuple):
    chances: Strip[Lanes]  # r(w, j), at w * phases + j
    spare: Strip[Lanes]
    service: Service
    servers: Lanes
    finish: Lanes
    small: Lanes  # chances below this are dropped
    top: int  # the last position that is wanted


def scratch(line: Line, top: int, strips: int = STRIPS) -> Floats:
    _, phases, counts = line.advance.shape
    return workspace(strips, phases * max(top + 1, counts, phases))


@inline
def start_remaining(
    line: Line, series: Tile, unit: Lanes, small: Lanes, top: int, work: Floats
) -> Remaining:
    """For d = 0. Chances are held as multiples of `unit`, so that a slow service loses no range."""
    keep_loops_rolled()
    chances, phases, counts = strip(work, 0), line.advance.shape[1], line.advance.shape[2]
    service = Service(strip(work, 1), strip(work, 2), strip(work, 3), phases, counts)
    load_service(service, line, series)
    servers, finish = load(line.servers, series), load(line.finish, series)
    for w in range(1, top + 1):
        for j in range(phases):
            in_order = service.gain_at_least[j * counts + w] if w < counts else lanes(0.0)
            leaving = where(servers > 0.0, where(servers >= w, finish, 0.0), in_order)
            chances[w * phases + j] = flushed(where(leaving > 0.0, leaving / unit, 0.0), small)
    return Remaining(chances, strip(work, 4), service, servers, finish, small, top)


@inline
def trimmed(remaining: Remaining, first: int, last: int) -> tuple[int, int]:
    """The window without its vacant ends. If nothing is left, `first` is past `last`."""
    chances, phases = remaining.chances, remaining.service.phases
    while last >= first and is_vacant(chances, last, phases):
        last -= 1
    while first <= last and is_vacant(chances, first, phases):
        first += 1
    return first, last


@inline
def lengthen(remaining: Remaining, first: int, last: int) -> tuple[int, int]:
    """Goes from d to d + 1 in place, where the service has one phase. Returns the new window."""
    keep_loops_rolled()
    chances, _, service, servers, finish, small, top = remaining
    last = min(last + service.counts - 1, top)
    all_served, any_served = int(lowest(servers)), int(highest(servers))
    for w in range(last, first - 1, -1):
        reach = min(service.counts, w - first + 1) if w > all_served else 0
        chance = dot(service.gain, 0, chances, w, -1, reach)
        if w <= any_served:
            chance = where(servers >= w, still_served(chances[w], finish), chance)
        chances[w] = flushed(chance, small)
    return trimmed(remaining, first, last)


@inline
def _lengthen_with_phases(remaining: Remaining, first: int, last: int) -> tuple[int, int]:
    """`lengthen` for customers who leave in order."""
    keep_loops_rolled()
    chances, mixed, (gain, _, onward, phases, counts), _, _, small, top = remaining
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
    return trimmed(remaining, first, reached)


def late_rewards(line: Line, unit: Floats, deadlines: Floats, top: int) -> Floats:
    """R / `unit` up to level `top`, as (series, levels, phases, deadlines).

    `deadlines` has an ascending row for each series, whose customers must leave in order.
    """
    rewards = np.zeros((len(deadlines), top + 1, line.advance.shape[1], deadlines.shape[1]))
    _tabulate(line, unit, deadlines, np.arange(len(rewards)), rewards, scratch(line, top))
    return rewards


@kernel
def _tabulate(
    line: Line, unit: Floats, deadlines: Floats, order: Integers, rewards: Floats, work: Floats
) -> None:
    keep_loops_rolled()
    top, phases, count = rewards.shape[1] - 1, rewards.shape[2], rewards.shape[3]
    for begin in range(0, len(order), WIDTH):
        series = tile(order, begin, len(order))
        remaining = start_remaining(line, series, load(unit, series), lanes(NEGLIGIBLE), top, work)
        first, last = trimmed(remaining, 1, top)
        due, column = load_column(deadlines, series, 0), 0
        for delay in range(int(highest(load_column(deadlines, series, count - 1))) + 1):
            if first > last:
                break
            if any_lane(due == delay):
                for j in range(phases):
                    total = lanes(0.0)
                    for w in range(first, top + 1):
                        total += remaining.chances[w * phases + j]
                        at = (w * phases + j) * count + column
                        store_where(rewards, series, at, due == delay, total)
                column = min(column + 1, count - 1)
                due = load_column(deadlines, series, column)
            first, last = _lengthen_with_phases(remaining, first, last)
