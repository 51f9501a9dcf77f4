import bz2
import datetime
import gzip
import lzma
import math
import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import queuesweep as qs
from queuesweep.fitting.memory import is_dependent, memory_in

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("folder")]


def counts(text, *slot, **options):
    Path("log.csv").write_bytes(text.encode())
    return qs.read_trace("log.csv", *slot, **options).counts.tolist()


def lines(*items):
    return "".join(f"{item}\n" for item in items)


def binned(times, slot):
    return np.bincount([(time - min(times)) // slot for time in times]).tolist()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0\n0.3\n0.3\n0.45\n", {"unit": "s"}),
        ("time\n0.45\n0.3\n0\n0.3\n", {"unit": "s"}),
        ("t\n-0.1\n0.2\n2e-1\n+.35\n", {"unit": "seconds"}),
        ("0\n0,3\n0,3\n0,45\n", {"unit": "s", "decimal": ","}),
        ("Zeit;Host\n0;a\n0,3;b\n0,3;b\n0,45;a\n", {"unit": "s"}),
        ("1.000\n1.300\n1.300\n1.450\n", {"unit": "s"}),
        (lines(*(f"1700000000.{n}00000001" for n in (1, 4, 4, 5))), {"unit": "s"}),
        (lines(*(1700000000000000001 + n * 10**8 for n in (0, 3, 3, 4))), {"unit": "ns"}),
        ("0\n0.005\n0.005\n0.0075\n", {"unit": "min"}),
        ("id,arrival_time,bytes\n1,0,9\n2,300,9\n3,300,9\n4,450,9\n", {"unit": "ms"}),
        ("time,service time\n0,9\n300,9\n300,9\n450,9\n", {"unit": "ms"}),
        ("# Time (ms) size\n0 9\n300  9\n 300 9\n450 9\n", {"unit": "ms"}),
        ("9,0\n9,300\n9,300\n9,450\n", {"unit": "ms", "time": 2}),
        ("gap\n7\n0.3\n0\n0.15\n", {"unit": "s", "gaps": True}),
        ("n,gap\n1,\n2,0.3\n3,0\n4,0.15\n", {"unit": "s", "gaps": True}),
        ("time,n\n0,1\n300,2\n450,1\n", {"unit": "ms", "count": "N"}),
        ("time,b\n0,1600\n300,2900\n450,1500\n", {"unit": "ms", "count": "b", "size": 1500}),
        ("time,b\n0,0.3\n300,0.6\n450,0.3\n", {"unit": "ms", "count": "b", "size": 0.3}),
        ("9:00:00.0\n9:00:00.3\n9:00:00.3\n9:00:00.45\n", {}),
        (lines(*(f"0 days 00:00:0{n}" for n in (0, 0.3, 0.3, 0.45))), {}),
        (lines(*(f"2026-03-14 09:00:00,{n}" for n in ("100", "400", "400", "550"))), {}),
        (
            "Date,Time\n14/03/2026,23:59:59.9\n"
            + "15/03/2026,0:00:00.2\n" * 2
            + "15/03/2026,0:00:00.3",
            {},
        ),
    ],
)
def test_events_fall_into_slots(text, options):
    assert counts(text, "100ms", **options) == [1, 0, 0, 2, 1]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S%z",
        "%Y-%m-%d %H:%M:%S %z",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%d_%H-%M-%S",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y, %H.%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M",
        "%d-%m-%Y %H:%M",
        "%d-%b-%y %H:%M:%S",
        "%d %B %Y %H:%M",
        "%B %d, %Y at %I:%M %p",
        "%b %d, %Y @ %H:%M:%S.%f",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "%a %b %d %H:%M:%S UTC %Y",
        "%a %b %d %Y %H:%M:%S GMT%z (Coordinated Universal Time)",
        "[%d/%b/%Y:%H:%M:%S %z]",
        "%b %d %H:%M:%S",
    ],
)
@pytest.mark.parametrize("form", ["{}", 'when,host\n"{}",a'])
def test_dates_in_their_usual_spellings(spelling, form):
    start = datetime.datetime(2026, 4, 29, 23, 5, tzinfo=datetime.UTC)
    minutes = [0, 59, 60, 60, 790, 1500, 3000, 2999, 4000, 5800]
    header, _, row = form.rpartition("\n")
    rows = (row.format(f"{start + datetime.timedelta(minutes=m):{spelling}}") for m in minutes)
    assert counts(lines(header, *rows), "1h") == binned(minutes, 60)


