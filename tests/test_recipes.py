"""Each row of "Which model?", on a case whose answer comes from the system as its user tells it."""

import heapq
import itertools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from mpmath import mp, mpf

import queuesweep as qs
from checks import assert_close
from oracles.chain import Law, binomial, poisson


def least(meets):
    return next(filter(meets, itertools.count(1)))


def erlang_b(load, servers):
    terms = [mpf(load) ** k / mp.factorial(k) for k in range(servers + 1)]
    return terms[-1] / sum(terms)


def ring_loss(law, drained, depth):
    """Items are written as they come, unless the ring is full, and a tick then reads some."""

    def moves(held):
        for count, chance in enumerate(law):
            yield max(min(held + count, depth) - drained, 0), chance

    def dropped(held):
        return sum(chance * max(held + count - depth, 0) for count, chance in enumerate(law))

    return Law(0, moves).mean(dropped) / mp.fdot(law, range(len(law)))


def test_a_log_of_calls():
    random = np.random.default_rng(1)
    arrival, talk = random.integers(1, 60, 400).cumsum(), random.integers(1, 360, 400)

    def answered_in_time(agents):
        free, on_time = [0] * agents, 0
        for at, length in zip(arrival, talk, strict=True):
            start = max(at, heapq.heappop(free))
            heapq.heappush(free, start + length)
            on_time += start - at <= 20
        return on_time >= 0.8 * len(arrival)

    log = qs.Log(arrival, talk)
    found = qs.find("servers", "K", at_least={"service_level": 0.8}, log=log, deadline=20)
    assert found.K == least(answered_in_time)


def test_other_service_times_and_a_fixed_timeout():
    log = qs.draw_log(0.5, 1, cv=0.5, requests=200_000)
    pollaczek_khinchine = 0.5 * (1 + 0.5**2) / (2 * (1 - 0.5))
    assert_close(qs.solve("servers", log=log, K=1).mean_wait, pollaczek_khinchine, 0.03)

    log, decay = qs.draw_log(0.8, 1, cv=1, requests=200_000), math.exp(-0.2 * 2)
    timed_out = qs.solve("servers", log=log, K=1, patience=2, measures="abandonment").abandonment
    assert_close(timed_out, 0.2 * 0.8 * decay / (1 - 0.8**2 * decay), 0.03)  # Barrer's formula


def test_a_call_centre():
    def answered_in_time(agents):
        lost = erlang_b(10, agents)
        waits = agents * lost / (agents - 10 * (1 - lost))
        return agents > 10 and waits * mp.exp(-(agents - 10) * mpf(20) / 180) <= 0.2

    calls = dict(lam=100 / 1800, mu=1 / 180)
    found = qs.find("mmc", "K", at_least={"service_level": 0.8}, deadline=20, **calls)
    assert found.K == least(answered_in_time)
    # Callers who are as patient as a call is long leave at one rate, served or not.
    waiting = sum(max(n - 11, 0) * chance for n, chance in enumerate(poisson(10)))
    hung_up = qs.solve("mmc", **calls, K=11, theta=1 / 180, measures="abandonment").abandonment
    assert_close(hung_up, waiting / 10)


def test_a_backlog_now_and_calls_by_the_half_hour():
    n, chances, expected = np.arange(80), np.eye(80)[10], []
    for calls in (6, 15):
        rates = np.diag(np.full(79, calls / 30), 1) + np.diag(np.minimum(n[1:], 2) / 5, -1)
        chances = chances @ scipy.linalg.expm(30 * (rates - np.diag(rates.sum(axis=1))))
        expected.append(chances @ n)
    lam = qs.Schedule([6 / 30, 15 / 30], step=30)
    found = qs.solve("mmc", lam=lam, mu=1 / 5, K=2, initial=10, measures="final_number")
    assert_close(found.final_number, expected, 1e-8)


def test_beds():
    ward = dict(lam=8 / 24, mu=1 / 72)
    found = qs.find("mmc", "K", at_most={"blocking": 0.05}, **ward, N="K")
    assert found.K == least(lambda beds: erlang_b(24, beds) <= 0.05)
    census = qs.solve("mmc", **ward, K=math.inf, states=60, measures="distribution")
    assert_close(census.distribution, poisson(24)[:60])


