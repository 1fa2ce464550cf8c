"""Formulas in the workbooks of profiles, contingencies and nets, with and without a calculated result."""

import openpyxl
import pandapower as pp
import pytest
import xlsxwriter
from small_nets import two_buses

from pandapower_scopf import InputError, read_contingencies, read_profiles
from pandapower_scopf.formats.nets import net_from_file

NO_RESULT = "a formula without a result"


def save_with_openpyxl(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def save_with_xlsxwriter(path, rows, calculation="auto"):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(calculation)
        sheet = book.add_worksheet()
        for line, row in enumerate(rows):
            sheet.write_row(line, 0, row)


def save_for_manual_calculation(path, rows):
    save_with_xlsxwriter(path, rows, "manual")


@pytest.fixture(params=[save_with_openpyxl, save_with_xlsxwriter, save_for_manual_calculation])
def save(request):
    return request.param


@pytest.mark.parametrize(
    "rows",
    [
        [["time", 0], [0, 60], [1, "=B2*2"]],
        [["time", 0], [0, 60], ["=A2+1", "=B2+10"]],
        [["time", 0], ["=0", "=60"], ["=A2+1", "=B2+10"]],
        [["time", "=1-1"], [0, 60]],
    ],
)
def test_profiles_with_an_uncalculated_formula_are_refused(tmp_path, save, rows):
    save(tmp_path / "load.p_mw.xlsx", rows)
    with pytest.raises(InputError, match=NO_RESULT):
        read_profiles(tmp_path, two_buses())


def test_contingencies_with_an_uncalculated_formula_are_refused(tmp_path, save):
    save(tmp_path / "list.xlsx", [["name", "element", "index"], ["a", "line", 0], ["b", "line", "=C2+1"]])
    with pytest.raises(InputError, match=f"row 3: the index cell holds {NO_RESULT}"):
        read_contingencies(tmp_path / "list.xlsx", two_buses())


def test_an_uncalculated_title_does_no_harm(tmp_path, save):
    save(tmp_path / "load.p_mw.xlsx", [["Made on", "=TODAY()"], ["time", 0], [0, 60]])
    assert read_profiles(tmp_path, two_buses())["load", "p_mw"][0].tolist() == [60]


def test_calculated_results_are_read_even_if_they_are_zero(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "load.p_mw.xlsx") as book:
        book.calc_on_load = False  # as in a file that Excel has saved
        sheet = book.add_worksheet()
        sheet.write_column("A1", ["time", 0, 1])
        sheet.write("B1", 0)
        sheet.write_formula("B2", "=6*10", value=60)
        sheet.write_formula("B3", "=B2-60", value=0)
    assert read_profiles(tmp_path, two_buses())["load", "p_mw"][0].tolist() == [60, 0]


@pytest.mark.parametrize(("cell", "problem"), [("=50*2", NO_RESULT), ("#REF!", "the error #REF!")])
def test_a_net_whose_limit_has_no_value_is_refused(tmp_path, cell, problem):
    pp.to_excel(two_buses(), path := tmp_path / "net.xlsx")
    book = openpyxl.load_workbook(path)
    (title,) = (each for each in book["line"][1] if each.value == "max_loading_percent")
    book["line"].cell(2, title.column, cell)
    book.save(path)
    with pytest.raises(InputError, match=f"sheet 'line': the cell {title.column_letter}2 holds {problem}"):
        net_from_file(path)


def test_a_name_that_pandapower_saved_as_a_formula_is_a_name_again(tmp_path):
    net = two_buses()
    net.line["name"] = ["north", "=E1+Q1"]
    pp.to_excel(net, tmp_path / "net.xlsx")
    assert net_from_file(tmp_path / "net.xlsx").line.name.tolist() == ["north", "=E1+Q1"]
