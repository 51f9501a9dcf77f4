"""Takes each tile of series through its first states, and on through its capacities."""

import functools
import math
from collections.abc import Callable

import numpy as np

from queuesweep.kernels.arrays import Floats, Integers, Statuses
from queuesweep.kernels.jit import inline, variant
from queuesweep.kernels.simd import (
    WIDTH,
    Lanes,
    highest,
    keep_loops_rolled,
    lanes,
    load,
    load_column,
    lowest,
    stack_strip,
    strip,
    tile,
    where,
    workspace,
)
from queuesweep.kernels.slotted.fast.bottom import Tables, enter, make_room, tabulate
from queuesweep.kernels.slotted.fast.measures import USUAL, Full, Results, derive, write
from queuesweep.kernels.slotted.fast.steady import SLIDE, Stretch, advance, advance_in_registers
from queuesweep.kernels.slotted.fast.window import Window, first_scale
from queuesweep.kernels.slotted.queues import Queues

MAX_SERVERS = 4096
# Beyond this, doubling in wide numbers beats stepping in doubles.
MAX_CAPACITY = 16_384


def scratch(depth: int) -> tuple[Integers, Floats]:
    return np.empty(WIDTH, np.int64), workspace(7, depth + SLIDE + 2)


@inline
def _distinct(own: Lanes, capacities: Integers) -> int:
    """Lists the capacities of a tile whose series each have their own."""
    count, following = 0, lowest(own)
    while following < math.inf:
        capacities[count], count = following, count + 1
        following = lowest(where(own > following, own, math.inf))
    return count


@inline
def _keep_own(
    results: Results, own: Lanes, capacities: Integers, count: int, measures: int
) -> None:
    for slot in range(1, count):
        for at in range(0, measures * WIDTH, WIDTH):
            results.values[at] = where(
                own == capacities[slot], results.values[at + slot], results.values[at]
            )


@functools.cache
def compiled(binomial: bool, in_registers: bool) -> Callable[..., bool]:
    onward = advance_in_registers if in_registers else advance

    @variant(f"{'binomial' if binomial else 'drawn'}_{in_registers:d}")
    def climb(
        queues: Queues,
        order: Integers,
        N: Floats,
        columns: int,
        outs: tuple[Floats, ...],
        status: Statuses,
        capacities: Integers,
        work: Floats,
    ) -> bool:
        """The last two arguments are `scratch`. Returns whether any series was declined."""
        keep_loops_rolled()
        window = Window(strip(work, 0), strip(work, 1), strip(work, 2))
        tables = Tables(strip(work, 3), strip(work, 4), strip(work, 5), strip(work, 6))
        results = Results(stack_strip(), len(outs[4]) + len(outs[5]) + len(outs[6]) > 0)
        shared, any_declined = len(N) == 1, False
        for start in range(0, len(order), WIDTH):
            series = tile(order, start, len(order))
            depth = int(highest(load(queues.servers, series)))
            bottom, declined = tabulate(queues, series, binomial, depth, tables, status)
            any_declined |= declined
            p, own, service = bottom.p, load_column(N, series, 0), lanes(0.0)
            for n in range(0 if binomial else depth):
                service += tables.joining[n]
            n, scale, full = -1, first_scale(), Full(p, p, p, p, p)
            for first in range(0, columns, WIDTH):
                count = min(WIDTH, columns - first) if shared else _distinct(own, capacities)
                for slot in range(count if shared else 0):
                    capacities[slot] = N[0, first + slot]
                slot = 0
                while n < depth and slot < count:
                    n += 1
                    scale, joining = make_room(window, n, scale), tables.joining[n]
                    busy = tables.tail[min(n, 1)]
                    full = Full(p, tables.per_rise[n], tables.idle[n], busy, service)
                    if n == capacities[slot]:
                        # A full queue has no binomial server for the arrival, even if K > N.
                        below = enter(window, bottom, n, scale, lanes(0.0) if binomial else joining)
                        derive(results, slot, full, scale, below, window.number[n])
                        slot += 1
                    enter(window, bottom, n, scale, joining)
                    if binomial:
                        service += joining
                if slot < count:
                    stretch = Stretch(n, depth, capacities, slot, count)
                    scale = onward(window, stretch, full, scale, results)
                    n = capacities[count - 1]
                if not shared:
                    measures = len(outs) if results.with_others else USUAL
                    _keep_own(results, own, capacities, count, measures)
                write(outs, series, first, count if shared else 1, results)
        return any_declined

    return climb
