"""Ramps, as rows that keep a control within some distance of its value in another period.

Arrays with two axes go by period, and then by the controls of a `Series`. A variable of -1 stands for none.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.time_limits import Series
from pandapower_scopf.nlp.model.base_state import BaseState
from pandapower_scopf.nlp.model.link_rows import LinkNames, LinkRows, add_link_rows
from pandapower_scopf.nlp.program import OBJECTIVE, Program


def find_series_variables(series: Series, bases: Sequence[BaseState]) -> Array:
    pairs = zip(bases, series.control, strict=True)
    return np.array([np.where(control < 0, -1, base.variables.controls[control]) for base, control in pairs])


def drop_idle_ramps(program: Program, series: Series, now: Array, earlier: Array) -> Array:
    """Return the largest rises and then the largest falls, with infinity where one is no limit.

    That is where a variable is missing, or its own range keeps it within the ramp. Such a row would get a false price.
    """
    lower, upper = program.variable_data["lower"], program.variable_data["upper"]
    widest, ramps = (
        np.array([upper[now] - lower[earlier], upper[earlier] - lower[now]]),
        np.array([series.ramp, series.fall]),
    )
    return np.where((now >= 0) & (earlier >= 0) & (widest > ramps), ramps, np.inf)


def add_ramp_rows(
    program: Program, series: Series, ramps: Array, now: Array, earlier: Array, penalty: float
) -> list[LinkRows]:
    """Add `-fall <= now - earlier <= rise` wherever those `ramps` are finite."""
    names = LinkNames(series.element, series.index, np.where(series.is_tap, "ramp_steps", "ramp_mw"), series.scale)
    added = []
    for sign, signed_names, ramp in zip((1, -1), (names, names.negate()), ramps, strict=True):
        limit = add_link_rows(program, ("ramp", sign), signed_names, ramp, penalty)
        program.linear(limit.rows, now[limit.is_limited], sign)
        program.linear(limit.rows, earlier[limit.is_limited], -sign)
        added.append(limit)
    return added


def pull_together(program: Program, now: Array, earlier: Array, weight: Array | float) -> None:
    """Add `weight * (now - earlier)**2` to the objective."""
    program.product(OBJECTIVE, weight, now, 2)
    program.product(OBJECTIVE, weight, earlier, 2)
    program.product(OBJECTIVE, -2 * weight, now, 1, earlier, 1)
