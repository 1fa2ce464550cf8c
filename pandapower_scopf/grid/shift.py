"""Change the power of the units that a contingency shifts and does not trip."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array, with_values
from pandapower_scopf.grid.model import Dispatch


@dataclass(frozen=True)
class Shift:
    """A change of some units' injections: each P becomes `factor * p + offset`.

    Each Q becomes `q_factor * q + q_per_p * (the change of P)`.
    """

    units: Array
    factor: Array
    offset: Array
    stops: Array  # the sign of the injections that stop at zero, or 0
    q_factor: Array
    q_per_p: Array

    def apply(self, dispatch: Dispatch) -> Dispatch:
        """Return the dispatch after this change."""
        before, after = dispatch.p[self.units], self._find_new_p(dispatch)
        q = self.q_factor * dispatch.q[self.units] + self.q_per_p * (after - before)
        return replace(dispatch, p=with_values(dispatch.p, self.units, after), q=with_values(dispatch.q, self.units, q))

    def slope(self, dispatch: Dispatch) -> Array:
        """Return the derivative of each unit's P afterwards by its P before."""
        before = dispatch.p[self.units]
        moves_freely = self._find_new_p(dispatch) == self.factor * before + self.offset
        # A unit that stops at zero no longer follows its P. One that was past zero already stays where it was.
        slope_if_stopped = np.where(self.stops * before < 0, 1.0, 0.0)
        return np.where(moves_freely, self.factor, slope_if_stopped)

    def _find_new_p(self, dispatch: Dispatch) -> Array:
        """Return each unit's P afterwards. One that `stops` does not pass zero, or go further beyond it."""
        before = dispatch.p[self.units]
        wanted = self.factor * before + self.offset
        least = np.minimum(self.stops * before, 0.0)
        return np.where(self.stops * wanted < least, self.stops * least, wanted)
