"""The rows of the sheet that holds the contingency table."""

from __future__ import annotations

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import openpyxl

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.header import EXPECTED, MAX_ROWS_ABOVE_HEADER, Row, find_header
from pandapower_scopf.formats.contingencies.outages import LIMIT_MB, check_entry_count
from pandapower_scopf.formats.contingencies.table import Unreadable
from pandapower_scopf.formats.messages import listing, warn
from pandapower_scopf.formats.text import tidy

ZIP_MAGIC, OLE_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP_MAGIC, OLE_MAGIC))


def sheet_rows(path: Path, content: bytes, sheet: str | None) -> tuple[str, list[Row]]:
    """The title and the filled rows of the named sheet, or of the only one with the table's header."""
    if content.startswith(OLE_MAGIC):
        raise InputError(f"{path.name} is an old .xls or a password-protected workbook. Save it as plain .xlsx or CSV.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles and other decoration.
            sheets = _read_sheets(path, content, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no common error for damaged files.
        raise InputError(f"{path.name} is not a readable workbook ({error}). Save it as .xlsx or CSV.") from error
    tables = [title for title, rows in sheets.items() if find_header(rows)]
    if not tables:
        raise InputError(f"{path.name} lacks {EXPECTED}. Sheets read: {listing(map(repr, sheets))}.")
    if len(tables) > 1:
        raise InputError(f"{path.name} has tables on the sheets {listing(map(repr, tables))}. Pick one with sheet=.")
    if others := [repr(title) for title, rows in sheets.items() if rows and title != tables[0]]:
        warn(f"{path.name}: only sheet {tables[0]!r} has the table's header; not read: {listing(others)}.")
    return tables[0], sheets[tables[0]]


def _read_sheets(path: Path, content: bytes, sheet: str | None) -> dict[str, list[Row]]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
        if sum(part.file_size for part in parts) > LIMIT_MB * 10**6:
            raise InputError(f"{path.name} unpacks to more than the limit of {LIMIT_MB} MB. Save the table as CSV.")
        has_merges = any(b"mergeCell " in archive.read(part) for part in parts)
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    # Only a second view shows formulas, and only the slower full mode shows merged cells.
    layout = openpyxl.load_workbook(io.BytesIO(content), read_only=not has_merges)
    titles = [page.title for page in values.worksheets]
    if sheet is not None and sheet not in titles:
        raise InputError(f"{path.name} has no sheet {sheet!r}, only {listing(map(repr, titles))}.")
    sheets = {}
    for title in titles if sheet is None else [sheet]:
        cells = _cells(path, values[title], layout[title])
        for merged in layout[title].merged_cells.ranges if has_merges else ():
            _fill_down(cells, merged)
        sheets[title] = [Row(line, texts) for line, texts in cells.items()]
    return sheets


def _cells(path: Path, values: Any, layout: Any) -> dict[int, list[str]]:
    values.reset_dimensions()  # Some programs state a wrong extent, which would hide rows.
    cells: dict[int, list[str]] = {}
    blanks: set[tuple[int, int]] = set()
    for line, row in enumerate(values.iter_rows(), 1):
        blanks.update((line, cell.column) for cell in row if _may_be_uncalculated(cell))
        if any(texts := [_text(cell) for cell in row]):
            cells[line] = texts
            check_entry_count(path.name, len(cells) - MAX_ROWS_ABOVE_HEADER - 1)
    if blanks:
        if layout.parent.read_only:
            layout.reset_dimensions()
        for cell in (cell for row in layout.iter_rows() for cell in row if cell.data_type == "f"):
            if (cell.row, cell.column) in blanks:
                texts = cells.setdefault(cell.row, [])
                texts += [""] * (cell.column - len(texts))
                texts[cell.column - 1] = Unreadable("a formula without a result. Open the file in Excel and save it")
    return dict(sorted(cells.items()))


def _may_be_uncalculated(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "column")


def _text(cell: Any) -> str:
    if isinstance(cell.value, datetime.date | datetime.time | datetime.timedelta):
        return Unreadable(f"the date or time {cell.value}, which Excel makes of text like 1-2. Format it as text")
    if cell.data_type == "e":
        return Unreadable(f"the error {cell.value}. Correct its formula")
    return tidy(cell.value)


def _fill_down(cells: dict[int, list[str]], merged: Any) -> None:
    """A name merged over several rows belongs to each of them."""
    column = merged.min_col - 1
    if top := cells.get(merged.min_row, [])[column : column + 1]:
        for line in range(merged.min_row + 1, merged.max_row + 1):
            if line in cells:
                cells[line] += [""] * (column + 1 - len(cells[line]))
                cells[line][column] = top[0]
