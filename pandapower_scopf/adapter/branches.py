"""Read buses, switches and branches from their tables."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import fields
from typing import Any, get_args

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.admittances import Admittances, as_series, as_shunts, find_characteristic_rows
from pandapower_scopf.adapter.facts import (
    compute_base_ohm,
    compute_ssc_siemens,
    compute_thyristor_siemens,
    select_devices,
)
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
    """Name a faulty cell before pandapower's builder turns it into an obscure error."""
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
            find_characteristic_rows(table, from_table, "tap_pos", "trafo_characteristic_table")
    switch = Table(net, "switch")
    switch.bus()
    switch.flag("closed", None)
    kinds = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
    switch.reject(~np.isin(switch.text("et"), list(kinds)), "et", f"must be one of {', '.join(kinds)}.")
    for kind, name in kinds.items():
        switch.rows_in("element", name, switch.text("et") == kind)


def number_star_buses(net: pandapowerNet) -> Array:
    """Return the positions in `Buses` of the trafo3ws' star points."""
    return len(net.bus) + np.arange(len(net.trafo3w))


def number_xward_buses(net: pandapowerNet) -> Array:
    """Return the positions in `Buses` of the xwards' inner buses."""
    return len(net.bus) + len(net.trafo3w) + np.arange(len(net.xward))


def number_ssc_buses(net: pandapowerNet) -> Array:
    """Return the positions in `Buses` of the sscs' inner buses."""
    return len(net.bus) + len(net.trafo3w) + len(net.xward) + np.arange(len(net.ssc))


def read_buses(net: pandapowerNet) -> Buses:
    """Read the net's buses, and append the inner ones of trafo3ws, xwards and sscs."""
    bus, trafo3w, xward = (Table(net, name) for name in ("bus", "trafo3w", "xward"))
    vn_kv, ssc = bus.number("vn_kv"), select_devices(net, "ssc", controllable=False)
    return Buses(
        index=np.concatenate([bus.index, np.full(len(trafo3w) + len(xward) + len(ssc), -1)]),
        vn_kv=np.concatenate([vn_kv, vn_kv[trafo3w.bus("hv_bus")], vn_kv[xward.bus()], vn_kv[ssc.bus()]]),
        in_service=np.concatenate([bus.in_service, trafo3w.in_service, xward.in_service, ssc.in_service]),
    )


def is_rated_by_power(table: Table, flow_limit: FlowLimit | None) -> Array:
    """Tell by row whether the rating is a power, and not a current. The option overrides the rows' own column."""
    own = table.text("flow_limit")
    table.reject(~np.isin(own, ("", *get_args(FlowLimit))), "flow_limit", "must be 'current', 'power' or empty.")
    return own == "power" if flow_limit is None else np.full(len(table), flow_limit == "power")


def read_branches(admittances: Admittances, buses: Buses, flow_limit: FlowLimit | None) -> Branches:
    """Read every admittance of the net. Other modules rely on the order within each table's branches."""
    reader = _BranchReader(admittances, buses, flow_limit)
    reader.add_lines()
    reader.add_trafos()
    reader.add_trafo3w_windings()
    reader.add_impedances()
    reader.add_facts()
    reader.add_shunts()
    return Branches(**join_fields(Branches, reader.parts))


