"""Limit the voltage angle across branches. These limits hold in the intact grid only."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limit_kind import Gradient, LimitKind, Names
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.nlp.program import ONE
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity


@dataclass(frozen=True)
class AngleDifference(LimitKind):
    """The angle `va[from] - va[to]` across each of `branches`, in radians between -pi and pi."""

    branches: Array

    quantity = "va_diff_degree"
    weight = 10.0
    typical_miss = 0.001

    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        self._fill(grid, flow.voltage, out)

    def measure_intact(self, grid: Grid, point: Point, out: Array) -> None:
        self._fill(grid, point.voltage, out)

    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        return Gradient(slopes.adjoint(self.nodes(slopes.grid, np.array(position)), np.array([1.0, -1.0])))

    def add_rows(self, rows: Rows) -> None:
        """Add `side * (va[from] - va[to] - 2 * pi * turns)` to each row."""
        program, ends = rows.program, rows.state.va[self.nodes(rows.grid, rows.position)]
        # Behind phase shifts, two neighbours' angles can lie whole turns apart.
        turns = np.round(program.variable_data["start"][ends] @ [1, -1] / (2 * np.pi))
        program.linear(rows.at[:, None], ends, np.outer(rows.side, [1, -1]))
        program.linear(rows.at, ONE, -2 * np.pi * turns * rows.side)

    def nodes(self, grid: Grid, position: Array) -> Array:
        return grid.intact.wiring.branch_nodes[self.branches[position]]

    def names(self, grid: Grid, position: Array) -> Names:
        branch = self.branches[position]
        return Names(grid.branches.element[branch], grid.branches.index[branch], 180 / np.pi)

    def within(self, district: District) -> tuple[LimitKind, Array]:
        inside = np.flatnonzero(np.isin(self.branches, district.branches))
        return replace(self, branches=np.searchsorted(district.branches, self.branches[inside])), inside

    def _fill(self, grid: Grid, voltage: Array, out: Array) -> None:
        ends = voltage[grid.intact.wiring.branch_nodes[self.branches]]
        out[:] = np.angle(ends[:, 0] * np.conj(ends[:, 1]))
