"""Chains that are followed through time, against oracles."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpmath import mp, mpf

import queuesweep as qs
from checks import assert_same_values
from oracles import over_time
from oracles.bursty import Bursty, phases_in_the_long_run
from oracles.chain import poisson
from oracles.over_time import mean
from oracles.slotted import Queue
from oracles.tandem import LINES, rules
from queuesweep import Schedule
from queuesweep.models import model_named

WAITS = ["service_level", "mean_wait", "abandonment"]
FEWER = settings(max_examples=settings().max_examples // 4)


def assert_follows(result, exact):
    """`exact` has the measures of each interval."""
    for name in exact[0]:
        expected = np.array([own[name] for own in exact], float)
        np.testing.assert_allclose(result[name], expected, rtol=1e-9, atol=1e-26, err_msg=name)


def of_the_state(after, final, length, N, level=lambda state: state):
    number = mean(after, level) / length
    chances = [
        [mean(own, lambda s, n=n: level(s) == n) for n in range(N + 1)] for own in (after, final)
    ]
    return {
        "mean_number": number,
        "var_number": mean(after, lambda s: (level(s) - number) ** 2) / length,
        "p_empty": chances[0][0] / length,
        "p_full": chances[0][N] / length,
        "distribution": [chance / length for chance in chances[0]],
        "final_number": mean(final, level),
        "final_distribution": chances[1],
    }


def in_slots(queues, states, start, length, level):
    exact, N = [], queues[0].N
    spans = over_time.spans(states, start, [(q.moves, length) for q in queues], slotted=True)
    for queue, (before, after, final) in zip(queues, spans, strict=True):

        def flow(amount, queue=queue, before=before):
            return mean(
                before, lambda s: sum(amount(level(s), a, d) * w for a, d, w in queue.events(s))
            )

        offered = flow(lambda n, a, d: a)
        exact.append(
            {
                "offered": offered,
                "blocking": flow(lambda n, a, d: max(n + a - d - N, 0)) / offered if offered else 0,
                "throughput": flow(lambda n, a, d: d) / length,
                **of_the_state(after, final, length, N, level),
            }
        )
    return exact


def scheduled(step, **given):
    """Tuples become schedules. Also gives the plain values of each step."""
    count = max(len(value) for value in given.values() if isinstance(value, tuple))
    each = [
        {k: v[i % len(v)] if isinstance(v, tuple) else v for k, v in given.items()}
        for i in range(count)
    ]
    return {k: Schedule(v, step) if isinstance(v, tuple) else v for k, v in given.items()}, each


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize(
    ("model", "given"),
    [
        ("geom", dict(p=(0.9, 0.2, 0.0, 1.0), s=(0.25, 0.6), K=(2, 0, 5))),
        ("geom", dict(p=(1e-3, 0.02), s=0.9, K=3, p_profile=[1, 2, 0.5])),
        ("varying", dict(p=(0.9, 0.3), s_k=[0.5, 0.2, 0.2, 0.1], L=(1, 3))),
        ("msn", dict(p=(0.95, 0.1), s=(0.2, 0.7), L=(2, 1))),
        ("batch", dict(a_k=[0.6, 0.1, 0, 0.3], s=(0.9, 0, 1))),
    ],
)
def test_slotted_models_match_the_powers_of_their_matrices(model, given, sync):
    arguments, each = scheduled(7, **given, N=8, sync=sync)
    exact = in_slots([Queue(model, **own) for own in each], range(9), {3: 1}, 7, lambda n: n)
    assert_follows(qs.solve(model, **arguments, initial=3, measures=list(exact[0])), exact)


@pytest.mark.parametrize("model", ["link", "pool"])
def test_a_process_can_change_its_laws_and_its_phases(model):
    means, lengths, N = (2.5, 0.2, 1.0), (2, 5, 3), 6
    bursts = qs.OnOff(qs.Poisson(Schedule(means, 4)), 0, Schedule(lengths, 4), 4)
    service = (
        {"capacity": Schedule([1, 2, 0], 4)}
        if model == "link"
        else {"s": 0.4, "K": Schedule([1, 2, 4], 4)}
    )
    processes = [
        ([[1 - mpf(1) / on, mpf(1) / on], [0.25, 0.75]], [poisson(m, 45), [1]])
        for m, on in zip(means, lengths, strict=True)
    ]
    each = (
        [{"capacity": ([[1]], [[0] * c + [1]])} for c in (1, 2, 0)]
        if model == "link"
        else [{"s": 0.4, "K": K} for K in (1, 2, 4)]
    )
    queues = [Bursty(arrivals, N, **own) for arrivals, own in zip(processes, each, strict=True)]
    start = {
        (0, i, 0): chance for i, chance in phases_in_the_long_run(processes[0][0]).chances.items()
    }
    states = list(itertools.product(range(N + 1), (0, 1), (0,)))
    exact = in_slots(queues, states, start, 4, lambda state: state[0])
    assert_follows(qs.solve(model, arrivals=bursts, **service, N=N, measures=list(exact[0])), exact)


def exact_mmc(each, step, N, start):
    def flows(lam, mu, K, theta, lam_profile=(1,), mu_profile=(1,), **_):
        up = [mpf(lam) * lam_profile[min(n, len(lam_profile) - 1)] for n in range(N + 1)]
        served = [
            min(n, K) * mpf(mu) * mu_profile[min(n, K, len(mu_profile)) - 1] for n in range(N + 1)
        ]
        return (
            up,
            served,
            lambda n: [
                (min(n + 1, N), up[n]),
                (max(n - 1, 0), served[n] + max(n - K, 0) * mpf(theta)),
            ],
        )

    steps, exact = [(flows(**own)[2], step) for own in each], []
    for own, (_, time, final) in zip(
        each, over_time.spans(range(N + 1), start, steps, slotted=False), strict=True
    ):
        (up, served, _), K = flows(**own), own["K"]
        offered = mean(time, up.__getitem__)
        exact.append(
            {
                "offered": offered,
                "blocking": time[N] * up[N] / offered,
                "p_wait": sum(time[n] * up[n] for n in range(K, N)) / offered,
                "throughput": mean(time, served.__getitem__) / step,
                "mean_waiting": mean(time, lambda n, K=K: max(n - K, 0)) / step,
                "utilization": mean(time, lambda n, K=K: min(n, K)) / step / K if K else math.nan,
                **of_the_state(time, final, step, N),
            }
        )
    return exact


@st.composite
def small_centres(draw):
    def steps(values):
        return tuple(draw(st.lists(values, min_size=3, max_size=3)))

    return dict(
        lam=steps(st.sampled_from([1e-3, 0.5, 3, 7])),
        mu=steps(st.sampled_from([0.3, 1, 2])),
        K=(*steps(st.integers(0, 6))[:2], draw(st.integers(1, 6))),
        theta=steps(st.sampled_from([0, 0.4, 3])),
        N=draw(st.integers(2, 9)),
        lam_profile=draw(st.sampled_from([[1], [1, 0.5, 2]])),
        mu_profile=draw(st.sampled_from([[1], [1, 0.8, 0.5]])),
    )


@FEWER
@given(small_centres(), st.sampled_from([1e-3, 0.7, 2]), st.integers(0, 2))
def test_mmc_matches_its_matrix_exponentials(centre, step, initial):
    arguments, each = scheduled(step, **centre)
    exact = exact_mmc(each, step, centre["N"], {initial: 1})
    assert_follows(qs.solve("mmc", **arguments, initial=initial, measures=list(exact[0])), exact)


@FEWER
@given(
    small_centres(), st.sampled_from([0, 0.3, 1.5, 2.1, 7]), st.sampled_from([1, "steady", "cycle"])
)
def test_waits_are_those_under_the_staffing_that_follows(centre, deadline, initial):
    if initial == "steady":  # which the long run can check only with a server
        centre = centre | {"K": (max(centre["K"][0], 1), *centre["K"][1:])}
    arguments, each = scheduled(1.5, **centre)
    found = qs.solve(
        "mmc",
        **arguments,
        initial=initial,
        deadline=deadline,
        measures=[*WAITS, "final_distribution"],
    )
    if initial == "steady":
        start = qs.solve("mmc", **each[0], measures="distribution").distribution
    else:
        start = found.final_distribution[-1] if initial == "cycle" else np.eye(centre["N"] + 1)[1]
    exact = over_time.waits(
        **centre, step=1.5, deadline=deadline, start=start, cyclic=initial == "cycle"
    )
    for name, expected in exact.items():
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=3e-9, err_msg=name)


def test_the_service_level_holds_where_hundreds_of_events_fall_within_a_deadline():
    centre = dict(lam=(30, 45, 20), mu=(4, 4, 5), K=(6, 12, 3), theta=(0, 0, 0.1), N=30)
    found = qs.solve("mmc", **scheduled(5, **centre)[0], initial=25, deadline=0.8, measures=WAITS)
    for name, expected in over_time.waits(
        **centre, step=5, deadline=0.8, start=np.eye(31)[25]
    ).items():
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("position", LINES)
def test_tandem_matches_its_matrix_exponentials(position):
    arguments, each = scheduled(
        1.5, lam=(2, 0.3), mu=(1, 3), alpha=2, beta=(0.5, 4), N=3, position=position
    )
    states, line, exact = list(itertools.product(range(4), (0, 1), (0, 1))), LINES[position], []
    steps = [(rules(**own)[0], 1.5) for own in each]
    for own, (_, time, final) in zip(
        each, over_time.spans(states, {(2, 0, 0): 1}, steps, slotted=False), strict=True
    ):
        share = {state: spent / 1.5 for state, spent in time.items()}
        exact.append(
            {
                "blocking": mean(share, lambda s: s[line[0]] == (3, 1, 1)[line[0]]),
                "throughput": mean(share, lambda s, own=own: rules(**own)[1](s, line[2])),
                "mean_number": mean(share, sum),
                "final_number": mean(final, sum),
                "p_empty": share[0, 0, 0],
                "station_mean": [mean(share, lambda s, i=i: s[i]) for i in line],
                "joint_distribution": np.reshape(list(share.values()), (4, 2, 2)),
            }
        )
    assert_follows(qs.solve("tandem", **arguments, initial=2, measures=list(exact[0])), exact)


@qs.chain(phases=2)
def outages(n, phase, lam, fail, mu=1):
    yield n + 2, phase, lam
    if phase == 0 and n > 0:
        yield n - 1, phase, mu
    yield n, 1 - phase, fail


@outages.measure
def profit(n, phase):
    return 2 - n - phase


def test_a_users_chain_matches_its_matrix_exponentials():
    arguments, each = scheduled(2, lam=(0.4, 1.5), fail=(0.2, 0.2, 1))
    states, exact = list(itertools.product(range(6), (0, 1))), []
    steps = [
        (lambda s, own=own: [((min(n, 5), i), w) for n, i, w in outages(*s, **own)], 2)
        for own in each
    ]
    for own, (_, time, final) in zip(
        each, over_time.spans(states, {(0, 0): 1}, steps, slotted=False), strict=True
    ):
        exact.append(
            {
                "lost": mean(time, lambda s: max(s[0] - 3, 0)) * own["lam"] / 2,
                "profit": mean(time, lambda s: profit(*s)) / 2,
                "phase_distribution": [mean(time, lambda s, i=i: s[1] == i) / 2 for i in (0, 1)],
                **of_the_state(time, final, 2, 5, lambda state: state[0]),
            }
        )
    assert_follows(qs.solve(outages, **arguments, N=5, measures=list(exact[0])), exact)


def test_a_slow_phase_is_not_taken_for_a_settled_one():
    found = qs.solve(
        outages, lam=Schedule([0.2], 1e6), fail=1e-12, N=5, measures="phase_distribution"
    )
    assert found.phase_distribution[0, 1] == pytest.approx(0.5e-6 * (1 - 2e-6 / 3), rel=1e-8)


@pytest.mark.parametrize(("lam", "time"), [(0.5, 7), (1, 40), (3, 300)])
def test_an_unlimited_queue_matches_the_bessel_functions(lam, time):
    found = qs.solve(
        "mmc", lam=Schedule([lam], time), mu=1, K=1, states=1200, measures="final_distribution"
    )
    with mp.workdps(40):
        root, x = mp.sqrt(lam), 2 * mp.sqrt(lam) * time
        bessel = [mp.besseli(k, x) for k in range(1500 if time > 100 else 400)]
        for n in (0, 1, 10, 60, *((500, 600, 900) if time > 100 else ())):
            rest = mp.fsum(root**-k * bessel[k] for k in range(n + 2, len(bessel)))
            exact = (
                root**n * bessel[n]
                + root ** (n - 1) * bessel[n + 1]
                + (1 - lam) * mpf(lam) ** n * rest
            )
            exact *= mp.exp(-(lam + 1) * time)
            assert found.final_distribution[0, n] == pytest.approx(
                float(exact), rel=1e-9, abs=1e-26
            )


BURSTS = qs.OnOff(on=2, off=0, mean_on=3, mean_off=9)
LONG_RUNS = [
    ("geom", "p", 0.6, dict(s=0.25, K=3)),
    ("varying", "p", 0.6, dict(s_k=[0.5, 0.2, 0.3])),
    ("msn", "p", 0.6, dict(s=0.4)),
    ("batch", "s", 0.8, dict(a_k=qs.Poisson(0.5))),
    ("link", "capacity", 0.9, dict(arrivals=BURSTS)),
    ("pool", "s", 0.3, dict(arrivals=BURSTS, K=3)),
    ("mmc", "lam", 8, dict(mu=1, K=10, deadline=0.2)),
    ("tandem", "lam", 0.5, dict(mu=1, alpha=2, beta=3)),
    (outages, "lam", 0.2, dict(fail=0.5)),
]


@pytest.mark.parametrize(("model", "name", "value", "others"), LONG_RUNS)
def test_a_constant_schedule_reaches_the_long_run(model, name, value, others):
    """It takes no longer for an interval of a hundred million million slots."""
    measures = [m.name for m in model_named(model).measures if not m.long_run_only and not m.dims]
    given = dict(
        **others, N=[12] if model in ("tandem", outages) else [12, math.inf], measures=measures
    )
    expected = qs.solve(model, **given, **{name: value})
    late = qs.solve(model, **given, **{name: Schedule([value] * 2, 1e14)}).isel(interval=1)
    started = qs.solve(
        model, **given, **{name: Schedule([value], 3)}, initial=["steady", "cycle"], every=math.inf
    )
    for measure, found in itertools.product(
        measures, (late, started.isel(initial=0), started.isel(initial=1))
    ):
        np.testing.assert_allclose(
            found[measure], expected[measure], rtol=1e-8, atol=1e-25, err_msg=measure
        )


def test_the_worked_values():
    given = dict(
        lam=Schedule([3, 6, 2], 2), K=Schedule([4, 7, 2], 2), mu=1, theta=0.5, N=20, deadline=0.5
    )
    found = qs.solve("mmc", **given, initial=[0, "cycle"], measures=["service_level", "blocking"])
    levels = [[0.973002925, 0.926331548, 0.249347204], [0.834742618, 0.912524046, 0.33108693]]
    np.testing.assert_allclose(found.service_level, levels, rtol=1e-8)
    assert found.blocking[0, 0] == pytest.approx(3.2388752e-11, rel=1e-8, abs=0)

    hours = {
        "calls": Schedule([12, 40, 28, 10], "1h"),
        "talk": Schedule([420, 450, 400, 480], "1h"),
    }
    rush = qs.solve("mmc", axes=hours, lam="calls / 3600", mu="1 / talk", K=4)
    np.testing.assert_allclose(rush.mean_wait, [7.24065, 569.663, 775.377, 259.452], rtol=1e-6)
    assert not rush.status.any()

    lam = 0.35 - 0.25 * np.cos(2 * np.pi * np.arange(48) / 48)
    day = dict(lam=Schedule(lam, 1800), K=Schedule(np.ceil(1.05 * lam / (1 / 180)), 1800), N=400)
    found = qs.solve("mmc", **day, mu=1 / 180, theta=1 / 300, measures="final_number")
    assert found.final_number[-1] == pytest.approx(18.96078508, rel=1e-9)


def test_intervals_add_up_however_they_cut_the_steps():
    given = dict(
        lam=Schedule([3, 6, 2], 0.7), K=Schedule([4, 2], 0.3), mu=1, theta=0.5, N=9, deadline=0.4
    )
    measures = [
        "offered",
        "service_level",
        "abandonment",
        "mean_number",
        "var_number",
        "final_number",
    ]
    fine, whole, uneven = (
        qs.solve("mmc", **given, every=e, measures=measures) for e in (0.1, math.inf, 0.8)
    )
    assert fine.interval.values.tolist() == [k / 10 for k in range(21)]
    assert uneven.interval.values.tolist() == [0, 0.8, 1.6]
    assert "interval" not in whole.dims and "K" in fine.coords and "K" not in uneven.coords
    for part, own in (
        (whole, fine),
        (uneven.isel(interval=2), fine.isel(interval=slice(16, None))),
    ):
        expected = (
            own.weighted(own.offered)
            .mean()[["service_level", "abandonment"]]
            .assign(
                offered=own.offered.sum(),
                mean_number=own.mean_number.mean(),
                var_number=own.var_number.mean() + own.mean_number.var(),
                final_number=own.final_number[-1],
            )
        )
        for name in measures:
            assert part[name].item() == pytest.approx(expected[name].item(), rel=1e-9), name


def test_an_overload_is_carried_on():
    given = dict(lam=Schedule([30, 0], 1000), mu=1, K=10, measures=["final_number", "mean_wait"])
    found = qs.solve("mmc", **given, N=[math.inf, 1e9])
    assert found.final_number[0].diff("interval").item() == pytest.approx(-10_000, rel=1e-10)
    assert found.mean_wait[0, 0] == pytest.approx(1000, rel=1e-3)
    assert found.status.values.tolist() == [[0, 2]] * 2  # nobody arrives in the second interval
    np.testing.assert_array_equal(*found.final_number)


def test_a_long_run_that_does_not_exist_is_unstable():
    lam = Schedule({"light": [1.2, 0.2], "heavy": [0.9, 1.1]}, 5)
    found = qs.solve(
        "mmc",
        lam=lam,
        mu=1,
        K=1,
        initial=["steady", "cycle"],
        deadline=1,
        measures=[*WAITS, "final_number", "throughput"],
    )
    assert found.status.max("interval").values.tolist() == [[1, 0], [0, 1]]
    endless = found.sel(lam="heavy", initial="cycle").isel(interval=0)
    assert [endless[name].item() for name in found.data_vars] == [0, math.inf, 0, math.inf, 1, 1]


def test_those_left_with_no_server_wait_for_ever():
    found = qs.solve(
        "mmc",
        lam=1,
        mu=1,
        K=Schedule([2, 0], 1),
        theta=[0, 2],
        measures=["mean_wait", "abandonment"],
    )
    assert found.mean_wait[:, 1].values.tolist() == [math.inf, pytest.approx(0.5)]
    assert found.abandonment[:, 1].values.tolist() == [0, pytest.approx(1)]


def test_a_periodic_queue_is_followed_to_the_last_slot():
    beats = qs.Modulated([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [3, 0, 0])
    for slots, variance in ((10**12 + 2, 0), (10**12, 2)):
        found = qs.solve(
            "link",
            arrivals=beats,
            capacity=Schedule([1], slots),
            N=20,
            initial=9,
            measures="final_distribution",
        )
        assert found.final_distribution[0] @ (found.state - 9) ** 2 == pytest.approx(variance)


def test_more_servers_than_a_double_has_room_for_their_binomial_coefficients():
    found = qs.solve(
        "geom", p=0, s=Schedule([0.3], 2), K=1500, N=1500, initial=1500, measures="final_number"
    )
    assert found.final_number.item() == pytest.approx(1500 * 0.7**2, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "given"),
    [
        (
            "geom",
            dict(p=Schedule([0.9, 0.1], 500), s=np.linspace(0.1, 0.9, 7), K=[1, 3], N=[9, 200]),
        ),
        ("mmc", dict(lam=Schedule([4, 1], 150), mu=[0.2, 0.5, 1], K=[1, 5], N=[9, math.inf])),
    ],
)
def test_no_result_depends_on_the_blocks(model, given):
    given = dict(given, initial=[0, 5], measures=["blocking", "var_number", "throughput"])
    assert_same_values(qs.solve(model, **given, block_size=1), qs.solve(model, **given))


def test_the_state_dimension_reaches_the_end_of_a_backlog():
    given = dict(lam=Schedule([3], 200), mu=1, K=1, measures=["distribution", "final_distribution"])
    found = qs.solve("mmc", **given)
    assert max(found.distribution_cut_off, found.final_distribution_cut_off) < 1e-12
    assert 550 < found.sizes["state"] < 700


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            dict(lam=Schedule([2], 1e13)),
            "does not settle soon enough to be followed from time 0 to",
        ),
        (dict(lam=Schedule([2], 1), initial=10**9), "too many states"),
    ],
)
def test_work_past_the_limits_is_refused(given, message):
    with pytest.raises(qs.InputError, match=message):
        qs.solve("mmc", mu=1, K=1, **given)


def test_a_wait_can_last_many_turns_of_a_cycle():
    """With one place to wait and a server half of the time, a slow service is half as fast."""
    given = dict(lam=Schedule([1e-3], 1), N=2, initial="cycle", every=math.inf)
    halved = qs.solve("mmc", K=Schedule([1, 0], 1), mu=2e-3, measures="mean_number", **given)
    assert halved.mean_number.item() == pytest.approx(1, rel=1e-2)
    waits = qs.solve("mmc", K=Schedule([1, 0], 1), mu=2e-3, measures="mean_wait", **given)
    assert waits.mean_wait.item() == pytest.approx(500, rel=1e-2)


def test_the_least_chance_of_never_being_served_makes_the_mean_wait_endless():
    given = dict(lam=Schedule([3, 3, 0], 2), K=Schedule([8, 50, 0], 2), mu=1, measures="mean_wait")
    assert np.isinf(qs.solve("mmc", **given).mean_wait[:2]).all()
    assert np.isfinite(qs.solve("mmc", **given, N=50).mean_wait[:2]).all()


def test_a_cycle_is_judged_by_the_load_that_its_phases_really_bring():
    """Each slot's own long run is on for 2/3 or 1/11 of the time, but together for under 1/5."""
    source = qs.OnOff(on=3, off=0, mean_on=Schedule([20, 1], 1), mean_off=10)
    found = qs.solve("link", arrivals=source, capacity=1, N=math.inf, initial="cycle")
    assert (found.status == 0).all()
    source = qs.OnOff(on=2, off=0, mean_on=Schedule([20, 50], 5), mean_off=3)
    found = qs.solve("link", arrivals=source, capacity=1, N=math.inf, initial="cycle")
    assert (found.status == 1).all()
