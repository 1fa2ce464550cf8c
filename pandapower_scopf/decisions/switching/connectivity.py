"""Find the switchings that would make a spur or a loop, on the graph of the intact grid's nodes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_scopf.adapter.topology import Toggle
from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of
from pandapower_scopf.grid.graphs import Tree, build_tree
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.study import Period


class Connectivity:
    """The edges are the branches, and then a feed from a common source to each slack. One more vertex is spare."""

    def __init__(self, period: Period) -> None:
        network = period.grid.intact
        self._network, self._source, self._spare = network, network.n_nodes, network.n_nodes + 1
        slacks = network.wiring.unit_node[network.slack]
        feeds = np.column_stack([slacks, np.full(len(slacks), self._source)])
        self._edges = np.vstack([network.wiring.branch_nodes, feeds])
        self._is_on = np.append(network.branch_share > 0, np.ones(len(slacks), bool))
        lost = [each.branches[each.shares == 0] for each in period.outages.values() if each.touches_only_branches]
        self._is_listed = mask_of(np.concatenate([NO_INDICES, *lost]), len(self._edges))
        self._is_bridge = self._build_tree(self._edges, self._is_on).below >= 0

    def makes_spur(self, ends: Array, units: Array) -> bool:
        """Tell whether a unit is cut off, or hangs from a listed outage, once these ends and units leave their node.

        This is only a quick sieve. It lets everything pass that moves a slack, and `rules.py` has the last word.
        """
        if self._network.slack[units].any():
            return False
        edges, node = self._edges.copy(), self._network.wiring.unit_node.copy()
        edges[ends // 2, ends % 2] = node[units] = self._spare
        tree = self._build_tree(edges, self._is_on)
        n_units = np.bincount(node[self._network.unit_on], minlength=self._spare + 1)
        if n_units[tree.first < 0].any():
            return True
        new_bridges = (tree.below >= 0) & ~self._is_bridge & self._is_listed
        return bool(tree.sums_below(n_units, tree.below[new_bridges]).any())

    def find_loop(self, nodes: Array) -> Array:
        """Return the branches that a new link between these two nodes puts on a loop, or between two infeeds."""
        tree = self._build_tree(np.vstack([self._edges, nodes]), np.append(self._is_on, True))
        n_branches = len(self._network.branch_share)
        return np.flatnonzero((self._is_bridge & (tree.below[:-1] < 0))[:n_branches])

    def _build_tree(self, edges: Array, is_on: Array) -> Tree:
        return build_tree(self._source, self._spare + 1, edges, is_on)


def find_closing_nodes(grid: Grid, closings: Sequence[Toggle], switch_buses: Array) -> Array:
    """Return the two nodes that each closing joins. `switch_buses` are those of each bus-bus switch, by position."""
    branches, switches = grid.branches, grid.switches
    buses = np.zeros((len(closings), 2), np.int64)
    for number, toggle in enumerate(closings):
        if toggle.element != "switch":
            buses[number] = branches.buses[(branches.element == toggle.element) & (branches.index == toggle.index)][0]
            continue
        row = int(np.argmax(switches.index == toggle.index))
        end = switches.branch_end[row]
        buses[number] = branches.buses[end // 2] if end >= 0 else switch_buses[row]
    return grid.intact.wiring.bus_node[buses]
