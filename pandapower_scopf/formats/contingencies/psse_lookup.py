"""Finds elements the way PSS/E names them: by their buses and a circuit or unit identifier."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.contingency import BUS_COLUMNS
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element
from pandapower_scopf.formats.messages import listing, quoted
from pandapower_scopf.formats.text import tidy

BRANCH_TABLES = ("line", "trafo", "impedance", "trafo3w")
UNIT_TABLES = ("ext_grid", "gen", "sgen")
DEFAULT_IDENTIFIER = "1"
NAME_AND_KV = re.compile(r"(?P<name>.*?) ?(?P<kv>\d+\.?\d*)")


class Candidate(NamedTuple):
    source_row: float
    identifier: str
    element: Element


class PsseLookup:
    """`branch` and `unit` also tell whether they chose among several by counting, for want of identifiers."""

    def __init__(self, net: pandapowerNet) -> None:
        self._net = net
        self._candidates: dict[tuple[int, ...], list[Candidate]] = defaultdict(list)
        for table in BRANCH_TABLES + UNIT_TABLES:
            for buses, candidate in _candidates(table, net[table]):
                self._candidates[buses].append(candidate)

    def branch(self, buses: list[str], circuit: str | None) -> tuple[Element, bool]:
        return self._pick(buses, circuit, "circuit", f"between buses {' and '.join(buses)}")

    def unit(self, bus: str, unit: str | None) -> tuple[Element, bool]:
        return self._pick([bus], unit, "unit", f"at bus {bus}")

    def bus(self, text: str) -> int:
        found = self._by_number.get(text.lstrip("0") or "0", []) if text.isdecimal() else self._named(text)
        if not found:
            raise InputError(f"the net has no bus {quoted(text)}.")
        if len(found) > 1:
            raise InputError(f"bus {quoted(text)} matches several rows of net.bus: {listing(found)}.")
        return found[0]

    def _pick(self, buses: list[str], identifier: str | None, kind: str, place: str) -> tuple[Element, bool]:
        candidates = self._candidates.get(tuple(sorted(map(self.bus, buses))), [])
        if not candidates:
            raise InputError(f"the net has no {kind} {place}.")
        candidates = sorted(candidates, key=lambda candidate: candidate.source_row)
        known = [candidate.identifier for candidate in candidates]
        is_counted = not any(known)
        if is_counted:
            known = [str(count) for count in range(1, len(candidates) + 1)]
        if identifier is None and len(candidates) == 1:
            return candidates[0].element, False
        wanted = _identifier(identifier or DEFAULT_IDENTIFIER)
        found = [candidate.element for candidate, own in zip(candidates, known, strict=True) if own == wanted]
        if len(found) == 1 and not (identifier is None and is_counted):
            return found[0], is_counted and len({candidate.element[:2] for candidate in candidates}) > 1
        choices = listing(
            f"{own or '?'} ({candidate.element.table} {candidate.element.row})"
            for candidate, own in zip(candidates, known, strict=True)
        )
        if found:
            raise InputError(f"this matches several {kind}s {place}: {choices}. Say which, by a unique identifier.")
        raise InputError(
            f"the net has no {kind} {quoted(wanted)} {place}, only {choices}. "
            "Other identifiers go in a column source_id."
        )

    @cached_property
    def _by_number(self) -> dict[str, list[int]]:
        bus = self._net.bus
        if "source_bus" in bus:
            return _grouped(bus.source_bus)
        names = bus["name"].dropna().map(tidy)
        if any(name.isdecimal() and int(name) != index for index, name in names.items()):
            raise InputError(
                "the names of the net's buses are numbers that differ from its index, so a bus number could mean "
                "either. Set net.bus['source_bus'] to net.bus.name or to net.bus.index."
            )
        return _grouped(bus.index.to_series())

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        return _grouped(self._net.bus["name"])

    def _named(self, text: str) -> list[int]:
        """By name, or by PSS/E's extended name, which ends with the base voltage."""
        text = text.casefold()
        if text in self._by_name or not (parts := NAME_AND_KV.fullmatch(text)):
            return self._by_name.get(text, [])
        vn_kv = self._net.bus.vn_kv
        return [row for row in self._by_name.get(parts["name"], []) if np.isclose(vn_kv.at[row], float(parts["kv"]))]


def _grouped(values: pd.Series) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for row, value in values.dropna().items():
        rows[tidy(value).casefold()].append(row)
    return rows


def _identifier(value: Any) -> str:
    text = "" if pd.isna(value) else tidy(value).upper()
    return str(int(text)) if text.isdecimal() and len(text) <= 2 else text


def _candidates(table: str, rows: pd.DataFrame) -> Iterator[tuple[tuple[int, ...], Candidate]]:
    columns = rows.reindex(columns=["source_row", "source_bus", "source_id", "parallel"])
    all_buses = rows[list(BUS_COLUMNS[table])].to_numpy().tolist()
    for buses, (index, source_row, source_bus, identifier, parallel) in zip(
        all_buses, columns.itertuples(), strict=True
    ):
        if table == "sgen" and pd.isna(source_row) and pd.notna(source_bus):
            continue  # A negative load of the case is no unit.
        order = np.inf if pd.isna(source_row) else source_row
        for circuit in range(int(parallel)) if parallel > 1 else [None]:
            yield tuple(sorted(buses)), Candidate(order, _identifier(identifier), Element(table, index, circuit))
