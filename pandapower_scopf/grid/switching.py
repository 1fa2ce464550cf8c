"""Combine an outage and the switchings that follow it into one more `Outage`."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pandapower_scopf.contingency import Contingency
from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of
from pandapower_scopf.grid.graphs import label_parts
from pandapower_scopf.grid.levers import Switchable
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.network import Wiring, connect_branches
from pandapower_scopf.grid.outage import Outage, OutageBuilder
from pandapower_scopf.grid.switch_graph import SwitchGraph

Toggles = tuple[int, ...]


@dataclass(frozen=True, eq=False, slots=True, kw_only=True)
class Switched(Outage):
    """An outage with the switchings that follow it.

    `branches` also holds those that close or move to another node, and a node that merges is among the dead.
    """

    cause: Contingency
    toggles: Toggles


def switched(outage: Outage, cause: Contingency, toggles: Toggles = (), **changes: Any) -> Switched:
    """Return the outage as a `Switched`, with `changes` in place of some of its fields."""
    own = {field.name: getattr(outage, field.name) for field in fields(Outage)}
    return Switched(**own | changes, cause=cause, toggles=toggles)


def toggles_of(outage: Outage | None) -> Toggles:
    return outage.toggles if isinstance(outage, Switched) else ()


@dataclass(frozen=True)
class Fault:
    """The state of the elements once a contingency has taken out its own, and before anything is cut off."""

    outage: Switched
    share: Array  # by branch: what is left of it, even if it is switched off
    closed: Array
    bus_on: Array
    unit_on: Array
    blocks: Array  # of the switch graph
    usable: Array  # by toggle


class Switchboard(OutageBuilder):
    """A maker of `Switched` outages."""

    def __init__(self, grid: Grid, switchable: Switchable) -> None:
        super().__init__(grid)
        self.switchable, self.graph = switchable, SwitchGraph(grid, switchable)
        before = grid.intact.wiring
        self._was_loose = before.branch_nodes != before.bus_node[grid.branches.buses]
        self._is_switch = switchable.element == "switch"

    def fault(self, outage: Switched) -> Fault:
        """Return what the outage's contingency takes out itself, and which switchings remain usable."""
        grid, elements, graph = self.grid, outage.cause.elements, self.graph
        named = [(table, i) for table, rows in elements.items() if table != "switch" for i in rows]
        branches = np.array([row for label in named for row in self._branch_rows.get(label, ())], np.int64)
        share, unit_on = np.ones(graph.n_branches), grid.intact.unit_on.copy()
        share[branches] = 1 - 1 / grid.branches.circuits[branches] if outage.cause.one_circuit else 0.0
        unit_on[[row for label in named for row in self._unit_rows.get(label, ())]] = False
        bus_on, tripped = grid.buses.in_service, np.zeros(len(grid.switches.index), bool)
        if "bus" in elements:
            bus_on = bus_on & ~np.isin(grid.buses.index, elements["bus"])
            unit_on &= bus_on[grid.units.bus]
        if "switch" in elements:
            tripped = np.isin(grid.switches.index, elements["switch"])
        closed, row = grid.switches.closed & ~tripped, self.switchable.row
        usable = (graph.edge >= 0) & ((graph.branch < 0) | (share[graph.branch] > 0))
        usable[self._is_switch] &= ~tripped[row[self._is_switch]]
        blocks = graph.blocks(grid.branches.in_service & (share > 0), closed, bus_on, unit_on)
        return Fault(outage, share, closed, bus_on, unit_on, blocks, usable)

    def after(self, fault: Fault, earlier: Switched, toggles: Toggles) -> Switched | None:
        """Return the outage after these switchings, or None where runpp could not confirm the result.

        `earlier` has some of the toggles already. If the others only open branches and split nothing, they are just
        added to its lost branches.
        """
        graph = self.graph
        new = [toggle for toggle in toggles if toggle not in earlier.toggles]
        blocks = graph.toggled(fault.blocks, toggles)
        part = graph.parts(blocks, through_source=False)
        edges = graph.edge[new]
        ends = graph.edges[edges]
        only_opens_branches = graph.opens[new].all() and (edges < graph.n_branches).all()
        if only_opens_branches and (part[ends[:, 0]] == part[ends[:, 1]]).all():
            stays = ~mask_of(edges, graph.n_branches)[earlier.branches]
            branches = np.append(earlier.branches[stays], edges)
            shares = np.append(earlier.shares[stays], np.zeros(len(edges)))
            return switched(earlier, earlier.cause, toggles, branches=branches, shares=shares)
        return self._build_anew(fault, toggles, blocks)

    def _build_anew(self, fault: Fault, toggles: Toggles, blocks: Array) -> Switched | None:
        """Work out the nodes and islands after these switchings from the start. Return None as `after` does."""
        grid, intact = self.grid, self.grid.intact
        in_service, closed = grid.branches.in_service.copy(), fault.closed.copy()
        for toggle in toggles:
            states = closed if self._is_switch[toggle] else in_service
            row = self.switchable.row[toggle]
            states[row] = not states[row]
        branches = replace(grid.branches, in_service=in_service)
        branch_on, loose = connect_branches(branches, grid.switches, closed, fault.bus_on)
        share = np.where(branch_on, fault.share, 0.0)
        wiring = self._wire(blocks, loose, share > 0, fault.unit_on)
        if wiring is None:
            return None
        part = np.unique(label_parts(len(wiring.parent), wiring.branch_nodes, share > 0), return_inverse=True)[1]
        outage = self._build_with_islanding(wiring, part, share, fault.unit_on)
        moved = (wiring.branch_nodes != intact.wiring.branch_nodes).any(axis=1)
        rewired = (
            len(wiring.parent) > intact.n_nodes or moved.any() or (wiring.bus_node != intact.wiring.bus_node).any()
        )
        network = replace(outage, wiring=wiring).network(intact)
        # A unit that the intact grid does not reach has no place in the dispatch, but runpp would start it.
        left_out = grid.units.in_service & ~intact.unit_on & fault.bus_on[grid.units.bus]
        if network.live[wiring.unit_node[left_out]].any():
            return None
        changed = np.flatnonzero((network.branch_share != intact.branch_share) | (moved & (network.branch_share > 0)))
        changes = {"branches": changed, "shares": network.branch_share[changed], "wiring": wiring if rewired else None}
        return switched(
            outage, fault.outage.cause, toggles, shifts=fault.outage.shifts, waivers=fault.outage.waivers, **changes
        )

    def _wire(self, blocks: Array, loose: Array, branch_on: Array, unit_on: Array) -> Wiring | None:
        """Return the wiring after the switchings, or None if they join voltage setpoints that may differ.

        Buses keep their node where they can. Any other node is appended, with a parent that was energised.
        """
        grid, graph, before = self.grid, self.graph, self.grid.intact.wiring
        couplers = slice(graph.first_coupler, graph.first_feed)
        group = label_parts(graph.n_buses, graph.edges[couplers], blocks[couplers] == 0)
        regulating = np.flatnonzero(grid.units.regulates & unit_on)
        # The node of a group is that of a unit which sets its voltage, or else of any bus that was energised.
        origin = before.bus_node.copy()
        for buses in (np.flatnonzero(grid.intact.live[before.bus_node]), grid.units.bus[regulating]):
            origin[group[buses]] = before.bus_node[buses]
        joined = origin[group[grid.units.bus[regulating]]] != before.unit_node[regulating]
        if joined.any() and not self._setpoints_agree(regulating, group[grid.units.bus[regulating]], joined):
            return None
        leaders = np.flatnonzero(group == np.arange(graph.n_buses))
        splits_off = leaders[~mask_of(np.unique(origin[leaders], return_index=True)[1], len(leaders))]
        parent = np.concatenate([before.parent, origin[splits_off]])
        origin[splits_off] = grid.intact.n_nodes + np.arange(len(splits_off))
        bus_node = origin[group]

        stays_loose = self._was_loose & (loose | ~branch_on[:, None])
        comes_loose = loose & ~self._was_loose
        branch_nodes = np.where(stays_loose, before.branch_nodes, bus_node[grid.branches.buses])
        branch_nodes[comes_loose] = len(parent) + np.arange(comes_loose.sum())
        parent = np.concatenate([parent, before.branch_nodes[comes_loose]])
        renumbered, parent = self._renumber_revived(parent, branch_nodes[branch_on])
        bus_node = renumbered[bus_node]
        return Wiring(bus_node, renumbered[branch_nodes], bus_node[grid.units.bus], parent)

    def _renumber_revived(self, parent: Array, edges: Array) -> tuple[Array, Array]:
        """Append the nodes that were dead and now touch a live one. Return each node's number, and the new `parent`.

        The parent of a revived node is the live one whose voltage it starts from.
        """
        number, source, was_live = np.arange(len(parent)), parent.copy(), self.grid.intact.live
        revived = NO_INDICES
        while len(border := edges[was_live[source[edges[:, 0]]] != was_live[source[edges[:, 1]]]]):
            live_end, dead_end = np.where(was_live[source[border[:, :1]]], border, border[:, ::-1]).T
            source[dead_end] = source[live_end]
            revived = np.union1d(revived, dead_end)
        number[revived] = len(parent) + np.arange(len(revived))
        return number, np.concatenate([parent, source[revived]])

    def _setpoints_agree(self, regulating: Array, group: Array, joined: Array) -> bool:
        """Tell whether the setpoints that meet on one bus are fixed and equal, as runpp demands."""
        units, vm = self.grid.units, self.grid.setpoints.vm[self.grid.intact.wiring.unit_node]
        for label in np.unique(group[joined]):
            met = regulating[group == label]
            slacks = met[units.slack[met]]
            alike = len({(units.element[slack], units.va[slack]) for slack in slacks}) <= 1
            if not (alike and units.holds_vm[met].all() and np.ptp(vm[met]) < 1e-9):
                return False
        return True
