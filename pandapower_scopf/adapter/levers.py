"""The operator's levers, from their columns and options."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.adapter.units import by_unit
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.levers import Levers, Switchable
from pandapower_scopf.grid.model import Branches, Grid, Switches, Units
from pandapower_scopf.options import Options

STATE_COLUMN = {"switch": "closed", "line": "in_service", "trafo": "in_service"}
UNSWITCHABLE_TABLES = ("trafo3w", "impedance", "dcline", "shunt", "bus", "ext_grid", "gen", "sgen", "load", "storage")


def close_switchable(working: pandapowerNet, options: Options) -> pandapowerNet:
    """Closes all that may close in a working copy, so that it is checked and gets an admittance."""
    for name, column in STATE_COLUMN.items():
        if (marked := _marked(working, name, options)).any():
            working[name][column] = Table(working, name).flag(column, None) | marked
    return working


def as_operated(net: pandapowerNet, branches: Branches, switches: Switches) -> tuple[Branches, Switches]:
    """Opens again what `close_switchable` closed."""
    in_service = branches.in_service.copy()
    for name in ("line", "trafo"):
        in_service[branches.element == name] = Table(net, name).in_service
    return replace(branches, in_service=in_service), replace(switches, closed=Table(net, "switch").flag("closed", None))


def read_levers(net: pandapowerNet, branches: Branches, units: Units, options: Options, optimise: bool) -> Levers:
    if optimise:
        _announce_idle_marks(net, options)
    return Levers(
        switchable=_switchable(net, branches, options),
        shedding_price=_shedding_price(net, units) if options.load_shedding else None,
        max_actions=options.max_actions,
        max_lost_load_mw=options.max_lost_load_mw,
        enforce_p_lims=bool(options.enforce_p_lims),
    )


def unused_ties(grid: Grid) -> tuple[str, ...]:
    """The open switches, and the lines and trafos out of service, between energised buses that may not be closed."""
    branches, switches, marked = grid.branches, grid.switches, grid.levers.switchable
    is_live = grid.intact.live[grid.intact.wiring.bus_node]
    joins = is_live[branches.buses].all(axis=1)
    branch = np.where(switches.branch_end >= 0, switches.branch_end // 2, switches.branch)
    is_tie = ~switches.closed & np.where(branch >= 0, joins[branch], is_live[switches.buses].all(axis=1))
    spare = joins & ~branches.in_service & np.isin(branches.element, list(STATE_COLUMN))
    ties = [("switch", index) for index in switches.index[is_tie]]
    ties += zip(branches.element[spare], branches.index[spare], strict=True)
    used = set(zip(marked.element, marked.index, strict=True)) if marked else set()
    return tuple(f"{element} {index}" for element, index in ties if (element, index) not in used)


def _marked(net: pandapowerNet, name: str, options: Options) -> Array:
    if options.mode == "corrective" and options.max_switchings and "switchable" in net[name]:
        return Table(net, name).flag("switchable", False)
    return np.zeros(len(net[name]), bool)


def _switchable(net: pandapowerNet, branches: Branches, options: Options) -> Switchable | None:
    parts = []
    for name, column in STATE_COLUMN.items():
        table, marked = Table(net, name), _marked(net, name, options)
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
    marks = {
        name: net[name].index[Table(net, name).flag("switchable", False)].tolist()
        for name in (*STATE_COLUMN, *UNSWITCHABLE_TABLES)
        if "switchable" in net[name]
    }
    for name, rows in marks.items():
        if rows and name not in STATE_COLUMN:
            warn(f"net.{name} {some(rows)}: switchable has no effect. Only a switch, line or trafo can be switched.")
        elif rows and options.mode == "preventive":
            warn(f"net.{name} {some(rows)}: switchable has no effect in preventive mode. Pass mode='corrective'.")
    chosen = [name for name in ("keep_radial", "max_switchings") if getattr(options, name) != getattr(Options, name)]
    if chosen and options.max_switchings and not any(marks.get(name) for name in STATE_COLUMN):
        warn(f"{chosen[0]} has no effect, as no switch, line or trafo has switchable=True.")


def _shedding_price(net: pandapowerNet, units: Units) -> Array:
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
