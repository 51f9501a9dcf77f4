import csv
import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xarray as xr

import queuesweep as qs
from checks import read_exactly
from queuesweep.report import tables

LABELS = ["=1+1", "+x", "-y", "@z", 'a,"b"\rc', "plain"]


@pytest.fixture
def result(folder):
    laws = {label: [0.5, 0.5 - i / 20, i / 20] for i, label in enumerate(LABELS)}
    qs.Study("varying", p=[0, 0.1, 0.7], s_k=laws, N=[3, 200, math.inf], sync=[False, True]).run(
        "out.nc"
    )
    return xr.load_dataset("out.nc")


@pytest.mark.parametrize("name", ["table.csv", "table.parquet"])
def test_floats_read_back_exactly_across_many_chunks(cli, result, monkeypatch, name):
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 7)
    assert "108 rows" in cli(f"export out.nc -o {name}").out
    table = read_exactly(name) if name.endswith("csv") else pd.read_parquet(name)
    expected = result.to_dataframe(["p", "s_k", "N", "sync"]).reset_index()
    for column in ("p", "N", "sync", "blocking", "mean_number", "mean_delay"):
        np.testing.assert_array_equal(table[column], expected[column])
    assert set(table.status) == {"ok", "undefined", "unstable"}


def test_labels_stay_text_in_a_spreadsheet_and_unchanged_in_parquet(cli, result):
    for name in ("table.csv", "table.parquet"):
        cli(f"export out.nc -o {name} --sel p=0 --sel N=3 --sel sync=true")
    with Path("table.csv").open(newline="") as file:
        assert [row["s_k"] for row in csv.DictReader(file)] == [
            "'=1+1",
            "'+x",
            "'-y",
            "'@z",
            *LABELS[4:],
        ]
    parquet = pyarrow.parquet.read_table("table.parquet")
    assert (parquet["s_k"].to_pylist(), parquet["mean_delay"].null_count) == (LABELS, 0)


def test_selections(cli, result):
    lines = cli(
        "export out.nc -m blocking -s p=0.05:1 -s N=3,inf -s s_k=plain -s sync=false"
    ).out.splitlines()
    assert lines[0] == "p,s_k,N,sync,blocking,status"
    assert [line.split(",")[:3:2] for line in lines[1:]] == [
        ["0.1", "3.0"],
        ["0.1", "inf"],
        ["0.7", "3.0"],
        ["0.7", "inf"],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-s p=0.6", "The nearest is 0.7"),
        ("-s p=x", "p holds numbers"),
        ("-s q=1", "unknown coordinate"),
        ("-s p", "NAME=VALUE"),
        ("-s s_k=other", "no s_k = other"),
        ("-m loss", "unknown measure"),
        ("-o table.xlsx", ".csv, .parquet"),
    ],
)
def test_bad_requests_leave_no_file(cli, result, folder, options, message):
    assert message in cli(f"export out.nc -o table.csv {options}", expect=2).err
    assert [path.name for path in folder.iterdir()] == ["out.nc"]


def test_another_file_is_replaced_only_on_request(cli, result):
    Path("table.csv").write_text("mine")
    cli("export out.nc -o table.csv", expect=2)
    assert Path("table.csv").read_text() == "mine"
    cli("export out.nc -o table.csv --overwrite")
    cli("export out.nc -o table.csv")


def test_measures_with_their_own_dimensions(cli):
    qs.Study(
        "msn", p=[0.3, 0.5], s=0.4, N=2, measures=["blocking", "distribution", "delay_distribution"]
    ).run("out.nc")
    assert "separate tables" in cli("export out.nc", expect=2).err
    assert len(cli("export out.nc -m blocking,distribution").out.splitlines()) == 1 + 2 * 3


@pytest.mark.parametrize(
    ("module", "line", "extra"),
    [
        ("pyarrow", "export out.nc -o t.parquet", "parquet"),
        ("matplotlib.figure", "plot out.nc", "plot"),
    ],
)
def test_a_missing_extra_gets_its_install_command(cli, result, monkeypatch, module, line, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in cli(line, expect=2).err
