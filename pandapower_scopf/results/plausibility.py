"""Warnings about answers that keep every stated limit, yet are not what their user can have meant."""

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
    """`vm` is by node of the intact grid."""
    node, secure = grid.intact.wiring.bus_node, contingencies[~contingencies.status.isin(FAILING)]
    buses, findings = np.flatnonzero(grid.intact.live[node] & (grid.buses.index >= 0)), []
    for side, (sign, column) in enumerate(((-1, "min_vm_pu"), (1, "max_vm_pu"))):
        for stage, values in ((Stage.NORMAL, vm[node[buses]]), (Stage.OUTAGE, secure[column].dropna().to_numpy())):
            band = sign * (grid.node_vm_limits(stage)[side][node[buses]] - 1)
            unlimited, reached = band >= PLACEHOLDER_BAND_PU, (sign * (values - 1)).max(initial=0.0)
            usual = band[~unlimited].max(initial=USUAL_BAND_PU) + grid.limits.tolerance[Kind.VM]
            if unlimited.any() and reached > usual:
                when = "in the intact grid" if stage == Stage.NORMAL else "after a secure outage"
                lacking = f"net.bus {some(grid.buses.index[buses[unlimited]])} have no {column}"
                findings.append(f"a voltage of {1 + sign * reached:.3g} pu {when} breaks no limit, as {lacking}")
                break
    if findings:
        warn(f"Voltage limits are missing: {'; '.join(findings)}. Set them.")


def announce_exhausted_storage(net: pandapowerNet, grid: Grid, dispatch: Dispatch, actions: pd.DataFrame) -> None:
    table, rows = Table(net, "storage"), grid.units.element == "storage"
    own = actions[(actions.element == "storage") & (actions.quantity == "p_mw")].groupby("index").after
    intact_mw = -(dispatch.p * grid.intact.unit_on)[rows] * grid.base_mva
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
    if dispatch.va is None:
        return
    turn = np.abs(np.angle(np.exp(1j * (dispatch.va[grid.intact.wiring.unit_node] - grid.units.va)), deg=True))
    is_asked = by_unit(net, grid.units, "ext_grid", Table(net, "ext_grid").flag("va_controllable", False), 1.0) > 0
    if len(turned := np.flatnonzero(turning_slacks(grid) & ~is_asked & (turn > NOTICEABLE_DEGREE))):
        warn(
            f"The dispatch moves the angle of {unit_names(grid.units, turned)} by up to {turn[turned].max():.3g} "
            "degrees. Set net.ext_grid['va_controllable'] to False to hold va_degree, or to True to allow this."
        )
