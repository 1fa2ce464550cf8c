"""Loading limits after an outage that give way at `overload_price`.

Each outage has a variable `o >= 0` for each branch that its states monitor. The limit becomes `loading <= bound + o`,
and the objective gains `price * rating_mva * o`.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.overloads import Overloads, find_branch, find_rating_mva, is_loading
from pandapower_scopf.nlp.model.soft_limits import SoftLimits
from pandapower_scopf.nlp.program import OBJECTIVE, Program
from pandapower_scopf.tuning.nlp import OVERLOAD_NOISE


class OverloadVariables(NamedTuple):
    branch: Array
    variables: Array

    def read(self, x: Array) -> Overloads:
        amount = x[self.variables]
        return Overloads(self.branch[amount > OVERLOAD_NOISE], amount[amount > OVERLOAD_NOISE])


def add_overloads(
    program: Program, grid: Grid, key: Hashable, states: Sequence[tuple[Snapshot, SoftLimits]], price_per_mva: float
) -> OverloadVariables:
    """Let the states of one outage overload their branches, at a price that is scaled as the objective is."""
    limit = np.concatenate([snapshot.limits for snapshot, _ in states])
    start = Overloads.of_limits(grid.limits, limit, np.concatenate([snapshot.excess for snapshot, _ in states]))
    variables = program.variables((key, "overload"), start.branch, start.amount, lower=0.0)
    program.linear(OBJECTIVE, variables, price_per_mva * find_rating_mva(grid, start.branch))
    for _, soft in states:
        is_priced = is_loading(grid.limits, soft.limit)
        by_limit = np.full(len(soft.limit), -1)
        by_limit[is_priced] = variables[np.searchsorted(start.branch, find_branch(soft.limit[is_priced]))]
        _widen_rows(program, soft, is_priced, by_limit)
    return OverloadVariables(start.branch, variables)


def _widen_rows(program: Program, soft: SoftLimits, is_priced: Array, overload: Array) -> None:
    """Raise each row's upper bound from `rating * bound / 2` to `rating * (bound + o)**2 / (2 * bound)`."""
    rows, rating = soft.rows[is_priced], soft.rating[is_priced]
    program.linear(rows, overload[is_priced], -rating)
    program.product(rows, -rating / (2 * soft.bound[is_priced]), overload[is_priced], 2)
    if soft.cuts:
        is_cut_priced = is_priced[soft.cuts.at]
        program.linear(soft.cuts.rows[is_cut_priced], overload[soft.cuts.at[is_cut_priced]], -1.0)
