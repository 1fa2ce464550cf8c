"""What a contingency does to the network, worked out once since it does not depend on the dispatch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of, sum_by
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Dispatch, Grid
from pandapower_scopf.grid.network import (
    Network,
    Wiring,
    branch_connections,
    bridges,
    components,
    depth_first,
    fused_buses,
    subtree_sums,
)
from pandapower_scopf.grid.shift import Shift
from pandapower_scopf.grid.waivers import Waivers


@dataclass(frozen=True, eq=False, slots=True)
class Outage:
    branches: Array  # lost, in whole or in part
    shares: Array  # what is left of each
    units: Array  # tripped or cut off
    dead_nodes: Array
    new_slacks: Array
    wiring: Wiring | None = None  # only where nodes split
    shifts: tuple[Shift, ...] = ()
    waivers: Waivers | None = None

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
        """After its changes, and then the actions."""
        for shift in self.shifts:
            before = grid.on_curves(shift.applied(before))
        return grid.after_actions(before, actions)

    def slopes(self, before: Dispatch) -> tuple[Array, Array]:
        """By unit: of its P and of its Q afterwards, by the same before."""
        by_p, by_q = np.ones((2, len(before.p)))
        for shift in self.shifts:
            by_p[shift.units] *= shift.slope(before)
            by_q[shift.units] *= shift.q_factor
            before = shift.applied(before)
        return by_p, by_q

    def leaves_no_slack(self, intact: Network) -> bool:
        return not len(self.new_slacks) and len(self.units) > 0 and intact.slack[self.units].sum() == intact.slack.sum()

    def network(self, intact: Network) -> Network:
        share = intact.branch_share.copy()
        share[self.branches] = self.shares
        if self.touches_only_branches:
            return replace(intact, branch_share=share)
        wiring = self.wiring or intact.wiring
        live = intact.live[wiring.parent]
        live[self.dead_nodes] = False
        unit_on = intact.unit_on & ~mask_of(self.units, len(intact.unit_on))
        slack = intact.slack & unit_on | mask_of(self.new_slacks, len(unit_on))
        weight = intact.slack_weight * unit_on
        return Network(wiring, live, share, unit_on, slack, weight if weight.any() else slack.astype(float))


NO_OUTAGE = Outage(NO_INDICES, np.zeros(0), NO_INDICES, NO_INDICES, NO_INDICES)


class OutageBuilder:
    """Turns the elements that a contingency names into an `Outage`."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def build(self, elements: Mapping[str, Sequence[int]], one_circuit: bool) -> Outage:
        intact = self.grid.intact
        labels = [(table, i) for table, rows in elements.items() if table != "switch" for i in rows]
        branches = np.array([row for label in labels for row in self._branch_rows.get(label, ())], np.int64)
        units = np.array([row for label in labels for row in self._unit_rows.get(label, ())], np.int64)
        branches, units = branches[intact.branch_share[branches] > 0], units[intact.unit_on[units]]
        shares = 1 - 1 / self.grid.branches.circuits[branches] if one_circuit else np.zeros(len(branches))
        rewires = "bus" in elements or "switch" in elements
        cut = branches[shares == 0]
        if not (rewires or len(cut) > 1 or self._may_island[cut].any() or intact.slack[units].any()):
            return Outage(branches, shares, units, NO_INDICES, NO_INDICES)

        share, unit_on, wiring = intact.branch_share.copy(), intact.unit_on.copy(), intact.wiring
        share[branches], unit_on[units] = shares, False
        if rewires:
            bus_on = self.grid.buses.in_service & ~np.isin(self.grid.buses.index, elements.get("bus", ()))
            closed = self.grid.switches.closed & ~np.isin(self.grid.switches.index, elements.get("switch", ()))
            wiring, branch_on = self._rewired(bus_on, closed)
            share *= branch_on
            unit_on &= bus_on[self.grid.units.bus]
        if rewires or not self._may_island[cut].all():
            part = components(len(wiring.parent), wiring.branch_nodes[share > 0])
        else:
            part = self._parts_without(cut)
        return self._with_islanding(wiring, part, share, unit_on)

    def _parts_without(self, cut: Array) -> Array:
        """A label for each node, where all that is `cut` are bridges. Each parts the subtree below it from the rest."""
        (order, rank, size), part = self._tree, self.grid.intact.island.copy()
        for first in np.sort(rank[self.grid.intact.wiring.branch_nodes[cut]].max(axis=1)):
            part[order[first : first + size[order[first]]]] = part.max() + 1
        return part

    @cached_property
    def _branch_rows(self) -> dict[tuple[str, int], list[int]]:
        return _rows_by_label(self.grid.branches.element, self.grid.branches.index)

    @cached_property
    def _unit_rows(self) -> dict[tuple[str, int], list[int]]:
        return _rows_by_label(self.grid.units.element, self.grid.units.index)

    @cached_property
    def _tree(self) -> tuple[Array, Array, Array]:
        """The nodes in depth-first order, and by node its place there and the size of its subtree."""
        intact = self.grid.intact
        order, parent = depth_first(intact.n_nodes, intact.wiring.branch_nodes[intact.branch_share > 0])
        return order, np.argsort(order), subtree_sums(order, parent, np.ones(len(order), np.int64))

    @cached_property
    def _may_island(self) -> Array:
        intact = self.grid.intact
        on = np.flatnonzero(intact.branch_share > 0)
        return mask_of(on[bridges(intact.n_nodes, intact.wiring.branch_nodes[on])], len(intact.branch_share))

    @cached_property
    def _most_p(self) -> Array:
        """By unit: the most that it could inject. A part that these leave short cannot run on its own."""
        units = self.grid.units
        return np.where(units.size > 0, units.size, np.where(units.controllable, units.p_max, self.grid.setpoints.p))

    def _rewired(self, bus_on: Array, closed: Array) -> tuple[Wiring, Array]:
        grid, before = self.grid, self.grid.intact.wiring
        group = fused_buses(grid.switches, closed, bus_on)
        parent_of_group = before.bus_node[np.unique(group, return_index=True)[1]]
        splits_off = ~mask_of(np.unique(parent_of_group, return_index=True)[1], len(parent_of_group))
        node_of_group = parent_of_group.copy()
        node_of_group[splits_off] = grid.intact.n_nodes + np.arange(splits_off.sum())
        bus_node = node_of_group[group]
        parent = np.concatenate([before.parent, parent_of_group[splits_off]])

        branch_on, loose = branch_connections(grid.branches, grid.switches, closed, bus_on)
        was_loose = before.branch_nodes != before.bus_node[grid.branches.buses]
        loose &= ~was_loose
        branch_nodes = np.where(was_loose, before.branch_nodes, bus_node[grid.branches.buses])
        branch_nodes[loose] = len(parent) + np.arange(loose.sum())
        parent = np.concatenate([parent, before.branch_nodes[loose]])
        return Wiring(bus_node, branch_nodes, bus_node[grid.units.bus], parent), branch_on

    def _with_islanding(self, wiring: Wiring, part: Array, share: Array, unit_on: Array) -> Outage:
        grid, intact = self.grid, self.grid.intact
        unit_part = part[wiring.unit_node]
        n_parts = part.max() + 1
        load = sum_by(unit_part, np.abs(grid.setpoints.p) * (unit_on & grid.units.is_load), n_parts)
        n_buses = sum_by(part[wiring.bus_node], grid.buses.index >= 0, n_parts)
        fed = mask_of(unit_part[intact.slack & unit_on], n_parts)

        new_slacks = []
        for island in np.flatnonzero(np.bincount(intact.island[intact.live])):
            parts = np.flatnonzero(np.bincount(part[intact.island[wiring.parent] == island]))
            main = parts[np.lexsort((fed[parts], load[parts], n_buses[parts]))[-1]]
            gens = np.flatnonzero(unit_on & (unit_part == main) & (grid.units.size > 0))
            if not fed[main] and len(gens) and self._most_p[unit_on & (unit_part == main)].sum() >= 0:
                new_slacks.append(gens[np.argmax(grid.units.size[gens])])
                fed[main] = True
            if fed[main]:
                # A slack left with nothing to feed trips. runpp distributes the slack over one island only.
                others = parts[parts != main]
                fed[others] &= (load[others] > 0) & (not grid.distributed_slack)

        live = fed[part]
        share = share * live[wiring.branch_nodes[:, 0]]
        unit_on = unit_on & live[wiring.unit_node]
        link_on = unit_on[grid.links.sender] & unit_on[grid.links.receiver]
        unit_on[grid.links.sender], unit_on[grid.links.receiver] = link_on, link_on
        changed = np.flatnonzero(share != intact.branch_share)
        return Outage(
            branches=changed,
            shares=share[changed],
            units=np.flatnonzero(intact.unit_on & ~unit_on),
            dead_nodes=np.flatnonzero(intact.live[wiring.parent] & ~live),
            new_slacks=np.array(new_slacks, np.int64),
            wiring=wiring if len(wiring.parent) > intact.n_nodes else None,
        )


def _rows_by_label(element: Array, index: Array) -> dict[tuple[str, int], list[int]]:
    rows = defaultdict(list)
    for row, label in enumerate(zip(element.tolist(), index.tolist(), strict=True)):
        rows[label].append(row)
    return dict(rows)
