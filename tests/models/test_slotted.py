import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mpf

import queuesweep as qs
from checks import assert_close, assert_matches, assert_same_values
from oracles.chain import binomial, poisson
from oracles.slotted import Queue
from queuesweep.kernels.solvers.slotted.solving import FEWEST_SERIES_TO_UNROLL

LAW = [0.5, 0.2, 0.2, 0.1]
CASES = {
    "light": ("geom", dict(p=0.1, s=0.5, K=4, N=200)),
    "overload": ("geom", dict(p=0.9, s=0.01, K=3, N=500)),
    "crushing overload": ("geom", dict(p=0.9, s=1e-13, K=2, N=20)),
    "load exactly 1": ("geom", dict(p=0.5, s=0.125, K=4, N=10_000)),
    "more servers than room": ("geom", dict(p=0.7, s=0.2, K=9, N=3)),
    "as many servers as room": ("geom", dict(p=0.7, s=0.2, K=5, N=5)),
    "many busy servers": ("geom", dict(p=0.9, s=0.008, K=120, N=200)),
    "(1 - s)^K underflows": ("geom", dict(p=0.5, s=0.999, K=140, N=160)),
    "the boundary outgrows doubles": ("geom", dict(p=0.3, s=0.6, K=60, N=130)),
    "hundreds of servers at load 1": ("geom", dict(p=0.6, s=0.002, K=300, N=330)),
    "hardly any traffic": ("geom", dict(p=1e-300, s=0.5, K=2, N=6)),
    "nearly certain": ("geom", dict(p=1.0, s=1 - 1e-12, K=2, N=6)),
    "discouraged": ("geom", dict(p=0.8, s=0.2, K=3, N=30, p_profile=[1, 1.2, 0.9, 0.5, 0.7])),
    "nearly certain arrivals": (
        "geom",
        dict(p=1 - 3e-8, s=0.2, K=1, N=3, p_profile=[1, 1 - 7e-10]),
    ),
    "door closes": ("geom", dict(p=0.8, s=0.2, K=2, N=9, p_profile=[1, 1, 0.5, 0, 1])),
    "two modes": ("geom", dict(p=0.9, s=0.3, K=1, N=60, p_profile=[1e-9] * 5 + [1])),
    "varying": ("varying", dict(p=0.6, s_k=LAW, N=40)),
    "varying, limited": ("varying", dict(p=0.9, s_k=LAW, L=2, N=300)),
    "varying, long thin tail": (
        "varying",
        dict(p=0.95, s_k=[0.9 * 0.1**k for k in range(60)], N=90),
    ),
    "varying, emptied only by rare falls": (
        "varying",
        dict(p=0.9, s_k=[1, 1e-6] + [0] * 27 + [1e-40], N=58),
    ),
    "varying, nearly periodic": ("varying", dict(p=0.5, s_k=[1, 0, 0, 1e-9], N=90)),
    "overloaded above a heavy boundary": (
        "geom",
        dict(p=0.9, s=0.3, K=2, N=700, p_profile=[1e-40] * 9 + [1]),
    ),
    "varying, N = 1": ("varying", dict(p=0.6, s_k=LAW, N=1)),
    "varying, L above K": ("varying", dict(p=0.6, s_k=LAW, L=7, N=2)),
    "varying, rare bursts": ("varying", dict(p=0.3, s_k=[0.97] + [0] * 14 + [0.03], N=100)),
    "s_0 = 0": ("varying", dict(p=0.6, s_k=[0, 0.5, 0.5], N=5)),
    "s_0 tiny": ("varying", dict(p=1e-150, s_k=[1e-200, 0.5, 0.5], N=5)),
    "no service": ("varying", dict(p=0.6, s_k=[1], N=5)),
    "varying with a profile": ("varying", dict(p=0.5, s_k=LAW, N=12, p_profile=[2, 1, 0.25])),
    "msn, one link": ("msn", dict(p=0.3, s=0.4, L=1, N=80)),
    "msn, two links": ("msn", dict(p=0.9, s=0.4, N=80)),
    "msn with a profile": ("msn", dict(p=0.9, s=0.4, N=8, p_profile=[1, 0.5])),
    "batch": ("batch", dict(a_k=[0.7, 0.1, 0.2], s=0.6, N=150)),
    "batch, light": ("batch", dict(a_k=[1 - 2e-9, 1e-9, 0, 1e-9], s=0.9, N=400)),
    "batch, load exactly 1": ("batch", dict(a_k=[0.75, 0, 0.25], s=0.5, N=10_000)),
    "batch, subnormal traffic": ("batch", dict(a_k=[1, 0, 4e-311], s=1.0, N=4)),
    "batch, overload": ("batch", dict(a_k=[0.1, 0.2, 0.3, 0.4], s=0.3, N=900)),
    "batch, crushing overload": ("batch", dict(a_k=[1e-9, 0, 1 - 1e-9], s=1e-12, N=30)),
    "batch larger than N": ("batch", dict(a_k=[0.9] + [0] * 8 + [0.1], s=0.95, N=3)),
    "batch, nearly periodic": ("batch", dict(a_k=[1 - 1e-12] + [0] * 11 + [1e-12], s=1.0, N=300)),
    "batch, never empty": ("batch", dict(a_k=[0, 0.5, 0.5], s=0.7, N=7)),
}


