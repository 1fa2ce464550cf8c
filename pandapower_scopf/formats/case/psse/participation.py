"""Read an .inl file's participation factors, as the ARPA-E Grid Optimization Competition defines them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.formats.case.psse.machines import Machines
from pandapower_scopf.formats.case.psse.records import Lines, RecordList, Remarks

LIMIT_MB = 20
# PSS/E itself keeps a governor's droop in this field, typically 0.05.
LARGEST_DROOP = 0.1


def add_participation(
    net: pandapowerNet, path: Path, encoding: str | None, machines: Machines, remarks: Remarks
) -> None:
    """Write each machine's factor R as its `slack_weight`."""
    collected = RecordList(path, "machine", "I ID=1 _ _ _ R")
    for line in Lines(path, encoding, LIMIT_MB).take_section("machine"):
        collected.add(line)
    records = collected.records()
    records.refuse(records["R"] < 0, "has a negative participation factor R.")
    weights = np.full(len(machines.records), np.nan)
    for row, machine in machines.match_records(records, remarks):
        weights[machine] = records["R"][row]
    for table in ("ext_grid", "gen"):
        chosen = machines.table == table
        net[table].loc[machines.index[chosen], "slack_weight"] = np.nan_to_num(weights[chosen])
    takes_none = machines.in_service & (np.isnan(weights) | ((machines.table == "sgen") & (weights > 0)))
    remark = f"this machine is not in {path.name}, or is an sgen, so it takes no share of an imbalance."
    remarks.about(machines.records, takes_none, remark)
    if records["R"].max() <= LARGEST_DROOP:
        remark = "R is read as a participation factor. If it is a droop, set slack_weight to MBASE / R."
        remarks.about(records, records["R"] > 0, remark)
