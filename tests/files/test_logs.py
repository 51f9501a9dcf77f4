"""Logs of requests: from tables, in study files, and in runs and results."""

import io
import re
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import queuesweep as qs
from checks import assert_same_values
from queuesweep.parameters import records

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("folder")]
A, B = "2026-03-16 23:59:00", "2026-03-17 00:00:30.5"


def read(rows, **options):
    Path("log.csv").write_text(rows.replace("|", "\n"))
    return qs.read_log("log.csv", **options)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (f"start,talk|{B},0:00:12|{A},0:01:30.5", {"duration": "talk"}),
        (f"start,talk|{A},01:30.5|{B},00:12", {"duration": "talk"}),
        (f"start,talk|{A},1m30.5s|{B},12000 ms", {"duration": "talk"}),
        (f"start,talk|{A},PT1M30.5S|{B},PT12S", {"duration": "talk"}),
        (f"start,talk|{A},0-00:01:30.5|{B},0 days 00:00:12", {"duration": "talk"}),
        (f"start;talk|{A};90,5|{B};12", {"duration": "talk", "unit": "s"}),
        (f"start,ms|{A},90500|{B},12000", {"duration": 2, "duration_unit": "ms"}),
        (f"start,a,B 2|{A},0:01:00,61|{B},0:00:00,24", {"duration": "a + b_2 / 2", "unit": "s"}),
        (f"start,end|{A},{B}|{B},2026-03-17 00:00:42.5", {"end": "end"}),
        (f"start,end|{A},{B}|{B},2026-03-17 00:00:42.5", {"duration": "end - start"}),
        (f"start,end|{A},0:00:30.5|{B},0:00:42.5", {"end": "end"}),
        (
            "date,start,end|2026-03-16,23:59:00,0:00:30.5|2026-03-17,0:00:30.5,0:00:42.5",
            {"end": "end"},
        ),
        (
            "Start Date,Start Time,End Date,End Time|2026-03-16,23:59:00,2026-03-17,0:00:30.5|"
            "2026-03-17,0:00:30.5,2026-03-17,0:00:42.5",
            {"end": "End Time"},
        ),
        (
            f"time,answered,ended|{A},23:59:10,0:00:40.5|{B},0:01:00,0:01:12",
            {"time": "time", "duration": "ended - answered"},
        ),
        (
            f"start,end|{A}+01:00,2026-03-16 23:00:30.5Z|{B}+01:00,2026-03-16 23:00:42.5Z",
            {"end": 2},
        ),
        ("t,took|86340000,90.5|86430500,12", {"duration": 2, "unit": "ms", "duration_unit": "s"}),
        ("t,took|86340,90.5|86430.5,12", {"duration": "took"}),
        ("t,done|86340,86430.5|86430.5,86442.5", {"end": "done"}),
        ("gap,took|86340,90.5|90.5,12", {"duration": "took", "gaps": True}),
        ("; Note: a log|; Jobs: 2|1 86340 -1 90.5|2 86430.5 -1 12", {"time": 2, "duration": 4}),
    ],
)
def test_a_log_reads_the_same_however_it_is_written(rows, options):
    log = read(rows, **options)
    assert (log.arrival.tolist(), log.duration.tolist()) == ([86340, 86430.5], [90.5, 12])


def test_a_log_from_a_data_frame():
    start = pd.to_datetime([A, B], format="ISO8601")
    frame = pd.DataFrame({"start": start, "talk": pd.to_timedelta([90.5, 12], "s")})
    for options in ({"duration": "talk"}, {"end": "end"}, {"duration": "n", "unit": "min"}):
        extra = {"end": start + frame.talk} if "end" in options else {"n": [90.5 / 60, 0.2]}
        assert qs.read_log(frame.assign(**extra), **options).duration.tolist() == [90.5, 12]


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("t,d|1773651600.1,0.2|1773651600.3,1", {"duration": "d", "unit": "s"}),
        ("t,d|1773651600000000001,2|1773651600000000003,1", {"duration": "d", "unit": "ns"}),
        ("t,e|1000.1,1000.3|1000.3,1001", {"duration": "e - t"}),
        ("t,n|0.1,2|0.7,1", {"duration": "0.1 * n + 0.4", "unit": "ms"}),
    ],
)
def test_ties_are_decided_in_the_files_own_decimals(rows, options):
    result = qs.solve("servers", log=read(rows, **options), K=1, N=1, speed=[1, 0.9999])
    assert result.blocking.values.tolist() == [0, 0.5]


