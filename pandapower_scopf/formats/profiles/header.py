"""Find the header row of a table of profiles."""

from __future__ import annotations

import re

from pandapower_scopf.formats.profiles.time_columns import is_time_step
from pandapower_scopf.formats.tables.rows import MAX_ROWS_ABOVE_HEADER, Row

EXPECTED = "a header, and below it rows that begin with a time step (a number or a timestamp)"


def find_header(rows: list[Row]) -> int | None:
    """Return the position of the row before the first that has a time step and a value."""
    for position, header in enumerate(rows[: MAX_ROWS_ABOVE_HEADER + 1]):
        below = rows[position + 1 : position + 3]
        if below and max(header.cells) > min(below[0].cells) and _begins_table(*below):
            return position
    return None


def _begins_table(row: Row, next_row: Row | None = None) -> bool:
    """Tell whether a row is the first one of values, and neither a header of indices nor a title with a date."""
    first_column = min(row.cells)
    if len(row.cells) == 1 or not is_time_step(row.cells[first_column]):
        return False
    if next_row is None:
        return True
    # A header of indices looks like a row of values, but leaves the corner above the time steps empty.
    is_header_of_indices = min(next_row.cells) < first_column
    has_number = any(re.search(r"\d", str(cell)) for column, cell in row.cells.items() if column > first_column)
    is_dated_title = not has_number and not is_time_step(next_row.cells[min(next_row.cells)])
    return not is_header_of_indices and not is_dated_title
