"""The nodes around an outage, nearest first."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.network import Network
from pandapower_scopf.grid.outage import Outage


def nearest_nodes(grid: Grid, network: Network, outage: Outage, limits: Array) -> Array:
    """The live nodes of `network`, by their number of branches from what `outage` loses and what `limits` are on."""
    wiring, kind, position = network.wiring, grid.limits.kind(limits), grid.limits.position(limits)
    centres = [
        wiring.branch_nodes[np.append(outage.branches, position[kind == Kind.LOADING] // 2)].ravel(),
        wiring.unit_node[np.append(outage.units, position[kind >= Kind.P])],
        wiring.bus_node[position[kind == Kind.VM]],
        np.arange(grid.intact.n_nodes, network.n_nodes),
    ]
    ends = wiring.branch_nodes[network.branch_share > 0].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(ends)), ends.T), shape=(network.n_nodes,) * 2)
    distance = dijkstra(graph, False, np.unique(np.concatenate(centres)), unweighted=True, min_only=True)
    order = np.argsort(distance, kind="stable")
    return order[network.live[order]]
