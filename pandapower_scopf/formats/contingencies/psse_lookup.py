"""Find elements the way PSS/E names them: by their buses and an identifier."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element
from pandapower_scopf.formats.contingencies.psse_equipment import (
    Equipment,
    group_equipment_by_place,
    normalise_identifier,
)
from pandapower_scopf.formats.messages import listing, quoted
from pandapower_scopf.formats.text import tidy

DEFAULT_IDENTIFIER = "1"
NAME_AND_KV = re.compile(r"(?P<name>.*?) ?(?P<kv>\d++\.?+\d*+)")
COUNTED = (
    "the net has no identifiers for these parallel elements, so 1, 2, ... count them in the order of the case. "
    "If that is wrong, put the identifiers in a column source_id."
)
ONLY_ONE = (
    "the net has no identifier for the only such element there, so it is taken for the one that the file names. "
    "If that is wrong, put its identifier in a column source_id."
)


class Found(NamedTuple):
    """The elements that a record names."""

    elements: Sequence[Element]
    doubt: str = ""  # what had to be assumed


class PsseLookup:
    """An index of a net by bus numbers, names and identifiers. Its methods raise an error for what they cannot find."""

    def __init__(self, net: pandapowerNet) -> None:
        self.net, self.equipment = net, group_equipment_by_place(net)
        self._rows_by_text: dict[tuple[str, str], dict[str, list[int]]] = {}

    def one(self, kind: str, buses: Sequence[str], identifier: str | None) -> Found:
        """Find the circuit or the unit with this identifier at these buses."""
        item, doubt = self._pick(kind, self._list_at(kind, buses), buses, identifier)
        return Found(item.elements, doubt)

    def at_bus(self, kind: str, bus: str, identifier: str | None) -> Found:
        """Find a load or a shunt, or without an identifier, all of that kind at the bus."""
        there = self._list_at(kind, [bus])
        if not there and kind.endswith("shunt"):
            there = self._guess_shunts(bus, switched=kind == "switched shunt")
        if there and identifier is None:
            return Found([element for item in there for element in item.elements])
        item, doubt = self._pick(kind, there, [bus], identifier)
        return Found(item.elements, doubt)

    def winding(self, buses: Sequence[str], identifier: str | None) -> Found:
        """Find the switch of a three-winding transformer's winding at the first of its buses."""
        item, doubt = self._pick("circuit", self._list_at("circuit", buses), buses, identifier)
        bus, row = self.bus(buses[0]), item.elements[0].row
        if (switch := self._winding_switches.get((row, bus))) is None:
            raise InputError(
                f"this opens one winding of trafo3w {row}, which takes a switch: "
                f"pp.create_switch(net, {bus}, {row}, et='t3')."
            )
        return Found([Element("switch", switch)], doubt)

    def named(self, kind: str, tables: Sequence[str], text: str) -> Found:
        """Find an element by its name, or a DC line by its `source_id` too."""
        for column in ("source_id", "name") if tables == ["dcline"] else ("name",):
            rows = [Element(table, row) for table in tables for row in self._find_rows(table, column, text)]
            if len(rows) > 1:
                several = listing(f"{element.table} {element.row}" for element in rows)
                raise InputError(f"{quoted(text)} names several {kind}s: {several}.")
            if rows:
                return Found(rows)
        raise InputError(f"the net has no {kind} named {quoted(text)}.")

    def bus(self, text: str) -> int:
        """Return the index of the bus with this number or name."""
        found = self._numbered.get(text.lstrip("0") or "0", []) if text.isdecimal() else self._find_named_buses(text)
        if not found:
            raise InputError(f"the net has no bus {quoted(text)}.")
        if len(found) > 1:
            raise InputError(f"bus {quoted(text)} matches several rows of net.bus: {listing(found)}.")
        return found[0]

    def has_bus_number(self, number: str) -> bool:
        return number in self._numbered

    def bus_numbers(self) -> pd.Series:
        """Return the number that files use for each bus: its `source_bus`, or else its index."""
        if self._has_two_numberings:
            raise InputError(
                "the names of the net's buses are numbers that differ from its index, so a bus number could mean "
                "either. Set net.bus['source_bus'] to net.bus.name or to net.bus.index."
            )
        return self.net.bus.get("source_bus", self.net.bus.index.to_series())

    def _list_at(self, kind: str, buses: Sequence[str]) -> list[Equipment]:
        return self.equipment.get((kind, tuple(sorted(map(self.bus, buses)))), [])

    def _guess_shunts(self, bus: str, switched: bool) -> list[Equipment]:
        """Return the bus's fixed or switched shunts in a net that does not mark them.

        Where the net does not say which are switched, their steps do. A MATPOWER case has one for both.
        """
        there, max_step = self._list_at("shunt", [bus]), self.net.shunt.max_step
        return [item for item in there if (max_step.at[item.elements[0].row] > 1) == switched] or there

    def _pick(
        self, kind: str, there: list[Equipment], buses: Sequence[str], identifier: str | None
    ) -> tuple[Equipment, str]:
        """Choose among the equipment `there` by the identifier, and return it with what had to be assumed."""
        place = f"between buses {' and '.join(buses)}" if buses[1:] else f"at bus {buses[0]}"
        if not there:
            raise InputError(f"the net has no {kind} {place}.")
        wanted, is_counted = normalise_identifier(identifier or DEFAULT_IDENTIFIER), there[0].is_counted
        if len(there) == 1 and identifier is None:
            return there[0], ""
        if len(there) == 1 and is_counted and not wanted.isdecimal():  # a number would count a circuit that is missing
            return there[0], ONLY_ONE
        found = [item for item in there if item.identifier == wanted]
        if len(found) == 1 and not (identifier is None and is_counted):
            rows = {(item.elements[0].table, item.elements[0].row) for item in there}
            doubt = COUNTED if is_counted and len(rows) > 1 else ""
            return found[0], doubt
        choices = listing(
            f"{item.identifier or '?'} ({item.elements[0].table} {item.elements[0].row})" for item in there
        )
        if found:
            raise InputError(f"this matches several {kind}s {place}: {choices}. Say which, by a unique identifier.")
        raise InputError(
            f"the net has no {kind} {quoted(wanted)} {place}, only {choices}. "
            "Other identifiers go in a column source_id."
        )

    @cached_property
    def _has_two_numberings(self) -> bool:
        names = self.net.bus["name"].dropna().map(tidy)
        return "source_bus" not in self.net.bus and any(
            name.isdecimal() and int(name) != index for index, name in names.items()
        )

    @cached_property
    def _numbered(self) -> dict[str, list[int]]:
        return _group_by_text(self.bus_numbers())

    @cached_property
    def _winding_switches(self) -> dict[tuple[int, int], int]:
        switches = self.net.switch[self.net.switch.et == "t3"]
        return dict(zip(zip(switches.element, switches.bus, strict=True), switches.index, strict=True))

    def _find_rows(self, table: str, column: str, text: str) -> list[int]:
        """Return the rows of a table whose column has this text, in any letter case."""
        if (table, column) not in self._rows_by_text:
            self._rows_by_text[table, column] = _group_by_text(self.net[table].get(column, pd.Series()))
        return self._rows_by_text[table, column].get(text.casefold(), [])

    def _find_named_buses(self, text: str) -> list[int]:
        """Find buses by name, or by PSS/E's extended name, which ends with the base voltage."""
        if (rows := self._find_rows("bus", "name", text)) or not (parts := NAME_AND_KV.fullmatch(text)):
            return rows
        rows = self._find_rows("bus", "name", parts["name"])
        return [row for row in rows if np.isclose(self.net.bus.vn_kv.at[row], float(parts["kv"]))]


def _group_by_text(values: pd.Series) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for row, value in values.dropna().items():
        rows[tidy(value).casefold()].append(row)
    return rows