def test_a_negative_duration_counts_as_missing():
    rows, options = "t,d,limit|0,5,inf|1,-1,3|2,,3|3,4,1", {"duration": "d", "patience": "limit"}
    with pytest.raises(qs.InputError, match="row 3, column d: the duration is -1, which counts"):
        read(rows.replace("2,,", "2,0,"), **options)
    assert read(rows, **options, missing="zero").duration.tolist() == [5, 0, 0, 4]
    with pytest.warns(UserWarning, match="skipped 2 rows.*first in row 3") as caught:
        log = read(rows, **options, missing="skip")
    assert (len(caught), log.arrival.tolist()) == (1, [0, 3])
    assert "2 rows of log.csv; times from 't', 0 to 3; durations from 'd'" in repr(log)
    assert qs.solve("servers", log=log, K=1, measures="abandonment").abandonment == 0.5
    unfinished = f"start,end|{A},{B}|{A},Unknown|{B},{A}"
    assert read(unfinished, end="end", missing="zero").duration.tolist() == [90.5, 0, 0]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (f"start,talk|{A},5", {}, "either duration or end; the columns are 'start', 'talk'"),
        (f"start,talk|{A},5", {"duration": "tlak"}, "Did you mean 'talk'"),
        (f"start,talk|{A},5", {"duration": "2 * tlak"}, "Did you mean 'talk'"),
        (f"start,talk|{A},5", {"duration": "open(talk) + 1"}, "a formula can hold"),
        (f"start,talk_ms|{A},5", {"duration": "talk_ms"}, 'duration_unit = "ms"'),
        (f"start,talk|{A},04:12", {"duration": "talk"}, "minutes and seconds, or hours and"),
        (f"start,talk|{A},0:04:12|{B},long", {"duration": "talk"}, "row 3, column talk: 'long'"),
        ("t,talk|5,0:04:12", {"duration": "talk"}, "so these plain numbers need one"),
        (f"start,end|{A},5", {"end": "end", "unit": "s"}, "written as the arrivals are"),
        (f"start,end|{B},{A}", {"end": "end"}, "row 2, column end: the duration is -90.5"),
        ("day,time,n|Mon,9:00,1|Tue,9:30,1", {"duration": "n", "unit": "s"}, "lacks its date"),
    ],
)
def test_a_wrong_log_names_the_cause(rows, options, message):
    with pytest.raises(qs.InputError, match=re.escape(message)):
        read(rows, **options)


def test_times_that_are_coarser_than_the_durations_get_a_warning():
    with pytest.warns(UserWarning, match="whole seconds, and a request takes 20 ms"):
        read(f"time,ms|{A},20|{A},20|2026-03-16 23:59:01,20", duration="ms", unit="ms")


def test_a_log_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("queuesweep.limits.LOG_REQUESTS", 2)
    with pytest.raises(qs.InputError, match="can have 2"):
        read("t,d|1,1|2,1|3,1", duration="d")


STUDY = """model = "servers"
measures = ["service_level", "mean_wait", "blocking"]
[parameters]
K = { start = 1, stop = 4 }
N = [3, inf]
deadline = "20s"
log.calls = { file = "calls.csv", duration = "talk", where = { agent = ["Ann", "Bo"] } }
log.drawn = { lam = 0.02, duration = "2min", cv = 1.5, requests = 300 }
log.listed = { arrival = [0, 5, 7], duration = "1min" }
"""


