"""Compute the first-order effects of injections at any node, for shedding and switching, which are no controls."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import side
from pandapower_scopf.grid.response import PQ, REFERENCE
from pandapower_scopf.powerflow.sensitivity import Sensitivity


class InjectionSensitivity(Sensitivity):
    def of_injections(self, limits: Array) -> Array:
        """Return each limit's slope by more P at each node, with that by more Q as the imaginary part."""
        n_nodes, is_pq = self.flow.network.n_nodes, self.flow.nodes.kind == PQ
        rows = np.empty((len(limits), n_nodes), complex)
        for row, gradient in zip(rows, self.gradients(limits), strict=True):
            by_p = gradient.through_grid[:n_nodes]
            by_q = np.where(is_pq, gradient.through_grid[n_nodes : 2 * n_nodes], 0.0)
            row[:] = by_p + 1j * by_q
            np.add.at(row, gradient.node, gradient.by_injection)
        return rows * side(limits)[:, None]

    def adjoint(self, nodes: Array, by_node: Array) -> Array:
        """Return the slopes by each node's P, and then by its Q in place of its voltage setpoint."""
        adjoint, kind = self._multipliers(nodes, by_node), self.flow.nodes.kind
        by_p = np.where(kind < REFERENCE, adjoint.real, 0.0)
        return np.concatenate([by_p, adjoint.imag, np.zeros(len(self.grid.taps))])
