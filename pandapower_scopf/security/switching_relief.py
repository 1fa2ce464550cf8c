"""Estimate how much of a state's severity each switching would relieve.

To first order, a switching injects power where the element's flow used to go. One adjoint solve per violated limit
then estimates all of them at once.
"""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest, sum_by
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.switching import Switchboard
from pandapower_scopf.powerflow.injections import InjectionSensitivity
from pandapower_scopf.security.severity import Attempt, Severity
from pandapower_scopf.tuning import security as tuning


class ReliefEstimate:
    """The first-order reliefs at one power flow, each as a share of its severity."""

    def __init__(self, board: Switchboard, injection: Array, live: Array, severity: Severity, attempt: Attempt) -> None:
        """`injection` is by unit, and `live` is by vertex of the board's graph."""
        self.grid, self.graph, self.injection, self.live = board.grid, board.graph, injection, live
        flow, found = attempt.flow, attempt.violations
        self.bus_node = flow.network.wiring.bus_node
        weight = severity.weight(found.limit)
        leading = largest(weight * found.excess, tuning.RANKING_LIMITS)
        limit = found.limit[leading]
        weight = weight[leading] / (weight[leading] @ found.excess[leading] or 1.0)
        # By node: injecting `s` there raises the severity by `Re(harm * s)`.
        self.harm = np.zeros(flow.network.n_nodes, complex)
        if len(limit):
            self.harm = np.conj(weight @ InjectionSensitivity(self.grid, flow).of_injections(limit))
        # By branch: the relief of its own overload when it opens. A branch has two ends with two limits each.
        is_loading = self.grid.limits.kind(limit) == Kind.LOADING
        weighted_values = weight * attempt.values[limit // 2]
        self.own = sum_by(limit[is_loading] // 4, weighted_values[is_loading], self.graph.n_branches)

        self.voltage, self.y, self.share = flow.voltage, flow.equations.branch_y, flow.network.branch_share
        self.ends = self.bus_node[self.grid.branches.buses]
        voltage = self.voltage[self.ends]
        self.s = voltage * np.conj(np.einsum("bij,bj->bi", self.y, voltage))  # if it were closed at both ends
        self.series = np.where(self.ends[:, 0] != self.ends[:, 1], np.abs(self.y[:, 0, 1]), 0.0)
        self.is_closed = (flow.network.wiring.branch_nodes == self.ends).all(axis=1) & (self.share > 0)
        self.stiffness = self._sum_at_ends(self.series)
        self.carried = np.where(self.graph.branch >= 0, np.abs(self.s[self.graph.branch, 0]), 0.0)  # by toggle

    def of_loops(self) -> Array:
        """Return the relief of each toggle, supposing that both of its sides stay alive.

        The branches beside a toggle stand for the rest of the grid. With their impedance `detour`, opening a branch
        reroutes its flow times `1 + y detour`, and closing one draws its no-load flow divided by that.
        """
        graph, branch, nodes = self.graph, self.graph.branch, self.bus_node[self.graph.buses]
        series = np.where(branch >= 0, self.series[branch], 0.0)
        beside = self.stiffness[nodes] - np.where(self.is_closed[branch], series, 0.0)[:, None]
        has_detour = beside > tuning.SMALLEST_DETOUR_SHARE * self.stiffness[nodes]
        detour = (1 / np.where(has_detour, beside, np.inf)).sum(axis=1)
        removal = (self.harm[self.ends] * self.s).real.sum(axis=1)
        of_opening = np.where(self.own[branch] > 0, self.own[branch], -removal[branch] * (1 + series * detour))
        of_closing = removal[branch] / (1 + series * detour)
        of_branch = np.where(graph.opens, of_opening, of_closing)

        # An open coupler's flow follows from its voltages. A closed one can at best move every branch off its node.
        voltage, harm = self.voltage[nodes], self.harm[nodes]
        s = voltage[:, 0] * np.conj(-1j * (voltage[:, 0] - voltage[:, 1])) / np.where(detour > 0, detour, np.inf)
        at_stake = self._sum_at_ends(np.abs(removal) + self.own)
        of_coupler = np.where(graph.opens, at_stake[nodes[:, 0]], ((harm[:, 0] - harm[:, 1]) * s).real)
        return np.where(branch >= 0, of_branch, of_coupler)

    def of_cutting_off(self) -> Array:
        """Return, by vertex, the relief of cutting off the units at a bus, or the power that a branch absorbs."""
        graph, bus = self.graph, self.grid.units.bus
        relief = sum_by(bus, (self.harm[self.bus_node[bus]] * self.injection).real, graph.source + 1)
        absorbed = np.where(self.is_closed, self.s.sum(axis=1) * self.share, 0.0)
        relief[graph.n_buses : graph.source : 2] = -(self.harm[self.ends[:, 0]] * absorbed).real
        return relief

    def of_energising(self, toggles: Array, dead_part: Array, part: Array) -> Array:
        """Return the relief of closings that each bring back the units and shunts of a dead part."""
        graph, is_shunt = self.graph, self.y[:, 0, 1] == 0
        shunt_s = np.where(is_shunt, np.conj(self.y[:, 0, 0]), 0.0)
        s = sum_by(part[self.grid.units.bus], self.injection, len(part))
        s -= sum_by(part[graph.n_buses : graph.source : 2], shunt_s, len(part))
        buses = graph.buses[toggles]
        feeding = np.where(self.live[buses[:, 0]], buses[:, 0], buses[:, 1])
        return -(self.harm[self.bus_node[feeding]] * s[dead_part]).real

    def _sum_at_ends(self, by_branch: Array) -> Array:
        """Return, by node, the sum over the closed branches that end there."""
        return sum_by(self.ends.ravel(), np.repeat(np.where(self.is_closed, by_branch, 0.0), 2), len(self.voltage))
