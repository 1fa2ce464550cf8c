"""27 studies by whose totals a change of the loop is judged: `python benchmarks/scoreboard.py --save new.json`.

`--against old.json` compares with a saved run, and `--set exchanges_in_vain=0` tries another value in `tuning/loop.py`.
"""

import argparse
import ast
import dataclasses
import json
import logging
import sys
import time
from pathlib import Path

import numpy as np
import pandapower as pp
from harness import introduce
from pandapower.converter.matpower import from_mpc

import pandapower_scopf as scopf
from verification.oracle import refuted
from verification.study_cases import BRANCH_BUSES, study

GRIDS = {
    "preventive": (
        "case14_ieee case24_ieee_rts case30_ieee case57_ieee case60_c case89_pegase case118_ieee case162_ieee_dtc "
        "case179_goc case197_snem case200_activ case240_pserc case300_ieee case500_goc case1354_pegase "
        "case57_ieee__api case14_ieee__api"
    ),
    "corrective": (
        "case30_ieee case57_ieee case60_c case118_ieee case162_ieee_dtc case179_goc case500_goc case1354_pegase"
    ),
    "full": "case57_ieee case118_ieee",  # with taps, shunts, unit outages and a distributed slack
}
HELD_TO_NORMAL_RATINGS = ("case24_ieee_rts", "case60_c", "case197_snem", "case200_activ")  # the others get 130%
STUDIES = [f"{grid} {kind}" for kind, grids in GRIDS.items() for grid in grids.split()]


def solve(name, check):
    grid, kind = name.split()
    percent, full = 100 if grid in HELD_TO_NORMAL_RATINGS else 130, kind == "full"
    net, outages = study(f"pglib_opf_{grid}", percent, full=full, reader=from_mpc if full else scopf.read_case)
    if kind == "corrective":
        for table in BRANCH_BUSES:
            net[table]["max_loading_percent_short_term"] = np.nan  # PGLib only repeats the normal rating there
    options = {"on_insecure": "set_aside", "flow_limit": "current", "distributed_slack": full, "n_jobs": 1}
    started = time.process_time()
    result = pp.runscopf(net, outages, "corrective" if kind == "corrective" else "preventive", **options)
    seconds, table = time.process_time() - started, result.contingencies
    return {
        "failing": sorted(table.index[table.cause != ""]),
        "cost": result.objective,
        "seconds": seconds,
        "rounds": len(result.rounds),
        "stopped_by": result.stopped_by,
        "refuted": bool(check and refuted(result, others=5, n_jobs=1)),
    }


def retune(settings):
    from pandapower_scopf.tuning import loop as tuning  # earlier revisions have none

    values = dict(setting.split("=") for setting in settings)
    tuning.TUNING = dataclasses.replace(tuning.TUNING, **{k: ast.literal_eval(v) for k, v in values.items()})


def difference(was, now):
    return len(now["failing"]) - len(was["failing"]), now["cost"] / was["cost"] - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="solve only the studies whose name holds one of these")
    parser.add_argument("--without", nargs="+", default=[], help="and none of these")
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--set", nargs="+", metavar="NAME=VALUE")
    parser.add_argument("--no-check", action="store_true", help="skip runpp")
    parser.add_argument("--log", action="store_true")
    arguments = parser.parse_args()
    introduce()
    if arguments.set:
        retune(arguments.set)
    solve("case14_ieee corrective", check=False)  # numba loads or compiles its kernels once
    logging.basicConfig(format="%(relativeCreated)7d %(message)s", stream=sys.stdout)
    logging.getLogger("pandapower_scopf").setLevel(logging.DEBUG if arguments.log else logging.ERROR)
    earlier, found = json.loads(arguments.against.read_text()) if arguments.against else {}, {}
    for name in STUDIES:
        if any(word in name for word in arguments.words or [""]) and not any(w in name for w in arguments.without):
            found[name] = row = solve(name, not arguments.no_check)
            line = f"{name:28} {len(row['failing']):3} fail {row['cost']:12,.1f} {row['seconds']:6.1f} s"
            change = "  {:+d} {:+.2%}".format(*difference(earlier[name], row)) if earlier else ""
            print(f"{line} {row['rounds']:3} rounds, {row['stopped_by']}{change}", flush=True)
    seconds, failing = sum(row["seconds"] for row in found.values()), sum(len(r["failing"]) for r in found.values())
    print(f"total {seconds:.1f} s, {failing} failing")
    if earlier:
        more, dearer = np.array([difference(earlier[name], row) for name, row in found.items()]).T
        speed = sum(earlier[name]["seconds"] for name in found) / seconds
        print(
            f"{more.sum():+.0f} failing, {dearer[more == 0].mean():+.2%} where as many fail, {speed:.2f} times as fast"
        )
    if arguments.save:
        arguments.save.write_text(json.dumps(found, indent=1))
    sys.exit(any(row["refuted"] for row in found.values()))


if __name__ == "__main__":
    main()
