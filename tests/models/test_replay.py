import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import queuesweep as qs
from checks import assert_same_values
from oracles import replay as oracle
from queuesweep.kernels.replay import rainflow

MEANS = list(oracle.replay([1], [1], 1)[0])
COUNTS = st.lists(st.integers(0, 3) | st.integers(0, 12), min_size=1, max_size=40)
SIDES = st.sampled_from(["both", "arrivals", "capacity"])


def bursts(slots=3000, seed=0):
    random = np.random.default_rng(seed)
    return qs.Trace(random.poisson(random.gamma(1, 1, slots // 50).repeat(50)))


def assert_replayed(result, arrivals, capacity):
    for row, sync in enumerate(result.sync.values):
        for column, N in enumerate(result.N.values):
            exact = oracle.replay(arrivals, capacity, N, sync)[0]
            found = [result.variables[name].values[row, column] for name in exact]
            np.testing.assert_allclose(found, np.array(list(exact.values()), float), rtol=1e-14)
            assert result.status.values[row, column] == 2 * np.isnan(found).any()


def test_worked_values():
    result = qs.solve(
        "replay",
        arrivals=qs.Trace([3, 0, 2, 4, 0, 0, 1, 5]),
        capacity=qs.Trace([1, 2, 0]),
        sync=[False, True],
        N=[4, math.inf],
        measures=["blocking", "throughput", "mean_number", "max_number"],
    ).drop_vars("status")
    assert result.isel(sync=0, N=0).to_array().values.tolist() == [2 / 15, 1.125, 2.25, 4]
    assert result.isel(sync=1, N=0).to_array().values.tolist() == [3 / 15, 1, 2.625, 4]
    assert result.isel(sync=0, N=1).to_array().values.tolist() == [0, 1.125, 3, 6]


@pytest.mark.parametrize(
    "N", [[1, 3, math.inf], [*range(1, 20), 60, math.inf]], ids=["few", "many"]
)
@given(COUNTS, COUNTS, SIDES, st.floats(0, 5))
def test_every_mean_is_that_of_a_plain_loop(N, arrivals, capacity, recorded, rate):
    sides = {"arrivals": qs.Trace(arrivals), "capacity": qs.Trace(capacity)}
    if recorded == "arrivals":
        sides["capacity"], capacity = qs.Constant(rate), oracle.paced(rate, len(arrivals))
    elif recorded == "capacity":
        sides["arrivals"], arrivals = qs.Constant(rate), oracle.paced(rate, len(capacity))
    result = qs.solve("replay", **sides, sync=[False, True], N=N, measures=MEANS)
    assert_replayed(result, arrivals, capacity)


def test_the_two_passes_agree_exactly_on_long_traces_and_huge_buffers():
    arrivals = qs.Trace(bursts().counts * 9001)
    N = np.unique(np.geomspace(1, 10**7, 60).astype(int))
    assert (N > rainflow._DENSE).sum() > 10
    grid = dict(arrivals=arrivals, capacity=9500.5, sync=[False, True], N=N, measures=MEANS)
    together = qs.solve("replay", **grid)
    assert (together.lost.sel(N=N[N > rainflow._DENSE][5]) > 0).all()
    assert_same_values(together, qs.solve("replay", **grid, block_size=7))


def test_lanes_hold_different_rates():
    trace, rates = bursts(600), np.linspace(0.1, 2, 37)
    result = qs.solve("replay", arrivals=qs.Constant(rates), capacity=trace, N=9, measures="lost")
    counts = trace.counts.tolist()
    expected = [oracle.replay(oracle.paced(rate, 600), counts, 9)[0]["lost"] for rate in rates]
    assert result.lost.values.tolist() == expected


@given(COUNTS, COUNTS, st.sampled_from([1, 2, 7, math.inf]), st.booleans(), st.integers(0, 6))
def test_laws_and_delays_cover_the_customers_who_left(arrivals, capacity, N, sync, deadline):
    result = qs.solve(
        "replay",
        arrivals=qs.Trace(arrivals),
        capacity=qs.Trace(capacity),
        N=N,
        sync=sync,
        deadline=deadline,
        quantile=0.8,
        states=5,
        delays=4,
        measures=["distribution", "delay_distribution", "deadline_miss", "delay_quantile"],
    )
    _, states, delays = oracle.replay(arrivals, capacity, N, sync)
    assert result.distribution.values.tolist() == [states.count(n) / len(states) for n in range(5)]
    if not delays:
        assert result.status == 2
        assert np.isnan([result.deadline_miss, result.delay_quantile, result.delay_cut_off]).all()
        return
    shares = [delays.count(delay) / len(delays) for delay in range(4)]
    assert result.delay_distribution.values.tolist() == shares
    assert result.delay_cut_off == sum(delay >= 4 for delay in delays) / len(delays)
    assert result.deadline_miss == sum(delay > deadline for delay in delays) / len(delays)
    assert result.delay_quantile == sorted(delays)[-(-4 * len(delays) // 5) - 1]


def test_open_dimensions_grow_to_hold_everything():
    result = qs.solve(
        "replay",
        arrivals=qs.Trace([500] + [0] * 999),
        capacity=1,
        N=math.inf,
        measures=["distribution", "delay_distribution"],
    )
    assert (result.sizes["state"], result.sizes["delay"]) == (500, 500)


def test_draws_depend_on_the_seed_and_on_nothing_else_in_the_grid():
    fixed = dict(capacity=bursts(), measures=["lost", "mean_number"])
    named = {"other": qs.Constant(1), "bursty": qs.OnOff(qs.Poisson([2, 30]), 0, 5, 9)}
    grid = qs.solve("replay", arrivals=named, N=range(1, 30), seed=[3, 4], **fixed)
    chosen = grid.sel(arrivals="bursty", arrivals_bursty_on_mean=2, N=12)
    alone = qs.solve("replay", arrivals=qs.OnOff(qs.Poisson(2), 0, 5, 9), N=12, seed=3, **fixed)
    assert chosen.mean_number.sel(seed=3) == alone.mean_number != chosen.mean_number.sel(seed=4)


def test_a_drawn_process_has_its_own_mean():
    process = qs.Modulated(
        [[0.9, 0.1, 0], [0, 0.5, 0.5], [1, 0, 0]], [[0.5, 0.5], 7, qs.Poisson(20)]
    )
    result = qs.solve("replay", arrivals=process, capacity=qs.Trace([99] * 10**5), N=1)
    assert result.throughput == pytest.approx(process.mean, rel=0.03)


def test_find_sizes_a_buffer_and_a_link():
    trace = bursts()
    curve = qs.solve("replay", arrivals=trace, capacity=1.25, N=range(1, 2000)).blocking
    sized = qs.find("replay", "N", at_most={"blocking": 0.02}, arrivals=trace, capacity=1.25)
    assert sized.N == curve.N[curve <= 0.02][0]

    link = dict(arrivals=trace, N=50)
    rate = qs.find(
        "replay", "capacity_value", at_most={"blocking": 0.02}, capacity=qs.Constant(), **link
    ).capacity_value.item()
    around = qs.solve("replay", capacity=qs.Constant([rate * 0.99, rate]), **link).blocking
    assert around[0] > 0.02 >= around[1]


def test_find_warns_below_one_lost_customer():
    link = dict(arrivals=qs.Trace([10] + [0] * 9), capacity=1, sync=True)
    for target in ({"blocking": [0.5, 0.09]}, {"lost": 0}, {"log10_blocking": -9}):
        with pytest.warns(UserWarning, match="below one lost customer of the 10 offered"):
            assert qs.find("replay", "N", at_most=target, **link).N.max() == 10
    with warnings.catch_warnings(action="error"):
        assert qs.find("replay", "N", at_most={"blocking": 0.1}, **link).N == 9


@pytest.mark.parametrize("arrivals", [qs.Poisson(1), {"a": qs.Trace([1]), "b": [0.5, 0.5]}])
def test_one_side_must_be_a_trace(arrivals):
    with pytest.raises(qs.InputError, match=r"needs a trace .* link"):
        qs.solve("replay", arrivals=arrivals, capacity=qs.Constant(2), N=3)
