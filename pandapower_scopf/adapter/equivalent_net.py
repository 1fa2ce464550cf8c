"""Build an ordinary pandapower net from an active region and the REI equivalent of the rest."""

from __future__ import annotations

import copy
import json

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.create import create_buses, create_gens, create_impedances, create_loads, create_shunts
from pandapower.results import get_relevant_elements

from pandapower_scopf.adapter.constraints import CONSTRAINTS
from pandapower_scopf.adapter.default_limits import spell_out_limits
from pandapower_scopf.adapter.interfaces import INTERFACES
from pandapower_scopf.adapter.results import write_voltages
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.adapter.write import allow_enough_iterations, start_from_results
from pandapower_scopf.compression.rei import Equivalent
from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.powerflow.power_flow import Flow

BUS_COLUMNS = ["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]
MARKED_TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "shunt", "gen", "sgen", "load", "ext_grid")
UNRATED_MVA = 1e10  # runopp takes an impedance's sn_mva for its limit, but none from here on
WEAK_COUPLING = 1e-5  # relative to both nodes' own admittance


def keep_whole_elements(grid: Grid, kept: Array) -> Array:
    """Extend `kept` so that no table row is half inside: by star points, loose line ends, dclines and their buses."""
    branches, wiring = grid.branches, grid.intact.wiring
    element = np.unique(np.rec.fromarrays([branches.element, branches.index]), return_inverse=True)[1]
    element = np.repeat(element, 2)
    is_real = (grid.buses.index[branches.buses] >= 0).ravel()
    bus_node, end_node = wiring.bus_node[branches.buses].ravel(), wiring.branch_nodes.ravel()
    is_inner = ~is_real | (end_node != bus_node)
    link_nodes = wiring.unit_node[np.column_stack([grid.links.sender, grid.links.receiver])]
    kept = kept.copy()
    n_kept_before = 0
    while kept.sum() > n_kept_before:
        n_kept_before = kept.sum()
        entered = mask_of(element[is_inner & kept[end_node]], len(element))
        kept[bus_node[is_real & entered[element]]] = True
        left = mask_of(element[is_real & ~kept[bus_node]], len(element))
        kept[end_node[~left[element]]] = True
        kept[link_nodes[kept[link_nodes].any(axis=1)]] = True
    return kept


def build_equivalent_net(
    net: pandapowerNet, grid: Grid, flow: Flow, kept: Array, equivalent: Equivalent
) -> pandapowerNet:
    """Return a net of the `kept` nodes and the equivalent, with the voltages of `flow` as its start."""
    is_kept = kept[grid.intact.wiring.bus_node[: len(net.bus)]]
    solved = copy.copy(net)
    spell_out_limits(solved)
    write_voltages(solved, grid, flow.voltage)
    small = _copy_part(solved, net.bus.index[is_kept])
    # pandapower refuses to add rows to a table with a boolean column that it does not know.
    flags = {name: small[name].select_dtypes(bool).columns for name in MARKED_TABLES}
    for name, columns in flags.items():
        small[name] = small[name].astype(dict.fromkeys(columns, object))
    first_bus = np.zeros(len(kept), np.int64)
    first_bus[grid.intact.wiring.bus_node[: len(net.bus)][::-1]] = net.bus.index[::-1]
    rei_buses = _add_rei_nodes(small, net, grid, flow, equivalent)
    buses = np.concatenate([first_bus[equivalent.boundary], rei_buses])
    voltage = np.concatenate([flow.voltage[equivalent.boundary], equivalent.voltage])
    _add_admittances(small, net, buses, equivalent.y * grid.base_mva, voltage)
    for name, columns in flags.items():
        for column in columns:
            small[name][column] = Table(small, name).flag(column, False)
        real = net[name].index[~Table(net, name).flag("equivalent", False)]  # the net may itself be an equivalent
        small[name]["equivalent"] = ~small[name].index.isin(real)

    small["res_bus"] = small.res_bus.reindex(small.bus.index)
    small.res_bus.loc[rei_buses, "vm_pu"] = np.abs(equivalent.voltage)
    small.res_bus.loc[rei_buses, "va_degree"] = np.angle(equivalent.voltage, deg=True)
    # The equivalent's branches shift phases in ways that runpp's DC start cannot follow.
    start_from_results(small)
    small.user_pf_options.update(enforce_q_lims=grid.enforce_q_lims, distributed_slack=grid.distributed_slack)
    small.user_pf_options.update(allow_enough_iterations(small, grid))
    small["compression_factor"] = float(1 - is_kept.sum() / len(is_kept))
    return small


