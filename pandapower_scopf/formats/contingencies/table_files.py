"""Find the contingency table in a CSV file or a workbook."""

from __future__ import annotations

import datetime
from dataclasses import replace
from pathlib import Path
from typing import Any

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.header import EXPECTED, find_header
from pandapower_scopf.formats.contingencies.outages import LIMIT_MB, check_entry_count
from pandapower_scopf.formats.messages import listing, warn
from pandapower_scopf.formats.tables.delimited import read_delimited
from pandapower_scopf.formats.tables.rows import MAX_ROWS_ABOVE_HEADER, Row, Unreadable
from pandapower_scopf.formats.tables.workbook import Worksheet, read_workbook
from pandapower_scopf.formats.text import tidy

SEPARATORS = ",;\t| "


def read_csv_rows(path: Path, lines: list[str]) -> list[Row]:
    """Return the filled rows of a CSV file that has the table's header."""
    _check_row_count(path.name, sum(1 for line in lines if line.strip(SEPARATORS)))
    return read_delimited(path, lines, SEPARATORS, find_header, EXPECTED).rows


def read_sheet(path: Path, content: bytes, title: str | None) -> Worksheet:
    """Return the sheet of that title, or the only one with the table's header, with its cells as text."""
    sheets = [_convert_to_text(sheet) for sheet in read_workbook(path, content, LIMIT_MB, _check_row_count, title)]
    headers = {sheet.title: header for sheet in sheets if (header := find_header(sheet.rows))}
    if not headers:
        raise InputError(f"{path.name} lacks {EXPECTED}. Sheets read: {listing(repr(each.title) for each in sheets)}.")
    if len(headers) > 1:
        raise InputError(f"{path.name} has tables on the sheets {listing(map(repr, headers))}. Pick one with sheet=.")
    (table,) = (sheet for sheet in sheets if sheet.title in headers)
    if others := [repr(sheet.title) for sheet in sheets if sheet.rows and sheet is not table]:
        warn(f"{path.name}: only sheet {table.title!r} has the table's header; not read: {listing(others)}.")
    _, columns = headers[table.title]
    for column in columns.values():
        table.fill_merged_cells(column)
    return table


def _check_row_count(origin: str, n_rows: int) -> None:
    check_entry_count(origin, n_rows - MAX_ROWS_ABOVE_HEADER - 1)


def _convert_to_text(sheet: Worksheet) -> Worksheet:
    rows = [Row(row.line, {column: _format_cell(cell) for column, cell in row.cells.items()}) for row in sheet.rows]
    return replace(sheet, rows=rows)


def _format_cell(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return Unreadable(f"the date or time {cell}, which Excel makes of text like 1-2. Format it as text")
    return tidy(cell)
