"""Work out what a contingency does to the network. That is done once, since it does not depend on the dispatch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of, sum_by
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Dispatch, Grid
from pandapower_scopf.grid.network import (
    Network,
    Wiring,
    bridges,
    connect_branches,
    fuse_buses,
    label_components,
    search_depth_first,
    sum_subtrees,
)
from pandapower_scopf.grid.shift import Shift
from pandapower_scopf.grid.waivers import Waivers


@dataclass(frozen=True, eq=False, slots=True)
class Outage:
    """The difference that a contingency makes to the intact network, with all that it cuts off."""

    branches: Array  # lost, in whole or in part
    shares: Array  # what is left of each
    units: Array  # tripped or cut off
    dead_nodes: Array
    new_slacks: Array
    wiring: Wiring | None = None  # only where nodes split
    shifts: tuple[Shift, ...] = ()
    waivers: Waivers | None = None
    depends_on_power: bool = False  # the units' powers have decided which parts of a split grid live on

    def apply_waivers(self, grid: Grid) -> Grid:
        """Return the grid with the limits that hold after this outage."""
        return self.waivers.widen(grid) if self.waivers else grid

    @property
    def touches_only_branches(self) -> bool:
        return not (self.wiring or self.shifts or len(self.units) or len(self.dead_nodes) or len(self.new_slacks))

    @property
    def changed(self) -> Array:
        """The units whose power it changes."""
        return np.unique(np.concatenate([shift.units for shift in self.shifts])) if self.shifts else NO_INDICES

    @property
    def affected(self) -> Array:
        """The units that it trips or changes. None of them takes a corrective action."""
        return np.union1d(self.units, self.changed) if self.shifts else self.units

    def dispatch(self, grid: Grid, before: Dispatch, actions: Actions = NO_ACTIONS) -> Dispatch:
        """Return the dispatch after the outage's own changes of power, and then the actions."""
        for shift in self.shifts:
            before = grid.on_curves(shift.apply(before))
        return grid.after_actions(before, actions)

    def slopes(self, before: Dispatch) -> tuple[Array, Array]:
        """Return by unit the derivative of its P after the changes by its P before, and the same for Q."""
        by_p, by_q = np.ones((2, len(before.p)))
        for shift in self.shifts:
            by_p[shift.units] *= shift.slope(before)
            by_q[shift.units] *= shift.q_factor
            before = shift.apply(before)
        return by_p, by_q

    def leaves_no_slack(self, intact: Network) -> bool:
        """Tell whether every slack is lost, and no gen takes over."""
        return not len(self.new_slacks) and len(self.units) > 0 and intact.slack[self.units].sum() == intact.slack.sum()

    def network(self, intact: Network) -> Network:
        """Return the network after this outage. If no unit with a weight is left, the slacks share equally."""
        share = intact.branch_share.copy()
        share[self.branches] = self.shares
        if self.touches_only_branches:
            return replace(intact, branch_share=share)
        wiring = self.wiring or intact.wiring
        live = intact.live[wiring.parent]
        live[self.dead_nodes] = False
        unit_on = intact.unit_on & ~mask_of(self.units, len(intact.unit_on))
        slack = (intact.slack & unit_on) | mask_of(self.new_slacks, len(unit_on))
        weight = np.where(unit_on, intact.slack_weight, 0.0)
        return Network(wiring, live, share, unit_on, slack, weight if weight.any() else slack.astype(float))


NO_OUTAGE = Outage(NO_INDICES, np.zeros(0), NO_INDICES, NO_INDICES, NO_INDICES)


class _SpanningTree(NamedTuple):
    """A depth-first tree of the intact grid. The subtree of a node is `order[rank[node] :][: size[node]]`."""

    order: Array
    rank: Array  # by node
    size: Array


