"""Buses, switches and branches from their tables."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, get_args

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.admittances import Admittances, as_series, as_shunts, characteristic_rows
from pandapower_scopf.adapter.facts import base_ohm, devices, ssc_siemens, thyristor_siemens
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.elements import Branches, Buses, Switches
from pandapower_scopf.options import FlowLimit

RATED_TABLES = ("line", "trafo", "trafo3w", "impedance")
WINDINGS = ("hv", "mv", "lv")
NEEDED_COLUMNS = {
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    "trafo": ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
    "trafo3w": (
        *(f"{name}_{side}_percent" for name in ("vk", "vkr") for side in WINDINGS),
        *("pfe_kw", "i0_percent", "shift_mv_degree", "shift_lv_degree"),
    ),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "gf_pu", "bf_pu", "gt_pu", "bt_pu"),
    "xward": ("r_ohm", "x_ohm"),
}
POSITIVE_COLUMNS = {
    "bus": ("vn_kv",),
    "line": ("parallel", "df"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    "trafo3w": tuple(name.format(side) for name in ("sn_{}_mva", "vn_{}_kv") for side in WINDINGS),
    "impedance": ("sn_mva",),
}
TAP_COLUMNS = ("pos", "neutral", "step_percent", "step_degree")
OPTIONAL_COLUMNS = {
    "trafo": tuple(f"{changer}_{name}" for changer in ("tap", "tap2") for name in TAP_COLUMNS),
    "trafo3w": tuple(f"tap_{name}" for name in TAP_COLUMNS),
    "switch": ("z_ohm",),
}


def check_branch_tables(net: pandapowerNet) -> None:
    """Names the faulty cell before pandapower's builder turns it into an obscure error."""
    for name, columns in POSITIVE_COLUMNS.items():
        for column in columns:
            Table(net, name).positive(column)
    for name, columns in OPTIONAL_COLUMNS.items():
        table = Table(net, name)
        for column in columns:
            table.number(column)
    for name, columns in NEEDED_COLUMNS.items():
        table = Table(net, name)
        for column in columns:
            table.required(column)
        for column in table.frame.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]):
            table.bus(column)
        if (from_table := table.flag("tap_dependency_table", False) & table.in_service).any():
            characteristic_rows(table, from_table, "tap_pos", "trafo_characteristic_table")
    switch = Table(net, "switch")
    switch.bus()
    switch.flag("closed", None)
    kinds = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
    switch.reject(~np.isin(switch.text("et"), list(kinds)), "et", f"must be one of {', '.join(kinds)}.")
    for kind, name in kinds.items():
        switch.rows_in("element", name, switch.text("et") == kind)


def star_buses(net: pandapowerNet) -> Array:
    return len(net.bus) + np.arange(len(net.trafo3w))


def xward_buses(net: pandapowerNet) -> Array:
    return len(net.bus) + len(net.trafo3w) + np.arange(len(net.xward))


def ssc_buses(net: pandapowerNet) -> Array:
    return len(net.bus) + len(net.trafo3w) + len(net.xward) + np.arange(len(net.ssc))


def read_buses(net: pandapowerNet) -> Buses:
    bus, trafo3w, xward = (Table(net, name) for name in ("bus", "trafo3w", "xward"))
    vn_kv, ssc = bus.number("vn_kv"), devices(net, "ssc", controllable=False)
    return Buses(
        index=np.concatenate([bus.index, np.full(len(trafo3w) + len(xward) + len(ssc), -1)]),
        vn_kv=np.concatenate([vn_kv, vn_kv[trafo3w.bus("hv_bus")], vn_kv[xward.bus()], vn_kv[ssc.bus()]]),
        in_service=np.concatenate([bus.in_service, trafo3w.in_service, xward.in_service, ssc.in_service]),
    )


def rated_by_power(table: Table, flow_limit: FlowLimit | None) -> Array:
    """By row. The option, where it is given, overrides the rows' own units."""
    own = table.text("flow_limit")
    table.reject(~np.isin(own, ("", *get_args(FlowLimit))), "flow_limit", "must be 'current', 'power' or empty.")
    return own == "power" if flow_limit is None else np.full(len(table), flow_limit == "power")


