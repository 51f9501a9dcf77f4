"""Schedules as users state them, and through files, runs and reports."""

import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import queuesweep as qs
from checks import assert_same_values, read_exactly
from queuesweep import Schedule

RUSH = Schedule([3, 6, 2], 2)
CENTRE = dict(lam=RUSH, mu=1, K=5)
LOG = qs.Log([0, 1, 2], 1)


def test_every_form_of_a_schedule_gives_the_same():
    expected = qs.solve("mmc", **CENTRE).mean_number
    table = xr.DataArray(
        [[1, 3], [1, 6], [1, 2]], {"site": ["a", "b"], "interval": [7, 8, 9]}, ("interval", "site")
    )
    forms = [
        (dict(lam=Schedule(pd.Series([3, 6, 2]), 2)), {}),
        (dict(lam=Schedule({"flat": [1], "rush": [3, 6, 2]}, 2)), {"lam": "rush"}),
        (dict(lam=Schedule(table, 2)), {"site": "b"}),
        (
            dict(lam="shape * peak", axes={"shape": Schedule([0.5, 1, 1 / 3], 2), "peak": [1, 6]}),
            {"peak": 6},
        ),
        (dict(lam="shape", axes={"shape": Schedule({"rush": [3, 6, 2]}, 2)}), {"shape": "rush"}),
        (dict(lam=Schedule([3, 3, 6, 6, 2, 2], 1), every=2), {}),
        (dict(lam=RUSH, theta=Schedule([0], 0.7), every=2), {}),
    ]
    for given, part in forms:
        found = qs.solve("mmc", **CENTRE | given).sel(part)
        np.testing.assert_allclose(found.mean_number, expected, rtol=1e-12)
        assert found.interval.values.tolist() == [0, 2, 4]


def test_shorter_schedules_repeat_and_become_coordinates():
    found = qs.solve(
        "mmc", lam=Schedule([1, 2], 1), mu="lam * 2", K=Schedule([3, 0], 2.5), every=0.5
    )
    assert found.lam.values.tolist() == [1, 1, 2, 2] * 2 + [1, 1]
    assert found.K.values.tolist() == [3] * 5 + [0] * 5 and (found.mu == 2 * found.lam).all()


