"""Join the time columns of each row into one text, such as 2026-02-17 08:00."""

from __future__ import annotations

import datetime
import re
from typing import Any

import pandas as pd

from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.profiles.sheets import Sheet
from pandapower_scopf.formats.profiles.time_columns import DAY_ZERO, clean_time_text
from pandapower_scopf.formats.profiles.time_text import DATE, SERIAL_DAY_ZERO, is_serial_day
from pandapower_scopf.formats.text import tidy

DATE_ALONE = re.compile(rf"({DATE})(?:[ T]0?0:00(?::00)?)?", re.IGNORECASE)
WHOLE_NUMBER = re.compile(r"(\d{1,9})(?:[.,]0+)?")


def join_time_cells(sheet: Sheet) -> list[str]:
    """Return each row's time step as text. Numbered hours and periods are left out, so those rows have their date."""
    columns = sheet.time_columns
    if columns.single is not None:
        cells = sheet.get_column(columns.single)
        has_clocks = any(isinstance(cell, datetime.time | datetime.timedelta) for cell in cells)
        return [_spell_clock(cell) if has_clocks else _spell(cell) for cell in cells]
    if "year" in columns.numbers:
        calendar = zip(*(read_whole_numbers(sheet, unit) for unit in ("year", "month", "day")), strict=True)
        dates = [[f"{year}-{month}-{day}" for year, month, day in calendar]]
    elif columns.clocks or columns.numbers:
        dates = [_spell_dates(sheet, column) for column in columns.dates]
    else:
        dates = [[_spell(cell) for cell in sheet.get_column(column)] for column in columns.dates]
    clocks = [[_spell_clock(cell) for cell in sheet.get_column(column)] for column in columns.clocks]
    starts = [" ".join(parts) for parts in zip(*dates[:1], *clocks[:1], strict=True)]
    if not dates[1:] and not clocks[1:]:
        return starts
    ends = [" ".join(parts) for parts in zip(*dates[1:], *clocks[1:], strict=True)]
    return [f"{start} - {end}" for start, end in zip(starts, ends, strict=True)]


def read_whole_numbers(sheet: Sheet, unit: str) -> list[int]:
    """Return the column of that unit, such as the months."""
    numbers = []
    for row in sheet.rows:
        text = _spell(row.cells[sheet.time_columns.numbers[unit]])
        if not (number := WHOLE_NUMBER.fullmatch(text)):
            raise sheet.error(row, f"the {unit} must be a whole number, not {quoted(text)}.")
        numbers.append(int(number[1]))
    return numbers


def _spell_dates(sheet: Sheet, column: int) -> list[str]:
    """Return a column of plain dates as text. A spreadsheet's count of days becomes its date."""
    dates = []
    for row in sheet.rows:
        text = _spell(row.cells[column])
        if is_serial_day(text):
            text = str(SERIAL_DAY_ZERO + pd.Timedelta(days=int(text)))
        if not (date := DATE_ALONE.fullmatch(text)):
            raise sheet.error(row, f"{quoted(text)} is no plain date, though another column has the time of day.")
        dates.append(date[1])
    return dates


def _spell(cell: Any) -> str:
    """Write a cell as text, with a workbook's date rounded to the second."""
    if isinstance(cell, str):
        return clean_time_text(cell)
    if isinstance(cell, datetime.date):
        # Excel keeps times as fractions of a day, which are a little off.
        return str(pd.Timestamp(cell).round("s"))
    return tidy(cell)


def _spell_clock(cell: Any) -> str:
    """Write a workbook's time of day or duration like 24:00:00."""
    if isinstance(cell, datetime.datetime) and cell.year in DAY_ZERO:
        cell -= DAY_ZERO[cell.year]
    if not isinstance(cell, datetime.time | datetime.timedelta):
        return _spell(cell)
    duration = pd.Timedelta(cell.isoformat() if isinstance(cell, datetime.time) else cell).round("s")
    if duration == pd.Timedelta(days=1):
        return "24:00:00"
    return str(duration).removeprefix("0 days ")
