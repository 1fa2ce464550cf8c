"""Transformers as rows of trafo and trafo3w."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.psse.buses import Buses, set_columns
from pandapower_scopf.formats.case.psse.lines import TIE_REACTANCE_PU, rates_mva
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.records import Records
from pandapower_scopf.formats.case.psse.shunts import add_admittances
from pandapower_scopf.formats.case.psse.windings import Winding, impedance_pu, magnetising_pu, read_winding
from pandapower_scopf.formats.case.ratings import ratings

SIDES = np.array(["hv", "mv", "lv"], object)
# This share of the impedance lies between winding 1 and the magnetising branch. pandapower cannot take 0.
LEAKAGE_AT_WINDING_1 = 1e-9
STATUS_WITHOUT_WINDING = (4, 2, 3)


def add_two_winding(net: pandapowerNet, raw: Raw, buses: Buses) -> None:
    rows = np.flatnonzero(raw["transformer"]["K"] == 0)
    if not len(rows):
        return
    head = raw["transformer"].where(rows)
    first, second = (read_winding(raw, buses, rows, count) for count in range(2))
    first_is_hv = buses.kv[first.bus] >= buses.kv[second.bus]
    in_service = buses.is_running(head, first.bus, second.bus)
    rating_mva, limits = ratings(rates_mva(first.records))
    # The second ratio moves over to winding 1, which leaves the buses' voltages as the rated ones, as in PSS/E.
    z_percent = impedance_pu(raw, rows, 1) * first.correction * second.ratio**2 * rating_mva / net.sn_mva * 100
    y_pu = magnetising_pu(raw, rows, first)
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


def add_three_winding(net: pandapowerNet, raw: Raw, buses: Buses) -> dict[str, np.ndarray]:
    """Returns the stored voltages of the star points, and those that open windings would have."""
    rows = np.flatnonzero(raw["transformer"]["K"] != 0)
    if not len(rows):
        return {}
    head, each = raw["transformer"].where(rows), np.arange(len(rows))
    windings = [read_winding(raw, buses, rows, count) for count in range(3)]
    bus, status = np.array([winding.bus for winding in windings]), head.code("STAT", 0, 1, 2, 3, 4)
    is_connected = (status != np.array(STATUS_WITHOUT_WINDING)[:, None]) & buses.in_service[bus]
    in_service = (status != 0) & is_connected.any(axis=0)
    order = np.argsort(-buses.kv[bus], axis=0, kind="stable")
    tapped = _tapped_winding(raw, head, windings)
    has_tap = tapped == np.arange(3)[:, None]

    def by_side(values: np.ndarray | list[np.ndarray]) -> np.ndarray:
        return np.array(values)[order, each]

    ratio = by_side(np.where(has_tap, *np.array([[w.ratio_beside_tap, w.ratio] for w in windings]).swapaxes(0, 1)))
    degree = by_side(np.where(has_tap, [w.degree_beside_tap for w in windings], [w.records["ANG"] for w in windings]))
    rating_mva, limits = _shared_limits(raw, head, windings)
    rating_mva, legs_pu = by_side(rating_mva), by_side(_legs_pu(raw, rows, windings))
    following = [1, 2, 0]
    z_percent = (legs_pu + legs_pu[following]) * np.minimum(rating_mva, rating_mva[following]) / net.sn_mva * 100
    head.refuse(
        (z_percent.imag < 0).any(axis=0), "has a negative reactance between two windings, which a trafo3w cannot."
    )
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
    taps = [winding.tap_columns() for winding in windings]
    columns = {name: np.array([tap[name] for tap in taps])[tapped, each] for name in taps[0]}
    set_columns(net.trafo3w, index, buses.branch_columns(head, *bus) | limits | columns | {"source_row": rows + 1})
    _make_extensible(net.trafo3w)
    if (is_open := ~is_connected & in_service).any():
        at = buses.number[bus][is_open]
        # create_switches refuses the kind t3.
        switches = pp.create_switches(net, at, at, "b", closed=False, name="winding out of service")
        set_columns(net.switch, switches, {"et": "t3", "element": np.broadcast_to(index, bus.shape)[is_open]})
    _add_magnetising(net, raw, buses, head, magnetising_pu(raw, rows, windings[0]), in_service & is_connected[0])
    star = raw["transformer impedance"].where(rows)
    star_pu = np.where(star["VMSTAR"] > 0, star["VMSTAR"], 1) * np.exp(1j * np.deg2rad(star["ANSTAR"]))
    ends_pu = star_pu * by_side([w.ratio * np.exp(1j * np.deg2rad(w.records["ANG"])) for w in windings])
    return dict(zip(SIDES, ends_pu, strict=True)) | {
        "internal": star_pu * ratio[0] * np.exp(1j * np.deg2rad(degree[0]))
    }


def _make_extensible(table: pd.DataFrame) -> None:
    """pandapower's create functions fail on a plain bool column that they do not know."""
    table["controllable"] = table.controllable.astype("boolean")


def _tapped_winding(raw: Raw, head: Records, windings: list[Winding]) -> np.ndarray:
    is_controlled = np.array([winding.is_controlled for winding in windings])
    remark = "a trafo3w has one tap changer, so only the first controlled winding can move."
    raw.remarks.about(head, is_controlled.sum(axis=0) > 1, remark)
    is_named = [winding.has_range & (winding.records["COD"] != 0) for winding in windings]
    return np.argmax(is_controlled.astype(int) + is_named, axis=0)


def _legs_pu(raw: Raw, rows: np.ndarray, windings: list[Winding]) -> np.ndarray:
    """The impedances from each winding to the star point."""
    corrections = np.array([winding.correction for winding in windings])
    corrects_pairs = raw["transformer"]["ZCOD"][rows] == 1
    pairs = np.array([impedance_pu(raw, rows, pair) for pair in (1, 2, 3)]) * np.where(corrects_pairs, corrections, 1)
    legs = (pairs.sum(axis=0) / 2 - pairs[[1, 2, 0]]) * np.where(corrects_pairs, 1, corrections)
    return np.where(np.abs(legs.imag) < TIE_REACTANCE_PU, legs.real + 1j * TIE_REACTANCE_PU, legs)


def _shared_limits(raw: Raw, head: Records, windings: list[Winding]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    rating_mva, own_limits = zip(*(ratings(rates_mva(winding.records)) for winding in windings), strict=True)
    percent = {name: np.array([own[name] for own in own_limits]) for name in own_limits[0]}
    normal, emergency = percent["max_loading_percent"], percent["max_loading_percent_nminus1"]
    percent["max_loading_percent_nminus1"] = np.where(np.isnan(emergency), normal, emergency)
    limits = {name: np.fmin.reduce(values) for name, values in percent.items()}
    remark = "a trafo3w has one emergency limit in percent for all its windings, so the lowest holds."
    raw.remarks.about(head, np.any([values > limits[name] + 1e-9 for name, values in percent.items()], (0, 1)), remark)
    return np.array(rating_mva), limits


def _add_magnetising(
    net: pandapowerNet, raw: Raw, buses: Buses, head: Records, y_pu: np.ndarray, in_service: np.ndarray
) -> None:
    chosen = y_pu != 0
    add_admittances(net, buses, head.where(chosen), y_pu[chosen] * net.sn_mva, in_service[chosen], "magnetising")
    remark = "this magnetising admittance is in net.shunt, so it stays connected in the transformer's outage."
    raw.remarks.about(head, chosen, remark)
