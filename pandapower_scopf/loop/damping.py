"""A price on moving each control away from where the states were last anchored."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.model import Grid, Point

LIGHT = (0.003, 3.0, 3e-4)  # for P, a voltage setpoint and a step: enough to pin what the cost leaves open
NOTICEABLE = (1e-3, 3e-5, 3e-3)  # smaller moves are noise
ON_REVERSAL = 6.0
ON_PROGRESS = 0.4
CLOSING = (30.0, 3000.0)  # the first and the last multiple of the light weights


def light_weights(grid: Grid) -> Array:
    n_units, n_nodes, n_steps = _counts(grid)
    regulated = mask_of(grid.intact.wiring.unit_node[grid.units.regulates & grid.intact.unit_on], n_nodes)
    return np.repeat(LIGHT, _counts(grid)) * np.concatenate([np.ones(n_units), regulated, np.ones(n_steps)])


def _counts(grid: Grid) -> tuple[int, int, int]:
    return len(grid.units.bus), grid.intact.n_nodes, len(grid.steps)


class Damping:
    """A gen that turns PQ in one round and PV in the next makes a few controls swing to and fro.

    One weight for all would stop that only by freezing the dispatch, so each control has its own: it rises when the
    control turns back, and falls while it keeps its direction. The price vanishes once the rounds converge.
    """

    def __init__(self, grid: Grid) -> None:
        self._light = light_weights(grid)
        self._noticeable = np.repeat(NOTICEABLE, _counts(grid))
        self._controls: Array | None = None
        self._move = np.zeros(len(self._light))
        self._floor = 1.0
        self.weights: Array | None = None

    def follow(self, point: Point, approximate: bool, closing: bool) -> Array | None:
        """Exact states that predict right need no damping, and get none. While `closing`, all weights rise."""
        controls = point.dispatch.controls()
        move = np.zeros(len(controls)) if self._controls is None else controls - self._controls
        move[np.abs(move) < self._noticeable] = 0.0
        if self.weights is not None:
            swings = (move * self._move < 0) & (np.abs(move) > 0.3 * np.abs(self._move))
            factor = np.where(swings, ON_REVERSAL, np.where(move * self._move > 0, ON_PROGRESS, 1.0))
            self.weights = np.maximum(self.weights * factor, self._light)
        elif approximate:
            self.weights = self._light
        self._controls, self._move = controls, move
        self._floor = min(max(self._floor * 3, CLOSING[0]), CLOSING[1]) if closing else 1.0
        return None if self.weights is None else np.maximum(self.weights, self._floor * self._light)
