"""Profiles from CSV files and workbooks, as people save them."""

import datetime
import zipfile

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from small_nets import two_buses

from pandapower_scopf import InputError, ScopfWarning, read_profiles

VALUES = [[50.5, 1200.0], [60.0, -0.25]]
TIMES = pd.to_datetime(["2026-02-01 23:00", "2026-02-02 00:00"])


@pytest.fixture(scope="module")
def net():
    net = two_buses()
    pp.create_loads(net, [1, 1, 1], 1.0, name=["Zürich", "twin", "twin"], index=[7, 8, 9])
    return net


def read(folder, net, text, name="load.p_mw.csv", saved_as="utf-8", **options):
    (folder / name).write_bytes(text.encode(saved_as))
    return read_profiles(folder / name, net, **options)


@pytest.mark.parametrize(
    "text",
    [
        "time,0,7\n2026-02-01 23:00,50.5,1200\n2026-02-02 00:00,60,-0.25\n",
        ",0,7\r\n2026-02-01T23:00:00,50.5,1.2e3\r\n\r\n2026-02-02T00:00:00,60,-.25\r\n,,\r\n",
        "Last, Winter;;\n\nZeit;0;ZÜRICH\n01.02.2026 23:00;50,5;1.200,0\n01.02.2026 24:00;60;−0,25",
        'Winter,2026\n,0,7\n2026/2/1 23:00,50.5,"1,200.0"\n2026/2/2 0:00,60,-0.25',
        "t\tload 0\t7.0\n1.2.26 23:00\t50.5\t1 200\nt\tload 0\t7.0\n2.2.26 00:00\t60\t-0.25",
        "t|load.0.p_mw|load.Zürich.p_mw\n2026-02-01 11:00 PM|50.5|1200\n2026-02-02 12:00 AM|60|-0.25",
    ],
)
@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16"])
def test_spellings_read_alike(tmp_path, net, text, saved_as):
    ((key, frame),) = read(tmp_path, net, text, saved_as=saved_as).items()
    assert (key, frame.columns.tolist(), frame.to_numpy().tolist()) == (("load", "p_mw"), [0, 7], VALUES)
    assert frame.index.equals(TIMES)


@pytest.mark.parametrize(
    ("times", "second"),
    [
        (["0", "1", "2"], 1),
        (["46036.6666667", "46036.6770833", "46036.6875"], pd.Timestamp("2026-01-14 16:15")),
        (["0:00", "0:15", "0:30"], pd.Timedelta(minutes=15)),
        (["13/01/2026 0:00", "13/01/2026 1:00", "13/01/2026 2:00"], pd.Timestamp("2026-01-13 01:00")),
        (["2/1/2026 22:00", "2/1/2026 23:00", "2/2/2026 0:00"], pd.Timestamp("2026-02-01 23:00")),
        (
            ["2026-03-29 00:00+01:00", "2026-03-29 01:00+01:00", "2026-03-29 03:00+02:00"],
            pd.Timestamp("2026-03-29T00Z"),
        ),
    ],
)
def test_time_steps(tmp_path, net, times, second):
    assert read(tmp_path, net, "t,0\n" + "".join(f"{time},1\n" for time in times))["load", "p_mw"].index[1] == second


