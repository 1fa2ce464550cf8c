"""Unit commitment beside a run that is given the commitment: `python benchmarks/commitment.py rts`."""

import argparse
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
from harness import introduce, load_kernels, measured
from joblib import Parallel, delayed

from verification.commitments import enumerate_commitments, small_day
from verification.oracle import refuted
from verification.study_cases import WIND_FARMS_MW, day, windy_hour

HOURS = np.arange(24)
LEAST_ORDER_MW = 5.0


def time_run(label, solve):
    with measured() as figures:
        answer = solve()
    failing = (answer.contingencies.cause != "").sum()
    print(
        f"{label}: {figures.seconds:.1f} s, {figures.peak_gib:.2f} GiB, {failing} failing, {answer.objective:,.1f}",
        flush=True,
    )
    return answer, figures.seconds


def commit_rts_day():
    net, outages = windy_hour(load=1.0)
    gen = net.gen
    gen["in_service"], gen["ramp_mw_per_min"] = True, 0.01 * gen.max_p_mw
    gen["committable"] = ~gen.slack & (gen.max_p_mw > 0) & (gen.max_p_mw != 50)  # those of 50 MW are hydro
    gen["min_up_time_min"] = gen["min_down_time_min"] = 60.0 * np.select(
        [gen.max_p_mw > 300, gen.max_p_mw > 70], [8, 4], 1
    )
    profiles = day(net, 0.72 - 0.17 * np.cos(2 * np.pi * (HOURS - 4) / 24))
    profiles["sgen", "max_p_mw"] = pd.DataFrame(
        np.outer(0.4 + 0.25 * np.cos(2 * np.pi * HOURS / 24), list(WIND_FARMS_MW.values()))
    )
    options = {"distributed_slack": True, "enforce_p_lims": True, "on_insecure": "set_aside"}
    schedule, seconds = time_run("committed", lambda: pp.runscopf_timeseries(net, profiles, outages, **options))
    print(f"{gen.committable.sum()} committable units, {len(schedule.commitment)} starts and stops")
    gen["committable"], profiles["gen", "in_service"] = False, schedule.table("res_gen", "on")
    _, given_s = time_run("given", lambda: pp.runscopf_timeseries(net, profiles, outages, **options))
    print(f"to commit takes {seconds / given_s:.1f} times as long")
    assert not any(refuted(schedule.steps[hour], others=10) for hour in (4, 16))


def order_simbench_redispatch():
    import simbench

    net = simbench.get_simbench_net("1-EHV-mixed--0-no_sw")
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    windiest = profiles["sgen", "p_mw"].sum(axis=1).idxmax()
    for (table, column), frame in profiles.items():
        if len(frame.columns):
            net[table].loc[frame.columns, column] = frame.loc[windiest]
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw, min_q_mvar=0.0, max_q_mvar=0.0)
    net.gen = net.gen.assign(controllable=True, committable=True, startup_eur=20 * net.gen.max_p_mw)
    for table, up, down in (("gen", 80.0, -20.0), ("sgen", 0.0, 60.0), ("ext_grid", 120.0, 0.0)):
        rows = pp.create_poly_costs(net, net[table].index, table, 0.0)
        net.poly_cost.loc[rows, ["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = up, down
    options = {"objective": "redispatch", "on_insecure": "set_aside", "min_redispatch_mw": LEAST_ORDER_MW}
    result, _ = time_run("windiest hour", lambda: pp.runscopf(net, **options))
    order_mw = (result.redispatch.up_mw + result.redispatch.down_mw).loc[lambda mw: mw > 0]
    below = net.res_gen.on & (net.res_gen.p_mw < net.gen.min_p_mw - 1e-3)
    print(f"{len(order_mw)} orders, the smallest of {order_mw.min():.3f} MW; {below.sum()} units below their minimum;")
    print(result.commitment.change.value_counts().to_dict())
    assert not refuted(result, others=20)


def judge_small_day(seed):
    """Return how much dearer the schedule is than the best, and whether it is dearer than all on."""
    warnings.simplefilter("ignore")
    net, profiles = small_day(seed)
    least, all_on = enumerate_commitments(net, profiles)
    schedule = pp.runscopf_timeseries(net, profiles, on_insecure="set_aside", n_jobs=1)
    cost = schedule.cost if schedule.secure else np.inf
    excess = 0.0 if cost == least else cost / least - 1
    if excess > 1e-3:
        print(f"seed {seed}: {cost:,.1f} against {least:,.1f}", flush=True)
    return excess, cost > all_on * (1 + 1e-5), np.isfinite(least)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["rts", "simbench", "enumeration"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 100])
    arguments = parser.parse_args()
    introduce()
    load_kernels()
    if arguments.case == "enumeration":
        excess, is_above, can_be_secured = np.transpose(
            Parallel(-1)(delayed(judge_small_day)(seed) for seed in range(*arguments.seeds))
        )
        print(f"of {len(excess)} days, {can_be_secured.sum():.0f} can be secured,")
        print(f"{(excess <= 5e-3).sum()} are within 0.5% of enumeration,")
        print(f"the worst is {excess.max():.2%} dearer, and {is_above.sum():.0f} are dearer than all on")
    else:
        (commit_rts_day if arguments.case == "rts" else order_simbench_redispatch)()


if __name__ == "__main__":
    main()
