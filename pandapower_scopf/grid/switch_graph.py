"""Model the grid as a graph in which every switching opens or closes one edge.

Vertices are the buses, then both terminals of each branch, then the source that feeds all slacks.
Edges are the branches, then the link from each terminal to its bus, then the bus couplers, then the slacks' feeds.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.graphs import Tree, build_tree, label_parts
from pandapower_scopf.grid.levers import Switchable
from pandapower_scopf.grid.model import Grid


class SwitchGraph:
    """The graph of a grid with its switchable elements.

    An edge conducts where nothing blocks it. An array `blocks` counts each edge's open switches and missing elements.
    """

    def __init__(self, grid: Grid, switchable: Switchable) -> None:
        branches, switches, self.grid = grid.branches, grid.switches, grid
        self.n_buses, self.n_branches = len(grid.buses.index), len(branches.index)
        self.source = self.n_buses + 2 * self.n_branches
        terminals = np.arange(self.n_buses, self.source)
        couples = switches.buses[:, 0] >= 0
        self.slacks = np.flatnonzero(grid.intact.slack)
        self.first_coupler = 3 * self.n_branches
        self.first_feed = self.first_coupler + int(couples.sum())
        self.edges = np.vstack(
            [
                terminals.reshape(-1, 2),
                np.column_stack([branches.buses.ravel(), terminals]),
                switches.buses[couples],
                np.column_stack([grid.units.bus[self.slacks], np.full(len(self.slacks), self.source)]),
            ]
        ).astype(np.int64)
        of_branch = np.where(switches.branch_end >= 0, self.n_branches + switches.branch_end, switches.branch)
        self.switch_edge = np.where(couples, self.first_coupler + np.cumsum(couples) - 1, of_branch)
        self.edge = switchable.row.copy()  # by toggle
        self.edge[switchable.element == "switch"] = self.switch_edge[switchable.row[switchable.element == "switch"]]
        self.opens = switchable.closed
        # By toggle: its branch or -1, and the buses that it stands between.
        on_link = (self.edge - self.n_branches) // 2
        self.branch = np.select([self.edge < self.n_branches, self.edge < self.first_coupler], [self.edge, on_link], -1)
        self.buses = self.edges[self.edge]
        self.buses[self.branch >= 0] = branches.buses[self.branch[self.branch >= 0]]

    def blocks(self, in_service: Array, closed: Array, bus_on: Array, unit_on: Array) -> Array:
        """Count what blocks each edge: open switches, a branch or slack out of service, and a lost bus at its ends."""
        blocks = np.bincount(self.switch_edge[~closed & (self.switch_edge >= 0)], minlength=len(self.edges))
        blocks[np.flatnonzero(~in_service)] += 1
        blocks[self.first_feed + np.flatnonzero(~unit_on[self.slacks])] += 1
        is_lost = mask_of(np.flatnonzero(~bus_on), self.source + 1)
        blocks[is_lost[self.edges].any(axis=1)] += 1
        return blocks

    def toggled(self, blocks: Array, toggles: Sequence[int]) -> Array:
        """Return the blocks after these switchings."""
        blocks = blocks.copy()
        for toggle in toggles:
            blocks[self.edge[toggle]] += 1 if self.opens[toggle] else -1
        return blocks

    def parts(self, blocks: Array, through_source: bool = True) -> Array:
        """Return a label for each vertex, shared by those that are connected."""
        edges = self.edges if through_source else self.edges[: self.first_feed]
        return label_parts(self.source + 1, edges, blocks == 0)

    def tree(self, blocks: Array, root: int) -> Tree:
        return build_tree(root, self.source + 1, self.edges, blocks == 0)

    def stays_radial(self, blocks: Array, toggles: Sequence[int]) -> bool:
        """Tell whether, after the openings, no closing makes a loop or joins two infeeds. `blocks` is before any."""
        closed = np.unique(self.edge[[toggle for toggle in toggles if not self.opens[toggle]]])
        if not len(closed):
            return True
        part = self.parts(self.toggled(blocks, [toggle for toggle in toggles if self.opens[toggle]]))
        for one, other in self.edges[closed]:
            if part[one] == part[other]:
                return False
            part[part == part[other]] = part[one]
        return True
