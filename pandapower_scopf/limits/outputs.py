"""Limit the P and Q of each unit. After an outage, only those of units that balance the grid have a value."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limit_kind import Gradient, LimitKind, Names
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.measure import measured_slack_q


class _Output(LimitKind):
    """What the limits of P and of Q have in common. The position is the unit."""

    typical_miss = 0.025
    is_local = False

    def nodes(self, grid: Grid, position: Array) -> Array:
        return grid.intact.wiring.unit_node[position, None]

    def names(self, grid: Grid, position: Array) -> Names:
        units = grid.units
        return Names(units.element[position], units.index[position], units.sign[position] * grid.base_mva)

    def within(self, district: District) -> tuple[LimitKind, Array]:
        return self, np.append(district.units, np.full(district.n_border_units, -1))


class ActivePower(_Output):
    """The P of each unit that takes up a share of the imbalance."""

    quantity = "p_mw"
    weight = 3.0

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        out[flow.equations.response.balancing] = flow.balancing_p()

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        response, node = slopes.flow.equations.response, slopes.flow.network.wiring.unit_node[position]
        share = response.node_share[response.balancing == position].sum()  # none while the unit is saturated
        return Gradient(share * slopes.node_power(node, 1), node, by_injection=-share, control=position, by_control=1.0)

    def add_rows(self, rows: Rows) -> None:
        rows.outputs.add_p(rows)


class ReactivePower(_Output):
    """The Q of each slack. Other units keep their Q limits by giving up their voltage in the power flow."""

    quantity = "q_mvar"
    weight = 1.0

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        if grid.enforce_q_lims:
            out[flow.equations.response.slacks] = measured_slack_q(grid, flow)

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        response, node = slopes.flow.equations.response, slopes.flow.network.wiring.unit_node[position]
        share = response.q_share[response.slacks == position].sum()
        return Gradient(share * slopes.node_power(node, -1j), node, by_injection=-1j * share)

    def add_rows(self, rows: Rows) -> None:
        rows.outputs.add_q(rows)
