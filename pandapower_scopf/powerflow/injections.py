"""First-order effects of injections at any node, for actions that are no control: shedding and switching."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import side
from pandapower_scopf.grid.response import PQ, REFERENCE
from pandapower_scopf.powerflow.sensitivity import Sensitivity


class InjectionSensitivity(Sensitivity):
    def of_injections(self, limits: Array) -> Array:
        """(limit, node): the change of each limit's excess by more P there, and by more Q as the imaginary part."""
        n_nodes, is_pq = self.flow.network.n_nodes, self.flow.nodes.kind == PQ
        rows = np.empty((len(limits), n_nodes), complex)
        for row, gradient in zip(rows, self.gradients(limits), strict=True):
            row[:] = gradient.through_grid[:n_nodes] + 1j * gradient.through_grid[n_nodes : 2 * n_nodes] * is_pq
            np.add.at(row, gradient.node, gradient.by_injection)
        return rows * side(limits)[:, None]

    def adjoint(self, nodes: Array, by_node: Array) -> Array:
        """By each node's P, then its Q in place of its voltage setpoint."""
        adjoint, kind = self._multipliers(nodes, by_node), self.flow.nodes.kind
        return np.concatenate([adjoint.real * (kind < REFERENCE), adjoint.imag, np.zeros(len(self.grid.taps))])
