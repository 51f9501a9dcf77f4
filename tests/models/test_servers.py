import datetime
import math
import re
import runpy
from pathlib import Path

import ciw
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import queuesweep as qs
from checks import assert_same_values
from oracles import servers as oracle
from queuesweep.kernels.replay.requests import plain_form, playing
from queuesweep.models import MODELS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EVERY = [measure.name for measure in MODELS["servers"].measures]
SIX = qs.Log([0, 1, 2, 3, 4, 9], [4, 3, 5, 1, 2, 1])


def assert_as_the_oracle(columns, measures=EVERY, **grid):
    result = qs.solve("servers", log=qs.Log(*columns), measures=measures, **grid)
    for point in result.to_dataframe().reset_index().to_dict("records"):
        expected = oracle.measures(*columns, **{name: point[name] for name in grid})
        np.testing.assert_allclose(
            [point[name] for name in measures],
            [float(expected[name]) for name in measures],
            rtol=1e-12,
            err_msg=str(point),
        )


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, [0, 0, 5 / 6, 2 / 3]),
        ({"N": 2}, [1 / 3, 0, 2 / 3, 0]),
        ({"N": 3}, [1 / 6, 0, 2 / 3, 2 / 5]),
        ({"patience": 1}, [0, 1 / 6, 5 / 6, 1 / 3]),
    ],
)
def test_worked_values(given, expected):
    names = ["blocking", "abandonment", "service_level", "mean_wait"]
    result = qs.solve("servers", log=SIX, K=2, deadline=1, measures=names, **given)
    assert [result[name].item() for name in names] == pytest.approx(expected, rel=1e-15)


TENTHS = st.integers(0, 12).map(lambda tenths: tenths / 10)


@given(
    st.lists(st.tuples(TENTHS, TENTHS, TENTHS | st.just(math.inf)), min_size=1, max_size=12),
    st.booleans(),
    st.sampled_from([0, -5, 1773651600]),
    st.sampled_from([1, 3, 0.7, 1.5]),
    st.sampled_from([0, 0.15, 0.2, math.inf]),
    TENTHS,
    st.sampled_from([0, 0.3, 0.7, 0.9, 1]),
    st.booleans(),
)
def test_every_measure_with_many_ties(
    requests, own, start, speed, patience, deadline, quantile, counted
):
    arrival, duration, limits = map(list, zip(*requests, strict=True))
    columns = [round(start + at, 1) for at in arrival], duration, limits if own else None
    # Without `max_number`, a queue with unlimited room takes a lane in place of a tree.
    measures = [name for name in EVERY if counted or name != "max_number"]
    sizes = dict(K=[1, 2, 3, 20], N=[1, 2, 4, math.inf] if counted else math.inf)
    given = dict(speed=speed, patience=patience, deadline=deadline, quantile=quantile)
    assert_as_the_oracle(columns, measures, **sizes, **given)


def test_a_log_of_many_stretches(monkeypatch):
    monkeypatch.setattr(playing, "_STRETCH", 50)
    random = np.random.default_rng(0)
    columns = [(random.integers(0, high, 170) / 100).tolist() for high in (300, 200, 30)]
    asked = dict(deadline=0.1, quantile=0.8)
    assert_as_the_oracle(columns, K=[3, 70], N=[40, math.inf], speed=[1, 1.25], **asked)
    assert_as_the_oracle(columns[:2], K=[5, 50, 90], N="K", **asked)


def test_the_plain_form():
    log = qs.draw_log(5, 1, cv=2, requests=300)
    waits = plain_form(log.arrival, log.duration, 4, 9, 0.8)
    result = qs.solve("servers", log=log, K=4, N=9, patience=0.8)
    assert result.blocking == waits.count(None) / 300 > 0
    assert result.mean_wait == pytest.approx(np.mean([w for w in waits if w is not None]), 1e-12)


@pytest.mark.parametrize(("room", "patience"), [(math.inf, math.inf), (3, math.inf), (5, 0.4)])
def test_against_ciw(room, patience):
    log = qs.draw_log(5.5, 1, cv=1.5, requests=2000, seed=1)

    class OwnDuration(ciw.dists.Distribution):
        def sample(self, t=None, ind=None):
            return float(log.duration[ind.id_number - 1])

    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Sequential([*np.diff(log.arrival, prepend=0), 1e9])],
            service_distributions=[OwnDuration()],
            reneging_time_distributions=[ciw.dists.Deterministic(min(patience, 1e9))],
            number_of_servers=[6],
            queue_capacities=[room],
        )
    )
    simulation.simulate_until_max_time(1e6)
    records = pd.DataFrame(simulation.get_all_records())
    shares = records.record_type.value_counts(normalize=True)
    expected = [shares.get("rejection", 0), shares.get("renege", 0), records.waiting_time.mean()]
    names = ["blocking", "abandonment", "mean_wait"]
    result = qs.solve("servers", log=log, K=6, N=6 + room, patience=patience, measures=names)
    assert [result[name].item() for name in names] == pytest.approx(expected, rel=1e-9)


