"""Read two-terminal DC lines, line-commutated or with voltage-source converters, as dclines at their scheduled flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.psse.buses import Buses, set_columns
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.records import Records
from pandapower_scopf.formats.case.psse.voltages import HeldVoltages

# A six-pulse bridge's DC voltage without load, per kV on its AC side.
BRIDGE_GAIN = 3 * np.sqrt(2) / np.pi
HOLDS_DC_VOLTAGE, HOLDS_POWER = 1, 2


@dataclass(frozen=True)
class Terminals:
    """A row for each line, with its two ends as columns. Powers are injections into the AC grid."""

    bus: np.ndarray
    p_mw: np.ndarray
    min_q_mvar: np.ndarray
    max_q_mvar: np.ndarray
    vm_pu: np.ndarray
    in_service: np.ndarray


def add_dc_lines(net: pandapowerNet, raw: Raw, buses: Buses, held: HeldVoltages) -> None:
    """Create a dcline for each DC line of either kind."""
    for kind, terminals_of in (("two-terminal DC line", _read_line_commutated), ("VSC DC line", _read_voltage_source)):
        if len(records := raw[kind]):
            records.refuse(records["RDC"] < 0, "has a negative RDC.")
            _create(net, records, buses, held, terminals_of(raw, buses))


def _create(net: pandapowerNet, records: Records, buses: Buses, held: HeldVoltages, ends: Terminals) -> None:
    """Create dclines with fixed flows. Their loss is what the two ends' injections leave."""
    vm_pu = held.hold(ends.bus.ravel(), ends.vm_pu.ravel(), np.repeat(ends.in_service, 2)).reshape(-1, 2)
    number = buses.number[ends.bus]
    p_mw = np.where(ends.p_mw[:, 0] < ends.p_mw[:, 1], -ends.p_mw[:, 0], ends.p_mw[:, 1])
    loss_mw = -ends.p_mw.sum(axis=1) + 0.0
    index = [
        pp.create_dcline(net, *number[row], p_mw[row], 0.0, loss_mw[row], *vm_pu[row], in_service=ends.in_service[row])
        for row in range(len(records))
    ]
    columns = {"name": records["NAME"], "source_id": records["NAME"], "min_p_mw": p_mw, "max_p_mw": p_mw}
    for at, end in enumerate(("from", "to")):
        columns[f"min_q_{end}_mvar"], columns[f"max_q_{end}_mvar"] = ends.min_q_mvar[:, at], ends.max_q_mvar[:, at]
    set_columns(net.dcline, index, columns)
    net.dcline["source_from_bus"], net.dcline["source_to_bus"] = (
        net.dcline[["from_bus", "to_bus"]].astype(np.int64).T.values
    )


def _solve_current_ka(records: Records, p_mw: np.ndarray, kv: np.ndarray, ohm: np.ndarray) -> np.ndarray:
    """Solve `p = (kv + ohm * current) * current` for the current."""
    discriminant = kv**2 + 4 * ohm * p_mw
    records.refuse(discriminant < 0, "cannot carry its scheduled power at its scheduled voltage.")
    return np.divide(2 * p_mw, kv + np.sqrt(discriminant), out=np.zeros(len(records)), where=kv > 0)


def _read_line_commutated(raw: Raw, buses: Buses) -> Terminals:
    """Work out the P and Q at the ends of line-commutated DC lines, from their scheduled power or current."""
    line, converter = raw["two-terminal DC line"], raw["converter"]
    bus, mode = buses.find(converter).reshape(-1, 2), line.code("MDC", 0, 1, 2)
    in_service = (mode != 0) & buses.in_service[bus].all(axis=1)
    line.refuse(in_service & (line["VSCHD"] <= 0), "needs a positive VSCHD.")
    # VSCHD holds RCOMP away from the inverter, and a negative SETVL is the power there.
    ohm = np.where(line["SETVL"] > 0, line["RDC"], 0) - line["RCOMP"]
    by_power_ka = _solve_current_ka(line, np.where(mode == 2, 0.0, np.abs(line["SETVL"])), line["VSCHD"], ohm)
    ka = np.where(mode == 2, np.abs(line["SETVL"]) / 1e3, by_power_ka)
    inverter_kv = line["VSCHD"] - line["RCOMP"] * ka
    dc_kv = np.column_stack([inverter_kv + line["RDC"] * ka, inverter_kv]).ravel()
    ka, sign = np.repeat(ka, 2), np.tile([1, -1], len(line))
    bridges_kv = dc_kv + sign * 2 * converter["NB"] * converter["RC"] * ka
    p_mw = -sign * bridges_kv * ka
    q_mvar = -np.abs(p_mw) * _compute_tan_phi(converter, buses.vm_pu[bus.ravel()], bridges_kv, ka)
    converter.refuse(np.repeat(in_service, 2) & ~np.isfinite(q_mvar), "cannot carry its current with these data.")
    raw.remarks.about(
        line,
        in_service,
        "this DC line keeps its scheduled flow. It holds the stored voltages at its ends, or, with enforce_q_lims, "
        "the reactive power that its converters take at those voltages.",
    )
    raw.remarks.about(converter, converter["XCAP"] != 0, "the commutating capacitor XCAP is left out.")
    q_mvar = np.nan_to_num(q_mvar, posinf=0, neginf=0).reshape(-1, 2)
    return Terminals(bus, p_mw.reshape(-1, 2), q_mvar, q_mvar, buses.vm_pu[bus], in_service)


