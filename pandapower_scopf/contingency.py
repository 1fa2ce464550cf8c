"""Contingencies as users write them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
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


@dataclass(frozen=True)
class Contingency:
    """Elements that are lost together, such as `Contingency("tower 12", {"line": [3, 4]})`.

    A switch opens. With `one_circuit`, a line or trafo with `parallel > 1` loses one circuit, not the row.
    """

    name: str
    elements: Mapping[str, Any]
    one_circuit: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A contingency needs a text as its name, not {self.name!r}.")
        owner = f"Contingency {self.name!r}"
        if not isinstance(self.elements, Mapping):
            raise InputError(f"{owner}: give its elements as a dict, such as {{'line': [3, 4]}}.")
        rows = {table: indices_of(owner, table, given) for table, given in self.elements.items()}
        if not any(rows.values()):
            raise InputError(f"{owner} loses nothing. Give it at least one element.")
        object.__setattr__(self, "elements", {table: list(dict.fromkeys(rows[table])) for table in rows if rows[table]})


def check_element(owner: str, table: str) -> None:
    if table not in ELEMENTS:
        raise InputError(f"{owner}: unknown element {table!r}. Use one of {', '.join(ELEMENTS)}.")


def indices_of(owner: str, table: str, given: Any) -> list[int]:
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
