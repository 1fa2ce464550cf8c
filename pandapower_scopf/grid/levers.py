"""Describe what the operator may do after an outage, beyond moving controls within their ramps."""

from __future__ import annotations

from dataclasses import dataclass

from pandapower_scopf.grid.arrays import Array


@dataclass(frozen=True)
class Switchable:
    """The switches, lines and trafos that may open or close. A toggle is a position in these arrays."""

    element: Array
    index: Array
    row: Array  # in the grid's switches for a switch, else in its branches
    closed: Array  # in the intact grid
    keep_radial: bool
    max_switchings: int


@dataclass(frozen=True)
class Levers:
    """The switchings and the load shedding that a study allows, and its rules for the state after an outage."""

    switchable: Switchable | None = None
    shedding_price: Array | None = None  # by unit; NaN where it may not be shed
    max_actions: int | None = None
    enforce_p_lims: bool = False
    max_lost_load_mw: float | None = None