@np.errstate(all="ignore")
def _compute_tan_phi(converter: Records, vm_pu: np.ndarray, bridges_kv: np.ndarray, ka: np.ndarray) -> np.ndarray:
    """Return each converter's Q per P: `(2 * (b - a) + sin(2 * a) - sin(2 * b)) / (cos(2 * a) - cos(2 * b))`.

    Commutation starts at the firing or extinction angle `a`, and ends at `b`. The tap position stays as it is while `a`
    keeps its range.
    """
    overlap_kv = 3 / np.pi * converter["XC"] * ka
    needed_kv = bridges_kv / converter["NB"] + overlap_kv
    untapped_kv = BRIDGE_GAIN * vm_pu * converter["EBAS"] * converter["TR"]
    lowest_kv, highest_kv = (needed_kv / np.cos(np.deg2rad(converter[field])) for field in ("ANMN", "ANMX"))
    highest_kv = np.maximum(highest_kv, untapped_kv / converter["TMX"])
    no_load_kv = np.maximum(np.minimum(untapped_kv / converter["TAP"], highest_kv), lowest_kv)
    start = np.arccos(needed_kv / no_load_kv)
    end = np.arccos((needed_kv - 2 * overlap_kv) / no_load_kv)
    with_overlap = (2 * (end - start) + np.sin(2 * start) - np.sin(2 * end)) / (np.cos(2 * start) - np.cos(2 * end))
    return np.where(overlap_kv == 0, np.tan(start), with_overlap)


def _read_voltage_source(raw: Raw, buses: Buses) -> Terminals:
    """Work out the P at the ends of VSC lines with their converters' losses, and what each end does for the voltage."""
    line, converter = raw["VSC DC line"], raw["VSC converter"]
    bus, kind = buses.find(converter).reshape(-1, 2), converter.code("TYPE", 0, 1, 2).reshape(-1, 2)
    field = {name: values.reshape(-1, 2) for name, values in converter.columns.items()}
    in_service = (line["MDC"] != 0) & (kind != 0).all(axis=1) & buses.in_service[bus].all(axis=1)
    kv = np.where(kind == HOLDS_DC_VOLTAGE, field["DCSET"], 0.0).sum(axis=1)
    p_mw = np.where(kind == HOLDS_POWER, field["DCSET"], 0.0).sum(axis=1)
    is_complete = (kind.sum(axis=1) == HOLDS_DC_VOLTAGE + HOLDS_POWER) & (kv > 0)
    line.refuse(in_service & ~is_complete, "needs one converter of TYPE 1 with a positive DCSET, and one of TYPE 2.")
    ka = np.zeros(len(line))
    for _ in range(4):  # The converters' losses are so small a part that the current settles at once.
        loss_mw = np.maximum(field["ALOSS"] + field["BLOSS"] * np.abs(ka)[:, None] * 1e3, field["MINLOSS"]) / 1e3
        drawn_mw = p_mw + np.where(kind == HOLDS_POWER, loss_mw, 0.0).sum(axis=1)
        sent_mw = np.where(is_complete, -drawn_mw, 0.0)
        ka = _solve_current_ka(line, sent_mw, kv, line["RDC"])
    injected_mw = np.where(kind == HOLDS_POWER, p_mw[:, None], (kv * ka)[:, None] - loss_mw)
    injected_mw[~is_complete] = 0.0

    by_factor = converter.code("MODE", 1, 2).reshape(-1, 2) == 2
    is_unusable = np.where(by_factor, (field["ACSET"] == 0) | (np.abs(field["ACSET"]) > 1), field["ACSET"] <= 0)
    converter.refuse(is_unusable.ravel(), "needs a voltage or a power factor as its ACSET.")
    q_mvar = injected_mw * np.tan(np.arccos(np.where(by_factor, field["ACSET"], 1)))
    is_local = ~by_factor & ((field["REMOT"] == 0) | (field["REMOT"] == field["I"]))
    vm_pu = np.where(is_local & (not buses.is_solved), field["ACSET"], buses.vm_pu[bus])
    remark = "this VSC line keeps its scheduled flow, and holds the voltages at its own ends within MINQ and MAXQ."
    raw.remarks.about(line, in_service, remark)
    min_q_mvar, max_q_mvar = (np.where(by_factor, q_mvar, field[name]) for name in ("MINQ", "MAXQ"))
    return Terminals(bus, injected_mw, min_q_mvar, max_q_mvar, vm_pu, in_service)
