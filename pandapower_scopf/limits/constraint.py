"""Weighted sums of the units' powers. These limits hold in the intact grid only."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limit_kind import Gradient, LimitKind, Names, members_of, padded
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.outage import NO_OUTAGE
from pandapower_scopf.grid.response import PQ, reactive_split
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.reported import at_voltage, reported_powers
from pandapower_scopf.powerflow.sensitivity import Sensitivity


@dataclass(frozen=True)
class Constraint(LimitKind):
    # by position
    index: Array
    scale: Array  # the user's value per internal unit, so that the largest factor of each is 1
    # by term
    owner: Array
    units: Array
    is_q: Array
    factor: Array  # on the injection

    quantity, weight, typical_miss, is_local = "value", 1.0, 0.01, False

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        if flow.equations.outage is NO_OUTAGE:
            out[:] = self._sums(*reported_powers(grid, flow))

    def measure_intact(self, grid: Grid, point: Point, out: Array) -> None:
        out[:] = self._sums(*at_voltage(grid, point.dispatch, point.vm))

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        grid, flow, own = slopes.grid, slopes.flow, self.owner == position
        units, is_q, factor, response = self.units[own], self.is_q[own], self.factor[own], flow.equations.response
        node, dispatch = flow.network.wiring.unit_node, flow.equations.dispatch
        regulating = np.flatnonzero(grid.units.regulates & flow.network.unit_on & (flow.nodes.kind[node] != PQ))
        shares = np.zeros((2, len(node)))  # of each unit in the P and the Q that its node has to make up
        shares[0, response.balancing] = response.node_share
        shares[1, regulating] = reactive_split(grid, regulating, node[regulating], *grid.q_limits(dispatch))[0]
        part = factor * shares[is_q.astype(int), units] * np.where(is_q, -1j, 1)

        vm, (current, impedance) = np.abs(flow.voltage[node[units]]), self._zip_shares(grid)[own].T
        nominal = factor * np.where(is_q, dispatch.q[units], dispatch.p[units])
        gradient = slopes.adjoint(node[units], 1j * nominal * (current * vm + 2 * impedance * vm**2))
        for term in np.flatnonzero(part):
            gradient += slopes.node_power(node[units[term]], part[term])
        by_p = factor * ~is_q * (1 + current * (vm - 1) + impedance * (vm**2 - 1))
        return Gradient(gradient, node[units], -np.conj(part), units, by_p)

    def add_rows(self, rows: Rows) -> None:
        row, term = members_of(rows.position, self.owner)
        self.add_terms(rows, rows.at[row], term, rows.side[row])

    def add_terms(self, rows: Rows, at: Array, term: Array, times: Array) -> None:
        program, state, units = rows.program, rows.state, self.units[term]
        power, factor = np.where(self.is_q[term], state.q[units], state.p[units]), times * self.factor[term]
        shares, vm = self._zip_shares(rows.grid)[term], state.vm[state.network.wiring.unit_node[units]]
        program.linear(at, power, factor * (1 - shares.sum(axis=1)))
        for exponent, share in enumerate(shares.T, 1):
            has = share != 0
            program.product(at[has], (factor * share)[has], power[has], 1, vm[has], exponent)

    def nodes(self, grid: Grid, position: Array) -> Array:
        return padded(position, self.owner, grid.intact.wiring.unit_node[self.units])

    def names(self, grid: Grid, position: Array) -> Names:
        return Names("constraint", self.index[position], self.scale[position])

    def within(self, district: District) -> tuple[LimitKind, Array]:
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

    def _sums(self, p: Array, q: Array) -> Array:
        return sum_by(self.owner, self.factor * np.where(self.is_q, q[self.units], p[self.units]), len(self.index))

    def _zip_shares(self, grid: Grid) -> Array:
        """By term: the shares of constant current and of constant impedance."""
        return grid.units.zip_shares.reshape(-1, 2, 2)[self.units, self.is_q.astype(int)]
