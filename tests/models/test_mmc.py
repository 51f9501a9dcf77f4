import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mp, mpf

import queuesweep as qs
from checks import assert_close, assert_matches, assert_same_values
from oracles.mmc import mmc

CALLS = dict(lam=100 / 1800, mu=1 / 180)
ENGSET = [(12 - n) / 12 for n in range(13)]
POINTS = [
    dict(lam=12, mu=1, K=10, N=25, theta=0.2, deadline=0.5),
    dict(lam=2, mu=1, K=4, N=12, deadline=0.5, mu_profile=[1, 0.9, 0.75, 0.6]),
    dict(lam=5, mu=1, K=3, N=20, deadline=0.7, theta=0.1, lam_profile=ENGSET),
    dict(lam=3, mu=1, K=3, N=40, deadline=4),
    dict(lam=1e-9, mu=1, K=2, N=60, deadline=1e-3),
    dict(lam=1e7, mu=1, K=2, N=35, deadline=2),
    dict(lam=1e7, mu=1, K=2, N=70, theta=3, deadline=1e-4),
    dict(lam=1e200, mu=1e150, K=2, N=5, deadline=1e-150),
    dict(lam=1, mu=1, K=9, N=4, deadline=0),
    dict(lam=4, mu=1, K=1, N=30, theta=5, deadline=1.5),
    dict(lam=4, mu=1, K=2, N=30, theta=1e-12, deadline=9),
    dict(lam=900, mu=1, K=2, N=900, lam_profile=[1e-7] * 100 + [1e7] * 60 + [0.002]),
    dict(lam=0, mu=1, K=2, N=5, deadline=1),
    dict(lam=0, mu=0, K=2, N=5, deadline=1),
    dict(lam=1, mu=0, K=2, N=5, deadline=1),
    dict(lam=1, mu=0, K=2, N=9, theta=0.5, deadline=1),
    dict(lam=1, mu=1, K=4, N=9, mu_profile=[1, 0, 2], deadline=1),
    dict(lam=1, mu=1, K=4, N=9, mu_profile=[1, 1, 0], lam_profile=[1, 0, 3], deadline=1),
]


def check(point, tolerance=1e-10, **larger):
    exact = mmc(**point | larger)
    if larger:
        exact |= dict(blocking=0, log10_blocking=-math.inf, p_full=0)
        exact["distribution"] = exact["distribution"][:20]
    lengths = dict(states=20) if larger else {}
    assert_matches(qs.solve("mmc", **point, measures=list(exact), **lengths), exact, tolerance)


@pytest.mark.parametrize("point", POINTS, ids=str)
def test_every_measure_is_that_of_the_chain(point):
    check(point)


@pytest.mark.parametrize(
    "point",
    [
        dict(lam=1e-290, mu=1e-290, K=50, N=70),
        dict(lam=1e-290, mu=1e-140, K=1, N=3),
        dict(lam=1e-290, mu=1e29, K=50, N=70),
        dict(lam=1e-290, mu=0, K=1, N=3, theta=1e-200),
        dict(lam=1e29, mu=1e-290, K=1, N=3),
        dict(lam=1e-140, mu=1e-9, K=4, N=9, lam_profile=[1, 0.5, 1e-200, 1], mu_profile=[1, 0, 2]),
    ],
    ids=str,
)
def test_rates_at_the_ends_of_the_doubles(point):
    check(point)


@given(
    st.floats(-3, 3),
    st.integers(1, 8),
    st.integers(1, 25),
    st.just(0) | st.floats(1e-3, 3),
    st.floats(0, 2),
    st.lists(st.just(0) | st.floats(0.1, 2), min_size=1, max_size=6),
    st.none() | st.lists(st.floats(0.1, 2), min_size=1, max_size=6),
)
def test_any_small_queue(decades, K, N, theta, deadline, lam_profile, mu_profile):
    profiles = dict(lam_profile=lam_profile) | (dict(mu_profile=mu_profile) if mu_profile else {})
    deadline = round(deadline, 3)
    check(dict(lam=10**decades, mu=1, K=K, N=N, theta=theta, deadline=deadline, **profiles))


