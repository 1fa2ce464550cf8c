"""Read the values of a profile, with either decimal mark."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.profiles.sheets import Sheet
from pandapower_scopf.formats.text import tidy
from pandapower_scopf.grid.arrays import Array

FLAGS = dict.fromkeys(("true", "yes", "wahr", "vrai"), 1.0) | dict.fromkeys(("false", "no", "falsch", "faux"), 0.0)
# By decimal mark. Thousands may be set off by the other mark, a space or an apostrophe.
NUMBERS = {
    mark: re.compile(rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?", re.I)
    for mark, other in (".,", ",.")
}


def read_numbers(sheet: Sheet, decimal: str | None) -> Array:
    """Return the values by period and column. The decimal mark is the one with which more cells are numbers."""
    texts = {cell for column in sheet.value_columns for cell in sheet.get_column(column) if isinstance(cell, str)}
    readings = {
        mark: {text: _parse_number(text, mark) for text in texts} for mark in ([decimal] if decimal else NUMBERS)
    }
    n_unread = {mark: sum(1 for value in own.values() if math.isnan(value)) for mark, own in readings.items()}
    mark, *equal_marks = (mark for mark in readings if n_unread[mark] == min(n_unread.values()))
    # Between commas, a point is the decimal mark unless a quoted number has a comma.
    is_open = bool(equal_marks) and (sheet.separator != "," or any("," in text for text in texts))
    values = np.empty((len(sheet.rows), len(sheet.value_columns)))
    for period, row in enumerate(sheet.rows):
        for position, column in enumerate(sheet.value_columns):
            cell = row.cells.get(column)
            value = readings[mark][cell] if isinstance(cell, str) else _convert_stored(cell)
            if math.isnan(value):
                title = quoted(tidy(sheet.header.cells[column]))
                raise sheet.error(row, f"the column {title} {_describe_fault(cell, mark)}.")
            if is_open and isinstance(cell, str) and value != readings[equal_marks[0]][cell]:
                raise sheet.error(row, f"{quoted(cell)} could have decimals or thousands. Give decimal as '.' or ','.")
            values[period, position] = value
    return values


def _describe_fault(cell: Any, mark: str) -> str:
    if cell is None:
        return "is empty"
    if isinstance(cell, str):
        return f"has {quoted(cell)}, which is no number like 1{mark}5"
    return f"has {quoted(str(cell))}, which is no number"


def _convert_stored(cell: Any) -> float:
    return float(cell) if isinstance(cell, int | float) else math.nan


def _parse_number(text: str, mark: str) -> float:
    """Return the number or the flag that a text is with this decimal mark, or NaN.

    pandas would drop a thousands mark wherever it stands, and read 1,5 as 15. So the pattern checks the groups first.
    """
    text = text.removeprefix("'").replace("−", "-")
    if not NUMBERS[mark].fullmatch(text):
        return FLAGS.get(text.casefold(), math.nan)
    return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
