"""The chance of every state, by balancing each cut from the top state down, as the plain form does.

    P(n) = flows[1] / u(n),  then  flows[m] = flows[m + 1] + D(n, m) P(n)

    flows[depth] … flows[2]  flows[1] │ P(n + 1) … P(N)
                      n − 1         n │

The weights of the states that are wanted are kept until their total is known.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from queuesweep.kernels.machinery.arrays import UNSTABLE, Floats, Integers, Statuses
from queuesweep.kernels.machinery.jit import inline, routine, variant
from queuesweep.kernels.machinery.measures import write_columns
from queuesweep.kernels.machinery.precision import DECLINED
from queuesweep.kernels.machinery.rescaling import UNIT, is_out_of_range
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    Mask,
    Number,
    Tile,
    Wide,
    any_lane,
    exponent,
    flag,
    floor,
    highest,
    is_zero,
    keep_loops_rolled,
    lanes,
    like,
    load,
    load_column,
    maximum,
    minimum,
    narrow,
    no_lanes,
    series_at_once,
    shifted,
    stack_strip,
    store_where,
    strip,
    strip_like,
    tile,
    where,
    wide,
    workspace,
)
from queuesweep.kernels.solvers.renewal.recurrence import (
    rescale_window,
    root_and_gap,
    set_limiting_window,
    shift_window,
)
from queuesweep.kernels.solvers.slotted.transitions import (
    SlottedQueues,
    SlottedTile,
    Transitions,
    departures_of,
    fill_falls,
    load_tile,
    transitions_of,
)

_FALLS, _FLOWS, _TAILS, _OTHER_TAILS = range(4)  # the strips of the scratch memory
_WEIGHTS, _BITS = range(2)  # of each state: its weight, divided by 2 to the power of its bits


class Descent(NamedTuple):
    """Where a pass starts."""

    series: Tile
    base: int  # the highest in the tile
    own_depth: Lanes
    capacity: Lanes
    top: Lanes  # the highest state, or the base if there is none
    root: Lanes  # the ratio of the infinitely many states above `top`, or 0


def scratch(depth: int, states: int, in_wide: bool) -> tuple[Floats, Floats]:
    """The last two arguments of the kernel."""
    return workspace(4, depth + 3, wide=in_wide), workspace(2, states, wide=in_wide)


@routine
def _enter_state(queue: SlottedTile, descent: Descent, n: int, work: Floats) -> Transitions:
    """Also leaves the falls of state n in their strip."""
    keep_loops_rolled()
    one = queue.one
    falls, tails = strip_like(one, work, _FALLS), strip_like(one, work, _TAILS)
    with_arrival = departures_of(queue, n + 1, strip_like(one, work, _OTHER_TAILS))
    state = transitions_of(queue, n, departures_of(queue, n, tails), with_arrival)
    fill_falls(queue, state, descent.capacity == n, one, falls)
    reached = descent.top >= min(n, descent.base)
    for m in range(1, queue.depth + 1):
        falls[m] = where(reached & (descent.own_depth >= m) & (m <= n), falls[m], 0.0)
    return state


@inline
def _in_halves(one: Number, scale: Wide) -> tuple[Number, Number]:
    """Two factors that doubles can hold, whenever the scaled weight is large enough to see."""
    half = floor(0.5 * maximum(exponent(scale), -4096.0))
    return like(one, shifted(scale, 0.0 - half)), like(one, shifted(1.0, half))


@routine
def _descend(queue: SlottedTile, descent: Descent, states: int, work: Floats, kept: Floats) -> Wide:
    """Returns the total of the weights up to `top`, and keeps those of the first `states`."""
    keep_loops_rolled()
    one, depth, top = queue.one, queue.depth, descent.top
    falls, flows = strip_like(one, work, _FALLS), strip_like(one, work, _FLOWS)
    weights, weight_bits = strip_like(one, kept, _WEIGHTS), strip(kept, _BITS)
    for m in range(depth + 2):
        flows[m] = like(one, 0.0)
    first, bits, before_rescaling, per_rise = int(highest(top)), lanes(0.0), wide(0.0), one
    flow = total = flows[1]
    any_infinite = any_lane(descent.root > 0.0)
    for n in range(first + 1, states):
        weights[n], weight_bits[n] = flow, bits
    for n in range(first, -1, -1):
        if n == first or n < descent.base:
            per_rise = _enter_state(queue, descent, n, work).per_rise
        out_of_range = is_out_of_range(flow) & ~is_zero(flow)
        if any_lane(out_of_range):
            before_rescaling += shifted(where(out_of_range, total, 0.0), bits)
            bits += rescale_window(flows, depth, out_of_range)
            flow, total = flows[1], where(out_of_range, 0.0, total)
        weight = where(top == n, UNIT, flow * per_rise)
        flow, total = shift_window(falls, flows, depth, weight), total + weight
        if any_infinite and any_lane((top == n) & (descent.root > 0.0)):
            set_limiting_window(falls, flows, depth, descent.root, top == n)
            flow = flows[1]
        if n < states:
            weights[n], weight_bits[n] = weight, bits
    return before_rescaling + shifted(total, bits)


@inline
def _write_chances(
    one: Number, kept: Floats, scale: Wide, certain: float, out: Floats, series: Tile, offset: int
) -> None:
    """The kept weights, times `scale`."""
    keep_loops_rolled()
    weights, weight_bits = strip_like(one, kept, _WEIGHTS), strip(kept, _BITS)
    states, buffer, bits = out.shape[2], stack_strip(), weight_bits[0]
    halves = _in_halves(one, shifted(scale, bits))
    for n in range(states):
        if any_lane(weight_bits[n] != bits):
            bits = weight_bits[n]
            halves = _in_halves(one, shifted(scale, bits))
        slot = n & (WIDTH - 1)
        buffer[slot] = minimum(narrow(weights[n] * halves[0] * halves[1]), certain)
        if slot == WIDTH - 1 or n == states - 1:
            write_columns(out, series, offset + n - slot, slot + 1, buffer, 0)


@inline
def _find_ceiling(queue: SlottedTile, descent: Descent, work: Floats) -> tuple[Lanes, Mask, Number]:
    """The lowest state that the chain cannot rise from, or inf; whether that is only because
    doubles cannot hold its chance; and the chance to rise from the base."""
    keep_loops_rolled()
    ceiling, too_rare, rise = lanes(math.inf), no_lanes(), queue.one
    for n in range(descent.base + 1):
        state = _enter_state(queue, descent, n, work)
        stops, rise = state.cannot_rise & (ceiling > n), 1.0 / state.per_rise
        ceiling, too_rare = where(stops, n, ceiling), too_rare | (stops & state.too_rare)
    return ceiling, too_rare, rise


@inline
def _write_geometric_tail(
    out: Floats, offset: int, descent: Descent, infinite: Mask, chance_of_top: Wide
) -> None:
    keep_loops_rolled()
    chance = chance_of_top
    for n in range(1, out.shape[2]):
        above = descent.top < n
        chance = where(above, chance * descent.root, chance)
        store_where(out, descent.series, offset + n, infinite & above, narrow(chance))


@functools.cache
def compiled(in_wide: bool) -> Callable[..., bool]:
    number = wide if in_wide else lanes

    @variant("wide" if in_wide else "doubles")
    def distribution(
        queues: SlottedQueues,
        order: Integers,
        N: Floats,
        out: Floats,
        certain: float,
        status: Statuses,
        work: Floats,
        kept: Floats,
    ) -> bool:
        """Each distribution sums to `certain`. Returns whether any point was declined."""
        keep_loops_rolled()
        one, zero, states, any_declined = number(1.0), lanes(0.0), out.shape[2], False
        for start in range(0, len(order), series_at_once()):
            series = tile(order, start, len(order))
            largest, own_depth = load_column(N, series, N.shape[1] - 1), load(queues.depth, series)
            own_base, slack = load(queues.base, series), load(queues.slack, series)
            base = int(highest(minimum(own_base, largest)))
            depth = int(highest(minimum(own_depth, largest)))
            queue = load_tile(queues, series, one, depth, queues.binomial, queues.profiled)
            descent = Descent(series, base, own_depth, zero - 1.0, largest, zero)
            ceiling, too_rare, rise = _find_ceiling(queue, descent, work)
            root, gap, falls = zero, zero + 1.0, strip_like(one, work, _FALLS)
            stable = (minimum(largest, ceiling) == math.inf) & (slack > 0.0)
            if any_lane(stable):
                for m in range(1, depth + 1):
                    falls[m] /= rise
                root, gap = root_and_gap(falls, depth, like(one, slack) / rise, stable)

            for column in range(N.shape[1]):
                capacity, offset = load_column(N, series, column), column * states
                infinite = minimum(capacity, ceiling) == math.inf
                top = where(infinite, own_base, minimum(capacity, ceiling))
                ratio, unstable = where(infinite, root, 0.0), infinite & ~stable
                descent = Descent(series, base, own_depth, capacity, top, ratio)
                total = _descend(queue, descent, states, work, kept)
                scale = where(unstable, 0.0, certain / (total + UNIT * ratio / gap))
                _write_chances(one, kept, scale, certain, out, series, offset)
                if any_lane(infinite):
                    _write_geometric_tail(out, offset, descent, infinite, scale * UNIT)
                declined = too_rare & (capacity >= ceiling)
                flag(status, series, column, unstable, UNSTABLE)
                flag(status, series, column, declined, DECLINED)
                any_declined |= any_lane(declined)
        return any_declined

    return distribution
