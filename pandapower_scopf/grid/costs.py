"""Costs as functions of injections in per unit."""

from dataclasses import dataclass

from pandapower_scopf.grid.arrays import Array


@dataclass(frozen=True)
class Costs:
    """Powers are numbered: P by unit, then Q by unit."""

    constant: float
    linear: Array
    quadratic: Array
    cubic: Array
    # A convex piecewise-linear cost is the highest of its segments' lines.
    segment_curve: Array
    segment_power: Array
    segment_slope: Array
    segment_intercept: Array
