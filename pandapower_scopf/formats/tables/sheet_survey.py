"""Find in a workbook's XML what openpyxl's streaming reader omits: the cells in use, merges and lost results.

openpyxl's other reader knows these, but makes an object of every cell up to the last formatted one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from openpyxl.packaging.relationship import get_dependents, get_rels_path
from openpyxl.utils import coordinate_to_tuple
from openpyxl.worksheet.cell_range import CellRange
from openpyxl.xml.constants import ARC_ROOT_RELS, REL_NS, SHEET_MAIN_NS

from pandapower_scopf.formats.tables.rows import Unreadable

ROW, VALUE, FORMULA, INLINE_TEXT, MERGE = (f"{{{SHEET_MAIN_NS}}}{tag}" for tag in ("row", "v", "f", "is", "mergeCell"))
NO_RESULT = "a formula without a result. Open the file in Excel and save it, or put values in place of the formulas"


class WorkbookParts(NamedTuple):
    sheets: dict[str, str]  # by title, the name of the sheet's XML file in the archive
    awaits_calculation: bool


class FaultyCell(NamedTuple):
    line: int  # counted from 1
    column: int  # counted from 0
    problem: Unreadable
    formula: str  # without its "="; empty if the cell has none


@dataclass
class SheetSurvey:
    columns_by_line: dict[int, list[int]] = field(default_factory=dict)  # the cells that hold something
    faulty_cells: list[FaultyCell] = field(default_factory=list)
    merged: list[CellRange] = field(default_factory=list)


def find_parts(archive: ZipFile) -> WorkbookParts:
    """Find the sheets in the archive, and whether the program that wrote them left their formulas to Excel."""
    main_part = next(get_dependents(archive, ARC_ROOT_RELS).find(f"{REL_NS}/officeDocument")).target
    relations = get_dependents(archive, get_rels_path(main_part)).find(f"{REL_NS}/worksheet")
    parts = {relation.id: relation.target for relation in relations}
    workbook = fromstring(archive.read(main_part))
    sheets = {
        sheet.attrib["name"]: parts[identifier]
        for sheet in workbook.iterfind("{*}sheets/{*}sheet")
        if (identifier := sheet.get(f"{{{REL_NS}}}id")) in parts
    }
    # openpyxl's own `calculation` cannot tell, since it reports fullCalcOnLoad for a file that does not have it.
    awaits_calculation = any(
        settings.get("fullCalcOnLoad") in ("1", "true") or settings.get("calcOnSave") in ("0", "false")
        for settings in workbook.iterfind("{*}calcPr")
    )
    return WorkbookParts(sheets, awaits_calculation)


def survey_sheet(xml: IO[bytes], awaits_calculation: bool, check_row_count: Callable[[int], None]) -> SheetSurvey:
    """Go through a sheet's XML once. `check_row_count` can end that at any filled row, by raising an error."""
    survey = SheetSurvey()
    line = 0
    for _, element in iterparse(xml):
        if element.tag == MERGE:
            survey.merged.append(CellRange(element.attrib["ref"]))
        elif element.tag == ROW:
            previous_line = line
            line = int(float(element.get("r", line + 1)))
            if line <= previous_line:  # openpyxl would drop the row without a word
                raise ValueError(f"row {line} follows row {previous_line}")
            _survey_row(survey, element, line, awaits_calculation)
            check_row_count(len(survey.columns_by_line))
            element.clear()
    return survey


def _survey_row(survey: SheetSurvey, row: Element, line: int, awaits_calculation: bool) -> None:
    """Note which cells of a row hold something, and which of them are faulty."""
    column = -1
    for cell in row:
        if address := cell.get("r"):
            _, column_from_one = coordinate_to_tuple(address)
            column = column_from_one - 1
        else:
            column += 1
        problem = _describe_problem(cell, awaits_calculation)
        if problem:
            survey.faulty_cells.append(FaultyCell(line, column, Unreadable(problem), cell.findtext(FORMULA, "")))
        if problem or cell.findtext(VALUE) or cell.find(INLINE_TEXT) is not None:
            survey.columns_by_line.setdefault(line, []).append(column)


def _describe_problem(cell: Element, awaits_calculation: bool) -> str | None:
    """Say why a cell has no usable value, if that is so."""
    stored = cell.findtext(VALUE)
    if cell.get("t") == "e":
        return f"the error {stored}. Correct its formula"
    if cell.find(FORMULA) is None or cell.find(INLINE_TEXT) is not None:
        return None
    # Libraries do not calculate. openpyxl stores no result, and XlsxWriter stores 0 and asks Excel for the real one.
    is_empty_text = stored == "" and cell.get("t") == "str"
    is_missing = not stored and not is_empty_text
    is_placeholder = awaits_calculation and stored in ("", "0", "0.0")
    return NO_RESULT if is_missing or is_placeholder else None
