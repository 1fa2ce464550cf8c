"""Define contingencies as users write them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from pandapower_scopf.errors import InputError

BASE_CASE = "base"
BUS_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "gen": ("bus",),
    "sgen": ("bus",),
    "ext_grid": ("bus",),
    "load": ("bus",),
    "storage": ("bus",),
    "shunt": ("bus",),
    "svc": ("bus",),
    "ssc": ("bus",),
    "tcsc": ("from_bus", "to_bus"),
    "dcline": ("from_bus", "to_bus"),
    "bus": (),
    "switch": ("bus",),
}
ELEMENTS = tuple(BUS_COLUMNS)
CHANGEABLE = ("load", "gen", "sgen", "storage")


@dataclass(frozen=True)
class Change:
    """A jump in the active power of some loads or units, such as `Change({"load": [3, 4]}, by_percent=20)`.

    Attributes:
        elements: rows of `load`, `gen`, `sgen` or `storage`. An amount in MW is their total, shared by size.
        to_mw: the new `p_mw`.
        by_mw: what is added to it. A decrease stops at zero, except for a storage.
        by_percent: the same, as a share of what each had.
        before_outage: units that the contingency trips get their share first, and lose it. By default they get none.
    """

    elements: Mapping[str, Any]
    to_mw: float | None = field(default=None, kw_only=True)
    by_mw: float | None = field(default=None, kw_only=True)
    by_percent: float | None = field(default=None, kw_only=True)
    before_outage: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        """Check the elements, and that there is exactly one finite amount."""
        object.__setattr__(self, "elements", _check_rows("A change", self.elements))
        if not self.elements or not self.elements.keys() <= set(CHANGEABLE):
            raise InputError(f"A change takes rows of {', '.join(CHANGEABLE)}, not {dict(self.elements)}.")
        amounts = [amount for amount in (self.to_mw, self.by_mw, self.by_percent) if amount is not None]
        if len(amounts) != 1:
            raise InputError("A change takes exactly one of to_mw, by_mw and by_percent.")
        if isinstance(amounts[0], bool) or not isinstance(amounts[0], Real) or not math.isfinite(amounts[0]):
            raise InputError(f"A change takes a finite number, not {amounts[0]!r}.")
        if (self.by_percent or 0) < -100:
            raise InputError(f"A change cannot take more than all: by_percent is {self.by_percent}.")

    def __str__(self) -> str:
        if self.by_mw is not None:
            return f"by {self.by_mw:+g} MW"
        return f"to {self.to_mw:g} MW" if self.by_percent is None else f"by {self.by_percent:+g}%"


@dataclass(frozen=True)
class Contingency:
    """Elements that are lost together, such as `Contingency("tower 12", {"line": [3, 4]})`.

    A switch opens. With `one_circuit`, a line or trafo with `parallel > 1` loses one circuit, not the row.
    `changes` happen at the same moment, one after another.
    """

    name: str
    elements: Mapping[str, Any] = field(default_factory=dict)
    one_circuit: bool = field(default=False, kw_only=True)
    changes: Sequence[Change] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        """Check the fields, and store the elements as lists of indices and the changes as a tuple."""
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A contingency needs a text as its name, not {self.name!r}.")
        owner = f"Contingency {self.name!r}"
        object.__setattr__(self, "elements", _check_rows(owner, self.elements))
        changes = self.changes if isinstance(self.changes, Iterable) else [self.changes]
        object.__setattr__(self, "changes", tuple(changes))
        if not all(isinstance(change, Change) for change in self.changes):
            raise InputError(f"{owner}: changes must be a list of Change objects.")
        if not (self.elements or self.changes):
            raise InputError(f"{owner} loses nothing. Give it at least one element.")

    @property
    def touched(self) -> Mapping[str, list[int]]:
        """The rows that it loses or changes, by table."""
        found = dict(self.elements)
        for table, rows in (entry for change in self.changes for entry in change.elements.items()):
            found[table] = list(dict.fromkeys([*found.get(table, ()), *rows]))
        return found


def _check_rows(owner: str, elements: Any) -> dict[str, list[int]]:
    """Return the indices by table, each once, and without the tables that have none."""
    if not isinstance(elements, Mapping):
        raise InputError(f"{owner}: give its elements as a dict, such as {{'line': [3, 4]}}.")
    rows = {table: indices_of(owner, table, given) for table, given in elements.items()}
    return {table: list(dict.fromkeys(rows[table])) for table in rows if rows[table]}


def check_element(owner: str, table: str) -> None:
    if table not in ELEMENTS:
        raise InputError(f"{owner}: unknown element {table!r}. Use one of {', '.join(ELEMENTS)}.")


def indices_of(owner: str, table: str, given: Any) -> list[int]:
    """Return one index, a list of them, or `{"index": [...]}` as a list of whole numbers. `owner` begins an error."""
    check_element(owner, table)
    if isinstance(given, Mapping):
        if set(given) != {"index"}:
            raise InputError(f"{owner}: the dict for {table} takes the one key 'index', not {list(given)}.")
        given = given["index"]
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for value in values:
        if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
            raise InputError(f"{owner}: {value!r} is no index of net.{table}. Give whole numbers.")
    return [int(value) for value in values]
