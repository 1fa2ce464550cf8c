"""Parse the records of a PSS/E `.mon` file."""

from __future__ import annotations

import re
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pandapower_scopf.adapter.interfaces import SIDES, BranchEnd
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element, check_entry_count
from pandapower_scopf.formats.contingencies.psse import WITHOUT_EFFECT
from pandapower_scopf.formats.contingencies.psse_events import BRANCH, ENDS
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import NUMBER, VALUE, clean_record, split_words, unquote
from pandapower_scopf.formats.contingencies.scopes import Scopes
from pandapower_scopf.formats.contingencies.subsystems import Subsystems
from pandapower_scopf.formats.messages import error_at, quoted
from pandapower_scopf.formats.monitored_commas import check_commas
from pandapower_scopf.grid.arrays import Array

SCOPE = r"(?P<relation>in|from) (?P<scope>.+?)(?P<any_winding> 3wlowvoltage)?"
PATTERNS = {
    "list": r"branches|lines",
    "all": r"all (?:branches|lines)",
    "interface": rf"interface (?P<name>{VALUE})(?: ratings?(?P<ratings>(?: {NUMBER}){{1,12}})(?: ?mw)?)?",
    "voltage": r"voltage (?P<check>range|deviation|limit)s? (?P<scope>.+)",
    "branch": rf"{BRANCH} {ENDS}",
    "breakers": rf"(?:all breakers|breakers? {SCOPE})",
    "several": rf"(?P<target>branch|line|tie)(?:e?s)? {SCOPE}",
}
STATEMENTS = {kind: re.compile(rf"(?:monitor )?(?:{text})", re.IGNORECASE) for kind, text in PATTERNS.items()}
LISTED = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        ENDS,
        rf"(?P<i>{VALUE}) (?P<j>{VALUE})(?: (?P<k>{VALUE})(?= ))??(?: (?:ckt |circuit )?(?P<id>{VALUE}))?",
    )
)
KNOWN = (
    "Known are MONITOR BRANCHES ... END, MONITOR INTERFACE name RATING r MW ... END, MONITOR BRANCHES IN and TIES FROM "
    "a subsystem, and MONITOR VOLTAGE RANGE or DEVIATION. Put COM before a note."
)
COLUMNS = {"range": ("min_vm_nminus1_pu", "max_vm_nminus1_pu"), "deviation": ("max_vm_drop_pu", "max_vm_rise_pu")}
LARGEST_PU = {"range": 2.0, "deviation": 1.0}


class Corridor(NamedTuple):
    """An interface as the file defines it."""

    line: int
    name: str
    ratings_mw: tuple[float, float]  # in the intact grid and after an outage
    ends: list[BranchEnd]


@dataclass
class Monitored:
    """All that a `.mon` file monitors."""

    voltages: dict[str, Array]  # by column and bus, NaN where the file says nothing
    branches: set[tuple[str, int]] = field(default_factory=set)
    interfaces: list[Corridor] = field(default_factory=list)
    notes: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # with their lines


def parse_monitored(
    file: Path, lines: list[str], lookup: PsseLookup, sub_file: Path | None, encoding: str | None
) -> Monitored:
    """Return what the lines monitor, or raise an error with the line of the first fault."""
    check_entry_count(file.name, sum(1 for line in lines if line.lstrip()[:1].isalnum()))
    uses_subsystems = any("system" in line.lower() for line in lines)
    parser = _Parser(lookup, Scopes(lookup, Subsystems(sub_file if uses_subsystems else None, encoding, lookup)))
    for parser.line, line in enumerate(lines, 1):
        try:
            if (record := clean_record(line)) and not WITHOUT_EFFECT.fullmatch(record):
                check_commas(line, lookup)
                parser.read(record)
        except InputError as fault:
            raise error_at(file, parser.line, str(fault)) from None
    if parser.opened:
        raise error_at(file, parser.opened, "this list has no END. Is the file cut short?")
    if not parser.count:
        raise InputError(f"{file.name} monitors nothing. {KNOWN}")
    return parser.found


