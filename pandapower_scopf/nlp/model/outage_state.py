"""A post-contingency state in the NLP, exact or compressed.

An exact state balances every node. A compressed one balances the kept nodes as a difference from the intact grid,
`S_outage(V_k) - S_intact(V_0) + S_equivalent(V_k - V_0) = response + offset`, so it follows redispatch anywhere.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compression.snapshot import Compression, Snapshot
from pandapower_scopf.grid.arrays import NO_INDICES, Array, look_up, mask_of
from pandapower_scopf.grid.limits import VM_RANGE, Kind
from pandapower_scopf.grid.model import Actions, Grid
from pandapower_scopf.grid.response import PQ, REFERENCE, find_response
from pandapower_scopf.nlp.model.balance import StateVariables, add_balance
from pandapower_scopf.nlp.model.cut_rows import add_cuts
from pandapower_scopf.nlp.model.extra_losses import add_extra_losses
from pandapower_scopf.nlp.model.moves import Moves, add_changed_units
from pandapower_scopf.nlp.model.reserves import SaturatingResponse
from pandapower_scopf.nlp.model.soft_limits import Outputs, Rows, SoftLimits, add_soft_limits
from pandapower_scopf.nlp.model.unit_ties import add_curve_slopes
from pandapower_scopf.nlp.problem import StateInput, StateOptimum
from pandapower_scopf.nlp.program import NO_ROW, OBJECTIVE, ONE, SLACK_PRICE, Program
from pandapower_scopf.nlp.solver.ipopt import NlpSolution
from pandapower_scopf.tuning import nlp as tuning


class OutageState(NamedTuple):
    """Where one post-contingency state is in a program."""

    soft: SoftLimits
    moves: Moves
    support: Array = NO_INDICES  # its variable, if it has one
    support_row: Array = NO_INDICES
    sources: Array = NO_INDICES  # the variables, each scaled to cost `SLACK_PRICE`
    source_price: float = 1.0
    sag: Array = NO_INDICES  # the variables of the gens that may reach a reactive limit
    room: Array = NO_INDICES
    nodes: Array = NO_INDICES  # those whose constant injections appear in the rows below
    p_row: Array = NO_INDICES
    q_row: Array = NO_INDICES

    def read_optimum(self, solution: NlpSolution) -> StateOptimum:
        """Read the state's forecast and actions, and the fictitious power that it still needs."""
        x = solution.x
        source = max(x[self.sources].max(initial=0.0) * SLACK_PRICE / self.source_price - tuning.SOURCE_NOISE, 0.0)
        source_price = self.source_price if source > 0 else 0.0
        return StateOptimum(
            forecast=self.soft.read_forecast(solution),
            actions=Actions(self.moves.control, x[self.moves.change]),
            support=float(x[self.support].max(initial=source)),
            support_price=float(solution.row_multipliers[self.support_row].sum() + source_price),
        )


