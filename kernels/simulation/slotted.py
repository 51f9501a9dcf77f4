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
from queuesweep.kernels.simulation.random import Seed, cumulative, draw, seeded, uniform

_NO_LAW, _CONSTANT = np.zeros(0), np.ones(1)
# Up to this many servers all toss a coin, busy or not: that is cheaper than a mispredicted loop.
_FEW_SERVERS = 8


class Rules(NamedTuple):
    chances: Floats  # of one arrival, by state
    batches: Floats  # thresholds of the batch size instead, if not empty
    s: float
    offers: Floats  # thresholds of the number that may leave, instead of a coin per server
    servers: int
    capacity: int
    sync: bool
    deadline: float


@functools.cache
def _compiled(batched: bool, offered: bool, tagged: bool) -> Callable[..., None]:
    @variant(f"{batched:d}{offered:d}{tagged:d}")
    def play(
        rules: Rules,
        lengths: Integers,
        seed: Seed,
        totals: Floats,
        states: Floats,
        delays: Floats,
        arrived_at: Integers,
    ) -> None:
        """`arrived_at` is a ring of the customers present, oldest first from `front`, if `tagged`."""
        chances, batches, s, offers, servers, capacity, sync, deadline = rules
        random, n, front, now = seeded(seed), 0, 0, 0
        wrap, last_chance = len(arrived_at) - 1, len(chances) - 1
        for batch in range(len(lengths)):
            arrived = lost = empty = full = late = 0
            number = square = waiting = 0.0
            at_start = n
            for _ in range(lengths[batch]):
                if batched:
                    random, arrivals = draw(random, batches, 0)
                else:
                    random, toss = uniform(random)
                    arrivals = int(
                        toss < (chances[min(n, last_chance)] if last_chance else chances[0])
                    )
                eligible = min(n if sync else n + arrivals, servers)
                if tagged:
                    for place in range(n, n + arrivals):
                        arrived_at[(front + place) & wrap] = now
                leaving = 0
                if offered:
                    random, offer = draw(random, offers, 0)
                    leaving = min(eligible, offer)
                else:
                    for server in range(servers if servers <= _FEW_SERVERS else eligible):
                        random, toss = uniform(random)
                        done = (toss < s) & (server < eligible)
                        if tagged and done:
                            # All before it are in service too, so their order no longer matters.
                            a, b = (front + leaving) & wrap, (front + server) & wrap
                            arrived_at[a], arrived_at[b] = arrived_at[b], arrived_at[a]
                        leaving += done
                if tagged:
                    for place in range(leaving):
                        delay = now - arrived_at[(front + place) & wrap]
                        late += delay > deadline
                        if delay < delays.shape[1]:
                            delays[batch, delay] += 1
                    front, now = front + leaving, now + 1
                wanting = n + arrivals - leaving
                n = min(wanting, capacity)
                arrived, lost, empty, full = (
                    arrived + arrivals,
                    lost + wanting - n,
                    empty + (n == 0),
                    full + (n == capacity),
                )
                number, square, waiting = (
                    number + n,
                    square + float(n) * n,
                    waiting + max(n - servers, 0),
                )
                if n < states.shape[1]:
                    states[batch, n] += 1
            row = totals[batch]
            row[TIME], row[OFFERED], row[LOST], row[DEPARTED] = (
                lengths[batch],
                arrived,
                lost,
                arrived - lost + at_start - n,
            )
            row[NUMBER], row[SQUARE], row[WAITING] = number, square, waiting
            row[EMPTY], row[FULL], row[LATE] = empty, full, late

    return play


def _simulate(
    out: Outputs,
    lengths: Integers,
    seed: Seed,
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
    batches, offers = (cumulative(law) if len(law) else law for law in (a_k, s_k))
    rules = Rules(
        p * p_profile, batches, s, offers, int(servers), int(min(N, 2**62)), bool(sync), deadline
    )
    totals = np.zeros((BATCHES + 1, COLUMNS))
    counts = {name: histogram(out, name) for name in ("distribution", "delay_distribution")}
    ring = np.zeros(2 ** int(N + len(a_k) + 1).bit_length() if tagged else 1, np.int64)
    _compiled(len(a_k) > 0, len(s_k) > 0, tagged)(
        rules, lengths, seed, totals, *counts.values(), ring
    )

    service = s_k @ np.minimum(np.arange(len(s_k)), servers) if len(s_k) else servers * s
    load = a_k @ np.arange(len(a_k)) if len(a_k) else rules.chances[-1]
    totals[:, SERVICE] = service * totals[:, TIME]
    can_idle = s_k[0] > 0 if len(s_k) else s < 1
    can_grow = (can_idle or len(batches) > 2) and (
        load > 0 if len(a_k) else rules.chances[: int(min(N + 1, 2**62))].min() > 0
    )
    unstable = math.inf == N and can_grow and load >= service * (1 - 1e-15)
    return Sums(totals, counts, unstable, can_grow and math.inf > N)


@each_point
def geom(out: Outputs, lengths: Integers, seed: Seed, *, K: float, N: float, **rest: Any) -> Sums:
    return _simulate(out, lengths, seed, servers=min(K, N), N=N, **rest)


@each_point
def varying(
    out: Outputs, lengths: Integers, seed: Seed, *, s_k: Floats, L: float = math.inf, **rest: Any
) -> Sums:
    return _simulate(out, lengths, seed, servers=min(L, len(s_k)), s_k=s_k, **rest)


@each_point
def msn(out: Outputs, lengths: Integers, seed: Seed, *, s: float, L: float, **rest: Any) -> Sums:
    return _simulate(out, lengths, seed, servers=L, s_k=np.convolve([1 - s, s], [1 - s, s]), **rest)


@each_point
def batch(out: Outputs, lengths: Integers, seed: Seed, **rest: Any) -> Sums:
    return _simulate(out, lengths, seed, servers=1, **rest)
