"""Logs as servers and offices write them: times in parts, free text, gaps and mixed rows."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import queuesweep as qs

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("folder")]
T0, T1, T2, T3 = (f"2026-03-16 09:00:0{second}" for second in range(4))


def counts(rows, *slot, **options):
    """Bars stand for line breaks, unless there are real ones."""
    Path("log.csv").write_text(rows if "\n" in rows else rows.replace("|", "\n"), "utf-8")
    return qs.read_trace("log.csv", *slot, **options).counts.tolist()


@pytest.mark.parametrize(
    ("rows", "times"),
    [
        (
            "date,time,talk|2026-03-16,09:00,0:02:10|2026-03-16,13:30,0:01:05|"
            "2026-03-17,10:00,0:03:00",
            [None, "time", "date", ["time", "date"]],
        ),
        ("Day,From,To|3/16/2026,9:00,9:30|3/16/2026,13:30,14:00|3/17/2026,10:00,10:30", ["From"]),
        (
            "Start Date,Start Time,End Date,End Time|16.3.2026,9:00,17.3.2026,1:00|"
            "16.3.2026,13:30,16.3.2026,14:00|17.3.2026,10:00,19.3.2026,11:00",
            ["Start Time", "Start Date"],
        ),
        (
            "date,time|2026-03-16 00:00:00,09:00|2026-03-16 00:00:00,13:30|"
            "2026-03-17 00:00:00,10:00",
            [None, "time"],
        ),
        ("date,time|20260316,0900|20260316,1330|20260317,1000", [None, "time"]),
        ("date,time|20260316,90000|20260316,133000|20260317,100000", [["date", "time"]]),
        ("date,time|990316,9:00:00|990316,13:30:00|990317,10:00:00", [None, "time"]),
        ("date,hour,minute|2026-03-16,9,0|2026-03-16,13,30|2026-03-17,10,0", [None, "hour"]),
        (
            "year,month,day,hour|2026,3,16,9|2026,3,16,13|2026,3,17,10",
            [None, ["year", "month", "day", "hour"]],
        ),
        ("month,day,time|Mar,16,9:00|Mar,16,13:30|Mar,17,10:00", [None]),
        (
            "date,time|2026-03-16,1899-12-30 09:00|2026-03-16,1899-12-30 13:30|"
            "2026-03-17,1899-12-30 10:00",
            [None, "time"],
        ),
        (
            "2026/03/16 09:00:00 [error] a, b|2026/03/16 13:30:00 [warn] c|"
            "2026/03/17 10:00:00 [error] a, b",
            [None],
        ),
        ("2026 Mar 16 9:00\ta b|2026 Mar 16 13:30\tc|2026 Mar 17 10:00\t", [None]),
        ("Mar 16, 2026 9:00 AM up|Mar 16, 2026 1:30 PM up|Mar 17, 2026 10:00 AM up", [None]),
        ("#Fields: date time|2026-03-16\t09:00|2026-03-16\t13:30|2026-03-17\t10:00", [None]),
        ("day,time|1,9:00|1,13:30|2,10:00", [["day", "time"]]),
        (
            "date,time,half|2026-03-16,9:00,AM|2026-03-16,1:30,PM|2026-03-17,10:00,AM",
            [None, "time"],
        ),
        ("time,half|3/16/2026 9:00,am|3/16/2026 1:30,pm|3/17/2026 10:00,am", [None]),
        ("time,tz|2026-03-16 09:00,+0000|2026-03-16 08:30,-0500|2026-03-17 19:00,+0900", [None]),
        ("time,zone|2026-03-16 10:00,CET|2026-03-16 08:30,EST|2026-03-17 10:00,UTC", [None]),
        (
            "date,interval|2026-03-16,09:00-09:30|2026-03-16,13:30-14:00|2026-03-17,10:00-10:30",
            [None],
        ),
        (
            "date,interval|2026-03-16,9:00 AM - 9:30 AM|2026-03-16,1:30 PM - 2:00 PM|"
            "2026-03-17,10:00 AM - 10:30 AM",
            [None],
        ),
        ("time|2026-03-16 09:00-09:30|2026-03-16 13:30-14:00|2026-03-17 10:00-10:30", [None]),
        (
            "Mar  6 09:00:00 web a: up|Mar  6 13:30:00 web b: took 5 ms|"
            "Mar  7 10:00:00 web a: x, y",
            [None, 3],
        ),
        ("Feb 29 09:00:00 web a: up|Feb 29 13:30:00 web a: up|Mar 1 10:00:00 web a: up", [None]),
        (
            "[Mon Mar 16 09:00:00.1 2026] [core] up|"
            "[Mon Mar 16 13:30:00.2 2026] [core] up again|[Tue Mar 17 10:00:00.3 2026] [ssl] up",
            [None],
        ),
        ("03/16/2026 09:00:00 AM in|03/16/2026 01:30:00 PM in|03/17/2026 10:00:00 AM in", [None]),
        (
            "INFO [2026-03-16 09:00:00,120] up|INFO [2026-03-16 13:30:00,120] a, b|"
            "WARN [2026-03-17 10:00:00,120] up",
            [None],
        ),
        (
            'h - - [16/Mar/2026:09:00:00 +0000] "GET /" 200|'
            'h - - [16/Mar/2026:15:30:00 +0200] "GET /\\"" 200|'
            'h - - [17/Mar/2026:10:00:00 +0000] "-" 400',
            [None],
        ),
        (
            "#Version: 1|#Fields: date time uri|2026-03-16 09:00:00 /a|2026-03-16 13:30:00 /a|"
            "#Fields: date time uri|2026-03-17 10:00:00 /a",
            [None, "time"],
        ),
        (
            "time user|2026-03-16 09:00:00 ann|2026-03-16 13:30:00 bo|2026-03-17 10:00:00 ann",
            [None, "time"],
        ),
    ],
)
def test_a_time_in_parts(rows, times):
    """Each log has events at 09:00 and 13:30 on one day, and at 10:00 on the next."""
    for time in times:
        assert counts(rows, "4h", time=time) == [1, 1, 0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("date,a,b|2026-03-16,9:00,9:30|2026-03-17,8:00,8:40", {}, 'give time = ["date", "a"]'),
        ("date,x|2026-03-16,0:03:00|2026-03-17,0:02:00", {}, 'give time = ["date", "x"]'),
        ("date,period|2026-03-16,1|2026-03-16,2", {}, "lacks its time of day"),
        ("day,time|1,9:00|2,9:30", {}, 'give time = ["day", "time"]'),
        ("date,time|2026-03-16,9h00|2026-03-16,9h30", {}, "could be in 'time'"),
        ("03-16 09:00:00 up|03-17 09:30:00 up", {}, "lacks its date, which could be in '1'"),
        (f"date,time|2026-01-05,{T0}|2026-01-06,{T1}", {"time": "time"}, "lacks its true date"),
        ("day,time|Mon,9:00|Tue,9:30", {}, "lacks its date, which could be in 'day'"),
        ("date,time|260316,9:00|260317,9:30", {}, "pandas"),
        (f"made,seen|{T0},9:00|2026-03-17 09:00:00,9:30", {"time": "seen"}, "lacks its date"),
        ("date,s|2026-03-16,500|2026-03-17,400", {"time": "s", "unit": "s"}, '["date", "s"]'),
        (f"time,tz|{T0},Eastern|{T1},Pacific", {}, "lacks its offset"),
        (f"time,talk|{T1},0:02:00", {"time": ["time", "talk"]}, "'talk' holds a duration"),
        ("date,talk|2026-03-16,0:02:00", {"time": ["date", "talk"]}, "'talk' holds a duration"),
        ("date,wait_s|2026-03-16,9", {"time": ["date", "wait_s"], "unit": "s"}, "a duration"),
        ("time|11:30-12:00 PM", {}, "is not a time of day"),
        (f"time|{T0}", {"time": []}, "must name a column"),
    ],
)
def test_a_time_that_may_not_be_whole_is_asked_about(rows, options, message):
    with pytest.raises(qs.InputError, match=re.escape(message)):
        counts(rows, "1h", **options)


def test_what_cannot_matter_is_not_asked_about():
    assert counts("day,time|Mon,9:00|Mon,10:30", "1h") == [1, 1]
    assert counts("day,time|Mon,9:00|Tue,10:30", "1h", time=["time"]) == [1, 1]
    assert counts("day,time|Mon,9:00|Tue,10:30", "1h", where={"day": "Tue"}) == [1]
    assert counts(f"time,offset|{T0},7|{T0},90|{T1},500", "1s") == [2, 1]
    daily = "date,n,aht|2026-03-16,4,0:05:00|2026-03-17,2,0:03:00"
    assert counts(daily, "1d", count="n") == [4, 2]
    assert counts("date,hour|2026-03-16,23|2026-03-17,1", "1d") == [1, 1]
    assert counts("09:00-05:00|10:00-05:00|16:00+00:00", "1h") == [1, 1, 1]


@pytest.mark.parametrize(
    ("rows", "slot", "expected", "message"),
    [
        (f"{T0}|{T0}|{T1}", "250ms", [2, 0, 0, 0, 1], "whole seconds"),
        ("2026-03-16|2026-03-16|2026-03-17", "12h", [2, 0, 1], "whole days"),
        ("9:00|12:00|15:00|9:30|14:00", "6h", [4, 1], "row 4.*read as one day"),
    ],
)
def test_times_that_mislead_get_a_warning(rows, slot, expected, message):
    with pytest.warns(UserWarning, match=message):
        assert counts(rows, slot) == expected


@pytest.mark.parametrize(
    "rows",
    [
        f"time,n,note,note|{T0},1,a,b|{T1},2,a,b|{T3},3,a,b",
        f"time,n,,|{T0},1,a,b|{T1},2|{T3},3,,b",
        f"time,n,plan|{T0},1,Gold|{T1},2,Max|{T3},3,Total",
        f"plan,time,n|Gold,{T0},1|Total,{T1},2|#3,{T3},3",
        f"time,n,note|{T0},1,a, b, c|{T1},2|{T3},3,d",
        f"time,n|{T0},1,a|{T1},2,b,c|{T3},3,d",
        f"time,note,n|{T0},a,1|{T1},a, b, c,2|{T3},d,3",
        f"note,time,n|a,{T0},1|a, b,{T1},2|d,{T3},3",
        f'time,n,note|{T0},1,"called,|no answer, left word"|{T1},2,"a ""b"""|{T3},3,c',
        f'note,time,n|"one|two",{T0},1|"a||b|",{T1},2|c,{T3},3',
        f'time,n,note|{T0},1,"never closed|{T1},2,5" disk|{T3},3,"nor this',
        f'time,note,n|{T0},"never closed,1|{T1},"nor this,2|{T3},"a, b",3',
        f'time,n,note|{T0},1,"say \\"a, b\\""|{T1},2,"a" b|{T3},3,c',
        f'time, n, note|"{T0}", "1", "a, b"|"{T1}", "2", "c"|"{T3}", "3", "d"',
        f"time,n,note|{T0},1,a\0|\0\0{T1},2,\x1b[0m|{T3},3,c",
        f'time,n,note|{T0},1,{"x" * 200_000}|{T1},2,"{"y, " * 70_000}"|{T3},3,c',
        f"Exported,2026-03-01|n,time|1,{T0}|2,{T1}|3,{T3}",
        f"time;n;note|{T0};1;1.5|{T1};2;1,5|time;n;remark|{T3};3;#N/A",
    ],
    ids=lambda rows: ascii(rows[:60]),
)
def test_columns_that_are_not_used_cannot_fail_a_file(rows):
    assert counts(rows, "1s", time="time", count="n") == [1, 2, 0, 3]


