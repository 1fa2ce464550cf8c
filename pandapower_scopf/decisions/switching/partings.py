"""List the ways to part the grid at one place: to open a branch or a coupler, or to split a bus.

Each of them takes some branch ends and units off a node. That common form lets one formula rank them all.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet
from scipy import sparse

from pandapower_scopf.adapter.topology import Action, Split, Toggle, list_cells_at
from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest
from pandapower_scopf.grid.elements import Branches, Units
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.tuning import decisions as tuning

LINKING_TABLES = ("line", "trafo", "trafo3w", "impedance", "tcsc", "switch")
FEWEST_BRANCHES = 2  # on each bar of a split bus

Label = tuple[str, int]


class Feeder(NamedTuple):
    """What can only change bars together."""

    labels: Sequence[Label]  # the rows of the net that tie it to its bus
    ends: Array = NO_INDICES  # `2 * branch + side`, of the branches that lead away
    units: Array = NO_INDICES


class Site(NamedTuple):
    """One place, and the ways to part the grid there."""

    feeders: Sequence[Feeder]
    leaves: Array  # by way and feeder: whether it leaves the node
    toggle: Toggle | None = None
    bus: int = -1  # the index of one that is split


@dataclass(frozen=True)
class Partings:
    """The ways of all sites, one after another."""

    sites: Sequence[Site]
    site: Array  # by way
    branches: sparse.csr_array  # by way and branch: 1 if its first end leaves, and -1 if its second does
    units: sparse.csr_array  # by way and unit: 1 if it leaves

    def make_action(self, net: pandapowerNet, way: int) -> Action:
        """Return a way in the net's terms. Of a split bus, the side with fewer elements moves to the second bar."""
        site = self.sites[self.site[way]]
        if site.toggle:
            return site.toggle
        leaves = site.leaves[way - np.searchsorted(self.site, self.site[way])]
        sides = [
            [label for feeder, own in zip(site.feeders, leaves, strict=True) if own == side for label in feeder.labels]
            for side in (True, False)
        ]
        cells = (cell for label in min(sides, key=len) for cell in list_cells_at(net, site.bus, *label))
        return Split(site.bus, tuple(sorted(set(cells))))


def list_partings(grid: Grid, openings: Sequence[Toggle], buses: Sequence[int], flow: Array) -> Partings:
    """List the partings that these openings and splittable buses allow. `flow` is each branch's, for large buses."""
    bays = _Bays(grid)
    opened: dict[Toggle | int, Site] = {}
    for toggle in sorted(openings, key=lambda toggle: toggle.element == "switch"):
        # A branch and its switches all stop the same flow, so one of them is enough.
        if (feeder := bays.find_behind(toggle)) and len(feeder.ends):
            key = toggle if bays.is_coupler(toggle) else int(feeder.ends[0]) // 2
            opened.setdefault(key, Site([feeder], np.ones((1, 1), bool), toggle))
    splits = (_list_splits(bus, bays.list_feeders(bus), flow) for bus in buses)
    sites = [*opened.values(), *(site for site in splits if len(site.leaves))]
    site = np.repeat(np.arange(len(sites)), [len(each.leaves) for each in sites])
    feeders = [feeder for each in sites for feeder in each.feeders]
    leaves = sparse.csr_array(sparse.block_diag([each.leaves.astype(float) for each in sites] or [np.zeros((0, 0))]))
    by_end = _tabulate([feeder.ends for feeder in feeders], grid.branches.buses.size)
    by_unit = _tabulate([feeder.units for feeder in feeders], len(grid.units.bus))
    return Partings(sites, site, leaves @ (by_end[:, 0::2] - by_end[:, 1::2]), leaves @ by_unit)


def _tabulate(members: Sequence[Array], size: int) -> sparse.csr_array:
    columns, starts = np.concatenate([NO_INDICES, *members]), np.cumsum([0, *map(len, members)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(members), size))


