"""Grids that cannot be fully secured, beside the best answers known: `python benchmarks/triage.py`.

Other PGLib grids are given as `case39_epri:120`, with their loading limit after an outage. `--search` then looks for
a better answer among subsets of the outages.
"""

import argparse
import copy
import sys
import time

import pandapower as pp
import pandapower.networks
from confirmation import confirm
from harness import introduce
from study_cases import study

import pandapower_scopf as scopf

# The fewest failures and their lowest cost, from many runs on subsets of the outages. They are not proven optima.
BEST_KNOWN = {
    "case14_ieee:130": (1, 2593.0),
    "case30_ieee:130": (6, 8468.2),
    "case57_ieee:130": (11, 39277.6),
    "case60_c:100": (1, 121244.8),
    "case89_pegase:130": (2, 120092.1),
    "case118_ieee:130": (4, 113392.3),
    "case162_ieee_dtc:130": (40, 110066.5),
    "case500_goc:130": (10, 505012.5),
    "case1354_pegase:130": (10, 1298701.4),
}
COST_MARGIN = 0.003


def failing(result):
    return result.contingencies.index[result.contingencies.status != "secure"].tolist()


def search_subsets(net, listed, result):
    """The best of cold runs on the secure outages with one failing one, and on all but one that is in the way."""
    table, failed = result.contingencies, set(failing(result))
    conflicts = table[table.cause == "conflict"].conflicts_with
    left_out = [failed - {name} for name in conflicts.index]
    left_out += [{name} for name in dict.fromkeys(text.split(", ")[0] for text in conflicts) if name != "base"]
    found = []
    for names in [failed, *left_out]:
        subset = [each for each in listed if each.name not in names]
        trial = pp.runscopf(copy.deepcopy(net), subset, on_insecure="set_aside", n_jobs=1)
        found.append((len(failing(trial)) + len(names), trial.cost))
    return min(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(BEST_KNOWN))
    parser.add_argument("--on-insecure", default="set_aside")
    parser.add_argument("--search", action="store_true")
    parser.add_argument("--no-check", action="store_true", help="skip runpp on every outage")
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    introduce()
    scopf.run_security_analysis(pandapower.networks.case9())  # numba loads or compiles its kernels once
    total_s, good = 0.0, True
    for case in arguments.cases:
        grid, percent = case.split(":")
        net, outages = study(f"pglib_opf_{grid}", float(percent), reader=scopf.read_case)
        started = time.perf_counter()
        result = pp.runscopf(net, outages, on_insecure=arguments.on_insecure, n_jobs=arguments.n_jobs)
        seconds, count = time.perf_counter() - started, len(failing(result))
        total_s += seconds
        print(f"{case}: {count} of {len(result.contingencies)} fail at {result.cost:,.1f}", end=", ")
        print(f"{seconds:.1f} s, {len(result.rounds)} rounds, {result.stopped_by}", flush=True)
        listed = [scopf.Contingency(f"{table} {i}", {table: [i]}) for table, rows in outages.items() for i in rows]
        if best := search_subsets(net, listed, result) if arguments.search else BEST_KNOWN.get(case):
            reached = (count, result.cost) <= (best[0], best[1] * (1 + COST_MARGIN))
            print(f"  best known: {best[0]} at {best[1]:,.1f}, {'reached' if reached else 'MISSED'}")
            good &= reached or arguments.on_insecure != "set_aside"
        good &= arguments.no_check or not confirm(result, others=len(listed), n_jobs=arguments.n_jobs)
    print(f"total {total_s:.1f} s")
    sys.exit(not good)


if __name__ == "__main__":
    main()
