"""Scenarios beside a cold run of each, `python benchmarks/scenarios.py midsize`, or SimBench's day with `check`."""

import argparse
import copy
import logging

import numpy as np
import pandapower as pp
from harness import introduce, load_kernels, measured

import pandapower_scopf as scopf
from verification.oracle import refuted
from verification.study_cases import CASES, load_scenarios, study

FORECAST, LARGEST_ERROR = 0.95, 0.03  # of the case's load
N_CHECKED_STEPS = 96


def list_nets(net, profiles, rows):
    """Yield the net with each row's values, as a user's own loop would."""
    for row in rows:
        own = copy.deepcopy(net)
        for (table, column), frame in profiles.items():
            if len(frame.columns):
                own[table].loc[frame.columns, column] = frame.loc[row]
        yield own


def solve_scenarios(arguments, count):
    net, outages = study(**CASES[arguments.case])
    errors = [0.0, *np.linspace(-LARGEST_ERROR, LARGEST_ERROR, count - 1)]
    load = {f"scenario {number}": FORECAST + error for number, error in enumerate(errors)}
    scenarios = load_scenarios(net, load)
    options = {"mode": arguments.mode, "on_insecure": "set_aside", "n_jobs": arguments.n_jobs}
    pp.runscopf(net, outages, **options)  # the workers start once, and would count against whichever comes first
    with measured() as together:
        answer = pp.runscopf_scenarios(
            net, scenarios, outages, recourse_time_min=arguments.recourse_time_min, **options
        )
    failing = (answer.contingencies.cause != "").sum()
    print(f"{count} scenarios: {together.seconds:.1f} s, {together.peak_gib:.2f} GiB, {len(answer.rounds)} rounds,")
    print(f"  {answer.stopped_by}, {failing} failing, expected cost {answer.cost:,.1f}", flush=True)
    if arguments.log:
        print(answer.rounds.round(1).to_string())
    if not arguments.no_check:
        assert not any(
            refuted(answer.scenarios[name], others=20) for name in (next(iter(load)), max(load, key=load.get))
        )
    if arguments.alone:
        return
    nets = list(list_nets(net, scenarios, load))
    with measured() as apart:
        results = [pp.runscopf(own, outages, **options) for own in nets]
    failing, cost = sum((each.contingencies.cause != "").sum() for each in results), np.mean([r.cost for r in results])
    print(f"cold runs: {apart.seconds:.1f} s, {failing} failing, expected cost {cost:,.1f}")
    print(f"together takes {together.seconds / apart.seconds:.2f} times as long")


def check_simbench_steps(arguments):
    import simbench

    net = simbench.get_simbench_net("1-HV-mixed--0-no_sw")
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    for count in (N_CHECKED_STEPS, 10 * N_CHECKED_STEPS):
        with measured() as figures:
            scopf.run_security_analysis(net, profiles=profiles, time_steps=range(count), n_jobs=arguments.n_jobs)
        print(f"{count} steps in one call: {figures.seconds:.1f} s, {figures.peak_gib:.2f} GiB", flush=True)
    nets = list(list_nets(net, profiles, range(N_CHECKED_STEPS)))
    with measured() as apart:
        for own in nets:
            scopf.run_security_analysis(own, n_jobs=arguments.n_jobs)
    print(f"{N_CHECKED_STEPS} calls: {apart.seconds:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=[*CASES, "check"])
    parser.add_argument("--counts", type=int, nargs="+", default=[10])
    parser.add_argument("--mode", default="preventive")
    parser.add_argument("--recourse-time-min", type=float, default=15.0)
    parser.add_argument("--n-jobs", type=int)
    parser.add_argument("--alone", action="store_true", help="make no cold runs")
    parser.add_argument("--no-check", action="store_true", help="skip runpp")
    parser.add_argument("--log", action="store_true")
    arguments = parser.parse_args()
    introduce()
    load_kernels()
    logging.basicConfig(format="%(relativeCreated)7d %(message).150s")
    logging.getLogger("pandapower_scopf").setLevel(logging.DEBUG if arguments.log else logging.WARNING)
    if arguments.case == "check":
        check_simbench_steps(arguments)
    for count in arguments.counts if arguments.case != "check" else ():
        solve_scenarios(arguments, count)


if __name__ == "__main__":
    main()
