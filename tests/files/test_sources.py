"""Tables from wherever they are: pandas, open files, several files, archives and other formats."""

import datetime
import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import queuesweep as qs
from checks import assert_same_values
from queuesweep.parameters import records

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("folder")]
TIMES = pd.to_datetime("2026-03-29 00:59:59.9") + pd.to_timedelta([0, 300, 300, 450], "ms")
EXCEL = pd.Timestamp("1899-12-30")
FRAME = pd.DataFrame({"time": TIMES, "note": ["a", 2, None, [3]]})
TEXT = FRAME.to_csv(index=False)


def written(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def zipped(**members):
    with zipfile.ZipFile("log.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return "log.zip"


def in_parts(**options):
    FRAME[:1].to_csv("day2.csv", index=False)
    FRAME[1:].iloc[:, :: options.pop("order", 1)].to_csv("day10.csv", index=False, **options)
    written("day11.csv", "")


@pytest.mark.parametrize(
    "source",
    [
        lambda: FRAME,
        lambda: FRAME.astype(str),
        lambda: FRAME.astype(object),
        lambda: FRAME.set_index("time"),
        lambda: FRAME.time,
        lambda: FRAME.time.astype("category"),
        lambda: FRAME.time.to_xarray(),
        lambda: TIMES,
        lambda: TIMES.tz_localize("UTC").tz_convert("Europe/Berlin"),
        lambda: TIMES - TIMES[0],
        lambda: TIMES.to_numpy("M8[ms]"),
        lambda: list(TIMES.to_pydatetime()),
        lambda: list(TIMES.astype(str)),
        lambda: pd.DataFrame({"date": TIMES.normalize(), "time": TIMES.time}),
        lambda: pd.DataFrame({"date": TIMES.date, "time": TIMES - TIMES.normalize()}),
        lambda: pd.DataFrame({"date": TIMES.date, "time": TIMES - (TIMES[0].floor("D") - EXCEL)}),
        lambda: [FRAME[:2], FRAME[2:]],
        lambda: io.StringIO(TEXT),
        lambda: io.BytesIO(gzip.compress(TEXT.encode("utf-16"))),
        lambda: zipped(**{"logs/a.csv": TEXT, "__MACOSX/._a.csv": "x"}),
        lambda: written("[a]*.csv", TEXT),
        lambda: in_parts(order=-1) or "day*.csv",
        lambda: in_parts(header=False) or ["day2.csv", Path("day10.csv")],
        lambda: in_parts() or Path().glob("day*"),
        lambda: written("log", FRAME.astype({"note": str}).to_parquet()),
        lambda: zipped(log=FRAME.set_index("time").astype(str).to_parquet()),
        lambda: written("log", FRAME.to_json(orient="records", lines=True, date_format="iso")),
        lambda: written("log", "".join(f'{{"a": {{"time": "{time}"}}}}\n\n' for time in TIMES)),
    ],
)
def test_events_from_anywhere(source):
    assert qs.read_trace(source(), "100ms").counts.tolist() == [1, 0, 0, 2, 1]


def test_numbers_in_pandas_mean_the_decimals_that_they_show():
    for times in (np.array([1.1, 1.4, 1.4, 1.555]), np.float32([0, 0.3, 0.3, 0.45])):
        assert qs.read_trace(times, "100ms", unit="s").counts.tolist() == [1, 0, 0, 2, 1]
    assert qs.read_trace([3, 0, 2]).counts.tolist() == [3, 0, 2]
    mixed = [datetime.date(2026, 3, 16), datetime.datetime(2026, 3, 16, 1)]
    assert qs.read_trace(mixed, "1h").counts.tolist() == [1, 1]
    hourly = pd.Series([4, np.nan, 2], pd.period_range("2026-03-16", periods=3, freq="h"), name="n")
    assert qs.read_trace(hourly, missing="zero").counts.tolist() == [4, 0, 2]
    with pytest.raises(qs.InputError, match="the Series, row 1, column n: the cell is empty"):
        qs.read_trace(hourly, "1h", count="n")


def test_laws_and_cases_from_pandas():
    laws = pd.DataFrame({"a": [0.125, 0.875], "b": [1, None]}).rename_axis("k")
    assert qs.read_laws(laws) == {"a": [0.125, 0.875], "b": [1, 0]}
    assert qs.read_laws(pd.Series([1, 1, 0, 1], name="n"), values="trace") == {"n": [0.25, 0.75]}
    frame = pd.DataFrame({"p": [0.125, 0.5], "N": [9, np.inf], "sync": [True, False]}, ["x", "y"])
    frame.to_csv("cases.csv")
    found, expected = (
        qs.solve("geom", **qs.read_cases(table, "geom"), s=0.5, K=2)
        for table in (frame, "cases.csv")
    )
    assert found.case.values.tolist() == ["x", "y"]
    assert_same_values(found, expected)


def test_a_study_stores_what_came_from_standard_input(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode())))
    study = 'model = "replay"\n[parameters]\ncapacity = 1\nN = [1, 2]\narrivals = '
    written("study.toml", study + '{ trace = "-", slot = "100ms" }')
    assert "4 rows of standard input" in cli("run study.toml -o out.nc").err
    expected = qs.solve("replay", arrivals=qs.read_trace(FRAME, "100ms"), capacity=1, N=[1, 2])
    expected.to_netcdf("frame.nc")
    for result in ("out.nc", "frame.nc"):
        assert_same_values(qs.Study.load(result).solve(), expected)


def test_several_files_are_read_again_if_the_result_has_no_room(monkeypatch):
    monkeypatch.setattr(records, "_ATTACHED_BYTES", 0)
    in_parts()
    expected = qs.solve("replay", arrivals=qs.read_trace("day*", "100ms"), capacity=1, N=1)
    expected.to_netcdf("out.nc")
    assert_same_values(qs.Study.load("out.nc").solve(), expected)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: written("a.pcap", b"\xd4\xc3\xb2\xa1\x02\0\x04\0"), "packet capture.*tshark -r"),
        (lambda: written("a.pcapng", b"\n\r\r\n\x1c\0\0\0\x4d\x3c"), "packet capture"),
        (lambda: written("a.db", bytes(range(256))), "not text.*load it with pandas"),
        (lambda: written("a.json", '[{"time": 1},\n{"time": 2}]'), "row 1.*load it with pandas"),
        (lambda: written("a.parquet", b"PAR1\x15\x04"), "cannot read a.parquet as Parquet"),
        (lambda: zipped(a=TEXT, b=TEXT), "an archive with the files a, b"),
        (lambda: "day*.csv", "no file has that name, or matches it"),
        (lambda: [], "list of files is empty"),
        (
            lambda: [written("a", TEXT), written("b", "when,note\n1,a")],
            "unknown column 'time' in b",
        ),
        (lambda: [written("a", TEXT), written("b", TEXT + "soon,a")], "b, row 6, column time"),
        (lambda: FRAME[:0], "no rows"),
        (lambda: FRAME.time.where(FRAME.index != 2), "row 2, column time: the cell is empty"),
        (lambda: 5, "5 cannot be read as a table"),
        (lambda: None, "None cannot be read as a table"),
    ],
)
def test_what_cannot_be_read_names_the_cause(source, message):
    with pytest.raises(qs.InputError, match=message):
        qs.read_trace(source(), "100ms")
