"""Gather a file's outages into contingencies, and its faults into one error."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.contingency import BASE_CASE, ELEMENTS, Change, Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import listing, quoted, warn
from pandapower_scopf.wording import plural

LIMIT_MB = 20
MAX_ENTRIES = 100_000
MAX_REPORTED_FAULTS = 10
SKIP_HINT = "skip_unsupported=True passes over the contingencies that cannot be modelled in this net, and names each."


class Element(NamedTuple):
    """A row of the net that an entry of a file names."""

    table: str
    row: int
    circuit: int | None = None  # one of the circuits of a row with parallel > 1


def check_entry_count(origin: str, count: int) -> None:
    if count > MAX_ENTRIES:
        raise InputError(f"{origin} has more than the limit of {MAX_ENTRIES:,} entries. Split it.")


class Outages:
    """The outages, faults and notes that a reader has found in one file so far."""

    def __init__(self, origin: str, net: pandapowerNet, skip_unsupported: bool, line_word: str = "line") -> None:
        self.origin, self.net = origin, net
        self._skip_unsupported, self._line_word = skip_unsupported, line_word
        self._lost: dict[str, dict[Element, int]] = defaultdict(dict)
        self._changes: dict[str, dict[int, Change]] = defaultdict(dict)  # by line
        self._first_lines: dict[str, int] = {}
        self._faults: list[str] = []
        self._can_skip_a_fault = False
        self._passed_over: dict[tuple[str, bool], str] = {}
        self._notes: dict[str, list[int]] = defaultdict(list)

    @contextmanager
    def collect_faults(self, line: int) -> Iterator[None]:
        """Note a fault with its line and carry on, so that one run shows the user several."""
        try:
            yield
        except InputError as fault:
            if len(self._faults) > MAX_REPORTED_FAULTS:  # the whole message, from a context within this one
                raise
            self._add_fault(line, fault)

    @contextmanager
    def collect_unsupported(self, line: int, name: str, is_contingency: bool = True) -> Iterator[None]:
        """Note the fault of an entry that is sound but cannot be modelled, or pass that entry over if so asked."""
        try:
            yield
        except InputError as fault:
            if self._skip_unsupported:
                self.pass_over(line, name, str(fault), is_contingency)
            else:
                self._can_skip_a_fault = True
                self._add_fault(line, fault)

    def add(self, name: str, elements: Iterable[Element], line: int) -> None:
        """Add lost elements to the contingency of this name."""
        if name == BASE_CASE:
            raise InputError(f"the name {BASE_CASE!r} stands for the intact grid in results. Rename the contingency.")
        for element in elements:
            self._lost[name].setdefault(element, line)
            self._first_lines.setdefault(name, line)

    def change(self, name: str, change: Change, line: int) -> None:
        """Add a change of power to the contingency of this name."""
        self.add(name, (), line)
        self._changes[name][line] = change
        self._first_lines.setdefault(name, line)

    def pass_over(self, line: int, name: str, reason: str, is_contingency: bool = True) -> None:
        self._passed_over.setdefault((name, is_contingency), f"  {name!r} ({self._line_word} {line}): {reason}")

    def note(self, line: int, text: str) -> None:
        """Note a doubt about a line, unless it is empty. Each text gives one warning, with its lines."""
        if text:
            self._notes[text].append(line)

    def finish(self) -> list[Contingency]:
        """Return the contingencies and give the warnings, or raise one error with all faults."""
        found = []
        for name, line in self._first_lines.items():
            if (name, True) not in self._passed_over:
                with self.collect_unsupported(line, name):
                    found.append(self._build_contingency(name, list(self._lost[name])))
        if self._faults:
            raise InputError(self._describe_faults())
        passed_over = list(self._passed_over.values())
        if not found and passed_over:
            lines = [f"{self.origin} lists no contingency that can be used:", *passed_over[:MAX_REPORTED_FAULTS]]
            raise InputError("\n".join(lines))
        if not found:
            raise InputError(f"{self.origin} lists no contingency. For a run without any, pass [].")
        if passed_over:
            warn("\n".join([f"{self.origin}: {len(passed_over):,} passed over, and so not studied:", *passed_over]))
        self._note_idle_elements(found)
        for text, numbers in self._notes.items():
            numbers = sorted(set(numbers))
            warn(f"{self.origin}, {plural(self._line_word, len(numbers))} {listing(numbers)}: {text}")
        return found

    def _add_fault(self, line: int, fault: InputError) -> None:
        self._faults.append(f"{self.origin}, {self._line_word} {line}: {fault}")
        if len(self._faults) >= MAX_REPORTED_FAULTS:
            self._faults.append("Reading stopped here; there may be more.")
            raise InputError(self._describe_faults())

    def _describe_faults(self) -> str:
        return "\n".join([*self._faults, *([SKIP_HINT] if self._can_skip_a_fault else [])])

    def _build_contingency(self, name: str, lost: list[Element]) -> Contingency:
        """Return one contingency. Of rows with parallel circuits it must take all circuits, or one of each."""
        rows = defaultdict(list)
        for element in lost:
            rows[element.table].append(element.row)
        changes = [self._place_in_order(name, line, change) for line, change in self._changes[name].items()]
        circuits = Counter((element.table, element.row) for element in lost if element.circuit is not None)
        if all(count == self.net[table].parallel.at[row] for (table, row), count in circuits.items()):
            return Contingency(name, rows, changes=changes)
        if max(circuits.values()) > 1:
            raise InputError(
                f"{quoted(name)} can take one circuit of each row with parallel > 1, or all of them, but no mix. "
                "Give these circuits rows of their own in the net."
            )
        return Contingency(name, rows, one_circuit=True, changes=changes)

    def _place_in_order(self, name: str, line: int, change: Change) -> Change:
        """Return the change as it acts at its line.

        Records act one after another, so a unit that a later one removes has had its share of the change.
        """
        lost_at = {(element.table, element.row): at for element, at in self._lost[name].items()}
        if not any(lost_at.get((table, row), 0) > line for table, rows in change.elements.items() for row in rows):
            return change
        still_running = {
            table: [row for row in rows if lost_at.get((table, row), line) >= line]
            for table, rows in change.elements.items()
        }
        return replace(change, elements=still_running, before_outage=True)

    def _note_idle_elements(self, found: list[Contingency]) -> None:
        """Note the lines whose elements are all out of service already."""
        idle = {
            (table, row)
            for table in ELEMENTS
            for row, is_on in self.net[table]["closed" if table == "switch" else "in_service"].items()
            if not is_on
        }
        for contingency in found:
            lost = self._lost[contingency.name]
            # One record can stand for several rows, such as all loads of a bus.
            effective = {line for element, line in lost.items() if (element.table, element.row) not in idle}
            for line in set(lost.values()) - effective:
                self.note(line, "the element is already out of service, so losing it changes nothing.")
