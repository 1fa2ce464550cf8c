"""A post-contingency state in the NLP, exact or compressed.

An exact state balances every node. A compressed one balances the kept nodes and the REI nodes as a difference from
the intact grid, `S_outage(V_k) - S_intact(V_0) = response + offset`, so that it follows redispatch anywhere.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array, look_up, mask_of
from pandapower_scopf.grid.limits import VM_RANGE, Kind, side
from pandapower_scopf.grid.model import Actions, Grid
from pandapower_scopf.grid.response import PQ, REFERENCE, response_of
from pandapower_scopf.nlp.balance import StateVariables, add_balance
from pandapower_scopf.nlp.moves import Moves
from pandapower_scopf.nlp.program import NO_ROW, Program
from pandapower_scopf.nlp.snapshot import Compression, Snapshot
from pandapower_scopf.nlp.soft_limits import SoftLimits, add_soft_limits

# A restored outage must still solve when this much harsher, so that runpp is not left at the nose of the curve.
RESTORATION_MARGIN = 0.03


@dataclass(frozen=True)
class OutageState:
    soft: SoftLimits
    moves: Moves
    support: Array  # its variable, if it has one
    nodes: Array  # those whose constant injections appear in the rows below
    p_row: Array
    q_row: Array

    def actions(self, x: Array) -> Actions:
        return Actions(self.moves.control, x[self.moves.change])


class OutageStateBuilder:
    def __init__(self, program: Program, grid: Grid, base: StateVariables, key: Hashable, snapshot: Snapshot) -> None:
        self.program, self.grid, self.base, self.key, self.snapshot = program, grid, base, key, snapshot
        self.network = snapshot.outage.network(grid.intact)
        self.response = base.response if snapshot.outage.touches_only_branches else response_of(grid, self.network)
        self.moves = Moves(program, grid, base, key, snapshot)
        self.state = self._variables()

    def build(self, allowance: Array, penalty: Array, restoration_penalty: float) -> OutageState:
        program, grid, snapshot, state = self.program, self.grid, self.snapshot, self.state
        nodes, unit_node = snapshot.nodes, self.network.wiring.unit_node
        kind, position = grid.limits.kind(snapshot.limits), grid.limits.position(snapshot.limits)
        q_watched = np.unique(unit_node[position[kind == Kind.Q]])
        q_nodes = np.union1d(nodes[(self.response.kind[nodes] == PQ) | snapshot.switched], q_watched)
        p_row, q_row = np.full((2, self.network.n_nodes), NO_ROW)
        p_row[nodes] = program.rows((self.key, "p"), nodes, anchored=True)
        q_row[q_nodes] = program.rows((self.key, "q"), q_nodes, anchored=True)

        imbalance = self._add_imbalance(p_row)
        slack_q = np.full(self.network.n_nodes, -1)
        slack_q[q_watched] = program.variables((self.key, "slack_q"), q_watched, self._regulated_q(q_watched))
        program.linear(q_row[q_watched], slack_q[q_watched], -1.0)
        branches = np.arange(len(self.network.branch_share))
        if compression := snapshot.compression:
            kept = mask_of(compression.kept, grid.intact.n_nodes)
            branches = np.flatnonzero(kept[grid.intact.wiring.branch_nodes].all(axis=1))
            add_balance(program, grid, self.base, branches, p_row[: len(kept)], q_row[: len(kept)], sign=-1.0)
            self._add_equivalent(compression, p_row, q_row, imbalance)
        add_balance(program, grid, state, branches, p_row, q_row)
        support = self._add_support(p_row, q_row, restoration_penalty)
        soft = self._add_limits(allowance, penalty, imbalance, slack_q)
        priced = nodes[:0] if compression else nodes[nodes < grid.intact.n_nodes]
        return OutageState(soft, self.moves, support, priced, p_row[priced], q_row[priced])

    def _regulated_q(self, nodes: Array) -> Array:
        return look_up(self.snapshot.nodes, self.snapshot.regulated_q, nodes, 0.0)

    def _variables(self) -> StateVariables:
        program, base, snapshot, network = self.program, self.base, self.snapshot, self.network
        nodes, parent, kind = snapshot.nodes, network.wiring.parent[snapshot.nodes], self.response.kind[snapshot.nodes]
        vm, va = np.full((2, network.n_nodes), -1)
        vm[nodes], va[nodes] = self.moves.vm[parent], base.va[parent]
        floats, turns = (kind == PQ) | snapshot.switched, kind != REFERENCE
        vm_start, va_before = np.abs(snapshot.voltage), program.variable_data["start"][base.va[parent]]
        va_start = va_before + np.angle(snapshot.voltage * np.exp(-1j * va_before))
        vm[nodes[floats]] = program.variables((self.key, "vm"), nodes[floats], vm_start[floats], *VM_RANGE)
        va[nodes[turns]] = program.variables((self.key, "va"), nodes[turns], va_start[turns])

        # Of a node's regulating units, the first stands for their limit and the others for nothing.
        switched = mask_of(nodes[snapshot.switched], network.n_nodes)
        regulating = np.flatnonzero(self.grid.units.regulates & network.unit_on & (vm[network.wiring.unit_node] >= 0))
        at, first = np.unique(network.wiring.unit_node[regulating], return_index=True)
        held_q = np.zeros(len(regulating))
        held_q[first] = self._regulated_q(at) * switched[at]
        q = base.q.copy()
        q[regulating] = program.constants(held_q)
        return StateVariables(network, self.response, vm, va, self.moves.p, q, self.moves.step, switched)

    def _add_imbalance(self, p_row: Array) -> Array:
        """One variable for each group of units that share an imbalance, counted from the snapshot."""
        response = self.response
        imbalance = self.program.variables((self.key, "imbalance"), np.arange(response.group.max() + 1), 0.0)
        rows = p_row[self.network.wiring.unit_node[response.balancing]]
        self.program.linear(rows, imbalance[response.group], -response.group_share)
        return imbalance

    def _add_equivalent(self, compression: Compression, p_row: Array, q_row: Array, imbalance: Array) -> None:
        program, key, equivalent = self.program, self.key, compression.equivalent
        boundary, rei, held = equivalent.boundary, np.arange(len(equivalent.s)), equivalent.regulates
        after, before = compression.rei_voltage, equivalent.voltage
        vm_range = np.where(held, np.abs(after), VM_RANGE[0]), np.where(held, np.abs(after), VM_RANGE[1])
        rei_after = (
            program.variables((key, "rei_vm"), rei, np.abs(after), *vm_range),
            program.variables((key, "rei_va"), rei, np.angle(after)),
        )
        rei_before = program.constants(np.abs(before)), program.constants(np.angle(before))
        rei_q_row = np.full(len(rei), NO_ROW)
        rei_q_row[~held] = program.rows((key, "rei_q"), rei[~held], anchored=True)
        p_rows = np.concatenate([p_row[boundary], program.rows((key, "rei_p"), rei, anchored=True)])[:, None]
        q_rows = np.concatenate([q_row[boundary], rei_q_row])[:, None]
        n = len(boundary)
        for sign, state, rei_voltage in ((1.0, self.state, rei_after), (-1.0, self.base, rei_before)):
            vm, va = (np.concatenate(parts) for parts in zip(state.voltage(boundary), rei_voltage, strict=True))
            program.power(p_rows, q_rows, sign * equivalent.y, (vm[:, None], va[:, None]), (vm, va))
            at_boundary = np.concatenate([va[:n], vm[:n]])
            program.linear(p_rows[:n], at_boundary, sign * compression.correction[:, :-1].real)
            program.linear(q_rows[:n], at_boundary, sign * compression.correction[:, :-1].imag)
        if self.grid.distributed_slack:
            program.linear(p_rows[n:, 0], imbalance, -equivalent.weight)
            program.linear(p_rows[:n, 0], imbalance, compression.correction[:, -1].real)
            program.linear(q_rows[:n, 0], imbalance, compression.correction[:, -1].imag)

    def _add_support(self, p_row: Array, q_row: Array, penalty: float) -> Array:
        """Fictitious sources that undo a share of the outage. The NLP is to do without them."""
        program, snapshot = self.program, self.snapshot
        ids = np.arange(min(len(snapshot.support_injections), 1))
        support = program.variables((self.key, "support"), ids, snapshot.support, -2 * RESTORATION_MARGIN, 1.0)
        if len(ids):
            injections = snapshot.support_injections
            program.linear(p_row[snapshot.nodes], support, -injections.real)
            program.linear(q_row[snapshot.nodes], support, -injections.imag)
            row = program.rows((self.key, "support"), ids, -np.inf, -RESTORATION_MARGIN)
            program.linear(row, support, 1.0)
            program.soften((self.key, "support_slack"), ids, row, penalty * max(np.abs(injections).max(), 1.0))
        return support

    def _add_limits(self, allowance: Array, penalty: Array, imbalance: Array, slack_q: Array) -> SoftLimits:
        program, grid, snapshot, response = self.program, self.grid, self.snapshot, self.response
        limit, start = snapshot.limits, program.variable_data["start"]
        kind, position, sign = grid.limits.kind(limit), grid.limits.position(limit), side(limit)
        is_p, is_q = kind == Kind.P, kind == Kind.Q
        unit, balancing = position[is_p], np.searchsorted(response.balancing, position[is_p])
        slack = np.searchsorted(response.slacks, position[is_q])
        offset = np.zeros(len(limit))
        signed_value = snapshot.excess + grid.limits.bounds[snapshot.stage, limit]
        offset[is_p] = signed_value[is_p] - sign[is_p] * start[self.state.p[unit]]
        others_q = np.where(sign[is_q] > 0, response.others_q_max[slack], response.others_q_min[slack])
        offset[is_q] = -sign[is_q] * response.q_share[slack] * others_q

        soft = add_soft_limits(program, grid, self.key, self.state, snapshot.stage, limit, allowance, penalty, offset)
        program.linear(soft.rows[is_p], self.state.p[unit], sign[is_p])
        program.linear(
            soft.rows[is_p], imbalance[response.group[balancing]], sign[is_p] * response.group_share[balancing]
        )
        q_node = self.network.wiring.unit_node[position[is_q]]
        program.linear(soft.rows[is_q], slack_q[q_node], sign[is_q] * response.q_share[slack])
        if snapshot.compression and len(snapshot.compression.outer_controls):
            gradient = snapshot.compression.outer_gradient * np.abs(soft.slope())[:, None]
            self.moves.add_linear_effect(soft.rows, snapshot.compression.outer_controls, gradient)
        return soft
