"""Compute the first-order effects of the controls on a solved power flow, by the adjoint method.

For a quantity `h(x)` of the voltages, one solve of `J^T m = dh/dx` gives its slope `m` by every node's injection.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.limit_kind import Gradient
from pandapower_scopf.grid.limits import Kind, side
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import FIXED, PQ, REFERENCE
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.flow import Flow


class Sensitivity:
    """The slopes at one power flow.

    A gradient by node is complex here: by angle in its real part, by log magnitude in its imaginary part.
    """

    def __init__(self, grid: Grid, flow: Flow) -> None:
        self.grid, self.flow = grid, flow
        equations = flow.equations
        self._ends = flow.network.wiring.branch_nodes[grid.taps.branch]
        if len(grid.taps):
            tap_pos = equations.dispatch.tap_pos[grid.taps.device]
            self.y_slope = grid.taps.curves(np.arange(len(self._ends)), tap_pos)[1]
            voltage = flow.voltage[self._ends]
            self.s_slope = voltage * np.conj((self.y_slope * voltage[:, None, :]).sum(axis=2))
        node, zip_scaling = flow.network.wiring.unit_node, flow.zip_scaling()
        self._zip_slope = zip_scaling.slope
        # By unit: the power that reaches its node for each unit of its setpoint.
        holds_voltage = grid.units.regulates & ~flow.switched[node]
        self._injected = np.where(holds_voltage, 1.0, zip_scaling.factor[node])
        self._injected[~flow.network.unit_on] = 0.0

    @cached_property
    def _imbalance_gradient(self) -> Array:
        """Return the gradient of a distributed imbalance, which moves so that the reference keeps its own balance."""
        flow, n_nodes = self.flow, self.flow.network.n_nodes
        reference = int(np.argmax(flow.nodes.kind == REFERENCE))
        excess = self.node_power(reference, 1.0)
        excess[reference] -= 1
        excess[n_nodes + reference] -= flow.nodes.s_fixed[reference].real * self._zip_slope[reference]
        return -excess / (excess[:n_nodes] @ flow.equations.response.weight)

    def of_limits(self, limits: Array) -> Array:
        """Return the slope of each limit's excess by each control, as (limit, control)."""
        rows = [self.by_control(gradient) for gradient in self.gradients(limits)]
        return np.reshape(rows, (len(limits), len(self.grid.reach))) * side(limits)[:, None]

    def gradients(self, limits: Array) -> Iterator[Gradient]:
        """Yield the gradient of each limit's quantity, with the imbalance shared as the power flow shares it."""
        table, weight = self.grid.limits, self.flow.equations.response.weight
        for kind, position in zip(table.kind(limits), table.position(limits), strict=True):
            gradient = table.kinds[kind].gradient(self, position)
            if self.grid.distributed_slack:
                shared = (gradient.through_grid[: len(weight)] @ weight) * self._imbalance_gradient
                gradient = gradient._replace(through_grid=gradient.through_grid + shared)
            yield gradient

    def by_control(self, gradient: Gradient) -> Array:
        """Turn a gradient by node into one by control: each unit's P, each voltage setpoint, each tap position."""
        grid, network, by_node = self.grid, self.flow.network, gradient.through_grid
        wiring, n_nodes, equations = network.wiring, network.n_nodes, self.flow.equations
        by_p = by_node[wiring.unit_node] * self._injected
        if np.any(np.real(gradient.by_injection)):
            at_once = np.zeros(n_nodes)
            np.add.at(at_once, gradient.node, np.real(gradient.by_injection))
            by_p += np.where(network.unit_on, at_once[wiring.unit_node], 0.0)
        by_vm = sum_by(wiring.parent, by_node[n_nodes : 2 * n_nodes], grid.intact.n_nodes)
        found = np.concatenate([by_p, by_vm, by_node[2 * n_nodes :]])
        np.add.at(found, gradient.control, gradient.by_control)
        if equations.outage.shifts and equations.scheduled:
            found[: len(by_p)] *= equations.outage.slopes(equations.scheduled)[0]
        found[grid.links.sender] += grid.links.gain * found[grid.links.receiver]
        return found - gradient.of_intact

    def of_intact_vm(self, bus: int) -> Array | float:
        """Return the slope of a bus's voltage before the outage, by control."""
        return self._before.of_limits(np.array([2 * (self.grid.limits.starts[Kind.VM] + bus)]))[0]

    @cached_property
    def _before(self) -> Sensitivity:
        return Sensitivity(self.grid, self.flow.equations.before or self.flow)

    def node_power(self, node: int, part: complex) -> Array:
        """Return the gradient of `Re(part * S)` at a node, laid out as in `adjoint`."""
        flow, pattern = self.flow, self.flow.equations.pattern
        entries = slice(pattern.row_start[node], pattern.row_start[node + 1])
        columns = pattern.column[entries].astype(np.int64)
        s = part * flow.voltage[node] * np.conj(flow.equations.y[entries] * flow.voltage[columns])
        by_node = np.append(s.imag + 1j * s.real, -s.sum().imag + 1j * s.sum().real)
        gradient = self.adjoint(np.append(columns, node), by_node)
        if len(self.grid.taps):
            by_end = np.where(self._ends == node, (part * self.s_slope).real, 0.0)
            gradient[2 * len(flow.voltage) :] += self.by_device(by_end)
        return gradient

    def adjoint(self, nodes: Array, by_node: Array) -> Array:
        """Turn a quantity's slopes by the voltages of some nodes into its slopes through the whole grid.

        Those are by each node's P, then by its voltage setpoint, then by each tap position. The reference takes the
        imbalance.
        """
        flow, kind = self.flow, self.flow.nodes.kind
        adjoint = self._multipliers(nodes, by_node)
        by_p = np.where(kind < REFERENCE, adjoint.real, 0.0)
        by_q = np.where(kind == PQ, adjoint.imag, 0.0)
        by_log_vm = np.where((kind != PQ) & (kind != FIXED), adjoint.imag, 0.0)
        by_vm = by_log_vm / flow.equations.dispatch.vm[flow.network.wiring.parent]
        if not len(self.grid.taps):
            return np.concatenate([by_p, by_vm])
        by_tap = -self.by_device(by_p[self._ends] * self.s_slope.real + by_q[self._ends] * self.s_slope.imag)
        return np.concatenate([by_p, by_vm, by_tap])

    def _multipliers(self, nodes: Array, by_node: Array) -> Array:
        """Solve the transposed Jacobian for a right-hand side that is `by_node` at `nodes`."""
        adjoint = np.zeros(len(self.flow.voltage), complex)
        np.add.at(adjoint, nodes, by_node)
        block_lu.solve_transposed(self.flow.equations.pattern, self.flow.factors, adjoint.view(float).reshape(-1, 2))
        return adjoint

    def by_device(self, by_end: Array) -> Array:
        """Add up slopes at the ends of the tapped branches by the device that moves them."""
        taps = self.grid.taps
        return sum_by(taps.device, by_end.sum(axis=1) * self.flow.network.branch_share[taps.branch], len(taps))
