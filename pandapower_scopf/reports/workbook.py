"""Write a result as an Excel workbook."""

from __future__ import annotations

import io
import math
import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import warn
from pandapower_scopf.formats.output_files import write_output
from pandapower_scopf.reports import quantities, summary
from pandapower_scopf.reports.changes import list_change_facts
from pandapower_scopf.reports.failures import FAILING
from pandapower_scopf.reports.notebook import VERDICT_COLOUR
from pandapower_scopf.reports.overview import Overview

MAX_SHEET_ROWS = 1_048_576
MAX_CELL_CHARACTERS = 32_767
MAX_COLUMN_WIDTH = 70
FILTER_BUTTON_WIDTH = 4
# What XML cannot hold, and the carriage return, which XML readers turn into a line feed.
ILLEGAL_CHARACTER = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
READ_AS_CODE = ("=", "+", "-", "@", "#")
INDEX_COLUMNS = ("index", "from_bus", "to_bus", "replaces")
BLANK_IF_NEGATIVE = "0;;0"  # -1 stands for none
TRUE_OR_FALSE = '"TRUE";"TRUE";"FALSE"'  # or LibreOffice shows 1 and 0

SUMMARY_WIDTHS = (32, 84)  # characters
FAILURES_ON_SUMMARY = 12  # of all causes together, so that it stays one page
LINE_HEIGHT_PT = 15
BOLD = Font(name="Calibri", size=11, bold=True)
SHADE, ALARM = PatternFill("solid", fgColor="E7E9ED"), PatternFill("solid", fgColor="FBDDCB")
WRAPPED = Alignment(horizontal="left", vertical="top", wrap_text=True)
OF_TEXT = Alignment(horizontal="left", indent=1)  # clear of a number on its left
ABOVE_NUMBERS = Alignment(horizontal="right", indent=2)  # clear of the filter button
STYLES: dict[str, dict[str, Any]] = {"plain": {}, "heading": {"font": BOLD, "fill": SHADE}} | {
    summary.verdict(secure): {
        "font": Font(name="Calibri", size=14, bold=True, color="FFFFFF"),
        "fill": PatternFill("solid", fgColor=colour.removeprefix("#")),
    }
    for secure, colour in VERDICT_COLOUR.items()
}


def write_workbook(target: Path, overview: Overview, sheets: Mapping[str, pd.DataFrame] | None = None) -> None:
    """Write the verdict, and a sheet for each table. An existing file is replaced only by a complete new one."""
    notes: list[str] = []
    changed: dict[str, str] = {}
    sheets = sheets or {name: overview.ranked(name) for name in overview.tables}
    tables = {name: _make_storable(name, table, changed) for name, table in sheets.items()}
    first_page = _make_storable("summary", pd.DataFrame(_list_summary_rows(overview), dtype=object), {})
    if changed:
        original, written = next(iter(changed.items()))
        notes.append(
            f"Excel cannot hold some characters in {len(changed)} of the texts, so they are written as escape codes: "
            f"{original!r} appears as {written}."
        )
    workbook = Workbook(write_only=True)
    _fill_summary(workbook.create_sheet("summary"), first_page)
    for name, table in tables.items():
        parts = dict(_split_into_sheets(name, table))
        if len(parts) > 1:
            notes.append(
                f"The table {name} has {len(table):,} rows, more than an Excel sheet holds. "
                f"It is spread over the sheets {', '.join(map(repr, parts))}."
            )
        for title, part in parts.items():
            _fill(workbook.create_sheet(title), part)
    content = io.BytesIO()
    workbook.save(content)
    write_output(target, content.getvalue())
    for note in notes:
        warn(note)


