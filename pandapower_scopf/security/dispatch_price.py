"""Estimate what the dispatch would have to pay to secure a post-contingency state. This compares topologies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Point
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.linear_step import MoveProblem, control_efforts, smallest_moves
from pandapower_scopf.security.severity import Attempt, Severity
from pandapower_scopf.tuning import security as tuning


@dataclass(frozen=True)
class MovePrices:
    """By control: where the intact grid is cheapest, and its range and the price of leaving there, up and down."""

    cheapest: Array
    lowest: Array
    highest: Array
    up: Array
    down: Array


def price_dispatch(prices: MovePrices, severity: Severity, point: Point, start: Attempt) -> float:
    """Return the first-order price of securing `start`, which is a state without actions at `point`.

    The price counts from the cheapest dispatch, and moves within the ramps are nearly free.
    """
    grid, found = severity.grid, severity.worst(start.violations)
    gradient = Sensitivity(grid, start.flow).of_limits(found.limit)
    needed = found.excess + gradient @ (prices.cheapest - point.dispatch.controls())
    effort, zeros, farthest = control_efforts(grid), np.zeros(len(grid.reach)), tuning.FARTHEST_MOVE
    most_down = np.clip(prices.lowest - prices.cheapest, -farthest, farthest)
    most_up = np.clip(prices.highest - prices.cheapest, -farthest, farthest)
    action_down, action_up = (np.clip(bound - prices.cheapest, *grid.reach_range) for bound in grid.action_range)
    # Each control has three moves: its action, and its dispatch above and below the cheapest.
    least_price = tuning.LEAST_DISPATCH_PRICE * effort
    problem = MoveProblem(
        gradient=np.tile(gradient, 3),
        needed=needed,
        penalty=tuning.UNMENDED_PRICE * severity.weight(found.limit),
        effort=np.concatenate([tuning.ACTION_PRICE * effort, prices.up + least_price, prices.down + least_price]),
        lower=np.minimum(np.concatenate([action_down, zeros, most_down - action_down]), 0),
        upper=np.maximum(np.concatenate([action_up, most_up - action_up, zeros]), 0),
        whole=np.zeros(3 * len(effort), bool),
    )
    cheapest = smallest_moves(problem)
    return float(problem.effort @ np.abs(cheapest.move) + problem.penalty @ cheapest.shortfall)
