"""`to_excel`, read back with openpyxl and pandas."""

import zipfile

import openpyxl
import pandapower.networks
import pandas as pd
import pytest

from pandapower_scopf import Contingency, InputError, ScopfWarning, run_security_analysis, runscopf
from pandapower_scopf.reports import workbook

TABLES = ["dispatch", "contingencies", "violations", "binding", "corrective_actions", "rounds"]


@pytest.fixture(scope="module")
def result():
    return runscopf(pandapower.networks.case5(), mode="corrective")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.xlsx"


def analysis_of(*names):
    return run_security_analysis(pandapower.networks.case5(), [Contingency(name, {"line": [2]}) for name in names])


def test_every_table_comes_back_with_its_values(result, path):
    result.to_excel(str(path))
    sheets = pd.read_excel(path, sheet_name=None, keep_default_na=False)
    assert list(sheets) == ["summary", *TABLES, "worst_by_branch", "worst_by_bus"]
    assert sheets["summary"].iloc[0].tolist() == ["SCOPF result (corrective)", "secure"]
    assert len(result.corrective_actions) and result.violations.empty
    for name in TABLES:
        table = getattr(result, name)
        expected = table.reset_index(drop=table.index.name is None)
        keys = [key for key in ("contingency", "element", "index", "quantity", "round") if key in expected]
        found, expected = (rows.sort_values(keys, ignore_index=True) for rows in (sheets[name], expected))
        for column in expected.select_dtypes(object):  # pandas reads texts of digits as numbers
            found[column] = found[column].astype(str)
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_index_type=False, rtol=1e-12)
    assert sheets["contingencies"].binding.dtype == bool


def test_an_analysis_and_a_plain_opf_are_written_too(path):
    analysis = run_security_analysis(pandapower.networks.case30())
    analysis.to_excel(path)
    sheets = pd.read_excel(path, sheet_name=None)
    assert list(sheets) == ["summary", "contingencies", "violations", "worst_by_branch", "worst_by_bus"]
    assert sheets["summary"].value[0] == "NOT secure" and len(sheets["violations"]) == len(analysis.violations) > 0

    runscopf(pandapower.networks.case5(), []).to_excel(path)
    outages = pd.read_excel(path, sheet_name="contingencies")
    assert outages.empty and "status" in outages


def test_names_that_look_like_formulas_errors_or_numbers_stay_text(path):
    names = ["=1+1", "+1", "-A1", "@SUM(A1)", " =A1", "#N/A", "#DIV/0!", "007", "TRUE", "Süd\t→\n北"]
    analysis_of(*names).to_excel(path)
    cells = openpyxl.load_workbook(path)["contingencies"]["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in names]
    assert all(cell.quotePrefix for cell in cells[:7])
    with zipfile.ZipFile(path) as archive:
        assert not any(b"<f>" in archive.read(part) for part in archive.namelist())


def test_an_element_name_stays_text(path):
    net = pandapower.networks.case5()
    net.gen["name"] = "=A1"
    runscopf(net, []).to_excel(path)
    assert {cell.data_type for cell in openpyxl.load_workbook(path)["dispatch"]["C"] if cell.value == "=A1"} == {"s"}


def test_illegal_characters_become_escape_codes_with_a_warning(path):
    analysis = analysis_of("bell\x07", "a\rb", "half\ud800", "end\uffff")
    with pytest.warns(ScopfWarning, match=r"in 4 of the texts.*appears as bell\\x07") as caught:
        analysis.to_excel(path)
    assert caught[0].filename == __file__
    written = pd.read_excel(path, sheet_name="contingencies").contingency.tolist()
    assert written == [r"bell\x07", r"a\rb", r"half\ud800", r"end\uffff"]
    assert analysis.contingencies.index[0] == "bell\x07"


def test_a_text_too_long_for_a_cell_is_refused_and_the_old_file_stays(path):
    path.write_bytes(b"earlier")
    with pytest.raises(InputError, match="32,768 characters"):
        analysis_of("x" * 32_768).to_excel(path)
    assert path.read_bytes() == b"earlier"


def test_a_table_beyond_the_row_limit_continues_on_further_sheets(path, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_SHEET_ROWS", 5)
    names = [f"outage {number}" for number in range(9)]
    with pytest.warns(ScopfWarning) as caught:
        analysis_of(*names).to_excel(path)
    assert "contingencies has 9 rows" in str(caught[0].message) and "'contingencies 3'" in str(caught[0].message)
    sheets = pd.read_excel(path, sheet_name=["contingencies", "contingencies 2", "contingencies 3"])
    assert [len(sheet) for sheet in sheets.values()] == [4, 4, 1]
    assert pd.concat(sheets).contingency.tolist() == names


def test_missing_and_infinite_numbers_leave_a_valid_workbook(path):
    analysis = analysis_of("a", "b", "c")
    analysis.contingencies["x"] = [float("nan"), float("-inf"), 1.5]
    analysis.to_excel(path)
    assert [row[-1] for row in openpyxl.load_workbook(path)["contingencies"].values] == ["x", None, "-inf", 1.5]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("study.xls", "writes .xlsx"), ("missing/study.xlsx", "does not exist"), ("folder.xlsx", "Cannot write")],
)
def test_a_bad_path_is_refused_with_its_cause(result, tmp_path, name, cause):
    (tmp_path / "folder.xlsx").mkdir()
    with pytest.raises(InputError, match=cause):
        result.to_excel(tmp_path / name)


def test_something_else_than_a_path_is_refused(result):
    with pytest.raises(InputError, match="takes a path"):
        result.to_excel(None)
