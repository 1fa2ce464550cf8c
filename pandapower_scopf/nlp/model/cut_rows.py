"""Tangents from earlier power flows, as further rows of a state's limits."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.model.moves import Moves
from pandapower_scopf.nlp.model.soft_limits import CutRows, SoftLimits
from pandapower_scopf.nlp.problem import StateInput
from pandapower_scopf.nlp.program import ONE, Program


def add_cuts(
    program: Program, grid: Grid, key: Hashable, controls: Array, moves: Moves, soft: SoftLimits, given: StateInput
) -> SoftLimits:
    """Add the row `offset + slope @ controls <= 0` for each cut on a monitored limit.

    The grid is not convex, so a tangent is lowered where it claims more than the power flow at the anchor shows.
    """
    snapshot, start = given.snapshot, program.variable_data["start"]
    # A cut's offset names it from one program to the next.
    by_id = {int(abs(cut.offset) * 1e12): cut for cut in given.cuts if cut.limit in snapshot.limits}
    if not by_id:
        return soft
    ids = np.array(sorted(by_id))
    cuts = [by_id[each] for each in ids]
    at = np.searchsorted(snapshot.limits, [cut.limit for cut in cuts])
    now = start[controls]
    now[moves.control] += moves.anchor
    actual, typical_miss = snapshot.excess[at], grid.limits.typical_miss(snapshot.limits[at])
    claimed = np.array([cut.offset + cut.slope @ now[cut.control] for cut in cuts])
    claimed = np.minimum(claimed, np.clip(0.0, actual, actual + typical_miss))
    rows = program.rows(
        (key, "cut"), ids, -np.inf, np.broadcast_to(given.allowance, len(snapshot.limits))[at] - claimed
    )
    for row, cut in zip(rows, cuts, strict=True):
        acts = np.isin(cut.control, moves.control)
        x = np.append(controls[cut.control], moves.change[np.searchsorted(moves.control, cut.control[acts])])
        slope = np.append(cut.slope, cut.slope[acts])
        program.linear(row, np.append(x, ONE), np.append(slope, -slope @ start[x]))
    has_backoff = soft.backoff[at] != ONE
    program.linear(rows[has_backoff], soft.backoff[at][has_backoff], 1.0)
    slack = program.soften((key, "cut_slack"), ids, rows, soft.penalty[at])
    return replace(soft, cuts=CutRows(at, rows, slack, claimed))
