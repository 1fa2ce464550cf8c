"""Gathers a file's outages into contingencies, and its faults into one error."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.contingency import BASE_CASE, ELEMENTS, Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import listing, quoted, warn

LIMIT_MB = 20
MAX_ENTRIES = 100_000
MAX_REPORTED_FAULTS = 10


class Element(NamedTuple):
    table: str
    row: int
    circuit: int | None = None  # one of the circuits of a row with parallel > 1


def check_entry_count(origin: str, count: int) -> None:
    if count > MAX_ENTRIES:
        raise InputError(f"{origin} has more than the limit of {MAX_ENTRIES:,} entries. Split it.")


class Outages:
    def __init__(self, origin: str, net: pandapowerNet, line_word: str = "line") -> None:
        self._origin, self._net, self._line_word = origin, net, line_word
        self._lost: dict[str, dict[Element, int]] = defaultdict(dict)
        self._faults: list[str] = []

    @contextmanager
    def reading(self, line: int) -> Iterator[None]:
        """Notes a fault with its line and carries on, so that one run shows the user several."""
        try:
            yield
        except InputError as fault:
            self._faults.append(f"{self._origin}, {self._line_word} {line}: {fault}")
        if len(self._faults) >= MAX_REPORTED_FAULTS:
            raise InputError("\n".join([*self._faults, "Reading stopped here; there may be more."]))

    def add(self, name: str, element: Element, line: int) -> None:
        if name == BASE_CASE:
            raise InputError(f"the name {BASE_CASE!r} stands for the intact grid in results. Rename the contingency.")
        self._lost[name].setdefault(element, line)

    def contingencies(self) -> list[Contingency]:
        found = []
        for name, lost in self._lost.items():
            with self.reading(min(lost.values())):
                found.append(self._contingency(name, list(lost)))
        if self._faults:
            raise InputError("\n".join(self._faults))
        if not found:
            raise InputError(f"{self._origin} lists no contingency. For a run without any, pass [].")
        self._warn_of_idle_elements()
        return found

    def _contingency(self, name: str, lost: list[Element]) -> Contingency:
        rows = defaultdict(list)
        for element in lost:
            rows[element.table].append(element.row)
        circuits = Counter((element.table, element.row) for element in lost if element.circuit is not None)
        if all(count == self._net[table].parallel.at[row] for (table, row), count in circuits.items()):
            return Contingency(name, rows)
        if max(circuits.values()) > 1:
            raise InputError(
                f"{quoted(name)} can take one circuit of each row with parallel > 1, or all of them, but no mix. "
                "Give these circuits rows of their own in the net."
            )
        return Contingency(name, rows, one_circuit=True)

    def _warn_of_idle_elements(self) -> None:
        idle = {
            (table, row)
            for table in ELEMENTS
            for row, is_on in self._net[table]["closed" if table == "switch" else "in_service"].items()
            if not is_on
        }
        lines = sorted(line for lost in self._lost.values() for element, line in lost.items() if element[:2] in idle)
        if lines:
            warn(
                f"{self._origin}, {self._line_word}{'s' * (len(lines) > 1)} {listing(lines)}: "
                "the element is already out of service, so losing it changes nothing."
            )
