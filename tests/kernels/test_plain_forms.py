"""The plain form that opens each fast kernel is the same method: it gives the same answers."""

import doctest
import importlib
import math
import pkgutil
import subprocess
import sys

import numpy as np
import pytest

import queuesweep as qs
from checks import assert_close
from queuesweep.kernels import replay, search, solvers
from queuesweep.kernels.models.geom import geom
from queuesweep.kernels.models.tandem import tandem
from queuesweep.kernels.replay.lindley import each_queue
from queuesweep.kernels.replay.rainflow import every_capacity
from queuesweep.kernels.replay.sides import recorded
from queuesweep.kernels.solvers import (
    banded,
    delay,
    erlang,
    renewal,
    slotted,
    transient,
    tree,
    upward,
)
from queuesweep.kernels.solvers import tandem as tandem_solver

# The plain form of these two is a model's statement.
TABULATORS = {"bursty", "chains"}
SOLVERS = sorted({module.name for module in pkgutil.iter_modules(solvers.__path__)} - TABULATORS)
BATCHES = [0.7, 0.1, 0.2]


def binomial_law(trials, chance):
    return [
        math.comb(trials, k) * chance**k * (1 - chance) ** (trials - k) for k in range(trials + 1)
    ]


def distribution(model, **point):
    return qs.solve(model, **point, measures="distribution").distribution


@pytest.mark.parametrize(
    "name", [*(f"solvers.{name}" for name in SOLVERS), "machinery.gth", "replay", "search"]
)
def test_each_kernel_opens_with_an_example_that_holds(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"queuesweep.kernels.{name}"))
    assert attempted and not failed


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize(("p", "K", "N"), [(0.5, 4, 60), (0.9, 2, 60), (0.5, 9, 5)])
def test_slotted(p, K, N, sync):
    plain = slotted.plain_form(p, lambda m: binomial_law(min(m, K, N), 0.25), N, sync)
    point = dict(p=p, s=0.25, K=K, N=N, sync=sync)
    assert_close(distribution("geom", **point), plain)
    assert_close(qs.solve("geom", **point).mean_number, np.arange(N + 1) @ plain)


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("s", [0.3, 0.9])
def test_upward(s, sync):
    plain = upward.plain_form(BATCHES, s, 80, sync)
    assert_close(distribution("batch", a_k=BATCHES, s=s, N=80, sync=sync), plain)


def test_upward_at_departures():
    plain = upward.plain_form(binomial_law(10, 0.08), 1, 39, sync=True)
    fast = qs.solve("concentrator", load=0.8, inputs=10, N=40, measures="departure_distribution")
    assert_close(fast.departure_distribution, [*plain, 0])


@pytest.mark.parametrize("s", [0.3, 0.9])
def test_renewal(s):
    """Far past the point where the fast kernel stops stepping."""
    rises = np.array([0.3 * (1 - s) + 0.2 * s, 0.2 * (1 - s)]) / (0.7 * s)
    weights = np.array(renewal.plain_form(rises, rises, 300))
    fast = qs.solve("batch", a_k=BATCHES, s=s, N=300, measures=["mean_number", "p_full"])
    assert_close(fast.mean_number, np.arange(301) @ weights / weights.sum())
    assert_close(fast.p_full, weights[-1] / weights.sum())


@pytest.mark.parametrize("theta", [0, 0.2])
def test_erlang(theta):
    plain = erlang.plain_form(lambda n: 12, lambda n: min(n, 10) + max(n - 10, 0) * theta, 90)
    point = dict(lam=12, mu=1, K=10, theta=theta, N=90)
    assert_close(distribution("mmc", **point), plain)
    assert_close(qs.solve("mmc", **point).blocking, plain[-1])


@pytest.mark.parametrize(("place", "position"), [(0, "source"), (1, "middle"), (2, "destination")])
def test_tandem(place, position):
    rates = dict(lam=0.5, mu=1, alpha=1.3, beta=0.9)
    down, within, up = by_jump = np.zeros((3, 4, 4))
    for phase in range(4):
        for level, following, rate in tandem.moves(1, phase, **rates, N=2, position=place):
            by_jump[level, phase, following] += rate
    plain = tandem_solver.plain_form(within, up, down, lambda n: n + np.array([0, 1, 1, 2]), 12)
    assert_close(qs.solve("tandem", **rates, N=12, position=position).mean_number, plain)


def test_banded():
    point = dict(s=0.25, K=4, N=30, sync=False)

    def moves(n):
        return [(level, weight) for level, _, weight in geom.moves(n, 0, 0.7, **point)]

    plain = banded.plain_form(moves, lambda n: n, 30)
    assert_close(qs.solve("pool", arrivals=[0.3, 0.7], **point).mean_number, plain)


