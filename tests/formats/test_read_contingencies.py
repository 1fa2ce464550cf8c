"""read_contingencies on CSV files and Excel workbooks."""

import datetime

import openpyxl
import pandapower.networks as pn
import pandas as pd
import pytest
from openpyxl.worksheet.cell_range import CellRange

from pandapower_scopf import Contingency, InputError, ScopfWarning, read_contingencies

pytestmark = pytest.mark.filterwarnings("error::pandapower_scopf.ScopfWarning")

HEADER = "name,element,index\n"
CSV = HEADER + "tower Süd,line,3\nunit,gen,1\ntower Süd,line,4\n"
ROWS = [["name", "element", "index"], ["tower Süd", "line", 3], ["unit", "gen", 1], ["tower Süd", "line", 4]]
EXPECTED = [Contingency("tower Süd", {"line": [3, 4]}), Contingency("unit", {"gen": [1]})]


@pytest.fixture(scope="module")
def net():
    net = pn.case9()
    net.line["name"] = ["twin", "twin", "100", "North 1", "North 2", "ring", "RING", None, "spare"]
    net.gen["name"] = ["G1", "G2"]
    net.line.loc[8, "in_service"] = False
    return net


@pytest.fixture
def read(tmp_path, net):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "list.csv").write_bytes(text.encode(saved_as))
        return read_contingencies(tmp_path / "list.csv", net, **options)

    return read


@pytest.fixture
def read_workbook(tmp_path, net):
    def read_workbook(sheets, merge=None, **options):
        workbook = openpyxl.Workbook()
        for title, rows in sheets.items():
            page = workbook.create_sheet(title)
            for row in rows:
                page.append(row)
            if merge:
                page.merge_cells(merge)
        workbook.save(tmp_path / "list.xlsx")
        return read_contingencies(tmp_path / "list.xlsx", net, **options)

    return read_workbook