@given(
    st.lists(st.tuples(*[st.text('a1 ,;"\n\t#é', max_size=6)] * 2), min_size=2, max_size=8),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_text_in_a_well_formed_file(notes, delimiter, quoting):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerow(["before", "time", "after", "n"])
    writer.writerows([a, f"{T0[:-1]}{at}", b, at % 2] for at, (a, b) in enumerate(notes))
    expected = [at % 2 for at in range(len(notes))]
    assert counts(text.getvalue(), "1s", time="time", count="n") == expected


def test_quoted_lines_and_stray_quotes_across_blocks(monkeypatch):
    monkeypatch.setattr("queuesweep.tables.delimited._BLOCK_ROWS", 1)
    notes = ['"a\nb, c\n\nd"', '"a\nb"', '"open', '5" disk', '"a ""b"""', "a, b"]
    random = np.random.default_rng(0)
    ticks = np.sort(random.integers(0, 10**6, 20_000))
    text = "time,note\n" + "".join(
        f"2026-03-16 09:00:00.{tick:06},{notes[at]}\n"
        for tick, at in zip(ticks, random.integers(len(notes), size=len(ticks)), strict=True)
    )
    assert counts(text, "1ms") == np.bincount((ticks - ticks[0]) // 1000).tolist()
    last = text.count("\n") + 1
    with pytest.raises(qs.InputError, match=f"row {last}, column time: 'soon'"):
        counts(text + "soon,a\n", "1ms")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (f"time,n,n|{T0},1,2", "the column 'n' appears twice"),
        (f"time,n|{T0},1|{T1},1,500", "row 3: it has 3 cells"),
        (f"time,note,n|{T0},a,1|{T1},a,7,5", "row 3: it has 4 cells"),
        (f"time,n|{T0},1|{T1},1\x002", "row 3, column n: '1\\x002' is not a number"),
        (f"# time;n|{T0};1|{T1};1|# time;m|{T0};70", "row 4: another table starts here"),
        (f"time,n|{T0},1||time,m|{T0},70", "row 4: another table starts here"),
    ],
)
def test_a_column_that_is_used_is_never_guessed_at(rows, message):
    with pytest.raises(qs.InputError, match=re.escape(message)):
        counts(rows, "1s", count="n")


