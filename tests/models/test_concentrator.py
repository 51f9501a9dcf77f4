import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mp, mpf

import queuesweep as qs
from checks import assert_close, assert_matches
from oracles.concentrator import concentrator, unlimited_tail


def check(load, inputs, N, tolerance=1e-10):
    exact = concentrator(load, inputs, N)
    assert_matches(
        qs.solve("concentrator", load=load, inputs=inputs, N=N, measures=list(exact)),
        exact,
        tolerance,
    )


@pytest.mark.parametrize("N", [1, 2, 3, 12, 90])
@pytest.mark.parametrize("inputs", [2, 10, 60, math.inf])
@pytest.mark.parametrize("load", [0, 1e-8, 0.05, 0.8, 1, 1.001, 2])
def test_every_measure_matches_the_oracle(load, inputs, N):
    check(load, inputs, N)


@pytest.mark.parametrize(
    ("load", "inputs", "N"),
    [
        (0.3, 1, 1),
        (0.3, 1, 4),
        (1, 1, 3),
        (1e-200, 3, 9),
        (1e-300, 6, 40),
        (4e-311, 2, 2),
        (1, 4, 10_000),
        (0.99, 7, 10_000),
        (800, math.inf, 6),
        (4, 4, 5000),
        (900, 1000, 5),
        (0.5, 2000, 8),
    ],
)
def test_extremes(load, inputs, N):
    check(load, inputs, N)


@pytest.mark.parametrize("N", [10**5, 10**9])
@pytest.mark.parametrize("load", [0.3, 1 - 1e-7, 1, 1.5])
def test_huge_capacities(load, N):
    check(load, 4, N, 1e-14 * N)


@given(st.floats(0, 1), st.integers(1, 12), st.integers(1, 120))
def test_random_concentrators(share, inputs, N):
    check(share * inputs, inputs, N)


def test_every_capacity_on_both_sides_of_settling():
    result = qs.solve(
        "concentrator", load=0.6, inputs=5, N=range(1, 60), measures=["blocking", "var_number"]
    )
    for name in ("blocking", "var_number"):
        assert_close(result[name], [concentrator(0.6, 5, N)[name] for N in range(1, 60)])


def test_worked_values():
    names = ["blocking", "mean_number", "mean_delay", "overflow", "overflow_infinite"]
    result = qs.solve("concentrator", load=0.8, inputs=10, N=[3, 50], measures=names)
    expected = [
        0.0935734978176973,
        1.18596584175745,
        1.63549642318231,
        0.0847028452833997,
        0.340442068480454,
    ]
    assert_close([result[name][0] for name in names], expected, 1e-13)
    assert_close(result.overflow_infinite[1], 6.79712801088952e-11, 1e-12)


def equation_17(load, n, K):
    beta = mpf(load) / n

    def A(i, nk):
        return (-1) ** i * mp.binomial(nk + i - 1, i) * (beta / (1 - beta)) ** i

    return (
        load
        if K == 1
        else 1
        - (1 - n * beta)
        * sum(A(i, (K - 1 - i) * n) / (1 - beta) ** ((K - i - 1) * n) for i in range(K - 1))
    )


@pytest.mark.parametrize("load", [0.1, 0.8, 0.999999])
def test_the_estimate_from_the_unlimited_queue(load):
    capacities = [1, 2, 3, 10, 50]
    found = qs.solve(
        "concentrator", load=load, inputs=[10, math.inf], N=capacities, measures="overflow_infinite"
    ).overflow_infinite
    assert_close(found[0], [equation_17(load, 10, N) for N in capacities])
    assert_close(found[1], [unlimited_tail(load, math.inf, N) for N in capacities])


def test_the_unlimited_queue_overflows_always_in_overload():
    overloaded = qs.solve("concentrator", load=[1, 3], inputs=4, N=9, measures="overflow_infinite")
    assert (overloaded.overflow_infinite == 1).all()


@pytest.mark.parametrize("load", [0.01, 0.5, 0.999999])
def test_equations_20_and_22_and_the_md1_queue(load):
    result = qs.solve(
        "concentrator",
        load=load,
        inputs=[7, math.inf],
        N=math.inf,
        measures=["mean_number", "mean_delay", "distribution"],
        states=3,
    )
    rho = mpf(load)
    beta = rho / 7
    assert_close(
        result.mean_number,
        [rho + 7 * 6 * beta**2 / (2 * (1 - rho)), rho + rho**2 / (2 * (1 - rho))],
        1e-13,
    )
    assert_close(result.mean_delay - 1, [6 * beta / (2 * (1 - rho)), rho / (2 * (1 - rho))], 1e-12)
    assert_close(
        result.distribution[1],
        [
            (1 - rho) * term
            for term in (1, mp.exp(rho) - 1, mp.exp(2 * rho) - mp.exp(rho) * (1 + rho))
        ],
    )
