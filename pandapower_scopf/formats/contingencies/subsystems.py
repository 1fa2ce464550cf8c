"""Read the sets of buses that a PSS/E `.sub` file defines."""

from __future__ import annotations

import re
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import LIMIT_MB, check_entry_count
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import clean_record, split_words, unquote
from pandapower_scopf.formats.messages import error_at, listing, quoted, warn
from pandapower_scopf.formats.text import decode_lines, read_bytes
from pandapower_scopf.grid.arrays import Array

SINGLE = {"area": "area", "zone": "zone", "owner": "owner", "bus": "bus", "kv": "vn_kv"}
RANGE = {"areas": "area", "zones": "zone", "owners": "owner", "buses": "bus", "busrange": "bus", "kvrange": "vn_kv"}
NUMBER = re.compile(r"\d+\.?\d*|\.\d+", re.ASCII)
KV_TOLERANCE = 1e-4  # for voltages that were once single precision


class Selector(NamedTuple):
    """A condition on buses, such as AREA 5 or KVRANGE 100 800."""

    column: str
    values: list[str]  # one, or the two ends of a range


@dataclass
class Definition:
    """A subsystem: the buses that meet a `loose` selector or one of the `joins`, and no `skipped` one."""

    line: int
    loose: list[Selector] = field(default_factory=list)
    joins: list[list[Selector]] = field(default_factory=list)
    skipped: list[Selector] = field(default_factory=list)
    fault: InputError | None = None  # matters only if the subsystem is used


def take_selector(words: deque[str]) -> Selector | None:
    """Remove a selector, such as AREAS 1 5, from the front of the words and return it, if one stands there."""
    keyword = words[0].lower()
    if keyword not in SINGLE and keyword not in RANGE:
        return None
    words.popleft()
    count = 1 if keyword in SINGLE else 2
    values = [unquote(words.popleft()) for _ in range(min(count, len(words)))]
    if len(values) < count or not (keyword == "bus" or all(map(NUMBER.fullmatch, values))):
        raise InputError(f"{keyword.upper()} takes {'one number' if count == 1 else 'two numbers'}.")
    if count == 2 and float(values[0]) > float(values[1]):
        raise InputError(f"{keyword.upper()} takes the lower end first.")
    return Selector((SINGLE | RANGE)[keyword], values)


class Subsystems:
    """The subsystems of a `.sub` file, as masks over `net.bus`."""

    def __init__(self, path: Path | None, encoding: str | None, lookup: PsseLookup) -> None:
        self._path, self._lookup = path, lookup
        self._definitions = _Parser(path).parse(encoding) if path else {}
        self._masks: dict[str, Array] = {}
        self._columns: dict[str, Array] = {}

    def named(self, name: str) -> Array:
        """Return the buses of the subsystem with this name."""
        if self._path is None:
            raise InputError(
                f"subsystem {quoted(name)} takes a .sub file. Put one of the same name beside this file or pass "
                "subsystems=path. For outages, n_minus_1(net) lists the single ones of the whole net."
            )
        if (definition := self._definitions.get(key := name.upper())) is None:
            known = listing(map(quoted, self._definitions)) or "none"
            raise InputError(f"{self._path.name} has no subsystem {quoted(name)}. It has: {known}.")
        if definition.fault:
            raise InputError(str(definition.fault))
        if key not in self._masks:
            joined = (self.joined(selectors) for selectors in definition.joins if selectors)
            self._masks[key] = self._unite([self._unite(map(self._select, definition.loose)), self._unite(joined)])
            self._masks[key] &= ~self._unite(map(self._select, definition.skipped))
            if {"vn_kv"} < {selector.column for selector in definition.loose}:
                warn(
                    f"{self._path.name}, line {definition.line}: the kV range adds its buses to subsystem "
                    f"{quoted(name)}. To narrow the subsystem to that range, put the records in JOIN ... END."
                )
        return self._masks[key]

    def joined(self, selectors: list[Selector]) -> Array:
        """Return the buses that meet one selector of each sort."""
        sorts = defaultdict(list)
        for selector in selectors:
            sorts[selector.column].append(selector)
        return np.all([self._unite(map(self._select, sort)) for sort in sorts.values()], axis=0)

    def _unite(self, masks: Iterable[Array]) -> Array:
        found = np.zeros(len(self._lookup.net.bus), bool)
        for mask in masks:
            found |= mask
        return found

    def _select(self, selector: Selector) -> Array:
        """Return the buses that meet one selector."""
        column, values = selector
        buses = self._lookup.net.bus
        if column == "bus" and len(values) == 1:
            return buses.index.to_numpy() == self._lookup.bus(values[0])
        if column not in self._columns:
            given = self._lookup.bus_numbers() if column == "bus" else buses.get(column, pd.Series())
            self._columns[column] = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
        if np.isnan(own := self._columns[column]).all():
            raise InputError(f"the net's buses have no {column} numbers. Put them in net.bus['{column}'].")
        return (own >= float(values[0]) - KV_TOLERANCE) & (own <= float(values[-1]) + KV_TOLERANCE)


