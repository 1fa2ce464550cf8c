"""Where a power flow starts when no nearby solution is known."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Dispatch, Grid, Point
from pandapower_scopf.grid.network import Network
from pandapower_scopf.grid.response import PV, REFERENCE, Response, response_of


def dc_start(grid: Grid, dispatch: Dispatch) -> Point:
    network, response = grid.intact, response_of(grid, grid.intact)
    va = np.zeros(network.n_nodes)
    va[network.wiring.unit_node[response.slacks]] = grid.units.va[response.slacks]
    return Point(dispatch, *dc_polar(grid, network, response, dispatch, va))


def dc_polar(
    grid: Grid, network: Network, response: Response, dispatch: Dispatch, reference_va: Array
) -> tuple[Array, Array]:
    """By node: flat voltages, and the angles of a DC power flow, which carry the trafos' vector groups."""
    ends = network.wiring.branch_nodes
    series = (network.branch_share > 0) & (ends[:, 0] != ends[:, 1])
    ends, y = ends[series], grid.admittances(dispatch.step)[series]
    stiffness = np.abs(y[:, 0, 1]) * network.branch_share[series] * np.where(y[:, 1, 1].imag > 0, -1, 1)
    shift = np.angle(-y[:, 0, 1] / y[:, 1, 1])
    incidence = sparse.csr_array(
        (np.tile([1.0, -1.0], len(ends)), ends.ravel(), 2 * np.arange(len(ends) + 1)), (len(ends), network.n_nodes)
    )
    laplacian = (incidence.T @ sparse.diags_array(stiffness) @ incidence).tocsr()
    p = sum_by(network.wiring.unit_node, dispatch.p * network.unit_on, network.n_nodes)
    if grid.distributed_slack:
        p -= p.sum() * response.weight
    free = response.kind < REFERENCE
    va = np.where(free, 0.0, reference_va)
    if free.any():
        va[free] = spsolve(laplacian[free][:, free], (p + incidence.T @ (stiffness * shift) - laplacian @ va)[free])
    held, setpoint = (response.kind == PV) | (response.kind == REFERENCE), dispatch.vm[network.wiring.parent]
    return np.where(held, setpoint, setpoint[held].mean()), np.nan_to_num(va)
