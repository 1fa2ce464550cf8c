"""Ramps, storage and summed constraints from the nets of all time steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.adapter.taps import POSITION_COLUMN
from pandapower_scopf.adapter.units import unit_rows
from pandapower_scopf.grid.arrays import Array, look_up, sum_by, with_values
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.time_limits import Series, Storage, Totals
from pandapower_scopf.limits.constraint import Constraint

RAMPED = ("ext_grid", "gen", "sgen", "storage", "load", "dcline")

Label = tuple[str, int]


class Ramp(NamedTuple):
    """One control in one time step."""

    control: int = -1  # its number in the grid, or -1 where it is not free
    largest: float = np.inf  # change from the time step before
    fixed: float = np.nan  # its value where it is in service and not free
    fall: float = np.nan  # the largest, where `largest` holds only for a rise


def read_ramps(net: pandapowerNet, grid: Grid, step_min: float, discrete: bool) -> dict[Label, Ramp]:
    """Read the units, taps and shunts that a ramp may tie to the time step before or after.

    A unit that is out of service or idle is left out, so it may start at any speed.
    """
    return _read_unit_ramps(net, grid, step_min) | _read_tap_ramps(net, grid, step_min, discrete)


def _read_unit_ramps(net: pandapowerNet, grid: Grid, step_min: float) -> dict[Label, Ramp]:
    """Read how far each running unit's P may move in one time step."""
    units, found = grid.units, {}
    for name in RAMPED:
        if not net[name].columns.isin(["ramp_mw_per_min", "ramp_down_mw_per_min"]).any():
            continue
        table = Table(net, name)
        rows, ramp = np.flatnonzero(units.element == name)[: len(table)], table.not_negative("ramp_mw_per_min")
        is_on, moves = grid.intact.unit_on[rows], grid.moves_p[rows]
        if (idle := is_on & ~moves & (ramp > 0) & np.isfinite(ramp)).any():
            warn(f"net.{name} {some(table.index[idle])}: ramp_mw_per_min has no effect, as controllable is not True.")
        largest = np.where(moves & ~np.isnan(ramp), ramp * step_min / grid.base_mva, np.inf)
        down = table.not_negative("ramp_down_mw_per_min") if name in ("gen", "sgen") else np.nan
        fall = np.where(moves, down * step_min / grid.base_mva, np.nan)
        is_idle = np.isnan(ramp) & (units.p_min[rows] == 0) & (units.p_max[rows] == 0)
        for k in np.flatnonzero(is_on & ~is_idle):
            found[name, units.index[rows[k]]] = Ramp(rows[k], largest[k], fall=fall[k])
    return found


def _read_tap_ramps(net: pandapowerNet, grid: Grid, step_min: float, discrete: bool) -> dict[Label, Ramp]:
    """Read how far each tap and shunt may move in one time step."""
    taps, found = grid.taps, {}
    for name, column in POSITION_COLUMN.items():
        devices = np.flatnonzero(taps.element == name)
        if not len(devices) and "ramp_steps_per_min" not in net[name]:
            continue
        table = Table(net, name)
        largest = table.not_negative("ramp_steps_per_min", np.inf) * step_min
        largest = np.floor(largest + 1e-9) if discrete else largest
        has_ramp = np.isfinite(largest) & table.in_service
        for index, position in zip(table.index[has_ramp], table.number(column)[has_ramp], strict=True):
            found[name, index] = Ramp(fixed=position)
        for device, most in zip(devices, look_up(table.index, largest, taps.index[devices], np.inf), strict=True):
            found[name, taps.index[device]] = Ramp(grid.first_tap_control + int(device), most)
    return found


def as_series(ramps: Sequence[dict[Label, Ramp]], grid: Grid, before: dict[Label, float]) -> Series:
    """Arrange the ramps of several time steps by control. `before` holds the values ahead of the first."""
    listed = ((label, ramp) for each in ramps for label, ramp in each.items() if ramp.control >= 0)
    labels = list(
        dict.fromkeys(
            label for label, ramp in listed if np.fmin(ramp.largest, ramp.fall) < np.inf or label[0] not in RAMPED
        )
    )
    return arrange_series(ramps, labels, grid.base_mva, before)


def arrange_series(
    ramps: Sequence[dict[Label, Ramp]], labels: Sequence[Label], base_mva: float, before: dict[Label, float]
) -> Series:
    """Arrange the ramps of several periods, with a column for each of these controls."""
    element, index = np.array([name for name, _ in labels], str), np.array([row for _, row in labels], np.int64)
    table = np.array([[each.get(label, Ramp()) for label in labels] for each in ramps], float)
    control, largest, fixed, fall = np.moveaxis(table.reshape(len(ramps), len(labels), len(Ramp._fields)), 2, 0)
    is_tap, sign = ~np.isin(element, RAMPED), np.where(np.isin(element, ("storage", "load", "dcline")), -1.0, 1.0)
    return Series(
        element=element,
        index=index,
        scale=np.where(is_tap, 1.0, sign * base_mva),
        is_tap=is_tap,
        given_before=np.vstack([[before.get(label, np.nan) for label in labels], fixed[:-1]]),
        control=control.astype(np.int64),
        ramp=largest,
        fall=with_values(fall, np.isnan(fall), largest[np.isnan(fall)]),
    )


