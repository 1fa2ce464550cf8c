"""A pandapower net as a `Grid`."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter import notices, refusals
from pandapower_scopf.adapter.admittances import Admittances, working_copy
from pandapower_scopf.adapter.branches import read_branches, read_buses, read_switches
from pandapower_scopf.adapter.changes import read_shifts
from pandapower_scopf.adapter.levers import as_operated, close_switchable, read_levers
from pandapower_scopf.adapter.limits import read_limits, read_reach
from pandapower_scopf.adapter.start import stated_start
from pandapower_scopf.adapter.table import some, unit_names, warn
from pandapower_scopf.adapter.taps import announce_shared_tap_tables, read_taps, separate_tap_tables
from pandapower_scopf.adapter.units import read_units, typical_mva
from pandapower_scopf.adapter.write import unweighted_slack_gens
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array, mask_of, sum_by
from pandapower_scopf.grid.elements import Branches, Buses, Switches, Units
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.network import Network, intact_network
from pandapower_scopf.grid.outage import Outage, OutageBuilder
from pandapower_scopf.grid.switching import switched
from pandapower_scopf.grid.taps import Taps
from pandapower_scopf.limits.constraint import Constraint
from pandapower_scopf.options import Options


@dataclass(frozen=True)
class Structure:
    """The part of a grid that setpoints, limits and costs do not change, and that takes longest to read."""

    base_mva: float
    pf_options: dict[str, Any]  # runpp's
    buses: Buses
    branches: Branches
    switches: Switches
    intact: Network
    taps: Taps
    positions: Array


def read_grid(net: pandapowerNet, options: Options, optimise: bool, base_mva: float | None = None) -> Grid:
    """Read the net as a grid in per unit, without changing it. Without `optimise`, every setpoint counts as fixed."""
    return complete_grid(read_structure(net, options, optimise, base_mva), net, options, optimise)


def read_structure(net: pandapowerNet, options: Options, optimise: bool, base_mva: float | None) -> Structure:
    """Read the buses, branches, switches and taps, with pandapower's own admittances."""
    private = close_switchable(working_copy(net), options)
    refusals.check_tables(private)
    base_mva = base_mva or typical_mva(net)
    if optimise:
        separate_tap_tables(private)
    announce_shared_tap_tables(private)
    admittances = Admittances(private, base_mva)
    buses = read_buses(net)
    branches = read_branches(admittances, buses, options.flow_limit)
    branches, switches = as_operated(net, branches, read_switches(admittances, branches))
    units = read_units(private, base_mva, stated_start(net, len(buses.index))[1], options, optimise)[0]
    intact = intact_network(buses, switches, branches, units)
    refusals.check_compensators(units, intact)
    taps = read_taps(admittances, branches, optimise)
    return Structure(base_mva, private._options, buses, branches, switches, intact, *taps)


def complete_grid(structure: Structure, net: pandapowerNet, options: Options, optimise: bool) -> Grid:
    """Add the net's units, setpoints and limits to a structure, and check the whole."""
    base_mva, pf_options, buses, branches, switches, intact, taps, positions = vars(structure).values()
    start_vm, start_va = stated_start(net, len(buses.index))
    (own := copy.copy(net))["_options"] = pf_options
    units, links, curves, setpoints = read_units(own, base_mva, start_va, options, optimise)
    limits = read_limits(net, buses, branches, units, intact, base_mva, options)
    for kind in limits.kinds:
        if isinstance(kind, Constraint):
            units = replace(units, prices_q=units.prices_q | mask_of(kind.units[kind.is_q], len(units.bus)))
    reach = read_reach(net, base_mva, units, links, taps, intact, options)
    grid = Grid(
        base_mva=base_mva,
        buses=buses,
        switches=switches,
        branches=branches,
        units=units,
        links=links,
        curves=curves,
        taps=taps,
        intact=intact,
        limits=limits,
        setpoints=Dispatch(
            setpoints.p, setpoints.q, _find_node_setpoints(units, intact, setpoints.vm, optimise), positions
        ),
        reach=reach.max(axis=0),
        reach_by_way=reach,
        enforce_q_lims=bool(options.enforce_q_lims),
        distributed_slack=bool(options.distributed_slack),
        levers=read_levers(net, branches, units, options, optimise),
        start_vm=start_vm,
        start_va=start_va,
    )
    refusals.check_grid(net, grid, optimise)
    grid = _limit_fixed_slacks(grid) if optimise else _pool_slack_gens(net, grid)
    notices.announce(net, grid, optimise)
    return grid