def test_a_workbook_has_a_sheet_for_each_column(tmp_path, net):
    book = openpyxl.Workbook()
    book.active.append(["Made by the planning office"])
    for title, header, values in (("load.p_mw", [0, "Zürich"], VALUES), ("line in_service", [1], [[True], ["no"]])):
        sheet = book.create_sheet(title)
        sheet.append([None, "time", *header])
        for time, row in zip(TIMES, values, strict=True):
            sheet.append([None, time.to_pydatetime() - datetime.timedelta(milliseconds=2), *row])
    book.save(tmp_path / "day.xlsx")
    with pytest.warns(ScopfWarning, match="not read.*'Sheet'"):
        found = read_profiles(tmp_path, net)
    assert found["load", "p_mw"].to_numpy().tolist() == VALUES and found["load", "p_mw"].index.equals(TIMES)
    assert found["line", "in_service"][1].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;0\n0;1,234\n1;2", "line 2: '1,234' could have decimals or thousands"),
        ("t;0\n0;1,5\n1;2.5", "which is no number like"),
        ("t,0\n0,1,5\n1,2,5", "line 2: '5' stands in a column without a header"),
        ("t,0,7\n0,1,2\n1,2,", "line 3: the column '7' is empty"),
        ("t,0\n0,12 MW", "line 2: the column '0' has '12 MW'"),
        ("t,0\n0,1\nTotal,1", "line 3: 'Total' is no time step"),
        ("t,0\n0,1\n2026-01-01,1", "line 3: '2026-01-01' is no time step like '0'"),
        ("t,0\n2026-13-01,1", "line 2: '2026-13-01' is no time step"),
        ("t,0\n01/02/2026 0:00,1\n01/02/2026 1:00,1", "could have its day or its month first"),
        ("0,7\n50,60\n55,65", "needs a header, and the time steps in its first column"),
        ("Zürich,0\n1,5\n2,6", "begins with the column 'Zürich'"),
        ("t,3\n0,1", "net.load has no index 3"),
        ("t,twin\n0,1", "the rows 8, 9 are all named 'twin'"),
        ("t,7,Zürich\n0,1,2", "load 7 has a second profile"),
        ("t,0", "lacks a header, and below it rows"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, net, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, net, text)


def test_the_decimal_mark_and_the_column_can_be_stated(tmp_path, net):
    assert read(tmp_path, net, "t;0\n0;1,234", decimal=",")["load", "p_mw"][0][0] == 1.234
    with pytest.raises(InputError, match="day.csv does not say what its column '0' sets"):
        read(tmp_path, net, "t,0\n0,1", name="day.csv")
    found = read(tmp_path, net, "t,load.0.q_mvar,gen.0.max_p_mw\n0,1,2", name="day.csv")
    assert {key: frame[0][0] for key, frame in found.items()} == {("load", "q_mvar"): 1, ("gen", "max_p_mw"): 2}


@pytest.fixture
def town_and_mill():
    """Town is load 0 on bus 1, and Mill is load 1 on bus 0."""
    net = two_buses()
    pp.create_load(net, 0, 5)
    net.load["name"] = ["Town", "Mill"]
    return net


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ("time,Town,Mill\nbus,1,0", "line 2: this and line 1 could both be the header"),
        (",Town,Mill\n,1,0", "could both be the header"),
        ("time,North,South\nfeeder,1,0", "could both be the header"),
        ("time,Town,Mill\nunit,MW,MW\nfeeder,1,0", "line 3: this and line 1"),
        ("time,0,1\n,1,0", "could both be the header"),
        ("time,0,1\n,0,1", "could both be the header"),
        ("time,0,1\nstart,1,0", "could both be the header"),
        ("Bus no.,1,0", "seems to list buses"),
    ],
)
def test_a_row_of_numbers_that_may_not_be_the_header_is_refused(tmp_path, town_and_mill, top, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, town_and_mill, f"{top}\n1,50,5\n2,60,6")


@pytest.mark.parametrize(
    "top",
    [
        "bus,1,0\ntime,Town,Mill",
        "bus,1,0\ntime,0,1",
        "time,Town,Mill\nindex,0,1",
        "Version,1\n,0,1",
        "Forecast,winter\n31 Jan 2024,draft\ntime,0,1",
    ],
)
def test_rows_above_the_header_that_leave_no_doubt(tmp_path, town_and_mill, top):
    frame = read(tmp_path, town_and_mill, f"{top}\n1,50,5\n2,60,6")["load", "p_mw"]
    assert frame.to_dict("list") == {0: [50, 60], 1: [5, 6]}


@pytest.fixture
def numbered_from_one():
    net = two_buses()
    pp.create_loads(net, [1, 1], 5)
    net.load["name"] = ["1", "2", "3"]
    return net


