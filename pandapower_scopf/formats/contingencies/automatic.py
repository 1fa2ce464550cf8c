"""Expand a line such as SINGLE BRANCH IN SUBSYSTEM 'A' into the outages that it stands for."""

from __future__ import annotations

import math
import re
from functools import cached_property
from itertools import combinations

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element
from pandapower_scopf.formats.contingencies.psse_equipment import Equipment
from pandapower_scopf.formats.contingencies.psse_events import UNIT
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.contingencies.scopes import Scopes
from pandapower_scopf.formats.contingencies.subsystems import Subsystems
from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.text import tidy

MAX_GENERATED = 250_000  # twice the branches and units of the largest public grid
STATEMENT = re.compile(
    rf"(?P<order>single|double) (?P<target>branch|line|tie|{UNIT}|load|bus)(?:e?s)?(?: outage)?"
    r"(?: (?P<relation>in|from))? (?P<scope>.+?)(?P<any_winding> 3wlowvoltage)?",
    re.IGNORECASE,
)
KNOWN = "Known are SINGLE or DOUBLE, then BRANCH, TIE, MACHINE, LOAD or BUS, then IN SUBSYSTEM name or IN AREA i."


class AutomaticOutages:
    """The outages that a file's automatic lines have given so far, and the elements that SKIP excludes."""

    def __init__(self, lookup: PsseLookup, subsystems: Subsystems, taken_names: set[str]) -> None:
        self.skipped: set[Element] = set()
        self._lookup, self._scopes, self._taken_names = lookup, Scopes(lookup, subsystems), taken_names
        self._made: set[tuple[Element, ...]] = set()
        self._count = 0

    def expand(self, record: str) -> list[tuple[str, tuple[Element, ...]]]:
        """Return the name and the elements of each outage of this line that no earlier one has given."""
        if not (statement := STATEMENT.fullmatch(record)):
            raise InputError(f"{quoted(record)} is not an outage that can be read. {KNOWN}")
        in_scope, _ = self._scopes.chosen(statement, KNOWN)
        items = [item for item in in_scope if self.skipped.isdisjoint(item.elements)]
        order = 1 if statement["order"].lower() == "single" else 2
        if not (count := math.comb(len(items), order)):
            raise InputError(f"{quoted(record)} matches {'only one element' if items else 'nothing'} in service.")
        if self._count + count > MAX_GENERATED:
            raise InputError(
                f"{quoted(record)} gives {count:,} outages, and the limit for a file is {MAX_GENERATED:,}. "
                "Choose a smaller subsystem."
            )
        self._count += count
        outages = []
        for lost in combinations(items, order):
            if (elements := tuple(element for item in lost for element in item.elements)) not in self._made:
                self._made.add(elements)
                outages.append((self._make_name(lost), elements))
        return outages

    @cached_property
    def _numbers(self) -> dict[int, str]:
        return {bus: tidy(number) for bus, number in self._lookup.bus_numbers().dropna().items()}

    def _make_name(self, lost: tuple[Equipment, ...]) -> str:
        """Return an unused name in the manner of PSS/E's reports: SINGLE 101-102(1), UNIT 101(1), BUS 101."""
        kind = "" if lost[0].kind == "circuit" else lost[0].kind.upper()
        words = ["DOUBLE", kind] if lost[1:] else [kind or "SINGLE"]
        for item in lost:
            ends = "-".join(self._numbers.get(bus, str(bus)) for bus in item.buses)
            words.append(f"{ends}({item.identifier})" if item.identifier else ends)
        name = plain = " ".join(filter(None, words))
        repeat = 1
        while name in self._taken_names:
            repeat += 1
            name = f"{plain} #{repeat}"
        self._taken_names.add(name)
        return name
