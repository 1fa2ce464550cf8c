"""First-order effects of the controls on a solved power flow, by the adjoint method."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.limits import Kind, side
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import FIXED, PQ, REFERENCE
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.power_flow import Flow, factored


class Sensitivity:
    """A gradient by node is complex here: by angle in its real part, by log magnitude in its imaginary part."""

    def __init__(self, grid: Grid, flow: Flow) -> None:
        self.grid, self.flow = grid, flow
        equations = flow.equations
        self._factors = factored(equations.pattern, equations.y, flow.nodes, flow.voltage)
        self._ends = flow.network.wiring.branch_nodes[grid.steps.branch]
        if len(grid.steps):
            self._y_slope = grid.steps.curves(np.arange(len(self._ends)), equations.dispatch.step[grid.steps.device])[1]
            voltage = flow.voltage[self._ends]
            self._s_slope = voltage * np.conj((self._y_slope * voltage[:, None, :]).sum(axis=2))
        node, (zip_factor, zip_slope) = flow.network.wiring.unit_node, flow.zip_scaling()
        self._injected = flow.network.unit_on * np.where(
            grid.units.regulates & ~flow.switched[node], 1, zip_factor[node]
        )
        if grid.distributed_slack:
            # The imbalance moves so that the reference node keeps its own balance.
            reference, n_nodes = int(np.argmax(flow.nodes.kind == REFERENCE)), flow.network.n_nodes
            excess = self._node_power(reference, 1.0)
            excess[reference] -= 1
            excess[n_nodes + reference] -= flow.nodes.s_fixed[reference].real * zip_slope[reference]
            self._imbalance_gradient = -excess / (excess[:n_nodes] @ equations.response.weight)

    def of_limits(self, limits: Array) -> Array:
        """(limit, control): the change of each limit's excess."""
        kinds, positions = self.grid.limits.kind(limits), self.grid.limits.position(limits)
        rows = [self._of_quantity(kind, position) for kind, position in zip(kinds, positions, strict=True)]
        return np.reshape(rows, (len(limits), len(self.grid.reach))) * side(limits)[:, None]

    def _by_node(self, kind: int, position: int) -> Array:
        """Laid out as `_adjoint`, with the imbalance shared as the power flow shares it."""
        grid, flow, response = self.grid, self.flow, self.flow.equations.response
        wiring, n_nodes = flow.network.wiring, flow.network.n_nodes
        if kind == Kind.LOADING:
            gradient = self._loading(*divmod(position, 2))
        elif kind == Kind.VM:
            node = wiring.bus_node[position]
            gradient = self._adjoint(np.array([node]), np.array([1j * abs(flow.voltage[node])]))
        elif kind == Kind.Q:
            gradient = self._node_power(wiring.unit_node[position], -1j) * response.q_share[response.slacks == position]
        else:
            share = response.node_share[response.balancing == position].sum()
            gradient = share * self._node_power(wiring.unit_node[position], 1)  # none while the unit is saturated
        if grid.distributed_slack:
            gradient = gradient + (gradient[:n_nodes] @ response.weight) * self._imbalance_gradient
        return gradient

    def _of_quantity(self, kind: int, position: int) -> Array:
        grid, flow, response = self.grid, self.flow, self.flow.equations.response
        wiring, n_nodes, gradient = flow.network.wiring, flow.network.n_nodes, self._by_node(kind, position)
        by_p = gradient[:n_nodes][wiring.unit_node] * self._injected
        if kind == Kind.P:
            share = response.node_share[response.balancing == position].sum()
            by_p -= share * (flow.network.unit_on & (wiring.unit_node == wiring.unit_node[position]))
            by_p[position] += 1
        by_p[grid.links.sender] += grid.links.gain * by_p[grid.links.receiver]
        by_vm = sum_by(wiring.parent, gradient[n_nodes : 2 * n_nodes], grid.intact.n_nodes)
        return np.concatenate([by_p, by_vm, gradient[2 * n_nodes :]])

    def _loading(self, branch: int, end: int) -> Array:
        grid, flow = self.grid, self.flow
        nodes = flow.network.wiring.branch_nodes[branch]
        voltage = flow.voltage[nodes]
        parts = flow.equations.branch_y[branch, end] * voltage
        current = parts.sum() or 1e-12
        by_power = grid.branches.rated_by_power[branch]
        loading = abs(current) * (abs(voltage[end]) if by_power else 1) / grid.branches.rating[branch, end]
        by_node = loading * 1j * parts / current
        by_node[end] += 1j * loading * by_power
        gradient = self._adjoint(nodes, by_node)
        for curve in np.flatnonzero(grid.steps.branch == branch):
            direct = loading * (self._y_slope[curve, end] @ voltage / current).real
            gradient[2 * len(flow.voltage) + grid.steps.device[curve]] += direct
        return gradient

    def _node_power(self, node: int, part: complex) -> Array:
        """Of `Re(part * S)` at a node."""
        flow, pattern = self.flow, self.flow.equations.pattern
        entries = slice(pattern.row_start[node], pattern.row_start[node + 1])
        columns = pattern.column[entries].astype(np.int64)
        s = part * flow.voltage[node] * np.conj(flow.equations.y[entries] * flow.voltage[columns])
        by_node = np.append(s.imag + 1j * s.real, -s.sum().imag + 1j * s.sum().real)
        gradient = self._adjoint(np.append(columns, node), by_node)
        if len(self.grid.steps):
            gradient[2 * len(flow.voltage) :] += self._by_device((part * self._s_slope).real * (self._ends == node))
        return gradient

    def _adjoint(self, nodes: Array, by_node: Array) -> Array:
        """By each node's P, then its voltage setpoint, then each step, with the reference taking the imbalance."""
        flow, kind = self.flow, self.flow.nodes.kind
        adjoint = self._multipliers(nodes, by_node)
        by_p, by_q = adjoint.real * (kind < REFERENCE), adjoint.imag * (kind == PQ)
        by_vm = adjoint.imag * ((kind != PQ) & (kind != FIXED)) / flow.equations.dispatch.vm[flow.network.wiring.parent]
        if not len(self.grid.steps):
            return np.concatenate([by_p, by_vm])
        by_step = -self._by_device(by_p[self._ends] * self._s_slope.real + by_q[self._ends] * self._s_slope.imag)
        return np.concatenate([by_p, by_vm, by_step])

    def _multipliers(self, nodes: Array, by_node: Array) -> Array:
        adjoint = np.zeros(len(self.flow.voltage), complex)
        np.add.at(adjoint, nodes, by_node)
        block_lu.solve_transposed(self.flow.equations.pattern, self._factors, adjoint.view(float).reshape(-1, 2))
        return adjoint

    def _by_device(self, by_end: Array) -> Array:
        steps = self.grid.steps
        return sum_by(steps.device, by_end.sum(axis=1) * self.flow.network.branch_share[steps.branch], len(steps))
