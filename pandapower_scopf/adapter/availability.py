"""Narrow the P limits of units that cannot use them in this study: those that are off, or lack wind or energy.

Each function narrows the limits in a copy of the net, which shares the tables that do not change.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table
from pandapower_scopf.grid.arrays import Array

NO_POWER_MW = 1e-6
NO_ENERGY_MWH = 1e-9
# An idle unit also takes no share of an imbalance. Without a ramp it may start freely in a later period.
IDLE = {
    "min_p_mw": 0.0,
    "max_p_mw": 0.0,
    "slack_weight": 0.0,
    "ramp_mw_per_min": np.nan,
    "ramp_down_mw_per_min": np.nan,
}


def keep_idle_units_off(net: pandapowerNet, but: Mapping[str, Collection[int]] | None = None) -> pandapowerNet:
    """Return the net with each unit held at 0 MW that stands there, outside its range.

    Such a unit is off, and to start it is a commitment. `but` lists rows to leave alone, by table.
    """
    narrowed = copy.copy(net)
    for name in ("gen", "sgen", "storage", "load"):
        table = Table(net, name)
        lowest_mw, highest_mw = table.limits("min_p_mw", "max_p_mw")
        is_at_zero = np.abs(table.required("p_mw") * table.required("scaling")) <= NO_POWER_MW
        is_idle = is_at_zero & ((lowest_mw > NO_POWER_MW) | (highest_mw < -NO_POWER_MW))
        is_idle &= ~table.flag("slack", False) & ~np.isin(table.index, list((but or {}).get(name, ())))
        _overwrite(narrowed, table, is_idle, {column: value for column, value in IDLE.items() if column in net[name]})
    return narrowed


def respect_state_of_charge(net: pandapowerNet) -> pandapowerNet:
    """Return the net with no discharging for a controllable storage that is empty, and no charging for a full one."""
    narrowed, table = copy.copy(net), Table(net, "storage")
    lowest_mw, highest_mw = table.limits("min_p_mw", "max_p_mw")
    stored_mwh, room_mwh = find_usable_energy_mwh(table)
    is_controllable = table.flag("controllable", False) & table.in_service
    is_empty = is_controllable & (stored_mwh <= NO_ENERGY_MWH) & (lowest_mw < 0)
    is_full = is_controllable & (room_mwh <= NO_ENERGY_MWH) & (highest_mw > 0)
    table.reject(is_empty & (highest_mw < 0), "soc_percent", "leaves it empty, yet max_p_mw makes it discharge.")
    table.reject(is_full & (lowest_mw > 0), "soc_percent", "leaves it full, yet min_p_mw makes it charge.")
    _overwrite(narrowed, table, is_empty, {"min_p_mw": 0.0})
    _overwrite(narrowed, table, is_full, {"max_p_mw": 0.0})
    return narrowed


def cap_sgens_at_setpoints(net: pandapowerNet, rows: pd.Index) -> pandapowerNet:
    """Return the net with these sgens' setpoints as the most that they can give, as for wind and sun."""
    narrowed, table = copy.copy(net), Table(net, "sgen")
    available_mw = table.required("p_mw") * table.required("scaling")
    lowest_mw, highest_mw = table.limits("min_p_mw", "max_p_mw")
    is_capped = table.frame.index.isin(rows) & table.flag("controllable", False) & (available_mw < highest_mw)
    _overwrite(narrowed, table, is_capped, {"max_p_mw": available_mw})
    _overwrite(narrowed, table, is_capped & (available_mw < lowest_mw), {"min_p_mw": available_mw})
    return narrowed


def find_usable_energy_mwh(storages: Table) -> tuple[Array, Array]:
    """Return the energy that each storage can still give, and that it can still take. NaN where the net lacks it."""
    soc_percent, full_mwh = storages.number("soc_percent"), storages.number("max_e_mwh")
    stored_mwh = np.where(soc_percent == 0, 0.0, soc_percent / 100 * full_mwh)
    room_mwh = np.where(soc_percent == 100, 0.0, full_mwh - stored_mwh)
    return stored_mwh - storages.number("min_e_mwh", 0.0), room_mwh


def _overwrite(net: pandapowerNet, table: Table, chosen: Array, values: Mapping[str, Array | float]) -> None:
    """Give `net` a new table in which the chosen rows have these values, by column."""
    if chosen.any():
        columns = {column: np.where(chosen, value, table.number(column)) for column, value in values.items()}
        net[table.name] = net[table.name].assign(**columns)
