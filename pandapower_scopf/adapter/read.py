"""A pandapower net as a `Grid`."""

from __future__ import annotations

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.admittances import Admittances, working_copy
from pandapower_scopf.adapter.branches import check_branch_tables, read_branches, read_buses, read_switches
from pandapower_scopf.adapter.limits import read_limits, read_reach
from pandapower_scopf.adapter.start import stated_start
from pandapower_scopf.adapter.steps import read_steps
from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.adapter.units import read_units, typical_mva
from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Dispatch, Grid, Units
from pandapower_scopf.grid.network import Network, branch_connections, components, intact_network
from pandapower_scopf.grid.outage import Outage, OutageBuilder
from pandapower_scopf.options import Options

UNSUPPORTED_TABLES = (
    *("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("bus_dc", "line_dc", "load_dc", "source_dc"),
)
UNSUPPORTED_PF_OPTIONS = ("tdpf", "enforce_p_lims", "delta_q")
UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "asymmetric_load", "asymmetric_sgen")


def read_grid(net: pandapowerNet, options: Options, optimise: bool, base_mva: float | None = None) -> Grid:
    """Without `optimise`, every setpoint counts as fixed. The net does not change."""
    _refuse_unsupported(net, options)
    check_branch_tables(net)
    for name in (*UNIT_TABLES, "shunt"):
        Table(net, name).bus()
    if not Table(net, "ext_grid").in_service.any() and not _slack_gens(net).any():
        raise InputError("The net has no slack. Put an ext_grid in service, or set slack=True on a gen.")

    base_mva = base_mva or typical_mva(net)
    admittances = Admittances(working_copy(net), base_mva)
    buses = read_buses(net)
    branches = read_branches(admittances, buses, options.flow_limit == "power")
    switches = read_switches(admittances, branches)
    start_vm, start_va = stated_start(net, len(buses.index))
    units, links, setpoints = read_units(admittances.net, base_mva, start_va, options)
    intact = intact_network(buses, switches, branches, units)
    steps, positions = read_steps(admittances, branches, intact, optimise)
    grid = Grid(
        base_mva=base_mva,
        buses=buses,
        switches=switches,
        branches=branches,
        units=units,
        links=links,
        steps=steps,
        intact=intact,
        limits=read_limits(net, buses, branches, units, intact, options),
        setpoints=Dispatch(setpoints.p, setpoints.q, _node_setpoints(units, intact, setpoints.vm, optimise), positions),
        reach=read_reach(net, base_mva, units, links, steps, intact, options),
        enforce_q_lims=bool(options.enforce_q_lims),
        distributed_slack=bool(options.distributed_slack),
        start_vm=start_vm,
        start_va=start_va,
    )
    _check_slacks(net, grid)
    if optimise:
        _check_buses_out_of_service(grid)
    _report_dead_units(grid)
    return grid


def read_outages(net: pandapowerNet, grid: Grid, contingencies: list[Contingency]) -> list[Outage]:
    active = {
        table: net[table]["closed" if table == "switch" else "in_service"].to_dict()
        for table in {table for entry in contingencies for table in entry.elements}
    }
    idle = [c.name for c in contingencies if not any(active[t][i] for t, rows in c.elements.items() for i in rows)]
    if idle:
        warn(f"These contingencies change nothing, as their elements are already out of service or open: {some(idle)}.")
    builder = OutageBuilder(grid, len(contingencies))
    return [builder.build(entry.elements, entry.one_circuit) for entry in contingencies]


def _slack_gens(net: pandapowerNet) -> Array:
    table = Table(net, "gen")
    return table.flag("slack", False) & table.in_service


def _refuse_unsupported(net: pandapowerNet, options: Options) -> None:
    for name in UNSUPPORTED_TABLES:
        if name in net:
            table = Table(net, name)
            problem = f"{name} is not modelled (FACTS and DC grids are not). Replace it or take it out of service."
            table.reject(table.in_service, "in_service", problem)
    if options.enforce_q_lims and "q_capability_characteristic" in net:
        for table in (Table(net, "gen"), Table(net, "sgen")):
            problem = "capability curves are not modelled. Set it to False and use min_q_mvar and max_q_mvar."
            table.reject(table.flag("reactive_capability_curve", False), "reactive_capability_curve", problem)
    own = net.get("user_pf_options") or {}
    for option in UNSUPPORTED_PF_OPTIONS:
        if own.get(option):
            raise InputError(f"net.user_pf_options sets {option}, which is not modelled. Remove that option.")
    for option in ("enforce_q_lims", "distributed_slack"):
        if option in own and own[option] != getattr(options, option):
            warn(f"This study has {option}={getattr(options, option)}, unlike net.user_pf_options. Pass it to agree.")


