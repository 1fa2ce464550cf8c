"""The distribution factors of the intact grid, from its DC power flow."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.model import Grid

COLUMNS_AT_ONCE = 256  # of the inverse, which is dense
ISLANDING = 1e-6  # of a parting's own susceptance. If less is left around it, it splits the grid


class DcModel:
    """How the intact grid's flows answer to a shift of angle: `K = b - b A B^-1 A^T b`, from branch to branch."""

    def __init__(self, grid: Grid, partings: sparse.csr_array) -> None:
        network, y = grid.intact, grid.branches.y
        nodes, count = network.wiring.branch_nodes, len(y)
        self.susceptance = np.abs(y[:, 0, 1]) * network.branch_share * (nodes[:, 0] != nodes[:, 1])
        incidence = sparse.csr_array(
            (np.tile([1.0, -1.0], count), nodes.ravel(), 2 * np.arange(count + 1)), (count, network.n_nodes)
        )
        references = network.wiring.unit_node[network.slack]
        references = references[:1] if grid.distributed_slack else references
        incidence = incidence[:, network.live & ~mask_of(references, network.n_nodes)]
        self._sent = sparse.diags_array(self.susceptance) @ incidence
        self._factors = splu((incidence.T @ self._sent).tocsc()) if incidence.shape[1] else None
        self._partings = partings
        self._stiffness = (partings @ self._find_needed_entries()).multiply(partings).sum(axis=1)
        self._least_stiffness = ISLANDING * (abs(partings) @ self.susceptance)

    def find_stiffness(self, lost: Array) -> Array:
        """Return by parting the flow through its coupler per radian, without the `lost` branches.

        It is infinite where the parting would split the grid, so that no angle follows.
        """
        stiffness = self._stiffness
        if len(lost):
            columns = self.find_columns(lost)
            shared = self._partings @ columns
            scale = np.sqrt(np.outer(self.susceptance[lost], self.susceptance[lost]))
            inverse = np.linalg.pinv(columns[lost] / scale + ISLANDING**2 * np.eye(len(lost))) / scale
            stiffness = stiffness - ((shared @ inverse) * shared).sum(axis=1)
        return np.where(stiffness > self._least_stiffness, stiffness, np.inf)

    def find_columns(self, branches: Array) -> Array:
        columns = np.zeros((len(self.susceptance), len(branches)))
        if self._factors:
            columns -= self._sent @ self._factors.solve(self._sent[branches].T.toarray())
        columns[branches, np.arange(len(branches))] += self.susceptance[branches]
        return columns

    def _find_needed_entries(self) -> sparse.csr_array:
        """Return `K` for just the pairs of branches that some parting has together."""
        pairs = (abs(self._partings).T @ abs(self._partings)).tocoo()
        values, needed = np.zeros(pairs.nnz), np.unique(pairs.col)
        for first in range(0, len(needed), COLUMNS_AT_ONCE):
            branches = needed[first : first + COLUMNS_AT_ONCE]
            own = (pairs.col >= branches[0]) & (pairs.col <= branches[-1])
            values[own] = self.find_columns(branches)[pairs.row[own], np.searchsorted(branches, pairs.col[own])]
        return sparse.csr_array((values, (pairs.row, pairs.col)), pairs.shape)
