"""The AC power balance (paper, eq. 3 and 4), written once for every state of the network."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.network import Network
from pandapower_scopf.grid.response import PQ, REFERENCE, Response
from pandapower_scopf.nlp.program import NO_ROW, ONE, Program


@dataclass(frozen=True)
class StateVariables:
    """A network and the program's variables that describe it."""

    network: Network
    response: Response
    vm: Array  # by node; -1 for a node that the state leaves out
    va: Array
    p: Array  # by unit
    q: Array
    tap_pos: Array  # by device
    switched: Array  # by node: at a reactive limit

    @property
    def controls(self) -> Array:
        """In the order of `Dispatch.controls`."""
        return np.concatenate([self.p, self.vm, self.tap_pos])

    def voltage(self, node: Array) -> tuple[Array, Array]:
        return self.vm[node], self.va[node]


def add_balance(
    program: Program, grid: Grid, state: StateVariables, branches: Array, p_row: Array, q_row: Array, sign: float = 1.0
) -> None:
    """Add `sign` times the flows into `branches` less the injections to each node's rows."""
    network = state.network
    branches = branches[network.branch_share[branches] > 0]
    has_tap = np.isin(branches, grid.taps.branch)
    plain = branches[~has_tap]
    ends = network.wiring.branch_nodes[plain]
    y = (sign * network.branch_share[plain, None, None] * grid.branches.y[plain]).ravel()
    # Parallel branches and shunts add up to one term.
    pairs, pair = np.unique(ends[:, :, None] * len(p_row) + ends[:, None, :], return_inverse=True)
    a, b = np.divmod(pairs, len(p_row))
    program.power(p_row[a], q_row[a], sum_by(pair.ravel(), y, len(pairs)), state.voltage(a), state.voltage(b))
    for side in (0, 1) if has_tap.any() else ():
        node = network.wiring.branch_nodes[branches[has_tap], side]
        scale = sign * network.branch_share[branches[has_tap]]
        add_end_power(program, grid, state, 2 * branches[has_tap] + side, p_row[node], q_row[node], scale)
    add_injections(program, grid, state, p_row, q_row, np.where(network.unit_on, -sign, 0.0))
    if sign > 0:
        for rows, voltage in ((p_row, state.va), (q_row, state.vm)):
            program.decide(rows[rows != NO_ROW], voltage[rows != NO_ROW])


def add_end_power(
    program: Program, grid: Grid, state: StateVariables, ends: Array, p_row: Array, q_row: Array, scale: Array | float
) -> None:
    """Add the power that flows into each branch end to its rows."""
    branch, side = np.divmod(ends, 2)
    curve_of_branch = np.full(len(grid.branches.index), -1)
    curve_of_branch[grid.taps.branch] = np.arange(len(grid.taps.branch))
    curve, nodes = curve_of_branch[branch], state.network.wiring.branch_nodes[branch]
    tap_pos = np.append(state.tap_pos[grid.taps.device], ONE)[curve]
    own = state.voltage(nodes[np.arange(len(ends)), side])
    for column in (0, 1):
        y = grid.branches.y[branch, side, column]
        is_series = grid.branches.y[branch, 0, 1] != 0
        y = np.where(curve < 0, y, is_series | (side + column == 0))
        entry = np.where(curve < 0, -1, 4 * (program.first_curve(grid.taps) + curve) + 2 * side + column)
        program.power(p_row, q_row, scale * y, own, state.voltage(nodes[:, column]), tap_pos, entry)


def add_injections(
    program: Program, grid: Grid, state: StateVariables, p_row: Array, q_row: Array, factor: Array
) -> None:
    """Add each unit's injection times its `factor`, with voltage dependence wherever runpp's results show it."""
    node, response = state.network.wiring.unit_node, state.response
    for rows, power, columns in ((p_row, state.p, slice(0, 2)), (q_row, state.q, slice(2, 4))):
        unit = np.flatnonzero((rows[node] >= 0) & (factor != 0))
        at = node[unit]
        if not grid.has_zip_loads:
            program.linear(rows[at], power[unit], factor[unit])
            continue
        if rows is q_row:
            compensators = state.network.unit_on & np.isin(grid.units.element, ("svc", "ssc"))
            scaled = (response.kind[at] == PQ) | np.isin(at, node[compensators]) & ~compensators[unit]
        else:
            scaled = ~grid.units.regulates[unit] & ((response.kind[at] != REFERENCE) | grid.distributed_slack)
        current, impedance = np.where((scaled | state.switched[at])[:, None], response.zip_shares[at, columns], 0.0).T
        program.linear(rows[at], power[unit], factor[unit] * (1 - current - impedance))
        program.product(rows[at], factor[unit] * current, power[unit], 1, state.vm[at], 1)
        program.product(rows[at], factor[unit] * impedance, power[unit], 1, state.vm[at], 2)
