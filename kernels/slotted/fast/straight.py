"""Many series with one capacity above a small K: straight-line code, for the usual measures.

With little work per series, the bookkeeping of `climb` would cost more than the arithmetic. This
does the same arithmetic with every index constant, at the price of a compilation for each K.
"""

import functools
from collections.abc import Callable

from queuesweep.kernels.arrays import Floats, Integers, Statuses
from queuesweep.kernels.jit import inline, variant
from queuesweep.kernels.simd import WIDTH, stack_strip, tile
from queuesweep.kernels.slotted.fast.bottom import Bottom, Tables, enter, make_room, tabulate
from queuesweep.kernels.slotted.fast.measures import Full, Results, write
from queuesweep.kernels.slotted.fast.steady import Stretch, unrolled
from queuesweep.kernels.slotted.fast.window import Scale, Window, first_scale
from queuesweep.kernels.slotted.queues import Queues


@inline
def _start(window: Window, bottom: Bottom) -> Scale:
    return first_scale()


@functools.cache
def _up_to(n: int) -> Callable[[Window, Bottom], Scale]:
    """Enters the states 0 to n. LLVM would not unroll so large a loop."""
    earlier = _up_to(n - 1) if n else _start

    @inline
    def states(window: Window, bottom: Bottom) -> Scale:
        scale = make_room(window, n, earlier(window, bottom))
        enter(window, bottom, n, scale, bottom.tables.joining[n])
        return scale

    return states


@functools.cache
def compiled(binomial: bool, depth: int) -> Callable[..., bool]:
    first_states, advance = _up_to(depth), inline(unrolled(depth))

    @variant(f"{'binomial' if binomial else 'drawn'}_{depth}")
    def straight(
        queues: Queues,
        order: Integers,
        capacity: Integers,
        outs: tuple[Floats, ...],
        status: Statuses,
    ) -> bool:
        """Returns whether any series was declined."""
        window = Window(stack_strip(), stack_strip(), stack_strip())
        results = Results(stack_strip(), False)
        tables = Tables(stack_strip(), stack_strip(), stack_strip(), stack_strip())
        any_declined = False
        for start in range(0, len(order), WIDTH):
            series = tile(order, start, len(order))
            bottom, declined = tabulate(queues, series, binomial, depth, tables, status)
            scale = first_states(window, bottom)
            full = Full(
                bottom.p, tables.per_rise[depth], tables.idle[depth], tables.tail[1], bottom.p
            )
            advance(window, Stretch(depth, depth, capacity, 0, 1), full, scale, results)
            write(outs, series, 0, 1, results)
            any_declined |= declined
        return any_declined

    return straight
