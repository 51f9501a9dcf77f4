import itertools
import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from mpmath import mpf

import queuesweep as qs
from checks import assert_close, assert_matches, assert_same_values
from oracles.bursty import Bursty
from oracles.chain import binomial, poisson
from queuesweep.kernels.solvers.banded import doubling

A = [[0.9, 0.1], [0.3, 0.7]], [[0.8, 0.2], [0.1, 0.3, 0.4, 0.2]]
C = [[0.95, 0.05], [0.5, 0.5]], [[0.1, 0.5, 0.4], [0.9, 0.1]]
TURNS = [[0, 1], [1, 0]]
STIFF = [[1 - 1e-7, 1e-7], [3e-7, 1 - 3e-7]]
MEANS = [
    "blocking", "log10_blocking", "throughput", "mean_number", "var_number", "mean_delay",
    "p_empty", "p_full", "utilization",
]  # fmt: skip


def plain(law):
    return [[1]], [law]


def solved(model, measures, **parameters):
    processes = {
        name: qs.Modulated(*value) for name, value in parameters.items() if isinstance(value, tuple)
    }
    return qs.solve(model, measures=list(measures), **parameters | processes)


def check(model, families=None, **parameters):
    exact = Bursty(**parameters).measures()
    assert_matches(solved(model, exact, **parameters | (families or {})), exact)


@pytest.mark.parametrize(
    ("model", "parameters", "blocking", "number"),
    [
        (
            "link",
            dict(arrivals=[0.2, 0.8], capacity=qs.OnOff(1, 0, 76, 4), N=7),
            0.0062479494647837,
            0.653451444161792,
        ),
        (
            "link",
            dict(arrivals=[0.2, 0.8], capacity=[0.05, 0.95], N=7),
            7.23525881308157e-7,
            0.266635796229064,
        ),
        ("link", dict(arrivals=A, capacity=C, N=25), 5.86558946721453e-5, 1.17722356900176),
        (
            "link",
            dict(arrivals=A, capacity=C, N=25, sync=True),
            8.31786383788225e-5,
            1.75160396577016,
        ),
        (
            "link",
            dict(arrivals=qs.Poisson(3), capacity=qs.Constant(4), N=20),
            1.47844106772051e-6,
            0.800784743401347,
        ),
        ("pool", dict(arrivals=A, s=0.3, K=4, N=15), 0.00231766299856774, 1.93816250337112),
    ],
)
def test_worked_values(model, parameters, blocking, number):
    result = solved(model, ["blocking", "mean_number"], **parameters)
    assert_close([result.blocking, result.mean_number], [blocking, number], 1e-12)


LINKS = {
    "bursty": (A, C, 25),
    "smallest": (A, C, 1),
    "overload": (C, A, 700),
    "loss past doubles": (plain([0.99, 0.01]), ([[0.1, 0.9], [0.99, 0.01]], C[1]), 600),
    "long phases": ((STIFF, A[1]), (STIFF, C[1]), 60),
    "both periodic": ((TURNS, [[0, 0.5, 0.5], [1]]), (TURNS, [[0.1, 0, 0.9], [0.7, 0.3]]), 9),
    "transient phase": (([[0.5, 0.5], [0, 1]], [[0, 0, 0, 1], [0.5, 0.5]]), C, 8),
    "never full in the last phase": (plain([0.5, 0.5]), (TURNS, [[0, 0, 0.5, 0.5], [1]]), 1),
    "only even counts": (plain([0.7, 0, 0.3]), plain([0.5, 0, 0.5]), 11),
    "cannot grow": (plain([0.5, 0.5]), plain([0, 0.5, 0.5]), 5),
    "nothing changes": (plain([0, 1]), plain([0, 1]), 4),
    "no arrivals": (plain([1]), C, 3),
    "no service": (A, plain([1]), 3),
    "nothing at all": (plain([1]), plain([1]), 3),
    "nearly always one": (plain([0, 1]), plain([1e-20, 0, 1]), 6),
    "tiny chances": (plain([1, 1e-200, 1e-250]), plain([1e-150, 1]), 12),
}


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("name", LINKS)
def test_links(name, sync):
    arrivals, capacity, N = LINKS[name]
    check("link", arrivals=arrivals, capacity=capacity, N=N, sync=sync)


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize(
    ("s", "K", "N"), [(0.3, 4, 15), (0.3, 6, 3), (1.0, 1, 5), (0.0, 2, 4), (0.999999, 70, 80)]
)
def test_pools(s, K, N, sync):
    check("pool", arrivals=A, s=s, K=K, N=N, sync=sync)