def test_a_schedule_keeps_its_own_copy():
    rates = np.array([3.0, 6, 2])
    schedule, rates[0] = Schedule(rates, "30min"), 9
    assert (schedule.values.tolist(), schedule.step) == ([3, 6, 2], 1800)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Schedule([1], 0), "step = 0 is not allowed"),
        (lambda: Schedule([1]), "step = None is not allowed"),
        (lambda: Schedule([], 1), "must be a flat list"),
        (lambda: Schedule(3, 1), "must be a flat list"),
        (lambda: Schedule([[1, 2]], 1), "must be a flat list"),
        (lambda: Schedule([1, None], 1), "step 1 of a schedule, counting from 0, has no value"),
        (lambda: Schedule("calls.csv", 1), "in a study file write"),
        (lambda: Schedule(range(10**12), 1), "it can have 1,000,000"),
        (lambda: Schedule(xr.DataArray([[1]], dims=("a", "b")), 1), "must be called interval"),
        (
            lambda: qs.solve("mmc", **CENTRE | {"lam": Schedule([1, -1], 1)}),
            "lam = -1 is not allowed",
        ),
        (lambda: qs.solve("mmc", **CENTRE, N=Schedule([9], 1)), "N cannot change through time"),
        (lambda: qs.solve("mmc", lam=1, mu=1, K=Schedule([2], 1), N="K"), "N cannot change"),
        (
            lambda: qs.solve("mmc", **CENTRE, measures="mean_delay"),
            "mean_delay .* no method over time",
        ),
        (
            lambda: qs.find("mmc", "mu", at_most={"wait_quantile": 1}, lam=RUSH, K=1),
            "wait_quantile .* no method",
        ),
        (
            lambda: qs.find("mmc", "mu", at_most={"p_wait": RUSH}, lam=RUSH, K=1),
            "p_wait_at_most cannot change",
        ),
        (
            lambda: qs.solve("mmc", lam=1, mu=2, K=1, initial=3),
            "initial is for a model that is followed",
        ),
        (lambda: qs.solve("mmc", **CENTRE, initial="cyclic"), '"steady" or "cycle"'),
        (lambda: qs.solve("mmc", **CENTRE, initial=[1, 10], N=9), "at most N. 1 of the 2 points"),
        (lambda: qs.solve("mmc", **CENTRE, every=[1, 2]), "one length of time"),
        (lambda: qs.solve("mmc", **CENTRE, every=1e-9), "there can be 1,000,000"),
        (
            lambda: qs.solve("mmc", **CENTRE | {"K": Schedule(step=1)}),
            "only the one that find seeks",
        ),
        (
            lambda: qs.find("mmc", "K", at_most={"p_wait": 1}, lam=1, mu=1, K=Schedule(step=1)),
            "needs a horizon",
        ),
        (lambda: qs.find("mmc", "K", at_most={"p_wait": 1}, lam=1, mu=1, K=RUSH), "only its step"),
        (lambda: qs.simulate("mmc", **CENTRE), "takes no schedule"),
        (lambda: qs.solve("geom", p=Schedule([0.5], 2.5), s=1, K=1, N=2), "whole number of slots"),
        (lambda: qs.solve("geom", p=Schedule([0.5], "1s"), s=1, K=1, N=2), "take no unit"),
        (
            lambda: qs.solve("concentrator", load=RUSH, inputs=9, N=2),
            "cannot be followed through time",
        ),
        (lambda: qs.solve("servers", log=LOG, K=1, speed=RUSH), "speed cannot change"),
        (lambda: qs.solve("servers", log=LOG, K=Schedule([0], 1)), "nobody would be served"),
        (lambda: qs.solve("servers", log=LOG, K=1, every="1h"), "every has a unit"),
        (lambda: qs.Log([1.7e9, 1.8e9], 1).rates(60), "take its first time from every arrival"),
        (lambda: qs.solve("servers", log=qs.Log([-1], 1), K=1, every=1), "count from time 0"),
        (lambda: qs.draw_log(Schedule([0], 1), 1), "not all 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qs.InputError, match=message):
        call()


def test_a_point_is_invalid_if_any_step_is():
    given = dict(
        axes={"shape": Schedule([0.5, 1], 5), "peak": [0.9, 1.2]}, p="shape * peak", s=0.5, K=2, N=5
    )
    with pytest.raises(qs.InputError, match=r"p = 1\.2 .* 1 of the 2 points"):
        qs.solve("geom", **given)
    assert qs.solve("geom", **given, skip_invalid=True).status.values.tolist() == [[0, 0], [8, 8]]


def test_a_chain_keeps_its_own_names():
    @qs.chain
    def own(n, phase, every, initial, step):
        yield n + 1, 0, every * step
        yield max(n - 1, 0), 0, initial

    given = dict(every=[0.25, 0.5], initial=1, N=3)
    long_run = qs.solve(own, **given, step=2)
    assert long_run.mean_number[1] == pytest.approx(1.5)
    followed = qs.solve(own, **given, step=Schedule([2, 2], 1000))
    np.testing.assert_allclose(followed.mean_number[:, 1], long_run.mean_number, rtol=1e-9)


def test_a_chain_in_slots_is_told_that_its_weights_become_rates():
    @qs.chain
    def coin(n, phase, p):
        yield n + 1, 0, p
        yield max(n - 1, 0), 0, 1 - p

    with pytest.warns(UserWarning, match="taken as rates"):
        qs.solve(coin, p=Schedule([0.3], 5), N=3)


STUDY = """model = "mmc"
[axes]
calls = { schedule = "calls.csv", step = "30min"%s }
[parameters]
lam = "calls / 1800"
mu = 0.01
K = 4
"""


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("calls\n12\n40.5\n28\n", ""),
        ("12\n40.5\n28\n", ""),
        ("\ufeffBeginn;Anrufe\r\n08:00;12\r\n08:30;40,5\r\n09:00;28\r\n", ""),
        (
            "at,calls,talk\n2026-03-16 08:00,12,1\n2026-03-16 08:30,40.5,1\n2026-03-16 09:00,28,1",
            ', column = "calls"',
        ),
    ],
)
def test_a_schedule_is_read_from_a_file(folder, text, column):
    Path("calls.csv").write_bytes(text.encode())
    Path("day.toml").write_text(STUDY % column)
    with warnings.catch_warnings(action="error"):
        assert qs.Study.load("day.toml").solve().calls.values.tolist() == [12, 40.5, 28]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,calls\n08:00,12\n08:15,40\n08:30,28\n", "15min apart, but step is 30min"),
        ("start,calls\n08:00,12\n08:30,40\n09:00,1\n10:00,28\n", "row 5.* not one step after"),
        (
            "date,time,calls\n2026-03-02,09:00,1\n2026-03-02,09:30,4\n2026-03-02,10:00,2\n"
            "2026-03-03,09:00,9\n",
            "row 5.* not one step after",
        ),
    ],
)
def test_the_clock_of_a_file_is_checked(folder, text, message):
    Path("calls.csv").write_text(text)
    Path("day.toml").write_text(STUDY % "")
    with pytest.warns(UserWarning, match=message):
        qs.Study.load("day.toml")


