"""Find where a power flow starts when no nearby solution is known."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Dispatch, Grid, Point
from pandapower_scopf.grid.network import Network
from pandapower_scopf.grid.response import PQ, PV, REFERENCE, Response, find_response


def dc_start(grid: Grid, dispatch: Dispatch) -> Point:
    """Return the intact grid's flat voltages with the angles of a DC power flow."""
    network, response = grid.intact, find_response(grid, grid.intact)
    va = np.zeros(network.n_nodes)
    va[network.wiring.unit_node[response.slacks]] = grid.units.va[response.slacks]
    return Point(dispatch, *dc_polar(grid, network, response, dispatch, va))


def stated_start(grid: Grid, dispatch: Dispatch) -> Point | None:
    """Return the start that the net gives runpp, if it gives one. The DC start supplies what it leaves open."""
    network = grid.intact
    stated = np.full((2, network.n_nodes), np.nan)
    for by_node, by_bus in zip(stated, (grid.start_vm, grid.start_va), strict=True):
        known = ~np.isnan(by_bus) & network.live[network.wiring.bus_node]
        by_node[network.wiring.bus_node[known]] = by_bus[known]
    if np.isnan(stated).all():
        return None
    dc, kind = dc_start(grid, dispatch), find_response(grid, network).kind
    stated_vm, stated_va = stated
    vm = np.where(np.isnan(stated_vm) | (kind != PQ), dc.vm, stated_vm)
    va = dc.va + _unwrap_angles(network, np.where(kind == REFERENCE, 0.0, stated_va - dc.va))
    return Point(dispatch, vm, va)


def _unwrap_angles(network: Network, turn: Array) -> Array:
    """Return each node's angle within half a turn of a neighbour's. A NaN, as at a star point, copies that one."""
    root, ends = network.n_nodes, network.wiring.branch_nodes[network.branch_share > 0]
    slacks = network.wiring.unit_node[network.slack]
    edges = np.vstack([ends, np.column_stack([np.full(len(slacks), root), slacks])])
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(root + 1, root + 1))
    order, parent = breadth_first_order(graph, root, directed=False)
    unwrapped = np.zeros(root + 1)
    for node in order[1:]:
        before = unwrapped[parent[node]]
        unwrapped[node] = before if math.isnan(turn[node]) else before + math.remainder(turn[node] - before, math.tau)
    return unwrapped[:root]


def dc_polar(
    grid: Grid, network: Network, response: Response, dispatch: Dispatch, reference_va: Array
) -> tuple[Array, Array]:
    """Return flat voltage magnitudes by node, and the angles of a DC power flow.

    A branch carries `stiffness * (angle difference - shift)`, so the angles include the trafos' vector groups.
    """
    ends = network.wiring.branch_nodes
    series = (network.branch_share > 0) & (ends[:, 0] != ends[:, 1])
    ends, y = ends[series], grid.admittances(dispatch.tap_pos)[series]
    stiffness = np.abs(y[:, 0, 1]) * network.branch_share[series] * np.where(y[:, 1, 1].imag > 0, -1, 1)
    shift = np.angle(-y[:, 0, 1] / y[:, 1, 1])
    incidence = sparse.csr_array(
        (np.tile([1.0, -1.0], len(ends)), ends.ravel(), 2 * np.arange(len(ends) + 1)), (len(ends), network.n_nodes)
    )
    laplacian = (incidence.T @ sparse.diags_array(stiffness) @ incidence).tocsr()
    p = sum_by(network.wiring.unit_node, np.where(network.unit_on, dispatch.p, 0.0), network.n_nodes)
    if grid.distributed_slack:
        p -= p.sum() * response.weight
    free = response.kind < REFERENCE
    va = np.where(free, 0.0, reference_va)
    if free.any():
        right_side = p + incidence.T @ (stiffness * shift) - laplacian @ va
        va[free] = spsolve(laplacian[free][:, free], right_side[free])
    held = (response.kind == PV) | (response.kind == REFERENCE)
    setpoint = dispatch.vm[network.wiring.parent]
    return np.where(held, setpoint, setpoint[held].mean()), np.nan_to_num(va)