def check_same_grid(grid: Grid, earlier: Grid) -> None:
    """Refuse a warm start from another grid. The net may have gained some rows since, but may have lost none.

    The second bars of split buses, which come after the net's own, are the exception.
    """
    for part in ("buses", "branches", "units"):
        now, before = (_list_rows(getattr(each, part)) for each in (grid, earlier))
        before = {(name, row) for name, row in before if name != "bus" or row <= grid.buses.index.max()}
        if not before <= now or len(now) > 2 * len(before):
            raise InputError(f"warm_start comes from a net with other {part}. Use a result of this grid, or none.")


def _list_rows(elements: Buses | Branches | Units) -> set[tuple[str, int]]:
    tables = np.full(len(elements.index), "bus") if isinstance(elements, Buses) else elements.element
    return set(zip(tables.tolist(), elements.index.tolist(), strict=True))


def announce_idle_contingencies(net: pandapowerNet, contingencies: list[Contingency]) -> None:
    active = {
        table: net[table]["closed" if table == "switch" else "in_service"].to_dict()
        for table in {table for entry in contingencies for table in entry.touched}
    }
    idle = [c.name for c in contingencies if not any(active[t][i] for t, rows in c.touched.items() for i in rows)]
    if idle:
        warn(f"These contingencies change nothing, as their elements are already out of service or open: {some(idle)}.")


def read_outages(net: pandapowerNet, grid: Grid, contingencies: list[Contingency]) -> list[Outage]:
    """Turn each contingency into an outage of the grid."""
    builder, has_tcsc = OutageBuilder(grid), (grid.branches.element == "tcsc").any()
    outages = [builder.build(entry.elements, entry.one_circuit) for entry in contingencies]
    for k, (entry, outage) in enumerate(zip(contingencies, outages, strict=True)):
        if entry.changes:
            outages[k] = replace(outage, shifts=read_shifts(net, grid, entry))
        if has_tcsc and grid.distributed_slack:
            refusals.check_tcscs(grid, outage.network(grid.intact), f"After contingency {entry.name!r}, ")
    return outages


def read_study_outages(net: pandapowerNet, grid: Grid, contingencies: list[Contingency]) -> dict[str, Outage]:
    """Return the outages by name, and ready for switchings where there may be any."""
    return {
        entry.name: switched(outage, entry) if grid.levers.switchable else outage
        for entry, outage in zip(contingencies, read_outages(net, grid, contingencies), strict=True)
    }


def _find_node_setpoints(units: Units, intact: Network, vm: Array, optimise: bool) -> Array:
    """Return each node's voltage setpoint. Units that hold one node must agree on it."""
    regulating = units.regulates & intact.unit_on
    held = regulating & (units.holds_vm | (not optimise))
    node = intact.wiring.unit_node
    by_node = np.ones(intact.n_nodes)
    by_node[node[regulating]] = vm[regulating]
    by_node[node[held]] = vm[held]
    for clash in np.flatnonzero(held & ~np.isclose(by_node[node], vm))[:1]:
        names = unit_names(units, np.flatnonzero(held & (node == node[clash])))
        raise InputError(f"{names} hold one bus at different voltages. Give them the same vm_pu.")
    return by_node


def _limit_fixed_slacks(grid: Grid) -> Grid:
    """Make a fixed slack gen's P a limit of the intact grid, so that it is named when it cannot be kept."""
    held = np.flatnonzero(grid.intact.slack & ~grid.moves_p)
    bounds, first = grid.limits.bounds.copy(), 2 * (grid.limits.starts[Kind.P] + held)
    bounds[Stage.NORMAL, first], bounds[Stage.NORMAL, first + 1] = grid.setpoints.p[held], -grid.setpoints.p[held]
    return replace(grid, limits=replace(grid.limits, bounds=bounds))


def _pool_slack_gens(net: pandapowerNet, grid: Grid) -> Grid:
    """Give slack gens without weights on one bus equal setpoints, since runpp gives them equal outputs."""
    gens, p = unweighted_slack_gens(net, grid), grid.setpoints.p.copy()
    group = np.unique(grid.intact.wiring.unit_node[gens], return_inverse=True)[1]
    p[gens] = (sum_by(group, p[gens], 0) / np.bincount(group))[group]
    return replace(grid, setpoints=replace(grid.setpoints, p=p))