@pytest.mark.parametrize(
    "stamps",
    [
        ("01:30+01:00", "03:30+02:00", "02:30Z", "00:00-03:30"),
        ("01:30 CET", "03:30 CEST", "04:30 CEST", "03:30 UTC"),
        [f"{clock} Europe/Berlin" for clock in ("01:30", "03:30", "04:30", "05:30")],
    ],
)
def test_zones_are_applied(stamps):
    assert counts(lines(*(f"2026-03-29 {stamp}" for stamp in stamps)), "1h") == [1, 1, 1, 1]


def test_the_order_of_day_and_month_is_asked_for_only_if_it_matters():
    assert counts("01/02/2026 10:00\n01/02/2026 12:00", "1h") == [1, 0, 1]
    assert counts("01/02/2026\n02/02/2026", "1d", dayfirst=True) == [1, 1]
    assert len(counts("01/02/2026\n02/02/2026", "1d", dayfirst=False)) == 32


@pytest.mark.parametrize(
    "slot",
    ["1.5s", "1500 ms", "0.025min", datetime.timedelta(seconds=1.5), np.timedelta64(1500, "ms")],
)
def test_a_trace_says_how_to_read_it_again(slot):
    assert counts("0\n1.4\n1.5", slot, unit="s") == [2, 1]
    origin = qs.read_trace("log.csv", slot, unit="s").origin
    assert origin == {"trace": str(Path("log.csv").resolve()), "slot": "1500ms", "unit": "s"}