class _BranchReader:
    """The fields of `Branches`, collected table by table."""

    def __init__(self, admittances: Admittances, buses: Buses, flow_limit: FlowLimit | None) -> None:
        self._admittances = admittances
        self._net = admittances.net
        self._base_mva = admittances.base_mva
        self._bus_kv = buses.vn_kv
        self._series = defaultdict(lambda: np.zeros((0, 2, 2), complex), admittances.series())
        self._by_power = {name: is_rated_by_power(Table(self._net, name), flow_limit) for name in RATED_TABLES}
        for name in ("trafo", "trafo3w"):
            self._by_power[name] |= admittances.options["trafo_loading"] == "power"
        self.parts: list[dict[str, Any]] = []

    def add_lines(self) -> None:
        """Add the lines, each rated at `sqrt(3) * max_i_ka * df * parallel * vn_kv`."""
        line = Table(self._net, "line")
        ends = [line.bus("from_bus"), line.bus("to_bus")]
        max_i_ka = line.not_negative("max_i_ka") * line.number("df") * line.number("parallel")
        self._add(line, ends, self._series["line"], np.sqrt(3) * max_i_ka * self._bus_kv[np.array(ends)])

    def add_trafos(self) -> None:
        """Add the two-winding trafos, each rated at `sn_mva * df * parallel`."""
        trafo = Table(self._net, "trafo")
        sn_mva = trafo.number("sn_mva") * trafo.number("df") * trafo.number("parallel")
        rating = [self._rate_winding(trafo, side, sn_mva) for side in ("hv", "lv")]
        self._add(trafo, [trafo.bus("hv_bus"), trafo.bus("lv_bus")], self._series["trafo"], rating)

    def add_trafo3w_windings(self) -> None:
        """Add the hv windings, which run to the star point, and then the mv and lv ones, which run from it."""
        trafo3w = Table(self._net, "trafo3w")
        star = number_star_buses(self._net)
        unrated = np.zeros(len(star))
        for side, y in zip(WINDINGS, np.split(self._series["trafo3w"], 3), strict=True):
            rating = self._rate_winding(trafo3w, side, trafo3w.number(f"sn_{side}_mva"))
            bus = trafo3w.bus(f"{side}_bus")
            if side == "hv":
                self._add(trafo3w, [bus, star], y, [rating, unrated])
            else:
                self._add(trafo3w, [star, bus], y, [unrated, rating])

    def add_impedances(self) -> None:
        """Add `net.impedance`, the xwards' inner impedances, and the switches that have one."""
        impedance = Table(self._net, "impedance")
        ends = [impedance.bus("from_bus"), impedance.bus("to_bus")]
        self._add(impedance, ends, self._series["impedance"], impedance.number("sn_mva"))
        xward = Table(self._net, "xward")
        self._add(xward, [xward.bus(), number_xward_buses(self._net)], self._series["xward"])
        switch = Table(self._net, "switch", self._admittances.impedance_switches)
        self._add(switch, [switch.bus(), switch.bus("element")], self._series["switch"])

    def add_facts(self) -> None:
        """Add the svcs, sscs and tcscs. Only those that do not regulate are in service as admittances."""
        net, base_mva = self._net, self._base_mva
        svc, ssc, tcsc = (select_devices(net, name, controllable=False) for name in ("svc", "ssc", "tcsc"))
        with np.errstate(invalid="ignore"):
            self._add(svc, [svc.bus()] * 2, as_shunts(compute_thyristor_siemens(svc) * compute_base_ohm(svc, base_mva)))
            self._add(
                ssc,
                [ssc.bus(), number_ssc_buses(net)],
                as_series(compute_ssc_siemens(ssc) * compute_base_ohm(ssc, base_mva)),
            )
            ends = [tcsc.bus("from_bus"), tcsc.bus("to_bus")]
            self._add(
                tcsc, ends, as_series(compute_thyristor_siemens(tcsc) * compute_base_ohm(tcsc, base_mva, "from_bus"))
            )

    def add_shunts(self) -> None:
        """Add `net.shunt`, the constant impedances of wards and xwards, and the iron losses at star points."""
        shunt = Table(self._net, "shunt")
        self._add(shunt, [shunt.bus()] * 2, self._admittances.shunts())
        for name in ("ward", "xward"):
            table = Table(self._net, name)
            admittance = (table.required("pz_mw") - 1j * table.required("qz_mvar")) / self._base_mva
            self._add(table, [table.bus()] * 2, as_shunts(admittance))
        if self._admittances.options["trafo3w_losses"].lower() == "star":
            star = number_star_buses(self._net)
            self._add(Table(self._net, "trafo3w"), [star, star], self._admittances.star_point_losses())

    def _add(self, table: Table, ends: list[Array], y: Array, rating_mva: Any = 0.0) -> None:
        """Add one branch for each row of the table. `rating_mva` goes by end and row, or is the same for both ends."""
        hint = "Use a closed bus-bus switch for a zero impedance, and keep vkr_percent below vk_percent."
        table.reject(~np.isfinite(y).all(axis=(1, 2)), "of its impedance", f"gives no finite admittance. {hint}")
        rating = np.broadcast_to(rating_mva, (2, len(table))).T / self._base_mva
        self.parts.append(
            {
                "element": np.full(len(table), table.name),
                "index": table.index,
                "buses": np.column_stack(ends),
                "y": np.where(table.in_service[:, None, None], y, 0),
                "in_service": table.in_service,
                "circuits": table.number("parallel", 1.0) if table.name in ("line", "trafo") else np.ones(len(table)),
                "rating": np.nan_to_num(rating, posinf=0.0),
                "rated_by_power": self._by_power.get(table.name, np.zeros(len(table), bool)),
            }
        )

    def _rate_winding(self, table: Table, side: str, sn_mva: Array) -> Array:
        """Return a winding's rating in MVA at 1 pu of its bus. A rated current scales with `bus kV / winding kV`."""
        bus_kv = self._bus_kv[table.bus(f"{side}_bus")]
        return np.where(self._by_power[table.name], sn_mva, sn_mva * bus_kv / table.number(f"vn_{side}_kv"))


def read_switches(admittances: Admittances, branches: Branches) -> Switches:
    """Read what each switch acts on: two buses that it fuses, a branch end, or its own impedance."""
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


def join_fields(kind: Any, parts: list[dict[str, Any]]) -> dict[str, Array]:
    """Return the fields of a dataclass of arrays, each concatenated over the parts."""
    return {field.name: np.concatenate([part[field.name] for part in parts]) for field in fields(kind)}