def test_a_file_with_several_columns_must_say_which(folder):
    Path("calls.csv").write_text("north,south\n1,2\n3,4\n")
    Path("day.toml").write_text(STUDY % "")
    with pytest.raises(qs.InputError, match="say which with column"):
        qs.Study.load("day.toml")
    Path("day.toml").write_text(STUDY % ', column = ["south", "north"]')
    assert qs.Study.load("day.toml").solve().calls.values.tolist() == ["south", "north"]


SITES = xr.DataArray([[1, 2], [3, 1]], {"site": ["a", "b"]}, ("site", "interval"))
ROSTER = {"parameter": "K", "at_least": {"service_level": [0.5, 0.9]}}


@pytest.mark.parametrize(
    ("model", "given"),
    [
        (
            "mmc",
            dict(
                lam=Schedule(SITES, "2s"),
                mu=[1, 2],
                K=Schedule({"few": [2], "more": [2, 4]}, 1),
                initial=[3, "cycle"],
            ),
        ),
        ("mmc", dict(CENTRE, K=Schedule(step=1), every=3, deadline=0.5, find=ROSTER)),
        ("mmc", dict(lam=RUSH, mu=1, deadline=0.5, N="K + 9", every=math.inf, find=ROSTER)),
        (
            "link",
            dict(
                arrivals={"a": qs.OnOff(qs.Poisson(RUSH), 0, 2, [2, 3]), "b": RUSH},
                capacity=Schedule([2, 3], 3),
                N=[5, 9],
                measures=["blocking", "final_distribution"],
            ),
        ),
        (
            "servers",
            dict(log=qs.draw_log(RUSH, 1, requests=50), K=Schedule([2, 5], 3), patience=[1, 2]),
        ),
    ],
)
def test_a_study_over_time_is_stored_sharded_and_reused(folder, model, given):
    study = qs.Study(model, **given)
    expected = study.solve()
    assert_same_values(study.sweep(block_size=1), expected)
    study.run("a.nc", shard=(0, 2), block_size=1)
    with qs.open_result("a.nc") as unfinished:
        assert (unfinished.status == 7).any() and unfinished.sizes == expected.sizes
    study.run("a.nc", shard=(1, 2), block_size=1)
    assert study.run("a.nc").complete
    again = qs.Study.load("a.nc").run("b.nc", reuse="a.nc")
    assert again.reused == again.points
    for name in ("a.nc", "b.nc"):
        with qs.open_result(name) as stored:
            assert_same_values(stored, expected)


@pytest.mark.parametrize(
    ("change", "reused"),
    [
        (dict(mu=[1, 3]), 1),
        (dict(lam=Schedule({"same": [3, 6, 2], "other": [3, 2, 6]}, 2), mu=1), 1),
        (dict(lam=Schedule([3, 6, 2], 3), mu=1), 0),
        (dict(lam=Schedule([3, 6, 2, 2], 1.5), mu=1, every=2), 0),
        (dict(initial=1, mu=1), 0),
    ],
)
def test_reuse_takes_only_points_with_the_same_history(folder, change, reused):
    qs.Study("mmc", **CENTRE | {"mu": [1, 2]}).run("old.nc")
    study = qs.Study("mmc", **CENTRE | change)
    assert study.run("new.nc", reuse="old.nc").reused == reused
    with qs.open_result("new.nc") as stored:
        assert_same_values(stored, study.solve())


def test_a_file_of_calls_becomes_a_roster_and_its_figure(cli):
    cli("run call-centre -o roster.nc")
    cli("plot roster.nc")
    cli("export roster.nc -o roster.csv")
    table = read_exactly("roster.csv")
    assert len(table) == 24 and table.service_level.min() >= 0.8 and Path("roster.png").exists()
    with qs.open_result("roster.nc") as roster:
        load, staff, level = (axes.lines[0].get_xydata() for axes in qs.plot(roster).axes)
    for drawn, name in ((load, "offered"), (staff, "K"), (level, "service_level")):
        assert drawn[:, 1].tolist() == table[name].repeat(2).tolist()
        assert drawn[:4, 0].tolist() == [0, 1800, 1800, 3600] and drawn[-1, 0] == 12 * 3600


def test_the_command_line_takes_a_schedule(cli):
    out = cli(
        "solve geom p={schedule=[0.9,0.2],step=20} s=0.25 K=2 N=10 initial=0,cycle every=20"
    ).out
    assert "4.62520177" in out and "cycle" in out