@pytest.mark.parametrize(
    ("point", "N"),
    [
        (dict(**CALLS, K=14, deadline=20), 130),
        (dict(lam=48, mu=1, K=50, theta=0.5, deadline=1 / 3), 170),
        (dict(lam=30, mu=1, K=2, theta=1, deadline=1), 110),
        (dict(lam=1, mu=1, K=2, lam_profile=[3, 3, 3, 2, 0.8], mu_profile=[2, 1], deadline=2), 70),
        (dict(lam=50, mu=1, K=3, lam_profile=ENGSET, deadline=1), 20),
        # Misses this rare are of those who find a line that is itself almost never seen.
        (dict(lam=0.4, mu=1, K=1, lam_profile=[2, 2, 1], deadline=200), 190),
        (dict(lam=0.4, mu=1, K=1, theta=1e-4, deadline=200), 190),
    ],
)
def test_no_limit_is_a_large_one(point, N):
    check(point, N=N)


def test_worked_values():
    staffed = qs.solve(
        "mmc", **CALLS, K=[13, 14], deadline=20, measures=["service_level", "mean_wait"]
    )
    assert_close(staffed.service_level, [0.795594788417783, 0.888350019179467], 1e-13)
    assert_close(staffed.mean_wait[1], 7.83593701177724, 1e-13)
    beds = qs.solve("mmc", lam=8 / 24, mu=1 / 72, K=[29, 30], N="K")
    assert_close(beds.blocking, [0.0522470455640477, 0.0401206865794176], 1e-13)
    slowest = qs.solve("mmc", lam=40, mu=1, K=50, quantile=0.99, measures="delay_quantile")
    assert_close(slowest.delay_quantile, 4.61478520755402, 1e-13)


def test_overload_with_no_limit_is_the_limit_of_large_ones():
    bounded = ["blocking", "p_wait", "throughput", "utilization", "p_full", "service_level"]
    bounded += ["deadline_miss"]
    growing = ["mean_wait", "mean_number", "var_number", "wait_quantile", "delay_quantile"]
    point = dict(mu=1, K=4, deadline=1, quantile=0.1, measures=bounded + growing)
    result = qs.solve("mmc", lam=5, N=[5000, math.inf], **point)
    for name in bounded:
        assert_close(result[name][1], result[name][0].item())
    assert all(result[name][1] == math.inf for name in growing)
    assert result.status.values.tolist() == [0, 1]
    assert qs.solve("mmc", **CALLS, K=10).status == 1


@pytest.mark.parametrize("load", [99_000, 99_999.9, 130_000])
def test_a_hundred_thousand_servers(load):
    K, a, t = 100_000, mpf(load), mpf("0.0009765625")
    with mp.workdps(40):
        B = mpf(1)
        for k in range(1, K + 1):
            B = a * B / (k + a * B)
        C = K * B / (K - a * (1 - B))
        late = C * mp.exp(-(K - a) * t)
    assert_close(qs.solve("mmc", lam=load, mu=1, K=K, N=K).blocking, B)
    if load < K:
        measures = ["p_wait", "mean_wait", "service_level"]
        result = qs.solve("mmc", lam=load, mu=1, K=K, deadline=float(t), measures=measures)
        assert_close([result[name] for name in measures], [C, C / (K - a), 1 - late])


def test_patience_equal_to_service_gives_a_poisson_law_at_any_size():
    measures = ["mean_number", "var_number"]
    result = qs.solve("mmc", lam=[99_900, 250_000], mu=1, theta=1, K=100_000, measures=measures)
    assert_close(result.to_array(), [[99_900, 250_000]] * 2 + [[0, 0]])


@pytest.mark.parametrize("quantile", [1e-7, 0.3, 0.8, 0.999999])
@pytest.mark.parametrize("point", [*POINTS[:7], dict(**CALLS, K=11, N=math.inf)], ids=str)
def test_the_quantile_is_where_the_service_level_reaches_it(point, quantile):
    point = {name: value for name, value in point.items() if name != "deadline"}
    time = qs.solve(
        "mmc", **point, quantile=quantile, measures="wait_quantile"
    ).wait_quantile.item()

    def served(deadline):
        if point["N"] == math.inf:
            C = mmc(**point | dict(N=450))["p_wait"]
            return 1 - C * mp.exp(-(11 * mpf(point["mu"]) - point["lam"]) * deadline)
        return mmc(**point, deadline=deadline)["service_level"]

    if time == math.inf:
        exact = mmc(**point)
        assert 1 - exact["blocking"] - exact["abandonment"] <= quantile
    else:
        assert served(time * (1 + 1e-10)) >= quantile
        assert time == 0 or served(time * (1 - 1e-10)) < quantile