def read_branches(admittances: Admittances, buses: Buses, flow_limit: FlowLimit | None) -> Branches:
    net, base_mva = admittances.net, admittances.base_mva
    series = admittances.series()
    by_power = {name: rated_by_power(Table(net, name), flow_limit) for name in RATED_TABLES}
    for name in ("trafo", "trafo3w"):
        by_power[name] |= admittances.options["trafo_loading"] == "power"
    parts: list[dict[str, Any]] = []

    def add(table: Table, ends: list[Array], y: Array, rating_mva: Any = 0.0) -> None:
        table.reject(~np.isfinite(y).all(axis=(1, 2)), "of its impedance", "gives no finite admittance. " + hint)
        parts.append(
            {
                "element": np.full(len(table), table.name),
                "index": table.index,
                "buses": np.column_stack(ends),
                "y": np.where(table.in_service[:, None, None], y, 0),
                "in_service": table.in_service,
                "circuits": table.number("parallel", 1.0) if table.name in ("line", "trafo") else np.ones(len(table)),
                "rating": np.nan_to_num(np.broadcast_to(rating_mva, (2, len(table))).T / base_mva, posinf=0.0),
                "rated_by_power": by_power.get(table.name, np.zeros(len(table), bool)),
            }
        )

    def winding_rating(table: Table, side: str, sn_mva: Array) -> Array:
        bus_kv = buses.vn_kv[table.bus(f"{side}_bus")]
        return np.where(by_power[table.name], sn_mva, sn_mva * bus_kv / table.number(f"vn_{side}_kv"))

    hint = "Use a closed bus-bus switch for a zero impedance, and keep vkr_percent below vk_percent."
    none = np.zeros((0, 2, 2), complex)
    line, trafo, trafo3w, impedance, shunt, ward, xward = (
        Table(net, name) for name in ("line", "trafo", "trafo3w", "impedance", "shunt", "ward", "xward")
    )
    ends = [line.bus("from_bus"), line.bus("to_bus")]
    max_i_ka = line.not_negative("max_i_ka") * line.number("df") * line.number("parallel")
    add(line, ends, series.get("line", none), np.sqrt(3) * max_i_ka * buses.vn_kv[np.array(ends)])

    sn_mva = trafo.number("sn_mva") * trafo.number("df") * trafo.number("parallel")
    rating = [winding_rating(trafo, side, sn_mva) for side in ("hv", "lv")]
    add(trafo, [trafo.bus("hv_bus"), trafo.bus("lv_bus")], series.get("trafo", none), rating)

    star = star_buses(net)
    for side, y in zip(WINDINGS, np.split(series.get("trafo3w", none), 3), strict=True):
        outward = 1 if side == "hv" else -1
        rating = [winding_rating(trafo3w, side, trafo3w.number(f"sn_{side}_mva")), np.zeros(len(star))]
        add(trafo3w, [trafo3w.bus(f"{side}_bus"), star][::outward], y, rating[::outward])

    ends = [impedance.bus("from_bus"), impedance.bus("to_bus")]
    add(impedance, ends, series.get("impedance", none), impedance.number("sn_mva"))
    add(xward, [xward.bus(), xward_buses(net)], series.get("xward", none))
    switch = Table(net, "switch", admittances.impedance_switches)
    add(switch, [switch.bus(), switch.bus("element")], series.get("switch", none))

    svc, ssc, tcsc = (devices(net, name, controllable=False) for name in ("svc", "ssc", "tcsc"))
    with np.errstate(invalid="ignore"):
        add(svc, [svc.bus()] * 2, as_shunts(thyristor_siemens(svc) * base_ohm(svc, base_mva)))
        add(ssc, [ssc.bus(), ssc_buses(net)], as_series(ssc_siemens(ssc) * base_ohm(ssc, base_mva)))
        ends = [tcsc.bus("from_bus"), tcsc.bus("to_bus")]
        add(tcsc, ends, as_series(thyristor_siemens(tcsc) * base_ohm(tcsc, base_mva, "from_bus")))

    add(shunt, [shunt.bus()] * 2, admittances.shunts())
    for table in (ward, xward):
        add(table, [table.bus()] * 2, as_shunts((table.required("pz_mw") - 1j * table.required("qz_mvar")) / base_mva))
    if admittances.options["trafo3w_losses"].lower() == "star":
        add(trafo3w, [star, star], admittances.star_point_losses())
    return Branches(**joined(Branches, parts))


def read_switches(admittances: Admittances, branches: Branches) -> Switches:
    table = Table(admittances.net, "switch")
    kind, bus, closed = table.text("et"), table.bus(), table.flag("closed", None)
    fuses = (kind == "b") & ~(table.number("z_ohm") > 0)
    branch_end, branch = np.full(len(table), -1), np.full(len(table), -1)
    branch[admittances.impedance_switches] = np.flatnonzero(branches.element == "switch")
    element = table.frame.element.to_numpy(np.int64)
    for code, name in (("l", "line"), ("t", "trafo"), ("t3", "trafo3w")):
        if (chosen := kind == code).any():
            rows = np.flatnonzero(branches.element == name).tolist()
            ends = {(branches.index[row], branches.buses[row, end]): 2 * row + end for row in rows for end in (0, 1)}
            branch_end[chosen] = [ends.get(key, -1) for key in zip(element[chosen], bus[chosen], strict=True)]
            table.reject(chosen & (branch_end < 0), "bus", f"is not a bus of its {name}. Correct it.")
    return Switches(
        index=table.index,
        closed=closed,
        buses=np.where(fuses[:, None], np.column_stack([bus, table.rows_in("element", "bus", fuses)]), -1),
        branch_end=branch_end,
        branch=branch,
        open_end_drops_branch=bool(admittances.options["neglect_open_switch_branches"]),
    )


def joined(kind: Any, parts: list[dict[str, Any]]) -> dict[str, Array]:
    """The fields of a dataclass of arrays, concatenated over its parts."""
    return {field.name: np.concatenate([part[field.name] for part in parts]) for field in fields(kind)}
