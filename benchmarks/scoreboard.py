"""27 studies by whose totals a change of the loop is judged: `python benchmarks/scoreboard.py --save new.json`.

`--large` takes 11 studies of 1,800 to 10,000 buses in their place. `--reversed` turns each list of outages round, and
`--without-failures old.json` drops the outages that failed in a saved run.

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
LARGE_GRIDS = {
    "preventive": (
        "case1803_snem case1888_rte case2000_goc case2383wp_k case2736sp_k case3022_goc case4661_sdet case10000_goc"
    ),
    "shared": "case6468_rte",  # its own slack has 13 MW, so all gens share the imbalance
    "corrective": "case2000_goc case2736sp_k",
}
HELD_TO_NORMAL_RATINGS = ("case24_ieee_rts", "case60_c", "case197_snem", "case200_activ")  # the others get 130%


def list_studies(grids_by_kind):
    return [f"{grid} {kind}" for kind, grids in grids_by_kind.items() for grid in grids.split()]


def set_up(name):
    """Return a study's net, its outages and its options."""
    grid, kind = name.split()
    percent, full = 100 if grid in HELD_TO_NORMAL_RATINGS else 130, kind == "full"
    net, outages = study(f"pglib_opf_{grid}", percent, full=full, reader=from_mpc if full else scopf.read_case)
    if kind == "corrective" or name in list_studies(LARGE_GRIDS):
        for table in BRANCH_BUSES:
            net[table]["max_loading_percent_short_term"] = np.nan  # PGLib only repeats the normal rating there
    if kind == "shared":
        net.ext_grid[["min_q_mvar", "max_q_mvar"]] = np.nan
        for units in (net.gen, net.ext_grid):
            units["slack_weight"] = units.max_p_mw - units.min_p_mw
    options = {"on_insecure": "set_aside", "flow_limit": "current", "n_jobs": 1}
    options["mode"] = "corrective" if kind == "corrective" else "preventive"
    options |= {"distributed_slack": kind in ("full", "shared"), "enforce_p_lims": kind == "shared"}
    return net, outages, options


def solve(name, check, dropped=(), is_reversed=False):
    net, outages, options = set_up(name)
    outages = {table: [row for row in rows if f"{table} {row}" not in dropped] for table, rows in outages.items()}
    if is_reversed:
        outages = {table: rows[::-1] for table, rows in reversed(outages.items())}
    started = time.process_time()
    result = pp.runscopf(net, outages, **options)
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
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--reversed", action="store_true")
    parser.add_argument("--without-failures", type=Path)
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
    secured = json.loads(arguments.without_failures.read_text()) if arguments.without_failures else {}
    for name in list_studies(LARGE_GRIDS if arguments.large else GRIDS):
        if any(word in name for word in arguments.words or [""]) and not any(w in name for w in arguments.without):
            dropped = secured[name]["failing"] if secured else ()
            found[name] = row = solve(name, not arguments.no_check, dropped, arguments.reversed)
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
