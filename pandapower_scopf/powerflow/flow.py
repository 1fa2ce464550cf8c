"""Hold the power flow equations of one network and dispatch, and their solution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.network import Network, Wiring
from pandapower_scopf.grid.outage import NO_OUTAGE, Outage
from pandapower_scopf.grid.response import Response, find_response
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.block_lu import Factors, Pattern
from pandapower_scopf.powerflow.jacobian import factor_jacobian
from pandapower_scopf.powerflow.system import Nodes

_patterns: WeakKeyDictionary[Wiring, tuple[Pattern, Array]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Equations:
    """All that one power flow is given."""

    network: Network
    response: Response
    dispatch: Dispatch
    pattern: Pattern
    slots: Array  # by branch: its (2, 2) entries of `y`
    branch_y: Array
    y: Array  # the admittance matrix on `pattern`
    nodes: Nodes
    outage: Outage = NO_OUTAGE
    scheduled: Dispatch | None = None  # before the outage
    before: Flow | None = None  # that of the intact grid, where a limit counts from it


class ZipScaling(NamedTuple):
    """By node: how ZIP loads scale its constant P injections."""

    factor: Array
    slope: Array  # of the factor, by the voltage magnitude


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved power flow."""

    equations: Equations
    nodes: Nodes  # after switching at reactive limits
    voltage: Array
    s: Array  # by node: the power that flows into the grid

    @property
    def network(self) -> Network:
        return self.equations.network

    @cached_property
    def factors(self) -> Factors:
        """Return the factors of the Jacobian at this solution."""
        return factor_jacobian(self.equations.pattern, self.equations.y, self.nodes, self.voltage)

    @property
    def switched(self) -> Array:
        """Return a mask of the nodes whose units are at a reactive limit and no longer hold the voltage."""
        return self.nodes.kind != self.equations.nodes.kind

    def regulated_q(self, node: Array) -> Array:
        """Return the reactive power of the units that regulate these nodes."""
        return self.s[node].imag - self.equations.nodes.s_fixed[node].imag

    def zip_scaling(self) -> ZipScaling:
        """Return `1 + current share * (vm - 1) + impedance share * (vm^2 - 1)` for each node's P, and its slope."""
        vm, shares = np.abs(self.voltage), self.nodes.zip_shares
        current, impedance = shares[:, :2].T if len(shares) else (0.0, 0.0)
        factor = 1 + current * (vm - 1) + impedance * (vm**2 - 1)
        return ZipScaling(factor, slope=current + 2 * impedance * vm)

    def balancing_p(self, at_voltage: bool = False) -> Array:
        """Return the P of `response.balancing`. Unless `at_voltage`, ZIP loads there count at 1 pu, as in runpp."""
        response, scheduled = self.equations.response, self.equations.nodes
        node = self.network.wiring.unit_node[response.balancing]
        fixed = scheduled.s_fixed[node].real
        if at_voltage:
            fixed = fixed * self.zip_scaling().factor[node]
        taken_up = self.s[node].real - fixed - scheduled.p_regulating[node]
        return self.equations.dispatch.p[response.balancing] + response.node_share * taken_up

    def compensator_q(self, node: Array) -> Array:
        """Return the Q of an svc or ssc that holds a node's voltage. Unlike a gen, it meets ZIP loads at that."""
        vm, shares = np.abs(self.voltage[node]), self.nodes.zip_shares
        beyond_nominal = shares[node, 2] * (vm - 1) + shares[node, 3] * (vm**2 - 1) if len(shares) else 0.0
        return self.regulated_q(node) - self.equations.nodes.s_fixed[node].imag * beyond_nominal

    def slack_q(self) -> Array:
        """Return the Q of `response.slacks`: their share of what the node's other units do not deliver."""
        response = self.equations.response
        q = self.regulated_q(self.network.wiring.unit_node[response.slacks])
        of_others = np.minimum(np.maximum(q - response.q_rest, response.others_q_min), response.others_q_max)
        return response.q_share * (q - of_others)


def build_equations(grid: Grid, network: Network, dispatch: Dispatch) -> Equations:
    """Return the equations of a whole network, with its own pattern and admittance matrix."""
    if (wiring := network.wiring) not in _patterns:
        _patterns[wiring] = block_lu.analyse_pattern(network.n_nodes, wiring.branch_nodes)
    pattern, slots = _patterns[wiring]
    branch_y, response = grid.admittances(dispatch.tap_pos), find_response(grid, network, dispatch)
    y = sum_by(slots.ravel(), (branch_y * network.branch_share[:, None, None]).ravel(), len(pattern.column))
    nodes = build_nodes(grid, network, response, dispatch)
    return Equations(network, response, dispatch, pattern, slots, branch_y, y, nodes)


def build_nodes(grid: Grid, network: Network, response: Response, dispatch: Dispatch) -> Nodes:
    """Add up the units' setpoints by node."""
    node, regulates = network.wiring.unit_node, grid.units.regulates
    fixed = np.where(network.unit_on & ~regulates, dispatch.p + 1j * dispatch.q, 0)
    s_fixed = sum_by(node, fixed, network.n_nodes)
    p_regulating = sum_by(node, np.where(network.unit_on & regulates, dispatch.p, 0), network.n_nodes)
    return Nodes(
        response.kind, s_fixed, p_regulating, response.q_min, response.q_max, response.weight, response.zip_shares
    )
