"""The saturating response of one state's distributed slack, with the corners at the P limits rounded off.

The state is anchored at a power flow with sharp corners, so the rounding only bends the slopes near a limit.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pandapower_scopf.grid.arrays import Array, look_up
from pandapower_scopf.grid.limits import Stage, side
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.model.balance import StateVariables
from pandapower_scopf.nlp.program import NO_ROW, Program
from pandapower_scopf.powerflow.saturation import Reserves
from pandapower_scopf.tuning.nlp import CORNER_SHARE, LEAK, NARROWEST_CORNER

AMPLE = 1e3  # stands for a reserve without limit


class SaturatingResponse:
    """Each unit gives `clip(p + weight * level, p_min, p_max)` at one common level."""

    def __init__(self, program: Program, grid: Grid, key: Hashable, reserves: Reserves, state: StateVariables) -> None:
        self.program, self.grid, self.key, self.reserves, self.state = program, grid, key, reserves, state
        responds = ~np.isin(reserves.units, reserves.saturated().units)
        self._responding_weight = reserves.weight[responds].sum() or 1.0
        self._share = np.where(responds | ~responds.any(), reserves.weight, 0.0) / self._responding_weight
        self._total = program.variables((key, "total"), np.arange(1), 0.0)  # of the outputs, counted from the snapshot

    def add_outputs(self, p_row: Array, imbalance: Array) -> None:
        """Add what each unit gives beyond its setpoint. Units outside an equivalent respond as at the snapshot."""
        program, reserves, p = self.program, self.reserves, self.state.p[self.reserves.units]
        node_row = p_row[self.state.network.wiring.unit_node[reserves.units]]
        total_row = program.rows((self.key, "total"), np.arange(1), anchored=True)
        kept = node_row != NO_ROW

        def add(chosen: Array, variable: Array, coefficient: Array | float) -> None:
            program.linear(node_row[chosen], variable, -np.asarray(coefficient))
            program.linear(total_row, variable, -np.asarray(coefficient))

        program.linear(total_row, self._total, 1.0)
        program.linear(total_row, p, -1.0)
        program.decide(total_row, self._total)
        if reserves.shortage:
            add(kept, p[kept], -1.0)
        per_imbalance = np.where(kept, reserves.weight / self._responding_weight, self._share)
        add(np.ones_like(kept), imbalance, per_imbalance)
        span = reserves.highest - reserves.lowest
        width = np.maximum(
            CORNER_SHARE * np.where(np.isfinite(span), span, np.abs(reserves.scheduled)), NARROWEST_CORNER
        )
        for sign, bound in () if reserves.shortage else ((1, reserves.highest), (-1, reserves.lowest)):
            chosen = kept & np.isfinite(bound)
            key, ids, now = (self.key, "corner", sign), reserves.units[chosen], sign * (reserves.wanted - bound)[chosen]
            beyond = program.variables((*key, "beyond"), ids, now)
            rows = program.rows((*key, "beyond"), ids, anchored=True)
            for variable, coefficient in ((beyond, -sign), (p[chosen], 1.0), (imbalance, per_imbalance[chosen])):
                program.linear(rows, variable, coefficient)
            program.decide(rows, beyond)
            # (beyond + |beyond|) / 2 is withheld, where |beyond| is a hyperbola.
            size_now = np.hypot(now, width[chosen])
            size = program.variables((*key, "size"), ids, size_now, lower=0.0)
            rows = program.rows((*key, "size"), ids, anchored=True)
            program.product(rows, 0.5 / size_now, size, 2)
            program.product(rows, -0.5 / size_now, beyond, 2)
            program.decide(rows, size)
            for variable in (beyond, size):
                add(chosen, variable, -sign * (1 - LEAK) / 2)

    def offset(self, limit: Array) -> Array:
        """Return each P limit's row at the snapshot.

        A unit passes its limit only when all are exhausted, so its row is its share of the total's excess.
        """
        reserves = self.reserves
        total = np.clip(reserves.wanted, reserves.lowest, reserves.highest).sum() + reserves.shortage
        excess = np.where(side(limit) > 0, total - reserves.highest.sum(), reserves.lowest.sum() - total)
        return self.grid.limits.bounds[Stage.OUTAGE, limit] + self._share_of(limit) * np.maximum(excess, -AMPLE)

    def add_to_limits(self, rows: Array, limit: Array) -> None:
        """Let these P limits' rows follow the total output."""
        self.program.linear(rows, self._total, side(limit) * self._share_of(limit))

    def _share_of(self, limit: Array) -> Array:
        return look_up(self.reserves.units, self._share, self.grid.limits.position(limit), 0.0)
