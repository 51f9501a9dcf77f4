"""What the table reader makes of headers, comments, quotes, totals and workbooks."""

import datetime
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import queuesweep as qs
from checks import assert_same_values
from queuesweep.inputs.case_files import cases_in
from queuesweep.parameters.number import Number
from queuesweep.tables.sources import Reading

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("folder")]
NORTH = {"north": [0, 2 / 3, 1 / 3]}


def saved(text, name="north.csv"):
    Path(name).write_bytes(text.encode())
    return name


@pytest.mark.parametrize(
    "text",
    [
        "slot,north\n(s),(packets)\n0,1\n1,2\n2,1",
        "time;north\nms;packets\n0;1\n1;2\n2;1",
        "slot,north\n-,-\n0,1\n1,2\n2,1",
        "north\n[pkt/s]\n1\n2\n1",
        "Time (s),north\n0,1\n0.5,2\n1,1",
        "Elapsed [s],north\n0,1\n10,2\n20,1",
        "#,north\n1,1\n2,2\n3,1",
        ",north\n0,1\n1,2\n2,1",
        "Stand,north\n2026-03-01,1\n2026-03-02,2\n2026-03-03,1",
        "Exported,2026-03-01\nInterval,5\nday,north\nMon,1\nTue,2\nWed,1",
        "slot north\n1 1\n2   2\n3\t1",
        "# by hand\nnorth\n# calm\n1\n#busy\n2\n1",
        "slot,north\n0,1\n# a remark, with a comma\n1,2\nslot,north\n2,1",
        "| slot | north |\n|---|---|\n| 0 | 1 |\n| 1 | 2 |\n| 2 | 1 |",
        "1,2,1",
        "north;1;2;1",
        "north\n1 2 1",
        "1.0\n2.000000000000000000e+00\n1",
    ],
)
def test_a_trace_reads_the_same_however_it_is_laid_out(text):
    assert qs.read_laws(saved(text), values="trace") == NORTH
    assert qs.read_trace("north.csv").counts.tolist() == [1, 2, 1]


def test_columns_of_numbers():
    assert qs.read_laws(saved("slot,1,2\n0,1,0\n1,1,1"), values="trace") == {
        "1": [0, 1],
        "2": [0.5, 0.5],
    }
    assert qs.read_trace(saved("slot north\n1 100\n2 200")).counts.tolist() == [100, 200]
    assert qs.read_trace(saved("Packets sent\n1 100\n950")).counts.tolist() == [1100, 950]
    assert qs.read_trace(saved("n\n1.000\n950"), decimal=",").counts.tolist() == [1000, 950]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slot,north\n0,1\n1,2\n2,1\nTotal,4", "row 5: 'Total' sums up"),
        ("slot,north\n0,1\n1,2\nSubtotal,3\n2,1", "row 4: 'Subtotal' sums up"),
        ("day,north\nMon,1\nTue,2\nWed,1\nAverage,1.33", "row 5: 'Average' sums up"),
        ("north\n1\n2\n1\nTotal: 4", "row 5: 'Total: 4' sums up"),
        ("north\n1\n2\n\n1", "row 4: an empty row is not read as a slot"),
        ("Uplink\nnorth\n1\n2\n1", "row 2: this row is read as the header"),
        ("slot,north\n0,1\n1,2\nAll,1", "row 4, column slot: 'All' is no slot"),
    ],
)
def test_rows_that_may_not_be_slots_get_a_warning(text, message):
    with pytest.warns(UserWarning, match=message):
        assert qs.read_laws(saved(text), values="trace") == NORTH


def test_a_total_with_no_label_gets_a_warning():
    with pytest.warns(UserWarning, match="row 6, column north: the last value is the sum"):
        qs.read_trace(saved("north\n1\n2\n1\n3\n7"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (f"north\n{above}{cell}\n2", f"row {2 + bool(above)}, column north: {cell!r} is not")
            for cell in ("#N/A", "#DIV/0!", "#WERT!", "####", "NA", "null", "-", "1O", "about 3")
            for above in ("", "1\n")
        ),
        ("NaN\n1\n2", "row 1, column 1: 'NaN' is not a number"),
        ("a,b\nNA,NA\n1,2", "row 2, column a: 'NA'"),
        ("a,b\n1,2\n#REF!,\n1,2", "row 3, column a: '#REF!'"),
        ("north\n1.000\n2.000\n950", "say which with decimal"),
        ('north\n1\n"2\n1\n', "row 3: a quote"),
        ('"north\n1\n"2"\n3', "row 1: a quote"),
        ("slot,north\n0,1.000\n1,950", "say which with decimal"),
        ("0,1\n1,2", "no header row"),
    ],
)
def test_a_bad_cell_never_vanishes(text, message):
    with pytest.raises(qs.InputError, match=re.escape(message)):
        qs.read_laws(saved(text), values="trace")