def _list_splits(bus: int, feeders: Sequence[Feeder], flow: Array) -> Site:
    """List each division of a bus's feeders once. At a large bus, those with the least flow stay together."""
    n_branches = np.array([len(feeder.ends) for feeder in feeders], np.int64)
    carried = np.array([np.abs(flow[feeder.ends // 2]).sum() if len(feeder.ends) else np.inf for feeder in feeders])
    movable = largest(carried, min(tuning.MOVABLE_FEEDERS, max(len(feeders) - 1, 0)))
    leaves = np.zeros((2 ** len(movable), len(feeders)), bool)
    leaves[:, movable] = np.arange(len(leaves))[:, None] >> np.arange(len(movable)) & 1
    is_allowed = np.minimum(leaves @ n_branches, ~leaves @ n_branches) >= FEWEST_BRANCHES
    return Site(feeders, leaves[is_allowed], bus=bus)


class _Bays:
    """What is connected to each bus of the intact grid. Buses go by their position."""

    def __init__(self, grid: Grid) -> None:
        self._grid, branches, switches, wiring = grid, grid.branches, grid.switches, grid.intact.wiring
        is_attached = (wiring.branch_nodes == wiring.bus_node[branches.buses]).all(axis=1)
        is_linking = np.isin(branches.element, LINKING_TABLES) & (grid.intact.branch_share > 0) & is_attached
        is_linking &= wiring.branch_nodes[:, 0] != wiring.branch_nodes[:, 1]
        self._is_linking = is_linking
        self._ends = _group(branches.buses.ravel(), np.repeat(is_linking, 2))
        self._shunts = _group(branches.buses[:, 0], ~np.isin(branches.element, LINKING_TABLES) & branches.in_service)
        self._units = _group(grid.units.bus, grid.units.in_service)
        self._couplers = _group(switches.buses.ravel(), np.repeat(switches.closed & (switches.buses[:, 0] >= 0), 2))
        self._position = {index: position for position, index in enumerate(grid.buses.index.tolist())}
        self._switch_row = {index: row for row, index in enumerate(switches.index.tolist())}
        labels = zip(branches.element.tolist(), branches.index.tolist(), strict=True)
        self._branch_row = {label: row for row, label in enumerate(labels)}

    def is_coupler(self, toggle: Toggle) -> bool:
        return toggle.element == "switch" and self._grid.switches.buses[self._switch_row[toggle.index], 0] >= 0

    def find_behind(self, toggle: Toggle) -> Feeder | None:
        """Return what an opening takes off its node, or None if it stops no flow."""
        switches = self._grid.switches
        if self.is_coupler(toggle):
            near, far = switches.buses[row := self._switch_row[toggle.index]]
            behind = self._walk(far, without_coupler=row)
            return None if near in behind else self._gather([], behind)
        branch = self._branch_row.get((toggle.element, toggle.index), -1)
        if toggle.element == "switch" and branch < 0:
            branch = switches.branch_end[self._switch_row[toggle.index]] // 2
        return Feeder([], np.array([2 * branch])) if branch >= 0 and self._is_linking[branch] else None

    def list_feeders(self, index: int) -> list[Feeder]:
        """List each branch, each group of buses behind couplers, the generators, and all else at a bus."""
        bus, branches, units, switches = (
            self._position[index],
            self._grid.branches,
            self._grid.units,
            self._grid.switches,
        )
        feeders = [Feeder([_label(branches, end // 2)], np.array([end])) for end in self._ends[bus]]
        behind = defaultdict(list)
        for end in self._couplers[bus]:
            group = frozenset(self._walk(switches.buses.ravel()[end ^ 1], without_bus=bus))
            behind[group].append(("switch", int(switches.index[end // 2])))
        feeders += [self._gather(labels, group) for group, labels in behind.items()]
        own = np.array(self._units[bus], np.int64)
        generates = np.isin(units.element[own], ("ext_grid", "gen", "sgen"))
        shunts = [_label(branches, branch) for branch in self._shunts[bus]]
        for members, others in ((own[generates], []), (own[~generates], shunts)):
            if labels := list(dict.fromkeys([*(_label(units, unit) for unit in members), *others])):
                feeders.append(Feeder(labels, units=members))
        return feeders

    def _gather(self, labels: Sequence[Label], buses: set[int] | frozenset[int]) -> Feeder:
        ends, units = ([row for bus in buses for row in rows[bus]] for rows in (self._ends, self._units))
        return Feeder(labels, np.array(ends, np.int64), np.array(units, np.int64))

    def _walk(self, start: int, without_bus: int = -1, without_coupler: int = -1) -> set[int]:
        """Return the buses that closed couplers join to this one."""
        found, waiting = {int(start)}, [int(start)]
        while waiting:
            new = set(self._list_neighbours(waiting.pop(), without_coupler)) - found - {without_bus}
            found |= new
            waiting += new
        return found

    def _list_neighbours(self, bus: int, without_coupler: int) -> Iterator[int]:
        buses = self._grid.switches.buses.ravel()
        return (int(buses[end ^ 1]) for end in self._couplers[bus] if end // 2 != without_coupler)


def _group(bus: Array, is_chosen: Array) -> defaultdict[int, list[int]]:
    """Return by bus the positions of the chosen entries."""
    groups = defaultdict(list)
    for position in np.flatnonzero(is_chosen).tolist():
        groups[int(bus[position])].append(position)
    return groups


def _label(elements: Branches | Units, row: int) -> Label:
    return str(elements.element[row]), int(elements.index[row])
