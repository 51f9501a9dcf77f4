"""The chances to rise and to fall from each state.

Departures follow one of two laws. They are `binomial` if each busy server finishes with the chance
s. Otherwise a number of free servers is drawn from a table in each slot, and all that can, leave.
"""

from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers, take_fields
from queuesweep.kernels.machinery.binomial import at_least_vanishing, fill_tails, kept_normal
from queuesweep.kernels.machinery.jit import inline, routine
from queuesweep.kernels.machinery.precision import SMALLEST_CHANCE
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Mask,
    Number,
    Strip,
    Tile,
    fma,
    highest,
    is_wide,
    is_zero,
    keep_loops_rolled,
    lanes,
    law_rows,
    like,
    load,
    load_column,
    maximum,
    minimum,
    multiply_add,
    narrow,
    where,
)

# Arguments that a queue does not have still need a value of the right type.
NO_TABLE, FIRST_ROW, UNUSED = np.ones((1, 1)), np.zeros(1, np.int64), np.zeros(1)
# Pascal's rule lets the rounding of 1 − s build up, so the tails are recomputed this often.
_STATES_BETWEEN_FRESH_TAILS = 32


class SlottedQueues(NamedTuple):
    """The parameters of all series, in the one form that these kernels read."""

    binomial: bool
    p: Floats
    s: Floats
    servers: Floats  # the most that can leave in a slot
    sync: Floats
    free_tails: Floats  # for the number k of free servers, rows of Pr{0}, Pr{≥ 1}, Pr{≥ 2}, …
    free_row: Integers
    profiled: bool
    profile: Floats
    profile_row: Integers
    depth: Floats = UNUSED  # the longest fall that matters
    base: Floats = UNUSED  # the state from which transitions no longer change
    slack: Floats = UNUSED  # the spare service above the base, if some N is infinite

    def for_series(self, series: Integers | slice) -> "SlottedQueues":
        return take_fields(self, series, "free_tails", "profile")


class SlottedTile(NamedTuple):
    """`SlottedQueues` for the series of one tile."""

    one: Number  # an example of the kind of number in use
    depth: int  # the greatest in the tile
    binomial: bool
    p: Lanes
    s: Lanes  # or, if servers are drawn, the chance that any is free
    none_free: Lanes
    mean_free: Lanes
    servers: Lanes
    sync: Mask
    free_tails: Floats
    free_rows: Tile
    profiled: bool
    profile: Floats
    profile_rows: Tile


class Departures(NamedTuple):
    """The law of the departures in a slot, when a given number are eligible to leave."""

    none: Number
    at_least: Strip[Number]  # from 0 up to the depth + 1


class Transitions(NamedTuple):
    """What can happen in state n."""

    n: int
    without_arrival: Departures  # of n customers
    with_arrival: Departures  # of n + 1
    factor: Lanes  # the profile's
    arrival: Number  # its chance
    per_rise: Number  # 1 / u(n), or 1 where the chain cannot rise
    cannot_rise: Mask
    too_rare: Mask  # it can rise after all, but too rarely for doubles


@inline
def load_tile(
    queues: SlottedQueues, series: Tile, one: Number, depth: int, binomial: bool, profiled: bool
) -> SlottedTile:
    """The flags are arguments so that a caller can make them constants."""
    keep_loops_rolled()
    rows = series if binomial else law_rows(queues.free_row, series)
    servers, mean_free = load(queues.servers, series), lanes(0.0)
    for m in range(1, 0 if binomial else int(highest(servers)) + 1):
        mean_free += where(servers >= m, load_column(queues.free_tails, rows, m), 0.0)
    return SlottedTile(
        one,
        depth,
        binomial,
        load(queues.p, series),
        load(queues.s, series) if binomial else load_column(queues.free_tails, rows, 1),
        lanes(0.0) if binomial else load_column(queues.free_tails, rows, 0),
        mean_free,
        servers,
        load(queues.sync, series) > 0.0,
        queues.free_tails,
        rows,
        profiled,
        queues.profile,
        law_rows(queues.profile_row, series) if profiled else series,
    )


@inline
def free_at_least(queue: SlottedTile, m: int) -> Lanes:
    column = min(m, queue.free_tails.shape[1] - 1)
    return where(queue.servers >= m, load_column(queue.free_tails, queue.free_rows, column), 0.0)


