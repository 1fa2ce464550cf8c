"""Add the limits between periods to a linear program. They are soft, and a variable of -1 stands for none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.time_limits import Series, TimeLimits
from pandapower_scopf.limits.constraint import Constraint
from pandapower_scopf.linear.program import LinearProgram, Term
from pandapower_scopf.tuning import decisions as tuning
from pandapower_scopf.tuning.nlp import PACE_PENALTY


def add_soft_limits(program: LinearProgram, most: Array, *terms: Term, penalty: float = tuning.INTACT_PENALTY) -> None:
    """Add the rows `sum(factor * variable) <= most` wherever `most` is finite."""
    is_limited = np.isfinite(most)
    own = [(np.broadcast_to(factors, most.shape)[is_limited], variables[is_limited]) for factors, variables in terms]
    program.add_slacks(program.add_rows(most[is_limited], *own), penalty)


def find_series_settings(series: Series, settings: Sequence[Array]) -> Array:
    return np.array(
        [np.where(control < 0, -1, own[control]) for own, control in zip(settings, series.control, strict=True)]
    )


def add_linear_ramps(program: LinearProgram, series: Series, now: Array, earlier: Array) -> None:
    for sign, ramp in ((1.0, series.ramp), (-1.0, series.fall)):
        add_soft_limits(program, np.where((now >= 0) & (earlier >= 0), ramp, np.inf), (sign, now), (-sign, earlier))


def add_time_limits(
    program: LinearProgram, limits: TimeLimits, settings: Sequence[Array], grids: Sequence[Grid]
) -> None:
    """Add a window's ramps, stored energy and summed constraints."""
    series = limits.series
    now = find_series_settings(series, settings)
    earlier, is_given = np.vstack([np.full(now.shape[1], -1), now[:-1]]), ~np.isnan(series.given_before)
    earlier[is_given] = program.add_variables(series.given_before[is_given], series.given_before[is_given])
    add_linear_ramps(program, series, now, earlier)
    _add_storage(program, limits, np.array([own[limits.storage.units] for own in settings]))
    _add_totals(program, limits, settings, grids)


def _add_storage(program: LinearProgram, limits: TimeLimits, p: Array) -> None:
    """Add `e[t] = e[t - 1] - hours * (charging * p + (discharging - charging) * given)`, with `given >= max(p, 0)`.

    A larger `given` would waste energy, as if the storage charged and discharged at once. Its price makes that rare.
    """
    storage, given = limits.storage, program.add_slacks(program.add_rows(0.0, (1.0, p)), tuning.DISCHARGE_PRICE)
    energy = program.add_variables(np.full(p.shape, -np.inf), np.inf)
    before = np.vstack([program.add_variables(storage.start, storage.start), energy[:-1]])
    drawn = (limits.hours * storage.charging, p), (limits.hours * (storage.discharging - storage.charging), given)
    for sign in (1.0, -1.0):
        program.add_rows(0.0, (sign, energy), (-sign, before), *((sign * factors, own) for factors, own in drawn))
    add_soft_limits(program, storage.highest, (1.0, energy))
    add_soft_limits(program, -storage.lowest, (-1.0, energy))
    if limits.pace:
        add_soft_limits(program, -limits.pace.energy, (-1.0, energy[-1]), penalty=PACE_PENALTY)


def _add_totals(program: LinearProgram, limits: TimeLimits, settings: Sequence[Array], grids: Sequence[Grid]) -> None:
    totals = limits.totals
    scale = limits.hours * totals.scale.max(axis=0, initial=0.0)
    total = program.add_variables(np.full(len(scale), -np.inf), np.inf)
    for sign, bound in ((1.0, totals.upper), (-1.0, totals.lower)):
        rows = program.add_rows(0.0, (-sign, total))
        for period, column in np.argwhere(totals.limit >= 0):
            grid, limit = grids[period], totals.limit[period, column, None]
            ((kind, _, position),) = grid.limits.by_kind(limit)
            assert isinstance(kind, Constraint)
            own = kind.owner == position
            variables = settings[period][kind.units[own] + np.where(kind.is_q[own], len(grid.reach), 0)]
            factors = (
                kind.factor[own] * grid.intact.unit_on[kind.units[own]] * limits.hours * totals.scale[period, column]
            )
            program.add_terms(rows[column], sign * factors / scale[column], variables)
        add_soft_limits(program, sign * bound / scale, (sign, total))
        if limits.pace:
            pace = limits.pace.upper if sign > 0 else limits.pace.lower
            add_soft_limits(program, sign * pace / scale, (sign, total), penalty=PACE_PENALTY)
