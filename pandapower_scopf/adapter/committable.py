"""Read and check the columns of the units that may start and stop, and of their state before the first period."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.availability import NO_POWER_MW
from pandapower_scopf.adapter.orders import COMMITTED_TABLES, Unit, UnitState
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.adapter.units import by_unit
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.elements import Units
from pandapower_scopf.grid.study import Period

AMOUNTS = ("startup_eur", "shutdown_eur", "min_up_time_min", "min_down_time_min")
LENGTH_OF_ONE_PERIOD_MIN = 60.0  # of `runscopf` and of scenarios, whose costs are those of an hour


def find_committable(net: pandapowerNet, name: str) -> Array:
    """Tell by row whether a gen or sgen is committable and in service, and check the columns of those that are."""
    table = Table(net, name)
    is_committable = table.flag("committable", False) & table.in_service
    table.reject(
        is_committable & table.flag("slack", False), "committable", "cannot be True for a slack, which has to run."
    )
    table.reject(is_committable & ~table.flag("controllable", name == "gen"), "committable", "needs controllable=True.")
    for column in AMOUNTS if is_committable.any() else ():
        values = table.number(column, 0.0)
        table.reject(
            is_committable & ((values < 0) | np.isinf(values)), column, "must be a finite number, zero or more."
        )
    return is_committable


def read_by_unit(net: pandapowerNet, units: Units, column: str, default: float = np.nan) -> Array:
    """Spread a column of the gens and sgens over all units."""
    gens, sgens = (
        by_unit(net, units, name, Table(net, name).number(column, default), default) for name in COMMITTED_TABLES
    )
    return np.where(units.element == "gen", gens, sgens)


def read_ramps_mw(net: pandapowerNet, units: Units, minutes: float) -> tuple[Array, Array]:
    """Return by unit how far a gen or sgen may rise and fall in that time. Without a stated ramp it has no limit."""
    for name, column in product(COMMITTED_TABLES, ("ramp_mw_per_min", "ramp_down_mw_per_min")):
        Table(net, name).not_negative(column)
    up, down = read_by_unit(net, units, "ramp_mw_per_min", np.inf), read_by_unit(net, units, "ramp_down_mw_per_min")
    return minutes * up, minutes * np.where(np.isnan(down), up, down)


def read_initial_states(net: pandapowerNet, name: str) -> dict[int, UnitState]:
    """Return by index the state of each gen or sgen before the first period."""
    table = Table(net, name)
    is_committable, p_mw = table.flag("committable", False), table.number("initial_p_mw")
    is_stated = table.frame.initially_on.notna().to_numpy() if "initially_on" in table.frame else False
    has_power = np.where(np.isnan(p_mw), table.required("p_mw") > 0, np.abs(p_mw) > NO_POWER_MW)
    is_on = np.where(is_stated, table.flag("initially_on", False), has_power) | ~is_committable
    lowest_mw, highest_mw = table.limits("min_p_mw", "max_p_mw")
    is_outside = is_on & ((p_mw < lowest_mw - NO_POWER_MW) | (p_mw > highest_mw + NO_POWER_MW) | np.isinf(p_mw))
    table.reject(is_outside, "initial_p_mw", "is outside min_p_mw and max_p_mw, although the unit is on.")
    table.reject(~is_on & (np.abs(p_mw) > NO_POWER_MW), "initial_p_mw", "must be 0, as initially_on is False.")
    rows = zip(table.index.tolist(), is_on.tolist(), p_mw.tolist(), strict=True)
    return {index: UnitState(own_is_on, p_mw=own_mw) for index, own_is_on, own_mw in rows}


def read_initial_outputs_mw(net: pandapowerNet) -> dict[tuple[str, int], float]:
    """Return the P of each running unit that states one, from which its ramp holds into the first period."""
    return {
        (name, index): state.p_mw
        for name in COMMITTED_TABLES
        if "initial_p_mw" in net[name]
        for index, state in read_initial_states(net, name).items()
        if state.is_on and not np.isnan(state.p_mw)
    }


def limit_to_initial_ramps(
    period: Period, net: pandapowerNet, initial_mw: dict[tuple[str, int], float], but: tuple[Unit, ...]
) -> Period:
    """Return a period that stands alone, with each unit within an hour's ramp of its initial P."""
    if not initial_mw:
        return period
    grid, left_out = period.grid, {unit.label for unit in but}
    labels = zip(grid.units.element.tolist(), grid.units.index.tolist(), strict=True)
    p_mw = np.array([np.nan if label in left_out else initial_mw.get(label, np.nan) for label in labels])
    rise_mw, fall_mw = read_ramps_mw(net, grid.units, LENGTH_OF_ONE_PERIOD_MIN)
    is_limited = ~np.isnan(p_mw) & grid.moves_p
    lower, upper = np.where(is_limited, p_mw - fall_mw, -np.inf), np.where(is_limited, p_mw + rise_mw, np.inf)
    return replace(period, grid=grid.narrow_p(lower / grid.base_mva, upper / grid.base_mva))
