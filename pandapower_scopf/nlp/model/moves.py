"""Corrective moves of one state's controls, within their ramps and ranges (paper, eq. 12 to 15)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.grid.arrays import Array, look_up, with_values
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.nlp.model.balance import StateVariables
from pandapower_scopf.nlp.program import ONE, Program


def add_changed_units(
    program: Program, grid: Grid, base: StateVariables, key: Hashable, outage: Outage
) -> StateVariables:
    """Return `base`, with variables of their own for the units that the outage itself changes."""
    if not len(units := outage.changed):
        return base
    before = Dispatch(*(program.variable_data["start"][each] for each in (base.p, base.q, base.vm, base.tap_pos)))
    after, own = outage.dispatch(grid, before), {}
    for name, slope in zip("pq", outage.slopes(before), strict=True):
        variables = program.variables((key, "changed", name), units, getattr(after, name)[units])
        rows = program.rows((key, "changed", name), units, anchored=True)
        program.linear(rows, variables, 1.0)
        program.linear(rows, getattr(base, name)[units], -slope[units])
        own[name] = with_values(getattr(base, name), units, variables)
    return replace(base, p=own["p"], q=own["q"])


class Moves:
    """One state's corrective actions: `|change| <= reach`, and `after = before + change` within the control's range.

    `p`, `vm` and `tap_pos` are the state's controls. They are the base state's own variables, except where one moves.
    """

    def __init__(self, program: Program, grid: Grid, base: StateVariables, key: Hashable, snapshot: Snapshot) -> None:
        self._program = program
        self.control = np.union1d(snapshot.actions.control, snapshot.movable)
        self.anchor = look_up(snapshot.actions.control, snapshot.actions.change, self.control, 0.0)
        self.p, self.vm, self.tap_pos, self.change = base.p, base.vm, base.tap_pos, self.control
        if not len(self.control):
            return
        control, movable = self.control, np.isin(self.control, snapshot.movable)
        lowest, highest = (np.where(movable, reach[control], self.anchor) for reach in grid.reach_range)
        self.change = program.variables((key, "change"), control, self.anchor, lowest, highest)

        variables = base.controls
        # A P that the NLP cannot change is part of the anchor.
        own = movable | (control >= grid.first_vm_control)
        control, change, movable = control[own], self.change[own], movable[own]
        lower, upper = (
            np.where(movable, bound[control], far)
            for bound, far in zip(grid.action_range, (-np.inf, np.inf), strict=True)
        )
        start = program.variable_data["start"][variables[control]] + self.anchor[own]
        after = program.variables((key, "after"), control, start, lower, upper)
        rows = program.rows((key, "move"), control)
        for variable, coefficient in ((after, 1.0), (variables[control], -1.0), (change, -1.0)):
            program.linear(rows, variable, coefficient)
        if snapshot.compression:
            inside = ~np.isin(control, snapshot.compression.outer_controls)
            control, after = control[inside], after[inside]
        variables[control] = after

        moved = np.flatnonzero(np.isin(grid.links.sender, control))
        sender, receiver, gain = grid.links.sender[moved], grid.links.receiver[moved], grid.links.gain[moved]
        start = gain * program.variable_data["start"][variables[sender]] - grid.links.loss[moved]
        variables[receiver] = program.variables((key, "link"), moved, start)
        rows = program.rows((key, "link"), moved, anchored=True)
        program.linear(rows, variables[receiver], 1.0)
        program.linear(rows, variables[sender], -gain)
        self.p, self.vm, self.tap_pos = np.split(variables, [grid.first_vm_control, grid.first_tap_control])

    def add_linear_effect(self, rows: Array, controls: Array, gradient: Array) -> None:
        """Add `gradient` times each control's move away from the snapshot to the rows."""
        at = np.searchsorted(self.control, controls)
        self._program.linear(rows[:, None], self.change[at], gradient)
        self._program.linear(rows, ONE, -gradient @ self.anchor[at])
