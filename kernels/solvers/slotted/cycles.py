"""The first-passage recursion of `boundary` at every state, as the weights that `delay` needs.

The way from n up to n + 1 is a cycle of the chain with capacity n, so the ratio of two h(n) is that
of two long-run means. With K > N a full queue differs, since it has no server for an arrival. But
then everyone is in service, and R is in proportion to n whatever the deadline. So that changes the
miss by one factor, which is put into the departures.
"""

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Mask,
    Strip,
    Wide,
    all_lanes,
    any_lane,
    highest,
    keep_loops_rolled,
    lanes,
    load,
    minimum,
    narrow,
    no_lanes,
    series_at_once,
    strip,
    strip_like,
    tile,
    tile_strip,
    where,
    wide,
    workspace,
)
from queuesweep.kernels.solvers.delay.capacities import DEPARTED, OWN, Cycles, power_of_two_in
from queuesweep.kernels.solvers.slotted.boundary import REWARDS, Passages, earned_below, place
from queuesweep.kernels.solvers.slotted.transitions import (
    SlottedQueues,
    SlottedTile,
    Transitions,
    empty_state,
    fill_falls,
    free_at_least,
    load_tile,
    next_state,
)

# What the ring holds of each state: h for all departures, h for the departures of those already
# present, and the power of two in the first.
_DEPARTURES, _OF_PRESENT, _SCALE = range(3)


def fill_cycles(queues: SlottedQueues, cycles: Cycles) -> Floats:
    """Returns the unit of the rewards: the chance that a lone customer leaves."""
    ring = 2 ** cycles.depth.bit_length()
    work = workspace(5, max(cycles.depth + 3, REWARDS * ring), wide=True)
    _fill(queues, cycles, np.arange(len(cycles.top)), ring - 1, work)
    return queues.s if queues.binomial else np.array(queues.free_tails[queues.free_row, 1])


@inline
def _chance_to_leave(queue: SlottedTile, position: int) -> Lanes:
    if queue.binomial:
        return where(queue.servers >= position, queue.s, 0.0)
    return free_at_least(queue, position)


@inline
def _fill_own_falls(
    queue: SlottedTile, state: Transitions, full: Mask, own_depth: Lanes, falls: Strip[Wide]
) -> None:
    keep_loops_rolled()
    fill_falls(queue, state, full, state.per_rise, falls)
    for m in range(1, min(state.n, queue.depth) + 1):
        falls[m] = where(own_depth >= m, falls[m], 0.0)


@kernel
def _fill(queues: SlottedQueues, cycles: Cycles, order: Integers, ring: int, work: Floats) -> None:
    keep_loops_rolled()
    one, zero = wide(1.0), wide(0.0)
    falls, fresh = strip_like(one, work, 0), strip_like(one, work, 1)
    passages = Passages(strip_like(one, work, 2), strip(work, 2), ring, 0)
    totals = passages.totals
    for begin in range(0, len(order), series_at_once()):
        series, weights = tile(order, begin, len(order)), tile_strip(cycles.weights, begin)
        base, own_depth = load(queues.base, series), load(queues.depth, series)
        depth = int(highest(minimum(own_depth, cycles.depth)))
        queue = load_tile(queues, series, one, depth, queues.binomial, queues.profiled)
        state = empty_state(queue, strip_like(one, work, 3), strip_like(one, work, 4))
        for m in range(depth + 1):
            falls[m] = zero
        present, own, own_departures, out_of_reach = lanes(0.0), zero, zero, no_lanes()
        for n in range(int(highest(load(cycles.top, series))) + 1):
            reach, changing = min(n, depth), base + 1.0 >= n
            if any_lane(changing):
                if n:
                    out_of_reach |= state.cannot_rise & changing
                    state, present = next_state(queue, state), present + _chance_to_leave(queue, n)
                # Above a state that the chain cannot rise from, each h repeats the one before.
                _fill_own_falls(queue, state, no_lanes(), own_depth, fresh)
                for m in range(1, reach + 1):
                    fall = where(out_of_reach, 1.0 if m == 1 else 0.0, fresh[m])
                    falls[m] = where(changing, fall, falls[m])
                time = where(out_of_reach, 0.0, state.per_rise)
                at_once = state.arrival * where(queue.sync, 0.0, _chance_to_leave(queue, n + 1))
                own = where(changing, time * queue.s, own)
                own_departures = where(changing, time * (at_once + present), own_departures)

            departed = earned_below(passages, falls, n, reach, _DEPARTURES, own_departures)
            totals[place(passages, n, _DEPARTURES)] = departed
            totals[place(passages, n, _SCALE)] = scale = power_of_two_in(departed)
            per_scale, at = one / scale, n * (cycles.depth + 2)
            weights[at + OWN] = narrow(own * per_scale) if n else lanes(0.0)
            for m in range(1, reach + 1):
                earlier = falls[m] * totals[place(passages, n - m, _SCALE)]
                weights[at + OWN + m] = narrow(earlier * per_scale)
            for m in range(reach + 1, min(n, cycles.depth) + 1):
                weights[at + OWN + m] = lanes(0.0)

            spare_servers = (queue.servers > n) & ~queue.sync & ~out_of_reach & queue.binomial
            if any_lane(spare_servers):
                own_present = state.per_rise * present
                of_present = earned_below(passages, falls, n, reach, _OF_PRESENT, own_present)
                totals[place(passages, n, _OF_PRESENT)] = of_present
                _fill_own_falls(queue, state, all_lanes(), own_depth, fresh)
                full = earned_below(passages, fresh, n, reach, _DEPARTURES, own_present)
                full /= earned_below(passages, fresh, n, reach, _OF_PRESENT, own_present)
                departed = where(spare_servers, of_present * full, departed)
            weights[at + DEPARTED] = narrow(departed * per_scale)
