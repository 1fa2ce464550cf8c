"""Warn about answers that keep every stated limit, yet are not what their user can have meant."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.availability import find_usable_energy_mwh
from pandapower_scopf.adapter.table import Table, some, unit_names, warn
from pandapower_scopf.adapter.units import by_unit
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.infeeds import turning_slacks
from pandapower_scopf.grid.limits import POWER_TOLERANCE, Kind, Stage
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.reports.failures import FAILING

USUAL_BAND_PU = 0.1  # around 1 pu
PLACEHOLDER_BAND_PU = 0.5  # pandapower fills in limits of 0 and 2 pu where only other buses have any
LASTING_H = 1.0  # a dispatch is usually held for about this long
NOTICEABLE_DEGREE = 0.01


def announce_unlimited_voltages(grid: Grid, vm: Array, contingencies: pd.DataFrame) -> None:
    """Warn of unusual voltages that pass only because some buses have no limit. `vm` is by node of the intact grid."""
    secure = contingencies[~contingencies.status.isin(FAILING)]
    findings = [_describe_unusual_voltage(grid, vm, secure, column) for column in ("min_vm_pu", "max_vm_pu")]
    if any(findings):
        warn(f"Voltage limits are missing: {'; '.join(filter(None, findings))}. Set them.")


def _describe_unusual_voltage(grid: Grid, vm: Array, secure: pd.DataFrame, column: str) -> str:
    """Say if a voltage lies beyond the widest stated limit on one side, while some buses have none there."""
    buses = np.flatnonzero(grid.intact.live[grid.intact.wiring.bus_node] & (grid.buses.index >= 0))
    nodes = grid.intact.wiring.bus_node[buses]
    sign = 1 if column == "max_vm_pu" else -1
    for stage, values in ((Stage.NORMAL, vm[nodes]), (Stage.OUTAGE, secure[column].dropna().to_numpy())):
        lower, upper = grid.node_vm_limits(stage)
        band = upper[nodes] - 1 if sign > 0 else 1 - lower[nodes]
        unlimited = band >= PLACEHOLDER_BAND_PU
        reached = (sign * (values - 1)).max(initial=0.0)
        usual = band[~unlimited].max(initial=USUAL_BAND_PU) + grid.limits.tolerance[Kind.VM]
        if unlimited.any() and reached > usual:
            when = "in the intact grid" if stage == Stage.NORMAL else "after a secure outage"
            lacking = f"net.bus {some(grid.buses.index[buses[unlimited]])} have no {column}"
            return f"a voltage of {1 + sign * reached:.3g} pu {when} breaks no limit, as {lacking}"
    return ""


def announce_exhausted_storage(net: pandapowerNet, grid: Grid, dispatch: Dispatch, actions: pd.DataFrame) -> None:
    """Warn of a storage that the dispatch, or a corrective action, would empty or fill within an hour."""
    table, rows = Table(net, "storage"), grid.units.element == "storage"
    own = actions[(actions.element == "storage") & (actions.quantity == "p_mw")].groupby("index").after
    intact_mw = -np.where(grid.intact.unit_on, dispatch.p, 0.0)[rows] * grid.base_mva
    p_mw = np.array([intact_mw, own.min().reindex(table.index), own.max().reindex(table.index)], float)
    stored_mwh, free_mwh = find_usable_energy_mwh(table)
    for what, way, room_mwh in (("empty", -1, stored_mwh), ("full", 1, free_mwh)):
        most_mw = np.nanmax(way * p_mw, axis=0) - POWER_TOLERANCE * grid.base_mva
        if (short := (most_mw > 0) & (most_mw * LASTING_H > room_mwh)).any():
            warn(
                f"net.storage {some(table.index[short])} would be {what} within an hour. To hold the dispatch that "
                "long, narrow min_p_mw and max_p_mw to what soc_percent allows, or use runscopf_timeseries."
            )


def announce_turned_infeeds(net: pandapowerNet, grid: Grid, dispatch: Dispatch) -> None:
    """Warn if the dispatch moves the angle of an ext_grid whose `va_controllable` does not ask for that."""
    if dispatch.va is None:
        return
    turn = np.abs(np.angle(np.exp(1j * (dispatch.va[grid.intact.wiring.unit_node] - grid.units.va)), deg=True))
    is_asked = by_unit(net, grid.units, "ext_grid", Table(net, "ext_grid").flag("va_controllable", False), 1.0) > 0
    if len(turned := np.flatnonzero(turning_slacks(grid) & ~is_asked & (turn > NOTICEABLE_DEGREE))):
        warn(
            f"The dispatch moves the angle of {unit_names(grid.units, turned)} by up to {turn[turned].max():.3g} "
            "degrees. Set net.ext_grid['va_controllable'] to False to hold va_degree, or to True to allow this."
        )
