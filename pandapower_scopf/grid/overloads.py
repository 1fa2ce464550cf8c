"""Overloads after an outage that are paid for at `overload_price`, and so need not be avoided."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, look_up
from pandapower_scopf.grid.limits import Kind, Limits, Stage
from pandapower_scopf.grid.model import Grid

LIMITS_PER_BRANCH = 4  # an upper and a lower one at each end. The loadings are the first of all limits


class Overloads(NamedTuple):
    """How far one outage loads some branches above their limits. That holds at both ends and in both stages."""

    branch: Array
    amount: Array  # as a share of the rating

    @classmethod
    def of_limits(cls, limits: Limits, limit: Array, excess: Array) -> Overloads:
        """Return each branch's largest excess among these limits. Those of other kinds are left out."""
        is_own = is_loading(limits, limit)
        branch, place = np.unique(find_branch(limit[is_own]), return_inverse=True)
        amount = np.zeros(len(branch))
        np.maximum.at(amount, place, excess[is_own])
        return cls(branch, amount)

    def widen(self, grid: Grid) -> Grid:
        """Return the grid whose limits after an outage allow these overloads."""
        bounds = grid.limits.bounds.copy()
        for upper_limit in (0, 2):
            bounds[Stage.OUTAGE :, LIMITS_PER_BRANCH * self.branch + upper_limit] += self.amount
        return replace(grid, limits=replace(grid.limits, bounds=bounds))

    def get_amount(self, limit: Array) -> Array:
        """Return by how much each of these limits is widened, which is 0 unless it is on an overloaded branch."""
        return look_up(self.branch, self.amount, find_branch(limit), 0.0)

    def sum_mva(self, grid: Grid) -> float:
        return float(self.amount @ find_rating_mva(grid, self.branch))


NO_OVERLOADS = Overloads(NO_INDICES, np.zeros(0))


def allow_any_overload(grid: Grid) -> Grid:
    """Return the grid without loading limits after an outage."""
    branch = np.arange(len(grid.branches.index))
    return Overloads(branch, np.full(len(branch), np.inf)).widen(grid)


def is_loading(limits: Limits, limit: Array) -> Array:
    return limits.kind(limit) == Kind.LOADING


def find_branch(loading_limit: Array) -> Array:
    return loading_limit // LIMITS_PER_BRANCH


def find_rating_mva(grid: Grid, branch: Array) -> Array:
    """Return each branch's rating at nominal voltage. If its ends differ, the larger counts."""
    return grid.branches.rating[branch].max(axis=1) * grid.base_mva
