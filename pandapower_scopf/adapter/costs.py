"""`poly_cost` and `pwl_cost` as functions of injections."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, warn
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.costs import Costs
from pandapower_scopf.grid.model import Grid

OWN_SIGN = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1, "dcline": -1}
POLY_COLUMNS = (("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"), ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"))
CUBIC_COLUMNS = ("cp3_eur_per_mw3", "cq3_eur_per_mvar3")  # ours, so a row that pandapower adds has NaN there


def read_costs(net: pandapowerNet, grid: Grid, announce_default: bool) -> Costs:
    n_units = len(grid.units.bus)
    constant, (linear, quadratic, cubic) = 0.0, np.zeros((3, 2 * n_units))
    poly, pwl = Table(net, "poly_cost"), Table(net, "pwl_cost")
    if not len(poly) and not len(pwl):
        if announce_default:
            warn("The net has no poly_cost or pwl_cost, so total generation is minimised.")
        linear[:n_units] = grid.base_mva * _priced(grid)

    unit, scale = _counted_units(poly, grid)
    counted = unit >= 0
    for offset, columns, cubic_column in zip((0, n_units), POLY_COLUMNS, CUBIC_COLUMNS, strict=True):
        c0, c1, c2 = (poly.required(column, counted) if column in poly.frame else 0 * scale for column in columns)
        constant += c0[counted].sum()
        np.add.at(linear, offset + unit[counted], (c1 * scale)[counted])
        np.add.at(quadratic, offset + unit[counted], (c2 * scale**2)[counted])
        c3 = poly.number(cubic_column, 0.0)
        poly.reject(np.isinf(c3) & counted, cubic_column, "is infinite. Give it a number or NaN.")
        np.add.at(cubic, offset + unit[counted], c3[counted] * scale[counted] ** 3)

    unit, scale = _counted_units(pwl, grid)
    power_type = pwl.text("power_type")
    pwl.reject(~np.isin(power_type, ["p", "q"]), "power_type", "must be 'p' or 'q'.")
    segments = [
        (curve, unit[row] + n_units * (power_type[row] == "q"), slope * scale[row], intercept)
        for curve, row in enumerate(np.flatnonzero(unit >= 0).tolist())
        for slope, intercept in _lines(pwl, row, pwl.frame.points.iloc[row])
    ]
    curve, power, slope, intercept = np.array(segments, float).reshape(-1, 4).T
    return Costs(float(constant), linear, quadratic, cubic, curve.astype(int), power.astype(int), slope, intercept)


def _priced(grid: Grid) -> Array:
    """As in runopp, a fixed gen has its cost and a fixed sgen or load has none."""
    return grid.intact.unit_on & (grid.units.controllable | (grid.units.element == "gen"))


def _counted_units(table: Table, grid: Grid) -> tuple[Array, Array]:
    """As `units_of`, with -1 where the cost does not count."""
    unit, scale = units_of(table, grid)
    return np.where(_priced(grid)[unit], unit, -1), scale


def units_of(table: Table, grid: Grid) -> tuple[Array, Array]:
    """Each cost row's unit, and the factor from its injection to its own MW."""
    kind = table.text("et")
    table.reject(~np.isin(kind, list(OWN_SIGN)), "et", f"must be one of {', '.join(OWN_SIGN)}.")
    unit, scale = np.full(len(table), -1), np.zeros(len(table))
    for name, sign in OWN_SIGN.items():
        if (chosen := kind == name).any():
            # A dcline's first unit is its from end.
            unit[chosen] = np.argmax(grid.units.element == name) + table.rows_in("element", name, chosen)[chosen]
            scale[chosen] = sign * grid.base_mva
    return unit, scale


def _lines(table: Table, row: int, points: Any) -> Array:
    """The slope and intercept of each segment of `[[from, to, slope], ...]`."""
    here = np.array([row])
    try:
        start, end, slope = np.array(points, float).T
        valid = start.ndim == 1 and len(start) > 0 and np.isfinite([start, end, slope]).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        table.fail(here, "points", "must be a list of [from, to, slope] with finite numbers.")
    if (end < start).any() or not np.allclose(start[1:], end[:-1]):
        table.fail(here, "points", "must ascend, each segment starting where the last one ends.")
    if (np.diff(slope) < -1e-9 * np.abs(slope).max()).any():
        table.fail(here, "points", "is not convex. Slopes must not fall from one segment to the next.")
    cost_at_start = start[0] * slope[0] + np.concatenate([[0], np.cumsum((end - start) * slope)[:-1]])
    return np.column_stack([slope, cost_at_start - slope * start])
