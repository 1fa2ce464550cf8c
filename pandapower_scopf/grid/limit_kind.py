"""Define what the solver asks of a kind of limit. Each kind is one subclass, in `pandapower_scopf.limits`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array

if TYPE_CHECKING:
    from pandapower_scopf.grid.district import District
    from pandapower_scopf.grid.model import Grid, Point
    from pandapower_scopf.nlp.model.soft_limits import Rows
    from pandapower_scopf.powerflow.power_flow import Flow
    from pandapower_scopf.powerflow.sensitivity import Sensitivity


class Gradient(NamedTuple):
    """The derivatives of one limited quantity: those through the power flow, and those that act on it directly."""

    through_grid: Array  # laid out as `Sensitivity.adjoint`
    node: Array | int = 0
    by_injection: Array | complex = 0.0  # at those nodes, by Q as the imaginary part
    control: Array | int = 0
    by_control: Array | float = 0.0
    of_intact: Array | float = 0.0  # by control: that of the intact grid's value, where the quantity counts from it


class Names(NamedTuple):
    """The table, rows and unit under which the user knows some limited quantities."""

    element: Array | str
    row: Array  # the index in the element's table
    scale: Array | float  # the user's units per internal unit, negative where the user counts the other way
    quantity: Array | None = None  # where it is not the kind's own


@dataclass(frozen=True)
class LimitKind(ABC):
    """A kind of limited quantity, such as the loadings or the voltages.

    Its quantities are numbered by `position`, and each has an upper and a lower limit in each stage.
    """

    tolerance: float

    quantity: ClassVar[str] = ""  # as result tables name it
    weight: ClassVar[float]  # how a violation of one per unit counts beside the other kinds
    typical_miss: ClassVar[float]  # the usual error of a compressed state, in per unit
    near: ClassVar[float] = 0.0  # an outage that brings a limit this close has it monitored
    is_local: ClassVar[bool] = True  # it is decided near the outage, and not by the whole grid
    needs_intact: ClassVar[bool] = False  # it counts from the intact grid's power flow

    @abstractmethod
    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        """Write the quantities' values in this power flow into `out`. Those without a value stay as they are."""

    def measure_intact(self, grid: Grid, point: Point, out: Array) -> None:  # noqa: B027
        """Write the intact grid's values into `out`, so that limits can join the NLP once they are near.

        A quantity that is a bounded variable of the NLP needs no values here.
        """

    @abstractmethod
    def gradient(self, slopes: Sensitivity, position: int) -> Gradient:
        """Return the derivatives of one quantity at the power flow of `slopes`."""

    @abstractmethod
    def add_rows(self, rows: Rows) -> None:
        """Add `side * value` to each row, or `value**2 * rating / (2 * bound)` where there is a `rating`."""

    def rating(self, grid: Grid, position: Array) -> Array:
        """Return the flow at 100% for a quantity that is a flow as a share of its rating, and zero for any other."""
        return np.zeros(len(position))

    @abstractmethod
    def nodes(self, grid: Grid, position: Array) -> Array:
        """Return, in one row for each quantity, the intact grid's nodes that a model needs in order to limit it."""

    @abstractmethod
    def names(self, grid: Grid, position: Array) -> Names:
        """Return what the user calls these quantities."""

    @abstractmethod
    def within(self, district: District) -> tuple[LimitKind, Array]:
        """Return this kind for a district, and the whole grid's position of each of its quantities, or -1."""


def find_members(position: Array, owner: Array) -> tuple[Array, Array]:
    """Pair the quantities that are sums with their terms. Return the places in `position`, and those in `owner`."""
    place, member = np.nonzero(position[:, None] == owner)
    return place, member


def tabulate_members(position: Array, owner: Array, values: Array) -> Array:
    """Return a row of its members' `values` for each position. Shorter rows repeat, so that all have one length."""
    rows = [values[owner == each] for each in position]
    return np.array([np.resize(row, max(map(len, rows))) for row in rows], np.int64)
