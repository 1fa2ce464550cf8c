"""Read generators, loads and every other injection from their tables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.branches import join_fields, number_ssc_buses, number_xward_buses
from pandapower_scopf.adapter.curves import Curve, as_curves, read_curves
from pandapower_scopf.adapter.dclines import read_dclines
from pandapower_scopf.adapter.facts import compute_base_ohm, select_devices
from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.curves import Curves
from pandapower_scopf.grid.elements import Units
from pandapower_scopf.grid.links import Links
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.options import Options

ZIP_COLUMNS = ("const_i_p_percent", "const_z_p_percent", "const_i_q_percent", "const_z_q_percent")
SCHEDULE_COLUMN = "scheduled_p_mw"
SAME_MW = 1e-6
POWERS = ("p", "q", "p_min", "p_max", "q_min", "q_max", "q_columns", "q_overshoot", "size")
DEFAULTS: dict[str, Any] = {
    "sign": 1.0,
    "is_load": False,
    "regulates": False,
    "slack": False,
    "slack_weight": 0.0,
    "va": np.nan,
    "holds_va": False,
    "controllable": False,
    "holds_vm": False,
    "p_min": -np.inf,
    "p_max": np.inf,
    "q_min": -np.inf,
    "q_max": np.inf,
    "q_overshoot": 0.0,
    "prices_q": False,
    "size": 0.0,
    "resistance": 0.0,
    "zip_rank": -1,
    "p": 0.0,
    "q": 0.0,
    "vm": np.nan,
}
INJECTION_SIGNS = {"sgen": 1.0, "storage": -1.0, "load": -1.0}
RARE_TABLES = ("motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen", "svc", "ssc")


@dataclass(frozen=True)
class UnitSetpoints:
    """The injections and voltage setpoints that the tables give, by unit and in per unit."""

    p: Array
    q: Array
    vm: Array


def typical_mva(net: pandapowerNet) -> float:
    """Return a power of ten near the units' size, as the base. `net.sn_mva` is often 1, which scales the NLP badly."""
    tables = [Table(net, name) for name in ("load", "gen", "sgen", "storage")]
    sizes = np.abs(np.concatenate([table.required("p_mw")[table.in_service] for table in tables]))
    return float(10.0 ** np.round(np.log10(sizes[sizes > 0].mean()))) if sizes.any() else float(net.sn_mva)


def read_units(
    net: pandapowerNet, base_mva: float, start_va: Array, options: Options, optimise: bool
) -> tuple[Units, Links, Curves, UnitSetpoints]:
    """Read all units, the links of dclines, the capability curves that a dispatch follows, and the setpoints.

    `net._options` must hold the power flow options.
    """
    curves = {name: read_curves(Table(net, name)) for name in ("gen", "sgen")}
    parts = [
        _read_ext_grids(net, options, optimise),
        _read_gens(net, curves["gen"], options),
        _read_pq_units(net, "sgen", 1.0, curves["sgen"], options),
        _read_pq_units(net, "storage", -1.0, {}, options),
        _read_pq_units(net, "load", -1.0, {}, options) | _read_zip_shares(net),
    ]
    if any(len(net[name]) for name in RARE_TABLES):  # to read them empty would slow down each period of a study
        parts += [*_read_fixed_units(net, options), *_read_compensators(net, base_mva)]
    dcline = Table(net, "dcline")
    ends, links = read_dclines(dcline, _has_price(dcline, "p"), sum(len(part["index"]) for part in parts), base_mva)
    shared = {"regulates": True, "controllable": True, "q_overshoot": net._options["delta"]}
    parts += [_fill_fields(dcline, **end, **shared, prices_q=_has_price(dcline, "q")) for end in ends if len(dcline)]
    values = join_fields(Units, parts) | join_fields(UnitSetpoints, parts)

    moving = {}
    for name, by_row in curves.items():
        for unit, curve in zip(np.flatnonzero(values["element"] == name)[list(by_row)], by_row.values(), strict=True):
            if optimise and values["controllable"][unit]:
                moving[int(unit)] = curve
                values["q_min"][unit], values["q_max"][unit] = curve.q_mvar[:, 0].min(), curve.q_mvar[:, 1].max()
    for name in POWERS:
        values[name] = values[name] / base_mva
    # A slack that is given no angle keeps the one that runpp starts its bus at.
    values["va"] = np.nan_to_num(np.where(np.isnan(values["va"]), start_va[values["bus"]], values["va"]))
    setpoints = UnitSetpoints(*(values.pop(name) for name in ("p", "q", "vm")))
    return Units(**values), links, as_curves(moving, base_mva), setpoints