def geometric(mean, terms):
    return [(mpf(mean) / (1 + mean)) ** k for k in range(terms)]


@pytest.mark.parametrize(
    ("side", "family", "law", "other", "N"),
    [
        ("arrivals", qs.Poisson(0.4), poisson(0.4, 60), C, 30),
        ("arrivals", qs.Poisson(1e-7), poisson(1e-7, 200), plain([0, 0, 0, 1]), 90),
        ("arrivals", qs.Geometric(0.001), geometric(0.001, 140), plain([0, 0, 1]), 110),
        ("arrivals", qs.Binomial(200, 0.002), binomial(200, 0.002), plain([0.2, 0.8]), 20),
        ("capacity", qs.Poisson(0.01), poisson(0.01, 120), plain([0] * 9 + [1]), 40),
    ],
)
def test_a_cut_tail_changes_no_digit(side, family, law, other, N):
    parameters = dict.fromkeys(["arrivals", "capacity"], other) | {side: plain(law)}
    check("link", {side: family}, **parameters, N=N)


def laws(most):
    entries = st.sampled_from([0, 0, 1, 1, 2, 5, 1e-9])
    lists = st.lists(entries, min_size=most[0], max_size=most[1]).filter(any)
    return lists.map(lambda weights: [weight / sum(weights) for weight in weights])


@st.composite
def processes(draw):
    count = draw(st.integers(1, 3))
    rows = np.array([draw(laws((count, count))) for _ in range(count)])
    rows += draw(st.sampled_from([1e-7, 1, 100])) * np.roll(np.eye(count), 1, axis=1)
    return (rows / rows.sum(axis=1)[:, None]).tolist(), [draw(laws((1, 4))) for _ in rows]


