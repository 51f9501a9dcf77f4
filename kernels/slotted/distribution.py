"""All state probabilities, by balancing each cut from the top state down.

u(n) P(n) = Σ_m D(n + m, m) P(n + m). A first pass finds the total and a second writes, so memory
does not grow with N.
"""

import math

from queuesweep.kernels.arrays import UNSTABLE, Floats, Integers, Statuses
from queuesweep.kernels.jit import kernel, routine
from queuesweep.kernels.simd import (
    Lanes,
    Strip,
    Wide,
    any_lane,
    flag,
    highest,
    is_zero,
    keep_loops_rolled,
    lanes,
    load,
    load_column,
    minimum,
    narrow,
    power,
    store,
    store_where,
    where,
    where_wide,
    wide,
    wide_strip,
    workspace,
)
from queuesweep.kernels.slotted.chain import CHAIN_STRIPS, Chain, enter, next_chain
from queuesweep.kernels.slotted.queues import Queues
from queuesweep.kernels.slotted.unlimited import decay


def scratch(depth: int) -> Floats:
    return workspace(CHAIN_STRIPS + 1, depth + 3, wide=True)


@routine
def _descend(
    chain: Chain,
    capacity: Lanes,
    top: Lanes,
    root: Lanes,
    inflow: Strip[Wide],
    weight: Wide,
    out: Floats,
    offset: int,
    states: int,
) -> Wide:
    """Writes the first `states` probabilities, taking the top one as `weight`; returns their total.

    Where `top` is infinite, `weight` belongs to the base, and the total leaves out all above it.
    """
    keep_loops_rolled()
    depth, base, endless = chain.depth, chain.base, top == math.inf
    first = int(highest(where(endless, base + depth, top)))
    for m in range(depth + 2):
        inflow[m] = wide(0.0)
    step, total = enter(chain, min(first, base)), wide(0.0)
    for n in range(first, -1, -1):
        if n < base:
            step = enter(chain, n)
        chance = where_wide(top == n, weight, inflow[1] / step.rise)
        if n >= base and any_lane(endless):
            chance = where_wide(endless, weight * power(wide(root), lanes(n - base)), chance)
        total += where_wide(endless & (n > base), 0.0, chance)
        for m in range(1, min(n, depth) + 1):
            fall = where_wide(capacity == n, chain.fall_when_full[m], chain.fall[m])
            inflow[m] = inflow[m + 1] + fall * chance
        if n < states:
            store(out, chain.series, offset + n, narrow(chance))
    return total


@kernel
def distribute(
    queues: Queues,
    order: Integers,
    N: Floats,
    out: Floats,
    certain: float,
    status: Statuses,
    work: Floats,
) -> None:
    """`out` arrives holding zeros. Its rows will sum to `certain`."""
    inflow, states = wide_strip(work, CHAIN_STRIPS), out.shape[2]
    start = 0
    while start < len(order):
        chain, start = next_chain(queues, order, start, work)
        series, base = chain.series, chain.base
        largest = highest(load_column(N, series, N.shape[1] - 1))
        ceiling, root, gap = lanes(math.inf), lanes(0.0), lanes(1.0)
        for n in range(int(min(base, largest)) + 1):
            ceiling = minimum(ceiling, where(is_zero(enter(chain, n).rise), n, math.inf))
        if largest == math.inf:
            root, gap = decay(chain, enter(chain, base))
        for column in range(N.shape[1]):
            capacity = load_column(N, series, column)
            top, offset = minimum(capacity, ceiling), column * states
            endless = top == math.inf
            unstable = endless & (load(queues.slack, series) <= 0.0)
            flag(status, series, column, unstable, UNSTABLE)
            total = _descend(chain, capacity, top, root, inflow, wide(1.0), out, offset, 0)
            weight = where_wide(
                unstable, 0.0, wide(certain) / (total + where(endless, root / gap, 0.0))
            )
            _descend(chain, capacity, top, root, inflow, weight, out, offset, states)
            if any_lane(endless):
                for n in range(base + 1, states):
                    weight *= root
                    store_where(out, series, offset + n, endless, narrow(weight))
