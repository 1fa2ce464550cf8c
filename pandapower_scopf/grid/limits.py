"""Number everything that has a limit, and hold the bounds.

Quantities are numbered one kind after another. Limit `2 * quantity` is the upper one and `2 * quantity + 1` the lower.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limit_kind import LimitKind

if TYPE_CHECKING:
    from pandapower_scopf.grid.model import Grid

POWER_TOLERANCE = 1e-5
ANGLE_TOLERANCE = 1e-5
VM_RANGE = (0.2, 2.0)  # keeps the NLP bounded where a bus has no limits


class Kind(IntEnum):
    """The places in `Limits.kinds` of the kinds that every grid has."""

    LOADING = 0
    VM = 1
    P = 2
    Q = 3
    ANGLE = 4


class Stage(IntEnum):
    """When a limit holds."""

    NORMAL = 0
    OUTAGE = 1  # after the outage and its corrective actions
    SHORT_TERM = 2  # after the outage, before the actions


@dataclass(frozen=True)
class Limits:
    """All limits of a grid. Its methods take arrays of limit numbers, and answer for each of them."""

    kinds: tuple[LimitKind, ...]
    starts: Array  # the first quantity of each kind, then the number of quantities
    bounds: Array  # (stage, limit): `side(limit) * value <= bound`

    @cached_property
    def tolerance(self) -> Array:
        """The excess that still counts as kept, by kind."""
        return np.array([kind.tolerance for kind in self.kinds])

    @cached_property
    def near(self) -> Array:
        """The distance from its bound within which a limit is monitored, by kind."""
        return np.array([kind.near for kind in self.kinds])

    def kind(self, limit: Array) -> Array:
        """Return the place of each limit's kind in `kinds`."""
        return np.searchsorted(self.starts, limit // 2, side="right") - 1

    def position(self, limit: Array) -> Array:
        """Return the position of each limit's quantity within its kind: a branch end, a bus or a unit, for example."""
        return limit // 2 - self.starts[self.kind(limit)]

    def by_kind(self, limit: Array) -> Iterator[tuple[LimitKind, Array, Array]]:
        """Yield each kind that occurs, with a mask of its own among `limit`, and their positions."""
        kinds = self.kind(limit)
        for number, kind in enumerate(self.kinds):
            if (own := kinds == number).any():
                yield kind, own, limit[own] // 2 - self.starts[number]

    def tolerance_of(self, limit: Array) -> Array:
        return self.tolerance[self.kind(limit)]

    def weight_of(self, limit: Array) -> Array:
        return np.array([kind.weight for kind in self.kinds])[self.kind(limit)]

    def is_local(self, limit: Array) -> Array:
        return np.array([kind.is_local for kind in self.kinds])[self.kind(limit)]

    def needs_intact(self, limit: Array) -> Array:
        return np.array([kind.needs_intact for kind in self.kinds])[self.kind(limit)]

    def typical_miss(self, limit: Array) -> Array:
        return np.array([kind.typical_miss for kind in self.kinds])[self.kind(limit)]

    def rating(self, grid: Grid, limit: Array) -> Array:
        """Return `LimitKind.rating` for each limit."""
        rating = np.zeros(len(limit))
        for kind, own, position in self.by_kind(limit):
            rating[own] = kind.rating(grid, position)
        return rating

    def nodes(self, grid: Grid, limit: Array) -> Array:
        """Return all nodes that these limits are on."""
        return np.hstack([NO_INDICES, *(kind.nodes(grid, at).ravel() for kind, _, at in self.by_kind(limit))])

    def quantities(self, kind: int) -> slice:
        """Return the numbers of one kind's quantities."""
        return slice(self.starts[kind], self.starts[kind + 1])

    def range_of(self, stage: Stage, kind: Kind) -> tuple[Array, Array]:
        """Return the lower and the upper limits of every quantity of a kind."""
        pairs = self.bounds[stage].reshape(-1, 2)[self.quantities(kind)]
        return -pairs[:, 1], pairs[:, 0]

    def excess(self, stage: Stage, limit: Array, values: Array) -> Array:
        """Return `side * value - bound` for each limit, which is negative while it is kept. `values` go by quantity."""
        return side(limit) * values[limit >> 1] - self.bounds[stage][limit]


def side(limit: Array) -> Array:
    """Return 1 for an upper limit, and -1 for a lower one."""
    return 1 - 2 * (limit & 1)
