"""Limit the loading of each branch end."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limit_kind import Gradient, LimitKind, Names
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.nlp.model.balance import add_end_power
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.measure import fill_loadings


class Loading(LimitKind):
    """The loading of each branch end: `|I| / rating`, or `|V| * |I| / rating` for a branch that is rated by power."""

    quantity = "loading_percent"
    weight = 1.0
    typical_miss = 0.002
    near = 0.05

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        fill_loadings(grid, flow.network, flow.equations.branch_y, flow.voltage, out)

    def measure_intact(self, grid: Grid, point: Point, out: Array) -> None:
        fill_loadings(grid, grid.intact, grid.admittances(point.dispatch.tap_pos), point.voltage, out)

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        """Differentiate the loading by the voltages at the branch's two nodes, and by its own tap position."""
        grid, flow = slopes.grid, slopes.flow
        branch, end = divmod(position, 2)
        nodes = flow.network.wiring.branch_nodes[branch]
        voltage = flow.voltage[nodes]
        parts = flow.equations.branch_y[branch, end] * voltage
        current = parts.sum() or 1e-12
        by_power = grid.branches.rated_by_power[branch]
        loading = abs(current) * (abs(voltage[end]) if by_power else 1) / grid.branches.rating[branch, end]
        by_node = loading * 1j * parts / current
        if by_power:
            by_node[end] += 1j * loading
        gradient = slopes.adjoint(nodes, by_node)
        for curve in np.flatnonzero(grid.taps.branch == branch):
            direct = loading * (slopes.y_slope[curve, end] @ voltage / current).real
            gradient[2 * len(flow.voltage) + grid.taps.device[curve]] += direct
        return Gradient(gradient)

    def add_rows(self, rows: Rows) -> None:
        """Add `(p**2 + q**2) / (2 * rating * bound)` to each row, divided by `vm**2` for a rating by current.

        P and Q of each end are variables of their own, which keeps the limit convex in them.
        """
        program, grid, key, state, ends = rows.program, rows.grid, rows.key, rows.state, rows.position
        branch, own = np.divmod(ends, 2)
        nodes, start = state.network.wiring.branch_nodes[branch], program.variable_data["start"]
        voltage = start[state.vm[nodes]] * np.exp(1j * start[state.va[nodes]])
        has_taps = np.isin(branch, grid.taps.branch).any()
        y = (grid.admittances(start[state.tap_pos]) if has_taps else grid.branches.y)[branch, own]
        each = np.arange(len(ends))
        flow = voltage[each, own] * np.conj((y * voltage).sum(axis=1))
        p_row, q_row = program.rows((key, "p_flow"), ends), program.rows((key, "q_flow"), ends)
        add_end_power(program, grid, state, ends, p_row, q_row, 1.0)
        flow += rows.outputs.add_diverted_power(rows, p_row, q_row)
        by_power = grid.branches.rated_by_power[branch]
        highest = self.rating(grid, ends) * rows.bound
        of_power = np.where(by_power, 1.0, 0.0) / (2 * highest)
        of_current = np.where(by_power, 0.0, 1.0) / (2 * highest)
        for name, defined_by, value in (("p_flow", p_row, flow.real), ("q_flow", q_row, flow.imag)):
            variable = program.variables((key, name), ends, value)
            program.linear(defined_by, variable, -1.0)
            program.product(rows.at, of_power, variable, 2)
            program.product(rows.at, of_current, variable, 2, state.vm[nodes[each, own]], -2)

    def rating(self, grid: Grid, position: Array) -> Array:
        return grid.branches.rating.ravel()[position]

    def nodes(self, grid: Grid, position: Array) -> Array:
        return grid.intact.wiring.branch_nodes[position // 2]

    def names(self, grid: Grid, position: Array) -> Names:
        return Names(grid.branches.element[position // 2], grid.branches.index[position // 2], 100.0)

    def within(self, district: District) -> tuple[LimitKind, Array]:
        return self, (2 * district.branches[:, None] + [0, 1]).ravel()
