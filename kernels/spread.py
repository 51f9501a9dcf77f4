"""Variances of mixtures on the whole numbers, without cancellation.

E[n²] − E[n]² loses every digit when the mass sits on one large state. So a mean is kept as its
nearest whole number plus a small offset, and mixtures add only non-negative terms.
"""

from typing import NamedTuple

from queuesweep.kernels.jit import inline
from queuesweep.kernels.simd import Lanes, Mask, Wide, floor, lanes, narrow, where


class Spread(NamedTuple):
    centre: Lanes
    offset: Lanes
    variance: Lanes


@inline
def single_state(state: Lanes) -> Spread:
    return Spread(state, lanes(0.0), lanes(0.0))


@inline
def shares(first: Wide, second: Wide) -> tuple[Lanes, Lanes]:
    """The parts that two masses have of their sum."""
    total = first + second
    return narrow(first / total), narrow(second / total)


@inline
def blend(a: Spread, b: Spread, share_a: Lanes, share_b: Lanes) -> Spread:
    gap = (b.centre - a.centre) + (b.offset - a.offset)
    from_a = share_a >= share_b
    offset = where(from_a, a.offset + share_b * gap, b.offset - share_a * gap)
    whole = floor(offset + 0.5)
    variance = share_a * a.variance + share_b * b.variance + share_a * gap * share_b * gap
    return Spread(where(from_a, a.centre, b.centre) + whole, offset - whole, variance)


@inline
def where_spread(mask: Mask, yes: Spread, no: Spread) -> Spread:
    return Spread(
        where(mask, yes.centre, no.centre),
        where(mask, yes.offset, no.offset),
        where(mask, yes.variance, no.variance),
    )
