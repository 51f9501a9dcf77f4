"""The upward pass in wide numbers: every measure but distributions, at any parameters."""

import math
from typing import NamedTuple

from queuesweep.kernels.arrays import Floats, Integers
from queuesweep.kernels.jit import inline, kernel, routine
from queuesweep.kernels.report import Place, Result, Sheet, put, report
from queuesweep.kernels.simd import (
    Lanes,
    Mask,
    Wide,
    any_lane,
    floor,
    is_zero,
    keep_loops_rolled,
    lanes,
    load,
    load_column,
    narrow,
    where,
    wide,
    wide_strip,
    workspace,
)
from queuesweep.kernels.slotted.chain import CHAIN_STRIPS, Chain, Step, enter, next_chain, service
from queuesweep.kernels.slotted.jump import Jump, leap
from queuesweep.kernels.slotted.queues import Queues
from queuesweep.kernels.slotted.tally import (
    Shelf,
    Tally,
    fetch,
    nothing,
    one_slot,
    plus,
    shelf,
    shelves,
    stow,
    times,
    weighted_sum,
    where_tally,
)
from queuesweep.kernels.slotted.unlimited import limit_tally

# A leap costs about this many steps per unit of depth. Leaps land only on multiples of it, so an
# answer does not depend on which other capacities are on the axis.
_LEAP_SPACING = 64


class Outs(NamedTuple):
    sheet: Sheet
    mean_waiting: Floats


def scratch(depth: int) -> tuple[Floats, Floats]:
    return workspace(CHAIN_STRIPS + 3, 2 * depth + 3, wide=True), shelves(4, 2 * depth + 1)


@routine
def _write(
    outs: Outs,
    place: Place,
    tally: Tally,
    blocking: Wide,
    throughput: Wide,
    full: Wide,
    capable: Wide,
    unstable: Mask,
) -> None:
    number, variance = tally.number / tally.mass, tally.spread.variance
    empty = where(unstable, 0.0, tally.empty)
    report(
        outs.sheet,
        place,
        Result(blocking, throughput, number, variance, empty, narrow(full), capable, unstable),
    )
    put(outs.mean_waiting, place, where(unstable, math.inf, tally.waiting))


@routine
def _write_full(outs: Outs, place: Place, chain: Chain, step: Step, below: Tally, n: Lanes) -> None:
    """For capacity n, given the tally of the states below it per slot spent in it."""
    tally = plus(below, wide(1.0), one_slot(n, step.factor, chain.servers))
    offered_below = below.mass * below.factor
    blocking = step.idle * step.factor / (offered_below + step.factor)
    throughput = (offered_below + step.busy * step.factor) * chain.p / tally.mass
    _write(
        outs, place, tally, blocking, throughput, wide(1.0) / tally.mass, service(chain, n), n < 0.0
    )


@routine
def _write_lossless(outs: Outs, place: Place, chain: Chain, tally: Tally, capacity: Lanes) -> None:
    zero, throughput = wide(0.0), wide(chain.p) * tally.factor
    _write(outs, place, tally, zero, throughput, zero, service(chain, capacity), capacity < 0.0)


@routine
def _write_unstable(outs: Outs, place: Place, chain: Chain, step: Step) -> None:
    excess = wide(0.0 - load(chain.queues.slack, chain.series))
    blocking = excess / (wide(chain.p) * step.factor)
    capable = service(chain, lanes(math.inf))
    _write(outs, place, nothing(), blocking, capable, blocking / step.idle, capable, place.mask)


@inline
def _push(window: Shelf, length: int, tally: Tally) -> None:
    for m in range(length, 1, -1):
        stow(window, m, fetch(window, m - 1))
    stow(window, 1, tally)


@kernel
def climb(
    queues: Queues,
    order: Integers,
    N: Floats,
    first_column: int,
    outs: Outs,
    work: Floats,
    tallies: Floats,
) -> None:
    keep_loops_rolled()
    window, known = shelf(tallies, 0), shelf(tallies, 1)
    c = wide_strip(work, CHAIN_STRIPS)
    power = wide_strip(work, CHAIN_STRIPS + 1)
    product = wide_strip(work, CHAIN_STRIPS + 2)
    one = wide(1.0)
    start = 0
    while start < len(order):
        chain, start = next_chain(queues, order, start, work)
        series, depth, base = chain.series, chain.depth, chain.base
        jump = Jump(depth, c, power, shelf(tallies, 2), product, shelf(tallies, 3))
        spacing = float(_LEAP_SPACING * depth)
        step = Step(lanes(0.0), one, one, one)
        # A chain that cannot rise from some state ends there, whatever the capacity above it.
        ceiling, under_ceiling = lanes(math.inf), nothing()
        position = anchor = lanes(base)
        n = -1
        for column in range(first_column, N.shape[1]):
            capacity = load_column(N, series, column)

            while n < base and any_lane((capacity > n) & (ceiling > n)):
                n += 1
                step, reach, state = enter(chain, n), min(n, depth), lanes(n)
                full = (capacity == n) & (ceiling >= n)
                if any_lane(full):
                    below = weighted_sum(chain.fall_when_full, window, 1, reach)
                    _write_full(outs, Place(series, column, full), chain, step, below, state)
                below = weighted_sum(chain.fall, window, 1, reach)
                tally = plus(below, one, one_slot(state, step.factor, chain.servers))
                ends = is_zero(step.rise) & (ceiling > n)
                ceiling = where(ends, n, ceiling)
                under_ceiling = where_tally(ends, tally, under_ceiling)
                _push(window, min(n + 1, depth), times(tally, one / step.rise))
                if n == base:
                    for m in range(1, depth + 1):
                        stow(known, m, fetch(window, m))
                        c[m] = chain.fall[m] / step.rise

            if any_lane(capacity > ceiling):
                _write_lossless(
                    outs, Place(series, column, capacity > ceiling), chain, under_ceiling, capacity
                )
            onward = (capacity > base) & (ceiling == math.inf)

            endless = onward & (capacity == math.inf)
            if any_lane(endless):
                stable = load(queues.slack, series) > 0.0
                tally = limit_tally(chain, step, known, product)
                _write_lossless(
                    outs, Place(series, column, endless & stable), chain, tally, capacity
                )
                _write_unstable(outs, Place(series, column, endless & ~stable), chain, step)

            onward &= ~endless
            distance = where(onward, spacing * floor((capacity - (base + 1.0)) / spacing), 0.0)
            if any_lane(onward & (base + distance != anchor)):
                reward = times(
                    one_slot(lanes(base + 1.0), step.factor, chain.servers), one / step.rise
                )
                leap(jump, known, reward, distance, window)
                position = anchor = base + distance
            while any_lane(onward & (position < capacity)):
                position += 1.0
                below = weighted_sum(chain.fall, window, 1, depth)
                full = onward & (position == capacity)
                if any_lane(full):
                    _write_full(outs, Place(series, column, full), chain, step, below, position)
                tally = plus(below, one, one_slot(position, step.factor, chain.servers))
                _push(window, depth, times(tally, one / step.rise))
