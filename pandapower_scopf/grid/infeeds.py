"""Handle several slacks in one island: choose the angles to dispatch, and make runpp reproduce their outputs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.network import Network

SAME_POWER = 1e-7


def turning_slacks(grid: Grid) -> Array:
    """Tell by unit whether it is a slack whose angle is dispatched.

    One node of each island keeps its angle. That is a slack gen's if there is one, since a gen has no column to write
    an angle into, and else one that is held.
    """
    intact, node = grid.intact, grid.intact.wiring.unit_node
    slacks = np.flatnonzero(intact.slack)
    slacks = slacks[np.lexsort((~grid.units.holds_va[slacks], grid.units.element[slacks] != "gen"))]
    keepers = slacks[np.unique(intact.island[node[slacks]], return_index=True)[1]]
    keepers = np.union1d(keepers, slacks[grid.units.holds_va[slacks]])
    return intact.slack & ~np.isin(node, node[keepers]) & ~grid.left_to_balance & (not grid.distributed_slack)


def schedules_ext_grids(grid: Grid) -> bool:
    """Tell whether several ext_grids each hold their own P under a distributed slack. runpp has no column for that."""
    return grid.distributed_slack and int((grid.intact.slack & (grid.units.element == "ext_grid")).sum()) > 1


class SlackSettings(NamedTuple):
    """What makes runpp's distributed slack end on given outputs. Both arrays go by unit."""

    shift: Array  # what runpp adds to the setpoint
    weight: Array


def find_slack_settings(grid: Grid, network: Network, p: Array) -> SlackSettings:
    """Return the shifts of the setpoints, and the weights, with which runpp's distributed slack gives the outputs `p`.

    An ext_grid has no P setpoint. It reaches its output only as its share of an imbalance that the others'
    setpoints leave, so several need weights in proportion to their outputs. Each shift is `imbalance * weight`.
    """
    weight = network.slack_weight.copy()
    if not grid.distributed_slack:
        return SlackSettings(np.zeros(len(p)), weight)
    is_ext_grid = network.unit_on & (grid.units.element == "ext_grid")
    output = p[is_ext_grid]
    ext_grid_weight = weight[is_ext_grid].sum()
    imbalance = output.sum() / ext_grid_weight if ext_grid_weight else 0.0
    if schedules_ext_grids(grid) and (np.abs(output - imbalance * weight[is_ext_grid]) > SAME_POWER).any():
        imbalance = np.copysign(np.abs(output).sum() / (ext_grid_weight or weight.sum()), output.sum())
        weight[is_ext_grid] = output / imbalance
    return SlackSettings(imbalance * weight, weight)
