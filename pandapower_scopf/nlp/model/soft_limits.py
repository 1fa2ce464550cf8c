"""Limits (paper, eq. 5 to 8) as rows that may be exceeded at a penalty."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Stage, side
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.model.balance import StateVariables
from pandapower_scopf.nlp.program import OBJECTIVE, ONE, SLACK_PRICE, Program
from pandapower_scopf.nlp.solver.ipopt import NlpSolution
from pandapower_scopf.tuning.nlp import BINDING_CUT_MULTIPLIER, BINDING_MULTIPLIER


@dataclass(frozen=True)
class Forecast:
    """What the NLP expects of some limits."""

    limit: Array
    excess: Array
    price: Array  # of the scaled objective, per unit of the quantity
    binds: Array


class CutRows(NamedTuple):
    """The rows of a state's tangent cuts."""

    at: Array  # the place of each one's limit among the state's
    rows: Array
    slack: Array
    start: Array  # the excess at the anchor


@dataclass(frozen=True)
class SoftLimits:
    """A row is `side * value` less a constant; for a loading it is `flow**2 / (2 * limit)`, which is smooth at zero."""

    limit: Array
    rows: Array
    slack: Array
    penalty: Array
    bound: Array
    upper: Array
    rating: Array  # 0 unless the limit is on a loading
    backoff: Array  # the variable of each, or `ONE`: how far inside it the row is kept
    backoff_slope: Array | float = 0.0
    cuts: CutRows | None = None

    def add_backoffs(self, program: Program, key: Hashable, excess: Array, width: Array, worth: float) -> SoftLimits:
        """Reward staying up to `width` inside each limit with up to `worth`, so that only cheap back-offs are kept."""
        has, backoff = width > 0, np.full(len(width), ONE)
        start = np.clip(-excess, 0.0, width)[has]
        backoff[has] = program.variables((key, "margin"), self.limit[has], start, 0.0, width[has])
        slope = np.where(has, np.abs(self.slope()), 0.0)
        program.linear(self.rows[has], backoff[has], slope[has])
        program.linear(OBJECTIVE, backoff[has], -np.minimum(worth / width[has], self.penalty[has] / 2))
        return replace(self, backoff=backoff, backoff_slope=slope)

    def slope(self) -> Array:
        """Return the slope of each row by its quantity, at the limit."""
        return np.where(self.rating > 0, self.rating, side(self.limit))

    def read_forecast(self, solution: NlpSolution) -> Forecast:
        """Read each limit's excess and price. Where a limit has cuts, the worst of its rows counts."""
        row = solution.values[self.rows] + solution.x[self.slack] * SLACK_PRICE / self.penalty
        room, row = self.upper - row, row - self.backoff_slope * solution.x[self.backoff]
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.where(self.rating > 0, np.sqrt(np.maximum(2 * row * self.bound / self.rating, 0)), row)
        multiplier = solution.row_multipliers[self.rows]
        binds = (multiplier > BINDING_MULTIPLIER) & (multiplier > room)
        excess, price = value - self.bound, multiplier * np.abs(self.slope())
        if self.cuts:
            at, rows, slack, start = self.cuts
            cut = start + solution.values[rows] + solution.x[slack] * SLACK_PRICE / self.penalty[at]
            np.maximum.at(excess, at, cut - np.where(self.backoff != ONE, solution.x[self.backoff], 0.0)[at])
            np.add.at(price, at, solution.row_multipliers[rows])
            np.logical_or.at(binds, at, solution.row_multipliers[rows] > BINDING_CUT_MULTIPLIER)
        return Forecast(self.limit, excess, price, binds)


class Outputs:
    """How a state's units enter the rows of their limits: here as its own variables."""

    def add_p(self, rows: Rows) -> None:
        rows.program.linear(rows.at, rows.state.p[rows.position], rows.side)

    def add_q(self, rows: Rows) -> None:
        rows.program.linear(rows.at, rows.state.q[rows.position], rows.side)

    def add_diverted_power(self, rows: Rows, p_row: Array, q_row: Array) -> Array | float:
        """Add what the branch ends carry beyond what their voltages give, and return that at the start."""
        return 0.0


class Rows(NamedTuple):
    """The rows of one kind of limit in one state, with all that the kind needs to fill them in."""

    program: Program
    grid: Grid
    key: Hashable
    state: StateVariables
    intact: StateVariables
    outputs: Outputs
    at: Array
    limit: Array
    position: Array
    bound: Array

    @property
    def side(self) -> Array:
        return side(self.limit)


def add_soft_limits(
    program: Program,
    grid: Grid,
    key: Hashable,
    state: StateVariables,
    stage: Stage,
    limit: Array,
    allowance: Array | float,
    penalty: Array | float,
    outputs: Outputs | None = None,
    intact: StateVariables | None = None,
) -> SoftLimits:
    """Add a soft row for each limit, which is moved outward by its `allowance`."""
    bound, rating = grid.limits.bounds[stage, limit], grid.limits.rating(grid, limit)
    upper, is_flow = bound + allowance, rating > 0
    upper[is_flow] = (rating * upper**2)[is_flow] / (2 * bound[is_flow])
    rows = program.rows((key, "limit"), limit, -np.inf, upper)
    penalty = penalty * grid.limits.weight_of(limit)
    slack = program.soften((key, "slack"), limit, rows, penalty)
    where = program, grid, key, state, intact or state, outputs or Outputs()
    for kind, own, position in grid.limits.by_kind(limit):
        kind.add_rows(Rows(*where, rows[own], limit[own], position, bound[own]))
    return SoftLimits(limit, rows, slack, penalty, bound, upper, rating, np.full(len(limit), ONE))
