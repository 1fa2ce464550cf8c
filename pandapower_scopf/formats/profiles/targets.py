"""Find what each column of a table of profiles sets in the net."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.profiles.elements import BARE_NUMBER, ElementFinder
from pandapower_scopf.formats.profiles.sheets import Sheet
from pandapower_scopf.formats.tables.rows import Row
from pandapower_scopf.formats.text import tidy

TIME_TITLE = re.compile(r"t$|.*(time|date|hour|period|step|zeit|datum|stunde|s[cz]enario)", re.IGNORECASE)
BUS_TITLE = re.compile(r"(bus|node|knoten)(es|s|bar)?[ _.]?(no\.?|nr\.?|number|id|index)?", re.IGNORECASE)


class Column(NamedTuple):
    """A column of the net, such as load.p_mw."""

    table: str
    name: str


class Target(NamedTuple):
    column: Column
    row: Any


class _Heading(NamedTuple):
    column: Column
    label: str  # an index or a name


class TargetFinder:
    """A reader of sheets' names and headers, for one net."""

    def __init__(self, net: pandapowerNet) -> None:
        tables = [key for key, table in net.items() if isinstance(table, pd.DataFrame) and not key.startswith("res_")]
        table = "|".join(sorted(map(re.escape, tables), key=len, reverse=True))
        self._net = net
        self._sheet_name = re.compile(rf"({table})[._ -]+(\w+)")
        self._full_heading = re.compile(rf"({table})[. ](.+)[. ]([a-z]\w+)", re.IGNORECASE)
        self._dotted_heading = re.compile(rf"({table})\..+\.\w+", re.IGNORECASE)
        self._elements: dict[str, ElementFinder] = {}

    def parse_sheet_name(self, name: str) -> Column | None:
        """Return the column that a sheet or a file is named after, as in load.p_mw."""
        found = self._sheet_name.fullmatch(name.strip().lower())
        return Column(found[1], found[2]) if found else None

    def find_announced_columns(self, name: str, top_rows: list[Row]) -> list[Column]:
        """Return the columns of the net that an unread sheet or file is plainly about, by its name or its headers."""
        texts = [cell for row in top_rows for cell in row.cells.values() if isinstance(cell, str)]
        headings = [self._full_heading.fullmatch(text) for text in texts if self._dotted_heading.fullmatch(text)]
        columns = [Column(heading[1].lower(), heading[3].lower()) for heading in headings if heading]
        named = self.parse_sheet_name(name)
        # A sheet named "load notes" is no profile.
        if named and (named.name in self._net[named.table] or "_" in named.name):
            columns.append(named)
        return columns

    def find_targets(self, sheet: Sheet) -> list[Target]:
        """Return what each of the sheet's columns of values sets."""
        self._check_corner(sheet)
        headings = [self._read_heading(sheet, column) for column in sheet.value_columns]
        if any(BARE_NUMBER.fullmatch(heading.label) for heading in headings):
            self._check_numbers_are_header(sheet, headings)
        rows_by_table = {}
        for table in dict.fromkeys(heading.column.table for heading in headings):
            labels = [heading.label for heading in headings if heading.column.table == table]
            rows = self._get_elements(table).find_rows(labels, sheet.source)
            rows_by_table[table] = dict(zip(labels, rows, strict=True))
        return [Target(column, rows_by_table[column.table][label]) for column, label in headings]

    def _get_elements(self, table: str) -> ElementFinder:
        if table not in self._elements:
            self._elements[table] = ElementFinder(table, self._net[table])
        return self._elements[table]

    def _check_corner(self, sheet: Sheet) -> None:
        """Refuse a table whose first column is an element's, and so lacks the times."""
        corner = sheet.get_corner(sheet.header)
        named = self.parse_sheet_name(sheet.name)
        is_element = named is not None and self._get_elements(named.table).has_name(corner)
        if is_element or self._dotted_heading.fullmatch(corner):
            raise InputError(
                f"{sheet.source} begins with the column {quoted(corner)}. Put the {sheet.layout.noun}s first."
            )

    def _read_heading(self, sheet: Sheet, column: int) -> _Heading:
        """Return what a column's header names, and refuse one that does not say what it sets."""
        text = tidy(sheet.header.cells[column])
        if heading := self._parse_heading(sheet, text):
            return heading
        raise InputError(
            f"{sheet.source} does not say what its column {quoted(text)} sets. "
            f"Name the {'file' if sheet.separator else 'sheet'} like load.p_mw, or each column like load.3.p_mw."
        )

    def _parse_heading(self, sheet: Sheet, text: str) -> _Heading | None:
        """Split a header like load.3.p_mw, or take the column from the sheet's name. Return None if neither says."""
        named = self.parse_sheet_name(sheet.name)
        full = self._full_heading.fullmatch(text)
        if full and (named is None or full[3].lower() == named.name):
            return _Heading(Column(full[1].lower(), full[3].lower()), full[2])
        return _Heading(named, text) if named else None

    def _check_numbers_are_header(self, sheet: Sheet, headings: list[_Heading]) -> None:
        """Refuse numbers that may be no indices: the buses under a row of names, or values that lack their time."""
        corner = sheet.get_corner(sheet.header)
        for row in sheet.rows_above:
            if self._contradicts_header(sheet, row):
                raise sheet.error(
                    sheet.header,
                    f"this and {'line' if sheet.separator else 'row'} {row.line} could both be the header. "
                    "Keep one row of indices or names, and give each row of values its time step.",
                )
        if BUS_TITLE.fullmatch(corner) and any(heading.column.table != "bus" for heading in headings):
            raise sheet.error(
                sheet.header,
                f"the row {quoted(corner)} seems to list buses. Head the columns by the elements' own indices or "
                "names, and the time steps by a title such as 'time'.",
            )

    def _contradicts_header(self, sheet: Sheet, row: Row) -> bool:
        """Tell whether a row above the header looks like a header too, and is more than another spelling of it."""
        header_corner = sheet.get_corner(sheet.header)
        has_time_title = bool(TIME_TITLE.match(sheet.get_corner(row)))
        if TIME_TITLE.match(header_corner) and not has_time_title:
            return False
        targets = self._guess_targets(sheet, row)
        names_an_element = any(targets)
        fills_all_columns = all(column in row.cells for column in sheet.value_columns)
        # One value after a title, as in "Date, 2026-02-17", is a remark.
        is_titled_list = has_time_title and len(sheet.value_columns) > 1
        if fills_all_columns:
            looks_like_header = names_an_element or is_titled_list
        else:
            looks_like_header = names_an_element and has_time_title
        if not looks_like_header:
            return False
        repeats_numbers = all(row.cells.get(column) == sheet.header.cells[column] for column in sheet.value_columns)
        return targets != self._guess_targets(sheet, sheet.header) or (repeats_numbers and not header_corner)

    def _guess_targets(self, sheet: Sheet, row: Row) -> list[Target | None]:
        """Return what each column would set if this row were the header."""
        targets: list[Target | None] = []
        for column in sheet.value_columns:
            heading = self._parse_heading(sheet, tidy(row.cells.get(column)))
            element = self._get_elements(heading.column.table).guess_row(heading.label) if heading else None
            targets.append(Target(heading.column, element) if heading and element is not None else None)
        return targets
