"""The last few values of the pass, and their scale."""

from typing import NamedTuple

from queuesweep.kernels.jit import inline
from queuesweep.kernels.simd import (
    Lanes,
    Mask,
    Strip,
    exponent,
    flushed,
    inverse_scale,
    lanes,
)

# A step multiplies h by little more than the inverse of this, so h stays below 2^1000.
SMALLEST_CHANCE = 2.0**-200
_START_BITS = 250.0
_START, _RESCALE_ABOVE, _NEGLIGIBLE = 2.0**_START_BITS, 2.0**780, 2.0**-1000


class Window(NamedTuple):
    mass: Strip[Lanes]
    number: Strip[Lanes]
    fall: Strip[Lanes]  # D(n, m) / u(n)


class Scale(NamedTuple):
    """What a reward of 1 counts as: 2^bits, and that as a double, or 0 if it is too small."""

    unit: Lanes
    bits: Lanes


@inline
def first_scale() -> Scale:
    return Scale(lanes(_START), lanes(_START_BITS))


@inline
def is_large(mass: Lanes) -> Mask:
    return mass > _RESCALE_ABOVE


@inline
def rescaled(window: Window, newest: int, count: int, scale: Scale) -> Scale:
    factor = inverse_scale(window.mass[newest]) * _START
    for back in range(count):
        window.mass[newest - back] = flushed(window.mass[newest - back] * factor, _NEGLIGIBLE)
        window.number[newest - back] = flushed(window.number[newest - back] * factor, _NEGLIGIBLE)
    return Scale(flushed(scale.unit * factor, _NEGLIGIBLE), scale.bits + exponent(factor))
