"""When a solve is not worth finishing."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np

from pandapower_scopf.tuning.nlp import UNFINISHED_MISMATCH


@dataclass
class Patience:
    """The limits of one solve. After `enough_iterations` it ends unfinished, as soon as it is near a solution."""

    deadline: float = np.inf
    enough_iterations: int = 0
    has_run_out: bool = field(default=False, init=False)

    def goes_on(self, iteration: int, mismatch: float) -> bool:
        self.has_run_out = mismatch < UNFINISHED_MISMATCH and 0 < self.enough_iterations <= iteration
        return not self.has_run_out and time.monotonic() < self.deadline
