"""DC lines, as MATPOWER models them after `toggle_dcline(mpc, 'on')`."""

from __future__ import annotations

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet
from pypower.idx_dcline import c as DCLINE

from pandapower_scopf.formats.case.data import Case
from pandapower_scopf.formats.case.voltage_control import VoltageControl

LIMIT_COLUMNS = {
    "max_p_mw": "PMAX",
    "min_q_from_mvar": "QMINF",
    "max_q_from_mvar": "QMAXF",
    "min_q_to_mvar": "QMINT",
    "max_q_to_mvar": "QMAXT",
}


def add_dclines(net: pandapowerNet, case: Case, control: VoltageControl) -> list[tuple[str, int]]:
    """Creates the DC lines, and returns the table and index of each row of the dcline matrix."""
    column = {name: case["dcline"][:, at] for name, at in DCLINE.items() if at <= DCLINE["LOSS1"]}
    in_service = case.in_service("dcline")
    # Unless the flow is positive, pandapower books the losses at the other end.
    case.refuse(
        "dcline",
        in_service & ((column["PF"] < 0) | ((column["PF"] == 0) & (column["LOSS0"] != 0))),
        "needs a positive flow PF, since pandapower's DC lines run one way. Swap its ends, or set its status to 0.",
    )
    case.warn("dcline", in_service, "read as running, although MATPOWER leaves DC lines out until toggle_dcline.")
    case.warn(
        "dcline",
        in_service & (column["PMIN"] != 0),
        "PMIN is not used, because a pandapower DC line carries from 0 to PMAX.",
    )
    held_vm_pu = control.bus_vm_pu[case.bus_positions("dcline")]
    vm_from_pu, vm_to_pu = np.where(np.isnan(held_vm_pu), [column["VF"], column["VT"]], held_vm_pu)
    from_bus, to_bus = column["F_BUS"].astype(np.int64), column["T_BUS"].astype(np.int64)
    for row in range(len(in_service)):
        pp.create_dcline(
            net,
            from_bus[row],
            to_bus[row],
            p_mw=column["PF"][row],
            loss_percent=column["LOSS1"][row] * 100,
            loss_mw=column["LOSS0"][row],
            vm_from_pu=vm_from_pu[row],
            vm_to_pu=vm_to_pu[row],
            name=f"dcline {row + 1}",
            in_service=in_service[row],
        )
    for name, source in LIMIT_COLUMNS.items():
        net.dcline[name] = np.where(np.isinf(column[source]), np.nan, column[source])
    net.dcline["source_row"] = np.arange(len(in_service)) + 1
    net.dcline["source_from_bus"], net.dcline["source_to_bus"] = from_bus, to_bus
    return [("dcline", index) for index in net.dcline.index]
