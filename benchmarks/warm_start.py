"""A warm start beside a cold one, after all loads have changed: `python benchmarks/warm_start.py national -1`."""

import argparse
import sys

import pandapower as pp
from harness import introduce, load_kernels, measured, report

from verification.oracle import refuted
from verification.study_cases import CASES, study


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("load_percent", type=float, help="the change of every load")
    parser.add_argument("--n-jobs", type=int)
    arguments = parser.parse_args()
    introduce()
    load_kernels()
    net, outages = study(**CASES[arguments.case])
    options = {"on_insecure": "set_aside", "n_jobs": arguments.n_jobs}
    earlier = pp.runscopf(net, outages, **options)
    net.load[["p_mw", "q_mvar"]] *= 1 + arguments.load_percent / 100
    runs = []
    for label, start in (("cold", None), ("warm", earlier)):
        with measured() as figures:
            result = pp.runscopf(net, outages, warm_start=start, **options)
        report(label, result, figures)
        runs.append((figures.seconds, result.objective))
    (cold_s, cold_cost), (warm_s, warm_cost) = runs
    print(f"warm is {cold_s / warm_s:.1f} times as fast, and its cost differs by {warm_cost / cold_cost - 1:+.3%}")
    sys.exit(bool(refuted(result)))


if __name__ == "__main__":
    main()
