"""Handle equipment that pandapower has no element for."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.formats.case.psse.raw import Raw

SWITCH_OF = {"multi-terminal DC line": "MDC", "FACTS device": "MODE", "GNE device": "STAT", "induction machine": "STAT"}


def check_unmodelled(raw: Raw) -> None:
    """Refuse such equipment if it carries power, and name it in a remark if it does not."""
    for kind, switch in SWITCH_OF.items():
        records, which = raw[kind], ""
        if kind == "FACTS device":
            records, which = records.where(records["J"] != 0), " with a series element"
        records.refuse(
            records[switch] != 0,
            f"is in service, and pandapower cannot hold one{which}. "
            f"Set its {switch} to 0, and put loads, generators or a branch in its place.",
        )
        raw.remarks.add(records.path, records.lines, f"{kind}s{which} that are out of service are left out.")
    area, groups = raw["area"], raw["multi-section line"]
    schedules = np.concatenate([area.lines[(area["ISW"] != 0) & (area["PDES"] != 0)], raw["inter-area transfer"].lines])
    raw.remarks.add(area.path, schedules, "scheduled interchanges between areas are not enforced.")
    raw.remarks.add(groups.path, groups.lines, "each section of a multi-section line is a line of its own.")
