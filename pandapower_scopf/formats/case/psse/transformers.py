"""Turn transformers into rows of trafo and trafo3w."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.power_flow_options import Trafo3wVoltages, allow_for_rounding
from pandapower_scopf.formats.case.psse.buses import Buses, set_columns
from pandapower_scopf.formats.case.psse.lines import TIE_REACTANCE_PU
from pandapower_scopf.formats.case.psse.rates import read_ratings
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.records import Records
from pandapower_scopf.formats.case.psse.shunts import add_admittances
from pandapower_scopf.formats.case.psse.windings import Winding, read_impedance_pu, read_magnetising_pu, read_winding

SIDES = np.array(["hv", "mv", "lv"], object)
# This share of the impedance lies between winding 1 and the magnetising branch. pandapower cannot take 0.
LEAKAGE_AT_WINDING_1 = 1e-9
STATUS_WITHOUT_WINDING = (4, 2, 3)
# A power flow starts at equal voltages. It diverges if a ratio then makes a leg lose a few times this much.
LARGEST_START_LOSS_PU = 1.0


def add_two_winding(net: pandapowerNet, raw: Raw, buses: Buses) -> None:
    """Create a trafo for each transformer with two windings. Its tap changer is that of winding 1."""
    rows = np.flatnonzero(raw["transformer"]["K"] == 0)
    if not len(rows):
        return
    head = raw["transformer"].where(rows)
    first, second = (read_winding(raw, buses, rows, count) for count in range(2))
    first_is_hv = buses.kv[first.bus] >= buses.kv[second.bus]
    in_service = buses.is_running(head, first.bus, second.bus)
    rating_mva, limits = read_ratings(raw, first.records)
    # The second ratio moves over to winding 1, which leaves the buses' voltages as the rated ones, as in PSS/E.
    z_pu = read_impedance_pu(raw, rows, 1, in_service) * first.correction * second.ratio**2
    allow_for_rounding(net, np.abs(z_pu[in_service]))
    z_percent = z_pu * rating_mva / net.sn_mva * 100
    y_pu = read_magnetising_pu(raw, rows, first)
    is_capacitive = y_pu.imag > 0
    inner_mva = np.where(is_capacitive, 0, y_pu) * (first.ratio / second.ratio) ** 2 * net.sn_mva
    kv = [buses.kv[first.bus] * np.where(first.shifts, first.ratio / second.ratio, 1.0), buses.kv[second.bus]]
    numbers = [buses.number[first.bus], buses.number[second.bus]]
    index = pp.create_transformers_from_parameters(
        net,
        hv_buses=np.where(first_is_hv, *numbers),
        lv_buses=np.where(first_is_hv, *numbers[::-1]),
        sn_mva=rating_mva,
        vn_hv_kv=np.where(first_is_hv, *kv),
        vn_lv_kv=np.where(first_is_hv, *kv[::-1]),
        vkr_percent=z_percent.real,
        vk_percent=np.where(z_percent.imag < 0, -1, 1) * np.abs(z_percent),
        pfe_kw=inner_mva.real * 1e3,
        i0_percent=np.abs(inner_mva) / rating_mva * 100,
        shift_degree=np.where(first_is_hv, 1, -1) * first.degree_beside_tap + 0.0,
        tap_side=np.where(first_is_hv, "hv", "lv").tolist(),
        in_service=in_service,
    )
    columns = buses.branch_columns(head, first.bus, second.bus) | limits | first.tap_columns(1 / second.ratio)
    if inner_mva.any():
        share = np.where(first_is_hv, LEAKAGE_AT_WINDING_1, 1 - LEAKAGE_AT_WINDING_1)
        columns |= {"leakage_resistance_ratio_hv": share, "leakage_reactance_ratio_hv": share}
    set_columns(net.trafo, index, columns | {"source_row": rows + 1})
    _make_extensible(net.trafo)
    _add_magnetising(net, raw, buses, head, np.where(is_capacitive, y_pu, 0), in_service)


def add_three_winding(net: pandapowerNet, raw: Raw, buses: Buses) -> Trafo3wVoltages:
    """Create a trafo3w for each transformer with three windings.

    Return the function that gives the voltages of star points, and of open windings' ends, from those of the buses.
    """
    rows = np.flatnonzero(raw["transformer"]["K"] != 0)
    if not len(rows):
        return lambda bus_pu: {}
    head, each = raw["transformer"].where(rows), np.arange(len(rows))
    windings = [read_winding(raw, buses, rows, count) for count in range(3)]
    bus, status = np.array([winding.bus for winding in windings]), head.code("STAT", 0, 1, 2, 3, 4)
    is_connected = (status != np.array(STATUS_WITHOUT_WINDING)[:, None]) & buses.in_service[bus]
    in_service = (status != 0) & is_connected.any(axis=0)
    order = np.argsort(-buses.kv[bus], axis=0, kind="stable")
    own_legs_pu = _compute_legs_pu(raw, rows, windings, in_service)
    tapped, tap_base = _move_tap_for_stiff_leg(
        windings, own_legs_pu, order[0], _choose_tapped_winding(raw, head, windings)
    )
    has_tap = tapped == np.arange(3)[:, None]

    def by_side(values: np.ndarray | list[np.ndarray]) -> np.ndarray:
        return np.array(values)[order, each]

    ratio = by_side(np.where(has_tap, [w.ratio_beside_tap * tap_base for w in windings], [w.ratio for w in windings]))
    degree = by_side(np.where(has_tap, [w.degree_beside_tap for w in windings], [w.records["ANG"] for w in windings]))
    rating_mva, limits = _read_shared_limits(raw, head, windings)
    # PSS/E expresses a current as MVA at the bus's base voltage, and pandapower at the winding's rated one.
    rating_mva = by_side(rating_mva) * (ratio if raw.header["XFRRAT"][0] > 0 else 1.0)
    legs_pu = by_side(own_legs_pu)
    allow_for_rounding(net, np.abs(legs_pu[:, in_service]))
    following = [1, 2, 0]
    z_percent = (legs_pu + legs_pu[following]) * np.minimum(rating_mva, rating_mva[following]) / net.sn_mva * 100
    is_negative = (z_percent.imag < 0).any(axis=0)
    head.refuse(is_negative & in_service, "has a negative reactance between two windings, which a trafo3w cannot.")
    remark = "a trafo3w has no negative reactance between two windings, so this one out of service has it positive."
    raw.remarks.about(head, is_negative, remark)
    values = {
        "vn_{}_kv": by_side(buses.kv[bus]) * ratio,
        "sn_{}_mva": rating_mva,
        "vk_{}_percent": np.abs(z_percent),
        "vkr_{}_percent": z_percent.real,
    }
    index = pp.create_transformers3w_from_parameters(
        net,
        *by_side(buses.number[bus]),
        **{name.format(side): rows[at] for name, rows in values.items() for at, side in enumerate(SIDES)},
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_mv_degree=degree[0] - degree[1],
        shift_lv_degree=degree[0] - degree[2],
        tap_side=SIDES[np.argmax(order == tapped, axis=0)].tolist(),
        in_service=in_service,
    )
    taps = [winding.tap_columns(1 / tap_base) for winding in windings]
    columns = {name: np.array([tap[name] for tap in taps])[tapped, each] for name in taps[0]}
    set_columns(net.trafo3w, index, buses.branch_columns(head, *bus) | limits | columns | {"source_row": rows + 1})
    _make_extensible(net.trafo3w)
    if (is_open := ~is_connected & in_service).any():
        at = buses.number[bus][is_open]
        # create_switches refuses the kind t3.
        switches = pp.create_switches(net, at, at, "b", closed=False, name="winding out of service")
        set_columns(net.switch, switches, {"et": "t3", "element": np.broadcast_to(index, bus.shape)[is_open]})
    _add_magnetising(net, raw, buses, head, read_magnetising_pu(raw, rows, windings[0]), in_service & is_connected[0])
    turns = np.array([w.ratio * np.exp(1j * np.deg2rad(w.records["ANG"])) for w in windings])

    def voltages_pu(bus_pu: np.ndarray) -> dict[str, np.ndarray]:
        star_pu = _compute_star_voltage_pu(bus_pu[bus] / turns, np.where(is_connected, 1 / own_legs_pu, 0))
        ends_pu = dict(zip(SIDES, star_pu * by_side(turns), strict=True))
        return ends_pu | {"internal": star_pu * ratio[0] * np.exp(1j * np.deg2rad(degree[0]))}

    return voltages_pu


def _compute_star_voltage_pu(inner_pu: np.ndarray, y_pu: np.ndarray) -> np.ndarray:
    """Return `sum(y * v) / sum(y)`, the voltage at which the legs' currents cancel.

    The file's VMSTAR and ANSTAR are often left over from another state.
    """
    total_pu = y_pu.sum(axis=0)
    return np.divide((y_pu * inner_pu).sum(axis=0), total_pu, out=inner_pu[0].copy(), where=total_pu != 0)


def _make_extensible(table: pd.DataFrame) -> None:
    """Make `controllable` nullable. pandapower's create functions fail on an unknown column of plain bools."""
    table["controllable"] = table.controllable.astype("boolean")