@pytest.mark.parametrize("sync", [False, True])
def test_every_pass_of_replay_is_lindleys_recursion(sync):
    random = np.random.default_rng(0)
    arrivals = random.poisson(np.tile([4, 0.2], 30).repeat(20))
    capacity, N = random.poisson(2.2, len(arrivals)), np.arange(1, 120)
    plain = [replay.plain_form(arrivals.tolist(), capacity.tolist(), size, sync) for size in N]
    sides, ones = (recorded(arrivals), recorded(capacity)), np.ones(len(N))
    for counts in (
        every_capacity(*sides, sync, N),
        each_queue(*sides, N * ones, sync * ones, 0 * ones, extremes=True),
    ):
        for name, values in counts._asdict().items():
            assert_close(values, [sums[name] for sums in plain], 0, name)

    traces = dict(arrivals=qs.Trace(arrivals), capacity=qs.Trace(capacity))
    law = qs.solve("replay", **traces, N=N, sync=sync, measures=["distribution"]).distribution
    numbers = (law * law.state).sum("state") * len(arrivals)
    assert_close(numbers, [sums["number"] for sums in plain], 1e-13)


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("batches", [[0.6, 0.3, 0.1], [0.1, 0.2, 0, 0.7]])
@pytest.mark.parametrize(("model", "gain"), [("batch", [0.3, 0.7]), ("link", [0.2, 0.5, 0.1, 0.2])])
def test_delays_are_those_of_the_tagged_customer(model, gain, batches, sync):
    laws = (
        dict(a_k=batches, s=gain[1]) if model == "batch" else dict(arrivals=batches, capacity=gain)
    )
    measures = ["distribution", "delay_distribution", "deadline_miss", "throughput"]
    fast = qs.solve(model, **laws, N=12, sync=sync, delays=150, deadline=40, measures=measures)
    places = [sum(batches[i:]) for i in range(1, len(batches))]
    plain = delay.plain_form(fast.distribution.values.tolist(), places, gain, sync, 150)
    assert 0 < plain[-1] < 1e-50
    assert_close(fast.delay_distribution, plain, 1e-12)
    miss = delay.plain_miss(fast.distribution.values.tolist(), gain, 40, fast.throughput.item())
    assert_close(fast.deadline_miss, miss, 1e-12)


def test_skipping_slots_gives_the_quantile_of_the_tagged_customer():
    point = dict(a_k=[0.1, 0.9], s=0.6, N=300, sync=True)
    found = qs.solve("batch", **point, measures=["distribution"]).distribution.values.tolist()
    covered = np.cumsum(delay.plain_form(found, [0.9], [0.4, 0.6], True, 600))
    fast = qs.solve("batch", **point, quantile=[0.01, 0.5, 0.99], measures=["delay_quantile"])
    assert_close(fast.delay_quantile, covered.searchsorted([0.01, 0.5, 0.99]), 0)


@pytest.mark.parametrize("seed", range(5))
def test_the_means_of_a_tree_are_those_of_the_moment_formulas(seed):
    random, nodes = np.random.default_rng(seed), 9
    feeds = [int(random.integers(node + 1, nodes)) for node in range(nodes - 1)] + [-1]
    rises = random.uniform(0, 0.9 / (6 * nodes), (nodes, 3))
    laws = [[1 - math.fsum(chances), *chances] for chances in rises.tolist()]
    fast = qs.solve(
        "tree",
        feeds={f"n{node}": f"n{parent}" for node, parent in enumerate(feeds[:-1])},
        arrivals={f"n{node}": law for node, law in enumerate(laws)},
    )
    in_order = fast.mean_number.sel(node=[f"n{node}" for node in range(nodes)])
    assert_close(in_order, tree.plain_form(feeds, laws), 1e-12)


@pytest.mark.parametrize("loss", [0.9, 1e-3, 1e-9, 1e-100])
def test_find_gives_the_size_that_the_plain_search_does(loss):
    point = dict(p=0.7, s=0.25, K=4)
    plain = search.plain_form(lambda N: qs.solve("geom", **point, N=N).blocking <= loss)
    assert qs.find("geom", "N", at_most={"blocking": loss}, **point).N == plain


def test_reading_a_plain_form_loads_no_numba():
    names = ", ".join(package.__name__ for package in (replay, delay, tree))
    code = f"import sys, {names}; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_transient():
    rates = np.diag([3.0] * 5, 1) + np.diag(np.minimum(np.arange(1.0, 6), 2), -1)
    measures = ["final_distribution", "distribution"]
    found = qs.solve("mmc", lam=qs.Schedule([3], 1.5), mu=1, K=2, N=5, measures=measures)
    assert_close(found[measures].to_array()[:, 0], transient.plain_form(rates, np.eye(6)[0], 1.5))
