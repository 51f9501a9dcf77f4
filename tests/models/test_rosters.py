"""`find` over time, and `servers` by interval."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import queuesweep as qs
from checks import assert_close, assert_same_values
from oracles import servers as oracle
from queuesweep import Schedule

DAY = Schedule(6 - 5 * np.cos(np.arange(12) / 2), 2)
CENTRE = dict(lam=DAY, mu=1, deadline=0.3)
ON_TIME = {"at_least": {"service_level": 0.8}}
CALLS = qs.draw_log(Schedule([0, 8, 2, 12, 5], 10), 1, cv=1, requests=600)


def meets(result, targets):
    at_least = [~(result[name] < least) for name, least in targets.get("at_least", {}).items()]
    at_most = [~(result[name] > most) for name, most in targets.get("at_most", {}).items()]
    return all(own.all() for own in at_least + at_most)


@qs.chain
def desks(n, phase, lam, staff):
    yield n + 1, 0, lam
    yield max(n - 1, 0), 0, min(n, staff)


@pytest.mark.filterwarnings("ignore:the target")
@pytest.mark.parametrize(
    ("model", "name", "step", "targets", "given"),
    [
        ("mmc", "K", 2, ON_TIME, CENTRE),
        ("mmc", "K", 0.5, ON_TIME, CENTRE | dict(theta=3, N=12)),
        ("mmc", "K", 4, ON_TIME, CENTRE | dict(initial=20, deadline=3)),
        ("mmc", "K", 2, ON_TIME, CENTRE | dict(initial="cycle")),
        ("mmc", "K", 2, ON_TIME, CENTRE | dict(every=math.inf, theta=1)),
        ("mmc", "K", 2, ON_TIME, CENTRE | dict(every=5, theta=1)),
        (
            "mmc",
            "K",
            2,
            {"at_most": {"mean_wait": 0.1, "utilization": 0.7}},
            dict(lam=DAY, mu="8 / (7 + K)"),
        ),
        ("mmc", "K", 1, {"at_most": {"mean_wait": 0.2}}, dict(lam=Schedule([4, 0, 0, 2], 1), mu=1)),
        (
            "geom",
            "K",
            10,
            {"at_most": {"blocking": 1e-3}},
            dict(p=Schedule([0.9, 0.2, 0.5], 30), s=0.2, N=9),
        ),
        (
            "link",
            "capacity",
            5,
            {"at_most": {"mean_number": 1}},
            dict(arrivals=qs.Poisson(Schedule([3, 1], 10)), N=30),
        ),
        (desks, "staff", 2, {"at_most": {"lost": 0.01}}, dict(lam=DAY, N=30)),
        ("servers", "K", 5, ON_TIME, dict(log=CALLS, deadline=0.3)),
        (
            "servers",
            "K",
            10,
            {"at_most": {"abandonment": 0.05}},
            dict(log=CALLS, patience=0.5, every=30),
        ),
    ],
)
def test_a_roster_meets_its_targets_and_cannot_be_lowered(model, name, step, targets, given):
    measures = [measure for bound in targets.values() for measure in bound]
    found = qs.find(
        model, name, **targets, **given, **{name: Schedule(step=step)}, measures=measures
    )
    (dim,) = found[name].dims
    roster = found[name].values[found[dim].values % step == 0]

    def solved(values):
        return qs.solve(model, **given, **{name: Schedule(values, step)}, measures=measures)

    assert meets(found, targets)
    for measure in measures:
        np.testing.assert_array_equal(solved(roster)[measure], found[measure])
    for place in np.flatnonzero(roster):
        assert not meets(solved(roster - (np.arange(len(roster)) == place)), targets), place


def test_one_value_serves_every_interval():
    levels = [0.5, 0.8, 0.99]
    found = qs.find("mmc", "K", at_least={"service_level": levels}, **CENTRE, N="K + 30")
    every = qs.solve("mmc", K=range(1, 30), **CENTRE, N="K + 30", measures="service_level")
    worst = every.service_level.min("interval")
    assert found.K.values.tolist() == [every.K[worst >= level][0] for level in levels]
    assert (found.N == found.K + 30).all() and found.K.dims == ("service_level_at_least",)
    np.testing.assert_array_equal(found.service_level, every.service_level.sel(K=found.K))


def test_a_real_value_and_a_capacity_can_be_found_over_time():
    slowest = qs.find(
        "mmc", "mu", at_most={"blocking": 0.01}, lam=DAY, K=5, N=9, theta="mu * lam / 9"
    )
    assert slowest.blocking.max().item() == pytest.approx(0.01, rel=1e-10)
    given = dict(p=Schedule([0.9, 0.2], 20), s=0.25, K=2)
    N = qs.find("geom", "N", at_most={"blocking": 1e-6}, **given).N.item()
    below, at = qs.solve("geom", **given, N=[N - 1, N]).blocking.max("interval")
    assert at <= 1e-6 < below


def test_a_search_does_not_follow_overloads_far_below_its_answer():
    """With one server the backlog would pass every limit."""
    found = qs.find("mmc", "K", at_most={"p_wait": 0.01}, lam=Schedule([400, 300], 1e6), mu=50)
    assert found.K == qs.find("mmc", "K", at_most={"p_wait": 0.01}, lam=400, mu=50).K


@pytest.mark.parametrize("K", [None, Schedule(step=2)])
def test_targets_that_cannot_be_met_say_why(K):
    given = CENTRE | ({"K": K} if K else {})
    found = qs.find(
        "mmc",
        "K",
        at_least={"service_level": [0.8, 1.1], "utilization": 0.85},
        **given,
        within=(1, 40),
    )
    assert found.K.isnull().all() and (found.status[1] == 5).all() and (found.status[0] >= 5).all()


def test_rosters_are_swept_like_any_answer():
    given = dict(CENTRE, mu=[1, 2], theta=[0, 1], K=Schedule(step=4), every=4, **ON_TIME)
    found = qs.find("mmc", "K", **given)
    assert found.K.dims == ("mu", "theta", "interval") and "offered" in found
    assert_same_values(found, qs.find("mmc", "K", **given, block_size=1))


TENTHS = st.integers(0, 30).map(lambda tenths: tenths / 10)


@given(
    st.lists(st.tuples(TENTHS, TENTHS), min_size=1, max_size=12),
    st.integers(1, 3) | st.lists(st.integers(0, 3), min_size=1, max_size=3).filter(any),
    st.sampled_from([0.1, 0.25, 1]),
    st.sampled_from([0.3, 1, math.inf]),
    st.fixed_dictionaries(
        {
            "N": st.sampled_from([2, 4, math.inf]),
            "speed": st.sampled_from([1, 1.5]),
            "patience": st.sampled_from([0, 0.5, math.inf]),
            "deadline": TENTHS,
            "quantile": st.sampled_from([0.5, 1]),
        }
    ),
    st.sampled_from([0, 7]),
    st.booleans(),
)
def test_servers_by_interval_match_the_events(requests, K, step, every, options, start, with_most):
    arrival, duration = (
        [round(start + at, 1) for at, _ in requests],
        [needs for _, needs in requests],
    )
    stated = {"K": K, "step": step} if isinstance(K, list) else {"K": K}
    names = [name for name in oracle.measures([0], [1], K=1) if with_most or name != "max_number"]
    servers = Schedule(K, step) if isinstance(K, list) else K
    found = qs.solve(
        "servers", log=qs.Log(arrival, duration), K=servers, every=every, **options, measures=names
    )
    if every == math.inf:
        exact = [oracle.measures(arrival, duration, **stated, **options)]
    else:
        starts = found.interval.values.tolist()
        assert starts[0] == 0 and starts[-1] <= max(arrival) < starts[-1] + every
        bounds = [(at, round(at + every, 1)) for at in starts]
        exact = [oracle.measures(arrival, duration, **stated, **options, between=b) for b in bounds]
    for name in names:
        assert_close(found[name].values.ravel(), [own[name] for own in exact], 1e-11, name)


def test_the_worked_roster():
    log = qs.Log([0, 1, 2, 3, 4, 9], [4, 3, 5, 1, 2, 1])
    given = dict(log=log, K=Schedule([1, 2, 2], 5), every=math.inf, deadline=1)
    found = qs.solve("servers", **given, measures=["service_level", "mean_wait"])
    assert (found.service_level, found.mean_wait) == (1 / 3, 2.5)


def test_a_long_log_adds_up_by_interval():
    log = qs.draw_log(5, 1, cv=1, requests=50_000)
    given = dict(
        log=log,
        K=[6, 7, 30],
        deadline=0.2,
        measures=["offered", "service_level", "max_number", "max_wait"],
    )
    whole, parts = qs.solve("servers", **given), qs.solve("servers", **given, every=700)
    assert_close(
        (parts.service_level * parts.offered).sum("interval") / len(log), whole.service_level
    )
    for name in ("max_number", "max_wait"):
        np.testing.assert_array_equal(parts[name].max("interval"), whole[name])
    np.testing.assert_allclose(parts.offered[0] / 700, log.rates(700).values)


def test_a_dated_log_counts_from_midnight(folder):
    log = qs.Log(pd.to_datetime(["2026-03-16 09:10", "2026-03-17 00:30"]), "20min")
    assert log.rates("12h").values.tolist() == [1 / 43_200, 0, 1 / 43_200]
    study = qs.Study("servers", log=log, K=Schedule([0, 1], "12h"), measures="max_wait")
    found = study.solve()
    assert found.max_wait.values.tolist() == [10_200, 0, 41_400]
    assert list(found.indexes) == ["interval"] and str(found.time.values[2]).startswith(
        "2026-03-17T00:00"
    )
    with qs.open_result(study.run("dated.nc").path) as stored:
        assert_same_values(stored, found)
    assert qs.Study.load("dated.nc").run("again.nc", reuse="dated.nc").reused == 1


def test_a_drawn_log_follows_its_schedule_and_mmc():
    lam = Schedule([3, 6, 0, 2], 2)
    log = qs.draw_log(lam, 1, cv=1, requests=220_000)
    given = dict(K=5, deadline=0.5, measures=["offered", "service_level"])
    seen, exact = (
        qs.solve("servers", log=log, every=2, **given),
        qs.solve("mmc", lam=lam, mu=1, initial="cycle", **given),
    )
    by_step = (
        seen.assign(on_time=seen.offered * seen.service_level).groupby(seen.interval % 8).mean()
    )
    np.testing.assert_allclose(by_step.offered, exact.offered, rtol=0.02)
    np.testing.assert_allclose(by_step.on_time, exact.offered * exact.service_level, rtol=0.02)


def test_someone_stays_after_the_last_call_if_the_mean_wait_is_bounded():
    day = dict(lam=Schedule(np.array([60, 100, 60, 0]) / 1800, 1800), mu=1 / 300)
    search = dict(at_most={"mean_wait": 20}, K=Schedule(step=1800), **day)
    found = qs.find("mmc", "K", **search).K
    assert found.values.tolist() == qs.find("mmc", "K", within=[1, 500], **search).K.values.tolist()


@pytest.mark.parametrize(
    ("model", "given"),
    [("mmc", dict(lam=DAY, mu=1)), ("servers", dict(log=qs.draw_log(3, 1, requests=60)))],
)
def test_the_largest_roster_is_found_though_no_servers_have_no_utilization(model, given):
    search = dict(at_least={"utilization": 0.1}, K=Schedule(step=8), goal="largest", **given)
    found = qs.find(model, "K", **search)
    assert (found.status == 0).all()
    assert (found.K > 1).all()


def test_named_rosters_repeat_by_their_own_lengths():
    rosters = {"short": [8, 2], "long": [3, 9, 5]}
    both = qs.solve("servers", log=CALLS, K=Schedule(rosters, 7), every=math.inf)
    for name, roster in rosters.items():
        alone = qs.solve("servers", log=CALLS, K=Schedule(roster, 7), every=math.inf)
        assert_close(both.mean_wait.sel(K=name), alone.mean_wait.item())


def test_a_log_that_begins_long_after_time_0_is_said_to():
    with pytest.warns(UserWarning, match="2,000 of them are empty"):
        qs.solve("servers", log=qs.Log([2000, 2000.5], 1), K=1, every=1)
