"""Split a CSV file into rows, with whatever separator makes its header readable."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import error_at, quoted
from pandapower_scopf.formats.tables.rows import MAX_ROWS_ABOVE_HEADER, Row
from pandapower_scopf.formats.text import tidy

# The titles, the header, and two rows below it, which tell a header of numbers from a row of values.
ROWS_TO_FIND_HEADER = MAX_ROWS_ABOVE_HEADER + 3


class DelimitedTable(NamedTuple):
    """The filled rows of a CSV file, and the separator between their cells."""

    rows: list[Row]
    separator: str


def read_delimited(
    path: Path, lines: list[str], separators: str, find_header: Callable[[list[Row]], object | None], expected: str
) -> DelimitedTable:
    """Split the lines at the first of the separators with which `find_header` finds a header at the top.

    `expected` describes that header, for the error about a file that lacks it.
    """
    for separator in separators:
        top_rows = list(islice(_split_rows(path, lines, separator), ROWS_TO_FIND_HEADER))
        if find_header(top_rows) is not None:
            return DelimitedTable(list(_split_rows(path, lines, separator)), separator)
    first_line = next((line for line in lines if line.strip(separators)), None)
    begins = f" It begins with {quoted(first_line)}." if first_line else ""
    raise InputError(f"{path.name} lacks {expected}, separated by commas, semicolons, tabs or bars.{begins}")


def _split_rows(path: Path, lines: list[str], separator: str) -> Iterator[Row]:
    """Yield the rows that have a filled cell."""
    is_exhausted = False

    def feed() -> Iterator[str]:
        nonlocal is_exhausted
        yield from (line + "\n" for line in lines)
        is_exhausted = True

    # Strict mode would notice an open quote too, but it also refuses padding after a closed one.
    reader = csv.reader(feed(), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if is_exhausted or any(_holds_rows(cell, separator) for cell in cells):
                raise error_at(path, line, "a quote opens here and swallows the next lines. Close or remove it.")
            if texts := {at: text for at, cell in enumerate(cells) if cell and (text := tidy(cell))}:
                yield Row(line, texts)
            line = reader.line_num + 1
    except csv.Error as error:
        raise error_at(path, line, f"{error}. Is a quote left open?") from error


def _holds_rows(cell: str, separator: str) -> bool:
    """Tell whether a cell with line breaks is rather some rows of the table between two stray quotes."""
    return "\n" in cell and separator != " " and cell.partition("\n")[0].count(separator) >= 2