def _copy_part(net: pandapowerNet, buses: pd.Index) -> pandapowerNet:
    """Return a deep copy of the net with only these buses, and the rows that lie wholly on them."""
    part = copy.copy(net)
    for name, table in net.items():
        if name.startswith("res_scopf_") or name in ("res_cost", "output_writer", "_from_ppc_lookups"):
            del part[name]
        elif name.startswith("_ppc"):
            part[name] = None
        elif name in ("controller", "measurement", "group"):
            part[name] = table.iloc[:0]
        elif isinstance(table, pd.DataFrame) and len(columns := table.columns.intersection(BUS_COLUMNS)):
            part[name] = table[table[columns].isin(buses).all(axis=1)]
    part["bus"] = net.bus.loc[buses]
    for name, tables in (
        ("switch", {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}),
        ("poly_cost", {}),
        ("pwl_cost", {}),
    ):
        rows = part[name]
        stays = np.zeros(len(rows), bool)
        for kind in rows.et.unique():
            stays |= ((rows.et == kind) & rows.element.isin(part[tables.get(kind, kind)].index)).to_numpy()
        part[name] = rows[stays]
    for listing in (INTERFACES, CONSTRAINTS):
        listing.keep_whole(part, net)
    for name in get_relevant_elements("pf"):
        part[f"res_{name}"] = net[f"res_{name}"].reindex(part[name].index)
    return copy.deepcopy(part)


def _find_new_indices(table: pd.DataFrame, count: int) -> Array:
    """Return indices beyond those of the full net's table, so that none comes to mean another element."""
    return (table.index.max() + 1 if len(table) else 0) + np.arange(count)


def _add_rei_nodes(small: pandapowerNet, net: pandapowerNet, grid: Grid, flow: Flow, equivalent: Equivalent) -> Array:
    """Add a bus for each REI node, and return their indices.

    A node that holds its voltage or shares the imbalance gets a gen, and any other a load.
    """
    buses = _find_new_indices(net.bus, len(equivalent.s))
    if not len(buses):
        return buses
    names = np.array([f"REI node {number}" for number in range(len(buses))])
    create_buses(small, len(buses), vn_kv=net.bus.vn_kv.max(), index=buses, name=names)
    small.bus.loc[buses, small.bus.columns.intersection(["min_vm_pu", "max_vm_pu"])] = np.nan
    small.bus.loc[buses, "geo"] = _place_rei_nodes(net, grid, equivalent)
    weight = equivalent.share_slack()
    s_mva, holds = equivalent.s * grid.base_mva, equivalent.find_regulating() | (weight > 0)
    response = flow.equations.response
    imbalance_mw = (flow.balancing_p() - grid.setpoints.p[response.balancing]).sum() * grid.base_mva
    if holds.any():
        create_gens(
            small,
            buses[holds],
            p_mw=(s_mva.real - weight * imbalance_mw)[holds],
            vm_pu=np.abs(equivalent.voltage[holds]),
            slack_weight=weight[holds] * grid.intact.slack_weight.sum(),
            name=names[holds],
            index=_find_new_indices(net.gen, holds.sum()),
            controllable=False,
        )
    if not holds.all():
        index = _find_new_indices(net.load, (~holds).sum())
        create_loads(small, buses[~holds], -s_mva.real[~holds], -s_mva.imag[~holds], name=names[~holds], index=index)
    return buses


def _add_admittances(small: pandapowerNet, net: pandapowerNet, buses: Array, y_mva: Array, voltage: Array) -> None:
    """Add the equivalent's admittance matrix between `buses`, as impedances for its strong couplings and shunts."""
    own = np.abs(np.diag(y_mva))
    strong = np.minimum(np.abs(y_mva), np.abs(y_mva.T)) > WEAK_COUPLING * np.minimum.outer(own, own)
    np.fill_diagonal(strong, False)
    start, end = np.nonzero(np.triu(strong))
    if len(start):
        z_ft, z_tf = -UNRATED_MVA / y_mva[start, end], -UNRATED_MVA / y_mva[end, start]
        create_impedances(
            small,
            buses[start],
            buses[end],
            rft_pu=z_ft.real,
            xft_pu=z_ft.imag,
            rtf_pu=z_tf.real,
            xtf_pu=z_tf.imag,
            sn_mva=UNRATED_MVA,
            name="REI branch",
            index=_find_new_indices(net.impedance, len(start)),
        )
    # The shunts also draw what the weak couplings carried, so the net stays exact without those.
    shunt = np.where(strong, y_mva, 0).sum(axis=1) + np.where(strong, 0, y_mva) @ voltage / voltage
    if len(buses):
        index = _find_new_indices(net.shunt, len(buses))
        create_shunts(small, buses, q_mvar=-shunt.imag, p_mw=shunt.real, name="REI shunt", index=index)


def _place_rei_nodes(net: pandapowerNet, grid: Grid, equivalent: Equivalent) -> list[str | None]:
    """Return each REI node's GeoJSON point, amid the buses that it stands for."""
    position = np.full((grid.intact.n_nodes, 2), np.nan)
    placed = net.bus.geo.map(lambda geo: isinstance(geo, str) and "coordinates" in geo).to_numpy(bool)
    if placed.any():
        points = [json.loads(geo)["coordinates"][:2] for geo in net.bus.geo[placed]]
        position[grid.intact.wiring.bus_node[: len(net.bus)][placed]] = points
    known = ~np.isnan(position[:, 0])
    if not known.any():
        return [None] * len(equivalent.s)
    position[~known] = position[known].mean(axis=0)
    return [
        json.dumps({"coordinates": point.tolist(), "type": "Point"}) for point in equivalent.find_members() @ position
    ]
