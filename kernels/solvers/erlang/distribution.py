"""The chance of each number present. One pass sums the weights, and a second shares them out.

Both are in wide numbers, since the chances span any range.
"""

import math

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Wide,
    highest,
    is_zero,
    lanes,
    load,
    narrow,
    series_at_once,
    store,
    tile,
    where,
    wide,
)
from queuesweep.kernels.solvers.erlang.birth_death import ANY, empty_state, next_state
from queuesweep.kernels.solvers.erlang.rates import ErlangQueues, ErlangTile, load_tile


@inline
def _sum_weights(queue: ErlangTile, end: Lanes) -> tuple[Wide, Wide, Lanes]:
    """The total weight up to the state `end`, that state's own, and the lowest recurrent state."""
    state = empty_state(queue)[0]
    total, weight_of_end, lowest = state.weight, state.weight, lanes(0.0)
    for n in range(1, int(highest(end)) + 1):
        state, restarts = next_state(queue, True, ANY, float(n), state)
        lowest = where(restarts & (end >= n), n, lowest)
        total = where(end >= n, where(restarts, 0.0, total) + state.weight, total)
        weight_of_end = where(end == n, state.weight, weight_of_end)
    return total, weight_of_end, lowest


@kernel
def distribution(
    queues: ErlangQueues, N: Floats, ends: Floats, beyond: Floats, order: Integers, out: Floats
) -> None:
    """The states above `ends` weigh `beyond` times as much as that one. `out` arrives as zeros."""
    for start in range(0, len(order), series_at_once()):
        series = tile(order, start, len(order))
        queue, tail = load_tile(queues, series, wide(1.0)), load(beyond, series)
        total, weight_of_end, lowest = _sum_weights(queue, load(ends, series))
        total += weight_of_end * where(tail < math.inf, tail, 0.0)
        stable = (tail < math.inf) | is_zero(weight_of_end)
        last, state = where(stable, load(N, series), -1.0), empty_state(queue)[0]
        for n in range(min(out.shape[1], int(min(highest(last), 1e18)) + 1)):
            if n:
                state = next_state(queue, True, ANY, float(n), state)[0]
            recurrent = (lowest <= n) & (last >= n)
            store(out, series, n, where(recurrent, narrow(state.weight / total), 0.0))