def _fill_fields(table: Table, bus: Array | None = None, **values: Any) -> dict[str, Any]:
    """Return the fields of `Units` and `UnitSetpoints` for one table, in MW, with `DEFAULTS` for those not given."""
    part = {name: np.full(len(table), value) for name, value in (DEFAULTS | values).items()}
    for name in ("p", "q", "slack_weight"):
        part[name] = np.where(table.in_service, part[name], 0.0)
    return part | {
        "element": np.full(len(table), table.name),
        "index": table.index,
        "bus": table.bus() if bus is None else bus,
        "in_service": table.in_service,
        "zip_shares": np.zeros((len(table), 4)),
        "q_columns": np.column_stack([part["q_min"], part["q_max"]]),
    }


def _read_power_limits(table: Table, curves: dict[int, Curve], sign: float = 1.0) -> dict[str, Array]:
    """Return the limits of the injections, which are `sign` times the table's powers. Curves are read at `p_mw`."""
    p_min, p_max = np.sort(sign * np.array(table.limits("min_p_mw", "max_p_mw")), axis=0)
    q_min, q_max = np.sort(sign * np.array(table.limits("min_q_mvar", "max_q_mvar")), axis=0)
    for row, curve in curves.items():
        q_min[row], q_max[row] = curve.at(table.frame.p_mw.iloc[row])  # runpp reads it before scaling
    return {"p_min": p_min, "p_max": p_max, "q_min": q_min, "q_max": q_max}


def _read_slack_weights(table: Table, options: Options, optimise: bool = True) -> Array:
    """Return each row's weight in a distributed slack, or zeros without one."""
    if not options.distributed_slack:
        return np.zeros(len(table))
    # `apply` gives an ext_grid that exports a negative weight, and such a net can still be analysed.
    if optimise or table.name != "ext_grid":
        table.not_negative("slack_weight")
    return table.required("slack_weight")


def _read_ext_grids(net: pandapowerNet, options: Options, optimise: bool) -> dict[str, Any]:
    """Read the ext_grids. Their P is always dispatched, and their voltage only if they are `controllable`."""
    table = Table(net, "ext_grid")
    weight = _read_slack_weights(table, options, optimise)
    return _fill_fields(
        table,
        regulates=True,
        slack=True,
        slack_weight=weight,
        p=_read_scheduled_mw(table, weight, options, optimise),
        vm=table.positive("vm_pu"),
        va=np.radians(table.required("va_degree")) if net._options["calculate_voltage_angles"] else np.nan,
        holds_va=~_may_turn(table),
        controllable=True,
        holds_vm=~table.flag("controllable", False),
        **_read_power_limits(table, {}),
    )


def _may_turn(ext_grids: Table) -> Array:
    """Tell by row whether the ext_grid's angle may be dispatched beside other slacks.

    Unless `va_controllable` says, that needs a sign that the user means to dispatch it: `controllable`, or a cost.
    """
    is_dispatched = ext_grids.flag("controllable", False)
    for costs in (Table(ext_grids.net, "poly_cost"), Table(ext_grids.net, "pwl_cost")):
        is_dispatched |= np.isin(ext_grids.index, costs.number("element")[costs.text("et") == "ext_grid"])
    return np.where(is_dispatched, ext_grids.flag("va_controllable", True), ext_grids.flag("va_controllable", False))


def _read_scheduled_mw(table: Table, weight: Array, options: Options, optimise: bool) -> Array | float:
    """Return the P setpoints that `read_case` gives its ext_grids, where a distributed slack would lose them."""
    if not options.distributed_slack or SCHEDULE_COLUMN not in table.frame:
        return 0.0
    p_mw, weight = (np.where(table.in_service, values, 0.0) for values in (table.number(SCHEDULE_COLUMN, 0.0), weight))
    table.reject(np.isinf(p_mw), SCHEDULE_COLUMN, "is infinite. Give it a number, or NaN for none.")
    others = [Table(table.net, name) for name in ("gen", "xward")]
    total = weight.sum() + sum(other.required("slack_weight")[other.in_service].sum() for other in others)
    if not total or np.allclose(p_mw, p_mw.sum() * weight / total, rtol=0, atol=SAME_MW):
        return 0.0
    subject = f"the {SCHEDULE_COLUMN} of ext_grid {some(table.index[p_mw != 0])} ({p_mw.sum():.6g} MW)"
    remedy = "With read_case(..., reference='gen'), both keep it."
    if optimise and table.in_service.sum() == 1 and not weight.any():
        # No setting of the other units makes runpp give it an output, so no dispatch with one could be applied.
        warn(f"Without a slack_weight, this study and runpp lose {subject}, and the gens make up for it. {remedy}")
        return 0.0
    if not optimise:
        warn(f"This study keeps {subject}, which runpp(distributed_slack=True) spreads by the weights. {remedy}")
    return p_mw