@given(
    st.lists(st.floats(0, allow_infinity=False), min_size=1, max_size=20),
    st.sampled_from(["{!r}", "{:.18e}", "{:.6f}", "{:.3E}", "{:,.2f}"]),
    st.booleans(),
)
def test_numbers_are_the_nearest_doubles(values, form, commas):
    cells = [form.format(min(value, 1e300)) for value in values]
    swapped = str.maketrans(".,", ",.") if commas else {}
    text = "K;x\n" + "".join(f"1;{cell.translate(swapped)}\n" for cell in cells)
    found = qs.read_cases(saved(text), "geom", keep=["x"], decimal=",."[not commas])["K"].x
    assert found.values.tolist() == [float(cell.replace(",", "")) for cell in cells]


def test_a_wide_table():
    names = [f"link{number}" for number in range(30_000)]
    text = f"k,{','.join(names)}\n0{',0.25' * len(names)}\n1{',0.75' * len(names)}"
    assert qs.read_laws(saved(text)) == {name: [0.25, 0.75] for name in names}


def cases(text, *keep):
    return qs.read_cases(saved(text), "geom", keep=keep)["K"]


def test_the_names_of_cases():
    assert cases(",K\nnorth,2\nsouth,3").case.values.tolist() == ["north", "south"]
    assert cases("name,K\n#1,2\n# 2,3").case.values.tolist() == ["#1", "# 2"]
    assert cases('name,K\n"north\nsite",2\n5" disk,3').case.values.tolist() == [
        "north site",
        '5" disk',
    ]
    assert "case" not in cases(",K\n0,2\n1,3").coords


def test_kept_columns_lose_nothing():
    found = cases("K,zip,dist,kind\n2,01234,,7\n3,2139,12,b\n4,1,n/a,", "zip", "dist", "kind")
    assert found.zip.values.tolist() == ["01234", "2139", "1"]
    assert found.kind.values.tolist() == ["7", "b", ""]
    np.testing.assert_equal(
        qs.solve("geom", K=found, p=0.2, s=0.5, N=9).dist.values, [np.nan, 12, np.nan]
    )


@pytest.mark.parametrize("title", ["note", "comment", "site", "status", "Sys"])
def test_remarks_are_not_misspelt_parameters(title):
    with pytest.warns(UserWarning, match=f"'{title}' holds no numbers"):
        assert cases(f"K,{title}\n2,big one\n4,").values.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("K\n1\n#DIV/0!\n3", "row 3, column K: '#DIV/0!'"),
        ('name,K\n"north,2\nsouth,4\n"east",1', "row 2: a quote"),
        ('name,K\n"north,2\nsouth",4', "row 2: a quote"),
        ('K,name\n2,"north\n4,south', "row 2: a quote"),
        ("name,K\n#REF!,2", "row 2: the case has no name, but #REF!"),
    ],
)
def test_no_case_is_lost(text, message):
    with pytest.raises(qs.InputError, match=re.escape(message)):
        cases(text)


