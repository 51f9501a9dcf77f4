"""Steps above state K, where h(n) = reward(n) / u + Σ fall(m) h(n − m) with constant falls."""

from collections.abc import Callable
from typing import NamedTuple

from queuesweep.kernels.arrays import Integers
from queuesweep.kernels.jit import inline, routine
from queuesweep.kernels.simd import any_lane, fma, lanes, stack_strip
from queuesweep.kernels.slotted.fast.measures import Full, Results, derive
from queuesweep.kernels.slotted.fast.window import Scale, Window, is_large, rescaled

MOST_IN_REGISTERS = 8
# In memory the window slides this far before it is copied back.
SLIDE = 64


class Stretch(NamedTuple):
    """From state n, through the capacities in the slots `first` to `last` − 1."""

    n: int
    depth: int
    capacities: Integers
    first: int
    last: int


def unrolled(depth: int) -> Callable[[Window, Stretch, Full, Scale, Results], Scale]:
    """With a constant depth every loop over it unrolls, and a step touches no memory."""

    def advance_unrolled(
        window: Window, stretch: Stretch, full: Full, scale: Scale, results: Results
    ) -> Scale:
        held, newest = Window(stack_strip(), stack_strip(), stack_strip()), stretch.depth
        for m in range(depth):
            held.mass[depth - m] = window.mass[newest - m]
            held.number[depth - m] = window.number[newest - m]
            held.fall[m], held.mass[0] = window.fall[depth - m], lanes(0.0)
        n, state, at_top = stretch.n, lanes(stretch.n), scale.unit * full.per_rise
        for slot in range(stretch.first, stretch.last):
            stop = stretch.capacities[slot]
            while n < stop:
                if any_lane(is_large(held.mass[depth])):
                    scale = rescaled(held, depth, depth, scale)
                    at_top = scale.unit * full.per_rise
                n, state = n + 1, state + 1.0
                mass, number = at_top, at_top * state
                for m in range(depth):
                    # Shifting within this loop keeps LLVM from making the shift a call to memmove.
                    held.mass[m], held.number[m] = held.mass[m + 1], held.number[m + 1]
                    mass = fma(held.fall[m], held.mass[m], mass)
                    number = fma(held.fall[m], held.number[m], number)
                held.mass[depth], held.number[depth] = mass, number
            below = lanes(0.0)
            for m in range(depth):
                below = fma(held.fall[m], held.mass[m], below)
            derive(results, slot, full, scale, below, held.number[depth])
        for m in range(depth):
            window.mass[newest - m] = held.mass[depth - m]
            window.number[newest - m] = held.number[depth - m]
        return scale

    return advance_unrolled


_up_to_1, _up_to_2, _up_to_4, _up_to_6, _up_to_8 = (
    routine(unrolled(depth)) for depth in (1, 2, 4, 6, MOST_IN_REGISTERS)
)


@inline
def _slide_back(window: Window, at: int, depth: int) -> None:
    for m in range(depth + 1):
        window.mass[m] = window.mass[at - depth + m]
        window.number[m] = window.number[at - depth + m]


@routine
def advance(window: Window, stretch: Stretch, full: Full, scale: Scale, results: Results) -> Scale:
    """The newest h is at index `depth`, before and after."""
    n, depth, at = stretch.n, stretch.depth, stretch.depth
    mass, number, fall = window
    for slot in range(stretch.first, stretch.last):
        while n < stretch.capacities[slot]:
            if any_lane(is_large(mass[at])):
                scale = rescaled(window, at, depth, scale)
            if at == depth + SLIDE:
                _slide_back(window, at, depth)
                at = depth
            n, at, new_mass = n + 1, at + 1, scale.unit * full.per_rise
            new_number = new_mass * n
            for m in range(depth, 0, -1):
                new_mass = fma(fall[m], mass[at - m], new_mass)
                new_number = fma(fall[m], number[at - m], new_number)
            mass[at], number[at] = new_mass, new_number
        below = lanes(0.0)
        for m in range(depth, 0, -1):
            below = fma(fall[m], mass[at - m], below)
        derive(results, slot, full, scale, below, number[at])
    _slide_back(window, at, depth)
    return scale


@inline
def advance_in_registers(
    window: Window, stretch: Stretch, full: Full, scale: Scale, results: Results
) -> Scale:
    """`advance`, but faster for a few servers. An odd depth needs fall[depth + 1] = 0."""
    depth = stretch.depth
    if depth == 1:
        return _up_to_1(window, stretch, full, scale, results)
    if depth == 2:
        return _up_to_2(window, stretch, full, scale, results)
    if depth <= 4:
        return _up_to_4(window, stretch, full, scale, results)
    if depth <= 6:
        return _up_to_6(window, stretch, full, scale, results)
    if depth <= MOST_IN_REGISTERS:
        return _up_to_8(window, stretch, full, scale, results)
    return advance(window, stretch, full, scale, results)