def test_a_quantile_near_the_share_that_is_served_keeps_its_digits():
    result = qs.solve("mmc", lam=1e7, mu=1, K=1, N=2, quantile=9e-8, measures="wait_quantile")
    assert_close(result.wait_quantile, 2.3025849929941405, 1e-13)


@pytest.mark.parametrize("quantile", [1e-9, 0.3, 1 - 1e-12])
@pytest.mark.parametrize(
    "point",
    [POINTS[k] for k in (0, 2, 4, 5, 7, 8)] + [dict(lam=4, mu=1, K=1, N=7, theta=5)],
    ids=str,
)
def test_the_delay_quantile_is_where_the_misses_fall_to_the_rest(point, quantile):
    point = {name: value for name, value in point.items() if name != "deadline"}
    time = qs.solve("mmc", **point, quantile=quantile, measures="delay_quantile").delay_quantile
    before, after = (mmc(**point, deadline=time.item() * (1 + step)) for step in (-1e-10, 1e-10))
    assert before["deadline_miss"] > 1 - mpf(quantile) > after["deadline_miss"]


def test_one_server_gives_exponential_delays_at_every_quantile():
    quantile = np.array([0, 1e-200, 1e-9, 0.5, 1 - 1e-15, 1])
    lam = xr.DataArray([1e-9, 0.5, 1 - 1e-9], dims="load")
    result = qs.solve("mmc", lam=lam, mu=1, K=1, quantile=quantile, measures="delay_quantile")
    with np.errstate(divide="ignore"):
        exact = -np.log1p(-result["quantile"]) / (1 - lam)
    assert_close(result.delay_quantile, exact.transpose(*result.delay_quantile.dims))


@pytest.mark.parametrize("given", [dict(deadline=1), dict(quantile=0.9)])
def test_delays_are_refused_with_a_profile_of_service(given):
    measure = "deadline_miss" if "deadline" in given else "delay_quantile"
    queue = dict(lam=1, mu=1, mu_profile=[1, 0.5], **given)
    with pytest.raises(qs.InputError, match=f"{measure} cannot take a mu_profile"):
        qs.solve("mmc", **queue, K=3, measures=measure)
    with pytest.raises(qs.InputError, match=f"{measure} cannot take a mu_profile"):
        qs.find("mmc", "K", at_most={measure: 0.5}, **queue)
    with pytest.raises(qs.InputError, match=f"only the measures .* and {measure} use it"):
        qs.solve("mmc", lam=1, mu=1, K=3, **given)


@pytest.mark.parametrize(
    ("lam", "mu", "K", "profile"),
    [
        (3.3333333, 1, 1, dict(lam_profile=[0.3])),
        (0.29999999, 0.1, 1, dict(mu_profile=[3])),
        (2.99999999999, 0.7, 3, dict(lam_profile=[0.77], mu_profile=[1.1])),
    ],
)
def test_a_profile_keeps_the_digits_of_a_load_near_saturation(lam, mu, K, profile):
    factor, speed = (mpf(profile.get(name, [1])[0]) for name in ("lam_profile", "mu_profile"))
    load = lam * factor / (mu * speed)
    crowded = load**K / mp.factorial(K) * K / (K - load)
    p_wait = crowded / (crowded + sum(load**n / mp.factorial(n) for n in range(K)))
    result = qs.solve("mmc", lam=lam, mu=mu, K=K, **profile)
    assert_close(result.mean_number, load + p_wait * load / (K - load), 1e-13)


@pytest.mark.parametrize("load", [1e-200, 8.28, 3e6])
def test_unlimited_servers_have_a_poisson_census(load):
    nobody = ["blocking", "p_wait", "abandonment", "mean_wait", "wait_quantile", "utilization"]
    exact = dict.fromkeys(nobody, 0) | dict.fromkeys(["mean_number", "var_number"], load)
    exact |= dict(service_level=1, deadline_miss=mp.exp(-3), delay_quantile=mp.log(2) / 2)
    exact |= dict(log10_blocking=-math.inf, throughput=2 * load, p_empty=mp.exp(-load))
    exact["distribution"] = [mpf(load) ** n / mp.factorial(n) / mp.exp(load) for n in range(200)]
    given = dict(theta=0.3, deadline=1.5, quantile=0.5, states=200, measures=list(exact))
    assert_matches(qs.solve("mmc", lam=2 * load, mu=2, K=math.inf, **given), exact)


