"""The limits between the time steps of a schedule. Arrays with two axes go by period first."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array


@dataclass(frozen=True)
class Series:
    """Controls through time: the P of units that have a ramp, and all taps and shunts."""

    element: Array
    index: Array
    scale: Array  # the user's units per internal unit
    is_tap: Array
    given_before: Array  # its value in the time step before, where that is settled or not free; else NaN
    control: Array  # its number in each time step's grid, or -1 where it is not free
    ramp: Array  # the largest rise from the time step before
    fall: Array  # the largest fall


@dataclass(frozen=True)
class Storage:
    """Energies are in per unit times hours."""

    units: Array
    index: Array
    start: Array
    lowest: Array  # at the end of each time step
    highest: Array
    charging: Array  # the energy stored per unit that is drawn
    discharging: Array  # the energy lost per unit that is given, which is 1 or more

    def find_slopes(self, p: Array) -> Array:
        """Return the slopes of the energy by the power that is drawn, at these injections."""
        return np.where(p < 0, self.charging, self.discharging)

    def find_energy(self, p: Array, hours: float) -> Array:
        """Return the energy at the end of each period, for these injections."""
        return self.start - hours * np.cumsum(self.find_slopes(p) * p, axis=0)


@dataclass(frozen=True)
class Totals:
    """The constraints that hold on the sum of their value times hours, in the user's units."""

    index: Array
    lower: Array
    upper: Array
    limit: Array  # the number of its upper limit in each time step's grid, or -1
    scale: Array
    least: Array  # that its value can be in each time step
    most: Array


@dataclass(frozen=True)
class Pace:
    """Where a window should leave things for the windows after it. It gives way to limits and to security."""

    energy: Array  # the least, by storage
    lower: Array  # by summed constraint
    upper: Array


@dataclass(frozen=True)
class TimeLimits:
    """All that ties the periods of one window together."""

    hours: float  # of each period
    series: Series
    storage: Storage
    totals: Totals
    resting_vm: Array  # by unit: where voltage setpoints and Q stay while that costs nothing
    resting_q: Array
    pace: Pace | None = None  # of a window that is not the last
