"""When a solve is not worth finishing."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.nlp.program import SLACK_PRICE

UNFINISHED_MISMATCH = 0.1  # with no more than this, an unfinished solve still tells what is violated
QUICK_SOLVE = 35  # iterations, which most solves do with. An earlier end would only show the worst few states
FULL_STEP = 0.9  # a slack that keeps this share of itself through this share of a Newton step is there to stay
BARRIER_REACH = 100.0  # times the barrier parameter: about the most penalty that the barrier alone can cause


@dataclass
class Patience:
    """Of one solve. It ends unfinished after `enough_iterations`, or once one of `slacks` stays above its `floor`."""

    deadline: float = np.inf
    enough_iterations: int = 0
    slacks: Array = field(default_factory=lambda: NO_INDICES)
    floor: Array = field(default_factory=lambda: np.zeros(0))
    has_run_out: bool = field(default=False, init=False)
    _barrier: float = field(default=0.0, init=False)
    _earlier: Array | float = field(default=np.inf, init=False)

    def goes_on(self, iteration: int, x: Array, mismatch: float, barrier: float, newton_share: float) -> bool:
        self._barrier, earlier, self._earlier = barrier, self._earlier, x[self.slacks]
        is_telling = iteration >= QUICK_SOLVE and newton_share >= FULL_STEP
        stays = is_telling and (self.exceeded(x) & (x[self.slacks] > FULL_STEP * earlier)).any()
        self.has_run_out = mismatch < UNFINISHED_MISMATCH and bool(stays or 0 < self.enough_iterations <= iteration)
        return not self.has_run_out and time.monotonic() < self.deadline

    def exceeded(self, x: Array) -> Array:
        """By slack: it is further above its floor than the barrier explains."""
        return x[self.slacks] > self.floor + BARRIER_REACH * self._barrier / SLACK_PRICE
