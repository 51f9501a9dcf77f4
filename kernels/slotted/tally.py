"""Time spent in states, summarised by everything that the measures need."""

from typing import NamedTuple

from queuesweep.kernels.arrays import Floats
from queuesweep.kernels.jit import inline, routine
from queuesweep.kernels.simd import (
    Lanes,
    Mask,
    Strip,
    Wide,
    lanes,
    strip,
    where,
    where_wide,
    wide,
    wide_strip,
    workspace,
)
from queuesweep.kernels.spread import Spread, blend, shares, single_state, where_spread


class Tally(NamedTuple):
    mass: Wide
    number: Wide  # the total of n, since a delay can be ordinary while the mean underflows
    spread: Spread
    # Means:
    factor: Lanes  # of the arrival profile
    empty: Lanes
    waiting: Lanes


class Shelf(NamedTuple):
    """Scratch memory for tallies."""

    totals: Strip[Wide]
    means: Strip[Lanes]


def shelves(count: int, length: int) -> Floats:
    return workspace(2 * count, 6 * length)


@inline
def shelf(work: Floats, number: int) -> Shelf:
    return Shelf(wide_strip(work, 2 * number), strip(work, 2 * number + 1))


@inline
def fetch(source: Shelf, index: int) -> Tally:
    totals, means = source
    at = 6 * index
    spread = Spread(means[at], means[at + 1], means[at + 2])
    return Tally(
        totals[2 * index],
        totals[2 * index + 1],
        spread,
        means[at + 3],
        means[at + 4],
        means[at + 5],
    )


@inline
def stow(target: Shelf, index: int, tally: Tally) -> None:
    totals, means = target
    at = 6 * index
    totals[2 * index], totals[2 * index + 1] = tally.mass, tally.number
    means[at], means[at + 1], means[at + 2] = tally.spread
    means[at + 3], means[at + 4], means[at + 5] = tally.factor, tally.empty, tally.waiting


@inline
def nothing() -> Tally:
    zero = lanes(0.0)
    return Tally(wide(0.0), wide(0.0), single_state(zero), zero, zero, zero)


@inline
def one_slot(state: Lanes, factor: Lanes, servers: Lanes) -> Tally:
    empty, waiting = where(state == 0.0, 1.0, 0.0), where(state > servers, state - servers, 0.0)
    return Tally(wide(1.0), wide(state), single_state(state), factor, empty, waiting)


@inline
def times(tally: Tally, weight: Wide) -> Tally:
    return Tally(
        tally.mass * weight,
        tally.number * weight,
        tally.spread,
        tally.factor,
        tally.empty,
        tally.waiting,
    )


@inline
def raised(tally: Tally, states: Lanes) -> Tally:
    """A tally of states with every server busy, moved up."""
    centre, offset, variance = tally.spread
    number, spread = tally.number + tally.mass * states, Spread(centre + states, offset, variance)
    return Tally(tally.mass, number, spread, tally.factor, tally.empty, tally.waiting + states)


@routine
def plus(a: Tally, weight: Wide, b: Tally) -> Tally:
    """a + weight × b"""
    added = b.mass * weight
    share_a, share_b = shares(a.mass, added)
    return Tally(
        a.mass + added,
        a.number + b.number * weight,
        blend(a.spread, b.spread, share_a, share_b),
        share_a * a.factor + share_b * b.factor,
        share_a * a.empty + share_b * b.empty,
        share_a * a.waiting + share_b * b.waiting,
    )


@inline
def where_tally(mask: Mask, yes: Tally, no: Tally) -> Tally:
    return Tally(
        where_wide(mask, yes.mass, no.mass),
        where_wide(mask, yes.number, no.number),
        where_spread(mask, yes.spread, no.spread),
        where(mask, yes.factor, no.factor),
        where(mask, yes.empty, no.empty),
        where(mask, yes.waiting, no.waiting),
    )


@routine
def weighted_sum(weights: Strip[Wide], tallies: Shelf, first: int, last: int) -> Tally:
    total = nothing()
    for index in range(last, first - 1, -1):
        total = plus(total, weights[index], fetch(tallies, index))
    return total
