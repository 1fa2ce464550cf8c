"""Find the buses and equipment that words such as IN SUBSYSTEM 'A' or FROM AREA 1 TO AREA 2 stand for."""

from __future__ import annotations

import re
from collections import defaultdict, deque
from functools import cached_property

import numpy as np

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element
from pandapower_scopf.formats.contingencies.psse_equipment import Equipment
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import split_words, unquote
from pandapower_scopf.formats.contingencies.subsystems import Subsystems, take_selector
from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.grid.arrays import Array

KIND_OF_TARGET = {"branch": "circuit", "line": "circuit", "tie": "circuit", "load": "load", "bus": "bus"}
TO = re.compile("to", re.IGNORECASE)


class Scopes:
    """A reader of such words for one net. In its methods, `known` is what an error tells the user to write instead."""

    def __init__(self, lookup: PsseLookup, subsystems: Subsystems) -> None:
        self._lookup, self._subsystems = lookup, subsystems

    def chosen(self, statement: re.Match[str], known: str, in_service: bool = True) -> tuple[list[Equipment], set[int]]:
        """Return the equipment that a statement selects, and the buses of its scope, from which a tie comes.

        The statement has the groups `target`, `relation`, `scope` and `any_winding`.
        """
        target = statement["target"].lower()
        words = deque(split_words(statement["scope"]))
        index = self._lookup.net.bus.index
        from_bus = (statement["relation"] or "").lower() == "from" and words[0].lower() == "bus"
        inside, beyond = set(index[self.buses(words, statement[0], known)]), None
        if words and target == "tie":
            words.popleft()  # TO
            beyond = set(index[self.buses(words, statement[0], known)])
        if words:
            raise InputError(f"{quoted(statement[0])} cannot be read from {quoted(words[0])} on. {known}")

        def is_meant(item: Equipment) -> bool:
            outside = [bus for bus in item.buses if bus not in inside]
            if target == "tie":
                return bool(outside) and (beyond is None or not beyond.isdisjoint(outside))
            if from_bus or len(item.buses) == 1 or (len(item.buses) == 3 and statement["any_winding"]):
                return True
            return len(item.buses) - len(outside) >= 2  # so a tertiary below the kV range hides no transformer

        at_bus = self._by_kind_and_bus[KIND_OF_TARGET.get(target, "unit")]
        near = sorted(dict(entry for bus in inside for entry in at_bus.get(bus, ())).items())
        return [item for _, item in near if is_meant(item) and (item.in_service or not in_service)], inside

    def buses(self, words: deque[str], record: str, known: str, until: re.Pattern[str] = TO) -> Array:
        """Take words such as SUBSYSTEM 'A' IN KVRANGE 100 800, and return a mask of the buses that meet them all."""
        masks, selectors = [], []
        while words and not until.fullmatch(keyword := words[0].lower()):
            if keyword == "in":
                words.popleft()
            elif keyword in ("subsystem", "system") and len(words) > 1:
                words.popleft()
                masks.append(self._subsystems.named(unquote(words.popleft())))
            elif selector := take_selector(words):
                selectors.append(selector)
            else:
                raise InputError(f"{quoted(record)} cannot be read from {quoted(words[0])} on. {known}")
        masks += [self._subsystems.joined(selectors)] if selectors else []
        if not masks:
            raise InputError(f"{quoted(record)} does not say where. {known}")
        return np.all(masks, axis=0)

    @cached_property
    def _by_kind_and_bus(self) -> dict[str, dict[int, list[tuple[int, Equipment]]]]:
        """The equipment at each bus, each after its place in the case. It is out of service if its buses are."""
        buses = self._lookup.net.bus
        live = buses.index[buses.in_service.astype(bool)]
        items = [Equipment("bus", (bus,), "", False, (Element("bus", bus),), True) for bus in live]
        items += [item for there in self._lookup.equipment.values() for item in there]
        found: dict[str, dict[int, list[tuple[int, Equipment]]]] = defaultdict(lambda: defaultdict(list))
        is_live = set(live).__contains__
        for position, item in enumerate(items):
            is_on = item.in_service and sum(map(is_live, item.buses)) >= min(2, len(item.buses))
            for bus in item.buses:
                found[item.kind][bus].append((position, item._replace(in_service=is_on)))
        return found
