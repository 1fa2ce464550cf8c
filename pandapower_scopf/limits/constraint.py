"""Limit weighted sums of the units' powers. These limits hold in the intact grid only."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limit_kind import Gradient, LimitKind, Names, find_members, tabulate_members
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.outage import NO_OUTAGE
from pandapower_scopf.grid.response import PQ, reactive_split
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.reported import at_voltage, reported_powers
from pandapower_scopf.powerflow.sensitivity import Sensitivity


@dataclass(frozen=True)
class Constraint(LimitKind):
    """The sum of `factor * power` over the terms of each row of `net.constraint`.

    A load's power follows its voltage: `power = nominal * (1 + current * (vm - 1) + impedance * (vm**2 - 1))`, where
    `current` and `impedance` are its ZIP shares.
    """

    # by position
    index: Array
    scale: Array  # the user's value per internal unit, so that the largest factor of each is 1
    # by term
    owner: Array
    units: Array
    is_q: Array
    factor: Array  # on the injection

    quantity = "value"
    weight = 1.0
    typical_miss = 0.01
    is_local = False

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        if flow.equations.outage is NO_OUTAGE:
            out[:] = self._sum_terms(*reported_powers(grid, flow))

    def measure_intact(self, grid: Grid, point: Point, out: Array) -> None:
        out[:] = self._sum_terms(*at_voltage(grid, point.dispatch, point.vm))

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        """Differentiate the sum by the setpoints, by the voltages of ZIP loads, and by what balancing units make up."""
        grid, flow = slopes.grid, slopes.flow
        own = self.owner == position
        units, is_q, factor = self.units[own], self.is_q[own], self.factor[own]
        node, dispatch, response = flow.network.wiring.unit_node, flow.equations.dispatch, flow.equations.response
        regulating = np.flatnonzero(grid.units.regulates & flow.network.unit_on & (flow.nodes.kind[node] != PQ))
        # These are each unit's shares in the P and the Q that its node has to make up.
        p_share, q_share = np.zeros((2, len(node)))
        p_share[response.balancing] = response.node_share
        q_share[regulating], _ = reactive_split(grid, regulating, node[regulating], *grid.q_limits(dispatch))
        part = factor * np.where(is_q, q_share[units], p_share[units]) * np.where(is_q, -1j, 1)
        vm = np.abs(flow.voltage[node[units]])
        current, impedance = self._get_zip_shares(grid)[own].T
        nominal = factor * np.where(is_q, dispatch.q[units], dispatch.p[units])
        gradient = slopes.adjoint(node[units], 1j * nominal * (current * vm + 2 * impedance * vm**2))
        for term in np.flatnonzero(part):
            gradient += slopes.node_power(node[units[term]], part[term])
        by_p = np.where(is_q, 0.0, factor) * (1 + current * (vm - 1) + impedance * (vm**2 - 1))
        return Gradient(gradient, node=node[units], by_injection=-np.conj(part), control=units, by_control=by_p)

    def add_rows(self, rows: Rows) -> None:
        row, term = find_members(rows.position, self.owner)
        self.add_terms(rows, rows.at[row], term, rows.side[row])

    def add_terms(self, rows: Rows, at: Array, term: Array, times: Array) -> None:
        """Add `times * factor * power` of each term to its row `at`, with a load's power at its voltage."""
        program, state, units = rows.program, rows.state, self.units[term]
        power = np.where(self.is_q[term], state.q[units], state.p[units])
        factor = times * self.factor[term]
        shares = self._get_zip_shares(rows.grid)[term]
        vm = state.vm[state.network.wiring.unit_node[units]]
        program.linear(at, power, factor * (1 - shares.sum(axis=1)))
        for exponent, share in enumerate(shares.T, 1):
            has = share != 0
            program.product(at[has], (factor * share)[has], power[has], 1, vm[has], exponent)

    def nodes(self, grid: Grid, position: Array) -> Array:
        return tabulate_members(position, self.owner, grid.intact.wiring.unit_node[self.units])

    def names(self, grid: Grid, position: Array) -> Names:
        return Names("constraint", self.index[position], self.scale[position])

    def within(self, district: District) -> tuple[LimitKind, Array]:
        """Keep the constraints whose terms all lie in the district."""
        inside = np.setdiff1d(self.owner, self.owner[(self.factor != 0) & ~np.isin(self.units, district.units)])
        has = np.isin(self.owner, inside) & np.isin(self.units, district.units)
        own = replace(
            self,
            index=self.index[inside],
            scale=self.scale[inside],
            owner=np.searchsorted(inside, self.owner[has]),
            units=np.searchsorted(district.units, self.units[has]),
            is_q=self.is_q[has],
            factor=self.factor[has],
        )
        return own, inside

    def _sum_terms(self, p: Array, q: Array) -> Array:
        return sum_by(self.owner, self.factor * np.where(self.is_q, q[self.units], p[self.units]), len(self.index))

    def _get_zip_shares(self, grid: Grid) -> Array:
        """Return each term's shares of constant current and of constant impedance."""
        shares = grid.units.zip_shares[self.units]
        return np.where(self.is_q[:, None], shares[:, 2:], shares[:, :2])
