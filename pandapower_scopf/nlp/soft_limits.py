"""Limits (paper, eq. 5 to 8) as rows that may be exceeded at a penalty."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import KIND_WEIGHT, Kind, Stage, side
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.balance import StateVariables, add_end_power
from pandapower_scopf.nlp.ipopt import Solution
from pandapower_scopf.nlp.program import SLACK_PRICE, Program


@dataclass(frozen=True)
class Forecast:
    """What the NLP expects of some limits."""

    limit: Array
    excess: Array
    price: Array  # of the scaled objective, per unit of the quantity
    binds: Array


@dataclass(frozen=True)
class SoftLimits:
    """A row is `side * value` less a constant; for a loading it is `flow**2 / (2 * limit)`, which is smooth at zero."""

    limit: Array
    rows: Array
    slack: Array
    penalty: Array
    bound: Array
    upper: Array
    offset: Array
    rating: Array  # 0 unless the limit is on a loading

    def slope(self) -> Array:
        """Of each row by its quantity, at the limit."""
        return np.where(self.rating > 0, self.rating, side(self.limit))

    def slack_for(self, excess: Array) -> Array:
        """The slacks that let the quantities pass their allowances by about `excess`."""
        return excess * np.abs(self.slope()) * self.penalty / SLACK_PRICE

    def forecast(self, solution: Solution) -> Forecast:
        row = solution.values[self.rows] + solution.x[self.slack] * SLACK_PRICE / self.penalty
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.where(self.rating > 0, np.sqrt(np.maximum(2 * row * self.bound / self.rating, 0)), row)
        multiplier = solution.row_multipliers[self.rows]
        binds = (multiplier > 1e-5) & (multiplier > self.upper - row)
        return Forecast(self.limit, value + self.offset - self.bound, multiplier * np.abs(self.slope()), binds)


def add_soft_limits(
    program: Program,
    grid: Grid,
    key: Hashable,
    state: StateVariables,
    stage: Stage,
    limit: Array,
    allowance: Array | float,
    penalty: Array | float,
    offset: Array | float = 0.0,
) -> SoftLimits:
    """Each limit is moved outward by its `allowance`. The caller adds the terms of limits on P and Q."""
    kind, position, bound = grid.limits.kind(limit), grid.limits.position(limit), grid.limits.bounds[stage, limit]
    is_flow, is_vm = kind == Kind.LOADING, kind == Kind.VM
    rating = np.zeros(len(limit))
    rating[is_flow] = grid.branches.rating.ravel()[position[is_flow]]
    upper = bound + allowance - offset
    upper[is_flow] = (rating * upper**2)[is_flow] / (2 * bound[is_flow])
    rows = program.rows((key, "limit"), limit, -np.inf, upper)
    penalty = penalty * KIND_WEIGHT[kind]
    slack = program.soften((key, "slack"), limit, rows, penalty)
    _add_flows(program, grid, key, state, position[is_flow], rows[is_flow], (rating * bound)[is_flow])
    program.linear(rows[is_vm], state.vm[state.network.wiring.bus_node[position[is_vm]]], side(limit[is_vm]))
    return SoftLimits(limit, rows, slack, penalty, bound, upper, np.broadcast_to(offset, len(limit)), rating)


def _add_flows(
    program: Program, grid: Grid, key: Hashable, state: StateVariables, ends: Array, rows: Array, highest: Array
) -> None:
    """P and Q of each end are variables of their own, which keeps the limit convex in them."""
    if not len(ends):
        return
    branch, own = np.divmod(ends, 2)
    nodes, start = state.network.wiring.branch_nodes[branch], program.variable_data["start"]
    voltage = start[state.vm[nodes]] * np.exp(1j * start[state.va[nodes]])
    is_stepped = np.isin(branch, grid.steps.branch).any()
    y = (grid.admittances(start[state.step]) if is_stepped else grid.branches.y)[branch, own]
    each = np.arange(len(ends))
    flow = voltage[each, own] * np.conj((y * voltage).sum(axis=1))
    p_row, q_row = program.rows((key, "p_flow"), ends), program.rows((key, "q_flow"), ends)
    add_end_power(program, grid, state, ends, p_row, q_row, 1.0)
    by_power = grid.branches.rated_by_power[branch]
    for name, defined_by, value in (("p_flow", p_row, flow.real), ("q_flow", q_row, flow.imag)):
        variable = program.variables((key, name), ends, value)
        program.linear(defined_by, variable, -1.0)
        program.product(rows, by_power / (2 * highest), variable, 2)
        program.product(rows, ~by_power / (2 * highest), variable, 2, state.vm[nodes[each, own]], -2)
