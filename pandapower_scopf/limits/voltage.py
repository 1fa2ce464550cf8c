"""Limit the voltage magnitude of each bus."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limit_kind import Gradient, LimitKind, Names
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity


class Voltage(LimitKind):
    """The voltage magnitude of each bus, in per unit."""

    quantity = "vm_pu"
    weight = 10.0
    typical_miss = 0.001
    near = 0.01

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        _fill_magnitudes(flow.network.wiring.bus_node, grid.buses.index, flow.network.live, flow.voltage, out)

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        node = slopes.flow.network.wiring.bus_node[[position]]
        return Gradient(slopes.adjoint(node, 1j * np.abs(slopes.flow.voltage[node])))

    def add_rows(self, rows: Rows) -> None:
        rows.program.linear(rows.at, rows.state.vm[rows.state.network.wiring.bus_node[rows.position]], rows.side)

    def nodes(self, grid: Grid, position: Array) -> Array:
        return grid.intact.wiring.bus_node[position, None]

    def names(self, grid: Grid, position: Array) -> Names:
        return Names("bus", grid.buses.index[position], 1.0)

    def within(self, district: District) -> tuple[LimitKind, Array]:
        return self, district.buses


@kernel
def _fill_magnitudes(bus_node: Array, bus_index: Array, live: Array, v: Array, out: Array) -> None:
    """Write `|v|` of each live bus of the net into `out`. Inner buses have no limits."""
    for bus, node in enumerate(bus_node):
        if live[node] and bus_index[bus] >= 0:
            out[bus] = np.sqrt(v[node].real ** 2 + v[node].imag ** 2)
