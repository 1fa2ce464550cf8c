"""Read the branches that are no transformers, and the switching devices."""

from __future__ import annotations

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.power_flow_options import allow_for_rounding
from pandapower_scopf.formats.case.psse.buses import Buses, number_rows, set_columns
from pandapower_scopf.formats.case.psse.rates import read_rates_mva, read_ratings
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.psse.records import Records

# For a tie that cannot be a switch. It is far below what PSS/E itself takes as zero, 0.0001 pu.
TIE_REACTANCE_PU = 1e-6


def add_lines(net: pandapowerNet, raw: Raw, buses: Buses) -> None:
    """Create an element for each branch and switching device."""
    branch = raw["branch"]
    _add(net, raw, buses, branch, is_tie=(branch["R"] == 0) & (branch["X"] == 0))
    _add(net, raw, buses, raw["switching device"], is_tie=np.ones(len(raw["switching device"]), bool))


def _add(net: pandapowerNet, raw: Raw, buses: Buses, records: Records, is_tie: np.ndarray) -> None:
    """Create a switch for a plain tie, a line for a branch whose ends are alike, and else an impedance."""
    if not len(records):
        return
    start, end = buses.find(records), buses.find(records, "J")
    from_bus, to_bus, kv = buses.number[start], buses.number[end], buses.kv[start]
    # A switching device with the status 2 is stuck closed.
    in_service = (records.code("STAT", 0, 1, 2) > 0) & buses.in_service[start] & buses.in_service[end]
    z_pu = records["R"] + 1j * np.where(is_tie & (records["X"] == 0), TIE_REACTANCE_PU, records["X"])
    y_from_pu, y_to_pu = (records[f"G{at}"] + 1j * (records[f"B{at}"] + records["B"] / 2) for at in "IJ")
    is_plain = (kv == buses.kv[end]) & (y_from_pu == y_to_pu)
    is_switch = is_tie & is_plain & (y_from_pu == 0)
    rating_mva, limits = read_ratings(raw, records)
    columns = buses.branch_columns(records, start, end) | {"source_row": number_rows(records)}

    allow_for_rounding(net, np.abs(z_pu[in_service & ~is_switch]))
    if (chosen := is_switch).any():
        index = pp.create_switches(net, from_bus[chosen], to_bus[chosen], "b", closed=in_service[chosen])
        set_columns(net.switch, index, columns, chosen)
        remark = "a tie without impedance is a switch, whose rating is not enforced."
        raw.remarks.about(records, chosen & read_rates_mva(records).any(axis=1), remark)
    if (chosen := is_plain & ~is_switch).any():
        base_ohm = kv[chosen] ** 2 / net.sn_mva
        y_siemens = 2 * y_from_pu[chosen] / base_ohm
        index = pp.create_lines_from_parameters(
            net,
            from_bus[chosen],
            to_bus[chosen],
            length_km=1.0,
            r_ohm_per_km=z_pu[chosen].real * base_ohm,
            x_ohm_per_km=z_pu[chosen].imag * base_ohm,
            c_nf_per_km=y_siemens.imag / (2 * np.pi * net.f_hz) * 1e9,
            g_us_per_km=y_siemens.real * 1e6,
            max_i_ka=(rating_mva / (np.sqrt(3) * kv))[chosen],
            in_service=in_service[chosen],
        )
        set_columns(net.line, index, columns | limits, chosen)
    if (chosen := ~is_plain).any():
        scale = rating_mva[chosen] / net.sn_mva
        z, y_from, y_to = z_pu[chosen] * scale, y_from_pu[chosen] / scale, y_to_pu[chosen] / scale
        index = pp.create_impedances(
            net,
            from_bus[chosen],
            to_bus[chosen],
            sn_mva=rating_mva[chosen],
            **{"rft_pu": z.real, "xft_pu": z.imag, "rtf_pu": z.real, "xtf_pu": z.imag},
            **{"gf_pu": y_from.real, "bf_pu": y_from.imag, "gt_pu": y_to.real, "bt_pu": y_to.imag},
            in_service=in_service[chosen],
        )
        limits["max_loading_percent"] = np.nan_to_num(limits["max_loading_percent"])  # Here NaN would mean 100%.
        set_columns(net.impedance, index, columns | limits | {"source_kind": "line"}, chosen)
        remark = "a line whose ends differ in their shunts or base voltages is in net.impedance."
        raw.remarks.about(records, chosen, remark)