def check(model, parameters, tolerance=1e-10):
    exact = Queue(model, **parameters).measures()
    assert_matches(qs.solve(model, **parameters, measures=list(exact)), exact, tolerance)


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_every_measure_matches_the_oracle(case, sync):
    model, parameters = CASES[case]
    check(model, parameters | {"sync": sync})


@pytest.mark.parametrize("sync", [False, True])
def test_probabilities_of_zero_and_one(sync):
    for p, s, K, N in itertools.product([0.0, 0.4, 1.0], [0.0, 0.4, 1.0], [1, 3], [1, 2, 5]):
        check("geom", dict(p=p, s=s, K=K, N=N, sync=sync))
        check("msn", dict(p=p, s=s, L=min(K, 2), N=N, sync=sync))
        check("batch", dict(a_k=[1 - p] + [0] * (K - 1) + [p], s=s, N=N, sync=sync))


@pytest.mark.parametrize(
    ("model", "parameters", "expected"),
    [
        (
            "geom",
            dict(p=0.8, s=0.05, K=2, N=10),
            (0.875000000000008, 9.96785714285724, 99.678571428579),
        ),
        (
            "geom",
            dict(p=0.5, s=0.5, K=4, N=20),
            (1.97922275110081e-28, 0.500109538817534, 1.00021907763507),
        ),
        (
            "geom",
            dict(p=0.5, s=0.5, K=4, N=20, sync=True),
            (2.7322980772816e-27, 1.00010953881753, 2.00021907763507),
        ),
        (
            "geom",
            dict(p=0.1, s=0.5, K=4, N=200),
            ("4.68817422886351e-433", 0.100000034002385, 1.00000034002385),
        ),
        (
            "varying",
            dict(p=0.6, s_k=LAW, L=2, N=12),
            (0.00125076556240865, 1.8430139704512, 3.07553672617501),
        ),
        (
            "msn",
            dict(p=0.3, s=0.4, L=1, N=8),
            (6.05992427344737e-6, 0.617600539993077, 2.0586809420942),
        ),
        (
            "batch",
            dict(a_k=[0.7, 0.1, 0.2], s=0.6, N=15),
            (0.00643379957143293, 3.47915528690303, 7.00336884528142),
        ),
    ],
)
def test_worked_values(model, parameters, expected):
    result = qs.solve(model, **parameters, measures=["log10_blocking", "mean_number", "mean_delay"])
    blocking = mpf(10) ** result.log10_blocking.item() / mpf(expected[0])
    assert_close([blocking, result.mean_number, result.mean_delay], [1, *expected[1:]], 1e-12)


def test_the_timing_convention():
    blocking = qs.solve("geom", p=0.2, s=0.5, K=1, N=4, sync=[True, False]).blocking
    assert blocking.values.round(7).tolist() == [0.0023474, 0.0014663]


def test_the_closed_form_for_one_link():
    p, s, N = mpf(0.55), mpf(0.4), 30
    idle = (1 - s) ** 2
    empty = (
        (1 - idle - p)
        * ((1 - p) * (1 - idle)) ** N
        / ((1 - idle) ** (N + 1) * (1 - p) ** N - p ** (N + 1) * idle**N)
    )
    expected = [empty] + [
        p**k * idle ** (k - 1) / ((1 - idle) * (1 - p)) ** k * empty for k in range(1, N + 1)
    ]
    assert_close(
        qs.solve("msn", p=0.55, s=0.4, L=1, N=N, measures="distribution").distribution, expected
    )


def test_the_printed_recursion_for_two_links():
    p, N, (s0, s1, s2) = mpf(0.55), 12, binomial(2, 0.4)
    P = {N: 1, N + 1: 0}
    for i in range(N - 1, 0, -1):
        P[i] = ((p * s2 + (1 - p) * (s1 + s2)) * P[i + 1] + (1 - p) * s2 * P[i + 2]) / (p * s0)
    P[0] = (1 - p) * ((1 - s0) * P[1] + s2 * P[2]) / p
    expected = [P[n] / sum(P.values()) for n in range(N + 1)]
    assert_close(
        qs.solve("msn", p=0.55, s=0.4, N=N, measures="distribution").distribution, expected
    )