@pytest.mark.parametrize("header", ["1,2", "load.1.p_mw,load.2.p_mw", "1.0,2.0"])
def test_numbers_that_are_both_indices_and_names_are_refused(tmp_path, numbered_from_one, header):
    with pytest.raises(InputError, match="1 is an index of net.load, and the name of its row 0. Write .*'name 1'"):
        read(tmp_path, numbered_from_one, f"time,{header}\n0,50,5")


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("index 1,load 2", [1, 2]),
        ("name 1,Name 2", [0, 1]),
        ("load.name 1.p_mw,load.index 1.p_mw", [0, 1]),
        ("2,3", [1, 2]),
    ],
)
def test_headers_that_can_only_be_indices_or_only_names(tmp_path, numbered_from_one, header, rows):
    assert read(tmp_path, numbered_from_one, f"time,{header}\n0,50,5")["load", "p_mw"].columns.tolist() == rows


def test_numbers_of_which_only_some_are_names_are_indices(tmp_path, numbered_from_one):
    with pytest.warns(ScopfWarning, match="read as indices"):
        assert read(tmp_path, numbered_from_one, "time,0,1\n0,50,5")["load", "p_mw"].columns.tolist() == [0, 1]


@pytest.mark.parametrize(("title", "header"), [("load.q_mvar", "Zürich"), ("Winter", "load.0.q_mvar")])
def test_a_sheet_of_profiles_is_never_passed_over(tmp_path, net, title, header):
    with pd.ExcelWriter(tmp_path / "day.xlsx") as book:
        pd.DataFrame({0: [50, 60]}).to_excel(book, sheet_name="load.p_mw")
        pd.DataFrame({header: [5, 6]}, ["night", "day"]).to_excel(book, sheet_name=title)
    with pytest.raises(InputError, match=f"sheet '{title}' lacks a header"):
        read_profiles(tmp_path / "day.xlsx", net)


@pytest.mark.parametrize("name", ["load.q_mvar.parquet", "winter.xls"])
def test_a_file_of_profiles_in_a_folder_is_never_passed_over(tmp_path, net, name):
    (tmp_path / "load.p_mw.csv").write_text("t,0\n0,50")
    (tmp_path / "load.p_mw.png").write_text("a plot")
    with pytest.warns(ScopfWarning, match="not read: load.p_mw.png"):
        assert list(read_profiles(tmp_path, net)) == [("load", "p_mw")]
    (tmp_path / name).write_text("profiles")
    with pytest.raises(InputError, match=f"{name} cannot be read"):
        read_profiles(tmp_path, net)


def test_a_file_may_have_a_leap_year_of_five_minute_steps(tmp_path, net):
    year = "Title\nt,0\n" + "".join(f"{step},1\n" for step in range(105_408))
    assert len(read(tmp_path, net, year)["load", "p_mw"]) == 105_408
    with pytest.raises(InputError, match="more than the limit of 105,408 time steps"):
        read(tmp_path, net, year + "105408,1")


def test_a_long_file_is_refused_before_it_is_decoded(tmp_path, net):
    with pytest.raises(InputError, match="more than the limit of 105,408 time steps"):
        read(tmp_path, net, "t,0\n\x01 is no text\n" + "1,1\n" * 200_000)


def test_a_long_sheet_is_refused_before_its_end_is_reached(tmp_path, net):
    openpyxl.Workbook().save(tmp_path / "empty.xlsx")
    rows_without_an_end = b"<sheetData>" + b"<row><c><v>1</v></c></row>" * 200_000
    with zipfile.ZipFile(tmp_path / "empty.xlsx") as empty, zipfile.ZipFile(tmp_path / "long.xlsx", "w") as long:
        for name in empty.namelist():
            long.writestr(name, empty.read(name).replace(b"<sheetData", rows_without_an_end + b"<<"))
    with pytest.raises(InputError, match="more than the limit of 105,408 time steps"):
        read_profiles(tmp_path / "long.xlsx", net)
