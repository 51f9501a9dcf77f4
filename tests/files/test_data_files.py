import math
import re
from pathlib import Path

import pytest

import queuesweep as qs
from checks import assert_same_values

LAWS = {"Köln": [0.125, 0.5, 0, 0.375], "west": [0.9, 0.1, 0, 0]}
CLEAN = "k,Köln,west\n0,0.125,0.9\n1,0.5,0.1\n2,0,0\n3,0.375,0\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def saved(text, encoding="utf-8", name="data.csv"):
    Path(name).write_bytes(text.encode(encoding))
    return name


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        SEMICOLONS,
        CLEAN.replace(",", "\t"),
        SEMICOLONS.replace(";", "\t"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "Link capacities, March 2026\n\n" + CLEAN,
        "sep=;\n" + SEMICOLONS,
        "Measured;;\n2026;;\n" + SEMICOLONS,
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace(",", " ,\u00a0"),
        CLEAN.replace("k,", "K,"),
        CLEAN.replace("\n", ",,\n"),
        "k,Köln,west\n3,0.375,\n0,0.125,0.9\n1.0,0.5,0.1",
        "Köln,west,k\n0.125,0.9,0\n0.5,0.1,1\n0.375,0,3",
        "k,Köln,west\n0,12.5,90\n1,50,10\n3,37.5,0",
        "k;Köln;west\n0;12,5 %;90%\n1;50%;10%\n3;37,5%;0%",
        'k,"Köln","west"\n0,"0,125","0,9"\n1,"0,5","0,1"\n3,"0,375",0',
        ",k,Köln,west\n0,0,0.125,0.9\n1,1,0.5,0.1\n2,3,3.75E-01,0",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_laws_read_the_same_however_they_are_saved(folder, text, encoding):
    assert qs.read_laws(saved(text, encoding)) == LAWS


def test_a_code_page_is_never_guessed_silently(folder):
    with pytest.warns(UserWarning, match="Windows-1252.*encoding"):
        assert qs.read_laws(saved(CLEAN, "cp1252")) == LAWS
    assert list(qs.read_laws(saved("k,Łódź\n0,1", "cp1250"), encoding="cp1250")) == ["Łódź"]


def test_a_column_of_remarks_is_left_out_with_a_warning(folder):
    with pytest.warns(UserWarning, match="'Remarks' holds no numbers"):
        assert qs.read_laws(saved("k,a,Remarks\n0,0.5,checked\n1,0.5,")) == {"a": [0.5, 0.5]}
    with pytest.warns(UserWarning, match="'Remarks' holds no numbers"):
        assert list(qs.read_cases(saved("p,Remarks\n0.5,checked"), "geom")) == ["p"]


def test_counts_and_traces(folder):
    assert qs.read_laws(saved("k;a\n0;1.000\n2;3.000"), values="counts", decimal=",") == {
        "a": [0.25, 0, 0.75]
    }
    assert qs.read_laws(saved('k,a\n0,"1,000,000"\n1,"3,000"\n2,997 000'), values="counts") == {
        "a": [0.5, 0.0015, 0.4985]
    }
    assert qs.read_laws(saved("A title\nslot,a,b\n1,2,1\n2,0,0\n\n3,2,\n4,2,"), values="trace") == {
        "a": [0.25, 0, 0.75],
        "b": [0.5, 0.5],
    }
    assert qs.read_laws(saved("1\n0\n1\n1\n", name="uplink.csv"), values="trace") == {
        "uplink": [0.25, 0.75]
    }
    assert qs.read_laws(saved("A title\nlink\n1\n0\n"), values="trace") == {"link": [0.5, 0.5]}
    assert qs.read_laws(saved(CLEAN), columns=["WEST"]) == {"west": LAWS["west"]}


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("k,a\n0,0.5\n1,half", None, "data.csv, row 3, column a: 'half' is not a number"),
        ("k,a\n0,0.5\n\n1,-0.5", None, "row 4, column a: the value = -0.5"),
        ("k,a\n0,0.5\n1,nan", None, "row 3, column a: 'nan'"),
        ("k,a\n0,0.5\n0,0.5", None, "row 3: k = 0 is also in row 2"),
        ("k,a\n0.5,1", None, "row 2, column k"),
        ("k,a\n1e12,1", None, "from 0 to 100,000"),
        ("k,a\n,1", None, "row 2, column k: the cell is empty"),
        ("k,a\n0,1\nTotal,1", None, "row 3, column k: 'Total'"),
        (
            "k,a\n0,30\n1,50",
            None,
            "rows 2 to 3, column a: the sum is 80, not 1 or 100; "
            'if these are counts, say values = "counts"',
        ),
        ("k,a\n0,30\n1,70", "probabilities", "the sum is 100, not 1"),
        ("k,a\n0,30%\n1,69%", None, "the sum is 99%"),
        ("k,a\n0,0\n", "counts", "all counts are 0"),
        (
            "k,a\n0,0,5\n1,0,5",
            None,
            "row 2: it has 3 cells, but the header has 2; with decimal commas",
        ),
        ("k;a\n0;0,5\n1;0.5", None, "row 3, column a: '0.5' needs a decimal point, but '0,5'"),
        ("k;a\n0;1.234\n1;7", "counts", "row 2, column a: '1.234' could be 1.234 or 1234"),
        ("k,a,a\n0,1,1", None, "row 1: the column 'a' appears twice"),
        ("0,0.5\n1,0.5", None, "no header row with k"),
        ("k,a\n", None, "no rows below its header"),
        ("", None, "is empty"),
        ("PK\x03\x04", None, "save the sheet as CSV"),
        ("a,b\n1,1\n,1\n1,1", "trace", "row 3, column a: the cell is empty"),
        ("a\n1\n1.5", "trace", "row 3, column a"),
        ("k,a\n0,1", "trace", "a trace has no k column"),
        ("k,a\n0,1", "count", "Did you mean 'counts'"),
    ],
)
def test_a_wrong_or_ambiguous_law_names_the_file_row_and_cause(folder, text, values, message):
    with pytest.raises(qs.InputError, match=re.escape(message)):
        qs.read_laws(saved(text), values=values)