@pytest.fixture
def expected():
    random = np.random.default_rng(0)
    start = pd.Timestamp(A) + pd.to_timedelta(random.integers(0, 10**7, 200), "ms")
    talk, agent = pd.to_timedelta(random.integers(0, 300, 200), "s"), ["Ann", "Bo", "Cy", "Bo"] * 50
    calls = pd.DataFrame({"start": start, "talk": talk, "agent": agent, "phone": "555-0199"})
    calls.to_csv("calls.csv", index=False)
    Path("study.toml").write_text(STUDY)
    calls = calls[calls.agent != "Cy"]
    logs = {
        "calls": qs.Log(calls.start, calls.talk),
        "drawn": qs.draw_log(0.02, 120, cv=1.5, requests=300),
        "listed": qs.Log([0, 5, 7], 60),
    }
    measures = ["service_level", "mean_wait", "blocking"]
    return qs.solve(
        "servers", K=range(1, 5), N=[3, np.inf], deadline=20, log=logs, measures=measures
    )


def test_a_result_holds_its_logs_and_nothing_personal(cli, expected):
    assert "Read 150 rows of calls.csv; times from 'start'" in cli("run study.toml -o out.nc").err
    Path("calls.csv").unlink()
    assert_same_values(xr.load_dataset("out.nc"), expected)
    assert_same_values(qs.Study.load("out.nc").solve(), expected)
    stored = Path("out.nc").read_bytes()
    assert not [text for text in ('"Ann"', "555-0199", str(Path.cwd())) if text.encode() in stored]
    assert "drawn" in cli("export out.nc").out
    cli("plot out.nc")


def test_logs_that_an_earlier_release_stored():
    """It has a dated log in whole ticks, with patience, and a drawn one in doubles."""
    path = Path(__file__).parents[1] / "fixtures" / "logs" / "servers.nc"
    again, stored = qs.Study.load(path).solve(), xr.load_dataset(path)
    xr.testing.assert_allclose(again.mean_wait, stored.mean_wait, rtol=1e-13, atol=0)


def test_shards_and_reuse(cli, expected):
    cli("run study.toml -o out.nc --shard 0/2 --block-size 4")
    Path("calls.csv").rename("kept.csv")
    cli("run out.nc.run -o out.nc --shard 1/2 --block-size 4")
    cli("merge out.nc")
    assert_same_values(xr.load_dataset("out.nc"), expected)
    changed = STUDY.replace("calls.csv", "kept.csv").replace("stop = 4", "stop = 5")
    Path("study.toml").write_text(changed.replace("cv = 1.5", "cv = 1"))
    assert "16 were reused" in cli("run study.toml -o more.nc --reuse out.nc").out
    assert_same_values(xr.load_dataset("more.nc"), qs.Study.load("study.toml").solve())


def test_a_log_too_large_to_hold_is_made_again_and_checked(cli, expected, monkeypatch):
    monkeypatch.setattr(records, "_ATTACHED_BYTES", 100)
    cli("run study.toml -o out.nc")
    assert_same_values(qs.Study.load("out.nc").solve(), expected)
    Path("calls.csv").write_text(Path("calls.csv").read_text().replace("Cy", "Bo"))
    with pytest.raises(qs.InputError, match="checksum differs"):
        qs.Study.load("out.nc")


def test_a_log_reaches_a_worker_once(monkeypatch):
    study = qs.Study("servers", log=qs.draw_log(3, 1, requests=500), K=range(1, 13))
    arrivals = []
    monkeypatch.setattr("queuesweep.parameters.log._freeze", lambda *_: arrivals.append(1))
    local = dict(
        n_workers=1, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None
    )
    with distributed.LocalCluster(**local) as cluster:
        study.run("out.nc", scheduler=cluster.scheduler_address, block_size=1)
    assert len(arrivals) == 1
    assert_same_values(xr.load_dataset("out.nc"), study.solve())


def test_the_command_line(cli, expected):
    log = """'log={file="calls.csv",duration="talk"}'"""
    found = cli(f"find servers K {log} deadline=20s --at-least service_level=0.8 --csv").out
    given = dict(log=qs.read_log("calls.csv", duration="talk"), deadline=20)
    least = qs.find("servers", "K", at_least={"service_level": 0.8}, **given).K.item()
    assert pd.read_csv(io.StringIO(found)).K.tolist() == [least]
    assert "either duration or end" in cli("solve servers log=calls.csv K=2", expect=2).err
    assert "Did you mean 'lam'" in cli("solve servers 'log={lamb=2}' K=2", expect=2).err
