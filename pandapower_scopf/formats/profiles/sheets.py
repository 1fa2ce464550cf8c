"""Find the table of periods in a CSV file or on a sheet, wherever it begins."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.profiles.header import TIME_STEPS, Layout
from pandapower_scopf.formats.profiles.time_columns import TimeColumns, find_time_columns, is_time_step
from pandapower_scopf.formats.tables.delimited import read_delimited
from pandapower_scopf.formats.tables.rows import Row, Unreadable
from pandapower_scopf.formats.tables.workbook import Worksheet, is_workbook, read_workbook
from pandapower_scopf.formats.text import decode_lines, read_bytes, tidy

LIMIT_MB = 500
MAX_TIME_STEPS = 105_408  # a leap year of five-minute steps
# Rows are counted before it is known which are titles or a repeated header.
ALLOWANCE_FOR_OTHER_ROWS = 1_000
SEPARATORS = "\t;|,"  # the comma is last, as it may be the decimal mark
LINE_WITH_DIGIT = re.compile(rb"\d[^\r\n]*")


@dataclass(frozen=True)
class Sheet:
    """A table of profiles, from a workbook's sheet or a CSV file."""

    source: str  # for messages
    name: str  # which may say what the profiles set, like load.p_mw
    separator: str  # empty in a workbook
    rows_above: list[Row]
    header: Row
    rows: list[Row]  # one for each time step
    time_columns: TimeColumns  # or the one with the scenarios' names
    layout: Layout

    @cached_property
    def value_columns(self) -> list[int]:
        last_time_column = self.time_columns.list_all()[-1]
        return [column for column in self.header.cells if column > last_time_column]

    def get_corner(self, row: Row) -> str:
        """Return the row's cell above the first time column."""
        return tidy(row.cells.get(self.time_columns.list_all()[0]))

    def get_column(self, column: int) -> list[Any]:
        """Return the cells below the header, with None where one is empty."""
        return [row.cells.get(column) for row in self.rows]

    def error(self, row: Row, problem: str) -> InputError:
        return InputError(f"{self.source}, {'line' if self.separator else 'row'} {row.line}: {problem}")


class FileContent(NamedTuple):
    tables: list[Sheet]
    other_sheets: list[Worksheet]  # filled, but without a table


def read_sheets(path: Path, encoding: str | None, layout: Layout) -> FileContent:
    """Read the table of a CSV file, or those of a workbook."""
    content = read_bytes(path, LIMIT_MB)
    if is_workbook(content):
        return _read_workbook(path, content, layout)
    return FileContent([_read_csv(path, content, encoding, layout)], [])


def _read_csv(path: Path, content: bytes, encoding: str | None, layout: Layout) -> Sheet:
    """Read the table of a CSV file. Too many rows are refused before the file is decoded."""
    numbered_lines = islice(LINE_WITH_DIGIT.finditer(content), MAX_TIME_STEPS + ALLOWANCE_FOR_OTHER_ROWS + 1)
    _check_row_count(path.name, sum(1 for _ in numbered_lines))
    lines = decode_lines(path, content, encoding)
    table = read_delimited(path, lines, SEPARATORS, layout.find_header, layout.expected)
    return _build_sheet(Worksheet(path.stem, table.rows, merged=[]), path.name, path.stem, table.separator, layout)


def _read_workbook(path: Path, content: bytes, layout: Layout) -> FileContent:
    """Read each sheet that has a table. A single one without a telling title takes the file's name."""
    pages = [page for page in read_workbook(path, content, LIMIT_MB, _check_row_count) if page.rows]
    with_table = [page for page in pages if layout.find_header(page.rows) is not None]
    if not with_table:
        raise InputError(f"{path.name} has no sheet with {layout.expected}.")
    tables = []
    for page in with_table:
        # A single sheet is often left with Excel's own name, which has no mark between two words.
        is_unnamed = len(with_table) == 1 and not re.search(r"[a-z][._ -]+[a-z]", page.title, re.IGNORECASE)
        name = path.stem if is_unnamed else page.title
        tables.append(_build_sheet(page, f"{path.name}, sheet {page.title!r}", name, "", layout))
    return FileContent(tables, [page for page in pages if layout.find_header(page.rows) is None])


def _check_row_count(source: str, n_rows: int) -> None:
    _check_period_count(source, n_rows - ALLOWANCE_FOR_OTHER_ROWS)


def _check_period_count(source: str, n_periods: int) -> None:
    if n_periods > MAX_TIME_STEPS:
        raise InputError(
            f"{source} has more than the limit of {MAX_TIME_STEPS:,} time steps, which is a leap year of five-minute "
            "steps. Split it, or take longer steps."
        )


def _build_sheet(page: Worksheet, source: str, name: str, separator: str, layout: Layout) -> Sheet:
    """Split a page into its titles, its header and its rows of values, and check them."""
    position = layout.find_header(page.rows) or 0
    header = page.rows[position]
    rows = [row for row in page.rows[position + 1 :] if row.cells != header.cells]  # a header may head each page
    _check_period_count(source, len(rows))
    first_row = page.rows[position + 1]
    label_columns = TimeColumns(single=min(first_row.cells))
    if layout is TIME_STEPS:
        label_columns = find_time_columns(header, first_row)
    sheet = Sheet(source, name, separator, page.rows[:position], header, rows, label_columns, layout)
    for column in sheet.time_columns.list_all():
        page.fill_merged_cells(column)  # a date that spans its day's rows
    _check_readable(sheet)
    _check_header(sheet)
    _check_rows(sheet)
    return sheet


def _check_readable(sheet: Sheet) -> None:
    for row in (sheet.header, *sheet.rows):
        for cell in row.cells.values():
            if isinstance(cell, Unreadable):
                raise sheet.error(row, f"a cell holds {cell}.")


def _check_header(sheet: Sheet) -> None:
    """Refuse a table that has no header, no rows or no values."""
    corner = sheet.header.cells.get(sheet.time_columns.list_all()[0])
    if corner is not None and is_time_step(corner):
        raise InputError(
            f"{sheet.source} begins with {quoted(str(corner))}. It needs a header, and the time steps in its first "
            "column, under a title such as 'time'."
        )
    if not sheet.rows or not sheet.value_columns:
        raise InputError(f"{sheet.source} lacks {sheet.layout.expected}.")


def _check_rows(sheet: Sheet) -> None:
    """Refuse a row without its time, or with a cell that has no header."""
    time_columns = sheet.time_columns.list_all()
    known_columns = {*time_columns, *sheet.value_columns}
    for row in sheet.rows:
        for column in time_columns:
            cell = row.cells.get(column)
            if cell is None or not sheet.layout.is_label(cell):
                found = "an empty cell" if cell is None else quoted(str(cell))
                raise sheet.error(row, f"{found} is no {sheet.layout.noun}. Remove rows of totals and remarks.")
        if stray_columns := row.cells.keys() - known_columns:
            stray_cell = quoted(str(row.cells[min(stray_columns)]))
            hint = " Is a decimal comma taken for a separator?" if sheet.separator == "," else ""
            raise sheet.error(row, f"{stray_cell} stands in a column without a header.{hint}")