@pytest.mark.parametrize("N", [6, math.inf])
@pytest.mark.parametrize("profiles", [{}, dict(lam_profile=[1, 3, 0.5], mu_profile=[1, 2, 0.4])])
def test_unlimited_servers_are_more_than_are_ever_busy(N, profiles):
    measures = ["blocking", "mean_number", "var_number", "mean_delay", "throughput", "turned_away"]
    result = qs.solve("mmc", lam=4, mu=1, K=[300, math.inf], N=N, **profiles, measures=measures)
    for name in measures:
        assert_close(result[name][1], result[name][0].item(), 1e-13, name)


def test_unlimited_servers_elsewhere():
    lines = qs.solve(
        "mmc", lam=2, mu=1, K=[2, math.inf], N="K", measures=["blocking", "utilization"]
    )
    assert_close(lines[["blocking", "utilization"]].to_array(), [[0.4, 0], [0.6, 0]])
    assert qs.solve("mmc", lam=2, mu=0, K=math.inf, theta=1).status == 1
    drawn = qs.simulate("mmc", lam=8, mu=1, K=math.inf, slots=50_000)
    assert abs(drawn.mean_number - 8) < 4.5 * drawn.mean_number_stderr < 1
    with pytest.raises(qs.InputError, match="over 1,000,000,000 could be in service"):
        qs.solve("mmc", lam=1e12, mu=1, K=math.inf)

    measures = ["final_number", "p_wait", "utilization"]
    day = qs.solve("mmc", lam=qs.Schedule([8, 0], step=1), mu=1, K=math.inf, measures=measures)
    exact = [8 * -math.expm1(-1), 8 * -math.expm1(-1) / math.e]
    assert_close(day[measures].to_array(), [exact, [0, 0], [0, 0]], 1e-8)
    with pytest.raises(qs.InputError, match="K = inf is not allowed in a schedule"):
        qs.solve("mmc", lam=1, mu=1, K=qs.Schedule([2, math.inf], step=1))

    log = qs.Log(arrival=[0, 1, 2, 9], duration=[4, 3, 5, 1])
    measures = ["max_number", "max_wait", "utilization", "blocking"]
    played = qs.solve("servers", log=log, K=math.inf, N=[2, math.inf], measures=measures)
    assert played[measures].to_array().values.tolist() == [[2, 3], [0, 0], [0, 0], [0.25, 0]]


def test_an_answer_is_the_same_in_any_grid():
    measures = ["blocking", "log10_blocking", "var_number", "service_level", "wait_quantile"]
    measures += ["deadline_miss", "delay_quantile"]
    grid = dict(
        lam=[0, 1e-3, 3, 400], K=[1, 5, 300, math.inf], theta=[0, 0.4], N=[1, 5, 700, math.inf]
    )
    fixed = dict(mu=1, deadline=0.4, quantile=0.6, measures=measures)
    whole = qs.solve("mmc", **grid, **fixed)
    assert_same_values(qs.solve("mmc", **grid, **fixed, block_size=1), whole)
    flat = whole.stack(case=list(grid))
    cases = {name: xr.DataArray(flat[name].values, dims="case") for name in grid}
    listed = qs.solve("mmc", **cases, **fixed)
    for name in (*measures, "status"):
        np.testing.assert_array_equal(listed[name], flat[name])


def test_erlang_b_takes_one_pass_along_its_servers():
    measures = ["blocking", "utilization", "service_level", "distribution"]
    point = dict(lam=[2, 9], mu=1, deadline=1, mu_profile=[1, 0.8, 0.7], measures=measures)
    study = qs.Study("mmc", **point, K=[7, *range(1, 6)], N="K")
    assert study._plan.shared_dims == ("K",)
    alone = qs.solve("mmc", **point, K=7, N=7)
    assert_same_values(study.solve().sel(K=7), alone)


