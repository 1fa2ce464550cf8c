"""What N-1 security costs as the load grows, with and without a second circuit on a weak line.

    python tutorials/planning_scenarios.py OUTPUT_FOLDER

Writes a workbook for each scenario, and scenarios.csv, which compares them.
"""

import argparse
import copy
from pathlib import Path

import pandapower as pp
import pandapower.networks
import pandas as pd

from pandapower_scopf import NotConverged, NotSecure, Result, n_minus_1

LOAD_PERCENT = (90, 94, 98, 102, 106)
SECOND_CIRCUITS = {"today": [], "reinforced": [28]}  # the lines that get one
POWER_STATION_OUTAGES = ("line 21", "line 29")  # covered by reserves, not by the dispatch


def planning_net(doubled_lines: list[int]) -> pp.pandapowerNet:
    """The New England 39-bus system, with wider limits after an outage."""
    net = pandapower.networks.case39()
    for table in ("line", "trafo"):
        net[table]["max_loading_percent_nminus1"] = 140.0
    net.bus["min_vm_nminus1_pu"] = net.bus.min_vm_pu - 0.05
    net.bus["max_vm_nminus1_pu"] = net.bus.max_vm_pu + 0.05
    net.line.loc[doubled_lines, "parallel"] = 2
    return net


def solve(net: pp.pandapowerNet, warm_start: Result | None) -> Result:
    """An insecure scenario is an answer too, so this returns its least-violating dispatch."""
    outages = [outage for outage in n_minus_1(net, ["line"]) if outage.name not in POWER_STATION_OUTAGES]
    try:
        return pp.runscopf(net, outages, warm_start=warm_start)
    except NotSecure as error:
        return error.result


def study(variant: str, folder: Path) -> list[dict]:
    """A row for each load level. Each level starts from the one before, which needs much the same outages."""
    base, previous, rows = planning_net(SECOND_CIRCUITS[variant]), None, []
    for load_percent in LOAD_PERCENT:
        net = copy.deepcopy(base)
        net.load[["p_mw", "q_mvar"]] *= load_percent / 100
        scenario = {"variant": variant, "load_percent": load_percent}
        try:
            opf = pp.runscopf(net, [])
            result = previous = solve(net, warm_start=previous)
        except NotConverged as error:
            print(f"{variant} at {load_percent}% load: {error}")
            rows.append(scenario | {"verdict": "intact grid infeasible"})
            continue
        result.to_excel(folder / f"{variant}_{load_percent}.xlsx")
        failing = result.contingencies.query("status != 'secure'").index
        findings = {
            "verdict": "secure" if result.secure else "not secure",
            "stopped_by": result.stopped_by,  # unless "converged", a longer run may do better
            "opf_cost": opf.cost,
            "scopf_cost": result.cost,
            "security_cost_percent": 100 * (result.cost / opf.cost - 1) if result.secure else None,
            "failing_outages": ", ".join(failing),
        }
        rows.append(scenario | findings)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description="What N-1 security costs as the load grows.")
    parser.add_argument("folder", type=Path, help="where the results go")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    table = pd.DataFrame([row for variant in SECOND_CIRCUITS for row in study(variant, folder)])
    table.to_csv(folder / "scenarios.csv", index=False)
    print(table.round(2).to_string(index=False, na_rep=""))


if __name__ == "__main__":
    main()