@routine
def departures_of(queue: SlottedTile, eligible: int, tails: Strip[Number]) -> Departures:
    """Works the law out afresh, into `tails`."""
    keep_loops_rolled()
    one, reach = queue.one, min(eligible, queue.depth + 1)
    for m in range(reach + 2):
        drawn = not queue.binomial and m <= eligible
        tails[m] = like(one, free_at_least(queue, m) if drawn else lanes(0.0))
    none = like(one, queue.none_free) if eligible else one
    if queue.binomial and eligible:
        busy = minimum(queue.servers, eligible)
        odds = queue.s / at_least_vanishing(one * (1.0 - queue.s))
        none = fill_tails(tails, odds * busy, busy, minimum(busy, reach))
        none = where(queue.s == 1.0, 0.0, none)
    tails[0] = one
    return Departures(none, tails)


@inline
def _with_one_more(
    queue: SlottedTile, n: int, of_n: Departures, tails: Strip[Number]
) -> Departures:
    """The departures of n + 1 customers from those of n, by Pascal's rule."""
    keep_loops_rolled()
    one, before = queue.one, of_n.at_least
    finishes = where((queue.servers > n) & queue.binomial, queue.s, 0.0)
    leaves, stays = like(one, finishes), like(one, 1.0 - finishes)
    tails[0] = one
    for m in range(1, min(n, queue.depth + 1) + 1):
        tails[m] = multiply_add(leaves, before[m - 1], stays * before[m])
    if n <= queue.depth:
        all_leave = leaves * before[n] if queue.binomial else like(one, free_at_least(queue, n + 1))
        tails[n + 1], tails[n + 2] = kept_normal(all_leave), like(one, 0.0)
    return Departures(of_n.none * stays if queue.binomial else like(one, queue.none_free), tails)


@inline
def transitions_of(
    queue: SlottedTile, n: int, without_arrival: Departures, with_arrival: Departures
) -> Transitions:
    factor, arrival = lanes(1.0), like(queue.one, queue.p)
    if queue.profiled:
        factor = load_column(queue.profile, queue.profile_rows, min(n, queue.profile.shape[1] - 1))
        arrival = where(queue.p * factor > 1.0, 1.0, arrival * factor)
    rise = arrival * where(queue.sync, without_arrival.none, with_arrival.none)
    suits_doubles = (narrow(rise) >= SMALLEST_CHANCE) & (queue.s >= SMALLEST_CHANCE)
    cannot_rise = is_zero(rise) if is_wide(rise) else ~suits_doubles
    might_rise = ((queue.p > 0.0) & (factor > 0.0)) | (queue.s < SMALLEST_CHANCE)
    too_rare = cannot_rise & might_rise & (not is_wide(rise))
    per_rise = 1.0 / where(cannot_rise, 1.0, rise)
    return Transitions(
        n, without_arrival, with_arrival, factor, arrival, per_rise, cannot_rise, too_rare
    )


@inline
def empty_state(
    queue: SlottedTile, tails: Strip[Number], other_tails: Strip[Number]
) -> Transitions:
    """The two strips hold the laws of departures, for this state and all that follow from it."""
    keep_loops_rolled()
    tails[0], tails[1] = queue.one, like(queue.one, 0.0)
    nobody = Departures(queue.one, tails)
    return transitions_of(queue, 0, nobody, _with_one_more(queue, 0, nobody, other_tails))


@inline
def next_state(queue: SlottedTile, state: Transitions) -> Transitions:
    keep_loops_rolled()
    n, of_n, spare = state.n + 1, state.with_arrival, state.without_arrival.at_least
    if queue.binomial and n % _STATES_BETWEEN_FRESH_TAILS == 0:
        with_arrival = departures_of(queue, n + 1, spare)
    else:
        with_arrival = _with_one_more(queue, n, of_n, spare)
    return transitions_of(queue, n, of_n, with_arrival)


@inline
def fill_falls(
    queue: SlottedTile, state: Transitions, full: Mask, scale: Number, falls: Strip[Number]
) -> None:
    """Sets falls[m] = D(n, m) × scale, for m up to n and the depth."""
    keep_loops_rolled()
    # With binomial service a full queue has no server for the arrival, even if K > N.
    arrival_waits = queue.sync | (full & queue.binomial)
    of_n, of_one_more = state.without_arrival.at_least, state.with_arrival.at_least
    arrival = state.arrival * scale
    no_arrival = scale * maximum(fma(queue.p, 0.0 - state.factor, 1.0), 0.0)
    for m in range(1, min(state.n, queue.depth) + 1):
        despite_arrival = where(arrival_waits, of_n[m + 1], of_one_more[m + 1])
        falls[m] = multiply_add(arrival, despite_arrival, no_arrival * of_n[m])


@inline
def most_service(queue: SlottedTile, capacity: Lanes) -> Lanes:
    """The mean departures per slot of a queue that never runs short of customers."""
    return queue.s * minimum(queue.servers, capacity) if queue.binomial else queue.mean_free
