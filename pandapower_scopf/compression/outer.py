"""Linearise the grid outside a region at a power flow, as the region's boundary sees it.

The factors of the whole grid's Jacobian serve for any region. Injections at the boundary alone leave every outer node
in balance, so the right mix of them shows what the outer grid does when one boundary voltage moves and the others stay.
"""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, mask_of, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.block_lu import Factors
from pandapower_scopf.powerflow.flow import Flow

ANGLE, LOG_MAGNITUDE = 0, 1  # the two unknowns of a node


def as_change(unknowns: Array) -> Array:
    """Write each change of a voltage as a complex number: that of its log magnitude, less j times its angle's."""
    return unknowns[:, LOG_MAGNITUDE] - 1j * unknowns[:, ANGLE]


class OuterGrid:
    """The response of the branches and nodes that an equivalent replaces. `factors` are those of the whole grid."""

    def __init__(self, grid: Grid, flow: Flow, factors: Factors, kept: Array) -> None:
        equations, ends = flow.equations, flow.network.wiring.branch_nodes
        is_kept, ends_before = kept[flow.network.wiring.parent], kept[grid.intact.wiring.branch_nodes]
        crossing = np.flatnonzero((ends_before[:, 0] != ends_before[:, 1]) & (grid.intact.branch_share > 0))
        side = np.where(is_kept[ends[crossing, 1]], 1, 0)  # the end that is kept
        self.boundary, row = np.unique(ends[crossing, side], return_inverse=True)
        self.near = np.flatnonzero(is_kept | mask_of(ends[crossing], len(is_kept)))  # the kept and their neighbours
        shape = n_boundary, n_near = len(self.boundary), len(self.near)

        currents = equations.branch_y[crossing, side] * flow.voltage[ends[crossing]]
        s = flow.voltage[ends[crossing, side], None] * np.conj(currents)
        at = row[:, None] * n_near + np.searchsorted(self.near, ends[crossing])
        # The terms of the power that flows outward at each boundary node.
        self._s = sum_by(at.ravel(), s.ravel(), n_boundary * n_near).reshape(shape)

        rows = block_lu.ancestors(equations.pattern, mask_of(self.near, len(is_kept)))
        on_boundary = np.searchsorted(rows, self.boundary)
        unknowns = np.zeros((len(rows), 2, 2 * n_boundary))
        unknowns[on_boundary] = np.eye(2 * n_boundary).reshape(n_boundary, 2, 2 * n_boundary)
        block_lu.solve_among(equations.pattern, factors, rows, unknowns)
        # The P and Q to inject at each boundary node, for a rise of each of the boundary's unknowns.
        self.injections = np.linalg.inv(unknowns[on_boundary].reshape(2 * n_boundary, 2 * n_boundary))
        # What each such rise does to the voltages of the near nodes.
        self.changes = as_change(unknowns[np.searchsorted(rows, self.near)]) @ self.injections

    @property
    def outflow(self) -> Array:
        """Return the power that flows outward at each boundary node."""
        return self._s.sum(axis=1)

    def by_voltage(self, part: int) -> Array:
        """Return the change of the outflow for a rise of each boundary node's `ANGLE` or `LOG_MAGNITUDE`, by column.

        This leaves out that the outflow also turns and grows with the boundary node's own voltage.
        """
        return self._s @ self.changes[:, part::2]

    def hold_boundary(self, unknowns: Array) -> Array:
        """Return the near nodes' changes in a solution of the whole grid, once the boundary is moved back."""
        return as_change(unknowns[self.near]) - self.changes @ unknowns[self.boundary].ravel()

    def by_injection(self, unknowns: Array) -> Array:
        """Return the change of the outflow at a fixed boundary, for the injections that give the whole grid these."""
        return self._s @ self.hold_boundary(unknowns)
