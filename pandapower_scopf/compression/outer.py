"""Linearise the grid outside a region at a power flow, as the region's boundary sees it."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, mask_of, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import FIXED
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.jacobian import factor_jacobian
from pandapower_scopf.powerflow.system import Nodes

ANGLE, LOG_MAGNITUDE = 0, 1  # the two unknowns of a node


def outer_branches(grid: Grid, kept: Array) -> Array:
    """Return a mask of the energised branches and shunts that the equivalent replaces."""
    ends = grid.intact.wiring.branch_nodes
    return (grid.intact.branch_share > 0) & ~(kept[ends[:, 0]] & kept[ends[:, 1]])


class OuterGrid:
    """The factored Jacobian of the outer grid, with the voltages of the kept nodes given.

    The change of a voltage is one complex number here: that of its log magnitude, less j times that of its angle.
    """

    def __init__(self, grid: Grid, flow: Flow, kept: Array, y: Array, nodes: Nodes) -> None:
        """`y` and `nodes` give the equations of the outer nodes."""
        equations, ends = flow.equations, flow.network.wiring.branch_nodes
        self._pattern, self._size = equations.pattern, len(flow.voltage)
        is_kept = kept[flow.network.wiring.parent]
        branches = np.flatnonzero(outer_branches(grid, kept))
        kind = np.where(is_kept, FIXED, nodes.kind).astype(np.int8)
        self._factors = factor_jacobian(self._pattern, y, nodes._replace(kind=kind), flow.voltage)

        crossing = branches[is_kept[ends[branches, 0]] | is_kept[ends[branches, 1]]]
        side = np.where(is_kept[ends[crossing, 1]], 1, 0)  # the end that is kept
        self.boundary, row = np.unique(ends[crossing, side], return_inverse=True)
        self._near, column = np.unique(ends[crossing], return_inverse=True)
        currents = equations.branch_y[crossing, side] * flow.voltage[ends[crossing]]
        s = flow.voltage[ends[crossing, side], None] * np.conj(currents)
        shape = len(self.boundary), len(self._near)
        at = row[:, None] * shape[1] + column.reshape(-1, 2)
        # The terms of the power that flows outward at each boundary node.
        self._s = sum_by(at.ravel(), s.ravel(), shape[0] * shape[1]).reshape(shape)

    @property
    def outflow(self) -> Array:
        """Return the power that flows outward at each boundary node."""
        return self._s.sum(axis=1)

    def by_voltage(self, part: int) -> Array:
        """Return `outflow_change` for a rise of each boundary node's `ANGLE` or `LOG_MAGNITUDE`, one in each column."""
        rows = block_lu.ancestors(self._pattern, mask_of(self._near, self._size))
        x = np.zeros((len(rows), 2, len(self.boundary)))
        x[np.searchsorted(rows, self.boundary), part, np.arange(len(self.boundary))] = 1.0
        block_lu.solve_among(self._pattern, self._factors, rows, x)
        x = x[np.searchsorted(rows, self._near)]
        return self._s @ (x[:, LOG_MAGNITUDE] - 1j * x[:, ANGLE])

    def by_injection(self, s: Array) -> Array:
        """Return the change of each node's voltage if `s` more is injected at the outer nodes."""
        x = np.column_stack([s.real, s.imag])
        block_lu.solve(self._pattern, self._factors, x)
        return x[:, LOG_MAGNITUDE] - 1j * x[:, ANGLE]

    def outflow_change(self, change: Array) -> Array:
        """Return the change of the outflow for a change of all voltages.

        This leaves out that the outflow also turns and grows with the boundary node's own voltage.
        """
        return self._s @ change[self._near]

    def weighted_change(self, weights: Array) -> Array:
        """Return `weights @ change` for a rise of each boundary node's magnitude. Outer nodes must be admittances."""
        x = np.column_stack([weights.imag, weights.real])
        block_lu.solve_transposed(self._pattern, self._factors, x)
        return x[self.boundary, 1] + 1j * x[self.boundary, 0]
