"""Work out the electrical nodes that switches and outages make of the buses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order
from scipy.sparse.linalg import splu

from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.elements import Branches, Buses, Switches, Units


@dataclass(frozen=True, eq=False)
class Wiring:
    """The node that each terminal is on. An outage keeps the intact grid's node numbers and appends to them."""

    bus_node: Array
    branch_nodes: Array  # (n, 2)
    unit_node: Array
    parent: Array  # by node: the intact grid's node that it came from


@dataclass(frozen=True, eq=False)
class Network:
    """The part of the grid that is energised, intact or after an outage."""

    wiring: Wiring
    live: Array  # by node
    branch_share: Array  # 1 in service, 0 out, between when one of several circuits is lost
    unit_on: Array
    slack: Array  # by unit
    slack_weight: Array  # by unit

    @property
    def n_nodes(self) -> int:
        return len(self.live)

    @cached_property
    def island(self) -> Array:
        """A label for each node, shared by those that branches in service connect."""
        return label_components(self.n_nodes, self.wiring.branch_nodes[self.branch_share > 0])

    def admittance_matrix(self, y: Array, share: Array | None = None) -> sparse.csr_array:
        """Return the nodal admittance matrix of the branch admittances `y`, each times its `share` in service."""
        share = self.branch_share if share is None else share
        nodes = self.wiring.branch_nodes[share > 0]
        values = (y * share[:, None, None])[share > 0].ravel()
        entries = nodes[:, [0, 0, 1, 1]].ravel(), nodes[:, [0, 1, 0, 1]].ravel()
        return sparse.csr_array((values, entries), shape=(self.n_nodes, self.n_nodes))


def label_components(size: int, edges: Array) -> Array:
    """Return a label for each vertex, shared by those that the edges connect."""
    graph = sparse.coo_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def search_depth_first(n_nodes: int, ends: Array) -> tuple[Array, Array]:
    """Return the order in which a search from an added node `n_nodes` reaches every node, and each one's parent."""
    firsts = np.unique(label_components(n_nodes, ends), return_index=True)[1]
    edges = np.vstack([ends, np.column_stack([np.full(len(firsts), n_nodes), firsts])])
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(n_nodes + 1,) * 2)
    return depth_first_order(graph, n_nodes, directed=False)


def sum_subtrees(order: Array, parent: Array, values: Array) -> Array:
    """Return, for each node of a depth-first tree, the sum of `values` over itself and all below it."""
    sums = values.tolist()
    for node, above in zip(order[:0:-1].tolist(), parent[order[:0:-1]].tolist(), strict=True):
        sums[above] += sums[node]
    return np.array(sums)


def bridges(n_nodes: int, ends: Array) -> Array:
    """Return the edges that lie on no cycle, and whose loss therefore splits the graph.

    An edge of a depth-first tree is a bridge unless another edge leaves the subtree below it.
    """
    order, parent = search_depth_first(n_nodes, ends)
    rank = np.argsort(order)
    upper, lower = np.where(rank[ends[:, 0]] < rank[ends[:, 1]], ends.T, ends.T[::-1])
    leaving = np.bincount(lower, minlength=n_nodes + 1) - np.bincount(upper, minlength=n_nodes + 1)
    return np.flatnonzero((parent[lower] == upper) & (sum_subtrees(order, parent, leaving)[lower] == 1))


def fuse_buses(switches: Switches, closed: Array, bus_on: Array) -> Array:
    """Return a label for each bus, shared by those that closed switches join."""
    pairs = switches.buses[closed & (switches.buses[:, 0] >= 0)]
    return label_components(len(bus_on), pairs[bus_on[pairs].all(axis=1)])


def connect_branches(branches: Branches, switches: Switches, closed: Array, bus_on: Array) -> tuple[Array, Array]:
    """Return a mask of the branches that stay in service, and one of their ends that hang loose, as in `runpp`."""
    loose = mask_of(switches.branch_end[~closed & (switches.branch_end >= 0)], branches.buses.size).reshape(-1, 2)
    on = branches.in_service & ~mask_of(switches.branch[~closed & (switches.branch >= 0)], len(loose))
    if switches.open_end_drops_branch:
        on &= ~loose.any(axis=1)
    # A line stays charged from its other end when a bus goes; any other branch goes with the bus.
    loose |= (branches.element == "line")[:, None] & ~bus_on[branches.buses]
    on &= (loose | bus_on[branches.buses]).all(axis=1)
    return on, loose & on[:, None]


def intact_network(buses: Buses, switches: Switches, branches: Branches, units: Units) -> Network:
    """Build the network of the intact grid.

    Fused buses share a node, and each loose branch end gets its own. A node is live if its island has a slack.
    """
    bus_node = fuse_buses(switches, switches.closed, buses.in_service)
    branch_on, loose = connect_branches(branches, switches, switches.closed, buses.in_service)
    branch_nodes = bus_node[branches.buses]
    branch_nodes[loose] = bus_node.max() + 1 + np.arange(loose.sum())
    n_nodes = bus_node.max() + 1 + loose.sum()

    # A branch that is out of service has its place in the factors too, so that it can be switched on.
    renumbered = _order_for_elimination(n_nodes, branch_nodes)
    wiring = Wiring(renumbered[bus_node], renumbered[branch_nodes], renumbered[bus_node[units.bus]], np.arange(n_nodes))
    unit_on = units.in_service & buses.in_service[units.bus]
    island = label_components(n_nodes, wiring.branch_nodes[branch_on])
    live = np.isin(island, island[wiring.unit_node[unit_on & units.slack]])
    unit_on &= live[wiring.unit_node]
    share = (branch_on & live[wiring.branch_nodes[:, 0]]).astype(float)
    return Network(wiring, live, share, unit_on, units.slack & unit_on, np.where(unit_on, units.slack_weight, 0.0))


def _order_for_elimination(size: int, edges: Array) -> Array:
    """Return node numbers that keep LU factors sparse, so that no solver needs a permutation of its own."""
    graph = sparse.coo_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(size, size))
    graph = graph + graph.T
    dominant = (sparse.diags_array(graph.sum(axis=1) + 1.0) - graph).tocsc()
    factors = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return factors.perm_c.astype(np.int64)
