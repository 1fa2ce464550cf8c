"""Define the row of a table, whether it comes from a CSV file or a workbook."""

from __future__ import annotations

from typing import Any, NamedTuple

MAX_ROWS_ABOVE_HEADER = 50


class Row(NamedTuple):
    line: int  # counted from 1
    cells: dict[int, Any]  # the filled ones by column, counted from 0; a sheet has room for 16,384


class Unreadable(str):
    """A note on what a cell holds in place of a value, and how to correct it. It is a fault only if read."""
