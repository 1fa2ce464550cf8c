"""A post-contingency state without voltages of its own in the NLP. `compression/diversion.py` explains the model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pandapower_scopf.compression.diversion import Diversion
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.model.balance import StateVariables, add_end_power
from pandapower_scopf.nlp.model.cut_rows import add_cuts
from pandapower_scopf.nlp.model.moves import Moves
from pandapower_scopf.nlp.model.outage_state import OutageState
from pandapower_scopf.nlp.model.soft_limits import Outputs, Rows, add_soft_limits
from pandapower_scopf.nlp.problem import StateInput
from pandapower_scopf.nlp.program import ONE, Program


def add_diverted_state(
    program: Program, grid: Grid, base: StateVariables, key: Hashable, given: StateInput
) -> OutageState:
    """Add the monitored loadings as limits on the intact grid's flows plus their shares, with their cuts."""
    snapshot, allowance = given.snapshot, given.allowance
    assert snapshot.diversion
    outputs, moves = _DivertedPower(snapshot.diversion), Moves(program, grid, base, key, snapshot)
    soft = add_soft_limits(program, grid, key, base, snapshot.stage, snapshot.limits, allowance, given.penalty, outputs)
    soft = soft.add_backoffs(program, key, snapshot.excess - allowance, given.backoff, given.backoff_worth)
    return OutageState(add_cuts(program, grid, key, base.controls, moves, soft, given), moves)


@dataclass(frozen=True)
class _DivertedPower(Outputs):
    diversion: Diversion

    def add_diverted_power(self, rows: Rows, p_row: Array, q_row: Array) -> Array:
        program, diversion = rows.program, self.diversion
        lost_ends = np.full(len(p_row), diversion.lost_end)
        add_end_power(program, rows.grid, rows.state, lost_ends, p_row, q_row, diversion.share)
        program.linear(p_row, ONE, diversion.offset.real)
        program.linear(q_row, ONE, diversion.offset.imag)
        return diversion.diverted
