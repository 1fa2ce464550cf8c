"""The discrete decisions of a study, and what they do to its nets and its contingencies."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.orders import NO_COMMITMENT, Commitment
from pandapower_scopf.adapter.topology import Action, Cell, Split, Toggle, check_rows, list_second_bars, write_cell
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError

CANDIDATE_COLUMNS = ("construction_cost", "replaces")

Move = tuple[Action, ...]  # one action, or those that are allowed only together


class Build(NamedTuple):
    """A candidate for reinforcement."""

    element: str
    row: int  # the index in the element's table
    cost: float
    replaces: int | None = None

    @property
    def toggles(self) -> list[Toggle]:
        gone = [] if self.replaces is None else [Toggle(self.element, self.replaces, closes=False)]
        return [Toggle(self.element, self.row, closes=True), *gone]


@dataclass(frozen=True)
class Decisions:
    """How the intact grid differs from the user's net."""

    builds: frozenset[Build] = frozenset()
    moves: tuple[Move, ...] = ()  # the preventive switchings, in the order in which they were found
    commitment: Commitment = NO_COMMITMENT
    keeps_replaced: bool = False  # only in the grid that all estimates of a reinforcement start from

    @property
    def switchings(self) -> list[Action]:
        return [action for move in self.moves for action in move]

    @property
    def actions(self) -> list[Action]:
        toggles = (toggle for build in sorted(self.builds, key=lambda build: build[:2]) for toggle in build.toggles)
        return [*(toggle for toggle in toggles if toggle.closes or not self.keeps_replaced), *self.switchings]

    def apply_to_copy(self, net: pandapowerNet) -> pandapowerNet:
        """Return the net with its changed topology. It shares the tables that stay the same."""
        changed = copy.copy(net)
        self.write(changed)
        return changed

    def write(self, net: pandapowerNet) -> None:
        """Change the net. What is built is then no candidate any more."""
        for action in self.actions:
            action.write(net)
        for build in self.builds:
            for column in net[build.element].columns.intersection(CANDIDATE_COLUMNS):
                write_cell(net, Cell(build.element, build.row, column), np.nan)

    def check_fits(self, net: pandapowerNet, last_bus: int) -> None:
        """Refuse a net that lacks a row to change, or has another bus in the place of a second bar."""
        for action in self.actions:
            check_rows(net, action)
        if any(isinstance(action, Split) for action in self.switchings):
            added = net.bus.index[net.bus.index > last_bus]
            if net.bus.index.max() < last_bus or len(added.difference(list_second_bars(net))):
                raise InputError(
                    "net.bus has other rows than when it was solved, so a split bus would get another index than in "
                    "the result. Apply a result to the net that it came from."
                )

    def adapt_contingencies(
        self, net: pandapowerNet, listed: Sequence[Contingency], is_n_minus_1: bool
    ) -> list[Contingency]:
        """Return the contingencies of the changed net, so that no change escapes an outage.

        A bus is lost with both of its bars, and a replacement is lost in place of the old element. Under "n-1", each
        branch that comes into service is an outage too.
        """
        heirs: dict[tuple[str, int | None], list[int]] = {}
        for build in sorted(self.builds) if not is_n_minus_1 else ():
            heirs.setdefault((build.element, build.replaces), []).append(build.row)
        splits = [action for action in self.switchings if isinstance(action, Split)]
        for number, split in enumerate(splits, 1):
            heirs["bus", split.bus] = [int(net.bus.index.max()) + number]
        adapted = {entry.name: _add_heirs(entry, heirs) for entry in listed}
        for action in self.actions if is_n_minus_1 else ():
            if isinstance(action, Toggle) and action.closes and action.element in ("line", "trafo"):
                name = f"{action.element} {action.index}"
                adapted[name] = Contingency(name, {action.element: [action.index]}, one_circuit=True)
        for build in self.builds if is_n_minus_1 and not self.keeps_replaced else ():
            adapted.pop(f"{build.element} {build.replaces}", None)
        return list(adapted.values())


def _add_heirs(entry: Contingency, heirs: Mapping[tuple[str, int | None], list[int]]) -> Contingency:
    if not any((table, row) in heirs for table, rows in entry.elements.items() for row in rows):
        return entry
    elements = {
        table: [*rows, *(heir for row in rows for heir in heirs.get((table, row), ()))]
        for table, rows in entry.elements.items()
    }
    return replace(entry, elements=elements)


class Worth(NamedTuple):
    """What would be lost without one move or one investment."""

    saving: float = np.nan
    secures: tuple[tuple[int, str], ...] = ()  # the row of each period, and the outage or `BASE_CASE`


@dataclass(frozen=True)
class Decided:
    """The decisions of an answer, with what each is worth."""

    decisions: Decisions = Decisions()
    worths: Mapping[Move | Build, Worth] = field(default_factory=dict)
    is_held_back: bool = False  # something fails, and the units' earlier starts and stops may be to blame


NOTHING_DECIDED = Decided()
