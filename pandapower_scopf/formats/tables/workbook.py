"""Read the rows of an Excel workbook's sheets, with errors that name the file."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.worksheet.cell_range import CellRange

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import listing
from pandapower_scopf.formats.tables.rows import Row
from pandapower_scopf.formats.tables.sheet_survey import SheetSurvey, find_parts, survey_sheet
from pandapower_scopf.formats.text import tidy
from pandapower_scopf.process import ignored_warnings

ZIP_MAGIC, OLE_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

# Takes the file's name and the filled rows of a sheet so far, and raises an InputError if they are too many.
RowCountCheck = Callable[[str, int], None]


@dataclass(frozen=True)
class Worksheet:
    """The filled rows of a sheet, and its merged areas."""

    title: str
    rows: list[Row]
    merged: list[CellRange]

    def fill_merged_cells(self, column: int) -> None:
        """Give each row the value of a cell that is merged over several rows of this column."""
        last_line_by_first = {area.min_row: area.max_row for area in self.merged if area.min_col - 1 == column}
        value = None
        last_line = 0
        for row in self.rows:
            if row.line <= last_line:
                row.cells[column] = value
            elif row.line in last_line_by_first and column in row.cells:
                value = row.cells[column]
                last_line = last_line_by_first[row.line]


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP_MAGIC, OLE_MAGIC))


def read_workbook(
    path: Path, content: bytes, limit_mb: int, check_row_count: RowCountCheck, title: str | None = None
) -> list[Worksheet]:
    """Read the sheet of that title, or all sheets.

    A cell is a number, a boolean, a date, a time or tidy text. It is `Unreadable` if it holds an error, or a formula
    that no spreadsheet program has calculated.
    """
    surveys = survey_workbook(path, content, limit_mb, check_row_count, title)
    with _explain_damage(path), ignored_warnings(module="openpyxl"):  # They concern styles and other decoration.
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        with closing(workbook):
            return [Worksheet(name, _read_rows(workbook[name], own), own.merged) for name, own in surveys.items()]


def survey_workbook(
    path: Path, content: bytes, limit_mb: int, check_row_count: RowCountCheck, title: str | None = None
) -> dict[str, SheetSurvey]:
    """Check a workbook's size, and survey the sheet of that title, or all sheets."""
    if content.startswith(OLE_MAGIC):
        raise InputError(f"{path.name} is an old .xls or a password-protected workbook. Save it as plain .xlsx or CSV.")
    with _explain_damage(path), zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked_bytes = sum(part.file_size for part in archive.infolist() if part.filename.endswith((".xml", ".rels")))
        if unpacked_bytes > limit_mb * 10**6:
            raise InputError(f"{path.name} unpacks to more than the limit of {limit_mb} MB. Save the table as CSV.")
        parts = find_parts(archive)
        if title is not None and title not in parts.sheets:
            raise InputError(f"{path.name} has no sheet {title!r}, only {listing(map(repr, parts.sheets))}.")
        surveys = {}
        for name in parts.sheets if title is None else [title]:
            with archive.open(parts.sheets[name]) as xml:
                surveys[name] = survey_sheet(xml, parts.awaits_calculation, partial(check_row_count, path.name))
        return surveys


@contextmanager
def _explain_damage(path: Path) -> Iterator[None]:
    """Turn any error of a library into one that names the workbook."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl has no common error for damaged files.
        raise InputError(f"{path.name} is not a readable workbook ({error}). Save it as .xlsx or CSV.") from error


def _read_rows(page: Any, survey: SheetSurvey) -> list[Row]:
    """Read only the cells in use, since a sheet's stated extent can be wrong, or span billions of empty cells."""
    if not survey.columns_by_line:
        return []
    n_lines = max(survey.columns_by_line)
    n_columns = max(map(max, survey.columns_by_line.values())) + 1
    problems = {(cell.line, cell.column): cell.problem for cell in survey.faulty_cells}
    rows = []
    for line, values in enumerate(page.iter_rows(max_row=n_lines, max_col=n_columns, values_only=True), 1):
        cells = {}
        for column in survey.columns_by_line.get(line, ()):
            value = tidy(values[column]) if isinstance(values[column], str) else values[column]
            value = problems.get((line, column), value)
            if value not in (None, ""):
                cells[column] = value
        if cells:
            rows.append(Row(line, cells))
    return rows
