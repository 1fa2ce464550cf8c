"""What the solver asks of a kind of limit. Each kind is one subclass, in `pandapower_scopf.limits`."""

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
    """Of one quantity: what reaches it through the power flow, and what acts on it at once."""

    through_grid: Array  # laid out as `Sensitivity.adjoint`
    node: Array | int = 0
    by_injection: Array | complex = 0.0  # at those nodes, by Q as the imaginary part
    control: Array | int = 0
    by_control: Array | float = 0.0
    of_intact: Array | float = 0.0  # by control: that of the intact grid's value, where the quantity counts from it


class Names(NamedTuple):
    element: Array | str
    row: Array  # the index in the element's table
    scale: Array | float  # the user's units per internal unit, negative where the user counts the other way
    quantity: Array | None = None  # where it is not the kind's own


@dataclass(frozen=True)
class LimitKind(ABC):
    """Its quantities are numbered by `position`, and each has an upper and a lower limit in each stage."""

    tolerance: float

    quantity: ClassVar[str] = ""  # as result tables name it
    weight: ClassVar[float]  # how a violation of one per unit counts beside the other kinds
    typical_miss: ClassVar[float]  # of a compressed state
    near: ClassVar[float] = 0.0  # an outage that brings a limit this close has it monitored
    is_local: ClassVar[bool] = True  # it is decided near the outage, and not by the whole grid
    needs_intact: ClassVar[bool] = False  # it counts from the intact grid's power flow

    @abstractmethod
    def measure(self, grid: Grid, flow: Flow, out: Array) -> None:
        """Fill in the quantities that have a value."""

    def measure_intact(self, grid: Grid, point: Point, out: Array) -> None:  # noqa: B027
        """The same for the intact grid, whose limits become rows once they are near. Bounds of variables need none."""

    @abstractmethod
    def gradient(self, slopes: Sensitivity, position: int) -> Gradient: ...

    @abstractmethod
    def add_rows(self, rows: Rows) -> None:
        """Add `side * value` to each row, or `value**2 * rating / (2 * bound)` where there is a `rating`."""

    def rating(self, grid: Grid, position: Array) -> Array:
        """Of a quantity that is the magnitude of a flow, as a share of this. Zero for any other."""
        return np.zeros(len(position))

    @abstractmethod
    def nodes(self, grid: Grid, position: Array) -> Array:
        """A row for each, of the intact grid's nodes that a model needs in order to hold it."""

    @abstractmethod
    def names(self, grid: Grid, position: Array) -> Names: ...

    @abstractmethod
    def within(self, district: District) -> tuple[LimitKind, Array]:
        """This kind in a district, and the whole grid's position of each of its quantities, or -1."""


def members_of(position: Array, owner: Array) -> tuple[Array, Array]:
    """For quantities that are sums: the pairs of a place in `position` and a member that this `owner` has."""
    place, member = np.nonzero(position[:, None] == owner)
    return place, member


def padded(position: Array, owner: Array, values: Array) -> Array:
    """A row of its members' `values` for each position, repeated to one length."""
    rows = [values[owner == each] for each in position]
    return np.array([np.resize(row, max(map(len, rows))) for row in rows], np.int64)
