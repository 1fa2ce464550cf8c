"""A result as an Excel workbook."""

from __future__ import annotations

import io
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from pandapower_scopf.errors import InputError, ScopfWarning

MAX_SHEET_ROWS = 1_048_576
MAX_CELL_CHARACTERS = 32_767
MAX_COLUMN_WIDTH = 70
# What XML cannot hold, and the carriage return, which XML readers turn into a line feed.
ILLEGAL_CHARACTER = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
READ_AS_CODE = ("=", "+", "-", "@", "#")


def write_workbook(path: str | os.PathLike[str], tables: Mapping[str, pd.DataFrame]) -> None:
    """A sheet for each table. An existing file is replaced only once the new workbook is complete."""
    target = _checked_path(path)
    notes: list[str] = []
    changed: dict[str, str] = {}
    storable = {name: _storable(name, table, changed) for name, table in tables.items()}
    if changed:
        original, written = next(iter(changed.items()))
        notes.append(
            f"Excel cannot hold some characters in {len(changed)} of the texts, so they are written as escape codes: "
            f"{original!r} appears as {written}."
        )
    workbook = Workbook(write_only=True)
    for name, table in storable.items():
        parts = dict(_sheet_parts(name, table))
        if len(parts) > 1:
            notes.append(
                f"The table {name} has {len(table):,} rows, more than an Excel sheet holds. "
                f"It is spread over the sheets {', '.join(map(repr, parts))}."
            )
        for title, part in parts.items():
            _fill(workbook.create_sheet(title), part)
    content = io.BytesIO()
    workbook.save(content)
    try:
        target.write_bytes(content.getbuffer())
    except OSError as error:
        hint = " If it is open in Excel, close it." if isinstance(error, PermissionError) else ""
        raise InputError(f"Cannot write {target}: {error.strerror}.{hint}") from error
    for note in notes:
        warnings.warn(note, ScopfWarning, stacklevel=3)


def _checked_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"to_excel takes a path, such as 'study.xlsx', not {type(path).__name__}.")
    target = Path(path).expanduser()
    if target.suffix.lower() != ".xlsx":
        raise InputError(f"to_excel writes .xlsx files, and Excel would not open one named {target.name!r}.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    return target


def _storable(name: str, table: pd.DataFrame, changed: dict[str, str]) -> pd.DataFrame:
    """The table with its named index as a column and only legal text. `changed` collects the texts that were not."""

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


def _sheet_parts(name: str, table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    rows_below_header = MAX_SHEET_ROWS - 1
    for number, start in enumerate(range(0, max(len(table), 1), rows_below_header), 1):
        yield name if number == 1 else f"{name} {number}", table.iloc[start : start + rows_below_header]


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    for number, (title, values) in enumerate(table.items(), 1):
        longest = max((len(value) for value in values if isinstance(value, str)), default=8)
        width = max(len(str(title)) + 5, longest + 2)  # the title shares its cell with the filter button
        sheet.column_dimensions[get_column_letter(number)].width = min(width, MAX_COLUMN_WIDTH)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(table.shape[1])}{len(table) + 1}"
    header = [_text_cell(sheet, str(title)) for title in table.columns]
    for cell in header:
        cell.font = Font(name="Calibri", size=11, bold=True)
    sheet.append(header)
    for row in table.itertuples(index=False, name=None):
        sheet.append([_cell(sheet, value) for value in row])


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else _text_cell(sheet, str(value))
    if isinstance(value, str) and value.lstrip().startswith(READ_AS_CODE):
        return _text_cell(sheet, value)
    return value


def _text_cell(sheet: Any, text: str) -> Any:
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    cell.quotePrefix = True  # stays text when someone edits the cell
    return cell