def test_no_result_depends_on_the_blocks():
    grid = dict(log=qs.draw_log(20, 1, cv=1, requests=3000), K=range(15, 75, 4), N=[25, math.inf])
    grid |= dict(deadline=0.1, quantile=0.9, measures=[m for m in EVERY if m != "max_number"])
    assert_same_values(qs.solve("servers", **grid), qs.solve("servers", **grid, block_size=1))


@pytest.mark.parametrize(
    ("given", "bound", "target"),
    [
        ({"deadline": 0.1}, "at_least", {"service_level": [0.2, 0.8, 0.999]}),
        ({"deadline": 3, "speed": 0.5}, "at_least", {"service_level": [0.5]}),
        ({"deadline": 0, "N": "K + 2"}, "at_least", {"service_level": [0.9]}),
        ({"deadline": 0.1, "N": 45, "patience": 1}, "at_least", {"service_level": [0.9]}),
        ({"quantile": 0.95}, "at_most", {"wait_quantile": [0, 0.5]}),
        ({"N": "K"}, "at_most", {"blocking": [0.1, 0.001]}),
        ({}, "at_most", {"mean_wait": [0.01, 1]}),
    ],
)
def test_find_gives_the_least_K(given, bound, target):
    log, ((measure, limits),) = qs.draw_log(30, 1, cv=2, requests=4000), target.items()
    values = qs.solve("servers", log=log, K=range(1, 90), measures=measure, **given)[measure]
    meets = np.greater_equal if bound == "at_least" else np.less_equal
    found = qs.find("servers", "K", log=log, **{bound: target}, **given)
    assert found.K.values.tolist() == [values.K[meets(values, limit)][0] for limit in limits]


def test_find_other_parameters():
    assert qs.find("servers", "N", at_most={"blocking": 0.2}, log=SIX, K=2).N == 3
    assert qs.find(
        "servers", "speed", at_most={"max_wait": 0}, log=SIX, K=2
    ).speed == pytest.approx(2)
    given = dict(log=SIX, N=1, deadline=0, at_least={"service_level": 0.8})
    assert math.isnan(qs.find("servers", "K", **given).K)


@pytest.mark.parametrize(
    "given",
    [
        {"at_most": {"blocking": 0.1}, "N": "K"},
        {"at_least": {"service_level": [0.5, 0.9]}, "deadline": 0},
        {"at_most": {"wait_quantile": 0}, "quantile": 0.99},
    ],
)
def test_a_target_finer_than_one_request_gets_a_warning(given):
    with pytest.warns(UserWarning, match="finer than one request of the 6"):
        assert qs.find("servers", "K", log=SIX, **given).K.max() == 4


def test_a_few_slow_queries_need_more_connections_than_erlang_c_says():
    random = np.random.default_rng(0)
    observed = random.exponential(np.where(np.arange(10**6) % 100, 0.005, 0.25))
    log, target = qs.draw_log(2000, observed), dict(at_least={"service_level": 0.99}, deadline=0.01)
    assert qs.find("mmc", "K", lam=2000, mu=1 / 0.00745, **target).K == 18
    assert qs.find("servers", "K", log=log, **target).K == 21
    tail = qs.solve("servers", log=log, K=18, quantile=0.99, measures="wait_quantile")
    assert tail.wait_quantile == pytest.approx(0.08, rel=0.25)


def test_a_fixed_timeout_is_no_exponential_patience():
    log = qs.draw_log(400, "20ms", cv=1)
    assert round(qs.solve("servers", log=log, K=7, patience="2s").mean_wait.item(), 2) == 1.98
    erlang_a = qs.solve("mmc", lam=400, mu=50, K=7, theta=1 / 2, measures="mean_wait")
    assert round(erlang_a.mean_wait.item(), 2) == 0.25


def test_a_figure_shows_the_wait_if_nobody_can_be_lost():
    figure = qs.plot(qs.solve("servers", log=SIX, K=[1, 2, 3]))
    assert figure.axes[0].lines[0].get_ydata()[1] == pytest.approx(2 / 3)


