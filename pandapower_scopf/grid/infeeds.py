"""Several slacks in one island: which angles are dispatched, and how runpp is made to reproduce their outputs."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.network import Network

SAME_POWER = 1e-7


def turning_slacks(grid: Grid) -> Array:
    """By unit: a slack whose angle is dispatched. One node of each island keeps its angle.

    That is a slack gen's if there is one, since a gen has no column to write an angle into, and else one that is held.
    """
    intact, node = grid.intact, grid.intact.wiring.unit_node
    slacks = np.flatnonzero(intact.slack)
    slacks = slacks[np.lexsort((~grid.units.holds_va[slacks], grid.units.element[slacks] != "gen"))]
    keepers = slacks[np.unique(intact.island[node[slacks]], return_index=True)[1]]
    keepers = np.union1d(keepers, slacks[grid.units.holds_va[slacks]])
    return intact.slack & ~np.isin(node, node[keepers]) & ~grid.left_to_balance & (not grid.distributed_slack)


def schedules_ext_grids(grid: Grid) -> bool:
    """Whether several ext_grids each hold a P of their own under a distributed slack, which runpp has no column for."""
    return grid.distributed_slack and int((grid.intact.slack & (grid.units.element == "ext_grid")).sum()) > 1


def slack_settings(grid: Grid, network: Network, p: Array) -> tuple[Array, Array]:
    """By unit: what runpp's distributed slack must add to each setpoint for the outputs `p`, and the weights for that.

    An ext_grid has no P setpoint. It reaches its output only as its share of an imbalance that the others'
    setpoints leave, so several need weights in proportion to their outputs.
    """
    weight, is_ext_grid = network.slack_weight.copy(), network.unit_on & (grid.units.element == "ext_grid")
    if not grid.distributed_slack:
        return np.zeros(len(p)), weight
    output, own = p[is_ext_grid], weight[is_ext_grid].sum()
    imbalance = output.sum() / own if own else 0.0
    if schedules_ext_grids(grid) and (np.abs(output - imbalance * weight[is_ext_grid]) > SAME_POWER).any():
        imbalance = np.copysign(np.abs(output).sum() / (own or weight.sum()), output.sum())
        weight[is_ext_grid] = output / imbalance
    return imbalance * weight, weight
