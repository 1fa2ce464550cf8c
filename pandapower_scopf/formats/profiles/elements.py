"""Find the rows of a net's table that the headers of profiles name, by index or by name."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import listing, quoted, warn
from pandapower_scopf.formats.text import tidy

WHOLE_NUMBER = r"(\d{1,18})(?:[.,]0+)?"
BARE_NUMBER = re.compile(WHOLE_NUMBER, re.ASCII)


class ElementFinder:
    """An index of one table's rows by index and by name."""

    def __init__(self, table_name: str, table: pd.DataFrame) -> None:
        self._table_name = table_name
        self._index = table.index
        self._stated_index = re.compile(rf"(?:index|{re.escape(table_name)}) ?{WHOLE_NUMBER}", re.IGNORECASE | re.ASCII)
        self._rows_by_name: dict[str, list[Any]] = {}
        for row, name in table.get("name", pd.Series()).dropna().items():
            self._rows_by_name.setdefault(tidy(name).casefold(), []).append(row)

    def has_name(self, name: str) -> bool:
        return name.casefold() in self._rows_by_name

    def find_rows(self, labels: list[str], source: str) -> list[Any]:
        """Return the row for each label. The bare numbers among them are all indices, or all names."""
        numbers = [label for label in labels if BARE_NUMBER.fullmatch(label)]
        are_names = self._are_names(numbers, source)
        return [self._find_row(label, are_names, source) for label in labels]

    def guess_row(self, label: str) -> Any:
        """Return the row that a label would stand for, or None."""
        try:
            return self._find_row(label, numbers_are_names=False, source="")
        except InputError:
            return self._get_named_rows(label)[0] if self._get_named_rows(label) else None

    def _are_names(self, numbers: list[str], source: str) -> bool:
        """Tell whether headers that are bare numbers are names, and not indices. Refuse them if they could be both."""
        all_are_names = all(self._get_named_rows(number) for number in numbers)
        if not all(_parse_index(number) in self._index for number in numbers):
            return all_are_names
        doubtful = [number for number in numbers if self._get_named_rows(number) and not self._names_itself(number)]
        if not doubtful:
            return False
        number = _parse_index(doubtful[0])
        clash = f"{number} is an index of net.{self._table_name}, and the name of its row "
        clash += listing(row for row in self._get_named_rows(doubtful[0]) if row != number)
        advice = f"Write the headers like 'index {number}' or like 'name {number}'."
        if all_are_names:
            raise InputError(f"{source}: the headers may be indices or names, since {clash}. {advice}")
        warn(f"{source}: the headers are read as indices, since not all are names, although {clash}. {advice}")
        return False

    def _names_itself(self, number: str) -> bool:
        return self._get_named_rows(number) == [_parse_index(number)]

    def _get_named_rows(self, label: str) -> list[Any]:
        name = label.casefold()
        if name not in self._rows_by_name and BARE_NUMBER.fullmatch(name):
            name = str(_parse_index(name))
        return self._rows_by_name.get(name) or self._rows_by_name.get(name.removeprefix("name "), [])

    def _find_row(self, label: str, numbers_are_names: bool, source: str) -> Any:
        """Return the one row that a header names."""
        if BARE_NUMBER.fullmatch(label) and not numbers_are_names:
            return self._check_index(_parse_index(label), source)
        rows = self._get_named_rows(label)
        # "Load 3" is a name where the net has it, since such names often count from 1.
        if not rows and (stated := self._stated_index.fullmatch(label)):
            return self._check_index(int(stated[1]), source)
        if len(rows) != 1:
            problem = f"the rows {listing(rows)} are all named" if rows else "no row is named"
            raise InputError(
                f"{source}: in net.{self._table_name}, {problem} {quoted(label)}. Head the column by an index."
            )
        return rows[0]

    def _check_index(self, index: int, source: str) -> int:
        if index not in self._index:
            raise InputError(f"{source}: net.{self._table_name} has no index {index}.")
        return index


def _parse_index(number: str) -> int:
    return int(re.split("[.,]", number)[0])
