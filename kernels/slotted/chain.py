"""The transitions of one tile of queues, in wide numbers."""

from typing import NamedTuple

from queuesweep.kernels.arrays import Floats, Integers
from queuesweep.kernels.binomial import at_least_vanishing, fill_tails
from queuesweep.kernels.jit import inline, routine
from queuesweep.kernels.simd import (
    WIDTH,
    Lanes,
    Mask,
    Strip,
    Tile,
    Wide,
    fma,
    highest,
    keep_loops_rolled,
    lanes,
    law_rows,
    load,
    load_column,
    maximum,
    minimum,
    tile,
    where,
    where_wide,
    wide,
    wide_strip,
)
from queuesweep.kernels.slotted.queues import Queues

CHAIN_STRIPS = 4


class Chain(NamedTuple):
    queues: Queues
    series: Tile
    p: Lanes
    s: Lanes
    servers: Lanes
    sync: Mask
    depth: int
    base: int
    held: Strip[Wide]  # Pr{at least m leave}
    more: Strip[Wide]  # the same with one more eligible
    fall: Strip[Wide]  # D(n, m)
    fall_when_full: Strip[Wide]


class Step(NamedTuple):
    """What happens in one state, besides the falls."""

    factor: Lanes
    rise: Wide
    idle: Wide  # Pr{nobody leaves} if the state is the capacity
    busy: Wide  # its complement


@inline
def _entry(values: Floats, series: int) -> float:
    return float(values[min(series, len(values) - 1)])


@routine
def next_chain(queues: Queues, order: Integers, start: int, work: Floats) -> tuple[Chain, int]:
    """A tile of series that share their depth and base, and where the following one starts."""
    depth, base = _entry(queues.depth, order[start]), _entry(queues.base, order[start])
    stop = start + 1
    while stop < min(start + WIDTH, len(order)):
        if _entry(queues.depth, order[stop]) != depth or _entry(queues.base, order[stop]) != base:
            break
        stop += 1
    series = tile(order, start, stop)
    chain = Chain(
        queues,
        series,
        load(queues.p, series),
        load(queues.s, series),
        load(queues.servers, series),
        load(queues.sync, series) > 0.0,
        int(depth),
        int(base),
        wide_strip(work, 0),
        wide_strip(work, 1),
        wide_strip(work, 2),
        wide_strip(work, 3),
    )
    return chain, stop


@routine
def _departures(chain: Chain, eligible: int, tails: Strip[Wide], reach: int) -> Wide:
    """Sets tails[m] = Pr{at least m leave} up to `reach` + 1, and returns Pr{none leaves}."""
    keep_loops_rolled()
    queues = chain.queues
    busy = minimum(chain.servers, eligible)
    terms = minimum(busy, chain.depth)
    for m in range(reach + 2):
        tails[m] = wide(0.0)
    if eligible == 0:
        return wide(1.0)
    if queues.binomial:
        odds = wide(chain.s) / at_least_vanishing(wide(1.0 - chain.s))
        return where_wide(chain.s == 1.0, 0.0, fill_tails(tails, odds * busy, busy, terms))
    rows = law_rows(queues.offer_row, chain.series)
    for m in range(1, int(highest(terms)) + 1):
        tails[m] = wide(load_column(queues.offers, rows, m))
    return wide(load_column(queues.offers, rows, 0))


@routine
def enter(chain: Chain, n: int) -> Step:
    """Fills the chain's falls for state n, up to min(n, depth)."""
    keep_loops_rolled()
    queues, held, more = chain.queues, chain.held, chain.more
    reach = min(n, chain.depth)
    idle, idle_more = _departures(chain, n, held, reach), _departures(chain, n + 1, more, reach)
    rows = law_rows(queues.profile_row, chain.series)
    factor = load_column(queues.profile, rows, min(n, queues.profile.shape[1] - 1))
    arrival = wide(chain.p) * factor
    no_arrival = wide(maximum(fma(chain.p, 0.0 - factor, 1.0), 0.0))
    for m in range(1, reach + 1):
        without = no_arrival * held[m]
        fall = arrival * where_wide(chain.sync, held[m + 1], more[m + 1]) + without
        chain.fall[m] = fall
        # With binomial service a full queue has no server for the arrival, even if K > N.
        chain.fall_when_full[m] = arrival * held[m + 1] + without if queues.binomial else fall
    return Step(factor, arrival * where_wide(chain.sync, idle, idle_more), idle, held[1])


@routine
def service(chain: Chain, capacity: Lanes) -> Wide:
    """Mean departures per slot of a queue that never runs short."""
    if chain.queues.binomial:
        return wide(chain.s) * minimum(chain.servers, capacity)
    rows = law_rows(chain.queues.offer_row, chain.series)
    total = lanes(0.0)
    for m in range(1, chain.depth + 1):
        total += where(chain.servers >= m, load_column(chain.queues.offers, rows, m), 0.0)
    return wide(total)
