"""Read DC lines as MATPOWER models them after `toggle_dcline(mpc, 'on')`."""

from __future__ import annotations

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet
from pypower.idx_dcline import c as DCLINE

from pandapower_scopf.formats.case.data import MatpowerCase
from pandapower_scopf.formats.case.voltage_control import VoltageControl

LIMIT_COLUMNS = {
    "min_q_from_mvar": "QMINF",
    "max_q_from_mvar": "QMAXF",
    "min_q_to_mvar": "QMINT",
    "max_q_to_mvar": "QMAXT",
}
# A min_p_mw of NaN would keep the present direction, and JSON cannot hold an infinite one.
LOWEST_FLOW_MW = -1e6
# pandapower takes a flow of zero as backward, and would then draw the standing loss from the other end.
IDLE_FLOW_MW = 1e-9


def add_dclines(net: pandapowerNet, case: MatpowerCase, control: VoltageControl) -> list[tuple[str, int]]:
    """Create the DC lines, and return the table and index of each row of the dcline matrix."""
    column = {name: case["dcline"][:, at] for name, at in DCLINE.items() if at <= DCLINE["LOSS1"]}
    in_service = case.in_service("dcline")
    case.refuse("dcline", column["LOSS1"] >= 1, "needs a LOSS1 below 1.")
    case.warn("dcline", in_service, "read as running, although MATPOWER leaves DC lines out until toggle_dcline.")
    case.warn(
        "dcline",
        in_service & (column["PMIN"] < 0) & (column["PMAX"] > 0) & (column["LOSS1"] != 0),
        "MATPOWER's LOSS1 is a loss in one direction and a gain in the other. "
        "Here both directions have the loss_percent of the present one.",
    )
    flow = _convert_flows(column)
    held_vm_pu = control.bus_vm_pu[case.bus_positions("dcline")]
    vm_from_pu, vm_to_pu = np.where(np.isnan(held_vm_pu), [column["VF"], column["VT"]], held_vm_pu)
    from_bus, to_bus = column["F_BUS"].astype(np.int64), column["T_BUS"].astype(np.int64)
    for row in range(len(in_service)):
        pp.create_dcline(
            net,
            from_bus[row],
            to_bus[row],
            p_mw=flow["p_mw"][row],
            loss_percent=flow["loss_percent"][row],
            loss_mw=flow["loss_mw"][row],
            vm_from_pu=vm_from_pu[row],
            vm_to_pu=vm_to_pu[row],
            name=f"dcline {row + 1}",
            in_service=in_service[row],
        )
    net.dcline["min_p_mw"] = flow["min_p_mw"]
    limits = {"max_p_mw": flow["max_p_mw"]} | {name: column[source] for name, source in LIMIT_COLUMNS.items()}
    for name, values in limits.items():
        net.dcline[name] = np.where(np.isinf(values), np.nan, values)
    net.dcline["source_row"] = np.arange(len(in_service)) + 1
    net.dcline["source_from_bus"], net.dcline["source_to_bus"] = from_bus, to_bus
    return [("dcline", index) for index in net.dcline.index]


def _convert_flows(column: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the flows, limits and losses at the end that sends. MATPOWER states them at the from end."""
    kept = 1 - column["LOSS1"]

    def sent_mw(from_mw: np.ndarray) -> np.ndarray:
        return np.where(from_mw < 0, from_mw * kept - column["LOSS0"], from_mw)

    is_reverse = column["PF"] < 0
    scale = np.where(is_reverse, 1 / kept, 1)
    return {
        "p_mw": np.where((column["PF"] == 0) & (column["LOSS0"] != 0), IDLE_FLOW_MW, sent_mw(column["PF"])),
        "loss_percent": np.where(is_reverse, -100, 100) * column["LOSS1"] * scale + 0.0,
        "loss_mw": column["LOSS0"] * scale,
        "min_p_mw": np.maximum(sent_mw(column["PMIN"]), LOWEST_FLOW_MW),
        "max_p_mw": sent_mw(column["PMAX"]),
    }
