"""The weights that `delay` needs for `batch`. No P(n) depends on N, so a total is a running sum."""

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import kernel
from queuesweep.kernels.machinery.simd import (
    highest,
    keep_loops_rolled,
    load,
    mantissa,
    narrow,
    series_at_once,
    strip_like,
    tile,
    tile_strip,
    wide,
    workspace,
)
from queuesweep.kernels.solvers.delay.capacities import DEPARTED, OWN, Cycles, power_of_two_in
from queuesweep.kernels.solvers.renewal.recurrence import shift_window
from queuesweep.kernels.solvers.upward.transitions import BatchQueues, load_tile


def fill_cycles(queues: BatchQueues, cycles: Cycles) -> None:
    """The unit of the rewards is s."""
    work = workspace(2, int(queues.arrivals.depth.max()) + 2, wide=True)
    _fill(queues, cycles, np.arange(len(cycles.top)), work)


@kernel
def _fill(queues: BatchQueues, cycles: Cycles, order: Integers, work: Floats) -> None:
    keep_loops_rolled()
    one = wide(1.0)
    coefficients, window = strip_like(one, work, 0), strip_like(one, work, 1)
    for begin in range(0, len(order), series_at_once()):
        series, weights = tile(order, begin, len(order)), tile_strip(cycles.weights, begin)
        depth, top = int(highest(load(queues.arrivals.depth, series))), load(cycles.top, series)
        queue = load_tile(queues, series, one, depth, coefficients, window)
        window[depth + 1] = wide(0.0)
        departed, levels = queue.served_at_once * queue.s, int(highest(top))
        scale = power_of_two_in(departed)
        for n in range(1, levels + 1):
            chance = window[1]
            # Flow across the cuts above the last level cannot matter.
            shift_window(coefficients, window, min(depth, levels - n + 1), chance)
            own, at = chance * queue.s, n * (cycles.depth + 2)
            departed += own
            before, scale = scale, power_of_two_in(departed)
            weights[at + DEPARTED] = mantissa(departed)
            weights[at + OWN], weights[at + OWN + 1] = narrow(own / scale), narrow(before / scale)
