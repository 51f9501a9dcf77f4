"""`var_number` when nearly all the mass is at one state, far from both ends."""

import math
from fractions import Fraction

import numpy as np
import pytest
from mpmath import mpf

import queuesweep as qs
from checks import assert_close
from oracles.bursty import Bursty
from oracles.chain import Law, poisson


def variance(model, **parameters):
    return qs.solve(model, **parameters, measures="var_number").var_number.values.ravel()


@pytest.mark.parametrize("mean", [70, 200])
def test_a_link_that_nearly_always_holds_one_batch(mean):
    sides = ([[1]], [[0, 0, 0, 1]]), ([[1]], [poisson(mean, 600)])
    exact = Bursty(sides[0], 9, sides[1], sync=True).measures()["var_number"]
    found = variance("link", arrivals=3, capacity=qs.Poisson(mean), N=[9, math.inf], sync=True)
    assert_close(found, [exact] * 2)


@qs.chain
def well(n, phase, bottom, rare):
    yield n + 1, phase, 1.0 if n < bottom else rare
    if n > 0:
        yield n - 1, phase, 1.3 if n > bottom else 0.7 * rare


@pytest.mark.parametrize("bottom", [21, 900])
def test_a_chain_that_is_drawn_to_one_level(bottom):
    chances, N = [1e-3, 1e-12, 1e-22, 1e-100], bottom + 16

    def exact(rare):
        law = Law(0, lambda n: [(min(to, N), mpf(w)) for to, _, w in well(n, 0, bottom, rare)])
        mean = law.mean(lambda n: n)
        return law.mean(lambda n: (n - mean) ** 2)

    assert_close(variance(well, bottom=bottom, rare=chances, N=N), [*map(exact, chances)])


@pytest.mark.parametrize("rate", [0, 1e-22, 1e-15])
def test_a_backlog_that_hardly_moves_over_time(rate):
    lam, time = qs.Schedule([rate] * 3, 0.7), 2.1
    found = variance("mmc", lam=lam, mu=1e-60, K=1, initial=77777, N=77786, every=time)
    # The arrivals so far are Poisson, at a moment that is uniform over the interval.
    exact = rate * time / 2 + (rate * time) ** 2 / 12
    np.testing.assert_allclose(found[0], exact, rtol=1e-8, atol=1e-25)


def test_a_replayed_backlog_that_moves_once():
    slots = 1_000_003
    counts = np.zeros(slots, int)
    counts[[0, -1]] = 10**9 - 1, 1
    found = variance("replay", arrivals=qs.Trace(counts), capacity=0, N=math.inf)
    assert_close(found, [Fraction(slots - 1, slots**2)])