def unit_names(units: Units, rows: Array) -> str:
    return some([f"{units.element[row]} {units.index[row]}" for row in rows])


def _node_setpoints(units: Units, intact: Network, vm: Array, optimise: bool) -> Array:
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


def _check_slacks(net: pandapowerNet, grid: Grid) -> None:
    intact, units = grid.intact, grid.units
    slacks = np.flatnonzero(intact.slack)
    if not len(slacks):
        raise InputError("The net has no slack: its ext_grids and slack gens are on buses out of service.")
    node = intact.wiring.unit_node[slacks]
    for shared in np.flatnonzero(np.bincount(node) > 1):
        rows = slacks[node == shared]
        settings = {(units.element[r], units.va[r], net[units.element[r]].slack_weight[units.index[r]]) for r in rows}
        if len({setting[: 2 if grid.distributed_slack else 3] for setting in settings}) > 1:
            raise InputError(
                f"The slacks {unit_names(units, rows)} share a bus but differ in kind, va_degree or slack_weight, "
                "so runpp cannot reproduce a dispatch. Keep one slack there."
            )
    if grid.distributed_slack and len(np.unique(intact.island[node])) > 1:
        raise InputError("distributed_slack needs a single island, as in runpp. Study each island on its own.")
    if grid.distributed_slack and not intact.slack_weight.any():
        raise InputError("distributed_slack needs a slack_weight above zero in net.gen or net.ext_grid.")
    if grid.distributed_slack:
        _check_xward_buses(grid)
        check_xward_numbering(net)


def check_xward_numbering(net: pandapowerNet) -> None:
    """runpp's distributed slack takes the index of an xward's inner bus for its position."""
    if net.xward.in_service.any() and net.bus.index.max() >= len(net.bus):
        raise InputError(
            "runpp's distributed_slack cannot solve a net with an xward and gaps in net.bus.index. Call "
            "pandapower.toolbox.replace_xward_by_internal_elements(net) first."
        )


def _check_xward_buses(grid: Grid) -> None:
    units, node = grid.units, grid.intact.wiring.unit_node
    is_xward = grid.intact.unit_on & (units.element == "xward")
    rivals = is_xward | grid.intact.unit_on & units.regulates
    for crowded in node[is_xward & (np.bincount(node, rivals)[node] > 1)][:1]:
        raise InputError(
            f"{unit_names(units, np.flatnonzero(rivals & (node == crowded)))} share a bus, which runpp's "
            "distributed_slack cannot solve. Give the xward a bus of its own, behind a switch with a small z_ohm."
        )


def _check_buses_out_of_service(grid: Grid) -> None:
    """runpp's search for islands passes through such a bus, and then fails on the unfed buses behind it."""
    branches, intact, bus_on = grid.branches, grid.intact, grid.buses.in_service
    switched_on, loose = branch_connections(branches, grid.switches, grid.switches.closed, np.ones_like(bus_on))
    passed = switched_on & ~loose.any(axis=1) & ((branches.element != "line") | bus_on[branches.buses].all(axis=1))
    node = intact.wiring.bus_node
    part = components(intact.n_nodes, node[branches.buses[passed]])
    reached = np.isin(part, part[intact.live])[node] & ~intact.live[node] & (grid.buses.index >= 0)
    if (reached & bus_on).any():
        raise InputError(
            f"net.bus, index {some(grid.buses.index[reached & ~bus_on])}, column in_service: runpp cannot solve the "
            "buses cut off behind it. Take the trafos and impedances at this bus out of service too."
        )


def _report_dead_units(grid: Grid) -> None:
    on, links = grid.intact.unit_on, grid.links
    if (half := on[links.sender] != on[links.receiver]).any():
        names = unit_names(grid.units, links.sender[half])
        raise InputError(f"{names}: one end is cut off from every slack. Give its island a slack, or switch it off.")
    if len(dead := np.flatnonzero(grid.units.in_service & ~on)):
        load_mw = -(grid.setpoints.p * grid.units.is_load)[dead].sum() * grid.base_mva + 0.0
        warn(f"Cut off from every slack and left out: {unit_names(grid.units, dead)} ({load_mw:.6g} MW of load).")