def test_files_are_relative_to_the_study_and_name_nodes_in_any_case(folder):
    Path("studies").mkdir()
    saved("k,A,B\n0,0.7,0.75\n1,0.2,0.25\n2,0.1,", name="studies/traffic.csv")
    expected = qs.solve(
        "tree", feeds={"a": "b"}, arrivals={"a": [0.7, 0.2, 0.1], "b": [0.75, 0.25]}
    )
    for arrivals in (
        '{file = "traffic.csv"}',
        '{a = {file = "traffic.csv", column = "a"}, b = [0.75, 0.25]}',
    ):
        saved(
            f'model = "tree"\n[parameters]\nfeeds = {{a = "b"}}\narrivals = {arrivals}',
            name="studies/tree.toml",
        )
        assert_same_values(qs.Study.load("studies/tree.toml").solve(), expected)


def cases(text, rest="s = 0.25", table='"data.csv"'):
    saved(text)
    return qs.Study.load(
        saved(f'model = "geom"\ncases = {table}\n[parameters]\n{rest}', name="study.toml")
    ).solve()


def test_cases_combine_with_axes_and_formulas(folder):
    result = cases(
        "My links\nName;P;k;n;Sync;Share\n007;0,5;2;10;TRUE;0,8\nb; 0,25 ;4;inf;no;0,4\n",
        's = "share * speed / K"\n[axes]\nspeed = [1, 0.5]',
    )
    assert (result.blocking.dims, result.case.values.tolist(), result.N.values.tolist()) == (
        ("case", "speed"),
        ["007", "b"],
        [10, math.inf],
    )
    assert (
        result.blocking.sel(case="007", speed=0.5)
        == qs.solve("geom", p=0.5, s=0.2, K=2, N=10, sync=True).blocking
    )


def test_a_decimal_point_elsewhere_shows_that_a_comma_groups_thousands(folder):
    assert cases('p,K,N\n0.5,2,"1,000"').N == 1000


def test_cases_in_python_and_kept_columns(folder):
    expected = cases(
        "p,K,N,site\n0.5,2,10,north\n0.2,1,3,south", table='{file = "data.csv", keep = ["site"]}'
    )
    assert expected.site.values.tolist() == ["north", "south"]
    assert_same_values(
        qs.solve("geom", **qs.read_cases("data.csv", "geom", keep=["site"]), s=0.25), expected
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p,K,N\n0.5,2,10\n1.5,2,10", "data.csv, row 3: p = 1.5 is not allowed"),
        ("p,K,N\n0.5,2,\n", "row 2, column N: the cell is empty"),
        ("p,K,N,synk\n0.5,2,10,true", "row 1: unknown column 'synk'. Did you mean 'sync'"),
        ("p,K,N,sync\n0.5,2,10,maybe", "row 2: sync = 'maybe'"),
        ("p,P,K,N\n0.5,0.5,2,10", "both give p"),
        ("p,s,K,N\n0.5,0.5,2,10", "s is given both"),
        ("case,p,K,N\na,0.5,2,10\na,0.5,2,10", "row 3: the case 'a' is also in row 2"),
    ],
)
def test_wrong_cases(folder, text, message):
    with pytest.raises(qs.InputError, match=re.escape(message)):
        cases(text)


def test_a_row_of_totals_is_not_taken_for_a_case_in_silence(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("name,K,N\nnorth,2,20\nsouth,4,30\nTotal,6,50\n")
    with pytest.warns(UserWarning, match="row 4: 'Total' is read as a case"):
        assert qs.read_cases(path, "geom")["N"].values.tolist() == [20, 30, 50]