def test_a_thread_pool_with_a_backlog():
    def rejected(threads):
        def moves(state):
            working, queued = state
            yield (working + 1, 0) if working < threads else (working, min(queued + 1, 5)), 400
            if working:
                yield (working, queued - 1) if queued else (working - 1, 0), 50 * working

        return Law((0, 0), moves)[threads, 5]

    found = qs.find("mmc", "K", at_most={"blocking": 1e-4}, lam=400, mu=50, N="K + 5")
    assert found.K == least(lambda threads: rejected(threads) <= 1e-4)
    assert_close(found.blocking, rejected(int(found.K)))


def test_a_fixed_number_of_machines_or_users():
    sources = dict(lam=12 * 0.1, mu=1, lam_profile=[1 - n / 12 for n in range(13)])
    down = [mp.ff(12, n) * mpf(0.1) ** n / 2 ** max(n - 1, 0) for n in range(13)]
    repaired = qs.solve("mmc", **sources, K=2)
    assert_close(repaired.mean_number, mp.fdot(down, range(13)) / sum(down))
    others = [mp.binomial(11, n) * mpf(0.1) ** n for n in range(4)]  # Engset's formula
    assert_close(qs.solve("mmc", **sources, K=3, N="K").blocking, others[-1] / sum(others))


def test_workers_with_bursts():
    def moves(state):
        present, is_on = state
        offered = present + 3 * is_on
        for done, chance in enumerate(binomial(min(offered, 4), mpf(1) / 4)):
            change = mpf(1) / (5 if is_on else 20)
            yield (min(offered - done, 4 + 6), is_on), chance * (1 - change)
            yield (min(offered - done, 4 + 6), not is_on), chance * change

    finished = Law((0, False), moves).mean(lambda state: min(state[0] + 3 * state[1], 4) / mpf(4))
    found = qs.solve("pool", arrivals=qs.OnOff(3, 0, 5, 20), s=1 / 4, K=4, N=4 + 6)
    assert_close(found.blocking, 1 - finished / (mpf(3) / 5))


def test_a_recorded_trace():
    packets, held, lost = np.random.default_rng(2).poisson(2, 500), 0, 0
    for count in packets:
        held = max(held + count - 2, 0)
        lost, held = lost + max(held - 9, 0), min(held, 9)
    found = qs.solve("replay", arrivals=qs.Trace(packets), capacity=2, N=9, measures="lost")
    assert found.lost == lost > 0


def test_a_link_with_outages():
    def moves(state):
        held, is_up = state
        change = mpf(1) / (76 if is_up else 4)
        for count, chance in enumerate([0.25, 0.75]):
            yield (min(max(held + count - is_up, 0), 30), is_up), chance * (1 - change)
            yield (min(max(held + count - is_up, 0), 30), not is_up), chance * change

    found = qs.solve("link", arrivals=0.75, capacity=qs.OnOff(1, 0, 76, 4), N=30)
    assert_close(found.blocking, Law((0, True), moves)[30, False])


@pytest.mark.parametrize(
    ("arrivals", "law", "drained"),
    [(qs.Poisson(3), poisson(3, 60), 4), (qs.Binomial(8, 0.1), binomial(8, mpf(0.1)), 1)],
    ids=["ring buffer", "inputs on the line's clock"],
)
def test_a_buffer_that_is_drained_on_each_tick(arrivals, law, drained):
    given = dict(arrivals=arrivals, capacity=drained, sync=True)
    found = qs.find("link", "N", at_most={"blocking": 1e-4}, **given)
    depth = int(found.N)
    assert ring_loss(law, drained, depth - 1) > 1e-4
    assert_close(found.blocking, ring_loss(law, drained, depth))


