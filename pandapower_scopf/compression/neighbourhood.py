"""Find the nodes around an outage."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import SuperLU, splu

from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.network import Network
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.study import Case, Study

_graphs: WeakKeyDictionary[Network, sparse.csr_array] = WeakKeyDictionary()
_diffusions: WeakKeyDictionary[Network, dict[int, SuperLU]] = WeakKeyDictionary()


def nearest_nodes(grid: Grid, outage: Outage, limits: Array) -> Array:
    """Return the live nodes, sorted by their number of branches from what `outage` loses and what `limits` are on."""
    distance = dijkstra(_graph(grid.intact), False, _find_centres(grid, outage, limits), unweighted=True, min_only=True)
    order = np.argsort(distance, kind="stable")
    return order[grid.intact.live[order]]


def enclosing_nodes(grid: Grid, outage: Outage, limits: Array, most: int) -> Array:
    """Return a mask of a third of `most` to `most` nodes around an outage and some limits, with few neighbours.

    Nodes count as near by how much of a dye reaches them that spreads from the outage and fades. The dye fills one part
    of the grid before it passes the few ties to the next.
    """
    intact, centres = grid.intact, _find_centres(grid, outage, limits)
    graph, size = _graph(intact), intact.n_nodes
    if most not in (factors := _diffusions.setdefault(intact, {})):
        spreading = sparse.diags_array((graph.sum(axis=1) + 1) * (1 + 1 / most) - 1) - graph
        factors[most] = splu(spreading.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
    dye = factors[most].solve(mask_of(centres, size).astype(float))
    dye[centres] = np.inf
    rank = np.empty(size, np.int64)
    rank[np.argsort(-dye, kind="stable")] = np.arange(size)
    # A node is on the border from when its first neighbour is taken until it is taken itself.
    reached = rank.copy()
    np.minimum.at(reached, graph.indices, np.repeat(rank, np.diff(graph.indptr)))
    border = np.cumsum(np.bincount(reached, minlength=size) - 1)
    least = min(max(most // 3, len(centres)), size) - 1
    return (rank <= least + np.argmin(border[least : max(most, least + 1)])) & intact.live


def _find_centres(grid: Grid, outage: Outage, limits: Array) -> Array:
    """Return the nodes that the outage touches or splits, and those that `limits` are on."""
    wiring = grid.intact.wiring
    centres = [
        wiring.branch_nodes[outage.branches].ravel(),
        wiring.unit_node[outage.affected],
        grid.limits.nodes(grid, limits),
        (outage.wiring or wiring).parent[grid.intact.n_nodes :],
    ]
    return np.unique(np.concatenate(centres))


def _graph(network: Network) -> sparse.csr_array:
    """Return the symmetric adjacency matrix of a network's nodes, which is kept for later calls."""
    if network not in _graphs:
        ends = network.wiring.branch_nodes[network.branch_share > 0].astype(np.int32)
        graph = sparse.csr_array((np.ones(len(ends)), ends.T), shape=(network.n_nodes,) * 2)
        graph = sparse.triu(graph + graph.T, 1).sign()
        _graphs[network] = (graph + graph.T).tocsr()
    return _graphs[network]


def neighbourhoods(study: Study, size: int) -> Callable[[Case], set[int]]:
    """A function that gives the `size` nodes nearest to an outage, and remembers them."""
    return cache(lambda case: set(nearest_nodes(study.grids[case.period], study.outages[case], NO_INDICES)[:size]))