@pytest.mark.parametrize(
    ("model", "name", "options", "table", "fixed"),
    [
        ("varying", "s_k", {"a": [0.2, 0.8], "b": [0.5, 0.2, 0.3]}, None, {"p": 0.4}),
        ("geom", "p_profile", {"a": [1, 0.5], "b": [1]}, None, {"p": 0.4, "s": 0.5, "K": 1}),
        (
            "link",
            "capacity",
            {"a": qs.OnOff(1, 0, 76, 4), "b": qs.Constant(1)},
            '{a = {family = "on_off", on = 1, off = 0, mean_on = 76, mean_off = 4}, b = 1}',
            {"arrivals": [0.2, 0.8]},
        ),
    ],
)
def test_each_case_names_its_own_law(model, name, options, table, fixed):
    saved(f"name,N,{name}\nx,3,b\ny,4,A\nz,5,b")
    result = qs.solve(model, **qs.read_cases("north.csv", model, **{name: options}), **fixed)
    assert (result.blocking.dims, result[name].values.tolist()) == (("case",), ["b", "a", "b"])
    for case, size, option in zip("xyz", (3, 4, 5), "bab", strict=True):
        alone = qs.solve(model, N=size, **{name: options[option]}, **fixed)
        assert result.mean_number.sel(case=case) == pytest.approx(alone.mean_number.item(), 1e-13)

    table = table or "{" + ", ".join(f"{key} = {law}" for key, law in options.items()) + "}"
    given = "".join(f"{key} = {value}\n" for key, value in {name: table, **fixed}.items())
    study = saved(f'model = "{model}"\ncases = "north.csv"\n[parameters]\n{given}', "study.toml")
    qs.Study.load(study).run("result.nc")
    Path("north.csv").unlink()
    assert_same_values(qs.Study.load("result.nc").solve(), result)


def test_a_name_with_no_law():
    with pytest.raises(qs.InputError, match=r"row 3: unknown s_k 'bussy'. Did you mean 'busy'"):
        qs.read_cases(saved("s_k\nbusy\nbussy"), "varying", s_k={"busy": [0, 1]})
    with pytest.raises(qs.InputError, match="give s_k a mapping"):
        qs.read_cases("north.csv", "varying")


@pytest.mark.parametrize("path", [r"data\new.csv", r"C:\Users\me\x.csv", r"data\links.csv"])
def test_a_windows_path_in_double_quotes(path):
    with pytest.raises(qs.InputError, match=r"backslash.*forward slashes") as caught:
        qs.Study.load(saved(f'model = "geom"\ncases = {{file = "{path}"}}', "study.toml"))
    assert path in str(caught.value)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def test_workbooks_serve_wherever_text_does():
    noon = datetime.datetime(2026, 3, 14, 12)
    book = workbook(
        about=[["Measured in March"]],
        laws=[["A title"], [], [None, "k", "a"], [None, 0, 0.125], [None, "1", 0.7 + 0.175]],
        cases=[["name", "N", "sync", "load"], ["007", 9, True, 1.125], [8, "inf", False, 1.25]],
        events=[["when"], *([noon + datetime.timedelta(seconds=s)] for s in (0, 0.3, 0.3))],
    )
    assert qs.read_laws(book) == {"a": [0.125, 0.875]}
    assert qs.read_trace(book, "100ms", sheet="Events").counts.tolist() == [1, 0, 0, 2]
    saved(
        'model = "varying"\ncases = {file = "book.xlsx", sheet = "cases"}\n[parameters]\n'
        'p = "load / 2"\ns_k = {file = "book.xlsx", sheet = "laws"}',
        "study.toml",
    )
    result = qs.Study.load("study.toml").solve()
    assert (result.case.values.tolist(), result.p.values.tolist()) == (
        ["007", "8"],
        [0.5625, 0.625],
    )


def test_the_choice_of_a_sheet():
    book = workbook(May=[["n"], [1]], June=[["n"], [2]])
    with pytest.warns(UserWarning, match="tables in the sheets May, June"):
        assert qs.read_trace(book).counts.tolist() == [1]
    with pytest.raises(qs.InputError, match=r"unknown sheet 'Juni'.*Did you mean 'June'"):
        qs.read_trace(book, sheet="Juni")
    with pytest.raises(qs.InputError, match="is not a workbook"):
        qs.read_trace(saved("1"), sheet="May")


def test_a_formula_gives_its_saved_value():
    book = workbook(data=[["n"], [2], ["=A2+1"], [1]])
    with pytest.raises(qs.InputError, match="row 3, column n: the formula has no saved value"):
        qs.read_trace(book)
    with zipfile.ZipFile(book) as source, zipfile.ZipFile("saved.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>3</v>", source.read(name)))
    assert qs.read_trace("saved.xlsx").counts.tolist() == [2, 3, 1]


