"""Choose the switchings that are worth a linear SCOPF, by their first-order gains."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest

import numpy as np

from pandapower_scopf.adapter.decisions import Move
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.adapter.topology import Split, Toggle
from pandapower_scopf.decisions.outcome import Outcome
from pandapower_scopf.decisions.switching.connectivity import Connectivity, find_closing_nodes
from pandapower_scopf.decisions.switching.gains import Gains, find_branch_powers, find_gains
from pandapower_scopf.decisions.switching.marks import Marks
from pandapower_scopf.decisions.switching.partings import list_partings
from pandapower_scopf.grid.arrays import Array, is_same, largest
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.tuning import decisions as tuning

NO_GAIN = 1e-9


class Shortlist:
    """The candidates beside the best outcome so far. They are listed in its first period that has an answer."""

    def __init__(self, marks: Marks, best: Outcome) -> None:
        number, first = next((number, solved) for number, solved in enumerate(best.periods) if solved)
        self._net, grid, taken = best.posed.nets[number], first.grid, best.decisions.switchings
        toggles = [toggle for toggle in marks.toggles if toggle not in taken]
        split_buses = {action.bus for action in taken if isinstance(action, Split)}
        buses = [bus for bus in marks.buses if bus not in split_buses]
        self._carried = np.abs(find_branch_powers(PowerFlow(grid, first.point).before)[:, 0])
        self._partings = list_partings(grid, [each for each in toggles if not each.closes], buses, self._carried)
        self._connectivity = Connectivity(first.period)

        switch, closings = Table(self._net, "switch"), [toggle for toggle in toggles if toggle.closes]
        switch_buses = np.column_stack([switch.bus(), switch.rows_in("element", "bus", switch.text("et") == "b")])
        nodes = find_closing_nodes(grid, closings, switch_buses)
        joins = (nodes[:, 0] != nodes[:, 1]) & grid.intact.live[nodes].all(axis=1)
        self._closings, self._closing_nodes = [closings[k] for k in np.flatnonzero(joins)], nodes[joins]
        self._gains = self._add_up_gains(best, first)

    def choose(self, keep_radial: bool, n_left: int) -> list[Move]:
        """Take turns among the partings that relieve most, those that save most, and the closings."""
        n_partings, (saving, relief) = len(self._partings.site), self._gains
        closings = np.lexsort([-saving[n_partings:], -relief[n_partings:]])
        closing_moves = self._list_exchanges(closings) if keep_radial else ((self._closings[k],) for k in closings)
        queues = self._list_partings(relief[:n_partings]), self._list_partings(saving[:n_partings]), closing_moves
        chosen: dict[Move, None] = {}
        for move in chain.from_iterable(zip_longest(*queues)):
            if move and len(move) <= n_left:
                chosen[move] = None
            if len(chosen) == tuning.ESTIMATED_SWITCHINGS:
                break
        return list(chosen)

    def _add_up_gains(self, best: Outcome, first: PeriodSolution) -> Gains:
        """Sum the gains over the periods whose nodes are numbered as those of the first."""
        total = np.zeros((2, len(self._partings.site) + len(self._closings)))
        for solved, weight in zip(best.periods, best.posed.weights, strict=True):
            if solved and is_same(solved.grid.intact.wiring, first.grid.intact.wiring):
                gains = find_gains(solved, self._partings, self._closing_nodes)
                total += weight * gains.saving, gains.relief
        return Gains(*total)

    def _list_partings(self, gain: Array) -> Iterator[Move]:
        """Yield the partings that gain and make no spur, the best first, and only a few of each bus."""
        partings, n_taken = self._partings, Counter[int]()
        for way in largest(gain, len(gain), above=NO_GAIN).tolist():
            if n_taken[site := int(partings.site[way])] < tuning.SPLITS_PER_BUS:
                branches, units = partings.branches[[way]], partings.units[[way]]
                ends = (2 * branches.indices + (branches.data < 0))[branches.data != 0]
                if not self._connectivity.makes_spur(ends, units.indices[units.data != 0]):
                    n_taken[site] += 1
                    yield (partings.make_action(self._net, way),)

    def _list_exchanges(self, closings: Sequence[int] | Array) -> Iterator[Move]:
        """Yield each closing with an opening that parts its loop again. Every tie gets its best before any its next."""
        by_tie = [islice(self._pair_with_openings(k), tuning.OPENINGS_PER_TIE) for k in closings]
        return filter(None, chain.from_iterable(zip_longest(*by_tie)))

    def _pair_with_openings(self, closing: int) -> Iterator[tuple[Toggle, Toggle]]:
        loop, openings = set(self._connectivity.find_loop(self._closing_nodes[closing]).tolist()), []
        for site in self._partings.sites:
            branches = site.feeders[0].ends // 2
            on_loop = [branch for branch in branches.tolist() if branch in loop]
            if site.toggle and len(on_loop) == 1:
                openings.append((self._carried[on_loop[0]], site.toggle))
        return ((opening, self._closings[closing]) for _, opening in sorted(openings))
