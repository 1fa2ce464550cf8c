"""Read the operator's switchings and load shedding from their columns and options."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.adapter.units import by_unit
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.levers import Levers, Switchable
from pandapower_scopf.grid.model import Branches, Grid, Switches, Units
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.options import Options

STATE_COLUMN = {"switch": "closed", "line": "in_service", "trafo": "in_service"}
PREVENTIVE_MARK = "switchable_preventive"
UNSWITCHABLE_TABLES = ("trafo3w", "impedance", "dcline", "shunt", "bus", "ext_grid", "gen", "sgen", "load", "storage")


def close_switchable(working: pandapowerNet, options: Options) -> pandapowerNet:
    """Close all that may close in a working copy, so that it is checked and gets an admittance."""
    for name, column in STATE_COLUMN.items():
        if (marked := _is_switchable(working, name, options)).any():
            working[name][column] = Table(working, name).flag(column, None) | marked
    return working


def as_operated(net: pandapowerNet, branches: Branches, switches: Switches) -> tuple[Branches, Switches]:
    """Return the branches and switches with all opened again that `close_switchable` closed."""
    in_service = branches.in_service.copy()
    for name in ("line", "trafo"):
        in_service[branches.element == name] = Table(net, name).in_service
    return replace(branches, in_service=in_service), replace(switches, closed=Table(net, "switch").flag("closed", None))


def read_levers(net: pandapowerNet, branches: Branches, units: Units, options: Options, optimise: bool) -> Levers:
    """Read what the operator may do after an outage, beyond moving controls."""
    if optimise:
        _announce_idle_marks(net, options)
    return Levers(
        switchable=_read_switchable(net, branches, options),
        shedding_price=_read_shedding_prices(net, units) if options.load_shedding else None,
        max_actions=options.max_actions,
        max_lost_load_mw=options.max_lost_load_mw,
        enforce_p_lims=bool(options.enforce_p_lims),
    )


def find_resupplying_ties(grid: Grid, outages: Iterable[Outage]) -> tuple[str, ...]:
    """Name the open ties that may not be closed, though they reach a bus that some outage cuts off with load."""
    ties = _find_unused_ties(grid)
    is_load = grid.units.is_load & (grid.setpoints.p < 0)
    ends = np.array(list(ties.values()), np.int64).reshape(-1, 2)
    resupplies = np.zeros(len(ties), bool)
    for outage in outages if ties else ():
        lost_loads = outage.units[is_load[outage.units]]
        if len(lost_loads) and len(outage.dead_nodes):
            network = outage.network(grid.intact)
            is_live = network.live[network.wiring.bus_node]
            if not is_live[grid.units.bus[lost_loads]].all():
                resupplies |= is_live[ends[:, 0]] != is_live[ends[:, 1]]
    return tuple(compress(ties, resupplies))


def _find_unused_ties(grid: Grid) -> dict[str, Array]:
    """Return by name the two buses of each open switch, line or trafo between live buses that is not switchable."""
    branches, switches, marked = grid.branches, grid.switches, grid.levers.switchable
    ties = {}
    for row in np.flatnonzero(~switches.closed):
        branch = switches.branch_end[row] // 2 if switches.branch_end[row] >= 0 else switches.branch[row]
        ties["switch", switches.index[row]] = branches.buses[branch] if branch >= 0 else switches.buses[row]
    for row in np.flatnonzero(~branches.in_service & np.isin(branches.element, list(STATE_COLUMN))):
        ties[branches.element[row], branches.index[row]] = branches.buses[row]
    is_live = grid.intact.live[grid.intact.wiring.bus_node]
    used = set(zip(marked.element, marked.index, strict=True)) if marked else set()
    return {
        f"{element} {index}": buses
        for (element, index), buses in ties.items()
        if is_live[buses].all() and (element, index) not in used
    }


def _is_switchable(net: pandapowerNet, name: str, options: Options) -> Array:
    """Tell by row whether this study may switch it."""
    if options.mode == "corrective" and options.max_switchings and "switchable" in net[name]:
        return Table(net, name).flag("switchable", False)
    return np.zeros(len(net[name]), bool)


def _read_switchable(net: pandapowerNet, branches: Branches, options: Options) -> Switchable | None:
    """Return the elements that may open or close, or None if there are none."""
    parts = []
    for name, column in STATE_COLUMN.items():
        table, marked = Table(net, name), _is_switchable(net, name, options)
        rows = np.arange(len(table)) if name == "switch" else np.flatnonzero(branches.element == name)
        parts.append(
            [each[marked] for each in (np.full(len(table), name), table.index, rows, table.flag(column, None))]
        )
    element, index, row, closed = map(np.concatenate, zip(*parts, strict=True))
    if not len(row):
        return None
    most = options.max_switchings if options.max_actions is None else min(options.max_switchings, options.max_actions)
    return Switchable(element, index, row, closed, bool(options.keep_radial), int(most))


def _announce_idle_marks(net: pandapowerNet, options: Options) -> None:
    """Warn of a column or an option for switching that has no effect in this study."""
    corrective, preventive = (_list_marked_rows(net, column) for column in ("switchable", PREVENTIVE_MARK))
    for column, marks in (("switchable", corrective), (PREVENTIVE_MARK, preventive)):
        for name, rows in marks.items():
            if name not in STATE_COLUMN:
                warn(f"net.{name} {some(rows)}: {column} has no effect. Only a switch, line or trafo can be switched.")
            elif marks is corrective and options.mode == "preventive":
                warn(f"net.{name} {some(rows)}: switchable has no effect in preventive mode. Pass mode='corrective'.")
    chosen = ["keep_radial"] if options.keep_radial and not preventive else []
    chosen += ["max_switchings"] if options.max_switchings != Options.max_switchings else []
    if chosen and options.max_switchings and not corrective.keys() & STATE_COLUMN.keys():
        warn(f"{chosen[0]} has no effect, as no switch, line or trafo has switchable=True.")
    is_chosen = options.max_preventive_switchings not in (0, Options.max_preventive_switchings)
    if is_chosen and not preventive and not Table(net, "bus").flag("splittable", False).any():
        warn(f"max_preventive_switchings has no effect, as nothing has {PREVENTIVE_MARK}=True or splittable=True.")


def _list_marked_rows(net: pandapowerNet, column: str) -> dict[str, list[int]]:
    tables = (Table(net, name) for name in (*STATE_COLUMN, *UNSWITCHABLE_TABLES) if column in net[name])
    return {table.name: rows for table in tables if (rows := table.index[table.flag(column, False)].tolist())}


def _read_shedding_prices(net: pandapowerNet, units: Units) -> Array:
    """Return each unit's price per MW shed, or NaN if it may not be shed. Without any prices, all loads cost 1."""
    table = Table(net, "load")
    sheddable = table.flag("sheddable", True) & table.in_service
    if not sheddable.any():
        raise InputError("load_shedding=True needs a load in service whose sheddable is not False.")
    price = table.number("shedding_eur_per_mw")
    if np.isnan(price[sheddable]).all():
        price = np.ones(len(table))
    remedy = "Give every sheddable load a finite price above zero, or none. sheddable=False protects a load."
    table.reject(sheddable & ~(np.isfinite(price) & (price > 0)), "shedding_eur_per_mw", f"is no price. {remedy}")
    return by_unit(net, units, "load", np.where(sheddable, price, np.nan))