@given(
    st.lists(st.integers(-300, 300), min_size=1, max_size=8),
    st.integers(0, 15),
    st.lists(st.integers(-1, 1), min_size=8, max_size=8),
    st.sampled_from([0, 1700000000]),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore:.*mistyped")
def test_edges_are_exact(edges, digits, nudges, start, gaps):
    scale = 10 ** (digits + 3)
    ticks = [start * scale + e * 7 * 10**digits + n for e, n in zip(edges, nudges, strict=False)]
    ticks = sorted(ticks) if gaps else ticks
    written = np.diff(np.array(ticks, object), prepend=ticks[0]) if gaps else ticks
    text = lines("time", *(f"{tick}e-{digits + 3}" for tick in written))
    expected = binned([Fraction(tick, scale) for tick in ticks], Fraction(7, 1000))
    assert counts(text, "7ms", unit="s", gaps=gaps) == expected


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files(pack):
    Path("log").write_bytes(pack("Köln\r\n3\r\n0\r\n2".encode("utf-16")))
    assert qs.read_trace("log").counts.tolist() == [3, 0, 2]


def test_a_compressed_file_that_is_cut_short_or_too_large(monkeypatch):
    packed = gzip.compress(b"1\n" * 100_000)
    Path("log.gz").write_bytes(packed[:-20])
    with pytest.raises(qs.InputError, match="cut short"):
        qs.read_trace("log.gz")
    Path("log.gz").write_bytes(packed)
    monkeypatch.setattr("queuesweep.limits.DATA_FILE_BYTES", 100_000)
    with pytest.raises(qs.InputError, match="unpacked, it has more than the limit"):
        qs.read_trace("log.gz")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_a_file_of_many_blocks(newline, monkeypatch):
    monkeypatch.setattr("queuesweep.tables.delimited._BLOCK_ROWS", 1)
    ticks = np.random.default_rng(0).integers(0, 10**7, 15_000).tolist()
    rows = [f'{tick / 1000},"a, b",{tick % 3}' for tick in ticks]
    rows[9000:9000] = ["# restarted", "time,note,n", "", '1,"on two\nlines",0']
    text = lines("time,note,n", *rows).replace("\n", newline)
    expected = np.bincount((np.array(ticks) - min(*ticks, 1000)) // 10**4, np.mod(ticks, 3))
    assert counts(text, "10ms", unit="ms", count="n") == expected.tolist()
    last = 15_007 if newline != "\r\r\n" else 30_013
    with pytest.raises(qs.InputError, match=f"row {last}, column time: '1O' is not a number"):
        counts(text + "1O,a,1", "10ms", unit="ms")


EVEN = "time,requests\n" + lines(*(f"2026-03-14 09:{m:02},{m % 7}" for m in (0, 5, 10, 20, 25)))


def test_evenly_spaced_rows_are_counts():
    with pytest.raises(qs.InputError, match=r'evenly spaced.*count = "requests"'):
        counts(EVEN, "5min")
    with pytest.warns(UserWarning, match="1 row is missing, first after row 4"):
        assert counts(EVEN, "5min", count="requests") == [0, 5, 3, 0, 6, 4]
    assert counts(EVEN, "5min", count=1) == [1, 1, 1, 0, 1, 1]


def test_remainders_are_carried_through_a_long_compressed_trace():
    amounts = np.random.default_rng(0).integers(0, 3000, 150_000)
    Path("log.gz").write_bytes(gzip.compress(lines(*amounts).encode(), 1))
    carried = qs.read_trace("log.gz", size=1500).counts.cumsum()
    assert (carried == amounts.cumsum() // 1500).all()


def test_a_row_for_each_slot():
    assert counts("slot,north,south\n0,1,4\n1,2,5", count="south") == [4, 5]
    assert counts("bytes\n1000\n1000\n1000\n0\n1400", size=1500) == [0, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("text", "options", "expected", "message"),
    [
        (EVEN, {}, [0, 5, 3, 6, 4], 'row 5.*not one step after.*slot = "5min"'),
        ("slot,n\n2,5\n1,0\n0,3", {}, [5, 0, 3], "backwards"),
        ("n\n10\n25\n25\n40\n90", {}, [10, 25, 25, 40, 90], "only grow"),
        (lines("n", *range(40), *range(3, 40)), {}, [*range(40), *range(3, 40)], "only grow"),
        (
            "t,n\n4,9\n3,7\n2,5\n1,2\n0,1",
            {"slot": "1s", "count": "n"},
            [1, 2, 5, 7, 9],
            "only grow",
        ),
        ("t,n\n0,4\n2,0\n4,1", {"slot": "1s", "count": "n"}, [4, 0, 0, 0, 1], "burstier"),
        ("t,n\n0,4\n1,0\n1.98,1\n3,1", {"slot": "1s", "count": "n"}, [4, 1, 0, 1], "not exactly"),
        ("23:59:58\n23:59:59\n00:00:01", {"slot": "1s"}, [1, 1, 0, 1], "row 3.*next day"),
        (lines(*[0] * 20, 500), {"slot": "1s"}, [20, *[0] * 499, 1], "row 21.*mistyped"),
        ("time_ms\n0\n1", {"slot": "1s"}, [1, 1], "its name says ms"),
    ],
)
def test_doubtful_traces_get_a_warning(text, options, expected, message):
    with pytest.warns(UserWarning, match=message):
        assert counts(text, **options, **({"unit": "s"} if options else {})) == expected


TYPO = "2023-01-05 10:00\n2203-01-05 10:01\n2023-01-05 10:02"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TYPO, {"slot": "1ms"}, "row 2: the time is 180 years from the others"),
        (TYPO, {"slot": "1h"}, "row 2: the time is 180 years from the others"),
        (TYPO.replace("2203", "0223"), {"slot": "1h"}, "row 2, column 1: the year 223"),
        ("0\n500000\n1000000", {"slot": "1ms", "unit": "s"}, "can have 100,000,000"),
        ("1700000000000", {"slot": "1s", "unit": "s"}, "is the unit right?"),
        ("time (us)\n1\n2", {"slot": "1s"}, 'need a unit, as in unit = "us"'),
        ("a,b\n1,2\n3,4", {"slot": "1s", "unit": "s"}, "which column has the times"),
        ("t,n\n0,5\n0,6\n2,1\n2,2\n4,3\n4,9", {"slot": "2s", "unit": "s"}, "2 s apart"),
        ("a,b\n1,2\n3,4", {}, "'a', 'b': say which to read with count"),
        ("2026-03-14\n2026-03-15", {}, "give slot"),
        ("1\n2", {"unit": "s"}, "give slot too"),
        ("1\n2", {"slot": 5}, "slot = 5 is not allowed"),
        ("1\n2", {"slot": "0ms"}, "slot = '0ms' is not allowed"),
        ("1\n2", {"slot": "1M"}, "slot = '1M' is not allowed"),
        ("1\n2", {"slot": "1s", "unit": "mss"}, "Did you mean 'ms'"),
        ("1\n2", {"size": 0}, "size = 0 is not allowed"),
        ("1\n2.5", {}, "row 2, column 1: the value = 2.5"),
        ("1\n2e10", {}, "size turns amounts into customers"),
        ("t,b\n1,40", {"slot": "1s", "unit": "s", "size": 9}, "size needs count"),
        ("1\n-2", {"slot": "1s", "unit": "s", "gaps": True}, "row 2, column 1: the time between"),
        ("t,h\n1,a\n,b", {"slot": "1s", "unit": "s"}, "row 3, column t: the cell is empty"),
        ("01/02/2026\n02/02/2026", {"slot": "1d"}, "say which with dayfirst"),
        ("13/02/2026\n02/14/2026", {"slot": "1d"}, "row 2, column 1: there is no such date"),
        ("26-02-03\n26-02-04", {"slot": "1d"}, "write years with four digits"),
        ("2026-02-28\n2026-02-30", {"slot": "1d"}, "row 2, column 1: there is no such date"),
        ("2026-02-28 10:00\n2026-02-28 25:00", {"slot": "1h"}, "is not a time of day"),
        ("2026-02-28 10:00\n2026-02-28 11:00Z", {"slot": "1h"}, "give every time its offset"),
    ],
)
def test_a_wrong_trace_names_the_cause(text, options, message):
    with pytest.raises(qs.InputError, match=re.escape(message)):
        counts(text, **options)


