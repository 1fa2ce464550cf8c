"""One numbering for everything that has a limit.

Quantities are the loading of each branch end, then each bus's voltage, each unit's P, each unit's Q, and
the angle across each branch that limits it. Limit `2 * quantity` is the upper one and `2 * quantity + 1` the lower.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pandapower_scopf.grid.arrays import Array

POWER_TOLERANCE = 1e-5
ANGLE_TOLERANCE = 1e-5
VM_RANGE = (0.2, 2.0)  # keeps the NLP bounded where a bus has no limits
# By Kind: how a violation of one per unit counts beside the others.
KIND_WEIGHT = np.array([1.0, 10.0, 3.0, 1.0, 10.0])


class Kind(IntEnum):
    LOADING = 0
    VM = 1
    P = 2
    Q = 3
    VA_DIFF = 4  # limited in the intact grid only


class Stage(IntEnum):
    """When a limit holds."""

    NORMAL = 0
    OUTAGE = 1  # after the outage and its corrective actions
    SHORT_TERM = 2  # after the outage, before the actions


@dataclass(frozen=True)
class Limits:
    starts: Array  # the first quantity of each Kind, then the number of quantities
    bounds: Array  # (stage, limit): `side(limit) * value <= bound`
    tolerance: Array  # by Kind
    angle_branches: Array  # the branch of each angle difference

    def kind(self, limit: Array) -> Array:
        return np.searchsorted(self.starts, limit // 2, side="right") - 1

    def position(self, limit: Array) -> Array:
        """The branch end, bus, unit or entry of `angle_branches` of each limit."""
        return limit // 2 - self.starts[self.kind(limit)]

    def tolerance_of(self, limit: Array) -> Array:
        return self.tolerance[self.kind(limit)]

    def quantities(self, kind: Kind) -> slice:
        return slice(self.starts[kind], self.starts[kind + 1])

    def range_of(self, stage: Stage, kind: Kind) -> tuple[Array, Array]:
        """The lower and upper limits of every quantity of a kind."""
        pairs = self.bounds[stage].reshape(-1, 2)[self.quantities(kind)]
        return -pairs[:, 1], pairs[:, 0]

    def excess(self, stage: Stage, limit: Array, values: Array) -> Array:
        """How far the quantities `values` are beyond these limits; negative within them."""
        return side(limit) * values[limit >> 1] - self.bounds[stage][limit]


def side(limit: Array) -> Array:
    """1 for an upper limit, -1 for a lower."""
    return 1 - 2 * (limit & 1)
