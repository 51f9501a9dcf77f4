import functools
import itertools
import math

import numpy as np
import pytest

import queuesweep as qs
from checks import assert_close
from oracles.bursty import Bursty
from oracles.slotted import Queue

QUEUES = [
    ("geom", dict(p=0.5, s=0.25, K=3, N=12)),
    ("geom", dict(p=0.95, s=0.1, K=2, N=9)),
    ("geom", dict(p=0.9, s=0.2, K=6, N=3)),
    ("geom", dict(p=1e-9, s=0.99, K=2, N=20)),
    ("geom", dict(p=0.7, s=1.0, K=2, N=3)),
    ("geom", dict(p=0.5, s=0.25, K=2, N=7, p_profile=[2, 0.3, 1.5])),
    ("varying", dict(p=0.6, s_k=[0.5, 0.2, 0.2, 0.1], L=2, N=12)),
    ("varying", dict(p=0.6, s_k=[0.8, 0, 0, 0, 0.2], N=2)),
    ("varying", dict(p=1.0, s_k=[0, 0.5, 0.5], N=4)),
    ("msn", dict(p=0.7, s=0.4, L=1, N=8)),
    ("msn", dict(p=0.7, s=0.4, N=1)),
    ("batch", dict(a_k=[0.7, 0.1, 0.2], s=0.6, N=15)),
    ("batch", dict(a_k=[0.6, 0, 0, 0, 0, 0.4], s=1.0, N=3)),
]


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize(("model", "parameters"), QUEUES)
def test_against_a_tagged_customer(model, parameters, sync):
    parameters = parameters | {"sync": sync}
    result = qs.solve(model, **parameters, measures=["delay_distribution", "mean_delay"])
    length = result.sizes["delay"]
    exact = Queue(model, **parameters).delays(max(length, 31))
    late = [max(1 - covered, 0) for covered in itertools.accumulate(exact)]
    assert_close(result.delay_distribution, exact[:length])
    assert_close(result.delay_cut_off, late[length - 1])
    assert result.delay_cut_off < 1e-12
    assert (result.delay_distribution * result.delay).sum() == pytest.approx(
        result.mean_delay.item(), rel=1e-9, abs=1e-11
    )

    assert_close(
        qs.solve(model, **parameters, measures="deadline_miss", deadline=[0, 3, 30]).deadline_miss,
        [late[0], late[3], late[30]],
    )
    levels = [0, 0.51, 0.985, 1 - 1e-9]
    expected = [
        next(delay for delay, left in enumerate(late) if left <= 1 - level + 1e-300)
        for level in levels
    ]
    found = qs.solve(model, **parameters, measures="delay_quantile", quantile=levels)
    assert found.delay_quantile.values.tolist() == expected


@pytest.mark.parametrize(
    ("model", "parameters"), [("geom", dict(p=0.5, K=2)), ("batch", dict(a_k=[0.2, 0.5, 0.3]))]
)
def test_the_few_admitted_in_a_crushing_overload(model, parameters):
    parameters = parameters | dict(s=1e-90, N=3)
    assert_close(
        qs.solve(model, **parameters, measures="delay_distribution", delays=4).delay_distribution,
        Queue(model, **parameters).delays(4),
    )


def check_capacities(solve, exact, capacities):
    """Along the axis, and the same bits for one capacity alone."""
    levels, deadlines = [0, 0.51, 0.985], [0, 4, 59]
    late = [[1 - covered for covered in itertools.accumulate(exact(N))] for N in capacities]
    misses = solve(N=capacities, measures="deadline_miss", deadline=deadlines).deadline_miss
    assert_close(misses.transpose("N", ...), [[max(x[d], 0) for d in deadlines] for x in late])
    alone = solve(N=capacities[2], measures="deadline_miss", deadline=4).deadline_miss
    assert alone == misses.sel(N=capacities[2], deadline=4)
    found = solve(N=capacities, measures="delay_quantile", quantile=levels).delay_quantile
    assert found.transpose("N", ...).values.tolist() == [
        [next(d for d, left in enumerate(x) if left <= 1 - level + 1e-300) for level in levels]
        for x in late
    ]


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        ("geom", dict(p=0.9, s=0.2, K=4)),
        ("geom", dict(p=1e-200, s=0.5, K=2)),
        ("geom", dict(p=0.5, s=0.25, K=5, p_profile=[2, 0.3, 1.5, 0, 1])),
        ("varying", dict(p=0.95, s_k=[0.8, 0, 0, 0, 0.2])),
        ("batch", dict(a_k=[0.5, 0.1, 0, 0.4], s=0.6)),
    ],
)
def test_one_pass_serves_every_capacity(model, parameters, sync):
    check_capacities(
        functools.partial(qs.solve, model, **parameters, sync=sync),
        lambda N: Queue(model, **parameters, N=N, sync=sync).delays(60),
        [1, 2, 3, 4, 5, 9],
    )