def law_of(trace):
    Path("link.csv").write_text(lines("link", *trace))
    return qs.read_laws("link.csv", values="trace")["link"]


def test_the_law_of_a_trace_with_memory_says_how_far_off_it_is():
    trace = np.random.default_rng(1).poisson(3, 10_000)
    trace[5000:5060] = 0
    with pytest.warns(UserWarning, match="column link: .*memory.*replay.*fit") as caught:
        assert law_of(trace) == (np.bincount(trace) / len(trace)).tolist()
    loss, needed = re.search(
        r"capacity, a loss of (.*?)% needs N = (\d+)", str(caught[0].message)
    ).groups()
    rate, lost = 0.8 * trace.mean(), []
    for size in (int(needed) - 1, int(needed)):
        waiting = dropped = 0
        for slot, served in enumerate(trace.tolist()):
            waiting = max(
                waiting + math.floor((slot + 1) * rate) - math.floor(slot * rate) - served, 0
            )
            dropped, waiting = dropped + max(waiting - size, 0), min(waiting, size)
        lost.append(100 * dropped / (rate * len(trace)))
    assert lost[0] > float(loss) >= lost[1]


@pytest.mark.parametrize(
    "draw",
    [
        lambda random, n: random.poisson(3, n),
        lambda random, n: random.binomial(1, 0.002, n),
        lambda random, n: 5 * random.binomial(1, 0.98, n),
        lambda random, n: np.minimum(random.zipf(1.7, n), 10**4),
        lambda random, n: random.poisson(1, n) + 500 * random.binomial(1, 0.001, n),
    ],
)
def test_an_independent_trace_gets_no_warning(draw):
    random = np.random.default_rng(2)
    lengths = [25, 100, 1000, 5000] * 40 + [200_000]
    assert not any(memory_in(draw(random, length)) for length in lengths)
    assert sum(law_of(draw(random, 1000))) == pytest.approx(1)


def test_memory_that_changes_no_buffer_gets_no_warning():
    trace = np.random.default_rng(3).poisson(np.tile([3.0] * 8 + [3.3] * 8, 20_000))
    assert is_dependent(trace)
    assert memory_in(trace) is None
