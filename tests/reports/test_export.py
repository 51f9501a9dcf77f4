import csv
import functools
import math
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
import xarray as xr
from openpyxl.utils.escape import unescape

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


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx", "table.parquet"])
def test_floats_read_back_exactly_across_many_chunks(cli, result, monkeypatch, name):
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 7)
    assert "108 rows" in cli(f"export out.nc -o {name}").out
    read_workbook = functools.partial(pd.read_excel, engine="openpyxl")
    readers = {".csv": read_exactly, ".xlsx": read_workbook, ".parquet": pd.read_parquet}
    table = readers[Path(name).suffix](name)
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
        ("-o table.xls", ".csv, .xlsx, .parquet"),
    ],
)
def test_bad_requests_leave_no_file(cli, result, folder, options, message):
    assert message in cli(f"export out.nc -o table.csv {options}", expect=2).err
    assert [path.name for path in folder.iterdir()] == ["out.nc"]


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx"])
def test_another_file_is_replaced_only_on_request(cli, result, name):
    Path(name).write_text("mine")
    cli(f"export out.nc -o {name}", expect=2)
    assert Path(name).read_text() == "mine"
    cli(f"export out.nc -o {name} --overwrite")
    cli(f"export out.nc -o {name}")
    cli(f"export out.nc -o {name} --sel p=0", expect=2)


def test_a_workbook_keeps_text_as_text_and_explains_its_columns(folder):
    labels = [*LABELS, "#N/A", "007", " ü\x07", "_x0041_"]
    laws = dict.fromkeys(labels, (0.5, 0.5))
    tables.export(qs.solve("varying", s_k=laws, p=[0, 0.9], N=math.inf), Path("t.xlsx"))
    book = openpyxl.load_workbook("t.xlsx")
    columns = {header.value: cells for header, *cells in book["result"].columns}
    assert [unescape(cell.value) for cell in columns["s_k"][::2]] == labels
    kinds = {name: {cell.data_type for cell in cells} for name, cells in columns.items()}
    assert (kinds["s_k"], kinds["p"], kinds["sync"]) == ({"s"}, {"n"}, {"b"})
    assert [cell.value for cell in columns["mean_delay"][:2]] == ["NaN", "inf"]
    assert ("mean_delay", "mean delay, service included", "slots") in book["columns"].values


def test_more_than_a_sheet_holds_is_refused_before_any_work(folder, computed_blocks):
    grid = qs.sweep("geom", p=np.linspace(0, 1, 1024), s=0.5, K=1, N=range(1, 1025))
    with pytest.raises(qs.InputError, match="1,048,576 rows, and a sheet holds 1,048,575"):
        tables.export(grid, Path("t.xlsx"))
    assert (computed_blocks, list(folder.iterdir())) == ([], [])
    tables.check_fits_in_sheet(1_048_575, 16_384)
    with pytest.raises(qs.InputError, match="16,385 columns"):
        tables.check_fits_in_sheet(1, 16_385)


def test_a_label_too_long_for_a_cell_is_not_cut_short(folder):
    result = qs.solve("varying", s_k={"x" * 40_000: [0.5, 0.5]}, p=0.3, N=3)
    with pytest.raises(qs.InputError, match="too long"):
        tables.export(result, Path("t.xlsx"))
    assert list(folder.iterdir()) == []


def test_measures_with_their_own_dimensions(cli):
    qs.Study(
        "msn", p=[0.3, 0.5], s=0.4, N=2, measures=["blocking", "distribution", "delay_distribution"]
    ).run("out.nc")
    assert "separate tables" in cli("export out.nc", expect=2).err
    assert len(cli("export out.nc -m blocking,distribution").out.splitlines()) == 1 + 2 * 3


@pytest.mark.parametrize(
    ("module", "line", "extra"),
    [
        ("openpyxl", "export out.nc -o t.xlsx", "xlsx"),
        ("matplotlib.figure", "plot out.nc", "plot"),
    ],
)
def test_a_missing_extra_gets_its_install_command(cli, result, monkeypatch, module, line, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in cli(line, expect=2).err
