"""Steps the renewal equation until it settles or reaches the capacity."""

import math

from queuesweep.kernels.arrays import Floats, Integers
from queuesweep.kernels.jit import inline, kernel, routine
from queuesweep.kernels.report import Place
from queuesweep.kernels.simd import (
    WIDTH,
    Lanes,
    Strip,
    Wide,
    absolute,
    any_lane,
    fma,
    highest,
    keep_loops_rolled,
    lanes,
    load,
    load_column,
    narrow,
    store,
    strip,
    tile,
    where,
    where_wide,
    wide,
    workspace,
)
from queuesweep.kernels.spread import single_state
from queuesweep.kernels.upward.finish import Outs, finish
from queuesweep.kernels.upward.geometric import ratio_of
from queuesweep.kernels.upward.sums import Sums, extended, joined, unlimited, where_sums
from queuesweep.kernels.upward.tilt import STRIPS, Arrivals, Tilted, tilt

# Every later y is an average of the last few, so once they agree this well, all later ones do.
_SETTLED = 2e-13
_DRIFT_PER_STEP = 4e-16


def scratch(terms: int) -> Floats:
    return workspace(STRIPS + 1, terms + 3, wide=True)


@inline
def _clear(ring: Strip[Lanes], reach: int) -> None:
    for m in range(2 * reach):
        ring[m] = lanes(0.0)


@inline
def _push(ring: Strip[Lanes], head: int, reach: int, value: Lanes) -> int:
    """Each value is kept twice, so that the last `reach` always lie in a row from the head."""
    head = (head if head else reach) - 1
    ring[head] = ring[head + reach] = value
    return head


@inline
def _convolve(
    weights: Strip[Lanes], ring: Strip[Lanes], head: int, reach: int, total: Lanes
) -> Lanes:
    for m in range(reach, 0, -1):
        total = fma(weights[m], ring[head + m - 1], total)
    return total


@inline
def _following(tilted: Tilted, ring: Strip[Lanes], head: int, reach: int, n: int) -> Lanes:
    """y(n + 1)"""
    return _convolve(
        tilted.weight, ring, head, reach, tilted.source[n + 1] if n < reach else lanes(0.0)
    )


@routine
def _write_states(
    out: Floats,
    place: Place,
    tilted: Tilted,
    ring: Strip[Lanes],
    empty: Wide,
    top: Lanes,
    above_top: Lanes,
) -> None:
    """Writes the probabilities up to `top`, and `above_top` after them."""
    states, reach = out.shape[2], int(highest(tilted.reach))
    _clear(ring, reach)
    head, scale, chance = 0, tilted.unit * empty, narrow(empty)
    for n in range(int(min(states, highest(top) + 2.0))):
        value = where(top >= n, chance, where(top + 1.0 == n, above_top, 0.0))
        store(out, place.series, place.column * states + n, value)
        y = _following(tilted, ring, head, reach, n)
        head, scale = _push(ring, head, reach, y), scale * tilted.growth
        chance = narrow(scale * y)


@kernel
def ascend(arrivals: Arrivals, order: Integers, N: Floats, outs: Outs, work: Floats) -> None:
    """Distributions arrive holding zeros."""
    keep_loops_rolled()
    ring, spare_ring = strip(work, STRIPS - 1), strip(work, STRIPS)
    with_spread = len(outs.sheet.var_number) > 0
    zero = lanes(0.0)
    for start in range(0, len(order), WIDTH):
        series = tile(order, start, len(order))
        tilted = tilt(arrivals, series, work)
        ratio, reach = ratio_of(tilted.growth), int(highest(tilted.reach))
        tolerance = fma(tilted.reach, _DRIFT_PER_STEP, _SETTLED)
        slack = load(arrivals.slack, series)
        saturated = (slack <= 0.0) & ~tilted.flat

        _clear(ring, reach)
        busy, number, spread, scale = wide(0.0), wide(0.0), single_state(zero), tilted.unit
        sums = Sums(
            busy, number, spread, wide(1.0), tilted.loss_from_empty[1], tilted.rise_from_empty[1]
        )
        n = head = 0
        y, level, steady_for = tilted.source[1], zero, zero
        reached, settled = zero, zero > 0.0
        for column in range(N.shape[1]):
            capacity = load_column(N, series, column)
            top = capacity - 1.0 if arrivals.concentrator else capacity
            endless = capacity == math.inf
            climbing = (top > n) & ~(settled | endless)
            while any_lane(climbing):
                n += 1
                scale *= tilted.growth
                # y(1) underflows if arrivals are that rare, but their delay is still ordinary.
                weight = scale * y if n > 1 else tilted.rise_from_empty[1] / tilted.down
                if with_spread:
                    spread = joined(spread, busy, single_state(lanes(n)), weight)
                busy, number = busy + weight, number + weight * float(n)
                steady = (absolute(y - level) <= tolerance * level) & (tilted.reach < n)
                level, steady_for = where(steady, level, y), where(steady, steady_for + 1.0, 0.0)
                head = _push(ring, head, reach, y)
                y = _following(tilted, ring, head, reach, n)
                settled |= climbing & (steady_for >= tilted.reach)
                stops = climbing & (settled | (top == n))
                if any_lane(stops):
                    untilt = scale * tilted.growth * tilted.down
                    lost = untilt * _convolve(tilted.loss, ring, head, reach, zero)
                    if n < tilted.terms:
                        lost += tilted.loss_from_empty[n + 1]
                    sums = where_sums(
                        stops, Sums(busy, number, spread, weight, lost, untilt * y), sums
                    )
                    reached = where(stops, n, reached)
                    climbing &= ~stops

            whole, beyond = sums, (top > reached) & ~endless
            if any_lane(beyond):
                count = where(beyond, top - reached, 1.0)
                whole = where_sums(beyond, extended(sums, reached, ratio, count, with_spread), sums)
            if any_lane(endless):
                spare = where_wide(slack > 0.0, slack, tilted.down)
                whole = where_sums(endless, unlimited(tilted, spare), whole)
            place = Place(series, column, capacity > 0.0)
            empty, empty_after_step, full = finish(
                outs, place, arrivals, tilted, whole, capacity, saturated
            )
            if len(outs.distribution):
                first, above = empty * outs.certain, full if arrivals.concentrator else zero
                _write_states(outs.distribution, place, tilted, spare_ring, first, top, above)
            if len(outs.departure_distribution):
                out = outs.departure_distribution
                _write_states(out, place, tilted, spare_ring, empty_after_step, top, zero)
