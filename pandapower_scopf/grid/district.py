"""A part of the grid as a small grid of its own, whose border supplies whatever is asked of it.

Each border node gets a slack without limits. That makes outages milder: what a district cannot secure, the whole
grid hardly can.
"""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, sum_by
from pandapower_scopf.grid.elements import Switches, Units
from pandapower_scopf.grid.levers import Levers
from pandapower_scopf.grid.limits import Limits, Stage
from pandapower_scopf.grid.model import Dispatch, Grid, Point
from pandapower_scopf.grid.network import Network, Wiring
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.taps import Taps

Table = TypeVar("Table", bound=Any)

NO_SWITCHES = Switches(NO_INDICES, np.zeros(0, bool), NO_INDICES.reshape(0, 2), NO_INDICES, NO_INDICES, False)


class District:
    """`nodes`, `branches`, `units`, `devices` and `limits` give the whole grid's number of each of its own."""

    def __init__(self, whole: Grid, point: Point, inner: Array) -> None:
        """Cut out the `inner` nodes, a mask of live ones. Their neighbours are the border."""
        self._whole, intact, wiring = whole, whole.intact, whole.intact.wiring
        self.branches = np.flatnonzero(inner[wiring.branch_nodes].any(axis=1) & (intact.branch_share > 0))
        ends = wiring.branch_nodes[self.branches]
        self.nodes, self._inner = np.union1d(np.flatnonzero(inner), ends), np.flatnonzero(inner)
        self.units = np.flatnonzero(inner[wiring.unit_node] & intact.unit_on)
        self.devices = np.unique(whole.taps.device[np.isin(whole.taps.branch, self.branches)])
        self.buses, self._border = np.flatnonzero(np.isin(wiring.bus_node, self.nodes)), ~inner[self.nodes]

        voltage, y = point.voltage[ends], whole.admittances(point.dispatch.tap_pos)[self.branches]
        inflow = voltage * np.conj((y * voltage[:, None, :]).sum(axis=2))
        self._supply = sum_by(ends.ravel(), inflow.ravel(), intact.n_nodes)[self.nodes[self._border]]
        self.point = Point(
            self._cut_dispatch(replace(point.dispatch, vm=point.vm)), point.vm[self.nodes], point.va[self.nodes]
        )
        self.point = replace(self.point, dispatch=replace(self.point.dispatch, va=self.point.va))
        self.grid = self._cut_grid()

    @property
    def n_border_units(self) -> int:
        return len(self._supply)

    def is_in_service(self, branches: Array) -> Array:
        """Tell which of these branches of the whole grid are in service."""
        return self._whole.intact.branch_share[branches] > 0

    def outage(self, outage: Outage) -> Outage | None:
        """Return the outage in the district's numbering.

        Returns None if it reaches beyond the district, splits a node, moves a slack or has limits of its own.
        """
        lost = outage.branches, outage.units, outage.dead_nodes
        inside = all(np.isin(*pair).all() for pair in zip(lost, (self.branches, self.units, self._inner), strict=True))
        inside &= set(outage.changed) <= set(self.units)
        if outage.waivers:
            return None
        if not inside or outage.wiring or self._whole.intact.slack[outage.units].any() or len(outage.new_slacks):
            return None
        branches, units, dead_nodes = map(np.searchsorted, (self.branches, self.units, self.nodes), lost)
        shifts = tuple(replace(each, units=np.searchsorted(self.units, each.units)) for each in outage.shifts)
        return Outage(branches, outage.shares, units, dead_nodes, NO_INDICES, shifts=shifts)

    def find_own_limits(self, limits: Array) -> Array:
        """Return the district's numbers of those among the whole grid's `limits` that it has."""
        return np.flatnonzero(np.isin(self.limits, limits))

    def _cut_dispatch(self, of_whole: Dispatch) -> Dispatch:
        p, q = (
            np.append(of_whole.p[self.units], self._supply.real),
            np.append(of_whole.q[self.units], self._supply.imag),
        )
        return Dispatch(p, q, of_whole.vm[self.nodes], of_whole.tap_pos[self.devices])

    def _cut_grid(self) -> Grid:
        """Renumber every table of the whole grid for the district."""
        whole, wiring, units = self._whole, self._whole.intact.wiring, self._cut_units()
        own_wiring = Wiring(
            bus_node=np.searchsorted(self.nodes, wiring.bus_node[self.buses]),
            branch_nodes=np.searchsorted(self.nodes, wiring.branch_nodes[self.branches]),
            unit_node=np.append(
                np.searchsorted(self.nodes, wiring.unit_node[self.units]), np.flatnonzero(self._border)
            ),
            parent=np.arange(len(self.nodes)),
        )
        live, share = np.ones(len(self.nodes), bool), whole.intact.branch_share[self.branches]
        # A dcline that leaves the district is a free unit at the end that stays.
        links = _take_rows(
            whole.links, np.isin(whole.links.sender, self.units) & np.isin(whole.links.receiver, self.units)
        )
        sender, receiver = np.searchsorted(self.units, [links.sender, links.receiver])
        p, vm, tap = np.split(np.abs(whole.reach_range), [whole.first_vm_control, whole.first_tap_control], axis=1)
        reach = np.hstack([p[:, self.units], np.zeros((2, len(self._supply))), vm[:, self.nodes], tap[:, self.devices]])
        return replace(
            whole,
            buses=_take_rows(whole.buses, self.buses),
            switches=NO_SWITCHES,
            branches=_take_rows(whole.branches, self.branches),
            units=units,
            links=replace(links, sender=sender, receiver=receiver),
            curves=whole.curves.of_units(self.units),
            taps=self._cut_taps(),
            intact=Network(own_wiring, live, share, units.in_service, units.slack, units.slack.astype(float)),
            limits=self._cut_limits(),
            setpoints=self._cut_dispatch(whole.setpoints),
            reach=reach.max(axis=0),
            reach_by_way=reach,
            distributed_slack=False,
            levers=Levers(max_actions=whole.levers.max_actions),
            start_vm=whole.start_vm[self.buses],
            start_va=whole.start_va[self.buses],
        )

    def _cut_units(self) -> Units:
        """Return the inner units, followed by a slack without limits for each border node."""
        border: dict[str, Any] = dict.fromkeys(("in_service", "regulates", "slack", "controllable"), True)
        border |= {"element": "border", "sign": 1.0, "zip_rank": -1, "q_columns": (-np.inf, np.inf)}
        border |= {"p_min": -np.inf, "p_max": np.inf, "q_min": -np.inf, "q_max": np.inf}
        border["va"] = self.point.va[self._border]
        own = vars(_take_rows(self._whole.units, self.units))
        own["va"] = self.point.va[np.searchsorted(self.nodes, self._whole.intact.wiring.unit_node[self.units])]
        columns = {}
        for name, column in own.items():
            value = border.get(name, np.zeros((), column.dtype))
            columns[name] = np.concatenate([column, np.full((len(self._supply), *column.shape[1:]), value)])
        return Units(**columns)

    def _cut_taps(self) -> Taps:
        """Return the taps and shunts that act on the district's branches."""
        taps, devices = self._whole.taps, self.devices
        curves = np.flatnonzero(np.isin(taps.branch, self.branches))
        return Taps(
            element=taps.element[devices],
            index=taps.index[devices],
            lowest=taps.lowest[devices],
            highest=taps.highest[devices],
            device=np.searchsorted(devices, taps.device[curves]),
            branch=np.searchsorted(self.branches, taps.branch[curves]),
            first_piece=taps.first_piece[curves],
            n_pieces=taps.n_pieces[curves],
            coefficients=taps.coefficients,
        )

    def _cut_limits(self) -> Limits:
        """Return the district's limits, and note their numbers in the whole grid."""
        whole = self._whole.limits
        kinds, positions = zip(*(kind.within(self) for kind in whole.kinds), strict=True)
        quantities = np.concatenate([np.where(at < 0, -1, at + whole.starts[k]) for k, at in enumerate(positions)])
        self.limits = (2 * quantities[:, None] + [0, 1]).ravel()  # negative for the border's units
        bounds = np.where(self.limits < 0, np.inf, whole.bounds[:, self.limits])
        own = Limits(kinds, np.cumsum([0, *map(len, positions)]), bounds)
        bounds[Stage.OUTAGE :, ~own.is_local(np.arange(len(self.limits)))] = np.inf  # the border takes the imbalance
        return own


def _take_rows(table: Table, chosen: Array) -> Table:
    return replace(table, **{field.name: getattr(table, field.name)[chosen] for field in fields(table)})