class _Parser:
    """A parser of a `.sub` file. Several statements may share a line, as in SUBSYSTEM A AREA 5 END."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._definitions: dict[str, Definition] = {}
        self._open: list[list[Selector]] = []  # of the subsystem, and of a JOIN within it
        self._current = Definition(0)

    def parse(self, encoding: str | None) -> dict[str, Definition]:
        """Return the file's subsystems by name."""
        lines = decode_lines(self._path, read_bytes(self._path, LIMIT_MB), encoding, comment="/")
        check_entry_count(self._path.name, sum(1 for line in lines if line.lstrip()[:1].isalnum()))
        for number, line in enumerate(lines, 1):
            try:
                words = deque(split_words(clean_record(line)) if line else ())
                while words:
                    self._read_statement(words, number)
            except InputError as fault:
                raise error_at(self._path, number, str(fault)) from None
        if self._open:
            raise error_at(self._path, self._current.line, "this subsystem has no END. Is the file cut short?")
        return self._definitions

    def _read_statement(self, words: deque[str], line: int) -> None:
        """Take one statement from the front of the words."""
        if self._open and (selector := take_selector(words)):
            self._open[-1].append(selector)
            return
        word = words.popleft()
        keyword = word.lower()
        if keyword == "end":
            del self._open[-1:]
        elif keyword in ("subsystem", "system"):
            self._begin(unquote(words.popleft()).upper() if words else "", line)
        elif not self._open:
            raise InputError(f"{quoted(word)} stands outside SUBSYSTEM name ... END. Put COM before a note.")
        elif keyword == "join" and len(self._open) == 1:
            if words and words[0].lower() not in (*SINGLE, *RANGE):
                words.popleft()  # the group's name
            self._open.append([])
            self._current.joins.append(self._open[-1])
        elif keyword == "skip" and words and (selector := take_selector(words)):
            self._current.skipped.append(selector)
        else:
            if keyword != "scale":  # which concerns transfers, not the set of buses
                problem = (
                    f"{quoted(word)} cannot be read. Known are AREA, ZONE, OWNER, BUS, KV, their ranges, and JOIN."
                )
                self._current.fault = self._current.fault or error_at(self._path, line, problem)
            if keyword == "participate":
                self._open.append([])
            words.clear()

    def _begin(self, name: str, line: int) -> None:
        """Open a subsystem, which needs a new name."""
        if self._open:
            raise InputError(f"the subsystem of line {self._current.line} needs an END before the next one begins.")
        if not name:
            raise InputError("the subsystem needs a name.")
        if name in self._definitions:
            raise InputError(f"the name {quoted(name)} is already used on line {self._definitions[name].line}.")
        self._current = self._definitions[name] = Definition(line)
        self._open.append(self._current.loose)