def _list_summary_rows(overview: Overview) -> Iterator[tuple[str, Any, str]]:
    """Yield the rows of the first sheet, each as its item, its value and its key in `STYLES`."""
    yield "item", "value", "heading"
    yield overview.title, summary.verdict(overview.secure), summary.verdict(overview.secure)
    changes = [("change to the grid", f"{what}: {why}") for what, why in list_change_facts(overview.changes)]
    facts: tuple[tuple[str, Any], ...] = (
        ("verdict", overview.headline),
        *changes,
        *overview.figures.items(),
        *overview.other_facts,
    )
    facts += *overview.basis, *(("warning", text) for text in overview.warnings), *overview.origin
    for label, value in facts:
        yield label, value, "plain"
    for advice in summary.advise_on_slack(overview.tables["violations"]):
        yield "advice", advice, "plain"
    groups = overview.failures(FAILURES_ON_SUMMARY)
    for group in groups:
        yield group.cause or "what fails", f"{group.heading}. {group.remedy}" if group.cause else "", "heading"
        shown = group.failures[: FAILURES_ON_SUMMARY // len(groups)]
        for failure in shown:
            finding = "; ".join(filter(None, [failure.finding, failure.advice, failure.repetition]))
            yield failure.contingency, "\n".join(filter(None, [finding, failure.particulars])), "plain"
        if group.total > len(shown):
            yield f"and {group.total - len(shown):,} more", "See the sheets contingencies and violations.", "plain"


def _make_storable(name: str, table: pd.DataFrame, changed: dict[str, str]) -> pd.DataFrame:
    """Return the table with its named index as a column, and only legal text. `changed` collects what was not."""

    def legal(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = ILLEGAL_CHARACTER.sub(lambda found: found[0].encode("unicode_escape").decode(), value)
        if len(text) > MAX_CELL_CHARACTERS:
            raise InputError(
                f"The table {name} has a text of {len(text):,} characters, and an Excel cell holds "
                f"{MAX_CELL_CHARACTERS:,}. Shorten the name that starts with {value[:40]!r}."
            )
        if text != value:
            changed[value] = text
        return text

    flat = table.reset_index(drop=table.index.name is None)
    for column in flat.select_dtypes(exclude=["number", "bool"]):
        flat[column] = pd.Series([legal(value) for value in flat[column]], dtype=object)
    return flat


def _split_into_sheets(name: str, table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the title and the rows of each sheet that the table needs."""
    rows_below_header = MAX_SHEET_ROWS - 1
    for number, start in enumerate(range(0, max(len(table), 1), rows_below_header), 1):
        yield name if number == 1 else f"{name} {number}", table.iloc[start : start + rows_below_header]


def _fill_summary(sheet: Any, rows: pd.DataFrame) -> None:
    """Write the first sheet, fitted to one printed page."""
    _fit_to_paper(sheet, "portrait", pages=1)
    sheet.sheet_view.showGridLines = False
    sheet.freeze_panes = "A2"
    for letter, width in zip("AB", SUMMARY_WIDTHS, strict=True):
        sheet.column_dimensions[letter].width = width
    for number, (*values, style) in enumerate(rows.itertuples(index=False, name=None), 1):
        # Not every program that shows a workbook fits rows to wrapped text.
        lines = max(
            sum(len(textwrap.wrap(line, width)) for line in str(value).split("\n"))
            for value, width in zip(values, SUMMARY_WIDTHS, strict=True)
        )
        sheet.row_dimensions[number].height = LINE_HEIGHT_PT * lines + (9 if number == 2 else 3)
        sheet.append([_build_cell(sheet, value, "", alignment=WRAPPED, **STYLES[style]) for value in values])


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    """Write a table with a frozen header, filters and fitting widths, and colour each failing status."""
    numbers = table.select_dtypes(["number", "bool"])
    styles = {column: {} if column in numbers else {"alignment": OF_TEXT} for column in table}
    for number, (title, values) in enumerate(table.items(), 1):
        texts = [f"{max(values.abs().fillna(0), default=0):,.4f}"] if title in numbers else values.dropna().map(str)
        width = max([len(str(title)) + 1, *map(len, texts)]) + FILTER_BUTTON_WIDTH
        sheet.column_dimensions[get_column_letter(number)].width = min(width, MAX_COLUMN_WIDTH)
    _fit_to_paper(sheet, "landscape", pages=0)
    sheet.print_title_rows = "1:1"
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(table.shape[1])}{len(table) + 1}"
    sheet.append(
        [
            _build_cell(sheet, str(title), "", **STYLES["heading"] | {"alignment": ABOVE_NUMBERS} | styles[title])
            for title in table.columns
        ]
    )
    for values in table.itertuples(index=False, name=None):
        row = dict(zip(table.columns, values, strict=True))
        cells = []
        for column, value in row.items():
            quantity = row["quantity"] if column in quantities.OF_THE_ROWS_QUANTITY else column
            cells.append(_build_cell(sheet, value, quantity, **styles[column]))
        if row.get("status") in FAILING:
            cells[table.columns.get_loc("status")].fill = ALARM
        sheet.append(cells)


def _fit_to_paper(sheet: Any, orientation: str, pages: int) -> None:
    """Print the sheet one page wide and `pages` long, where 0 is as many as it takes."""
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = orientation, pages


def _build_cell(sheet: Any, value: Any, quantity: str, **style: Any) -> Any:
    """Return a cell with the number format of its quantity. Text is never taken for a formula."""
    if isinstance(value, float) and not math.isfinite(value):
        value = "" if math.isnan(value) else str(value)
    cell = WriteOnlyCell(sheet, None if value == "" else value)
    if isinstance(value, str):
        if value.lstrip().startswith(READ_AS_CODE):
            cell.data_type, cell.quotePrefix = "s", True  # the prefix keeps it text when someone edits the cell
    elif cell.data_type == "b":
        cell.number_format = TRUE_OR_FALSE
    elif quantity in INDEX_COLUMNS:
        cell.number_format = BLANK_IF_NEGATIVE
    elif cell.data_type == "n" and value is not None:
        cell.number_format = f"#,##0.{'0' * quantities.choose_decimals(quantity, value)}".rstrip(".")
    for name, setting in style.items():
        setattr(cell, name, setting)
    return cell
