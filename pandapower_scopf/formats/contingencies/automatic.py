"""The outages that a line such as SINGLE BRANCH IN SUBSYSTEM 'A' stands for."""

from __future__ import annotations

import math
import re
from collections import defaultdict, deque
from functools import cached_property
from itertools import combinations

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element
from pandapower_scopf.formats.contingencies.psse_equipment import Equipment
from pandapower_scopf.formats.contingencies.psse_events import UNIT
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import unquote, words_of
from pandapower_scopf.formats.contingencies.subsystems import Subsystems, take_selector
from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.text import tidy

MAX_GENERATED = 250_000  # twice the branches and units of the largest public grid
STATEMENT = re.compile(
    rf"(?P<order>single|double) (?P<target>branch|line|tie|{UNIT}|load|bus)(?:e?s)?(?: outage)?"
    r"(?: (?P<relation>in|from))? (?P<scope>.+?)(?P<any_winding> 3wlowvoltage)?",
    re.IGNORECASE,
)
KIND_OF_TARGET = {"branch": "circuit", "line": "circuit", "tie": "circuit", "load": "load", "bus": "bus"}
KNOWN = "Known are SINGLE or DOUBLE, then BRANCH, TIE, MACHINE, LOAD or BUS, then IN SUBSYSTEM name or IN AREA i."


class AutomaticOutages:
    def __init__(self, lookup: PsseLookup, subsystems: Subsystems, taken_names: set[str]) -> None:
        self.skipped: set[Element] = set()
        self._lookup, self._subsystems, self._taken_names = lookup, subsystems, taken_names
        self._made: set[tuple[Element, ...]] = set()
        self._count = 0

    def expand(self, record: str) -> list[tuple[str, tuple[Element, ...]]]:
        """The name and the elements of each outage that no earlier line has given."""
        if not (statement := STATEMENT.fullmatch(record)):
            raise InputError(f"{quoted(record)} is not an outage that can be read. {KNOWN}")
        items, order = self._chosen(statement), 1 if statement["order"].lower() == "single" else 2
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
                outages.append((self._new_name(lost), elements))
        return outages

    def _chosen(self, statement: re.Match[str]) -> list[Equipment]:
        target, words = statement["target"].lower(), deque(words_of(statement["scope"]))
        from_bus = (statement["relation"] or "").lower() == "from" and words[0].lower() == "bus"
        inside = self._buses(words, statement[0])
        beyond = None
        if words and target == "tie":
            words.popleft()  # TO
            beyond = self._buses(words, statement[0])
        if words:
            raise InputError(f"{quoted(statement[0])} cannot be read from {quoted(words[0])} on. {KNOWN}")

        def is_meant(item: Equipment) -> bool:
            outside = [bus for bus in item.buses if bus not in inside]
            if target == "tie":
                return bool(outside) and (beyond is None or not beyond.isdisjoint(outside))
            if from_bus or len(item.buses) == 1 or (len(item.buses) == 3 and statement["any_winding"]):
                return True
            return len(item.buses) - len(outside) >= 2  # so a tertiary below the kV range hides no transformer

        at_bus = self._in_service[KIND_OF_TARGET.get(target, "unit")]
        near = dict(entry for bus in inside for entry in at_bus.get(bus, ()))
        return [item for _, item in sorted(near.items()) if is_meant(item) and self.skipped.isdisjoint(item.elements)]

    def _buses(self, words: deque[str], record: str) -> set[int]:
        """Takes the words up to a TO, as in SUBSYSTEM 'A' IN KVRANGE 100 800. All of them must hold."""
        masks, selectors = [], []
        while words and (keyword := words[0].lower()) != "to":
            if keyword == "in":
                words.popleft()
            elif keyword in ("subsystem", "system") and len(words) > 1:
                words.popleft()
                masks.append(self._subsystems.named(unquote(words.popleft())))
            elif selector := take_selector(words):
                selectors.append(selector)
            else:
                raise InputError(f"{quoted(record)} cannot be read from {quoted(words[0])} on. {KNOWN}")
        masks += [self._subsystems.joined(selectors)] if selectors else []
        if not masks:
            raise InputError(f"{quoted(record)} does not say where. {KNOWN}")
        return set(self._lookup.net.bus.index[math.prod(masks) > 0])

    @cached_property
    def _in_service(self) -> dict[str, dict[int, list[tuple[int, Equipment]]]]:
        """By kind and bus, each with its place in the order of the case."""
        buses = self._lookup.net.bus
        live = buses.index[buses.in_service.astype(bool)]
        items = [Equipment("bus", (bus,), "", False, (Element("bus", bus),), True) for bus in live]
        items += [item for there in self._lookup.equipment.values() for item in there]
        found: dict[str, dict[int, list[tuple[int, Equipment]]]] = defaultdict(lambda: defaultdict(list))
        is_live = set(live).__contains__
        for position, item in enumerate(items):
            if item.in_service and sum(map(is_live, item.buses)) >= min(2, len(item.buses)):
                for bus in item.buses:
                    found[item.kind][bus].append((position, item))
        return found

    @cached_property
    def _numbers(self) -> dict[int, str]:
        return {bus: tidy(number) for bus, number in self._lookup.bus_numbers().dropna().items()}

    def _new_name(self, lost: tuple[Equipment, ...]) -> str:
        """In the manner of PSS/E's reports: SINGLE 101-102(1), UNIT 101(1), BUS 101."""
        kind = "" if lost[0].kind == "circuit" else lost[0].kind.upper()
        words = ["DOUBLE", kind] if lost[1:] else [kind or "SINGLE"]
        for item in lost:
            ends = "-".join(self._numbers.get(bus, str(bus)) for bus in item.buses)
            words.append(f"{ends}({item.identifier})" if item.identifier else ends)
        name = plain = " ".join(filter(None, words))
        repeat = 1
        while name in self._taken_names:
            name = f"{plain} #{(repeat := repeat + 1)}"
        self._taken_names.add(name)
        return name
