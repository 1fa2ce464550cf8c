"""Check files with IC = 1. PSS/E adds them to the case in memory, but it also writes whole cases with that code."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.formats.case.psse.buses import ISOLATED_BUS, SWING_BUS
from pandapower_scopf.formats.case.psse.raw import Raw
from pandapower_scopf.formats.case.slacks import label_parts

BUS_FIELDS = {
    **dict.fromkeys(("load", "fixed shunt", "generator", "switched shunt", "converter", "VSC converter"), "I"),
    **dict.fromkeys(("branch", "switching device", "FACTS device"), "IJ"),
    "transformer": "IJK",
}


def check_stands_alone(raw: Raw) -> None:
    """Refuse a file that only changes another case."""
    if not raw.header["IC"][0]:
        return
    if lack := _describe_lack(raw):
        raise raw.header.error(0, f"has IC 1 and {lack}, so the file only changes another case. Save the whole.")
    remark = "IC is 1, but the file holds a grid of its own, so it is read as a whole case and not as a change."
    raw.remarks.add(raw.header.path, raw.header.lines, remark)


def _describe_lack(raw: Raw) -> str | None:
    """Say what the file lacks to be a grid of its own, or return None."""
    bus, machines = raw["bus"], raw["generator"]
    for kind, fields in BUS_FIELDS.items():
        named = np.abs(np.concatenate([raw[kind][field] for field in fields]))
        if len(unknown := np.setdiff1d(named[named != 0], bus["I"])):
            return f"the file lacks bus {unknown[0]:.10g} of a {kind}"
    if not np.isin(machines["I"], bus["I"][bus["IDE"] == SWING_BUS]).any():
        return "the file has no swing bus with a machine"
    pairs = [(raw[kind], "J") for kind in ("branch", "switching device", "transformer")] + [(raw["transformer"], "K")]
    ends = np.abs(np.hstack([[records["I"], records[field]] for records, field in pairs]))
    numbers = np.unique(bus["I"])
    part = label_parts(np.searchsorted(numbers, ends[:, ends.all(axis=0)]), len(numbers))[
        np.searchsorted(numbers, bus["I"])
    ]
    is_joined = np.isin(part, part[bus["IDE"] == SWING_BUS])[bus["IDE"] != ISOLATED_BUS]
    if not ends.size or is_joined.mean() <= 0.5:
        return "the file's branches do not join most of its buses to a swing bus"
    return None