class OutageStateBuilder:
    """Adds one state to a program. Its rows are anchored, so they hold exactly at the snapshot's power flow."""

    def __init__(self, program: Program, grid: Grid, base: StateVariables, key: Hashable, snapshot: Snapshot) -> None:
        self.program, self.grid, self.base, self.key, self.snapshot = program, grid, base, key, snapshot
        self.network = snapshot.outage.network(grid.intact)
        self.response = base.response if snapshot.outage.touches_only_branches else find_response(grid, self.network)
        self.changed = add_changed_units(program, grid, base, key, snapshot.outage)
        self.moves = Moves(program, grid, self.changed, key, snapshot)
        self.floats = (self.response.kind[snapshot.nodes] == PQ) | snapshot.switched | (snapshot.q_side != 0)
        self.state = self._add_variables()
        self.reserve = (
            SaturatingResponse(program, grid, key, snapshot.reserves, self.state) if snapshot.reserves else None
        )

    def build(self, given: StateInput) -> OutageState:
        """Add the state's power balance, its gens' reactive limits, and its monitored limits with their cuts."""
        allowance, penalty = given.allowance, given.penalty
        program, grid, snapshot, state = self.program, self.grid, self.snapshot, self.state
        nodes, unit_node = snapshot.nodes, self.network.wiring.unit_node
        kind, position = grid.limits.kind(snapshot.limits), grid.limits.position(snapshot.limits)
        q_watched = np.unique(unit_node[position[kind == Kind.Q]])
        q_nodes = np.union1d(nodes[self.floats], q_watched)
        p_row, q_row = np.full((2, self.network.n_nodes), NO_ROW)
        p_row[nodes] = program.rows((self.key, "p"), nodes, anchored=True)
        q_row[q_nodes] = program.rows((self.key, "q"), q_nodes, anchored=True)

        imbalance = self._add_imbalance(p_row)
        slack_q = np.full(self.network.n_nodes, -1)
        slack_q[q_watched] = program.variables((self.key, "slack_q"), q_watched, self._get_regulated_q(q_watched))
        program.linear(q_row[q_watched], slack_q[q_watched], -1.0)
        branches = np.arange(len(self.network.branch_share))
        if compression := snapshot.compression:
            kept = mask_of(compression.kept, grid.intact.n_nodes)
            ends = self.network.wiring.parent[self.network.wiring.branch_nodes]
            before, after = kept[grid.intact.wiring.branch_nodes], kept[ends]
            branches = np.flatnonzero(before[:, 0] & before[:, 1] | after[:, 0] & after[:, 1])
            add_balance(program, grid, self.base, branches, p_row[: len(kept)], q_row[: len(kept)], sign=-1.0)
            self._add_equivalent(compression, p_row, q_row, imbalance)
        add_balance(program, grid, state, branches, p_row, q_row)
        support_price = penalty / tuning.PENALTY_PER_SUPPORT_PRICE
        sag, room = self._add_reactive_limits(q_row, min(tuning.COMPLEMENTARITY_PRICE, support_price))
        support, support_row = self._add_support(p_row, q_row, support_price)
        soft = self._add_limits(allowance, penalty, imbalance, slack_q)
        soft = soft.add_backoffs(program, self.key, snapshot.excess - allowance, given.backoff, given.backoff_worth)
        soft = add_cuts(program, grid, self.key, self.base.controls, self.moves, soft, given)
        priced = nodes[:0] if compression else nodes[nodes < grid.intact.n_nodes]
        return OutageState(
            soft=soft,
            moves=self.moves,
            support=support,
            support_row=support_row,
            sources=self._add_sources(q_row, tuning.SOURCE_PRICE * penalty),
            source_price=tuning.SOURCE_PRICE * penalty,
            sag=sag,
            room=room,
            nodes=priced,
            p_row=p_row[priced],
            q_row=q_row[priced],
        )

    def _get_regulated_q(self, nodes: Array) -> Array:
        return look_up(self.snapshot.nodes, self.snapshot.regulated_q, nodes, 0.0)

    def _add_variables(self) -> StateVariables:
        """Add the voltages that can differ from the intact grid's. All else is the base state's own variable."""
        program, base, snapshot, network = self.program, self.base, self.snapshot, self.network
        nodes, parent, kind = snapshot.nodes, network.wiring.parent[snapshot.nodes], self.response.kind[snapshot.nodes]
        vm, va = np.full((2, network.n_nodes), -1)
        vm[nodes], va[nodes] = self.moves.vm[parent], base.va[parent]
        floats, turns = self.floats, kind != REFERENCE
        vm_start, va_before = np.abs(snapshot.voltage), program.variable_data["start"][base.va[parent]]
        va_start = va_before + np.angle(snapshot.voltage * np.exp(-1j * va_before))
        vm[nodes[floats]] = program.variables((self.key, "vm"), nodes[floats], vm_start[floats], *VM_RANGE)
        va[nodes[turns]] = program.variables((self.key, "va"), nodes[turns], va_start[turns])

        # Of a node's regulating units, the first stands for their limit and the others for nothing.
        switched = mask_of(nodes[snapshot.switched], network.n_nodes)
        regulating = np.flatnonzero(self.grid.units.regulates & network.unit_on & (vm[network.wiring.unit_node] >= 0))
        at, first = np.unique(network.wiring.unit_node[regulating], return_index=True)
        held_q = np.zeros(len(regulating))
        held_q[first] = np.where(switched[at], self._get_regulated_q(at), 0.0)
        q = self.changed.q.copy()
        q[regulating] = program.constants(held_q)
        return StateVariables(network, self.response, vm, va, self.moves.p, q, self.moves.tap_pos, switched)

    def _add_reactive_limits(self, q_row: Array, price: float) -> tuple[Array, Array]:
        """Let each gen hold its voltage until it runs out of reactive power: `sag >= 0`, `room >= 0`, and one is zero.

        Only the side that relieves the state is modelled, so the NLP mostly keeps the product at zero by itself, and
        a price on it settles the rest.
        """
        program, snapshot, chosen = self.program, self.snapshot, self.snapshot.q_side != 0
        nodes, sign = snapshot.nodes[chosen], snapshot.q_side[chosen]
        setpoint, vm = self.moves.vm[self.network.wiring.parent[nodes]], self.state.vm[nodes]
        start, ids = program.variable_data["start"], np.where(sign < 0, 2 * nodes + 1, 2 * nodes)
        sag_now = np.maximum(sign * (start[setpoint] - start[vm]), 0.0)
        sag = program.variables((self.key, "sag"), ids, sag_now, 0.0, sag_now + tuning.LARGEST_SAG)
        room = program.variables((self.key, "room"), ids, snapshot.q_room[chosen], lower=0.0)
        rows = program.rows((self.key, "sag"), ids, anchored=True)
        for variable, coefficient in ((setpoint, sign), (vm, -sign), (sag, -1.0)):
            program.linear(rows, variable, coefficient)
        program.linear(q_row[nodes], room, sign)
        add_curve_slopes(program, self.grid, self.state, q_row, nodes, sign)
        program.product(OBJECTIVE, price, sag, 1, room, 1)
        return sag, room

    def _add_imbalance(self, p_row: Array) -> Array:
        """Add a variable for each group of units that share an imbalance, counted from the snapshot."""
        response = self.response
        imbalance = self.program.variables((self.key, "imbalance"), np.arange(response.group.max() + 1), 0.0)
        if self.reserve:
            self.reserve.add_outputs(p_row, imbalance)
            return imbalance
        rows = p_row[self.network.wiring.unit_node[response.balancing]]
        self.program.linear(rows, imbalance[response.group], -response.group_share)
        return imbalance

    def _add_equivalent(self, compression: Compression, p_row: Array, q_row: Array, imbalance: Array) -> None:
        """Add the power that the REI equivalent draws at the boundary nodes, and the linear correction of its slope.

        The equivalent sees the snapshot's intact voltages plus what the outage changes. A redispatch can turn a region
        by a radian against the REI nodes, which must not read as a flow between them.
        """
        program, outer = self.program, compression.outer
        boundary, correction, start = outer.boundary, outer.correction, program.variable_data["start"]
        seen = []
        for name, after, before in (("va", self.state.va, self.base.va), ("vm", self.state.vm, self.base.vm)):
            moves = after[boundary] != before[boundary]
            nodes, variables = boundary[moves], program.constants(start[after[boundary]])
            now, radius = start[after[nodes]], tuning.TRUSTED_VA if name == "va" else tuning.TRUSTED_VM
            variables[moves] = program.variables((self.key, "seen", name), nodes, now, now - radius, now + radius)
            rows = program.rows((self.key, "seen", name), nodes, anchored=True)
            for term, coefficient in ((variables[moves], 1.0), (after[nodes], -1.0), (before[nodes], 1.0)):
                program.linear(rows, term, coefficient)
            program.decide(rows, variables[moves], before=after[nodes])
            seen.append(variables)
        p_rows, q_rows = p_row[boundary][:, None], q_row[boundary][:, None]
        columns = np.concatenate([*seen, imbalance[:1]] if self.grid.distributed_slack else seen)
        program.linear(p_rows, columns, correction[:, : len(columns)].real)
        program.linear(q_rows, columns, correction[:, : len(columns)].imag)

        turn = program.variables((self.key, "turn"), np.arange(1), outer.turn)
        row = program.rows((self.key, "turn"), np.arange(1), anchored=True)
        program.linear(row, np.append(seen[0], turn), np.append(outer.turn_weights, -1.0))
        program.decide(row, turn)
        va, vm = np.append(seen[0], turn), np.append(seen[1], ONE)
        program.power(p_rows, q_rows, outer.y, (vm[:-1, None], va[:-1, None]), (vm, va))

    def _add_support(self, p_row: Array, q_row: Array, penalty: float) -> tuple[Array, Array]:
        """Add fictitious sources that undo a share of a diverging outage, and a soft row that asks to do without."""
        program, snapshot = self.program, self.snapshot
        ids = np.arange(min(len(snapshot.support_injections), 1))
        support = program.variables((self.key, "support"), ids, snapshot.support, -2 * tuning.RESTORATION_BACKOFF, 1.0)
        row = ids
        if len(ids):
            injections = snapshot.support_injections
            program.linear(p_row[snapshot.nodes], support, -injections.real)
            program.linear(q_row[snapshot.nodes], support, -injections.imag)
            row = program.rows((self.key, "support"), ids, -np.inf, -tuning.RESTORATION_BACKOFF)
            program.linear(row, support, 1.0)
            program.soften((self.key, "support_slack"), ids, row, penalty * max(np.abs(injections).max(), 1.0))
        return support, row

    def _add_sources(self, q_row: Array, price: float) -> Array:
        """Add fictitious reactive power at a price. Past its nose an equivalent has no solution without it."""
        program, snapshot = self.program, self.snapshot
        nodes = snapshot.nodes[self.floats & bool(snapshot.compression) & (len(snapshot.support_injections) == 0)]
        sources = program.variables((self.key, "source"), nodes, 0.0, lower=0.0)
        program.linear(q_row[nodes], sources, -SLACK_PRICE / price)
        program.linear(OBJECTIVE, sources, SLACK_PRICE)
        return sources

    def _add_limits(self, allowance: Array | float, penalty: float, imbalance: Array, slack_q: Array) -> SoftLimits:
        """Add the monitored limits. Actions outside the region enter them through their sensitivities."""
        snapshot, outputs = self.snapshot, _Response(self.snapshot, self.reserve, imbalance, slack_q)
        where = self.program, self.grid, self.key, self.state, snapshot.stage
        soft = add_soft_limits(*where, snapshot.limits, allowance, penalty, outputs, self.base)
        if snapshot.compression and len(snapshot.compression.outer_controls):
            gradient = snapshot.compression.outer_gradient * np.abs(soft.slope())[:, None]
            self.moves.add_linear_effect(soft.rows, snapshot.compression.outer_controls, gradient)
        return soft