SPELLINGS = {
    "clean": CSV,
    "semicolons": CSV.replace(",", ";"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", " | "),
    "spaces": CSV.replace(",", "  ").replace("tower Süd", '"tower Süd"'),
    "separator hint": "sep=;\n" + CSV.replace(",", ";"),
    "Windows line ends": CSV.replace("\n", "\r\n") + "\x1a",
    "old Mac line ends": CSV.replace("\n", "\r"),
    "title": "Outages, winter; draft\n\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n,,\n  \n"),
    "padding": CSV.replace(",", " ,\xa0").replace("\n", " ,\n"),
    "quotes": CSV.replace("tower Süd", ' "tower Süd" '),
    "letter case": CSV.replace(HEADER, "Name,ELEMENT,Index\n").replace("line", "Line").replace("gen", "GENERATOR"),
    "other titles": CSV.replace(HEADER, "Contingency,Element type,Element index\n"),
    "other order": "index,name,element\n3,tower Süd,line\n1,unit,gen\n4,tower Süd,line",
    "decimals": CSV.replace(",", ";").replace("3", "3,0").replace("4", "4.00"),
    "decomposed umlaut": CSV.replace("ü", "u\u0308", 1),
    "comments": "# made today\n" + CSV + "# the end, really\n",
    "code fence": f"```csv\n{CSV}```\n",
    "full-width letters": CSV.replace("gen", "ｇｅｎ"),
    "joined files": CSV + CSV,
    "pandas row numbers": pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_csv(),
    "names as index": CSV.replace("3", "north  1").replace(",1", ",G2"),
    "name column": "name,element,element name\ntower Süd,line,North 1\nunit,gen,g2\ntower Süd,line,North 2",
    "both columns": "name,element,index,element_name\ntower Süd,line,3,North 1\nunit,gen,1\ntower Süd,line,,North 2",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_alike(read, spelling):
    assert read(SPELLINGS[spelling]) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_option(read, encoding):
    assert read(CSV, encoding) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_mark_may_begin_in_another_script(read, encoding):
    assert read("Отключения\n" + CSV, encoding) == EXPECTED


def test_a_code_page_is_assumed_aloud_or_given(read):
    with pytest.warns(ScopfWarning, match="Windows-1252. If line 2"):
        assert read(CSV, "cp1252") == EXPECTED
    assert read(HEADER + "Łódź,line,3", "cp1250", encoding="cp1250")[0].name == "Łódź"
    with pytest.raises(InputError, match="line 2: this is not utf-8"):
        read(CSV, "cp1252", encoding="utf-8")
    with pytest.raises(InputError, match="Unknown encoding"):
        read(CSV, encoding="ansii")


def test_a_name_in_two_encodings_is_one_contingency(tmp_path, net):
    (tmp_path / "list.csv").write_bytes(CSV.encode().replace("ü".encode(), "ü".encode("cp1252"), 1))
    with pytest.warns(ScopfWarning, match="line 2"):
        assert read_contingencies(tmp_path / "list.csv", net) == EXPECTED


def test_an_exact_name_wins_and_numbers_can_be_names(read):
    found = read("name,element,element_name\nNA,line,RING\n007,line,100\n#3,line,ring")
    assert {entry.name: entry.elements["line"] for entry in found} == {"NA": [6], "007": [2], "#3": [5]}


def test_unread_columns_and_idle_elements_are_mentioned(read):
    with pytest.warns(ScopfWarning, match="not read: 'active'"):
        assert len(read('name,element,index,active\na,line,3,"no,\nnot now"')) == 1
    with pytest.warns(ScopfWarning, match="line 5: the element is already out of service"):
        assert len(read(CSV + "idle,line,8")) == 3


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,line,99", "net.line has no index 99"),
        ("a,line,100", "net.line has no index 100. To go by name"),
        ("a,line,3.5", "no line is named '3.5'"),
        ("a,line,1.000", "the index '1.000' may have decimals or thousands"),
        ("a,line,South", "no line is named 'South'"),
        ("a,line,twin", "'twin' names several rows of net.line: 0, 1"),
        ("a,line,Ring", "'Ring' names several rows of net.line: 5, 6"),
        ("a,cable,3", "unknown element 'cable'"),
        ("a,line,", "the index or the name of the line is missing"),
        (",line,3", "the name is missing"),
        ("Total: 3", "'Total: 3' has no element"),
        ("a,line,3,4", "'4' stands in a column without a header"),
        ("base,line,3", "the name 'base'"),
        ("UNIT,gen,0", "'UNIT' and the earlier 'unit' differ only in letter case"),
        ('a,line,"3\nb,line,4', "a quote opens here"),
        ('"a,line,3\n"b,line,4', "a quote opens here"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(read, row, message):
    with pytest.raises(InputError, match=f"list.csv, line 7: {message}"):
        read(f"Title\n{CSV}\n{row}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "lists no contingency"),
        ("a,line,3\n", "lacks a header .* begins with 'a,line,3'"),
        ("name,element\na,line\n", "lacks a header"),
        ("a,line,3\n" + CSV, "line 1: this entry stands above the header"),
        ("name,element,index,Index\na,line,3,4", "line 1: the column 'index' appears twice"),
        ("name,element,index,element 2,index 2\na,line,3,line,4", "line 1: the column 'index 2' names a further"),
        ("name,element,index,element_name\na,line,3,North 2", "line 2: line 3 is not named 'North 2'"),
        ("\0\0\0\x01binary", "line 1: this is not utf-32-be text"),
        (CSV + "\x1b[32munit,gen,0", "line 5: the control character"),
        (HEADER + "a,line,77\nb,line,3\nc,gen,88", "line 2: .* 77.\nlist.csv, line 4: .* 88"),
        (HEADER + "a,line,77\n" * 50, "line 11: .*\nReading stopped here"),
    ],
)
def test_a_bad_file_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_size_limits(read):
    with pytest.raises(InputError, match="limit of 100,000 entries"):
        read(HEADER + "a,line,3\n" * 100_001)
    with pytest.raises(InputError, match="limit of 20 MB"):
        read("x" * 20_000_001)


def test_wrong_arguments(tmp_path, net, read):
    with pytest.raises(InputError, match="Cannot read"):
        read_contingencies(tmp_path / "missing.csv", net)
    with pytest.raises(InputError, match="file first, then the net"):
        read_contingencies(net, "list.csv")
    with pytest.raises(InputError, match="must be a pandapower net"):
        read_contingencies("list.csv", "case9.m")
    with pytest.raises(InputError, match="not an Excel workbook"):
        read(CSV, sheet="Winter")


def test_workbook_with_title_margin_and_text_numbers(read_workbook):
    assert read_workbook({"N-1": ROWS}) == EXPECTED
    rows = [["Outages", datetime.date(2024, 1, 2)], [], *([None, *(f" {cell}" for cell in row)] for row in ROWS)]
    assert read_workbook({"N-1": rows}) == EXPECTED


def test_a_merged_name_covers_its_rows(read_workbook):
    assert read_workbook({"N-1": [ROWS[0], ROWS[1], [None, "line", 4.0], ROWS[2]]}, merge="A2:A3") == EXPECTED


def test_only_the_cells_in_use_are_visited(tmp_path, net):
    """A reader that walks the merged range or the formatted extent, 17 billion cells, does not come back."""
    workbook = openpyxl.Workbook()
    for row in (ROWS[0], ROWS[1], [None, "line", 4], ROWS[2]):
        workbook.active.append(row)
    workbook.active["XFD1048576"].number_format = "0.0"
    for area in ("A2:A3", "A4:A1048576", "D1:XFC1048576"):
        workbook.active.merged_cells.ranges.add(CellRange(area))
    workbook.save(tmp_path / "list.xlsx")
    assert read_contingencies(tmp_path / "list.xlsx", net) == EXPECTED


def test_choice_of_sheet(read_workbook):
    with pytest.warns(ScopfWarning, match="not read: 'Notes'"):
        assert read_workbook({"Notes": [["Draft"]], "N-1": ROWS}) == EXPECTED
    seasons = {"Summer": ROWS[:2], "Winter": ROWS}
    assert read_workbook(seasons, sheet="Winter") == EXPECTED
    with pytest.raises(InputError, match="'Summer', 'Winter'. Pick one"):
        read_workbook(seasons)
    with pytest.raises(InputError, match="no sheet 'Spring'"):
        read_workbook(seasons, sheet="Spring")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["a", "line", 99], "net.line has no index 99"),
        (["=A2", "=B2", "=C2+1"], "the name cell holds a formula without a result"),
        ([datetime.date(2024, 1, 2), "line", 3], "the name cell holds the date"),
        (["#REF!", "#REF!", "#REF!"], "the name cell holds the error #REF!"),
        (["a", "line", True], "no line is named 'True'"),
    ],
)
def test_a_bad_workbook_row_is_refused(read_workbook, row, message):
    with pytest.raises(InputError, match=f"list.xlsx, sheet 'N-1', row 6: {message}"):
        read_workbook({"N-1": [*ROWS, [], row]})


def test_unusable_workbooks(tmp_path, net, read_workbook):
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_workbook({"N-1": [[f"{row:032000}"] for row in range(700)]})
    for content, message in ((b"PK\x03\x04 cut short", "not a readable workbook"), (b"\xd0\xcf\x11\xe0", "old .xls")):
        (tmp_path / "list.xlsx").write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_contingencies(tmp_path / "list.xlsx", net)
