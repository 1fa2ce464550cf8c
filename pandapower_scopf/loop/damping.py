"""A price on moving each control away from where the states were last anchored."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.loop import constants
from pandapower_scopf.nlp.master import Optimum


def light_weights(grid: Grid) -> Array:
    n_units, n_nodes, n_steps = _counts(grid)
    regulated = mask_of(grid.intact.wiring.unit_node[grid.units.regulates & grid.intact.unit_on], n_nodes)
    is_control = np.concatenate([np.ones(n_units), regulated, np.ones(n_steps)])
    return np.repeat(constants.LIGHT_DAMPING, _counts(grid)) * is_control


def _counts(grid: Grid) -> tuple[int, int, int]:
    return len(grid.units.bus), grid.intact.n_nodes, len(grid.steps)


class Damping:
    """A gen that turns PQ in one round and PV in the next makes a few controls swing to and fro.

    One weight for all would stop that only by freezing the dispatch, so each control has its own: it rises when the
    control turns back, and falls while it keeps its direction. Once the cost stands still, all of them rise.
    """

    def __init__(self, grid: Grid) -> None:
        self.light = self._weights = light_weights(grid)
        self._noticeable = np.repeat(constants.NOTICEABLE_MOVE, _counts(grid))
        self._move = np.zeros(len(self.light))
        self._objective, self._rounds, self._floor = np.nan, 0, 1.0

    def follow(self, optimum: Optimum, accuracy: float) -> Array:
        """The weights for the next round. A change of the objective below `accuracy` is none."""
        move = optimum.point.dispatch.controls() - optimum.problem.anchor.dispatch.controls()
        move[np.abs(move) < self._noticeable] = 0.0
        swings = (move * self._move < 0) & (np.abs(move) > 0.3 * np.abs(self._move))
        factor = np.where(swings, constants.ON_REVERSAL, np.where(move * self._move > 0, constants.ON_PROGRESS, 1.0))
        self._weights = np.maximum(self._weights * factor, self.light)
        self._rounds += 1
        stands_still = abs(optimum.objective - self._objective) < accuracy
        if self._floor > 1 or stands_still or self._rounds > constants.IMPROVING_ROUNDS:
            self._floor = float(np.clip(self._floor * 3, *constants.HEAVY_DAMPING))
        self._move, self._objective = move * bool(optimum.problem.states), optimum.objective
        return np.maximum(self._weights, self._floor * self.light)
