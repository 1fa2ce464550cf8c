"""What the dispatch would have to pay to secure a post-contingency state, to first order. This compares topologies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Point
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.linear_step import FARTHEST, smallest_moves
from pandapower_scopf.security.pcopf import EFFORT
from pandapower_scopf.security.severity import Attempt, Severity

# Per unit of effort, in typical marginal costs. Among moves that seem free, the shorter are the likelier to be so.
ACTION_PRICE, LEAST_PRICE = 1e-4, 1e-2
PENALTY = 1e3  # per unit of power that stays violated


@dataclass(frozen=True)
class MovePrices:
    """By control: where the intact grid is cheapest, and its range and the price of leaving there, up and down."""

    cheapest: Array
    lowest: Array
    highest: Array
    up: Array
    down: Array


def dispatch_price(prices: MovePrices, severity: Severity, point: Point, start: Attempt) -> float:
    """Of `start`, a state without actions at `point`. Moves within the ramps are nearly free."""
    grid, found = severity.grid, severity.worst(start.violations)
    gradient = Sensitivity(grid, start.flow).of_limits(found.limit)
    needed = found.excess + gradient @ (prices.cheapest - point.dispatch.controls())
    kind = np.searchsorted([grid.first_vm_control, grid.first_tap_control], np.arange(len(grid.reach)), side="right")
    effort, none = np.array(EFFORT)[kind], np.zeros(len(kind))
    least, most = (np.clip(bound - prices.cheapest, -FARTHEST, FARTHEST) for bound in (prices.lowest, prices.highest))
    lowest, highest = (np.clip(bound - prices.cheapest, -grid.reach, grid.reach) for bound in grid.action_range)
    # Each control is three: its action, and its dispatch above and below the cheapest.
    cost = np.concatenate([ACTION_PRICE * effort, prices.up + LEAST_PRICE * effort, prices.down + LEAST_PRICE * effort])
    lower = np.minimum(np.concatenate([lowest, none, least - lowest]), 0)
    upper = np.maximum(np.concatenate([highest, most - highest, none]), 0)
    penalty = PENALTY * severity.weight(found.limit)
    move, left = smallest_moves(np.tile(gradient, 3), needed, penalty, cost, lower, upper, np.zeros(len(cost), bool))
    return float(cost @ np.abs(move) + penalty @ left)
