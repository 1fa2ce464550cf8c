"""Apply `max_actions`: count the controls that an outage may still move, and choose those that the NLP gets."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Actions, Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.switching import toggles_of
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.measure import measure
from pandapower_scopf.tuning import security as tuning


def actions_left(grid: Grid, outage: Outage) -> int | None:
    """Return how many controls may still move, or None for any number. Each switching counts as one action."""
    most = grid.levers.max_actions
    return None if most is None else most - len(toggles_of(outage))


def cap_controls(
    grid: Grid, flow: Flow, outage: Outage, actions: Actions, movable: Array, limits: Array, prices: Array
) -> Array:
    """Return as many of `movable` as may act: those that `actions` move, then those that relieve `limits` most.

    `flow` is the power flow after `actions`, and `prices` are the limits' shadow prices, or zero.
    """
    most = actions_left(grid, outage)
    if most is None or len(np.union1d(movable, actions.control)) <= most:
        return movable
    moved, others = np.intersect1d(movable, actions.control), np.setdiff1d(movable, actions.control)
    if len(actions) >= most or not len(limits):
        return moved
    table = grid.limits
    excess = table.excess(Stage.OUTAGE, limits, measure(grid, flow))
    binds = excess > -table.tolerance_of(limits)
    urgency = np.where(binds, 1.0, 0.0) + np.where(table.is_local(limits), tuning.CAPPING_SLACK_WEIGHT, 0.0)
    weights = prices + table.weight_of(limits) * urgency
    leading = largest(weights, tuning.CAPPING_LIMITS)
    slope = weights[leading] @ Sensitivity(grid, flow).of_limits(limits[leading])[:, others]
    present = flow.equations.dispatch.controls()[others]
    lowest, highest = (bound[others] for bound in grid.action_range)
    most_down, most_up = (reach[others] for reach in grid.reach_range)
    room = np.where(slope > 0, np.minimum(present - lowest, -most_down), np.minimum(highest - present, most_up))
    return np.union1d(moved, others[largest(np.abs(slope) * room, most - len(actions), above=0.0)])
