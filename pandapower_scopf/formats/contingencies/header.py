"""Find the header row of a contingency table."""

from __future__ import annotations

import re
import unicodedata

from pandapower_scopf.formats.tables.rows import MAX_ROWS_ABOVE_HEADER, Row

# In order of preference, so that a column "type" beside "element" is only a remark.
SPELLINGS = {
    "name": ("contingencyname", "contingency", "name"),
    "element": ("elementtype", "element", "et", "table", "type"),
    "index": ("elementindex", "index", "idx"),
    "element_name": ("elementname",),
}
EXPECTED = "a header with the columns name, element and index (or element_name)"


def normalise(text: str) -> str:
    """Return the text without letter case and width, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


def find_columns(row: Row) -> dict[str, int] | None:
    """Return the position of each column, or None if the row is no header."""
    first_at = {normalise(cell): at for at, cell in reversed(row.cells.items())}
    columns = {}
    for column, spellings in SPELLINGS.items():
        if found := [first_at[spelling] for spelling in spellings if spelling in first_at]:
            columns[column] = found[0]
    return columns if {"name", "element"} < columns.keys() else None


def find_header(rows: list[Row]) -> tuple[int, dict[str, int]] | None:
    """Return the header's position among the rows and its columns, or None."""
    for position, row in enumerate(rows[: MAX_ROWS_ABOVE_HEADER + 1]):
        if columns := find_columns(row):
            return position, columns
    return None