def test_faults_in_a_workbook():
    with pytest.raises(qs.InputError, match="sheet data, row 3, column n: '#N/A'"):
        qs.read_trace(workbook(data=[["n"], [2], ["#N/A"]]))
    with pytest.raises(qs.InputError, match="say which with decimal"):
        qs.read_trace(workbook(data=[["n"], [2], ["1.500"]]))
    with pytest.raises(qs.InputError, match="row 3, column a: '#REF!'"):
        qs.read_laws(workbook(data=[["k", "a"], [0, 1], [1, "#REF!"]]))
    book = openpyxl.load_workbook(workbook(data=[["n"], [2]]))
    book.active["XFD1048576"] = "stray"
    book.save("book.xlsx")
    with pytest.raises(qs.InputError, match="too large a sheet: clear any stray cell"):
        qs.read_trace("book.xlsx")


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "xls"])
def test_an_error_in_a_workbook_is_never_a_silent_zero(suffix):
    """LibreOffice saved these. The column `broken` has =1/0, and `note` has =NA()."""
    book = Path(__file__).parents[1] / "fixtures" / "workbooks" / f"tally.{suffix}"
    assert qs.read_laws(book, values="counts", columns="sound") == {"sound": [1 / 8, 3 / 8, 1 / 2]}
    with pytest.raises(qs.InputError, match=r"row 3, column broken: .*(#DIV/0!|holds an error)"):
        qs.read_laws(book, values="counts")
    assert qs.read_laws(book, values="counts", missing="zero")["broken"] == [1 / 4, 0, 3 / 4]
    assert qs.read_trace(book, "12h", sheet="events").counts.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (
            ' office:value-type="float" office:value="0">'
            "<text:p>Err:503</text:p></table:table-cell>",
            "Err:503",
        ),
        (' table:formula="of:=1+1"/>', "no saved value"),
    ],
)
def test_other_programs_write_the_faults_of_an_ods_in_other_ways(cell, message):
    book = Path(__file__).parents[1] / "fixtures" / "workbooks" / "tally.ods"
    broken = rb' table:formula="of:=1/0".*?</table:table-cell>'
    with zipfile.ZipFile(book) as source, zipfile.ZipFile("other.ods", "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(broken, cell.encode(), source.read(name)))
    with pytest.raises(qs.InputError, match=f"row 3, column broken: .*{message}"):
        qs.read_laws("other.ods", values="counts")


def test_a_header_of_two_rows_and_times_at_midnight():
    day, talk = datetime.datetime(2026, 3, 16), datetime.time(0, 4)
    rows = [[day + datetime.timedelta(minutes=30 * at), at, talk, 5, talk] for at in range(4)]
    book = workbook(data=[["From", "Sales", None, "Help"], [None, *["Calls", "AHT"] * 2], *rows])
    assert qs.read_trace(book, "1h", count="Sales Calls").counts.tolist() == [1, 5]


def test_the_limit_on_title_rows():
    assert qs.read_laws(saved("A title\n" * 200 + "k,a\n0,1")) == {"a": [1]}
    assert qs.read_trace(saved("A title\n" * 200 + "n\n0\n1")).counts.tolist() == [0, 1]
    for read in (qs.read_laws, qs.read_trace):
        with pytest.raises(qs.InputError, match="at most 200"):
            read(saved("A title\n" * 900 + "k,a\n0,1"))


@pytest.mark.parametrize("mark", ".,")
def test_long_columns_of_numbers_of_many_lengths(mark):
    random = np.random.default_rng(0)
    sizes = 10.0 ** random.uniform(-6, 9, 3000)
    decimals = [repr(round(size, int(random.integers(17)))) for size in sizes.tolist()]
    wholes = [str(int(size)) for size in sizes]
    decimals[:3], wholes[:4] = ["0.5", "7", "1.234"], ["7", "1e3", "2.0", "+5"]
    rows = (f"{whole};{decimal}\n" for whole, decimal in zip(wholes, decimals, strict=True))
    text = "N;x\n" + "".join(rows).replace(".", mark)
    kinds = dict.fromkeys("Nx", Number(0))
    found = cases_in(Path(saved(text)), kinds, {}, Reading(decimal=mark))
    assert found["N"].values.tolist() == list(map(float, wholes))
    assert found["x"].values.tolist() == list(map(float, decimals))
