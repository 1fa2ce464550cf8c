"""Find the point that the first NLP starts from. This is the paper's load flow module (section III)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.model import Dispatch, Grid, Point
from pandapower_scopf.grid.renumbering import Renumbering
from pandapower_scopf.powerflow.dc_start import dc_start
from pandapower_scopf.powerflow.power_flow import own_state, settle


def cold_start(grid: Grid) -> Point:
    """Return the power flow of the net's own setpoints, or where they have none, a balanced flat start."""
    return own_state(grid) or flat_start(grid)


def flat_start(grid: Grid) -> Point:
    """Return the DC start of the net's setpoints, once generation is made to match the load."""
    return dc_start(grid, _rebalance(grid, grid.setpoints, 0.0))


def carry_over(grid: Grid, earlier_grid: Grid, earlier: Point) -> Point | None:
    """Return the power flow of an earlier dispatch in a grid that may have other rows and nodes, if it has one."""
    renumbering = Renumbering(earlier_grid, grid)
    if renumbering.is_identity:
        return warm_start(grid, earlier_grid, earlier)
    if not (carried := renumbering.carry_point(earlier)):
        return None
    was_on = renumbering.carry_by_unit(earlier_grid.intact.unit_on, np.zeros(1, bool)).astype(bool)
    return warm_start(grid, replace(grid, intact=replace(grid.intact, unit_on=was_on)), carried)


def warm_start(grid: Grid, earlier_grid: Grid, earlier: Point) -> Point | None:
    """Return the power flow of an earlier dispatch under the present loads; None if it diverges or switches differ."""
    if not np.array_equal(grid.intact.wiring.branch_nodes, earlier_grid.intact.wiring.branch_nodes):
        return None
    units, before = grid.units, earlier.dispatch
    optimised = units.controllable & earlier_grid.units.controllable
    vm = before.vm.copy()
    held = grid.intact.wiring.unit_node[units.holds_vm & grid.intact.unit_on]
    vm[held] = grid.setpoints.vm[held]
    dispatch = Dispatch(
        p=np.where(optimised, before.p, grid.setpoints.p),
        q=np.where(optimised | units.regulates, before.q, grid.setpoints.q),
        vm=vm,
        tap_pos=np.clip(before.tap_pos, grid.taps.lowest, grid.taps.highest),
    )
    losses = before.p @ earlier_grid.intact.unit_on
    return settle(grid, replace(earlier, dispatch=_rebalance(grid, dispatch, losses)))


def _rebalance(grid: Grid, dispatch: Dispatch, losses: float) -> Dispatch:
    """Spread what is missing to cover load and losses over the controllable units, by the room that they have."""
    units, on = grid.units, grid.intact.unit_on
    moves = on & units.controllable & (units.element != "dcline")
    p = np.where(moves, np.clip(dispatch.p, units.p_min, units.p_max), dispatch.p)
    missing = losses - p @ on
    to_limit = units.p_max - p if missing > 0 else p - units.p_min
    room = np.where(moves, np.minimum(to_limit, abs(missing)), 0.0)
    return replace(dispatch, p=p + missing * room / max(room.sum(), abs(missing), 1e-12))
