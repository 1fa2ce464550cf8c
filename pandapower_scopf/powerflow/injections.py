"""First-order effects of injections at any node, for actions that are no control: shedding and switching."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind, side
from pandapower_scopf.grid.response import PQ, REFERENCE
from pandapower_scopf.powerflow.sensitivity import Sensitivity


class InjectionSensitivity(Sensitivity):
    def of_injections(self, limits: Array) -> Array:
        """(limit, node): the change of each limit's excess by more P there, and by more Q as the imaginary part."""
        flow, table = self.flow, self.grid.limits
        response, unit_node, n_nodes = flow.equations.response, flow.network.wiring.unit_node, flow.network.n_nodes
        rows = np.empty((len(limits), n_nodes), complex)
        for row, kind, position in zip(rows, table.kind(limits), table.position(limits), strict=True):
            gradient = self._by_node(kind, position)
            row[:] = gradient[:n_nodes] + 1j * gradient[n_nodes : 2 * n_nodes] * (flow.nodes.kind == PQ)
            if kind == Kind.P:
                row[unit_node[position]] -= response.node_share[response.balancing == position].sum()
            elif kind == Kind.Q:
                row[unit_node[position]] -= 1j * response.q_share[response.slacks == position].sum()
        return rows * side(limits)[:, None]

    def _adjoint(self, nodes: Array, by_node: Array) -> Array:
        """By each node's P, then its Q in place of its voltage setpoint."""
        adjoint, kind = self._multipliers(nodes, by_node), self.flow.nodes.kind
        return np.concatenate([adjoint.real * (kind < REFERENCE), adjoint.imag, np.zeros(len(self.grid.steps))])
