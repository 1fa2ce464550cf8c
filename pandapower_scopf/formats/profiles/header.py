"""Find the header row of a table, whose rows are time steps or scenarios."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

from pandapower_scopf.formats.profiles.time_columns import is_time_step
from pandapower_scopf.formats.tables.rows import MAX_ROWS_ABOVE_HEADER, Row
from pandapower_scopf.formats.text import tidy

SCENARIO_TITLE = re.compile(r"((study|load)[ _-]?)?(s[cz]enario|case|fall)s?([ _-]?name)?|name|index", re.IGNORECASE)
ROW_OF_TOTALS = re.compile(r"((grand|sub) ?)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)


class Layout(NamedTuple):
    """What the rows of a table stand for, and how to tell them."""

    noun: str
    expected: str  # for the error about a file without such a table
    find_header: Callable[[list[Row]], int | None]
    is_label: Callable[[Any], bool]  # whether a cell can begin a row of values


def _find_header_above_names(rows: list[Row]) -> int | None:
    """Return the position of the first row that heads all values below it, and their names by a title or by nothing.

    A row of values begins with a name too, so only its corner tells a header of indices from one.
    """
    for position, (header, below) in enumerate(pairwise(rows[: MAX_ROWS_ABOVE_HEADER + 2])):
        corner = header.cells.get(min(below.cells))
        is_over_values = max(header.cells) > min(below.cells) and len(below.cells) > 1
        if is_over_values and not _has_title(below) and (corner is None or _has_title(header)):
            return position
    return None


def _has_title(row: Row) -> bool:
    return bool(SCENARIO_TITLE.fullmatch(tidy(row.cells[min(row.cells)])))


def _find_header_above_times(rows: list[Row]) -> int | None:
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


TIME_STEPS = Layout(
    noun="time step",
    expected="a header, and below it rows that begin with a time step (a number or a timestamp)",
    find_header=_find_header_above_times,
    is_label=is_time_step,
)
SCENARIOS = Layout(
    noun="scenario",
    expected="a header that begins with 'scenario', and below it rows that begin with a scenario's name",
    find_header=_find_header_above_names,
    is_label=lambda cell: bool(tidy(cell)) and not ROW_OF_TOTALS.fullmatch(tidy(cell)),
)
