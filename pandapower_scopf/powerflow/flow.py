"""The power flow equations of one network and dispatch, and their solution."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.network import Network, Wiring
from pandapower_scopf.grid.outage import NO_OUTAGE, Outage
from pandapower_scopf.grid.response import Response, response_of
from pandapower_scopf.powerflow import block_lu, newton
from pandapower_scopf.powerflow.block_lu import Pattern

_patterns: WeakKeyDictionary[Wiring, tuple[Pattern, Array]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Equations:
    network: Network
    response: Response
    dispatch: Dispatch
    pattern: Pattern
    slots: Array
    branch_y: Array
    y: Array  # the admittance matrix on `pattern`
    nodes: newton.Nodes
    outage: Outage = NO_OUTAGE
    scheduled: Dispatch | None = None  # before the outage
    before: Flow | None = None  # that of the intact grid, where a limit counts from it


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved power flow."""

    equations: Equations
    nodes: newton.Nodes  # after switching at reactive limits
    voltage: Array
    s: Array

    @property
    def network(self) -> Network:
        return self.equations.network

    @property
    def switched(self) -> Array:
        """By node: its units are at a reactive limit and no longer hold the voltage."""
        return self.nodes.kind != self.equations.nodes.kind

    def regulated_q(self, node: Array) -> Array:
        return self.s[node].imag - self.equations.nodes.s_fixed[node].imag

    def zip_scaling(self) -> tuple[Array, Array]:
        """By node: the factor on its constant P injections, and that factor's slope by voltage."""
        vm, shares = np.abs(self.voltage), self.nodes.zip_shares
        current, impedance = shares[:, :2].T if len(shares) else (0.0, 0.0)
        return 1 + current * (vm - 1) + impedance * (vm**2 - 1), current + 2 * impedance * vm

    def balancing_p(self, at_voltage: bool = False) -> Array:
        """The output of `response.balancing`. Unless `at_voltage`, ZIP loads beside it count at 1 pu, as in runpp."""
        response, scheduled = self.equations.response, self.equations.nodes
        node = self.network.wiring.unit_node[response.balancing]
        fixed = scheduled.s_fixed[node].real * (self.zip_scaling()[0][node] if at_voltage else 1)
        taken_up = self.s[node].real - fixed - scheduled.p_regulating[node]
        return self.equations.dispatch.p[response.balancing] + response.node_share * taken_up

    def compensator_q(self, node: Array) -> Array:
        """Of an svc or ssc that holds a node's voltage. Unlike a gen's, it meets ZIP loads at that voltage."""
        vm, shares = np.abs(self.voltage[node]), self.nodes.zip_shares
        beyond_nominal = shares[node, 2] * (vm - 1) + shares[node, 3] * (vm**2 - 1) if len(shares) else 0.0
        return self.regulated_q(node) - self.equations.nodes.s_fixed[node].imag * beyond_nominal

    def slack_q(self) -> Array:
        """The output of `response.slacks`."""
        response = self.equations.response
        q = self.regulated_q(self.network.wiring.unit_node[response.slacks])
        return response.q_share * (q - np.clip(q - response.q_rest, response.others_q_min, response.others_q_max))


def equations_of(grid: Grid, network: Network, dispatch: Dispatch, cause: tuple = ()) -> Equations:
    """`cause` is the last fields of `Equations`."""
    if (wiring := network.wiring) not in _patterns:
        _patterns[wiring] = block_lu.analyse_pattern(network.n_nodes, wiring.branch_nodes)
    pattern, slots = _patterns[wiring]
    branch_y, response = grid.admittances(dispatch.tap_pos), response_of(grid, network, dispatch)
    y = sum_by(slots.ravel(), (branch_y * network.branch_share[:, None, None]).ravel(), len(pattern.column))
    nodes = nodes_of(grid, network, response, dispatch)
    return Equations(network, response, dispatch, pattern, slots, branch_y, y, nodes, *cause)


def nodes_of(grid: Grid, network: Network, response: Response, dispatch: Dispatch) -> newton.Nodes:
    node, regulates = network.wiring.unit_node, grid.units.regulates
    s_fixed = sum_by(node, (dispatch.p + 1j * dispatch.q) * (network.unit_on & ~regulates), network.n_nodes)
    p_regulating = sum_by(node, dispatch.p * (network.unit_on & regulates), network.n_nodes)
    return newton.Nodes(
        response.kind, s_fixed, p_regulating, response.q_min, response.q_max, response.weight, response.zip_shares
    )
