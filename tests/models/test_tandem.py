import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import queuesweep as qs
from checks import assert_close, assert_matches
from oracles.tandem import LINES, tandem

RATES = ("lam", "mu", "alpha", "beta")
MILD = dict(lam=0.6, mu=1.0, alpha=1.3, beta=0.9)


def check(**parameters):
    """With distributions, which are always found in wide numbers, and without."""
    exact = tandem(**parameters)
    for names in (list(exact), [name for name in exact if "distribution" not in name]):
        assert_matches(
            qs.solve("tandem", **parameters, measures=names), {name: exact[name] for name in names}
        )


@pytest.mark.parametrize("position", LINES)
@pytest.mark.parametrize(
    ("rates", "N"),
    [
        ((0.2, 1, 1.3, 0.9), 1),
        ((0.2, 1, 1.3, 0.9), 900),
        ((1e-6, 1, 2, 3), 120),
        ((50, 0.01, 30, 20), 110),
        ((1, 1, 1, 1), 3000),
        ((1e9, 1, 1e-2, 5), 40),
        ((1, 2.0**-39, 1, 1), 30),
        ((1, 2.0**-41, 1, 1), 30),
        ((1e-200, 1e100, 1, 1e-50), 8),
        ((2e299, 1e300, 1e300, 1e300), 8),
    ],
)
def test_every_measure_matches_the_oracle(rates, N, position):
    check(**dict(zip(RATES, rates, strict=True)), N=N, position=position)


@pytest.mark.parametrize("position", LINES)
@pytest.mark.parametrize(
    "profile",
    [[1, 2, 3], [0.5], [0, 0, 1], [1, 0], [1e5] * 60 + [1e-4]],
    ids=lambda profile: str(profile[:3]),
)
def test_state_dependent_service(profile, position):
    check(**MILD, N=150, position=position, mu_profile=profile)


@pytest.mark.parametrize("position", LINES)
def test_rates_of_zero(position):
    for rates in itertools.product([0.0, 0.7], repeat=4):
        check(**dict(zip(RATES, rates, strict=True)), N=3, position=position)


@given(
    st.lists(st.floats(1e-4, 1e4), min_size=4, max_size=4),
    st.integers(1, 30),
    st.sampled_from(list(LINES)),
)
def test_random_lines(rates, N, position):
    check(**dict(zip(RATES, rates, strict=True)), N=N, position=position)


def test_worked_values():
    result = qs.solve("tandem", lam=0.2, mu=1, alpha=1.3, beta=0.9, N=100, position=list(LINES))
    assert_close(
        result.blocking, [1.53841044647266e-46, 0.133333333333333, 0.162654521795706], 1e-13
    )
    assert_close(result.mean_number, [0.87092987484011, 0.60497429267147, 0.533446621614581], 1e-13)
    assert_close(result.mean_delay, [4.35464937420055, 3.49023630387386, 3.18534365742661], 1e-13)


def joint(position, M):
    return qs.solve(
        "tandem", **MILD, N=M, position=position, measures="joint_distribution"
    ).joint_distribution.values


def test_the_printed_recursion_for_the_source():
    """Equations 2.1 to 2.7."""
    (lam, mu, alpha, beta), M = MILD.values(), 6
    p = np.zeros((M + 2, 2, 2))  # row -1 stays 0
    p[0, 0, 0], p[0, 0, 1], p[0, 1, 0] = 1, lam / beta, lam * (lam + beta) / (alpha * beta)
    for i in range(1, M + 1):
        arriving = lam * (i < M)
        matrix = [
            [-(arriving + mu), beta, 0, 0],
            [mu, 0, beta, 0],
            [0, -(arriving + beta + mu), 0, alpha],
            [0, mu, -(lam + beta), 0],
        ]
        known = [
            -lam * p[i - 1, 0, 0],
            (lam + alpha) * p[i - 1, 1, 0] - lam * p[i - 2, 1, 0],
            -lam * p[i - 1, 0, 1],
            -lam * p[i - 2, 1, 1],
        ]
        p[i, 0, 0], p[i, 0, 1], p[i - 1, 1, 1], p[i, 1, 0] = np.linalg.solve(matrix, known)
    p[M, 1, 1] = lam / beta * p[M - 1, 1, 1]
    assert_close(joint("source", M), p[:-1] / p.sum())


def test_the_printed_recursion_for_the_destination():
    """Equations 3.1 to 3.7."""
    (lam, mu, alpha, beta), M = MILD.values(), 6
    p = np.zeros((M + 2, 2, 2))
    p[M, 0, 1], p[M, 1, 0], p[M, 1, 1] = 1, (lam + mu) / alpha, lam / mu
    for i in range(M, 0, -1):
        below = mu * (i > 1)
        matrix = [
            [-(lam + mu), beta, 0, 0],
            [lam, 0, beta, 0],
            [0, -(lam + beta + below), 0, alpha],
            [0, lam, -(beta + below), 0],
        ]
        known = [
            -mu * p[i + 1, 0, 0],
            (alpha + mu) * p[i, 1, 0] - mu * p[i + 1, 1, 0],
            -mu * p[i, 0, 1],
            -mu * p[i, 1, 1],
        ]
        p[i, 0, 0], p[i - 1, 0, 1], p[i - 1, 1, 1], p[i - 1, 1, 0] = np.linalg.solve(matrix, known)
    p[0, 0, 0] = mu / lam * p[1, 0, 0]
    assert_close(joint("destination", M), p[:-1] / p.sum())
