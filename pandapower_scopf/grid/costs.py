"""Describe the objective as a function of the units' injections, in per unit."""

from dataclasses import dataclass

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Dispatch


@dataclass(frozen=True)
class Redispatch:
    """The prices of leaving `start`, the net's own power flow."""

    start: Dispatch
    # by unit that takes part
    unit: Array
    scale: Array  # from its injection to its own MW, whose rise is "up"
    up: Array  # per MW
    down: Array
    # by unit
    holds: Array  # keeps the P of `start` in the intact grid


@dataclass(frozen=True)
class Transfer:
    """The injections whose `amounts` a capacity study maximises in sum.

    From the net's setpoints, the units that are tied move by `amounts @ directions + difference * weight`. `difference`
    is whatever else the balance needs, such as the change of the losses.
    """

    directions: Array  # by amount and unit, with Q as the imaginary part
    most: Array  # by amount
    weight: Array
    is_tied: Array
    holds_p: Array
    holds_q: Array  # its Q moves only along the `directions`


@dataclass(frozen=True)
class Costs:
    """The cost of a dispatch: `constant + sum(linear * x + quadratic * x**2 + cubic * x**3)`, plus piecewise curves.

    `x` are the powers, which are numbered: P by unit, then Q by unit.
    """

    constant: float
    linear: Array
    quadratic: Array
    cubic: Array
    # A convex piecewise-linear cost is the highest of its segments' lines.
    segment_curve: Array
    segment_power: Array
    segment_slope: Array
    segment_intercept: Array
    redispatch: Redispatch | None = None  # only for that objective, and no part of the cost
    transfer: Transfer | None = None  # only for a capacity, whose negative the cost then is