@pytest.mark.parametrize(
    "targets",
    [
        dict(at_least={"service_level": 0.8}, deadline=0.1),
        dict(at_least={"service_level": 0.999, "utilization": 0.5}, deadline=0),
        dict(at_most={"p_wait": 0.2}),
        dict(at_most={"mean_wait": 0.01, "wait_quantile": 0.05}, quantile=0.95),
        dict(at_most={"deadline_miss": 0.06, "delay_quantile": 4}, deadline=3, quantile=0.98),
    ],
    ids=str,
)
def test_the_fewest_servers_are_those_of_trying_all(targets):
    grid = dict(lam=[1e-12, 0.3, 1, 10, 17.5, 140], mu=1, theta=[0, 0.5])
    found = qs.find("mmc", "K", **targets, **grid)
    limits = {bound: targets.get(bound, {}) for bound in ("at_most", "at_least")}
    others = {name: value for name, value in targets.items() if name not in limits}
    measures = [*limits["at_most"], *limits["at_least"]]
    every = qs.solve("mmc", K=range(1, 220), **grid, **others, measures=measures)
    each = [(every[name] <= most) & (every.status == 0) for name, most in limits["at_most"].items()]
    each += [every[name] >= least for name, least in limits["at_least"].items()]
    met = xr.concat(each, "target")
    np.testing.assert_array_equal(found.K, every.K.where(met.all("target")).min("K"))
    reason = xr.where(met.any("K").all("target"), 6, 5)
    np.testing.assert_array_equal(found.status, xr.where(found.K > 0, 0, reason))


def test_find_covers_every_number_of_servers():
    assert qs.find("mmc", "K", at_most={"blocking": 0.03}, lam=2 / 60, mu=1 / 90, N="K").K == 7
    for N, measure in (("K", "blocking"), (math.inf, "p_wait")):
        K = qs.find("mmc", "K", at_most={measure: 0.01}, lam=90_000, mu=1, N=N).K.item()
        pair = qs.solve("mmc", lam=90_000, mu=1, K=[K - 1, K], N=N, measures=measure)[measure]
        assert pair[0] > 0.01 >= pair[1]


@pytest.mark.parametrize("goal", ["smallest", "largest"])
@pytest.mark.parametrize(
    ("bound", "name", "limits", "given"),
    [
        ("at_least", "service_level", [0.9, 0.94, 0.99], dict(deadline=0.02)),
        ("at_most", "wait_quantile", [0.01, 0.05, -1], dict(quantile=0.94)),
    ],
)
def test_lines_that_are_enough_but_not_too_many(bound, name, limits, given, goal):
    centre = dict(lam=730, mu=1, K=700, **given)
    found = qs.find("mmc", "N", **{bound: {name: limits}}, goal=goal, **centre)
    every, limit = (
        qs.solve("mmc", N=range(1, 900), measures=name, **centre),
        found[f"{name}_{bound}"],
    )
    meeting = every.N.where(every[name] >= limit if bound == "at_least" else every[name] <= limit)
    np.testing.assert_array_equal(
        found.N, meeting.min("N") if goal == "smallest" else meeting.max("N")
    )
    assert found.status.values.tolist() == [0, 0, 5]


def test_the_most_calls_that_a_team_can_take():
    team = dict(mu=1 / 180, K=14, theta=1 / 300, deadline=20)
    lam = qs.find("mmc", "lam", at_least={"service_level": 0.8}, **team).lam.item()
    pair = qs.solve("mmc", lam=[lam, lam * (1 + 1e-9)], **team, measures="service_level")
    assert pair.service_level[0] >= 0.8 > pair.service_level[1]


def test_an_endless_line_of_patient_customers_is_refused():
    with pytest.raises(qs.InputError, match=r"theta = 1e-09 is not allowed.*give a finite N"):
        qs.solve("mmc", lam=2, mu=1, K=1, theta=1e-9)
    skipped = qs.solve("mmc", lam=[0.5, 2], mu=1, K=1, theta=1e-9, skip_invalid=True)
    assert skipped.status.values.tolist() == [0, 8]


@pytest.mark.parametrize("point", POINTS[:3], ids=str)
def test_simulation_agrees(point):
    exact = mmc(**point)
    del exact["log10_blocking"], exact["distribution"], exact["p_empty"]
    result = qs.simulate("mmc", **point, slots=400_000, measures=list(exact))
    for name, value in exact.items():
        error = result[f"{name}_stderr"].item()
        assert abs(result[name].item() - value) <= 4.5 * error + 1e-12, name
        assert error < 0.03 * max(value, 0.1), name
