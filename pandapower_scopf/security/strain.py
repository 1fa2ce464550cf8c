"""Bound what an outage can do at a new dispatch by what it did at an earlier one.

An outage's *strain* is the largest share of the room to a local limit that it takes up. It grows with the power that
the outage diverts, so an outage with little strain needs no new power flow to be known as harmless.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.tuning.security import LEAST_DIVERTED_POWER, ROOM_THAT_STAYS, SMALLEST_ROOM


class Strain(NamedTuple):
    """An outage's strain at one dispatch. It is infinite where it was not measured."""

    share: float = np.inf
    diverted_power: float = 1.0

    def predict(self, diverted_power: float) -> float:
        """Return a bound on the share once the outage diverts this power. Voltages fall with the square of it."""
        return self.share * max(diverted_power / self.diverted_power, 1.0) ** 2


def find_strain_per_change(grid: Grid, intact_values: Array) -> Array:
    """Return, by quantity, the strain that a change of it by one makes.

    A limit's room is what every dispatch leaves it, or else a share of what this dispatch does.
    """
    limits, limit = grid.limits, np.arange(grid.limits.bounds.shape[1])
    tightest = limits.bounds[Stage.OUTAGE :].min(axis=0)
    with np.errstate(invalid="ignore"):
        always = tightest - limits.bounds[Stage.NORMAL]
        now = tightest - (intact_values[:, None] * [1, -1]).ravel()
    room = np.where(limits.is_local(limit), np.fmax(always, ROOM_THAT_STAYS * now), np.inf)
    return 1 / np.fmax(room.reshape(-1, 2).min(axis=1), SMALLEST_ROOM)


def find_diverted_power(grid: Grid, point: Point, outages: Sequence[Outage]) -> Array:
    """Return the power that has to find another way after each outage: that of its branches and of its units."""
    voltage = point.voltage[grid.intact.wiring.branch_nodes]
    currents = np.abs((grid.admittances(point.dispatch.tap_pos) * voltage[:, None, :]).sum(axis=2)).max(axis=1)
    powers = np.hypot(point.dispatch.p, point.dispatch.q)
    diverted = np.full(len(outages), LEAST_DIVERTED_POWER)
    for size, lost in ((currents, [each.branches for each in outages]), (powers, [each.units for each in outages])):
        owner = np.repeat(np.arange(len(outages)), list(map(len, lost)))
        diverted += sum_by(owner, size[np.concatenate([owner[:0], *lost])], len(outages))
    return diverted
