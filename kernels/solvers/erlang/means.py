"""The pass that takes each tile of queues through its capacities, and the sums at each."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from queuesweep.kernels.machinery import measures
from queuesweep.kernels.machinery.arrays import Floats, Integers, take_fields
from queuesweep.kernels.machinery.jit import inline, routine, variant
from queuesweep.kernels.machinery.measures import Results, record
from queuesweep.kernels.machinery.precision import DECLINED
from queuesweep.kernels.machinery.rescaling import UNIT
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Mask,
    Number,
    Strip,
    Tile,
    Wide,
    any_lane,
    exponent,
    flag,
    highest,
    is_zero,
    lanes,
    like,
    load,
    load_column,
    lowest,
    mantissa,
    maximum,
    minimum,
    multiply_add,
    narrow,
    series_at_once,
    shifted,
    stack_strip_like,
    store,
    tile,
    where,
    where_fields,
    wide,
)
from queuesweep.kernels.solvers.erlang.birth_death import (
    ANY,
    NO_EXTRAS,
    PAIR_SCALE,
    Extras,
    NewestState,
    RunningSums,
    climb,
    counted_weight,
    empty_state,
    exact_weight,
    scaled,
    with_state,
    with_weight,
)
from queuesweep.kernels.solvers.erlang.rates import (
    ErlangQueues,
    ErlangTile,
    has_extreme_rates,
    load_tile,
)

_BEYOND_ANY_SCALE = 2.0**50  # bits


class Unlimited(NamedTuple):
    """For each series, how its pass ends if N is infinite."""

    end: Floats  # the last state that it steps to
    beyond: Floats  # the states above that one weigh so many times as much; inf if unstable
    overload: Floats  # if unstable, the share of arrivals that a huge N loses

    def for_series(self, series: Integers | slice) -> "Unlimited":
        return take_fields(self, series)


class ArrivalShares(NamedTuple):
    """What `waits` and `delays` need of the pass. The outputs that are not wanted are empty."""

    at_once: Floats  # the share of arrivals that find a server free
    # The share that would find exactly K, but for that state's factor, is first × 2^first_bits.
    first: Floats
    first_bits: Floats
    served: Floats  # times 2^served_bits, the share that is served, sooner or later
    served_bits: Floats
    served_at_once: Floats  # `at_once`, as a share of those


class Climbed(NamedTuple):
    """The pass at one state."""

    state: NewestState
    sums: RunningSums
    weight_of_K: Wide  # on the scale on which state 0 has the weight `UNIT`; 0 until it is reached


@inline
def _next_above(values: Lanes, n: float) -> float:
    return lowest(where(values > n, values, math.inf))


@inline
def _climb_to(
    queue: ErlangTile, extras: Extras, climbed: Climbed, n: float, next_K: float, last: float
) -> tuple[Climbed, float]:
    """Goes from state n to `last`, and notes the weight of each lane's state K on the way.

    `next_K` is the least K above n, and the same for `last` is returned.
    """
    state, sums, weight_of_K = climbed
    while n < last:
        stop = min(next_K, last)
        state, sums = climb(queue, extras, state, sums, n, stop)
        n = stop
        if n == next_K:
            weight_of_K = where(queue.K == n, shifted(exact_weight(state), state.bits), weight_of_K)
            next_K = _next_above(queue.K, n)
    return Climbed(state, sums, weight_of_K), next_K


@routine
def _with_infinite_tail(
    queue: ErlangTile, climbed: Climbed, infinite: Mask, end: Lanes, beyond: Lanes, overload: Lanes
) -> tuple[Climbed, Mask]:
    """Adds a geometric tail from `end` up, or takes the limit of large N if that is unstable.

    The newest state then stands for the full one. Also returns the lanes that are unstable.
    """
    state, sums, weight_of_K = climbed
    factor, K = state.arrival_factor, minimum(queue.K, end)
    unstable = infinite & (beyond == math.inf) & ~is_zero(state.weight)
    mean = where(infinite & (beyond < math.inf), beyond, 0.0)  # of the distance above `end`
    has_line = infinite & (queue.K < math.inf)
    weight = where(has_line, counted_weight(state) * (1.0 + mean), 0.0)
    variance = like(weight, mean) * (1.0 + mean)
    apart = multiply_add(sums.distance, 2.0 * mean, sums.distance_squared)
    apart = multiply_add(
        multiply_add(like(weight, mean), mean, variance), sums.free + sums.crowded, apart
    )
    pairs = multiply_add(weight, multiply_add(weight, variance, apart) * PAIR_SCALE, sums.pairs)

    sums, working = scaled(sums, where(unstable, 0.0, 1.0)), like(weight, state.service_factor) * K
    weight = where(unstable, working * queue.mu / (queue.lam * factor), weight)
    sums = RunningSums(
        sums.free,
        sums.busy,
        sums.crowded + weight,
        multiply_add(weight, end - K + mean, sums.waiting),
        sums.served,
        multiply_add(weight, factor, sums.queued),
        multiply_add(weight, working, sums.work),
        multiply_add(weight, maximum(1.0 - factor, 0.0), sums.turned_away),
        sums.distance,
        sums.distance_squared,
        pairs,
    )
    full = NewestState(
        where(infinite, like(weight, where(unstable, overload, 0.0)), state.weight),
        where(infinite, 0.0, state.sunk),
        where(unstable, _BEYOND_ANY_SCALE, state.bits),
        *state[3:],
    )
    return Climbed(full, sums, weight_of_K), unstable


@inline
def _arrivals(extras: Extras, climbed: Climbed) -> tuple[Number, Number, Number]:
    """The arrivals who are served at once, who wait and who are lost, each divided by `lam`."""
    full, sums = climbed[:2]
    if extras.profiles:
        return sums.served, sums.queued, counted_weight(full) * full.arrival_factor
    return sums.free, sums.crowded, counted_weight(full)


@inline
def _fill_sums(
    out: Strip[Number], queue: ErlangTile, extras: Extras, N: Lanes, climbed: Climbed
) -> None:
    served, queued, lost = _arrivals(extras, climbed)
    out[measures.ADMITTED] = admitted = queue.lam * (served + queued)
    out[measures.LOST], out[measures.DELAYED] = queue.lam * lost, queue.lam * queued
    out[measures.OFFERED] = admitted + queue.lam * lost
    full = climbed.state
    sums = with_state(climbed.sums, queue.K, extras, ANY, N, N - queue.K, full)
    out[measures.TIME] = time = sums.free + sums.crowded
    out[measures.BUSY] = busy = sums.crowded * minimum(queue.K, N) + sums.busy
    out[measures.NUMBER] = busy + sums.waiting
    out[measures.USABLE] = time * where(queue.K < math.inf, queue.K, N)
    out[measures.DEPARTURES] = queue.mu * (sums.work if extras.profiles else busy)
    out[measures.WAITING], out[measures.ABANDONED] = sums.waiting, queue.theta * sums.waiting
    out[measures.EMPTY] = like(time, shifted(UNIT, 0.0 - full.bits))
    out[measures.FULL], out[measures.TURNED_AWAY] = counted_weight(full), sums.turned_away
    if extras.variance:
        out[measures.SQUARES] = sums.pairs / (time * PAIR_SCALE)


@routine
def _write_shares(
    shares: ArrivalShares,
    series: Tile,
    column: int,
    extras: Extras,
    climbed: Climbed,
    sums: Strip[Number],
) -> None:
    """`sums` are those that `_fill_sums` has left."""
    at_once, queued, lost = _arrivals(extras, climbed)
    offered = at_once + queued + lost
    none = is_zero(offered)
    first = shifted(climbed.weight_of_K, 0.0 - climbed.state.bits) / where(none, 1.0, offered)
    store(shares.at_once, series, column, where(none, 1.0, narrow(at_once / offered)))
    store(shares.first, series, column, where(none, 0.0, mantissa(first)))
    store(shares.first_bits, series, column, maximum(exponent(first), -_BEYOND_ANY_SCALE))
    if len(shares.served):
        served = wide(sums[measures.DEPARTURES]) / sums[measures.OFFERED]
        none = is_zero(sums[measures.DEPARTURES])
        store(shares.served, series, column, where(none, 0.0, mantissa(served)))
        store(shares.served_bits, series, column, where(none, 0.0, exponent(served)))
        store(shares.served_at_once, series, column, narrow(wide(at_once) / offered / served))


@inline
def _record(
    results: Results,
    series: Tile,
    column: int,
    queue: ErlangTile,
    extras: Extras,
    N: Lanes,
    climbed: Climbed,
    unstable: Mask,
    sums: Strip[Number],
) -> None:
    full, lost = climbed.state, wide(0.0)
    if extras.logarithm:
        lost = exact_weight(full) * queue.lam * full.arrival_factor
    _fill_sums(sums, queue, extras, N, climbed)
    record(results, series, column, sums, lost, unstable)


@inline
def _start(queue: ErlangTile, declined: Mask) -> Climbed:
    """A declined lane gets no weight, which keeps it from asking to be rescaled."""
    state, sums = empty_state(queue)
    return Climbed(with_weight(state, where(declined, 0.0, state.weight)), sums, wide(0.0))


@inline
def _solve_tile(
    queue: ErlangTile,
    declined: Mask,
    series: Tile,
    N: Floats,
    unlimited: Unlimited,
    extras: Extras,
    results: Results,
    shares: ArrivalShares,
    sums: Strip[Number],
) -> None:
    """Each lane may end at a state of its own, as with listed cases or N = inf."""
    climbed, n, next_K = _start(queue, declined), 0.0, queue.fewest_servers
    for column in range(N.shape[1]):
        capacity = load_column(N, series, column)
        infinite = capacity == math.inf
        end = where(infinite, load(unlimited.end, series), capacity)
        if lowest(end) <= n:
            climbed, n, next_K = _start(queue, declined), 0.0, queue.fewest_servers
        at_end = climbed
        while n < highest(end):
            stop = _next_above(end, n)
            climbed, next_K = _climb_to(queue, extras, climbed, n, next_K, stop)
            at_end, n = where_fields(end == stop, climbed, at_end), stop
            if n < highest(end):  # the lanes that have ended must not ask to be rescaled
                weight = where(end == n, 0.0, climbed.state.weight)
                climbed = Climbed(with_weight(climbed.state, weight), *climbed[1:])
        unstable = end < 0.0  # in no lane, as in `next_state`
        if any_lane(infinite):
            beyond, overload = load(unlimited.beyond, series), load(unlimited.overload, series)
            at_end, unstable = _with_infinite_tail(queue, at_end, infinite, end, beyond, overload)
        _record(results, series, column, queue, extras, end, at_end, unstable, sums)
        if len(shares.at_once):
            _write_shares(shares, series, column, extras, at_end, sums)


@inline
def _solve_lean_tile(
    queue: ErlangTile,
    declined: Mask,
    series: Tile,
    N: Floats,
    results: Results,
    sums: Strip[Number],
) -> None:
    """`_solve_tile` for finite capacities that all lanes share, and no extras.

    Its sums stay in registers. Without it, an axis of N from 1 to 1,000 takes 1.5 times as long.
    """
    climbed, n, next_K = _start(queue, declined), 0.0, queue.fewest_servers
    for column in range(N.shape[1]):
        climbed, next_K = _climb_to(queue, NO_EXTRAS, climbed, n, next_K, N[0, column])
        n = N[0, column]
        unstable = queue.K < 0.0  # in no lane, as in `next_state`
        _record(results, series, column, queue, NO_EXTRAS, lanes(n), climbed, unstable, sums)


@functools.cache
def compiled(in_wide: bool, lean: bool) -> Callable[..., bool]:
    number = wide if in_wide else lanes

    @variant("wide" if in_wide else "lean" if lean else "doubles")
    def means(
        queues: ErlangQueues,
        extreme_factors: Floats,
        order: Integers,
        N: Floats,
        unlimited: Unlimited,
        extras: Extras,
        results: Results,
        shares: ArrivalShares,
    ) -> bool:
        """Returns whether any point was declined."""
        one, any_declined = number(1.0), False
        sums = stack_strip_like(one)
        for start in range(0, len(order), series_at_once()):
            series = tile(order, start, len(order))
            queue = load_tile(queues, series, one)
            extreme = has_extreme_rates(queues, series) | (load(extreme_factors, series) > 0.0)
            declined = extreme & (not in_wide)
            if lean:
                _solve_lean_tile(queue, declined, series, N, results, sums)
            else:
                _solve_tile(queue, declined, series, N, unlimited, extras, results, shares, sums)
            if any_lane(declined):
                any_declined = True
                for column in range(N.shape[1]):
                    flag(results.status, series, column, declined, DECLINED)
        return any_declined

    return means