@dataclass(frozen=True)
class _Response(Outputs):
    """After an outage, a unit's output is its share of what its group or its node has to make up."""

    snapshot: Snapshot
    reserve: SaturatingResponse | None
    imbalance: Array
    slack_q: Array  # by node

    def add_p(self, rows: Rows) -> None:
        """Fill the rows of balancing units' P limits: the power flow's output, plus its change since the anchor."""
        program, response, own = rows.program, rows.state.response, rows.state.p[rows.position]
        if self.snapshot.extra_losses:
            add_extra_losses(rows, self.snapshot.extra_losses)
            return
        if self.reserve:
            program.linear(rows.at, ONE, self.reserve.offset(rows.limit))
            self.reserve.add_to_limits(rows.at, rows.limit)
            return
        now = look_up(self.snapshot.limits, self.snapshot.excess, rows.limit, 0.0) + rows.bound
        program.linear(rows.at, ONE, now - rows.side * program.variable_data["start"][own])
        program.linear(rows.at, own, rows.side)
        unit = np.searchsorted(response.balancing, rows.position)
        program.linear(rows.at, self.imbalance[response.group[unit]], rows.side * response.group_share[unit])

    def add_q(self, rows: Rows) -> None:
        response, node = rows.state.response, rows.state.network.wiring.unit_node[rows.position]
        slack = np.searchsorted(response.slacks, rows.position)
        share = rows.side * response.q_share[slack]
        others = np.where(rows.side > 0, response.others_q_max[slack], response.others_q_min[slack])
        rows.program.linear(rows.at, self.slack_q[node], share)
        rows.program.linear(rows.at, ONE, -share * others)