class OutageBuilder:
    """A maker of `Outage`s, which keeps what all outages of one grid share."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def build(self, elements: Mapping[str, Sequence[int]], one_circuit: bool) -> Outage:
        """Return the outage of these rows, by table. With `one_circuit`, a branch loses only one of its circuits."""
        intact = self.grid.intact
        labels = [(table, i) for table, rows in elements.items() if table != "switch" for i in rows]
        branches = np.array([row for label in labels for row in self._branch_rows.get(label, ())], np.int64)
        units = np.array([row for label in labels for row in self._unit_rows.get(label, ())], np.int64)
        branches, units = branches[intact.branch_share[branches] > 0], units[intact.unit_on[units]]
        shares = 1 - 1 / self.grid.branches.circuits[branches] if one_circuit else np.zeros(len(branches))
        rewires = "bus" in elements or "switch" in elements
        cut = branches[shares == 0]
        may_cut_off = rewires or len(cut) > 1 or self._may_island[cut].any() or intact.slack[units].any()
        if not may_cut_off:
            return Outage(branches, shares, units, NO_INDICES, NO_INDICES)

        share, unit_on, wiring = intact.branch_share.copy(), intact.unit_on.copy(), intact.wiring
        share[branches], unit_on[units] = shares, False
        if rewires:
            bus_on = self.grid.buses.in_service & ~np.isin(self.grid.buses.index, elements.get("bus", ()))
            closed = self.grid.switches.closed & ~np.isin(self.grid.switches.index, elements.get("switch", ()))
            wiring, branch_on = self._rewire(bus_on, closed)
            share[~branch_on] = 0.0
            unit_on &= bus_on[self.grid.units.bus]
        if rewires or not self._may_island[cut].all():
            part = label_components(len(wiring.parent), wiring.branch_nodes[share > 0])
        else:
            part = self._label_parts_without(cut)
        return self._build_with_islanding(wiring, part, share, unit_on)

    def _label_parts_without(self, cut: Array) -> Array:
        """Label the nodes by connected part, once the bridges `cut` are gone. Each severs the subtree below it."""
        tree = self._tree
        part = self.grid.intact.island.copy()
        for first in np.sort(tree.rank[self.grid.intact.wiring.branch_nodes[cut]].max(axis=1)):
            size = tree.size[tree.order[first]]
            part[tree.order[first : first + size]] = part.max() + 1
        return part

    @cached_property
    def _branch_rows(self) -> dict[tuple[str, int], list[int]]:
        return _group_rows_by_label(self.grid.branches.element, self.grid.branches.index)

    @cached_property
    def _unit_rows(self) -> dict[tuple[str, int], list[int]]:
        return _group_rows_by_label(self.grid.units.element, self.grid.units.index)

    @cached_property
    def _tree(self) -> _SpanningTree:
        intact = self.grid.intact
        order, parent = search_depth_first(intact.n_nodes, intact.wiring.branch_nodes[intact.branch_share > 0])
        return _SpanningTree(order, np.argsort(order), sum_subtrees(order, parent, np.ones(len(order), np.int64)))

    @cached_property
    def _may_island(self) -> Array:
        """A mask of the branches that are bridges of the intact grid."""
        intact = self.grid.intact
        on = np.flatnonzero(intact.branch_share > 0)
        return mask_of(on[bridges(intact.n_nodes, intact.wiring.branch_nodes[on])], len(intact.branch_share))

    @cached_property
    def _most_p(self) -> Array:
        """The most that each unit could inject. A part that these leave short cannot run on its own."""
        units = self.grid.units
        without_size = np.where(units.controllable, units.p_max, self.grid.setpoints.p)
        return np.where(units.size > 0, units.size, without_size)

    def _rewire(self, bus_on: Array, closed: Array) -> tuple[Wiring, Array]:
        """Return the wiring once buses are lost or switches open, and a mask of the branches that stay in service.

        The first group of buses from each node keeps its number. Other groups and new loose ends are appended.
        """
        grid, before = self.grid, self.grid.intact.wiring
        group = fuse_buses(grid.switches, closed, bus_on)
        parent_of_group = before.bus_node[np.unique(group, return_index=True)[1]]
        splits_off = ~mask_of(np.unique(parent_of_group, return_index=True)[1], len(parent_of_group))
        node_of_group = parent_of_group.copy()
        node_of_group[splits_off] = grid.intact.n_nodes + np.arange(splits_off.sum())
        bus_node = node_of_group[group]
        parent = np.concatenate([before.parent, parent_of_group[splits_off]])

        branch_on, loose = connect_branches(grid.branches, grid.switches, closed, bus_on)
        was_loose = before.branch_nodes != before.bus_node[grid.branches.buses]
        loose &= ~was_loose
        branch_nodes = np.where(was_loose, before.branch_nodes, bus_node[grid.branches.buses])
        branch_nodes[loose] = len(parent) + np.arange(loose.sum())
        parent = np.concatenate([parent, before.branch_nodes[loose]])
        return Wiring(bus_node, branch_nodes, bus_node[grid.units.bus], parent), branch_on

    def _build_with_islanding(self, wiring: Wiring, part: Array, share: Array, unit_on: Array) -> Outage:
        """Return the outage in which all that no slack feeds is lost too. `part` labels the connected nodes."""
        grid, intact = self.grid, self.grid.intact
        is_fed, new_slacks, depends_on_power = self._find_fed_parts(wiring, part, unit_on)
        live = is_fed[part]
        share = np.where(live[wiring.branch_nodes[:, 0]], share, 0.0)
        unit_on = unit_on & live[wiring.unit_node]
        link_on = unit_on[grid.links.sender] & unit_on[grid.links.receiver]
        unit_on[grid.links.sender] = unit_on[grid.links.receiver] = link_on
        changed = np.flatnonzero(share != intact.branch_share)
        return Outage(
            branches=changed,
            shares=share[changed],
            units=np.flatnonzero(intact.unit_on & ~unit_on),
            dead_nodes=np.flatnonzero(intact.live[wiring.parent] & ~live),
            new_slacks=new_slacks,
            wiring=wiring if len(wiring.parent) > intact.n_nodes else None,
            depends_on_power=depends_on_power,
        )

    def _find_fed_parts(self, wiring: Wiring, part: Array, unit_on: Array) -> tuple[Array, Array, bool]:
        """Return a mask of the parts that stay energised, the gens that become slacks, and whether powers decide.

        The main part of an island is the one with the most buses, and then the most load. If it has lost its slack,
        its largest gen takes over, provided that its units can cover its load.
        """
        grid, intact = self.grid, self.grid.intact
        unit_part = part[wiring.unit_node]
        n_parts = part.max() + 1
        load = sum_by(unit_part, np.where(unit_on & grid.units.is_load, np.abs(grid.setpoints.p), 0.0), n_parts)
        n_buses = np.bincount(part[wiring.bus_node[grid.buses.index >= 0]], minlength=n_parts)
        is_fed = mask_of(unit_part[intact.slack & unit_on], n_parts)
        new_slacks, depends_on_power = [], False
        for island in np.flatnonzero(np.bincount(intact.island[intact.live])):
            parts = np.flatnonzero(np.bincount(part[intact.island[wiring.parent] == island]))
            main = parts[np.lexsort((is_fed[parts], load[parts], n_buses[parts]))[-1]]
            others = parts[parts != main]
            depends_on_power |= not is_fed[main] or bool((is_fed[others] | (n_buses[others] == n_buses[main])).any())
            is_in_main = unit_on & (unit_part == main)
            gens = np.flatnonzero(is_in_main & (grid.units.size > 0))
            if not is_fed[main] and len(gens) and self._most_p[is_in_main].sum() >= 0:
                new_slacks.append(gens[np.argmax(grid.units.size[gens])])
                is_fed[main] = True
            if is_fed[main]:
                # A slack left with nothing to feed trips. runpp distributes the slack over one island only.
                is_fed[others] &= (load[others] > 0) & (not grid.distributed_slack)
        return is_fed, np.array(new_slacks, np.int64), depends_on_power


def _group_rows_by_label(element: Array, index: Array) -> dict[tuple[str, int], list[int]]:
    """Return the rows that each table and index has. A trafo3w has several, for example."""
    rows = defaultdict(list)
    for row, label in enumerate(zip(element.tolist(), index.tolist(), strict=True)):
        rows[label].append(row)
    return dict(rows)