@pytest.mark.parametrize(
    ("model", "given", "coming", "leaving"),
    [
        ("geom", dict(p=0.5, s=0.25, K=3), [0.5, 0.5], lambda n: binomial(min(n, 3), 0.25)),
        ("varying", dict(p=0.5, s_k=[0.5, 0.25, 0.25]), [0.5, 0.5], lambda _: [0.5, 0.25, 0.25]),
        ("msn", dict(p=0.5, s=0.5), [0.5, 0.5], lambda _: [0.25, 0.5, 0.25]),
        ("batch", dict(a_k=[0.875, 0, 0.125], s=0.5), [0.875, 0, 0.125], lambda _: [0.5, 0.5]),
    ],
)
def test_a_clocked_unit_with_a_registered_input(model, given, coming, leaving):
    def cycle(held):
        for (read, first), (written, second) in itertools.product(
            enumerate(leaving(held)), enumerate(coming)
        ):
            yield max(held - read, 0) + written, mpf(first) * second

    law = Law(0, lambda held: ((min(wanted, 8), chance) for wanted, chance in cycle(held)))
    lost = law.mean(lambda held: sum(max(wanted - 8, 0) * chance for wanted, chance in cycle(held)))
    found = qs.solve(model, **given, N=8, sync=True)
    assert_close(found.blocking, lost / mp.fdot(coming, range(len(coming))))


def test_a_server_that_takes_a_fixed_number_of_cycles():
    def moves(state):
        """An arrival takes its place before a departure in the same cycle frees one."""
        held, left = state
        for count, chance in enumerate([1 - mpf(0.2), mpf(0.2)]):
            present = min(held + count, 5) - (left == 1)
            yield (present, left - 1 if left > 1 else 4 * bool(present)), chance

    found = qs.solve("concentrator", load=0.2 * 4, inputs=4, N=5)
    assert_close(found.blocking, Law((0, 0), moves).mean(lambda state: state[0] == 5))


def test_where_the_buffer_of_three_stations_should_go():
    def lost(room):
        def moves(held):
            yield (min(held[0] + 1, room[0]), *held[1:]), 0.5
            for at, rate in enumerate([1, 1.3, 0.9]):
                if held[at] and (at == 2 or held[at + 1] < room[at + 1]):
                    yield tuple(n - (k == at) + (k == at + 1) for k, n in enumerate(held)), rate

        return Law((0, 0, 0), moves).mean(lambda held: held[0] == room[0])

    cases = dict(mu=[1, 1.3, 0.9], alpha=[1.3, 1, 1], beta=[0.9, 0.9, 1.3])
    cases = pd.DataFrame(cases | dict(position=["source", "middle", "destination"]))
    found = qs.solve("tandem", lam=0.5, N=6, **qs.read_cases(cases, "tandem"))
    assert_close(found.blocking, [lost(room) for room in [(6, 1, 1), (1, 6, 1), (1, 1, 6)]])


def test_buffers_that_feed_one_another():
    def moves(state):
        edge, core = state
        for burst, first in [(0, 0.9375), (2, 0.0625)]:
            for own, second in enumerate([0.875, 0.125]):
                after = max(edge - 1, 0) + burst, max(core - 1, 0) + (edge > 0) + own
                yield tuple(min(held, 11) for held in after), first * second

    law, arrivals = Law((0, 0), moves), {"edge": [0.9375, 0, 0.0625], "core": [0.875, 0.125]}
    found = qs.solve("tree", feeds={"edge": "core"}, arrivals=arrivals)
    assert_close(found.mean_number, [law.mean(lambda s, k=k: s[k]) for k in (0, 1)], 1e-8)


def test_a_server_with_a_set_up_time():
    @qs.chain(phases=2)
    def set_up(n, phase, lam, mu, start):
        yield n + 1, phase, lam
        if n > 0 and phase == 0:
            yield n, 1, start
        if n > 0 and phase == 1:
            yield n - 1, 1 if n > 1 else 0, mu

    found = qs.solve(set_up, lam=0.5, mu=1, start=0.25, N=200, measures="mean_number")
    assert_close(found.mean_number, 0.5 / (1 - 0.5) + 0.5 / 0.25)  # M/M/1, and those of a set-up