def test_batches_of_one_are_geom_with_one_server():
    p, grid = [0.05, 0.4, 0.9], dict(s=[0.1, 0.4, 1], N=[1, 7, 300, math.inf], sync=[False, True])
    names = ["log10_blocking", "throughput", "mean_number", "var_number", "p_empty", "p_full"]
    batch = qs.solve("batch", a_k=qs.Bernoulli(p), **grid, measures=names)
    geom = qs.solve("geom", p=p, K=1, **grid, measures=names)
    for name in (*names, "status"):
        assert_close(batch[name], geom[name].values.astype(float), what=name)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (qs.Binomial(6, 0.1), binomial(6, 0.1)),
        (qs.Poisson(0.5), poisson(0.5)),
        (qs.Geometric(0.25), [mpf(5) ** -k for k in range(120)]),
    ],
)
def test_families_have_their_textbook_laws(family, law):
    for model, name, other in (("batch", "a_k", {"s": 0.7}), ("varying", "s_k", {"p": 0.2})):
        exact = Queue(model, N=25, **{name: law}, **other).measures()
        assert_matches(
            qs.solve(model, N=25, **{name: family}, **other, measures=list(exact)), exact
        )


@pytest.mark.parametrize(
    "parameters",
    [
        *(dict(p=0.9, s=1 / K, K=K, N=N) for K in (2, 3, 4, 5, 8, 9) for N in (K - 1, K, K + 1)),
        # Where the tails start afresh:
        *(dict(p=0.9, s=0.02, K=K, N=60) for K in (32, 33)),
        *(dict(p=2.0**bits, s=0.5, K=1, N=9) for bits in (-198, -200)),
        *(dict(p=0.5, s=2.0**bits, K=2, N=9) for bits in (-199, -201)),
        # Where it settles, and its geometric run first takes a block and then a leap:
        *(dict(p=0.5, s=0.17, K=3, N=N) for N in (34, 35, 36, 66, 67, 68, 1058, 1059, 1060)),
        # Where long falls start to be left out:
        *(dict(p=0.5, s=0.003, K=K, N=K + 2) for K in (256, 257)),
    ],
    ids=str,
)
def test_both_sides_of_each_switch_between_paths(parameters):
    check("geom", parameters)


@pytest.mark.parametrize("N", [10**5, 10**7, 10**9])
@pytest.mark.parametrize("load", [0.3, 1 - 1e-7, 1, 1 + 1e-7, 1.7])
def test_huge_capacities(load, N):
    for model, parameters in (
        ("geom", dict(p=0.5 * load, s=0.125, K=4)),
        ("varying", dict(p=0.4, s_k=[0.75, 0, 0.25], sync=True, p_profile=[2, 0.1, 1.25 * load])),
        ("batch", dict(a_k=[1 - load / 4, 0, load / 4], s=0.5)),
    ):
        check(model, parameters | {"N": N}, 1e-14 * N)


def test_traffic_that_a_profile_turns_away():
    point = dict(p=0.6, s=0.5, K=1, N=5, p_profile=[1, 1, 0.5, 0])
    result = qs.solve("geom", **point, measures=["blocking", "turned_away"])
    assert_close([result.blocking, result.turned_away], [0, 0.246575342465753], 1e-14)


@pytest.mark.parametrize("s", [0.7, 1.0])
@pytest.mark.parametrize(
    ("family", "law"),
    [
        (qs.Poisson(1e-9), [mpf(1e-9) ** k / math.factorial(k) for k in range(150)]),
        (qs.Geometric(1e-5), [(mpf(1e-5) / (1 + mpf(1e-5))) ** k for k in range(150)]),
        (qs.Binomial(60, 1e-12), binomial(60, 1e-12)),
    ],
    ids=["Poisson", "Geometric", "Binomial"],
)
def test_batches_too_rare_for_a_double_still_count_as_losses(family, law, s):
    exact = Queue("batch", 70, a_k=law, s=s).measures()
    assert exact["log10_blocking"] < -300
    assert_matches(qs.solve("batch", a_k=family, s=s, N=70, measures=list(exact)), exact)


def test_a_long_law_at_a_huge_capacity_is_its_unlimited_queue():
    law = np.full(2001, 1e-3 / 2000)
    law[0] = 1 - 1e-3
    names = ["mean_number", "var_number", "p_empty"]
    result = qs.solve("varying", p=0.8, s_k=law, N=[10**9, math.inf], measures=names)
    for name in names:
        assert_close(result[name][0], result[name][1].item(), what=name)


