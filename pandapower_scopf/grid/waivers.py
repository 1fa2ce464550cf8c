"""Excuse one outage from the limits that it breaks whatever the study decides."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid


@dataclass(frozen=True)
class Waivers:
    """Wider bounds that hold for one outage in place of the grid's. Arrays go by waived limit."""

    stage: Array
    limit: Array
    bound: Array
    allows_lost_load: bool = False

    def widen(self, grid: Grid) -> Grid:
        """Return the grid with these bounds."""
        bounds = grid.limits.bounds.copy()
        bounds[self.stage, self.limit] = self.bound
        return replace(grid, limits=replace(grid.limits, bounds=bounds))