@pytest.mark.parametrize("moves", [[[0.7, 0.3], [0.5, 0.5]], [[0, 1], [1, 0]]])
def test_one_pass_serves_every_capacity_of_a_link(moves):
    arrivals, capacity = (moves, [[0.8, 0.2], [0.1, 0.3, 0.6]]), (moves, [[0, 0.5, 0.5], [1]])
    processes = dict(arrivals=qs.Modulated(*arrivals), capacity=qs.Modulated(*capacity))
    check_capacities(
        functools.partial(qs.solve, "link", **processes),
        lambda N: Bursty(arrivals, N, capacity).delays(60),
        [1, 2, 3, 4, 5, 6],
    )


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        ("geom", dict(p=0.9, s=0.05, K=20, N=[3, 32_768, 32_769], deadline=[2, 600])),
        ("link", dict(arrivals=[0.9, 0.1], capacity=[0.5, 0.5], N=[3, 600], deadline=[2, 600])),
    ],
)
def test_long_deadlines_at_large_capacities(model, parameters):
    """`geom` outgrows its pass, and `link` leaves out the levels that it never reaches."""
    measures = ["deadline_miss", "delay_distribution"]
    found = qs.solve(model, **parameters, measures=measures, delays=601)
    assert_close(found.deadline_miss.sel(deadline=600), found.delay_cut_off.sel(deadline=600))
    alone = qs.solve(model, **parameters | {"N": 3}, measures="deadline_miss")
    assert (alone.deadline_miss == found.deadline_miss.sel(N=3)).all()


def test_the_quantile_0_is_0_however_far_the_front():
    point = dict(p=0.9, s=0.25, K=2, N=1500, quantile=0)
    assert qs.solve("geom", **point, measures="delay_quantile").delay_quantile == 0


def test_a_short_dimension_reports_what_it_cuts_off():
    point = dict(p=0.5, s=0.25, K=3, N=12)
    result = qs.solve("geom", **point, measures="delay_distribution", delays=5)
    assert result.sizes["delay"] == 5
    assert_close(result.delay_cut_off, 1 - sum(Queue("geom", **point).delays(5)))


def test_a_quantile_that_is_met_exactly():
    for point in (dict(p=1, s=1, sync=True, quantile=0.5), dict(p=1e-30, s=0.1, quantile=0.19)):
        assert qs.solve("geom", **point, K=1, N=5, measures="delay_quantile").delay_quantile == 1


def test_without_admitted_customers_the_delay_is_undefined():
    result = qs.solve(
        "geom",
        p=[0, 0.5],
        s=[0, 0.5],
        K=1,
        N=3,
        measures=["delay_distribution", "deadline_miss"],
        deadline=2,
    )
    assert result.status.values.tolist() == [[2, 2], [2, 0]]
    assert (np.isnan(result.deadline_miss) == (result.status == 2)).all()
    assert (np.isnan(result.delay_distribution).all("delay") == (result.status == 2)).all()


def test_limits():
    with pytest.raises(ValueError, match=r"N = inf .* for delay measures"):
        qs.solve("geom", p=0.1, s=0.5, K=1, N=math.inf, measures="delay_distribution")
    with pytest.raises(ValueError, match="past 10,000,000 slots"):
        qs.solve("geom", p=0.1, s=1e-9, K=1, N=2, measures="delay_quantile", quantile=0.99)


@pytest.mark.parametrize(
    ("model", "service"), [("geom", dict(s=0.25, K=2)), ("varying", dict(s_k=[0.6, 0.3, 0, 0.1]))]
)
def test_a_quantile_far_from_the_front_is_where_the_tail_crosses(model, service):
    """The quantile alone leaps ahead; the tail goes slot by slot."""
    queue, levels = dict(p=0.9, N=1500, **service), [0.01, 0.5, 1 - 1e-12]
    found = qs.solve(model, **queue, measures="delay_quantile", quantile=levels).delay_quantile
    deadlines = (found.values[:, None] - [1, 0]).ravel()
    late = qs.solve(model, **queue, measures="deadline_miss", deadline=deadlines).deadline_miss
    assert (late.values[::2] > 1 - np.array(levels)).all()
    assert (late.values[1::2] <= 1 - np.array(levels)).all()
