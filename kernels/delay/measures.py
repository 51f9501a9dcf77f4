"""Fills the delay measures of any model that can describe its `Line`."""

from collections.abc import Callable

import numpy as np

from queuesweep.kernels.arrays import (
    Floats,
    Integers,
    LimitError,
    Outputs,
    for_each,
    lane_order,
    take,
    wanted,
)
from queuesweep.kernels.delay.march import MAX_SLOTS, Outs, march
from queuesweep.kernels.delay.start import Line, start_of
from queuesweep.kernels.simd import WIDTH, workspace

DELAY_MEASURES = frozenset(Outs._fields)
_STATES_AT_ONCE = 2**18
_NO_QUANTILE, _NO_DEADLINE = np.zeros(1), np.full(1, -1.0)


def solve_delays(
    out: Outputs,
    N: Floats,
    line_of: Callable[[Integers, Floats], Line],
    quantile: Floats = _NO_QUANTILE,
    deadline: Floats = _NO_DEADLINE,
) -> None:
    """`line_of` describes some of the series, each at the capacity given."""
    count = len(out["status"])
    if "deadline_miss" not in out:
        deadline = _NO_DEADLINE
    for column in range(N.shape[1]):
        capacities, order = for_each(N[:, column], count), lane_order(count, N[:, column])
        while len(order):
            # From the largest capacity down, which is the one that bounds the memory.
            group = max(WIDTH, _STATES_AT_ONCE // int(capacities[order[-1]]))
            order, series = order[:-group], order[-group:]
            line = line_of(series, capacities[series])
            found = _march(
                out, line, capacities[series], take(quantile, series), take(deadline, series)
            )
            for name, values in found.items():
                target = out[name]
                values = values.reshape(len(series), *target.shape[2:])
                target[series, column] = (
                    np.maximum(target[series, column], values) if name == "status" else values
                )


def _march(
    out: Outputs, line: Line, capacity: Floats, quantile: Floats, deadline: Floats
) -> Outputs:
    count = len(capacity)
    found = {
        name: np.zeros((count, out[name][0, 0].size), out[name].dtype)
        for name in ("status", *Outs._fields)
        if name in out
    }
    start = start_of(line, capacity)
    advance = np.ascontiguousarray(line.advance)
    work = workspace(3, max(start.waiting.shape[1], advance.shape[1]) + 1)
    outs = Outs(*wanted(found, *Outs._fields))
    start = start._replace(waiting=np.ascontiguousarray(start.waiting))
    if not march(
        start,
        advance,
        line.servers,
        line.finish,
        quantile,
        deadline,
        np.arange(count),
        outs,
        found["status"],
        work,
    ):
        raise LimitError(f"delays reach past {MAX_SLOTS:,} slots, the limit for delay quantiles")
    return found