class _Parser:
    """A parser of one record after another. `opened` is the line of the list that is open, or 0."""

    def __init__(self, lookup: PsseLookup, scopes: Scopes) -> None:
        self._lookup, self._scopes, self._net = lookup, scopes, lookup.net
        self.found = Monitored({name: np.full(len(self._net.bus), np.nan) for two in COLUMNS.values() for name in two})
        self.line = self.opened = self._ended = self.count = 0
        self._interface: Corridor | None = None  # the one that is open

    def read(self, record: str) -> None:
        """Add what one record monitors, or open or close a list."""
        if record.lower() == "end":
            self._close()
            return
        if self._ended:
            raise InputError(f"PSS/E stops at the END on line {self._ended}. Remove that END, or everything after it.")
        kind, found = self._classify(record)
        if kind != "list":
            self.count += 1
        match kind:
            case "list" | "interface":
                self._interface = self._open_corridor(found) if kind == "interface" else None
                self.opened = self.line
            case "all":
                self.found.branches.update((name, row) for name in SIDES for row in self._net[name].index)
            case "voltage":
                self._read_voltage(found["check"].lower(), deque(split_words(found["scope"])), record)
            case "breakers":
                self._read_breakers(found)
            case "branch":
                self._read_branch(found)
            case _:
                self._read_several(found)

    def _close(self) -> None:
        """End the list that is open, or else the file."""
        if not self.opened and not self._ended:
            self._ended = self.line
        self.opened = 0
        self._interface = None

    def _classify(self, record: str) -> tuple[str, re.Match[str]]:
        """Return the record's key in `STATEMENTS`, and its match. Within a list, a branch needs no keywords."""
        for kind, pattern in STATEMENTS.items():
            if found := pattern.fullmatch(record):
                if self.opened and kind in ("list", "all", "interface", "voltage"):
                    raise InputError(f"the list of line {self.opened} needs an END before this.")
                return kind, found
        if not self.opened:
            raise InputError(f"{quoted(record)} cannot be read. {KNOWN}")
        for pattern in LISTED:
            if found := pattern.fullmatch(record):
                return "branch", found
        raise InputError(f"{quoted(record)} cannot be read. List a branch as: i j c.")

    def _read_branch(self, found: re.Match[str]) -> None:
        """Add one circuit, with its flow counted from its first bus."""
        buses = [unquote(found[end]) for end in "ijk" if found[end]]
        circuit = self._lookup.one("circuit", buses, found["id"] and unquote(found["id"]))
        self._note(circuit.doubt)
        self._add(circuit.elements, {self._lookup.bus(buses[0])})

    def _read_several(self, found: re.Match[str]) -> None:
        """Add the branches in a subsystem, or its ties."""
        if self._interface and found["target"].lower() != "tie":
            raise InputError("the branches in a subsystem have no direction. An interface takes its TIES.")
        items, inside = self._scopes.chosen(found, KNOWN, in_service=False)
        self._note("" if items else "this matches no branch.")
        self._add([element for item in items for element in item.elements], inside)

    def _read_breakers(self, found: re.Match[str]) -> None:
        """Check where the breakers are said to be. They are switches in the net, and those have no limit to keep."""
        if self._interface:
            raise InputError("the breakers in a subsystem have no direction. An interface takes its TIES.")
        switches = self._net.switch
        if found["scope"]:
            is_inside = self._scopes.buses(deque(split_words(found["scope"])), found[0], KNOWN)
            switches = switches[switches.bus.isin(self._net.bus.index[is_inside])]
        if len(switches):
            self._note("these breakers are switches in the net, whose flows are not limited.")

    def _open_corridor(self, found: re.Match[str]) -> Corridor:
        """Begin an interface. Its first rating holds in the intact grid, and the lower of B and C after an outage."""
        name, ratings = unquote(found["name"]), [float(word) for word in (found["ratings"] or "0").split()]
        if min(ratings) < 0 or max(ratings) == np.inf:
            raise InputError("an interface's rating must be a finite number, zero or more.")
        for earlier in self.found.interfaces:
            if earlier.name == name:
                raise InputError(f"the name {quoted(name)} is already used on line {earlier.line}.")
        normal, outage = ratings[0] or np.nan, min(filter(None, ratings[1:3]), default=np.nan)
        self._note("" if any(ratings) else "the interface has no RATING, so its flow is reported and not limited.")
        self.found.interfaces.append(Corridor(self.line, name, (normal, outage), []))
        return self.found.interfaces[-1]

    def _add(self, elements: Iterable[Element], start: set[int]) -> None:
        """Add branches to the monitored ones, or to the open interface, whose power flows from the `start` buses."""
        for table, row, circuit in elements:
            if not self._interface:
                self.found.branches.add((table, row))
                continue
            if circuit is not None:
                self._note("the net has this circuit in one row with others (parallel > 1), and all of them count.")
            own = [
                (table, row, side) for side, column in SIDES[table].items() if self._net[table].at[row, column] in start
            ]
            self._interface.ends.extend(end for end in own if circuit is None or end not in self._interface.ends)

    def _read_voltage(self, check: str, words: deque[str], record: str) -> None:
        """Read a range or a deviation for some buses. Where several records concern a bus, the tightest holds."""
        if [word.lower() for word in list(words)[:2]] == ["all", "buses"]:
            words, chosen = deque(list(words)[2:]), np.ones(len(self._net.bus), bool)
        else:
            chosen = self._scopes.buses(words, record, KNOWN, until=re.compile(NUMBER))
        self._note("" if chosen.any() else "this matches no bus.")
        if check == "limit" and not words:  # the buses' own limits, which hold anyway
            return
        if check == "limit" or not 1 <= len(words) <= 2 or not all(re.fullmatch(NUMBER, word) for word in words):
            raise InputError(f"{quoted(record)} must end with one or two numbers in pu, written like 0.95.")
        first, second = (float(word) or np.nan for word in [*words, "0"][:2])
        if any(value < 0 or value > LARGEST_PU[check] for value in (first, second)):
            raise InputError(f"{quoted(record)} takes pu from 0 to {LARGEST_PU[check]:g}, and not percent or kV.")
        for column, value in zip(COLUMNS[check], (first, second), strict=True):
            own = self.found.voltages[column]
            tighter = np.fmax if column.startswith("min") else np.fmin
            own[chosen] = tighter(own[chosen], value)
        if np.greater(*(self.found.voltages[column] for column in COLUMNS["range"])).any():
            raise InputError(f"{quoted(record)} puts a lower limit above an upper one. The lower comes first.")

    def _note(self, text: str) -> None:
        if text and self.line not in self.found.notes[text]:
            self.found.notes[text].append(self.line)
