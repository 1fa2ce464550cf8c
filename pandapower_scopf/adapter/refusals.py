"""Refuse nets that are not modelled, or that runpp cannot solve or reproduce."""

from __future__ import annotations

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.branches import check_branch_tables
from pandapower_scopf.adapter.facts import check_facts
from pandapower_scopf.adapter.table import Table, some, unit_names
from pandapower_scopf.adapter.write import unweighted_slack_gens
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.elements import Units
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.network import Network, connect_branches, label_components

DC_TABLES = ("vsc", "vsc_stacked", "vsc_bipolar", "bus_dc", "line_dc", "load_dc", "source_dc")
UNSUPPORTED_PF_OPTIONS = ("tdpf", "enforce_p_lims")
UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "asymmetric_load", "asymmetric_sgen")


def check_tables(net: pandapowerNet) -> None:
    """Refuse what shows in the tables alone, before a grid is built from them."""
    for name in DC_TABLES:
        if name in net:
            table = Table(net, name)
            problem = f"{name} is not modelled (DC grids are not). Replace it or take it out of service."
            table.reject(table.in_service, "in_service", problem)
    for option in UNSUPPORTED_PF_OPTIONS:
        if (net.get("user_pf_options") or {}).get(option):
            raise InputError(f"net.user_pf_options sets {option}, which is not modelled. Remove that option.")
    check_branch_tables(net)
    check_facts(net)
    for name in (*UNIT_TABLES, "shunt"):
        Table(net, name).bus()
    gen = Table(net, "gen")
    if not Table(net, "ext_grid").in_service.any() and not (gen.flag("slack", False) & gen.in_service).any():
        raise InputError("The net has no slack. Put an ext_grid in service, or set slack=True on a gen.")


def check_compensators(units: Units, intact: Network) -> None:
    """Refuse an svc or ssc that regulates the same node as another unit."""
    regulating, node = units.regulates & intact.unit_on, intact.wiring.unit_node
    compensators = regulating & np.isin(units.element, ("svc", "ssc"))
    shared_nodes = node[compensators & (np.bincount(node, regulating)[node] > 1)]
    if len(shared_nodes):
        crowded = shared_nodes[0]
        raise InputError(
            f"{unit_names(units, np.flatnonzero(regulating & (node == crowded)))} hold the voltage of one bus, which "
            "runpp cannot solve with an svc or ssc among them. Set its controllable to False, or give it its own bus."
        )


def check_grid(net: pandapowerNet, grid: Grid, optimise: bool) -> None:
    """Refuse what shows only once the nodes and islands are known."""
    _check_slacks(net, grid)
    if optimise:
        _check_buses_out_of_service(grid)
    on, links = grid.intact.unit_on, grid.links
    if (half := on[links.sender] != on[links.receiver]).any():
        names = unit_names(grid.units, links.sender[half])
        raise InputError(f"{names}: one end is cut off from every slack. Give its island a slack, or switch it off.")


def _check_slacks(net: pandapowerNet, grid: Grid) -> None:
    """Refuse a grid without a slack, or with slacks on one node that differ."""
    intact, units = grid.intact, grid.units
    slacks = np.flatnonzero(intact.slack)
    if not len(slacks):
        raise InputError("The net has no slack: its ext_grids and slack gens are on buses out of service.")
    node = intact.wiring.unit_node[slacks]
    for shared in np.flatnonzero(np.bincount(node) > 1):
        rows = slacks[node == shared]
        settings = {(units.element[row], units.va[row]) for row in rows}
        weights = {net[units.element[row]].slack_weight[units.index[row]] for row in rows}
        if len(settings) > 1 or (len(weights) > 1 and not grid.distributed_slack):
            raise InputError(
                f"The slacks {unit_names(units, rows)} share a bus but differ in kind, va_degree or slack_weight, "
                "so runpp cannot reproduce a dispatch. Keep one slack there."
            )
    if grid.distributed_slack:
        _check_distributed_slack(net, grid)


