"""Limit the active power through each interface."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limit_kind import Gradient, LimitKind, Names, find_members, tabulate_members
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.network import Network
from pandapower_scopf.nlp.model.balance import add_end_power
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.nlp.program import NO_ROW
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity


@dataclass(frozen=True)
class Interface(LimitKind):
    """The sum of the active power that enters some branch ends and dcline ends, for each row of `net.interface`."""

    index: Array  # by position
    ends: Array  # 2 * branch + side
    end_owner: Array  # the position that each belongs to
    units: Array  # the ends of dclines
    unit_owner: Array

    quantity = "p_mw"
    weight = 1.0
    typical_miss = 0.01
    near = 0.2

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        out[:] = self._sum_flows(flow.network, flow.equations.branch_y, flow.voltage, flow.equations.dispatch.p)

    def measure_intact(self, grid: Grid, point: Point, out: Array) -> None:
        out[:] = self._sum_flows(grid.intact, grid.admittances(point.dispatch.tap_pos), point.voltage, point.dispatch.p)

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        """Differentiate the flow by the voltages, by the tap positions of its branches, and by the P of its dclines."""
        flow, taps = slopes.flow, slopes.grid.taps
        ends, units = self.ends[self.end_owner == position], self.units[self.unit_owner == position]
        nodes, parts = _split_end_power(ends, flow.network, flow.equations.branch_y, flow.voltage)
        by_node = parts.imag + 1j * parts.real
        by_node[np.arange(len(ends)), ends % 2] += 1j * parts.sum(axis=1)
        gradient = slopes.adjoint(nodes.ravel(), by_node.ravel())
        if len(taps):
            is_member = np.isin(2 * taps.branch[:, None] + [0, 1], ends)
            gradient[2 * len(flow.voltage) :] += slopes.by_device(np.where(is_member, slopes.s_slope.real, 0.0))
        return Gradient(gradient, control=units, by_control=np.where(flow.network.unit_on[units], -1.0, 0.0))

    def add_rows(self, rows: Rows) -> None:
        """Add `side` times the P into each branch end in service, and minus that times each dcline end's injection."""
        network = rows.state.network
        row, member = find_members(rows.position, self.end_owner)
        share = network.branch_share[self.ends[member] // 2]
        is_on = share > 0
        at = rows.at[row[is_on]]
        scale = (rows.side[row] * share)[is_on]
        add_end_power(
            rows.program, rows.grid, rows.state, self.ends[member][is_on], at, np.full(len(at), NO_ROW), scale
        )
        row, member = find_members(rows.position, self.unit_owner)
        units = self.units[member]
        rows.program.linear(rows.at[row], rows.state.p[units], np.where(network.unit_on[units], -rows.side[row], 0))

    def nodes(self, grid: Grid, position: Array) -> Array:
        wiring = grid.intact.wiring
        nodes = np.append(wiring.branch_nodes[self.ends // 2], wiring.unit_node[self.units])
        return tabulate_members(position, np.append(np.repeat(self.end_owner, 2), self.unit_owner), nodes)

    def names(self, grid: Grid, position: Array) -> Names:
        return Names("interface", self.index[position], grid.base_mva)

    def within(self, district: District) -> tuple[LimitKind, Array]:
        """Keep the interfaces whose members in service all lie in the district."""
        outside = ~np.isin(self.ends // 2, district.branches) & district.is_in_service(self.ends // 2)
        left = np.append(self.end_owner[outside], self.unit_owner[~np.isin(self.units, district.units)])
        inside = self.end_owner[np.isin(self.ends // 2, district.branches)]
        inside = np.setdiff1d(inside, left)
        has_end = np.isin(self.end_owner, inside) & np.isin(self.ends // 2, district.branches)
        ends, has_unit = self.ends[has_end], np.isin(self.unit_owner, inside)
        own = replace(
            self,
            index=self.index[inside],
            ends=2 * np.searchsorted(district.branches, ends // 2) + ends % 2,
            end_owner=np.searchsorted(inside, self.end_owner[has_end]),
            units=np.searchsorted(district.units, self.units[has_unit]),
            unit_owner=np.searchsorted(inside, self.unit_owner[has_unit]),
        )
        return own, inside

    def _sum_flows(self, network: Network, y: Array, voltage: Array, p: Array) -> Array:
        """Return the P through each interface. What enters a dcline is the negative of that end's injection."""
        _, parts = _split_end_power(self.ends, network, y, voltage)
        into_branches = sum_by(self.end_owner, parts.real.sum(1), len(self.index))
        injections = np.where(network.unit_on[self.units], p[self.units], 0.0)
        return into_branches - sum_by(self.unit_owner, injections, len(self.index))


def _split_end_power(ends: Array, network: Network, y: Array, voltage: Array) -> tuple[Array, Array]:
    """Return the two nodes of each end's branch, and the power into that end that is due to the voltage of each.

    For the end at node i, the part due to node k is `v[i] * conj(y[i, k] * v[k])`.
    """
    branch, side = np.divmod(ends, 2)
    nodes = network.wiring.branch_nodes[branch]
    own = voltage[nodes[np.arange(len(ends)), side]] * network.branch_share[branch]
    return nodes, own[:, None] * np.conj(y[branch, side] * voltage[nodes])