def _choose_tapped_winding(raw: Raw, head: Records, windings: list[Winding]) -> np.ndarray:
    """Return the winding that gets the one tap changer: the first that is controlled, or else has a control code."""
    is_controlled = np.array([winding.is_controlled for winding in windings])
    remark = "a trafo3w has one tap changer, so only the first controlled winding can move."
    raw.remarks.about(head, is_controlled.sum(axis=0) > 1, remark)
    is_named = np.array([winding.has_range & (winding.records["COD"] != 0) for winding in windings])
    return np.where(is_controlled.any(axis=0), np.argmax(is_controlled, axis=0), np.argmax(is_named, axis=0))


def _move_tap_for_stiff_leg(
    windings: list[Winding], legs_pu: np.ndarray, hv: np.ndarray, tapped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the winding with the tap changer, and the ratio that its tap position counts from.

    pandapower's star point has the hv winding's rated voltage. With the tap at that winding, the rated voltage is
    free, and can be chosen to leave a leg without impedance no ratio.
    """
    each, ratio = np.arange(len(hv)), np.array([winding.ratio for winding in windings])
    shifts = np.array([winding.shifts for winding in windings])[hv, each]
    stiffest = np.argmin(np.abs(legs_pu), axis=0)
    star_ratio = np.where((tapped == hv) & ~shifts, 1.0, ratio[hv, each])
    start_loss_pu = (ratio[stiffest, each] / star_ratio - 1) ** 2 / np.abs(legs_pu[stiffest, each])
    is_free = ~np.any([winding.is_controlled for winding in windings], axis=0) | (tapped == hv)
    moves = (start_loss_pu > LARGEST_START_LOSS_PU) & is_free & ~shifts
    return np.where(moves, hv, tapped), np.where(moves, ratio[stiffest, each], 1.0)


def _compute_legs_pu(raw: Raw, rows: np.ndarray, windings: list[Winding], in_service: np.ndarray) -> np.ndarray:
    """Return the impedances from each winding to the star point, such as `z1 = (z12 + z31 - z23) / 2`."""
    corrections = np.array([winding.correction for winding in windings])
    corrects_pairs = raw["transformer"]["ZCOD"][rows] == 1
    pairs = np.array([read_impedance_pu(raw, rows, pair, in_service) for pair in (1, 2, 3)])
    pairs *= np.where(corrects_pairs, corrections, 1)
    legs = (pairs.sum(axis=0) / 2 - pairs[[1, 2, 0]]) * np.where(corrects_pairs, 1, corrections)
    return np.where(np.abs(legs.imag) < TIE_REACTANCE_PU, legs.real + 1j * TIE_REACTANCE_PU, legs)


def _read_shared_limits(raw: Raw, head: Records, windings: list[Winding]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return each winding's rating, and the lowest of the windings' limits in percent, which holds for all three."""
    rating_mva, find_own_limits = zip(*(read_ratings(raw, winding.records) for winding in windings), strict=True)
    percent = {name: np.array([own[name] for own in find_own_limits]) for name in find_own_limits[0]}
    normal, emergency = percent["max_loading_percent"], percent["max_loading_percent_nminus1"]
    percent["max_loading_percent_nminus1"] = np.where(np.isnan(emergency), normal, emergency)
    limits = {name: np.fmin.reduce(values) for name, values in percent.items()}
    remark = "a trafo3w has one emergency limit in percent for all its windings, so the lowest holds."
    raw.remarks.about(head, np.any([values > limits[name] + 1e-9 for name, values in percent.items()], (0, 1)), remark)
    return np.array(rating_mva), limits


def _add_magnetising(
    net: pandapowerNet, raw: Raw, buses: Buses, head: Records, y_pu: np.ndarray, in_service: np.ndarray
) -> None:
    """Create shunts for the magnetising admittances that the trafos themselves cannot hold."""
    chosen = y_pu != 0
    add_admittances(net, buses, head.where(chosen), y_pu[chosen] * net.sn_mva, in_service[chosen], "magnetising")
    remark = "this magnetising admittance is in net.shunt, so it stays connected in the transformer's outage."
    raw.remarks.about(head, chosen, remark)