def test_the_shipped_log_is_what_its_script_writes():
    script = runpy.run_path(Path(__file__).parents[2] / "docs/synthetic_log.py")
    assert script["text"]() == script["PATH"].read_text(encoding="utf-8")


def test_a_log_from_dates_and_timedeltas():
    start = pd.Series(pd.to_datetime(["2026-03-29 03:00:00.3", "2026-03-29 00:30:00.1"]))
    talk = pd.to_timedelta([60, 0.2], "s")
    for arrival in (
        start,
        start.to_numpy("M8[ms]"),
        list(start.dt.to_pydatetime()),
        start.to_xarray(),
    ):
        log = qs.Log(arrival, talk, "1min")
        assert (log.arrival.tolist(), log.duration.tolist()) == ([1800.1, 10800.3], [0.2, 60])
    assert qs.Log(start.dt.tz_localize("Europe/Berlin"), 1).arrival.tolist() == [1800.1, 7200.3]
    lengths = ["0.5s", datetime.timedelta(minutes=1), np.timedelta64(2, "h")]
    result = qs.solve("servers", log=log, K=1, patience=lengths, speed="1 + 0 * patience")
    assert result.patience.values.tolist() == [0.5, 60, 7200]


def test_a_log_keeps_its_values_and_the_order_of_ties():
    arrival, duration = np.array([1 / 3, 0.1, 0.1]), np.array([0.5, 2, 1 / 7])
    log = qs.Log(arrival, duration)
    arrival[:] = duration[:] = 9
    assert (log.arrival.tolist(), log.duration.tolist()) == ([0.1, 0.1, 1 / 3], [2, 1 / 7, 0.5])
    assert qs.solve("servers", log=qs.Log([0.1, 0.3], [0.2, 1 / 3]), K=1, N=1).blocking == 0
    assert qs.solve("servers", log=qs.Log([0.1, 0.3], [0.2 + 1e-13, 1]), K=1, N=1).blocking == 0.5


@pytest.mark.parametrize(
    ("duration", "cv", "expected"),
    [
        (3, 0, (3, 0)),
        (3, 0.5, (3, 1.5)),
        ("20ms", 1, (0.02, 0.02)),
        (pd.to_timedelta([1, 3], "min"), 0, (120, 60)),
        (scipy.stats.uniform(0, 12), 0, (6, 12**0.5)),
        (scipy.stats.Uniform(a=0, b=12), 0, (6, 12**0.5)),
    ],
)
def test_drawn_logs(duration, cv, expected):
    log, again = (qs.draw_log(4, duration, cv=cv, requests=50_000) for _ in range(2))
    assert (log.duration.mean(), log.duration.std()) == pytest.approx(expected, rel=0.02)
    assert scipy.stats.kstest(np.diff(log.arrival), "expon", (0, 1 / 4)).pvalue > 0.01
    assert (log.duration == again.duration).all()
    assert (log.arrival != qs.draw_log(4, 1, requests=50_000, seed=1).arrival).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qs.Log([], []), "at least one"),
        (lambda: qs.Log("calls.csv", 1), "read_log reads a table"),
        (lambda: qs.Log([1, 2], [1]), "it must have 2 values"),
        (lambda: qs.Log([1, 2], [1, -1]), "request 1 of the log has the duration -1"),
        (lambda: qs.Log([1, math.nan], 1), "request 1 of the log has the arrival nan"),
        (lambda: qs.Log(pd.to_datetime(["2026-03-16", None]), 1), "request 1 of the log has no"),
        (lambda: qs.Log([1], ["long"]), "duration = 'long' is not allowed"),
        (lambda: qs.Log(range(10**8 + 1), 1), "it can have 100,000,000"),
        (lambda: qs.draw_log(1, 1, requests=1e12), "it can have 100,000,000"),
        (lambda: qs.draw_log(0, 1), "lam = 0 is not allowed"),
        (lambda: qs.draw_log(1, [1, 2], cv=1), "it goes with a mean"),
        (lambda: qs.draw_log(1, scipy.stats.norm(), requests=99), "must be 0 or more"),
        (lambda: qs.solve("servers", log=[1, 2], K=1), "read_log and draw_log make one"),
        (lambda: qs.solve("servers", log=SIX, K=1, speed=0), "speed = 0 is not allowed"),
        (lambda: qs.solve("servers", log=SIX, K=1, patience="1min"), "plain numbers with none"),
        (lambda: qs.solve("servers", log=SIX, K=1, patience=-1), "patience = -1 is not allowed"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(qs.InputError, match=re.escape(message)):
        call()
