"""Read `poly_cost` and `pwl_cost` as functions of the injections."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, warn
from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.costs import Costs
from pandapower_scopf.grid.model import Grid

OWN_SIGN = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1, "dcline": -1}
POLY_COLUMNS = (("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"), ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"))
CUBIC_COLUMNS = ("cp3_eur_per_mw3", "cq3_eur_per_mvar3")  # ours, so a row that pandapower adds has NaN there


def read_costs(net: pandapowerNet, grid: Grid, announce_default: bool) -> Costs:
    """Read the costs of the units that count. A net without any costs minimises its generation, as in runopp."""
    n_units = len(grid.units.bus)
    constant = 0.0
    linear, quadratic, cubic = np.zeros((3, 2 * n_units))
    poly, pwl = Table(net, "poly_cost"), Table(net, "pwl_cost")
    if not len(poly) and not len(pwl):
        if announce_default:
            warn("The net has no poly_cost or pwl_cost, so total generation is minimised.")
        linear[:n_units] = np.where(_is_priced(grid), grid.base_mva, 0.0)
    unit, scale = _find_counted_units(poly, grid)
    counted = unit >= 0
    for offset, columns, cubic_column in zip((0, n_units), POLY_COLUMNS, CUBIC_COLUMNS, strict=True):
        c0, c1, c2 = (poly.required(column, counted) if column in poly.frame else 0 * scale for column in columns)
        constant += c0[counted].sum()
        np.add.at(linear, offset + unit[counted], (c1 * scale)[counted])
        np.add.at(quadratic, offset + unit[counted], (c2 * scale**2)[counted])
        c3 = poly.number(cubic_column, 0.0)
        poly.reject(np.isinf(c3) & counted, cubic_column, "is infinite. Give it a number or NaN.")
        np.add.at(cubic, offset + unit[counted], c3[counted] * scale[counted] ** 3)
    curve, power, slope, intercept = _read_segments(pwl, grid).T
    return Costs(float(constant), linear, quadratic, cubic, curve.astype(int), power.astype(int), slope, intercept)


def read_fixed_costs(net: pandapowerNet, grid: Grid) -> Array:
    """Return by unit its part of the constant cost."""
    poly = Table(net, "poly_cost")
    unit, _ = _find_counted_units(poly, grid)
    constant = poly.number("cp0_eur", 0.0) + poly.number("cq0_eur", 0.0)
    return sum_by(unit[unit >= 0], constant[unit >= 0], len(grid.units.bus))


def _read_segments(pwl: Table, grid: Grid) -> Array:
    """Return a row for each segment of the piecewise-linear costs: its curve, power, slope and intercept."""
    unit, scale = _find_counted_units(pwl, grid)
    power_type = pwl.text("power_type")
    pwl.reject(~np.isin(power_type, ["p", "q"]), "power_type", "must be 'p' or 'q'.")
    power = np.where(power_type == "q", unit + len(grid.units.bus), unit)
    segments = [
        (curve, power[row], slope * scale[row], intercept)
        for curve, row in enumerate(np.flatnonzero(unit >= 0).tolist())
        for slope, intercept in _convert_points(pwl, row, pwl.frame.points.iloc[row])
    ]
    return np.array(segments, float).reshape(-1, 4)


def _is_priced(grid: Grid) -> Array:
    """Tell by unit whether its cost counts. As in runopp, that of a fixed gen does, but not that of a fixed sgen."""
    return grid.intact.unit_on & (grid.units.controllable | (grid.units.element == "gen"))


def _find_counted_units(table: Table, grid: Grid) -> tuple[Array, Array]:
    """Return the same as `find_cost_units`, but with the unit -1 where the cost does not count."""
    unit, scale = find_cost_units(table, grid)
    return np.where(_is_priced(grid)[unit], unit, -1), scale


def find_cost_units(table: Table, grid: Grid) -> tuple[Array, Array]:
    """Return each cost row's unit, and the factor from that unit's injection to its own MW."""
    kind = table.text("et")
    table.reject(~np.isin(kind, list(OWN_SIGN)), "et", f"must be one of {', '.join(OWN_SIGN)}.")
    unit, scale = np.full(len(table), -1), np.zeros(len(table))
    for name, sign in OWN_SIGN.items():
        if (chosen := kind == name).any():
            # A dcline's first unit is its from end.
            unit[chosen] = np.argmax(grid.units.element == name) + table.rows_in("element", name, chosen)[chosen]
            scale[chosen] = sign * grid.base_mva
    return unit, scale


def _convert_points(table: Table, row: int, points: Any) -> Array:
    """Check the points `[[from, to, slope], ...]` of a convex cost, and return each segment's slope and intercept."""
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
