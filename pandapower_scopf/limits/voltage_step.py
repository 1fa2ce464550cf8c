"""Limit how far an outage lowers or raises a bus's voltage, before anybody acts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limit_kind import Gradient, LimitKind, Names
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity


@dataclass(frozen=True)
class VoltageStep(LimitKind):
    """The change `sign * (vm after the outage - vm before)` at some buses.

    A bus's drop and its rise are two quantities, each with an upper limit.
    """

    buses: Array
    sign: Array  # 1 for a rise, -1 for a drop

    weight = 10.0
    typical_miss = 0.001
    near = 0.005
    needs_intact = True

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        if before := flow.equations.before:
            node, was = flow.network.wiring.bus_node[self.buses], grid.intact.wiring.bus_node[self.buses]
            step = self.sign * (np.abs(flow.voltage[node]) - np.abs(before.voltage[was]))
            out[:] = np.where(flow.network.live[node] & grid.intact.live[was], step, np.nan)

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        bus, sign = self.buses[position], self.sign[position]
        node = slopes.flow.network.wiring.bus_node[[bus]]
        after = slopes.adjoint(node, 1j * sign * np.abs(slopes.flow.voltage[node]))
        return Gradient(after, of_intact=sign * slopes.of_intact_vm(bus))

    def add_rows(self, rows: Rows) -> None:
        buses, sign = self.buses[rows.position], self.sign[rows.position]
        for state, way in ((rows.state, sign), (rows.intact, -sign)):
            rows.program.linear(rows.at, state.vm[state.network.wiring.bus_node[buses]], way)

    def nodes(self, grid: Grid, position: Array) -> Array:
        return grid.intact.wiring.bus_node[self.buses[position], None]

    def names(self, grid: Grid, position: Array) -> Names:
        quantity = np.where(self.sign[position] > 0, "vm_rise_pu", "vm_drop_pu")
        return Names("bus", grid.buses.index[self.buses[position]], 1.0, quantity)

    def within(self, district: District) -> tuple[LimitKind, Array]:
        inside = np.flatnonzero(np.isin(self.buses, district.buses))
        return replace(self, buses=np.searchsorted(district.buses, self.buses[inside]), sign=self.sign[inside]), inside
