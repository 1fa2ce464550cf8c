"""Evaluate reactive capability curves, which are Q limits that follow a unit's P setpoint."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by


@dataclass(frozen=True)
class Curves:
    """The piecewise-linear capability curves of some units.

    A limit is `level + sum(bend * max(0, p - knot_p))`, so `bend` is the change of slope at a knot. The last axis of
    `level` and `bend` is the lower limit, then the upper.
    """

    # by curve
    unit: Array
    level: Array
    # by knot
    knot_curve: Array
    knot_p: Array
    bend: Array

    def __len__(self) -> int:
        return len(self.unit)

    def of_units(self, units: Array) -> Curves:
        """Return the curves for a grid that has only these units, which are sorted."""
        curves = np.flatnonzero(np.isin(self.unit, units))
        knots = np.isin(self.knot_curve, curves)
        unit = np.searchsorted(units, self.unit[curves])
        knot_curve = np.searchsorted(curves, self.knot_curve[knots])
        return Curves(unit, self.level[curves], knot_curve, self.knot_p[knots], self.bend[knots])

    def limits(self, p: Array) -> Array:
        """Return each curve's lower and upper Q limit at the units' injections `p`."""
        return self.level + self._sum_bends(np.maximum(self._measure_from_knots(p), 0))

    def slopes(self, p: Array) -> Array:
        """Return the derivatives of `limits` by P, which are the sums of the bends that `p` has passed."""
        return self._sum_bends(np.where(self._measure_from_knots(p) > 0, 1.0, 0.0))

    def _measure_from_knots(self, p: Array) -> Array:
        """Return how far each knot's unit is above that knot's P."""
        return p[self.unit[self.knot_curve]] - self.knot_p

    def _sum_bends(self, factor: Array) -> Array:
        """Return `sum(factor * bend)` over the knots of each curve."""
        return np.column_stack([sum_by(self.knot_curve, factor * bend, len(self)) for bend in self.bend.T])
