"""`geom`, `varying`, `msn` and `batch`, slot by slot."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from queuesweep.kernels.arrays import Floats, Integers, Outputs
from queuesweep.kernels.jit import variant
from queuesweep.kernels.simulation.estimate import (
    BATCHES,
    COLUMNS,
    DEPARTED,
    EMPTY,
    FULL,
    LATE,
    LOST,
    NUMBER,
    OFFERED,
    SERVICE,
    SQUARE,
    TIME,
    WAITING,
    Sums,
    each_point,
    histogram,
)
from queuesweep.kernels.simulation.random import (
    State,
    drawn,
    refill,
    thresholds_for,
    ticket,
    tickets_for,
)

_NO_LAW, _CONSTANT = np.zeros(0), np.ones(1)
# Up to this many servers all toss a coin, busy or not: that is cheaper than a mispredicted loop.
_FEW_SERVERS = 8
_SLOTS_AT_ONCE = 256


class Rules(NamedTuple):
    """Chances are numbers of winning tickets."""

    chances: Integers  # of one arrival, by state
    batches: Integers  # thresholds of the batch size instead, if not empty
    s: int
    offers: Integers  # thresholds of the number that may leave, instead of a coin per server
    servers: int
    capacity: int
    sync: bool
    deadline: float


class Records(NamedTuple):
    totals: Floats
    states: Floats
    delays: Floats
    arrived_at: Integers  # a ring of the customers present, if they are tagged
    tickets: Integers


@functools.cache
def _compiled(batched: bool, offered: bool, coins: int, tagged: bool) -> Callable[..., None]:
    """`coins` is the number of servers if they are few, else 0."""
    per_slot = 1 + (1 if offered else coins)

    @variant(f"{batched:d}{offered:d}{coins}{tagged:d}")
    def play(rules: Rules, lengths: Integers, random: State, records: Records) -> None:
        chances, batches, s, offers, servers, capacity, sync, deadline = rules
        totals, states, delays, arrived_at, tickets = records
        n = front = now = 0
        wrap, last_chance, usual_chance = len(arrived_at) - 1, len(chances) - 1, chances[-1]
        for batch in range(len(lengths)):
            row = totals[batch]
            for done in range(0, lengths[batch], _SLOTS_AT_ONCE):
                random, slots = refill(random, tickets), min(_SLOTS_AT_ONCE, lengths[batch] - done)
                arrived = lost = empty = full = number = waiting = 0
                # Squares are taken about the first state, so they stay small.
                at_start, shift = n, 0
                for slot in range(slots):
                    first = per_slot * slot
                    if batched:
                        arrivals = drawn(batches, 0, tickets[first])
                    else:
                        arrivals = int(
                            tickets[first] < (chances[n] if n < last_chance else usual_chance)
                        )
                    eligible = n if sync else n + arrivals
                    if tagged:
                        for place in range(n, n + arrivals):
                            arrived_at[(front + place) & wrap] = now
                    leaving = 0
                    if offered:
                        leaving = min(eligible, servers, drawn(offers, 0, tickets[first + 1]))
                    else:
                        for server in range(coins if coins else min(eligible, servers)):
                            if coins:
                                toss = tickets[first + 1 + server]
                            else:
                                random, toss = ticket(random)
                            finishes = (toss < s) & (server < eligible)
                            if tagged and finishes:
                                # Those before it are in service too, so their order is moot.
                                a, b = (front + leaving) & wrap, (front + server) & wrap
                                arrived_at[a], arrived_at[b] = arrived_at[b], arrived_at[a]
                            leaving += finishes
                    if tagged:
                        for place in range(leaving):
                            delay = now - arrived_at[(front + place) & wrap]
                            row[LATE] += delay > deadline
                            if delay < delays.shape[1]:
                                delays[batch, delay] += 1
                        front, now = front + leaving, now + 1
                    wanting = n + arrivals - leaving
                    tickets[slot] = n = min(wanting, capacity)  # that ticket is spent
                    arrived, lost = arrived + arrivals, lost + wanting - n
                # Apart from the recursion, these sums become vector code.
                for slot in range(slots):
                    held = tickets[slot]
                    empty, full = empty + (held == 0), full + (held == capacity)
                    number, waiting = number + held, waiting + max(held - servers, 0)
                    shift += (held - at_start) ** 2
                for slot in range(slots if states.shape[1] else 0):
                    if tickets[slot] < states.shape[1]:
                        states[batch, tickets[slot]] += 1
                row[TIME] += slots
                row[OFFERED] += arrived
                row[LOST] += lost
                row[DEPARTED] += arrived - lost + at_start - n
                row[NUMBER] += number
                row[SQUARE] += shift + float(at_start) * (2 * number - slots * at_start)
                row[WAITING] += waiting
                row[EMPTY] += empty
                row[FULL] += full

    return play


def _simulate(
    out: Outputs,
    lengths: Integers,
    seed: State,
    *,
    N: float,
    sync: float,
    servers: float,
    p: float = 0.0,
    p_profile: Floats = _CONSTANT,
    a_k: Floats = _NO_LAW,
    s: float = 0.0,
    s_k: Floats = _NO_LAW,
    deadline: float = math.inf,
) -> Sums:
    tagged = "delay_distribution" in out or "deadline_miss" in out
    batches, offers = (
        thresholds_for(law) if len(law) else np.zeros(0, np.int64) for law in (a_k, s_k)
    )
    rules = Rules(
        tickets_for(p * p_profile),
        batches,
        int(tickets_for(s)),
        offers,
        int(servers),
        int(min(N, 2**62)),
        bool(sync),
        deadline,
    )
    totals = np.zeros((BATCHES + 1, COLUMNS))
    counts = {name: histogram(out, name) for name in ("distribution", "delay_distribution")}
    ring = np.zeros(2 ** int(N + len(a_k) + 1).bit_length() if tagged else 1, np.int64)
    coins = int(servers) if servers <= _FEW_SERVERS and not len(s_k) else 0
    tickets = np.empty(_SLOTS_AT_ONCE * (1 + max(coins, 1)), np.int64)
    records = Records(totals, counts["distribution"], counts["delay_distribution"], ring, tickets)
    _compiled(len(a_k) > 0, len(s_k) > 0, coins, tagged)(rules, lengths, seed, records)

    service = s_k @ np.minimum(np.arange(len(s_k)), servers) if len(s_k) else servers * s
    load = a_k @ np.arange(len(a_k)) if len(a_k) else p * p_profile[-1]
    totals[:, SERVICE] = service * totals[:, TIME]
    can_idle = s_k[0] > 0 if len(s_k) else s < 1
    can_grow = (can_idle or len(batches) > 2) and (
        load > 0 if len(a_k) else rules.chances[: int(min(N + 1, 2**62))].min() > 0
    )
    unstable = N == math.inf and can_grow and load >= service * (1 - 1e-15)
    return Sums(totals, counts, unstable, bool(can_grow and N < math.inf))


@each_point
def geom(out: Outputs, lengths: Integers, seed: State, *, K: float, N: float, **rest: Any) -> Sums:
    return _simulate(out, lengths, seed, servers=min(K, N), N=N, **rest)


@each_point
def varying(
    out: Outputs, lengths: Integers, seed: State, *, s_k: Floats, L: float = math.inf, **rest: Any
) -> Sums:
    return _simulate(out, lengths, seed, servers=min(L, len(s_k)), s_k=s_k, **rest)


@each_point
def msn(out: Outputs, lengths: Integers, seed: State, *, s: float, L: float, **rest: Any) -> Sums:
    return _simulate(out, lengths, seed, servers=L, s_k=np.convolve([1 - s, s], [1 - s, s]), **rest)


@each_point
def batch(out: Outputs, lengths: Integers, seed: State, **rest: Any) -> Sums:
    return _simulate(out, lengths, seed, servers=1, **rest)
