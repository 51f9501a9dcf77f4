"""The deadline and the quantile at every capacity at once, for a queue without phases.

A model gives the total y(n) of a reward R over a cycle of the chain with capacity n, in the form

    y(n) = own(n) R(n) + Σ earlier(n, m) y(n − m),    for m from 1 to the depth.

It finds these weights once, in wide numbers. Each level has a power of two of its own, which brings
the cycle's departures near 1. As R is at most the departures, doubles then hold every y and weight
that matters, whatever the load, and a pass is a few multiplications for each level.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    UNDEFINED,
    Flags,
    Floats,
    Integers,
    Outputs,
    for_each,
    take,
)
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    Mask,
    Strip,
    Tile,
    Wide,
    all_lanes,
    any_lane,
    flushed,
    fma,
    highest,
    keep_loops_rolled,
    lanes,
    load,
    load_column,
    lowest,
    mantissa,
    minimum,
    no_lanes,
    series_at_once,
    store,
    strip,
    tile,
    tile_strip,
    where,
    workspace,
)
from queuesweep.kernels.solvers.delay.figures import (
    MOST_SLOTS,
    NEGLIGIBLE,
    NEGLIGIBLE_FOR_QUANTILE,
    TIE,
    too_long,
)
from queuesweep.kernels.solvers.delay.remaining import (
    STRIPS,
    Remaining,
    Window,
    lengthen,
    start_remaining,
)
from queuesweep.kernels.solvers.delay.service import Line, scratch

# A level's entries: the departures that y is divided by, own(n), and earlier(n, m) at OWN + m.
DEPARTED, OWN = range(2)
# A point with more weights than the first is left to `measures`, which needs no memory for them.
_MOST_WEIGHTS, _DOUBLES_AT_ONCE = 2**20, 2**18


class Cycles(NamedTuple):
    """The weights of some series, for a model to fill in."""

    weights: Floats  # a strip for each tile, with `depth` + 2 entries for each level from 0
    depth: int
    top: Floats  # the last level that each series needs


# Fills in the weights of these series, and gives their line and the unit that own(n) takes R in.
Weigh = Callable[[Integers, Cycles], tuple[Line, Floats]]


@inline
def power_of_two_in(total: Wide) -> Wide:
    """Dividing by this rounds nothing, so y and the departures cannot drift apart."""
    return total / mantissa(total)


def solve_capacities(
    out: Outputs, N: Floats, weigh: Weigh, depth: Floats, speed: Floats, delay: dict[str, Floats]
) -> dict[str, Flags]:
    """Fills `deadline_miss` and `delay_quantile`, and returns the points that it did for each.

    Series with a like `speed` of service have like windows, so they share a tile.
    """
    count = len(out["status"])
    # Rounding the depth up lets a group share one limit, which still rests on each point alone.
    depths = for_each(2 ** np.ceil(np.log2(np.maximum(depth, 1))), count)
    fits = N <= np.maximum(_MOST_WEIGHTS / depths, math.sqrt(_MOST_WEIGHTS))[:, None]
    done = {"deadline_miss": fits} if "deadline_miss" in out else {}
    if "delay_quantile" in out:
        # Following one customer skips ahead, which for a few large capacities is quicker.
        done["delay_quantile"] = fits & (N <= (8 * N.shape[1]) ** 2)
    if not done:
        return done
    top = _largest(N, functools.reduce(np.logical_or, done.values()))
    keys = (for_each(key, count) for key in (speed, delay.get("deadline", depth), top))
    for series, cycles in _groups(np.lexsort((*keys, depths)), depths, top):
        line, unit = weigh(series, cycles)
        for name, points in done.items():
            own_top = _largest(take(N, series), points[series])
            if own_top.any():
                own = np.ascontiguousarray(take(N, series)[:, : points[series].sum(axis=1).max()])
                found = _figures(
                    name, line, unit, cycles._replace(top=own_top), own, take(delay, series)
                )
                out[name][series, : own.shape[1]] = found
    for name, points in done.items():
        out["status"][points & np.isnan(out[name])] = UNDEFINED
    return done


def _largest(N: Floats, points: Flags) -> Floats:
    """The last capacity of each series among the `points`, which come first; or else 0."""
    columns = points.sum(axis=1)
    return np.asarray(for_each(N, len(points))[np.arange(len(points)), columns - 1] * (columns > 0))


def _groups(order: Integers, depths: Floats, top: Floats) -> Iterator[tuple[Integers, Cycles]]:
    """Series of one depth, as many at a time as keep their weights in the cache."""
    order = order[top[order] > 0]
    for alike in np.split(order, np.flatnonzero(np.diff(depths[order])) + 1):
        weights = np.empty((0, 0))
        while len(alike):
            levels = int(top[alike[-1]])
            depth = min(int(depths[alike[-1]]), levels)
            length = (levels + 1) * (depth + 2)
            tiles = max(_DOUBLES_AT_ONCE // (length * WIDTH), 1)
            alike, series = alike[: -tiles * WIDTH], alike[-tiles * WIDTH :]
            rows = -(-len(series) // WIDTH)
            if weights.shape[1] != length * WIDTH:
                weights = workspace(rows, length)
            yield series, Cycles(weights[:rows], depth, top[series])


def _figures(
    name: str, line: Line, unit: Floats, cycles: Cycles, N: Floats, delay: dict[str, Floats]
) -> Floats:
    found, is_quantile = np.empty((len(cycles.top), N.shape[1])), name == "delay_quantile"
    work = scratch(line, int(cycles.top.max()), STRIPS + 2)
    given = delay["quantile" if is_quantile else "deadline"]
    if not _solve(line, unit, cycles, np.arange(len(found)), N, is_quantile, given, found, work):
        raise too_long()
    return found


class _Pass(NamedTuple):
    """The pass upwards, for the series of one tile."""

    weights: Strip[Lanes]
    depth: int
    levels: int
    totals: Strip[Lanes]  # y(n)
    figures: Strip[Lanes]  # the answer for each capacity


@kernel
def _solve(
    line: Line,
    unit: Floats,
    cycles: Cycles,
    order: Integers,
    N: Floats,
    is_quantile: bool,
    given: Floats,
    found: Floats,
    work: Floats,
) -> bool:
    """`given` is the quantile or the deadline. Returns False if a quantile passes `MOST_SLOTS`."""
    keep_loops_rolled()
    totals, figures = strip(work, STRIPS), strip(work, STRIPS + 1)
    for begin in range(0, len(order), series_at_once()):
        series = tile(order, begin, len(order))
        top, asked = load(cycles.top, series), load(given, series)
        weights = tile_strip(cycles.weights, begin)
        upward = _Pass(weights, cycles.depth, int(highest(top)), totals, figures)
        small = (1.0 - asked) * NEGLIGIBLE_FOR_QUANTILE if is_quantile else lanes(NEGLIGIBLE)
        reached = _last_level_reached(upward, small)
        remaining, window = start_remaining(line, series, load(unit, series), small, reached, work)
        if not is_quantile:
            _find_misses(upward, remaining, window, asked)
        elif not _find_quantiles(upward, remaining, window, (1.0 - asked) * TIE, top):
            return False
        _record(upward, N, series, found)
    return True


@inline
def _last_level_reached(upward: _Pass, small: Lanes) -> int:
    """A stable queue is all but never above this level, so R is not needed there."""
    n = upward.levels
    while n and not any_lane(upward.weights[n * (upward.depth + 2) + OWN] >= small):
        n -= 1
    return n


@inline
def _add_level(upward: _Pass, remaining: Remaining, first: int, n: int, reward: Lanes) -> Lanes:
    """Finds y(n), where R and y are 0 below `first`. Takes R(n − 1), and returns R(n)."""
    keep_loops_rolled()
    weights, totals, at = upward.weights, upward.totals, n * (upward.depth + 2) + OWN
    if n <= remaining.top:
        reward += remaining.chances[n]
    total = flushed(weights[at], remaining.small) * reward
    for m in range(min(upward.depth, n - first), 0, -1):
        total = fma(weights[at + m], totals[n - m], total)
    totals[n] = total
    return reward


@inline
def _departed(upward: _Pass, n: int) -> Lanes:
    return upward.weights[n * (upward.depth + 2) + DEPARTED]


@inline
def _find_misses(upward: _Pass, remaining: Remaining, window: Window, due: Lanes) -> None:
    keep_loops_rolled()
    figures, entering = upward.figures, window
    for n in range(upward.levels + 1):
        figures[n] = lanes(0.0)
    for delay in range(int(highest(due)) + 1):
        first, last = window
        if first > last:
            break
        reward = lanes(0.0)
        for n in range(first, upward.levels + 1 if any_lane(due == delay) else 0):
            reward = _add_level(upward, remaining, first, n, reward)
            miss = minimum(upward.totals[n] / _departed(upward, n), 1.0)
            figures[n] = where(due == delay, miss, figures[n])
        window, entering = lengthen(remaining, window, entering)


@inline
def _find_quantiles(
    upward: _Pass, remaining: Remaining, window: Window, allowed: Lanes, top: Lanes
) -> bool:
    """Gives each capacity the first d at which it misses no more than is `allowed`."""
    keep_loops_rolled()
    figures, entering = upward.figures, window
    most_departures = lanes(0.0)
    for n in range(window.first, window.last + 1):
        most_departures += remaining.chances[n]
    for n in range(upward.levels + 1):
        figures[n] = lanes(math.inf)
    seeking, lowest_open = all_lanes(), 1
    for delay in range(MOST_SLOTS + 1):
        seeking = _settle(
            upward, remaining, lowest_open, delay, allowed, most_departures, top, seeking
        )
        if not any_lane(seeking):
            return True
        lowest_open = window.first
        window, entering = lengthen(remaining, window, entering)
    return False


@inline
def _settle(
    upward: _Pass,
    remaining: Remaining,
    first: int,
    delay: int,
    allowed: Lanes,
    most_departures: Lanes,
    top: Lanes,
    seeking: Mask,
) -> Mask:
    """One pass of `_find_quantiles`. Returns the lanes in which some capacity misses too much.

    A miss is a weighted mean of the last `depth` misses and of R over the level's departures. R
    only grows, so once all of those are too large, so is every later miss, and the pass stops.
    """
    keep_loops_rolled()
    reward, unsettled, run = lanes(0.0), no_lanes(), 0
    for n in range(first, upward.levels + 1):
        reward = _add_level(upward, remaining, first, n, reward)
        late = upward.totals[n] > allowed * _departed(upward, n)
        upward.figures[n] = minimum(upward.figures[n], where(late, math.inf, delay))
        unsettled |= late & (top >= n)
        stays_late = late & (reward > allowed * most_departures) & (remaining.servers <= n)
        run = 0 if any_lane(seeking & ~stays_late) else run + 1
        if run == upward.depth:
            break
    return unsettled


@inline
def _record(upward: _Pass, N: Floats, series: Tile, found: Floats) -> None:
    """Where nobody departs the answer is NaN."""
    keep_loops_rolled()
    for column in range(N.shape[1]):
        capacity, figure = load_column(N, series, column), lanes(math.nan)
        for n in range(int(lowest(capacity)), min(int(highest(capacity)), upward.levels) + 1):
            figure = where(
                (capacity == n) & (_departed(upward, n) > 0.0), upward.figures[n], figure
            )
        store(found, series, column, figure)
