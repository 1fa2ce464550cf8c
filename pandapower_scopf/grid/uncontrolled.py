"""A grid in which nothing can be set, so that its own power flow is its only dispatch."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.infeeds import turning_slacks
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid


def has_controls(grid: Grid) -> bool:
    """Whether any power, voltage, angle, tap or shunt of the intact grid can be chosen."""
    units, on = grid.units, grid.intact.unit_on
    sets_p = on & units.controllable & ~grid.intact.slack
    sets_vm = on & units.regulates & ~units.holds_vm
    return bool(sets_p.any() or sets_vm.any() or turning_slacks(grid).any() or len(grid.steps))


def lift_intact_limits(grid: Grid) -> Grid:
    """Return the grid without limits on its intact state. Those after an outage stay."""
    bounds, is_slack = grid.limits.bounds.copy(), grid.intact.slack
    bounds[Stage.NORMAL] = np.inf
    lower = {name: np.where(is_slack, -np.inf, getattr(grid.units, name)) for name in ("p_min", "q_min")}
    upper = {name: np.where(is_slack, np.inf, getattr(grid.units, name)) for name in ("p_max", "q_max")}
    return replace(grid, units=replace(grid.units, **lower, **upper), limits=replace(grid.limits, bounds=bounds))