def test_a_row_is_a_total_only_if_it_has_no_time():
    assert counts("plan,date,time,n|Total,2026-03-16,9:00,4|Max,2026-03-16,9:01,2", count=4) == [
        4,
        2,
    ]
    with pytest.warns(UserWarning, match="row 4: 'Total' sums up"):
        assert counts(f"time,who,talk|{T0},a,0:01:00|{T1},b,0:02:00|,Total,0:03:00", "1s") == [1, 1]


def test_rows_between_two_quotes_get_a_warning():
    with pytest.warns(UserWarning, match="row 2: the 3 lines.*read as rows"):
        assert counts(f'time,note|{T0},"a|{T1},b|{T2},c"', "1s") == [1, 1, 1]


METRICS = "name,time,status|reqs,0,200|vus,soon,|reqs,1,404|fails,1,200.0|reqs,3,200"


def test_where_chooses_rows():
    def chosen(**where):
        return counts(METRICS, "1s", time="time", unit="s", count=1, where=where)

    assert chosen(name="reqs") == [1, 1, 0, 1]
    assert chosen(name=["reqs", "fails"]) == [1, 2, 0, 1]
    assert chosen(status=200) == [1, 1, 0, 1]
    assert chosen(status=np.array([200]), name="reqs") == [1, 0, 0, 1]
    with pytest.warns(UserWarning, match="no row has 'fail'"):
        assert chosen(name=["reqs", "fail"]) == [1, 1, 0, 1]
    with pytest.raises(qs.InputError, match="no row has 'req'; the first rows have 'reqs', 'vus'"):
        chosen(name="req")
    with pytest.raises(qs.InputError, match="Did you mean 'name'"):
        chosen(nam="reqs")
    with pytest.raises(qs.InputError, match="must give each column a value"):
        counts(METRICS, where="name == 'reqs'")


