"""List the switchings that are worth a power flow, the most promising first.

A *toggle* is one element that may open or close. A *part* is a connected piece of the grid, which is alive or dead.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest, mask_of, sum_by
from pandapower_scopf.grid.model import Dispatch
from pandapower_scopf.grid.switching import Fault, Switchboard, Switched, Toggles
from pandapower_scopf.security.losses import drawing_units
from pandapower_scopf.security.severity import Attempt, Severity
from pandapower_scopf.security.switching_relief import ReliefEstimate
from pandapower_scopf.tuning.security import ENOUGH_RELIEF


class Relieving(NamedTuple):
    """Single switchings against some violations."""

    keeping_load: list[int]  # the most promising first
    dropping_load: list[int]  # openings that cut off resupplied load and may be enough, the least load first


class _Bridges(NamedTuple):
    """By toggle: what opening it cuts off, if it is the only way there."""

    is_bridge: Array
    cuts_supply: Array  # of a unit that draws power and that the outage has left supplied
    dropped_load: Array
    relief: Array


class Candidates:
    """The next switchings from one topology."""

    def __init__(self, board: Switchboard, dispatch: Dispatch, fault: Fault, outage: Switched) -> None:
        graph, units = board.graph, board.grid.units
        self.board, self.grid, self.graph, self.fault = board, board.grid, graph, fault
        self.blocks = graph.toggled(fault.blocks, outage.toggles)
        tripped_slacks = np.flatnonzero(np.isin(graph.slacks, outage.units))  # a parted slack may have tripped
        self.blocks[graph.first_feed + tripped_slacks] += 1
        self.part = graph.parts(self.blocks)
        self.injection = np.where(fault.unit_on, dispatch.p + 1j * dispatch.q, 0)
        self.load = np.where(units.is_load, np.maximum(-self.injection.real, 0), 0.0)
        self.draws = drawing_units(self.grid, dispatch)
        # An island that a gen has taken over is alive without the source.
        self.roots = [graph.source, *units.bus[outage.new_slacks]]
        self.live = mask_of(self.part[self.roots], len(self.part))[self.part]
        unused = fault.usable & ~mask_of(np.array(outage.toggles, np.int64), len(fault.usable))
        has_live_side = self.live[graph.edges[graph.edge]].any(axis=1)
        blocked = self.blocks[graph.edge]
        self.openings = np.flatnonzero(unused & graph.opens & (blocked == 0) & has_live_side)
        self.closings = np.flatnonzero(unused & ~graph.opens & (blocked == 1) & has_live_side)
        self._all_closings = np.flatnonzero(unused & ~graph.opens & (blocked == 1))
        self._part_load = self._by_part(self.load)

    def find_resupplying(self) -> list[Toggles]:
        """Return the closings that reach cut-off load, the most load first."""
        gain = np.where(self._has_dead_side(self.closings), self._part_load[self._dead_side(self.closings)], 0.0)
        return [(int(toggle),) for toggle in self.closings[largest(gain, len(gain), above=0.0)]]

    def find_waking(self) -> list[Toggles]:
        """Return the closings that bring a standby tap or shunt to life."""
        taps, graph = self.grid.taps, self.graph
        standby = taps.branch[self.grid.standby[taps.device]]
        behind = np.isin(self._dead_side(self.closings), self.part[graph.edges[standby, 0]])
        wakes = np.isin(graph.branch[self.closings], standby) | (behind & self._has_dead_side(self.closings))
        return [(int(toggle),) for toggle in self.closings[wakes]]

    def find_pairs_through_idle_parts(self) -> list[Toggles]:
        """Return pairs of closings around a dead part without load, as a tie that is open at both ends needs."""
        around: dict[int, list[int]] = {}
        for toggle in self._all_closings.tolist():
            for vertex in self.graph.edges[self.graph.edge[toggle]]:
                if not self.live[vertex] and not self._part_load[self.part[vertex]]:
                    around.setdefault(self.part[vertex], []).append(toggle)
        pairs = [pair for toggles in around.values() for pair in combinations(toggles, 2) if pair[0] != pair[1]]
        ends = {pair: self.graph.edges[self.graph.edge[list(pair)]].ravel() for pair in pairs}
        gain: dict[Toggles, float] = {
            pair: np.where(self.live[vertices], 0.0, self._part_load[self.part[vertices]]).sum()
            for pair, vertices in ends.items()
            if self.live[vertices].any()
        }
        return sorted(gain, key=lambda pair: -gain[pair])

    def find_relieving(self, severity: Severity, attempt: Attempt | None, is_radial: bool) -> Relieving:
        """Return switchings against the violations of `attempt`, which is None if its power flow has diverged."""
        estimate = ReliefEstimate(self.board, self.injection, self.live, severity, attempt) if attempt else None
        bridges = self._find_bridges(estimate)
        may_open = mask_of(self.openings, len(self.graph.edge)) & ~bridges.cuts_supply
        drops_load = may_open & (bridges.dropped_load > 0)
        if not is_radial:
            if estimate is None:
                return Relieving([], [])
            # The loop has to be opened first, and best where it carries the least.
            toggles = np.flatnonzero(may_open & ~bridges.is_bridge)
            return Relieving(toggles[np.argsort(estimate.carried[toggles], kind="stable")].tolist(), [])
        if estimate is None:
            return Relieving([], _sort_by_load(drops_load, bridges.dropped_load))

        relief = np.where(bridges.is_bridge, bridges.relief, estimate.of_loops())
        energising = self.closings[self._has_dead_side(self.closings)]
        relief[energising] = estimate.of_energising(energising, self._dead_side(energising), self.part)
        may_switch = may_open | mask_of(self.closings, len(may_open))
        toggles = np.flatnonzero(may_switch & (bridges.dropped_load == 0))
        return Relieving(
            keeping_load=toggles[np.argsort(-relief[toggles], kind="stable")].tolist(),
            dropping_load=_sort_by_load(drops_load & (relief >= ENOUGH_RELIEF), bridges.dropped_load),
        )

    def _find_bridges(self, estimate: ReliefEstimate | None) -> _Bridges:
        """Find the openings that cut off a part of the grid, by a search tree from each source of supply."""
        graph, count = self.graph, len(self.graph.edge)
        found = _Bridges(np.zeros(count, bool), np.zeros(count, bool), np.zeros(count), np.zeros(count))
        supplied = self.draws & ~mask_of(self.fault.outage.units, len(self.load))
        for root in self.roots:
            tree = graph.tree(self.blocks, root)
            bridges = self.openings[tree.below[graph.edge[self.openings]] >= 0]
            below = tree.below[graph.edge[bridges]]
            found.is_bridge[bridges] = True
            found.cuts_supply[bridges] = tree.sums_below(self._by_vertex(supplied), below) != 0
            # Loads are counted as well as summed, since rounding can leave a sum of none above zero.
            has_load = tree.sums_below(self._by_vertex(self.load > 0), below) > 0
            found.dropped_load[bridges] = np.where(has_load, tree.sums_below(self._by_vertex(self.load), below), 0.0)
            if estimate:
                found.relief[bridges] = np.minimum(tree.sums_below(estimate.of_cutting_off(), below), ENOUGH_RELIEF)
        return found

    def _has_dead_side(self, toggles: Array) -> Array:
        return ~self.live[self.graph.edges[self.graph.edge[toggles]]].all(axis=1)

    def _dead_side(self, toggles: Array) -> Array:
        """Return the part at each toggle's dead side, if it has one."""
        one, other = self.graph.edges[self.graph.edge[toggles]].T
        return self.part[np.where(self.live[one], other, one)]

    def _by_vertex(self, by_unit: Array) -> Array:
        return sum_by(self.grid.units.bus, by_unit, len(self.part))

    def _by_part(self, by_unit: Array) -> Array:
        return sum_by(self.part[self.grid.units.bus], by_unit, len(self.part))


def _sort_by_load(chosen: Array, dropped_load: Array) -> list[int]:
    """Return the `chosen` toggles by the load that they drop. Of those that drop the same, only the first stays."""
    toggles = np.flatnonzero(chosen)
    _, first_of_each = np.unique(dropped_load[toggles].round(9), return_index=True)
    return toggles[first_of_each].tolist()
