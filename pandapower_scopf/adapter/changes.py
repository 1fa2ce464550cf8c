"""Read a contingency's changes of loads and units from the net, and write them back into it."""

from __future__ import annotations

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.curves import follows_curve
from pandapower_scopf.adapter.table import Table, unit_names
from pandapower_scopf.adapter.units import by_unit, unit_rows
from pandapower_scopf.contingency import Change, Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.shift import Shift


def read_shifts(net: pandapowerNet, grid: Grid, contingency: Contingency) -> tuple[Shift, ...]:
    """Turn the contingency's changes into shifts. A unit that it trips takes no share of them."""
    shifts, units, subject = [], grid.units, f"Contingency {contingency.name!r} changes"
    is_tripped = np.zeros(len(units.bus), bool)
    for name, index in contingency.elements.items():
        is_tripped |= (units.element == name) & np.isin(units.index, index)
    for change in contingency.changes:
        rows = np.concatenate([unit_rows(units, name, index) for name, index in change.elements.items()])
        running = rows[grid.intact.unit_on[rows]]
        left = running if change.before_outage else running[~is_tripped[running]]
        if len(left):
            _check_changeable(net, grid, left, subject)
            shifts.append(_build_shift(grid, left, change))
        elif len(running) and (change.to_mw or (change.by_mw or 0) > 0):
            raise InputError(
                f"{subject} {unit_names(units, running)} {change}, but trips them too, so that no unit is left to "
                "take that power. Drop the change or the trip."
            )
    return tuple(shifts)


def share_by_size(grid: Grid, rows: Array) -> Array:
    """Return the units' shares of a change: by `max_p_mw` if the dispatch may move one of them, else by `p_mw`.

    The shares are equal where those sizes are all zero, or one is infinite.
    """
    units = grid.units
    size = np.where(units.sign > 0, units.p_max, -units.p_min) if units.controllable[rows].any() else grid.setpoints.p
    size = np.abs(size[rows])
    return size / size.sum() if 0 < size.sum() < np.inf else np.full(len(rows), 1 / len(rows))


def _check_changeable(net: pandapowerNet, grid: Grid, rows: Array, subject: str) -> None:
    """Refuse a change of a slack, or of a unit whose capability curve the study does not follow."""
    if len(slacks := rows[grid.intact.slack[rows]]):
        raise InputError(f"{subject} {unit_names(grid.units, slacks)}, but a slack has no P of its own to change.")
    on_curve = sum(by_unit(net, grid.units, name, follows_curve(Table(net, name)), 0.0) for name in ("gen", "sgen"))
    if len(unmodelled := np.setdiff1d(np.intersect1d(rows, np.flatnonzero(on_curve)), grid.curves.unit)):
        raise InputError(
            f"{subject} {unit_names(grid.units, unmodelled)}, whose capability curve is only followed if runscopf "
            "dispatches the unit. Set reactive_capability_curve to False."
        )


def _build_shift(grid: Grid, rows: Array, change: Change) -> Shift:
    """Turn a change of these units into a `Shift`. A load keeps its power factor, as far as its Q is given."""
    units, ones, zeros = grid.units, np.ones(len(rows)), np.zeros(len(rows))
    if change.by_percent is not None:
        factor = ones + change.by_percent / 100
        q_factor = np.where(units.is_load[rows], factor, 1.0)
        return Shift(rows, factor=factor, offset=zeros, stops=zeros, q_factor=q_factor, q_per_p=zeros)
    p, q = grid.setpoints.p[rows], grid.setpoints.q[rows]
    q_per_p = np.divide(q, p, out=zeros.copy(), where=units.is_load[rows] & ~units.controllable[rows] & (p != 0))
    per_mw = units.sign[rows] * share_by_size(grid, rows) / grid.base_mva
    if change.by_mw is None:
        offset = per_mw * (change.to_mw or 0.0)
        return Shift(rows, factor=zeros, offset=offset, stops=zeros, q_factor=ones, q_per_p=q_per_p)
    stops = np.where(units.element[rows] == "storage", 0.0, units.sign[rows])
    return Shift(rows, factor=ones, offset=per_mw * change.by_mw, stops=stops, q_factor=ones, q_per_p=q_per_p)


def write_changes(net: pandapowerNet, grid: Grid, outage: Outage, after: Dispatch) -> None:
    """Write the powers of the units that the outage changes into their tables."""
    units = grid.units
    for name in np.unique(units.element[outage.changed]):
        rows = outage.changed[units.element[outage.changed] == name]
        scale = units.sign[rows] * grid.base_mva
        columns = {"p_mw": after.p[rows] * scale + 0.0, "q_mvar": after.q[rows] * scale + 0.0, "scaling": 1.0}
        for column in net[name].columns.intersection(list(columns)):
            net[name][column] = net[name][column].astype(float)
            net[name].loc[units.index[rows], column] = columns[column]
