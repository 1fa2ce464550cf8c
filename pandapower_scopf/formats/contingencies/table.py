"""Turn rows of name, element and index into contingencies."""

from __future__ import annotations

import re
from collections import Counter, defaultdict

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.contingency import ELEMENTS, Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.header import EXPECTED, SPELLINGS, find_header, normalise
from pandapower_scopf.formats.contingencies.outages import Element, Outages, check_entry_count
from pandapower_scopf.formats.messages import listing, quoted, warn
from pandapower_scopf.formats.tables.rows import Row, Unreadable
from pandapower_scopf.formats.text import tidy

TABLE_OF_WORD = {normalise(table): table for table in ELEMENTS} | {
    "transformer": "trafo",
    "transformer3w": "trafo3w",
    "generator": "gen",
    "staticgenerator": "sgen",
    "externalgrid": "ext_grid",
    "buses": "bus",
    "switches": "switch",
}
WHOLE_NUMBER = re.compile(r"(?P<digits>[-+]?\d{1,18})([.,]0+)?")
NUMBERED_TITLE = re.compile(rf"(?:{'|'.join(SPELLINGS['index'] + SPELLINGS['element_name'])})\d+")
GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2}([.,' ]\d{3})+")


def read_table(rows: list[Row], outages: Outages) -> list[Contingency]:
    """Return the contingencies of a table. Rows that share a name are lost together."""
    origin = outages.origin
    if not (found := find_header(rows)):
        raise InputError(f"{origin} lacks {EXPECTED}.")
    position, columns = found
    header, body = rows[position], rows[position + 1 :]
    check_entry_count(origin, len(body))
    finder = _Finder(outages.net)
    titles = Counter(map(normalise, header.cells.values()))
    with outages.collect_faults(header.line):
        if repeated := [header.cells[at] for at in columns.values() if titles[normalise(header.cells[at])] > 1]:
            raise InputError(f"the column {quoted(repeated[0])} appears twice. Keep one.")
        _check_no_second_element(header, columns)
    for row in rows[:position]:
        with outages.collect_faults(row.line):
            cells = _name_cells(row, columns)
            if _find_table(cells["element"]) and (cells.get("index") or cells.get("element_name")):
                raise InputError("this entry stands above the header. Move it below.")
    first_spelling: dict[str, str] = {}
    for row in body:
        if _is_comment(row) or _repeats(row, header):
            continue
        with outages.collect_faults(row.line):
            cells = _read_cells(row, header, columns)
            name = cells["name"]
            if (earlier := first_spelling.setdefault(name.casefold(), name)) != name:
                raise InputError(
                    f"{quoted(name)} and the earlier {quoted(earlier)} differ only in letter case. "
                    "Spell them alike to lose them together, or rename one."
                )
            with outages.collect_unsupported(row.line, name):
                outages.add(name, [finder.find(cells)], row.line)
    contingencies = outages.finish()
    if unread := [quoted(cell) for at, cell in header.cells.items() if at not in columns.values()]:
        warn(f"{origin}: these columns are not read: {listing(unread)}.")
    return contingencies


def _check_no_second_element(header: Row, columns: dict[str, int]) -> None:
    """Refuse a column like "index 2", without which a double outage would be studied as a single one."""
    for at, title in header.cells.items():
        numbered = NUMBERED_TITLE.fullmatch(normalise(title))
        if numbered and at not in columns.values():
            raise InputError(
                f"the column {quoted(title)} names a further element. Give each element its own row under the same "
                "name, or rename the column if it is a remark."
            )


def _find_table(text: str) -> str | None:
    """Return the net's table that a word such as "Transformers" stands for, or None."""
    word = normalise(text)
    return TABLE_OF_WORD.get(word) or TABLE_OF_WORD.get(word.removesuffix("s"))


def _is_comment(row: Row) -> bool:
    """Tell whether a row begins like a comment and names no element."""
    return row.cells.get(0, "").startswith(("#", "```")) and not any(
        _find_table(cell) for at, cell in row.cells.items() if at
    )


def _repeats(row: Row, header: Row) -> bool:
    """Tell whether a row repeats the header, as at the top of a new page."""
    return len(row.cells) > 1 and all(
        cell.casefold() == header.cells.get(at, "").casefold() for at, cell in row.cells.items()
    )


def _name_cells(row: Row, columns: dict[str, int]) -> dict[str, str]:
    return {column: row.cells.get(at, "") for column, at in columns.items()}


def _read_cells(row: Row, header: Row, columns: dict[str, int]) -> dict[str, str]:
    """Return a row's cells by column, and refuse one that is unreadable, stray or missing."""
    cells = _name_cells(row, columns)
    for column, text in cells.items():
        if isinstance(text, Unreadable):
            raise InputError(f"the {column} cell holds {text}.")
    # Untitled columns on the left are row numbers, as pandas writes them; on the right they may be more indices.
    for at, cell in row.cells.items():
        if at not in header.cells and at > min(columns.values()):
            raise InputError(
                f"{quoted(cell)} stands in a column without a header. "
                "Give each element its own row, and put quotes around text that holds the separator."
            )
    if not cells["name"]:
        raise InputError("the name is missing. Repeat the contingency's name in each of its rows.")
    if not cells["element"]:
        raise InputError(f"{quoted(cells['name'])} has no element. Give one, or put # before a note.")
    return cells


class _Finder:
    """An index of the net's elements by index and by name."""

    def __init__(self, net: pandapowerNet) -> None:
        self._net = net
        self._by_name: dict[str, dict[str, dict[int, str]]] = {}

    def find(self, cells: dict[str, str]) -> Element:
        """Return the element that a row names. If it gives both an index and a name, they must agree."""
        if not (table := _find_table(cells["element"])):
            raise InputError(f"unknown element {quoted(cells['element'])}. Use one of {', '.join(ELEMENTS)}.")
        index, name = cells.get("index"), cells.get("element_name")
        if index:
            row = self._find_by_index(table, index)
            if name and row not in self._find_named(table, name):
                raise InputError(f"{table} {row} is not named {quoted(name)}. Correct the index or the element_name.")
            return Element(table, row)
        if name:
            return Element(table, self._find_only_named(table, name))
        raise InputError(f"the index or the name of the {table} is missing.")

    def _find_by_index(self, table: str, text: str) -> int:
        """Return the row that a cell of the column index stands for. Text that is no whole number is a name."""
        if GROUPED_DIGITS.fullmatch(text) and not self._find_named(table, text):
            raise InputError(f"the index {quoted(text)} may have decimals or thousands. Write it with digits only.")
        if GROUPED_DIGITS.fullmatch(text) or not (number := WHOLE_NUMBER.fullmatch(text)):
            return self._find_only_named(table, text)
        if (row := int(number["digits"])) not in self._net[table].index:
            hint = " To go by name, call the column element_name." if self._find_named(table, text) else ""
            raise InputError(f"net.{table} has no index {row}.{hint}")
        return row

    def _find_only_named(self, table: str, name: str) -> int:
        """Return the row of that name, and refuse a name that fits none or several."""
        rows = self._find_named(table, name)
        if not rows:
            raise InputError(f"no {table} is named {quoted(name)}. Give one name or one whole index in each row.")
        if len(rows) > 1:
            raise InputError(f"{quoted(name)} names several rows of net.{table}: {listing(rows)}. Give the index.")
        return rows[0]

    def _find_named(self, table: str, name: str) -> list[int]:
        """Return the rows of exactly that name or, failing that, of that name in another letter case."""
        if table not in self._by_name:
            self._by_name[table] = defaultdict(dict)
            for row, own_name in self._net[table]["name"].dropna().items():
                self._by_name[table][tidy(own_name).casefold()][row] = tidy(own_name)
        alike = self._by_name[table].get(name.casefold(), {})
        return [row for row, own_name in alike.items() if own_name == name] or list(alike)
