"""The active power through each interface: the sum of what enters some branch ends and dcline ends."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limit_kind import Gradient, LimitKind, Names, members_of, padded
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.network import Network
from pandapower_scopf.nlp.model.balance import add_end_power
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.nlp.program import NO_ROW
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity


@dataclass(frozen=True)
class Interface(LimitKind):
    index: Array  # by position
    ends: Array  # 2 * branch + side
    end_owner: Array  # the position that each belongs to
    units: Array  # the ends of dclines
    unit_owner: Array

    quantity, weight, typical_miss, near = "p_mw", 1.0, 0.01, 0.2

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        out[:] = self._flows(flow.network, flow.equations.branch_y, flow.voltage, flow.equations.dispatch.p)

    def measure_intact(self, grid: Grid, point: Point, out: Array) -> None:
        out[:] = self._flows(grid.intact, grid.admittances(point.dispatch.tap_pos), point.voltage, point.dispatch.p)

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        flow, taps = slopes.flow, slopes.grid.taps
        ends, units = self.ends[self.end_owner == position], self.units[self.unit_owner == position]
        nodes, parts = _parts(ends, flow.network, flow.equations.branch_y, flow.voltage)
        by_node = parts.imag + 1j * parts.real
        by_node[np.arange(len(ends)), ends % 2] += 1j * parts.sum(axis=1)
        gradient = slopes.adjoint(nodes.ravel(), by_node.ravel())
        if len(taps):
            is_member = np.isin(2 * taps.branch[:, None] + [0, 1], ends)
            gradient[2 * len(flow.voltage) :] += slopes.by_device(slopes.s_slope.real * is_member)
        return Gradient(gradient, control=units, by_control=-1.0 * flow.network.unit_on[units])

    def add_rows(self, rows: Rows) -> None:
        network, (row, member) = rows.state.network, members_of(rows.position, self.end_owner)
        share = network.branch_share[self.ends[member] // 2]
        row, ends, scale = row[share > 0], self.ends[member][share > 0], (rows.side[row] * share)[share > 0]
        add_end_power(rows.program, rows.grid, rows.state, ends, rows.at[row], np.full(len(row), NO_ROW), scale)
        row, member = members_of(rows.position, self.unit_owner)
        units = self.units[member]
        rows.program.linear(rows.at[row], rows.state.p[units], -rows.side[row] * network.unit_on[units])

    def nodes(self, grid: Grid, position: Array) -> Array:
        wiring = grid.intact.wiring
        nodes = np.append(wiring.branch_nodes[self.ends // 2], wiring.unit_node[self.units])
        return padded(position, np.append(np.repeat(self.end_owner, 2), self.unit_owner), nodes)

    def names(self, grid: Grid, position: Array) -> Names:
        return Names("interface", self.index[position], grid.base_mva)

    def within(self, district: District) -> tuple[LimitKind, Array]:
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

    def _flows(self, network: Network, y: Array, voltage: Array, p: Array) -> Array:
        into_branches = sum_by(self.end_owner, _parts(self.ends, network, y, voltage)[1].real.sum(1), len(self.index))
        return into_branches - sum_by(self.unit_owner, p[self.units] * network.unit_on[self.units], len(self.index))


def _parts(ends: Array, network: Network, y: Array, voltage: Array) -> tuple[Array, Array]:
    """By end: its branch's two nodes, and the power into it that is due to the voltage of each."""
    branch, side = np.divmod(ends, 2)
    nodes = network.wiring.branch_nodes[branch]
    own = voltage[nodes[np.arange(len(ends)), side]] * network.branch_share[branch]
    return nodes, own[:, None] * np.conj(y[branch, side] * voltage[nodes])