def _read_gens(net: pandapowerNet, curves: dict[int, Curve], options: Options) -> dict[str, Any]:
    """Read the gens, which are controllable unless they say otherwise."""
    table = Table(net, "gen")
    controllable, p_mw = table.flag("controllable", True), table.required("p_mw") * table.required("scaling")
    return _fill_fields(
        table,
        regulates=True,
        slack=table.flag("slack", False),
        slack_weight=_read_slack_weights(table, options),
        p=p_mw,
        vm=table.positive("vm_pu"),
        controllable=controllable,
        holds_vm=~controllable,
        size=np.maximum(table.number("max_p_mw", table.number("sn_mva", 0.0)), 0.0),
        q_overshoot=net._options["delta"],
        prices_q=_has_price(table, "q"),
        **_read_power_limits(table, curves),
    ) | {"q_columns": np.column_stack(table.limits("min_q_mvar", "max_q_mvar"))}


def _read_pq_units(
    net: pandapowerNet, name: str, sign: float, curves: dict[int, Curve], options: Options
) -> dict[str, Any]:
    """Read the sgens, storages or loads, whose P and Q are given unless they are `controllable`."""
    table = Table(net, name)
    limits = _read_power_limits(table, curves, sign)
    p_mw, q_mvar = _read_injections(table, sign, limits["q_min"], limits["q_max"], options.enforce_q_lims)
    controllable = table.flag("controllable", False)
    return _fill_fields(table, sign=sign, is_load=name == "load", p=p_mw, q=q_mvar, controllable=controllable, **limits)


def _read_injections(
    table: Table, sign: float, min_q_mvar: Array, max_q_mvar: Array, enforce_q_lims: bool
) -> tuple[Array, Array]:
    """Return the MW and Mvar that sgens, storages or loads inject. runpp keeps an sgen within its reactive limits."""
    q_mvar, scaling = table.required("q_mvar"), table.required("scaling") * table.in_service
    if table.name == "sgen" and enforce_q_lims:
        q_mvar = np.clip(q_mvar, min_q_mvar, max_q_mvar)
    return sign * table.required("p_mw") * scaling, sign * q_mvar * scaling


def reread_injections(net: pandapowerNet, grid: Grid) -> Grid:
    """Return the grid with the P and Q of the net's sgens, storages and loads. None may follow a capability curve."""
    p, q = grid.setpoints.p.copy(), grid.setpoints.q.copy()
    for name, sign in INJECTION_SIGNS.items():
        own = grid.units.element == name
        q_range_mvar = grid.units.q_min[own] * grid.base_mva, grid.units.q_max[own] * grid.base_mva
        p_mw, q_mvar = _read_injections(Table(net, name), sign, *q_range_mvar, grid.enforce_q_lims)
        p[own], q[own] = p_mw / grid.base_mva, q_mvar / grid.base_mva
    return replace(grid, setpoints=replace(grid.setpoints, p=p, q=q))


def _read_zip_shares(net: pandapowerNet) -> dict[str, Array]:
    """Return the loads' shares of constant current and impedance, unless runpp is told to ignore them."""
    if not net._options["voltage_depend_loads"]:
        return {}
    table = Table(net, "load")
    shares = np.column_stack([table.required(column) for column in ZIP_COLUMNS]) / 100
    for at in (0, 2):
        too_much = shares[:, at] + shares[:, at + 1] > 1 + 1e-12
        table.reject(too_much, ZIP_COLUMNS[at], f"and {ZIP_COLUMNS[at + 1]} add up to more than 100.")
    return {"zip_shares": shares, "zip_rank": rank_load_buses(net.load["bus"].tolist())}