@settings(max_examples=settings().max_examples // 2)
@given(processes(), processes(), st.integers(1, 6), st.booleans())
def test_any_link(arrivals, capacity, N, sync):
    check("link", arrivals=arrivals, capacity=capacity, N=N, sync=sync)


@pytest.mark.parametrize("sync", [False, True])
def test_they_contain_the_models_without_memory(sync):
    N, p, law = [1, 3, 40, 4000, 10_000, math.inf], [0.05, 0.6, 0.75, 0.9], [0.5, 0.3, 0.15, 0.05]
    arrivals, shared = qs.Bernoulli(p), dict(N=N, sync=sync, measures=MEANS)
    pairs = [
        (
            qs.solve("link", arrivals=arrivals, capacity=law, **shared),
            qs.solve("varying", p=p, s_k=law, **shared),
        ),
        (
            qs.solve("pool", arrivals=arrivals, s=0.125, K=6, **shared),
            qs.solve("geom", p=p, s=0.125, K=6, **shared),
        ),
        (
            qs.solve("pool", arrivals=law, s=p, K=1, **shared),
            qs.solve("batch", a_k=law, s=p, **shared),
        ),
    ]
    for (found, expected), name in itertools.product(pairs, [*MEANS, "status"]):
        assert_close(found[name], expected[name].values, what=name)


@pytest.mark.parametrize("name", LINKS)
def test_doubling_agrees_with_single_steps(name, monkeypatch):
    arrivals, capacity, _ = LINKS[name]
    parameters = dict(arrivals=arrivals, capacity=capacity, N=[4500, 7167, 7168], states=30)
    monkeypatch.setattr(doubling, "_JOINS", 0)
    leaping = solved("link", [*MEANS, "distribution"], **parameters)
    monkeypatch.setattr(doubling, "_FEWEST_LEVELS", 10**6)
    stepping = solved("link", [*MEANS, "distribution"], **parameters)
    for measure in (*MEANS, "distribution", "status"):
        assert_close(leaping[measure], stepping[measure].values, what=measure)


def test_a_wide_band_is_stepped_where_doubling_would_cost_more(monkeypatch):
    monkeypatch.delattr(doubling, "truncate_far")
    found = qs.solve("link", arrivals=2500, capacity=512, sync=True, N=6144)
    assert_close(found.blocking, 1 - 512 / 2500)


@pytest.mark.parametrize("name", ["bursty", "both periodic", "cannot grow", "nothing changes"])
def test_an_unlimited_buffer_is_the_limit(name):
    arrivals, capacity, _ = LINKS[name]
    parameters = dict(arrivals=arrivals, capacity=capacity, N=[4000, math.inf], states=50)
    result = solved("link", ["mean_number", "var_number", "blocking", "distribution"], **parameters)
    assert not result.status.any() and result.blocking[1] == 0
    for measure in ("mean_number", "var_number", "distribution"):
        assert_close(result[measure][1], result[measure][0].values)


def test_long_phases_in_an_unlimited_buffer():
    """Each slot adds or removes one, so balance across a cut gives the mean in closed form."""
    on, off = 10**7, 10**7 + 10**4
    source = qs.OnOff(2, 0, on, off)
    result = qs.solve("link", arrivals=source, capacity=1, N=math.inf)
    decay = (1 - mpf(1) / on) / (1 - mpf(1) / off)
    rising = mpf(on) / (on + off)
    # A rise ends at level n as often as a fall starts there, and both are geometric in n.
    assert_close(result.mean_number, rising * (2 / (1 - decay) - 1))


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("name", ["bursty", "both periodic", "transient phase", "smallest"])
def test_delays(name, sync):
    arrivals, capacity, N = LINKS[name]
    parameters = dict(arrivals=arrivals, capacity=capacity, N=min(N, 8), sync=sync)
    exact = Bursty(**parameters).delays(60)
    late = [1 - covered for covered in itertools.accumulate(exact)]
    measures = ["delay_distribution", "deadline_miss", "delay_quantile"]
    result = solved("link", measures, **parameters, delays=60, deadline=5, quantile=0.99)
    assert_close(result.delay_distribution, exact)
    assert_close(result.deadline_miss, late[5])
    assert result.delay_quantile == next(d for d, left in enumerate(late) if left <= 0.01)


def test_no_answer_depends_on_its_neighbours():
    parameters = dict(
        arrivals=qs.Poisson(np.linspace(0, 1.5, 11)),
        capacity=qs.OnOff(2, 0, 20, 10),
        N=[3, 100, 9000, math.inf],
        measures=[*MEANS, "distribution"],
        states=4,
    )
    whole = qs.solve("link", **parameters)
    assert_same_values(whole, qs.solve("link", **parameters, block_size=2))
    cases = {
        name: xr.DataArray(whole[name].values[:4], dims="case") for name in ("arrivals_mean", "N")
    }
    listed = qs.solve(
        "link", **parameters | dict(arrivals=qs.Poisson(cases["arrivals_mean"]), N=cases["N"])
    )
    assert listed.mean_number.values.tolist() == np.diagonal(whole.mean_number).tolist()


def test_a_large_grid_gets_the_same_bits_from_its_own_kernel():
    q = np.linspace(0.01, 0.99, 2048)
    parameters = dict(capacity=qs.OnOff(1, 0, 76, 4), N=200)
    many = qs.solve("link", arrivals=qs.Bernoulli(q), **parameters, block_size=2048)
    few = qs.solve("link", arrivals=qs.Bernoulli(q[::1000]), **parameters)
    assert_same_values(many.isel(arrivals_q=slice(None, None, 1000)), few)


def test_find():
    outages = dict(arrivals=[0.2, 0.8], capacity=qs.OnOff(1, 0, 76, 4))
    assert qs.find("link", "N", at_most={"blocking": 1e-6}, **outages).N == 40


def test_sixty_four_phases():
    """They take turns, and all have one law, so they change nothing."""
    ring = qs.Modulated(np.roll(np.eye(64), 1, axis=1), [[0.5, 0.2, 0.3]] * 64)
    found, expected = (
        qs.solve("link", arrivals=[0.3, 0.7], capacity=c, N=30) for c in (ring, [0.5, 0.2, 0.3])
    )
    assert_close(found.blocking, expected.blocking.item())


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (dict(arrivals=qs.Trace([1, 2]), capacity=2), "replay.*fit"),
        (dict(arrivals=qs.Poisson(40_000), capacity=41_000), "band of .* the limit is 32,768"),
        (
            dict.fromkeys(
                ["arrivals", "capacity"], qs.Modulated(np.full((32, 32), 1 / 32), [[1]] * 32)
            ),
            "1,024 pairs",
        ),
    ],
)
def test_refusals(parameters, message):
    with pytest.raises(qs.InputError, match=message):
        qs.Study("link", **parameters, N=10)
