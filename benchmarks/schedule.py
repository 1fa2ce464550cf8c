"""A day beside its hours solved apart, `python benchmarks/schedule.py case118`, or SimBench's days with `simbench`."""

import argparse
import copy
import logging

import numpy as np
import pandapower as pp
import pandapower.networks
from harness import introduce, measured

import pandapower_scopf as scopf
from verification.oracle import refuted
from verification.study_cases import CASES, day, study

LOAD = 0.9 - 0.1 * np.cos(2 * np.pi * (np.arange(24) - 4) / 24)  # from 80% at four o'clock to 100%


def show(label, schedule, figures):
    modules = ", ".join(f"{name[:-2]} {s:.0f}" for name, s in schedule.rounds.filter(regex="_s$").sum().items())
    failing = (schedule.contingencies.cause != "").sum()
    print(f"{label}: {figures.seconds:.1f} s ({modules}), {figures.peak_gib:.2f} GiB, {len(schedule.rounds)} rounds,")
    print(f"  {schedule.stopped_by}, {failing} failing, cost {schedule.cost:,.1f}", flush=True)


def beside_its_hours(arguments, options):
    net, outages = study(**CASES[arguments.case], ramp_percent=0.3)
    power_mw = 0.02 * net.load.p_mw.sum()
    battery = {"bus": net.load.bus[net.load.p_mw.idxmax()], "min_p_mw": -power_mw, "max_p_mw": power_mw}
    battery |= {"max_e_mwh": 4 * power_mw, "soc_percent": 50}
    profiles = day(net, LOAD, battery | {"charge_efficiency_percent": 95, "discharge_efficiency_percent": 95})
    with measured() as together:
        schedule = pp.runscopf_timeseries(net, profiles, outages, **options)
    show("together", schedule, together)
    if arguments.log:
        print(schedule.rounds.round(1).to_string())
    if not arguments.no_check:
        assert not any(refuted(schedule.steps[hour], others=20) for hour in (4, 10, 16))
    if arguments.alone:
        return
    results = []
    with measured() as apart:
        for factor in LOAD:
            hour = copy.deepcopy(net)
            hour.load[["p_mw", "q_mvar"]] *= factor
            result = pp.runscopf(hour, outages, **options)
            results.append((result.cost, (result.contingencies.cause != "").sum()))
    cost, failing = np.sum(results, axis=0)
    print(f"apart: {apart.seconds:.1f} s, {failing:.0f} failing, cost {cost:,.1f} with a battery that never empties")
    print(f"together takes {together.seconds / apart.seconds:.2f} times as long")


def simbench_days(arguments, options):
    import simbench

    net = simbench.get_simbench_net(arguments.grid)
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    profiles["sgen", "max_p_mw"] = profiles["sgen", "p_mw"] = profiles["sgen", "p_mw"].clip(lower=0)
    net.sgen[["controllable", "min_p_mw", "min_q_mvar", "max_q_mvar"]] = True, 0.0, 0.0, 0.0
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", 50)  # so that wind is curtailed only where it must be
    net.ext_grid["va_controllable"] = False
    battery = {"min_p_mw": -20, "max_p_mw": 20, "min_q_mvar": 0, "max_q_mvar": 0, "soc_percent": 50}
    pp.create_storage(net, net.sgen.bus[net.sgen.p_mw.idxmax()], 0, 80, controllable=True, **battery)
    for days in arguments.days:
        with measured() as figures:
            schedule = pp.runscopf_timeseries(
                net, profiles, step_min=15, time_steps=range(96 * days), horizon=96, **options
            )
        show(f"{days} days", schedule, figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=[*CASES, "simbench"])
    parser.add_argument("--mode", default="preventive")
    parser.add_argument("--n-jobs", type=int)
    parser.add_argument("--grid", default="1-HV-mixed--0-no_sw")
    parser.add_argument("--days", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--alone", action="store_true", help="do not solve the hours apart")
    parser.add_argument("--no-check", action="store_true", help="skip runpp")
    parser.add_argument("--log", action="store_true")
    arguments = parser.parse_args()
    introduce()
    scopf.run_security_analysis(pandapower.networks.case1354pegase(), {"line": [0]})  # numba loads its kernels
    pp.runscopf(pandapower.networks.case9(), {"line": [1]}, compression="rei")
    logging.basicConfig(format="%(relativeCreated)7d %(message).150s")
    logging.getLogger("pandapower_scopf").setLevel(logging.DEBUG if arguments.log else logging.WARNING)
    options = {"mode": arguments.mode, "on_insecure": "set_aside", "n_jobs": arguments.n_jobs}
    (simbench_days if arguments.case == "simbench" else beside_its_hours)(arguments, options)


if __name__ == "__main__":
    main()
