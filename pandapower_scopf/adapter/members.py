"""Keep a table of limits, such as `net.interface`, together with a second one that lists the members of each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, some
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array

# pandapower's reindexing and merging know nothing of our tables. So each member's own row notes the index that it is
# listed under, and that note travels with the row.
LISTED_INDEX = "listed_index"


@dataclass(frozen=True)
class Listing:
    """The names and columns of such a pair of tables."""

    name: str  # of the table of limits, and of the members' column that refers to it
    members: str
    columns: Mapping[str, type]  # of the members, beside `element` and `element_index`

    def append(self, net: pandapowerNet, row: Mapping[str, Any], members: Sequence[tuple]) -> int:
        """Add a limit with its members, and return its index. Members that a dropped row has left behind go."""
        index = int(net[self.name].index.max()) + 1 if len(net.get(self.name, ())) else 0
        dtypes = {"element": object, "element_index": np.int64, **self.columns}
        new = pd.DataFrame(list(members), columns=list(dtypes)).astype(dtypes)
        new.insert(0, self.name, index)
        if len(earlier := net.get(self.members, ())):
            kept = earlier[earlier[self.name].isin(net.get(self.name, new[:0]).index)]
            kept = kept.assign(element_index=self._find_present_indices(net, kept))
            new = pd.concat([kept, new], ignore_index=True)
        own = pd.DataFrame([{**row, "in_service": True}], [index]).astype({"name": object})
        net[self.name] = pd.concat([net[self.name], own]) if index else own
        net[self.members] = new
        _note_listed_indices(net, new)
        return index

    def copy_members(self, net: pandapowerNet, element: str, pairs: Sequence[tuple[int, int]]) -> None:
        """Give the second row of each pair the memberships of the first."""
        if not len(members := net.get(self.members, ())):
            return
        members = members.assign(element_index=self._find_present_indices(net, members))
        own = members[members.element == element]
        copies = [own[own.element_index == original].assign(element_index=copied) for original, copied in pairs]
        net[self.members] = pd.concat([members, *copies], ignore_index=True)
        _note_listed_indices(net, net[self.members])

    def read(self, net: pandapowerNet) -> tuple[Table, Table, Array] | None:
        """Return the rows in service, their members, and each member's owner as a position among those rows.

        Return None if no row is in service.
        """
        if not len(net.get(self.name, ())) or not (in_service := Table(net, self.name).in_service).any():
            return None
        table, needed = Table(net, self.name, np.flatnonzero(in_service)), [self.name, "element", "element_index"]
        if missing := [name for name in (*needed, *self.columns) if name not in net.get(self.members, ())]:
            raise InputError(f"net.{self.members} lacks the column {missing[0]}. Use create_{self.name}.")
        owner = table.frame.index.get_indexer(Table(net, self.members).required(self.name))
        table.reject(~np.isin(np.arange(len(table)), owner), "name", f"has no rows in net.{self.members}.")
        members = Table(net, self.members, np.flatnonzero(owner >= 0))
        members.required("element_index")
        members.frame = members.frame.assign(element_index=self._find_present_indices(net, members.frame))
        for own, element, index in zip(owner[owner >= 0], members.text("element"), self.indices(members), strict=True):
            if isinstance(net.get(element), pd.DataFrame) and index not in net[element].index:
                raise InputError(
                    f"{self.name} {table.index[own]} has {element} {index}, which is not in the net any more. "
                    f"Drop that row of net.{self.members}, or put the element out of service instead."
                )
        return table, members, owner[owner >= 0]

    def keep_whole(self, part: pandapowerNet, whole: pandapowerNet) -> None:
        """Drop from a part of a net the limits that have a member outside that part."""
        if self.members in part and self.name in part:
            members = part[self.members]
            present = self._find_present_indices(whole, members)
            is_there = [index in part[name].index for name, index in zip(members.element, present, strict=True)]
            broken = members[self.name][~np.array(is_there, bool)]
            part[self.members] = members[~members[self.name].isin(broken)]
            for name in filter(part.__contains__, (self.name, f"res_{self.name}")):
                part[name] = part[name][~part[name].index.isin(broken)]

    def _find_present_indices(self, net: pandapowerNet, members: pd.DataFrame) -> Array:
        """Return each member's index, which differs from the listed one if its table has been reindexed since."""
        present = []
        for element, listed in zip(members.element, members.element_index, strict=True):
            table = net.get(element)
            is_noted = isinstance(table, pd.DataFrame) and LISTED_INDEX in table
            noted = table.index[table[LISTED_INDEX] == listed] if is_noted else []
            if len(noted) > 1 and listed not in noted:
                raise InputError(
                    f"net.{self.members} lists {element} {listed}, which has since become one of {some(noted)}. "
                    f"Correct its element_index, and drop the column net.{element}.{LISTED_INDEX}."
                )
            present.append(noted[0] if len(noted) == 1 else listed)
        return np.array(present, np.int64)

    @staticmethod
    def indices(members: Table) -> Array:
        return members.required("element_index").astype(np.int64)


def _note_listed_indices(net: pandapowerNet, members: pd.DataFrame) -> None:
    """Write into each member's own row the index that it is listed under."""
    for element, listed in members.groupby("element").element_index:
        index = net[element].index
        net[element][LISTED_INDEX] = np.where(index.isin(listed), index, np.nan)


def check_entries(given: Any, argument: str, *fields: str) -> list[tuple]:
    """Return an argument as a list of tuples with these fields, which begin with a table and an index."""
    form = f"({', '.join(fields)})"
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"{argument} must be a list of {form}, not {type(given).__name__}.")
    found = []
    for entry in given.itertuples(index=False) if isinstance(given, pd.DataFrame) else given:
        if isinstance(entry, str) or not isinstance(entry, Iterable) or len(parts := tuple(entry)) != len(fields):
            raise InputError(f"Each of {argument} must be {form}, not {entry!r}.")
        if not (isinstance(parts[0], str) and is_number(parts[1]) and float(parts[1]).is_integer()):
            raise InputError(f"{entry!r} in {argument} must begin with a table's name and a whole number.")
        found.append((parts[0], int(parts[1]), *parts[2:]))
    if not found:
        raise InputError(f"{argument} is empty. Give at least one {form}.")
    return found


def check_index(net: pandapowerNet, element: str, index: int) -> None:
    if index not in net[element].index:
        raise InputError(f"net.{element} has no index {index}. Use a value of net.{element}.index.")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.bool_)


def as_limits(**given: Any) -> dict[str, float]:
    """Return the arguments as floats, with NaN for None."""
    for name, value in given.items():
        if value is not None and not is_number(value):
            raise InputError(f"{name} must be a number, or NaN for no limit, not {value!r}.")
    return {name: np.nan if value is None else float(value) for name, value in given.items()}


def check_range(low: str, lower: float, high: str, upper: float) -> None:
    """Refuse a lower and an upper limit that leave no room. `low` and `high` are their names."""
    if lower > upper:
        raise InputError(f"{low} ({lower:g}) is above {high} ({upper:g}). Correct one of the two.")
    if lower == np.inf or upper == -np.inf:
        raise InputError(f"{low} and {high} leave no room. Use NaN for no limit.")