def read_storage(net: pandapowerNet, grid: Grid) -> Storage:
    """Read every storage in one time step. One that is not dispatched may lack its energy, and then has no limits."""
    table = Table(net, "storage")
    units = unit_rows(grid.units, "storage", table.index)
    free, soc = table.flag("controllable", False), table.number("soc_percent")
    highest, lowest = table.required("max_e_mwh", free), table.number("min_e_mwh", 0.0)
    table.required("soc_percent", free)
    table.reject(free & (highest <= 0), "max_e_mwh", "must be above zero.")
    table.reject(free & (lowest > highest), "min_e_mwh", "is above max_e_mwh. Correct one of the two.")
    for column in ("soc_percent", "final_soc_percent"):
        table.reject(free & (np.abs(table.number(column) - 50) > 50), column, "must be from 0 to 100.")
    is_limited = table.in_service & np.isfinite(soc) & (highest > 0)
    return Storage(
        units=units,
        index=table.index,
        start=soc / 100 * table.number("max_e_mwh") / grid.base_mva,
        lowest=np.where(is_limited, lowest / grid.base_mva, -np.inf),
        highest=np.where(is_limited, highest / grid.base_mva, np.inf),
        charging=_read_efficiency(table, "charge_efficiency_percent"),
        discharging=1 / _read_efficiency(table, "discharge_efficiency_percent"),
    )


def _read_efficiency(storages: Table, column: str) -> Array:
    """Read it as a share. Where the column is silent, each way takes half of the losses of `efficiency_percent`."""
    round_trip = storages.number("efficiency_percent", 100.0)
    round_trip = np.where(round_trip <= 1, 100 * round_trip, round_trip)  # SimBench fills that column with shares
    percent = storages.number(column)
    problem = "must be a percentage above 1 and up to 100, such as 95."
    storages.reject((percent <= 1) | (percent > 100), column, problem)
    storages.reject(np.isnan(percent) & ((round_trip <= 1) | (round_trip > 100)), "efficiency_percent", problem)
    return np.where(np.isnan(percent), np.sqrt(np.clip(round_trip, 1, 100) / 100), np.clip(percent, 1, 100) / 100)


def read_final_energy(net: pandapowerNet, grid: Grid, start: Array) -> Array:
    """Read the least energy that each storage must end with, from the last time step's net."""
    table = Table(net, "storage")
    stated = table.number("final_soc_percent") / 100 * table.number("max_e_mwh") / grid.base_mva
    return np.where(np.isnan(stated), np.minimum(start, table.number("max_e_mwh") / grid.base_mva), stated)


def take_totals(net: pandapowerNet, grid: Grid) -> tuple[Grid, Totals]:
    """Return the grid without the limits of its summed constraints, and those constraints in this time step."""
    if "constraint" not in net:
        return grid, Totals(*np.zeros((len(fields(Totals)), 0), np.int64))
    table, limits = Table(net, "constraint"), grid.limits
    is_summed = table.flag("summed", False)
    index, (lower, upper) = table.index[is_summed], table.limits("min_value", "max_value")
    limit, (scale, least, most) = np.full(len(index), -1), np.zeros((3, len(index)))
    for first, kind in zip(limits.starts, limits.kinds, strict=False):
        if isinstance(kind, Constraint):
            limit = look_up(kind.index, 2 * (first + np.arange(len(kind.index))), index, -1).astype(np.int64)
            scale, least, most = (
                look_up(kind.index, each, index, 0.0) for each in (kind.scale, *_find_range(grid, kind))
            )
    bounds = limits.bounds.copy()
    bounds[Stage.NORMAL, limit[limit >= 0, None] + [0, 1]] = np.inf
    totals = Totals(index, lower[is_summed], upper[is_summed], limit, scale, least, most)
    return replace(grid, limits=replace(limits, bounds=bounds)), totals


def _find_range(grid: Grid, constraints: Constraint) -> tuple[Array, Array]:
    """Return the least and the most that the units' limits let each constraint be, in the user's units."""
    units, counts = grid.units, constraints.factor != 0
    moves_q = units.controllable | units.regulates
    p_range = np.where(grid.moves_p, [units.p_min, units.p_max], grid.setpoints.p)
    q_range = np.where(moves_q, [units.q_min, units.q_max], grid.setpoints.q)
    by_term = np.where(constraints.is_q, q_range[:, constraints.units], p_range[:, constraints.units])
    ends = np.sort(by_term[:, counts] * constraints.factor[counts], axis=0)
    least, most = (sum_by(constraints.owner[counts], end, len(constraints.index)) * constraints.scale for end in ends)
    return least, most