def rank_load_buses(buses: list[int]) -> Array:
    """Return for each load when runpp visits its bus.

    runpp goes through the buses in the order of a set, and the last of several fused buses sets their ZIP shares.
    """
    rank = {bus: position for position, bus in enumerate(set(buses))}
    return np.array([rank[bus] for bus in buses], np.int64)


def _read_fixed_units(net: pandapowerNet, options: Options) -> list[dict[str, Any]]:
    """Read the motors, wards, xwards and asymmetric units. An xward's inner voltage source is a unit too."""
    motor, ward, xward = (Table(net, name) for name in ("motor", "ward", "xward"))
    p_mw = motor.required("pn_mech_mw") * motor.required("loading_percent") / motor.positive("efficiency_percent")
    p_mw *= motor.required("scaling")
    cos_phi = motor.positive("cos_phi")
    motor.reject(cos_phi > 1, "cos_phi", "must be at most 1.")
    parts = [
        _fill_fields(motor, sign=-1.0, is_load=True, p=-p_mw, q=-np.abs(p_mw) * np.tan(np.arccos(cos_phi.clip(0, 1))))
    ]
    for table, weight in ((ward, 0.0), (xward, _read_slack_weights(xward, options))):
        p_mw, q_mvar = table.required("ps_mw"), table.required("qs_mvar")
        parts.append(_fill_fields(table, sign=-1.0, is_load=p_mw > 0, p=-p_mw, q=-q_mvar, slack_weight=weight))
    parts.append(
        _fill_fields(xward, number_xward_buses(net), regulates=True, holds_vm=True, vm=xward.positive("vm_pu"))
    )
    for name, sign in (("asymmetric_load", -1.0), ("asymmetric_sgen", 1.0)):
        table = Table(net, name)
        power = sum(table.required(f"p_{phase}_mw") + 1j * table.required(f"q_{phase}_mvar") for phase in "abc")
        power = sign * power * table.required("scaling")
        parts.append(_fill_fields(table, sign=sign, is_load=sign < 0, p=power.real, q=power.imag))
    return parts


def _read_compensators(net: pandapowerNet, base_mva: float) -> list[dict[str, Any]]:
    """Read the svcs and sscs that act as units.

    One that regulates holds its bus's voltage without limits. A fixed ssc is a voltage behind its impedance.
    """
    svc, ssc = select_devices(net, "svc", controllable=True), select_devices(net, "ssc", controllable=True)
    fixed = select_devices(net, "ssc", controllable=False)
    holds: dict[str, Any] = {"sign": -1.0, "regulates": True, "holds_vm": True}
    resistance = ssc.required("r_ohm") / compute_base_ohm(ssc, base_mva)
    return [
        _fill_fields(svc, vm=svc.positive("set_vm_pu"), **holds),
        _fill_fields(ssc, vm=ssc.positive("set_vm_pu"), resistance=resistance, **holds),
        _fill_fields(fixed, number_ssc_buses(net), vm=fixed.positive("vm_internal_pu"), **holds),
    ]


def _has_price(table: Table, power: str) -> Array:
    """Tell by row whether a cost depends on its `power`, which is "p" or "q"."""
    if not len(table) or not (len(table.net.poly_cost) or len(table.net.pwl_cost)):
        return np.zeros(len(table), bool)
    poly, pwl = Table(table.net, "poly_cost"), Table(table.net, "pwl_cost")
    unit = "mw" if power == "p" else "mvar"
    sloped = (poly.number(f"c{power}1_eur_per_{unit}", 0) != 0) | (poly.number(f"c{power}2_eur_per_{unit}2", 0) != 0)
    rows = [
        costs.number("element")[chosen & (costs.text("et") == table.name)]
        for costs, chosen in ((poly, sloped), (pwl, pwl.text("power_type") == power))
    ]
    return np.isin(table.index, np.concatenate(rows))


def by_unit(net: pandapowerNet, units: Units, name: str, values: Array, default: float = np.nan) -> Array:
    """Spread one value per row of a table over the units."""
    spread = np.full(len(units.bus), default)
    rows = np.flatnonzero(units.element == name)
    spread[rows] = values[net[name].index.get_indexer(units.index[rows])]
    return spread


def unit_rows(units: Units, name: str, index: Array | list[int]) -> Array:
    """Return the units that these rows of a table are. The table must have one unit for each row."""
    rows = np.flatnonzero(units.element == name)
    return rows[pd.Index(units.index[rows]).get_indexer(index)]
