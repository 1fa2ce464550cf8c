"""Reactive capability curves: Q limits that follow a unit's P setpoint."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by


@dataclass(frozen=True)
class Curves:
    """A limit is `level + sum(bend * max(0, p - knot_p))`. The last axis is the lower limit, then the upper."""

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
        """For a grid that has only these units, which are sorted."""
        curves = np.flatnonzero(np.isin(self.unit, units))
        knots = np.isin(self.knot_curve, curves)
        unit, knot_curve = np.searchsorted(units, self.unit[curves]), np.searchsorted(curves, self.knot_curve[knots])
        return Curves(unit, self.level[curves], knot_curve, self.knot_p[knots], self.bend[knots])

    def limits(self, p: Array) -> Array:
        """By curve, at the units' injections `p`."""
        return self.level + self._summed(np.maximum(self._past_knot(p), 0))

    def slopes(self, p: Array) -> Array:
        return self._summed(self._past_knot(p) > 0)

    def _past_knot(self, p: Array) -> Array:
        return p[self.unit[self.knot_curve]] - self.knot_p

    def _summed(self, factor: Array) -> Array:
        return np.column_stack([sum_by(self.knot_curve, factor * bend, len(self)) for bend in self.bend.T])