@pytest.mark.parametrize(
    ("capacities", "measures"),
    [
        ([4, 35], None),
        ([36, 67, 200, 10**6], None),
        ([5, 200, math.inf], ["log10_blocking", "var_number", "p_empty", "mean_waiting"]),
    ],
)
def test_the_kernel_for_large_grids_gives_the_same_bits(capacities, measures):
    grid = dict(p=np.linspace(0, 1, FEWEST_SERIES_TO_UNROLL + 3), K=3, measures=measures)
    for s in (0, 0.15, 0.99, 1 - 1e-9):
        on_an_axis = qs.solve("geom", **grid, s=s, N=capacities)
        for N in capacities:
            alone = qs.solve("geom", **grid, s=s, N=N, block_size=10**6)
            assert_same_values(alone, on_an_axis.sel(N=N))


@pytest.mark.parametrize("profile", [[1, 0.9, 0.8], [1e-150, 1e-150, 1], [1, 0, 1], [1, 1, 1, 0.5]])
def test_that_kernel_takes_a_profile_that_is_constant_from_K_on(profile):
    grid = dict(p=np.linspace(0, 1, FEWEST_SERIES_TO_UNROLL + 3), s=0.3, K=2, p_profile=profile)
    alone = qs.solve("geom", **grid, N=200, block_size=10**6)
    assert_same_values(alone, qs.solve("geom", **grid, N=[3, 200]).sel(N=200))


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        ("geom", dict(p=[1e-70, 0.3, 0.9], s=0.1, K=[1, 4, 9], p_profile=[1, 0.5, 1, 1, 1, 0.9])),
        ("geom", dict(p=[0.1, 0.5, 0.9], s=0.2, K=[2, 3])),
        ("batch", dict(a_k=qs.Poisson([0.01, 0.4, 3]), s=0.6)),
        ("concentrator", dict(load=[0.1, 1, 1.4], inputs=[3, 20])),
        ("batch", dict(a_k=qs.Poisson([1e-30, 0.01, 0.4, 3]), s=[0.4, 1])),
    ],
)
@pytest.mark.parametrize(
    "names", [["blocking", "mean_delay"], ["log10_blocking", "var_number", "p_empty"]]
)
def test_a_point_has_the_same_bits_alone_as_on_a_long_axis(model, grid, names):
    whole = qs.solve(model, **grid, N=[*range(1, 2200), math.inf], measures=names)
    for N in (3, 36, 37, 99, 1100, 2199, math.inf):
        alone = qs.solve(model, **grid, N=N, measures=names, block_size=1)
        assert_same_values(alone, whole.sel(N=N))


chances = st.one_of(st.floats(0, 1), st.floats(0.01, 0.99))
weights = st.lists(st.one_of(st.just(0.0), st.floats(1e-30, 1)), min_size=1, max_size=6).filter(any)
laws = weights.map(lambda values: (np.array(values) / sum(values)).tolist())
capacities = st.integers(1, 25)
queues = st.one_of(
    st.tuples(
        st.just("geom"),
        st.fixed_dictionaries(dict(p=chances, s=chances, K=st.integers(1, 12), sync=st.booleans())),
    ),
    st.tuples(
        st.just("varying"),
        st.fixed_dictionaries(dict(p=chances, s_k=laws, L=st.integers(1, 6), sync=st.booleans())),
    ),
    st.tuples(
        st.just("batch"), st.fixed_dictionaries(dict(a_k=laws, s=chances, sync=st.booleans()))
    ),
)


@given(queues, capacities)
def test_random_queues_match_the_oracle(queue, N):
    check(queue[0], queue[1] | {"N": N})


@given(queues, capacities)
def test_flow_balances_across_every_cut(queue, N):
    P = qs.solve(queue[0], **queue[1], N=N, measures="distribution").distribution.values
    flows = [
        (n, to, P[n] * chance)
        for n in range(N + 1)
        for to, chance in Queue(queue[0], N, **queue[1]).moves(n)
    ]
    for cut in range(N):
        up = sum(f for n, to, f in flows if n <= cut < to)
        down = sum(f for n, to, f in flows if to <= cut < n)
        assert abs(up - down) <= 1e-10 * up + 1e-280


@given(queues)
def test_blocking_never_rises_with_capacity(queue):
    blocking = qs.solve(queue[0], **queue[1], N=[*range(1, 60), 20_000, math.inf]).blocking.values
    assert (blocking[1:] <= blocking[:-1] * (1 + 1e-10)).all()
    assert 0 <= blocking.min() <= blocking.max() <= 1