def _check_distributed_slack(net: pandapowerNet, grid: Grid) -> None:
    """Refuse the grids on which runpp's distributed slack fails."""
    intact = grid.intact
    if len(np.unique(intact.island[intact.wiring.unit_node[intact.slack]])) > 1:
        raise InputError("distributed_slack needs a single island, as in runpp. Study each island on its own.")
    if not intact.slack_weight.any():
        raise InputError("distributed_slack needs a slack_weight above zero in net.gen or net.ext_grid.")
    if len(gens := unweighted_slack_gens(net, grid)):
        raise InputError(
            f"The slacks {unit_names(grid.units, gens)} share a bus and have no slack_weight, so runpp ignores their "
            "p_mw. Give them weights, or keep slack=True on one of them."
        )
    _check_xward_buses(grid)
    check_tcscs(grid, intact)
    check_xward_numbering(net)


def check_xward_numbering(net: pandapowerNet) -> None:
    """Refuse an xward beside gaps in the bus index.

    runpp's distributed slack takes the index of an xward's inner bus for its position.
    """
    if net.xward.in_service.any() and net.bus.index.max() >= len(net.bus):
        raise InputError(
            "runpp's distributed_slack cannot solve a net with an xward and gaps in net.bus.index. Call "
            "pandapower.toolbox.replace_xward_by_internal_elements(net) first."
        )


def check_tcscs(grid: Grid, network: Network, when: str = "") -> None:
    """Refuse the tcscs on which runpp's distributed slack fails. `when` begins the message."""
    nodes, unit_node = network.wiring.branch_nodes, network.wiring.unit_node
    is_on = network.branch_share > 0
    is_tcsc = is_on & (grid.branches.element == "tcsc")
    if not (grid.distributed_slack and is_tcsc.any()):
        return
    # runpp's Jacobian has a tcsc's derivative by the slack's angle in the column of the imbalance.
    if (rows := is_tcsc & np.isin(nodes, unit_node[network.slack]).any(axis=1)).any():
        raise InputError(
            f"{when}net.tcsc {some(grid.branches.index[rows])} ends at a slack's bus, where runpp's distributed_slack "
            "diverges or finds a false solution. Give it a bus of its own, behind a switch with a small z_ohm."
        )
    # runpp's search for the units that share does not pass through a tcsc.
    part = label_components(network.n_nodes, nodes[is_on & ~is_tcsc])
    if len(np.unique(part[unit_node[network.slack | (network.slack_weight > 0)]])) > 1:
        rows = is_tcsc & (part[nodes[:, 0]] != part[nodes[:, 1]])
        raise InputError(
            f"{when}net.tcsc {some(grid.branches.index[rows])} is the only link between units with a slack_weight, "
            "across which runpp's distributed_slack shares nothing. Replace it by an impedance."
        )


def _check_xward_buses(grid: Grid) -> None:
    """Refuse an xward that shares its node with another xward or a regulating unit, under a distributed slack."""
    units, node = grid.units, grid.intact.wiring.unit_node
    is_xward = grid.intact.unit_on & (units.element == "xward")
    rivals = is_xward | (grid.intact.unit_on & units.regulates & ~np.isin(units.element, ("svc", "ssc")))
    shared_nodes = node[is_xward & (np.bincount(node, rivals)[node] > 1)]
    if len(shared_nodes):
        crowded = shared_nodes[0]
        raise InputError(
            f"{unit_names(units, np.flatnonzero(rivals & (node == crowded)))} share a bus, which runpp's "
            "distributed_slack cannot solve. Give the xward a bus of its own, behind a switch with a small z_ohm."
        )


def _check_buses_out_of_service(grid: Grid) -> None:
    """Refuse a bus out of service that cuts off others behind a trafo or an impedance.

    runpp's search for islands passes through such a bus, and then fails on the unfed buses behind it.
    """
    branches, intact, bus_on = grid.branches, grid.intact, grid.buses.in_service
    switched_on, loose = connect_branches(branches, grid.switches, grid.switches.closed, np.ones_like(bus_on))
    passed = switched_on & ~loose.any(axis=1) & ((branches.element != "line") | bus_on[branches.buses].all(axis=1))
    node = intact.wiring.bus_node
    part = label_components(intact.n_nodes, node[branches.buses[passed]])
    reached = np.isin(part, part[intact.live])[node] & ~intact.live[node] & (grid.buses.index >= 0)
    if (reached & bus_on).any():
        raise InputError(
            f"net.bus, index {some(grid.buses.index[reached & ~bus_on])}, column in_service: runpp cannot solve the "
            "buses cut off behind it. Take the trafos and impedances at this bus out of service too."
        )
