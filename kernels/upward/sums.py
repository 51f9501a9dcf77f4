"""Totals over the states above 0, where state 0 has weight 1."""

from typing import NamedTuple

from queuesweep.kernels.jit import inline, routine
from queuesweep.kernels.simd import Lanes, Mask, Wide, lanes, narrow, where_wide, wide
from queuesweep.kernels.spread import Spread, blend, shares, where_spread
from queuesweep.kernels.upward.geometric import Ratio, run
from queuesweep.kernels.upward.tilt import Tilted


class Sums(NamedTuple):
    busy: Wide
    number: Wide
    spread: Spread  # of those states alone
    top: Wide  # the weight of the highest one
    lost: Wide  # customers per step
    overflow: Wide  # steps that lose any


@inline
def where_sums(mask: Mask, yes: Sums, no: Sums) -> Sums:
    return Sums(
        where_wide(mask, yes.busy, no.busy),
        where_wide(mask, yes.number, no.number),
        where_spread(mask, yes.spread, no.spread),
        where_wide(mask, yes.top, no.top),
        where_wide(mask, yes.lost, no.lost),
        where_wide(mask, yes.overflow, no.overflow),
    )


@routine
def joined(a: Spread, mass_a: Wide, b: Spread, mass_b: Wide) -> Spread:
    share_a, share_b = shares(mass_a, mass_b)
    return blend(a, b, share_a, share_b)


@routine
def extended(sums: Sums, state: Lanes, ratio: Ratio, count: Lanes, with_spread: bool) -> Sums:
    """Adds `count` states of constant ratio above the top one, `state`."""
    last, mass, (centre, offset, variance) = run(ratio, count)
    mass *= sums.top
    spread = sums.spread
    if with_spread:
        spread = joined(spread, sums.busy, Spread(state + centre, offset, variance), mass)
    number = sums.number + mass * (state + centre + offset)
    return Sums(
        sums.busy + mass, number, spread, sums.top * last, sums.lost * last, sums.overflow * last
    )


@routine
def unlimited(tilted: Tilted, slack: Wide) -> Sums:
    """N = inf. The states above 0 have the generating function V(x) / (down − U(x)).

    That is one jump drawn from V and a geometric number drawn from U, whose moments add.
    """
    first_mass = first_excess = climb = climb_square = zero = wide(0.0)
    for m in range(1, tilted.terms + 1):
        first_mass += tilted.rise_from_empty[m]
        first_excess += tilted.rise_from_empty[m] * (m - 1.0)
        climb += tilted.rise[m] * float(m)
        climb_square += tilted.rise[m] * float(m * m)
    excess, further = narrow(first_excess / first_mass), narrow(climb / slack)
    variance = narrow(climb_square / slack) + further * further
    for m in range(1, tilted.terms + 1):
        gap = (m - 1.0) - excess
        variance += narrow(tilted.rise_from_empty[m] / first_mass) * gap * gap
    busy = first_mass / slack
    spread = Spread(lanes(1.0), excess + further, variance)
    return Sums(busy, busy * (1.0 + excess + further), spread, zero, zero, zero)
