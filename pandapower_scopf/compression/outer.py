"""The grid outside a region, linearised at a power flow, as its boundary sees it."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, mask_of, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import FIXED
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.jacobian import factor_jacobian
from pandapower_scopf.powerflow.system import Nodes


def outer_branches(grid: Grid, kept: Array) -> Array:
    """A mask of the energised branches and shunts that the equivalent replaces."""
    ends = grid.intact.wiring.branch_nodes
    return (grid.intact.branch_share > 0) & ~(kept[ends[:, 0]] & kept[ends[:, 1]])


class OuterGrid:
    """The change of a voltage is one complex number here: that of its log magnitude, less j times that of its angle."""

    def __init__(self, grid: Grid, flow: Flow, kept: Array, y: Array, nodes: Nodes) -> None:
        """`y` and `nodes` give the equations of the outer nodes."""
        equations, ends = flow.equations, flow.network.wiring.branch_nodes
        self._pattern, self._size = equations.pattern, len(flow.voltage)
        is_kept, branches = kept[flow.network.wiring.parent], np.flatnonzero(outer_branches(grid, kept))
        kind = np.where(is_kept, FIXED, nodes.kind).astype(np.int8)
        self._factors = factor_jacobian(self._pattern, y, nodes._replace(kind=kind), flow.voltage)

        crossing = branches[is_kept[ends[branches, 0]] | is_kept[ends[branches, 1]]]
        side = is_kept[ends[crossing, 1]].astype(int)
        self.boundary, row = np.unique(ends[crossing, side], return_inverse=True)
        self._near, column = np.unique(ends[crossing], return_inverse=True)
        s = flow.voltage[ends[crossing, side], None] * np.conj(
            equations.branch_y[crossing, side] * flow.voltage[ends[crossing]]
        )
        shape = len(self.boundary), len(self._near)
        at = row[:, None] * shape[1] + column.reshape(-1, 2)
        # The terms of the power that flows outward at each boundary node.
        self._s = sum_by(at.ravel(), s.ravel(), shape[0] * shape[1]).reshape(shape)

    @property
    def outflow(self) -> Array:
        return self._s.sum(axis=1)

    def by_voltage(self, part: int) -> Array:
        """(boundary, boundary): `outflow_change` for a rise of each boundary node's angle (0) or log magnitude (1)."""
        rows = block_lu.ancestors(self._pattern, mask_of(self._near, self._size))
        x = np.zeros((len(rows), 2, len(self.boundary)))
        x[np.searchsorted(rows, self.boundary), part, np.arange(len(self.boundary))] = 1.0
        block_lu.solve_among(self._pattern, self._factors, rows, x)
        x = x[np.searchsorted(rows, self._near)]
        return self._s @ (x[:, 1] - 1j * x[:, 0])

    def by_injection(self, s: Array) -> Array:
        """By node: the change of voltage if `s` more is injected at the outer nodes."""
        x = np.column_stack([s.real, s.imag])
        block_lu.solve(self._pattern, self._factors, x)
        return x[:, 1] - 1j * x[:, 0]

    def outflow_change(self, change: Array) -> Array:
        """It leaves out that the outflow also turns and grows with the boundary node's own voltage."""
        return self._s @ change[self._near]

    def weighted_change(self, weights: Array) -> Array:
        """By boundary node: `weights @ change` when its magnitude rises. The outer nodes must be admittances."""
        x = np.column_stack([weights.imag, weights.real])
        block_lu.solve_transposed(self._pattern, self._factors, x)
        return x[self.boundary, 1] + 1j * x[self.boundary, 0]