def test_missing_says_what_a_bad_cell_means():
    gaps = f"time,n|{T0},12|{T1},|{T2},n/a|{T3},9"
    with pytest.raises(qs.InputError, match=r"row 3, column n: the cell is empty.*missing"):
        counts(gaps.replace("n/a", "1"), "1s", count="n")
    assert counts(gaps, "1s", count="n", missing="zero") == [12, 0, 0, 9]
    assert counts(gaps, missing="zero") == [12, 0, 0, 9]
    assert counts("n|4||5|-|6|", missing="zero") == [4, 0, 5, 0, 6]
    jobs = f"id,start|1,{T0}|2,Unknown|3,|4,0000-00-00 00:00:00|5,2026-03-16 29:00:00|6,{T1}"
    with pytest.warns(UserWarning, match="skipped 4 rows.*first in row 3") as caught:
        assert counts(jobs, "1s", time="start", missing="skip") == [1, 1]
    assert len(caught) == 1
    with pytest.raises(qs.InputError, match="missing"):
        counts(jobs, "1s", time="start", missing="zero")
    with pytest.raises(qs.InputError, match="Did you mean 'skip'"):
        counts(gaps, missing="skipp")


def test_laws_and_cases_take_where_and_missing():
    Path("laws.csv").write_text("site,k,a\nx,0,1\nx,1,?\nx,2,3\ny,0,5")
    options = dict(values="counts", where={"site": "x"})
    assert qs.read_laws("laws.csv", **options, missing="zero") == {"a": [0.25, 0, 0.75]}
    Path("cases.csv").write_text("site,K,p\nx,1,0.5\nx,,0.1\ny,2,0.2\nx,3,?\nx,4,0.3")
    with pytest.warns(UserWarning, match="skipped 2 rows"):
        cases = qs.read_cases("cases.csv", "geom", where={"site": "x"}, missing="skip")
    assert (cases["K"].values.tolist(), cases["p"].values.tolist()) == ([1, 4], [0.5, 0.3])


def test_a_trace_and_the_commands_say_what_was_read(cli):
    Path("a.csv").write_text("date,time,n,q\n2026-03-16,09:00,2,x\n2026-03-16,09:30,,x\n")
    Path("b.csv").write_text("q,n,time,date\nx,5,10:00,2026-03-16\ny,7,10:00,2026-03-16\n")
    line = (
        "3 rows of a.csv and 1 more file; times from 'date' + 'time', "
        "2026-03-16 09:00:00 to 2026-03-16 10:00:00; counts from 'n'"
    )
    trace = qs.read_trace("?.csv", "30min", count="n", where={"q": "x"}, missing="zero")
    assert repr(trace) == f"<Trace of 3 slots, mean 2.33333: {line}>"
    Path("study.toml").write_text(
        'model = "replay"\n[parameters]\ncapacity = 1\nN = inf\n[parameters.arrivals]\n'
        'trace = ["a.csv", "b.csv"]\nslot = "30min"\ntime = ["date", "time"]\ncount = "n"\n'
        'where = { q = ["x"] }\nmissing = "zero"'
    )
    assert cli("run study.toml -o out.nc").err.count(f"Read {line}.") == 1
    options = "--slot 30min --time date --time time --count n --where q=x --missing zero"
    assert line in cli(f"fit a.csv b.csv --as arrivals {options}").err
