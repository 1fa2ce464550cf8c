"""Which switchings are worth a power flow, the most promising first.

To first order, a switching injects power where the element's flow used to go. One adjoint solve per violated limit
then estimates all of them at once.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest, mask_of, sum_by
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.model import Dispatch
from pandapower_scopf.grid.switching import Fault, Switchboard, Switched, Toggles
from pandapower_scopf.powerflow.injections import InjectionSensitivity
from pandapower_scopf.security.losses import drawing_units
from pandapower_scopf.security.severity import Attempt, Severity

LEADING_LIMITS = 6
ENOUGH = 0.9  # of the violation: an opening that cuts off this much of its cause may be enough


class Candidates:
    """The next switchings from one topology."""

    def __init__(self, board: Switchboard, dispatch: Dispatch, fault: Fault, outage: Switched) -> None:
        graph, units = board.graph, board.grid.units
        self.grid, self.graph, self.fault, self.outage = board.grid, graph, fault, outage
        self.blocks = graph.toggled(fault.blocks, outage.toggles)
        self.blocks[graph.first_feed :] += np.isin(graph.slacks, outage.units)  # a parted slack may have tripped
        self.part = graph.parts(self.blocks)
        self.injection = (dispatch.p + 1j * dispatch.q) * fault.unit_on
        self.load = np.maximum(-self.injection.real, 0) * units.is_load
        self.draws = drawing_units(self.grid, dispatch)
        # An island that a gen has taken over is alive without the source.
        self.roots = [graph.source, *units.bus[outage.new_slacks]]
        self.live = mask_of(self.part[self.roots], len(self.part))[self.part]
        unused = fault.usable & ~mask_of(np.array(outage.toggles, np.int64), len(fault.usable))
        sides, blocked = self.live[graph.edges[graph.edge]].sum(axis=1), self.blocks[graph.edge]
        self.openings = np.flatnonzero(unused & graph.opens & (blocked == 0) & (sides > 0))
        self.closings = np.flatnonzero(unused & ~graph.opens & (blocked == 1) & (sides > 0))
        self._all_closings = np.flatnonzero(unused & ~graph.opens & (blocked == 1))
        self._part_load = self._by_part(self.load)

    def resupplying(self) -> list[Toggles]:
        """The closings that reach cut-off load."""
        gain = self._part_load[self._dead_side(self.closings)] * self._has_dead_side(self.closings)
        return [(int(toggle),) for toggle in self.closings[largest(gain, len(gain), above=0.0)]]

    def waking(self) -> list[Toggles]:
        """The closings that bring a standby tap or shunt to life."""
        taps, graph = self.grid.taps, self.graph
        standby = taps.branch[self.grid.standby[taps.device]]
        behind = np.isin(self._dead_side(self.closings), self.part[graph.edges[standby, 0]])
        wakes = np.isin(graph.branch[self.closings], standby) | behind & self._has_dead_side(self.closings)
        return [(int(toggle),) for toggle in self.closings[wakes]]

    def through_idle_parts(self) -> list[Toggles]:
        """Pairs of closings around a dead part without load, as a tie that is open at both ends needs."""
        around: dict[int, list[int]] = {}
        for toggle in self._all_closings.tolist():
            for vertex in self.graph.edges[self.graph.edge[toggle]]:
                if not self.live[vertex] and not self._part_load[self.part[vertex]]:
                    around.setdefault(self.part[vertex], []).append(toggle)
        pairs = [pair for toggles in around.values() for pair in combinations(toggles, 2) if pair[0] != pair[1]]
        ends = {pair: self.graph.edges[self.graph.edge[list(pair)]].ravel() for pair in pairs}
        gain: dict[Toggles, float] = {
            pair: self._part_load[self.part[vertices]] @ ~self.live[vertices]
            for pair, vertices in ends.items()
            if self.live[vertices].any()
        }
        return sorted(gain, key=lambda pair: -gain[pair])

    def relieving(self, severity: Severity, attempt: Attempt | None, radial: bool) -> tuple[list[int], list[int]]:
        """Switchings against the violations of `attempt`: those that keep all load, the most promising first, and
        the openings that give up resupplied load and may be enough, by the load that they give up.
        """
        graph = self.graph
        first_order = _FirstOrder(self, severity, attempt) if attempt else None
        relief, dropped = np.zeros((2, len(graph.edge)))
        if first_order:
            relief = first_order.of_loops()
            closings = self.closings[self._has_dead_side(self.closings)]
            relief[closings] = first_order.of_energising(closings, self._dead_side(closings), self.part)
        allowed, is_bridge = mask_of(self.openings, len(relief)), np.zeros(len(relief), bool)
        supplied = self.draws & ~mask_of(self.fault.outage.units, len(self.load))
        for root in self.roots:
            tree = graph.tree(self.blocks, root)
            bridges = self.openings[tree.below[graph.edge[self.openings]] >= 0]
            below, is_bridge[bridges] = tree.below[graph.edge[bridges]], True
            allowed[bridges] = tree.sums_below(self._by_vertex(supplied), below) == 0
            has_load = tree.sums_below(self._by_vertex(self.load > 0), below) > 0
            dropped[bridges] = tree.sums_below(self._by_vertex(self.load), below) * has_load
            if first_order:
                relief[bridges] = np.minimum(tree.sums_below(first_order.by_vertex(), below), ENOUGH)
        cuts = np.flatnonzero(allowed & (dropped > 0) & ((relief >= ENOUGH) | (first_order is None)) & radial)
        cuts = cuts[np.unique(dropped[cuts].round(9), return_index=True)[1]]
        if first_order is None:
            toggles = cuts[:0]
        elif radial:
            allowed[self.closings] = True
            toggles = np.flatnonzero(allowed & (dropped == 0))
            toggles = toggles[np.argsort(-relief[toggles], kind="stable")]
        else:
            # A loop is best opened where it carries the least.
            toggles = np.flatnonzero(allowed & ~is_bridge)
            toggles = toggles[np.argsort(first_order.carried[toggles], kind="stable")]
        return toggles.tolist(), cuts.tolist()

    def _has_dead_side(self, toggles: Array) -> Array:
        return ~self.live[self.graph.edges[self.graph.edge[toggles]]].all(axis=1)

    def _dead_side(self, toggles: Array) -> Array:
        one, other = self.graph.edges[self.graph.edge[toggles]].T
        return self.part[np.where(self.live[one], other, one)]

    def _by_vertex(self, by_unit: Array) -> Array:
        return sum_by(self.grid.units.bus, by_unit, len(self.part))

    def _by_part(self, by_unit: Array) -> Array:
        return sum_by(self.part[self.grid.units.bus], by_unit, len(self.part))


class _FirstOrder:
    """Reliefs are shares of the severity."""

    def __init__(self, candidates: Candidates, severity: Severity, attempt: Attempt) -> None:
        self.grid, self.graph, self.injection = candidates.grid, candidates.graph, candidates.injection
        flow, found, self.live = attempt.flow, attempt.violations, candidates.live
        weight, self.bus_node = severity.weight(found.limit), flow.network.wiring.bus_node
        leading = largest(weight * found.excess, LEADING_LIMITS)
        limit, weight = found.limit[leading], weight[leading] / (weight[leading] @ found.excess[leading] or 1.0)
        self.harm = np.zeros(flow.network.n_nodes, complex)  # of an injection, as its conjugate
        if len(limit):
            self.harm = np.conj(weight @ InjectionSensitivity(self.grid, flow).of_injections(limit))
        is_flow = self.grid.limits.kind(limit) == Kind.LOADING
        self.own = sum_by(limit[is_flow] // 4, (weight * attempt.values[limit // 2])[is_flow], self.graph.n_branches)

        self.voltage, self.y, self.share = flow.voltage, flow.equations.branch_y, flow.network.branch_share
        self.ends = self.bus_node[self.grid.branches.buses]
        voltage = self.voltage[self.ends]
        self.s = voltage * np.conj(np.einsum("bij,bj->bi", self.y, voltage))  # if it were closed at both ends
        self.series = np.abs(self.y[:, 0, 1]) * (self.ends[:, 0] != self.ends[:, 1])
        self.is_whole = (flow.network.wiring.branch_nodes == self.ends).all(axis=1) & (self.share > 0)
        self.stiffness = sum_by(self.ends.ravel(), np.repeat(self.series * self.is_whole, 2), len(self.voltage))
        self.carried = np.where(self.graph.branch >= 0, np.abs(self.s[self.graph.branch, 0]), 0.0)

    def of_loops(self) -> Array:
        """By toggle, where both of its sides stay alive. The branches beside it stand for the rest of the grid."""
        graph, branch, nodes = self.graph, self.graph.branch, self.bus_node[self.graph.buses]
        series = np.where(branch >= 0, self.series[branch], 0.0)
        beside = self.stiffness[nodes] - (series * self.is_whole[branch])[:, None]
        detour = (1 / np.where(beside > 1e-6 * self.stiffness[nodes], beside, np.inf)).sum(axis=1)
        removal = (self.harm[self.ends] * self.s).real.sum(axis=1)
        of_branch = np.where(
            graph.opens,
            np.where(self.own[branch] > 0, self.own[branch], -removal[branch] * (1 + series * detour)),
            removal[branch] / (1 + series * detour),
        )
        # An open coupler's flow follows from its voltages. A closed one can at best move every branch off its node.
        voltage, harm = self.voltage[nodes], self.harm[nodes]
        s = voltage[:, 0] * np.conj(-1j * (voltage[:, 0] - voltage[:, 1])) / np.where(detour > 0, detour, np.inf)
        at_stake = sum_by(self.ends.ravel(), np.repeat((np.abs(removal) + self.own) * self.is_whole, 2), len(self.harm))
        of_coupler = np.where(graph.opens, at_stake[nodes[:, 0]], ((harm[:, 0] - harm[:, 1]) * s).real)
        return np.where(branch >= 0, of_branch, of_coupler)

    def by_vertex(self) -> Array:
        """Of cutting off the units at a bus, or what a branch absorbs."""
        graph, bus = self.graph, self.grid.units.bus
        relief = sum_by(bus, (self.harm[self.bus_node[bus]] * self.injection).real, graph.source + 1)
        absorbed = self.s.sum(axis=1) * self.share * self.is_whole
        relief[graph.n_buses : graph.source : 2] = -(self.harm[self.ends[:, 0]] * absorbed).real
        return relief

    def of_energising(self, toggles: Array, dead_part: Array, part: Array) -> Array:
        """Of closings that bring back the units and shunts of a dead part."""
        graph, is_shunt = self.graph, self.y[:, 0, 1] == 0
        s = sum_by(part[self.grid.units.bus], self.injection, len(part))
        s -= sum_by(part[graph.n_buses : graph.source : 2], np.conj(self.y[:, 0, 0]) * is_shunt, len(part))
        buses = graph.buses[toggles]
        feeding = np.where(self.live[buses[:, 0]], buses[:, 0], buses[:, 1])
        return -(self.harm[self.bus_node[feeding]] * s[dead_part]).real
