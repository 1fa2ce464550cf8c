"""Preventive switching and reinforcement beside their plain runs: `python benchmarks/grid_changes.py windy`."""

import argparse
import copy
import math
import warnings

import pandapower as pp
from harness import introduce, load_kernels, measured
from joblib import Parallel, delayed

import pandapower_scopf as scopf
from verification.oracle import refuted
from verification.study_cases import CASES, WINDY_OPTIONS, study, windy_hour
from verification.weak_nets import can_be_secured, find_cheapest_by_enumeration, weak_net, with_built

N_CANDIDATES = 100


def time_run(label, solve, plain_s=None):
    with measured() as figures:
        answer = solve()
    failing = (answer.contingencies.cause != "").sum()
    value = answer.cost if isinstance(answer, scopf.ReinforcementPlan) else answer.objective
    ratio = f", {figures.seconds / plain_s:.1f} times the plain run" if plain_s else ""
    print(
        f"{label}: {figures.seconds:.1f} s, {figures.peak_gib:.2f} GiB{ratio}; {failing} failing, {value:,.1f}",
        flush=True,
    )
    return answer, figures.seconds


def switch(net, outages, options, trials):
    """Each of the `trials` is whether lines may open, whether buses may split, and the most actions."""
    options |= {"on_insecure": "set_aside"}
    _, plain_s = time_run("plain", lambda: pp.runscopf(net, outages, **options))
    for opens, splits, most in trials:
        own = copy.deepcopy(net)
        own.line["switchable_preventive"], own.bus["splittable"] = opens, splits
        label = f"{most} of {' and '.join(['openings'] * opens + ['splits'] * splits)}"
        result, _ = time_run(
            label,
            lambda own=own, most=most: pp.runscopf(own, outages, max_preventive_switchings=most, **options),
            plain_s,
        )
        print(result.topology.iloc[:, :8].round(1).to_string())
    # Near voltage collapse, one power flow may diverge where another finds a solution beyond the limits.
    assert all(set(statuses) == {"diverged", "insecure"} for statuses in refuted(result, others=30).values())


def reinforce_simbench(growth):
    import simbench

    net = simbench.get_simbench_net("1-HV-mixed--0-no_sw")
    cases = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    del net["profiles"]
    cases = {
        key: (growth if key[0] == "sgen" else 1) * frame.drop(index="bc", errors="ignore")
        for key, frame in cases.items()
    }
    options = {"recourse_time_min": math.inf, "on_insecure": "set_aside"}
    pp.runscopf_scenarios(net, cases, {"line": [0]}, **options)
    _, plain_s = time_run("plain", lambda: pp.runscopf_scenarios(net, cases, **options))
    scopf.create_parallel_candidates(net, "line", net.line.index, 0.1 + 0.3 * net.line.length_km)
    scopf.create_parallel_candidates(net, "trafo", net.trafo.index[: N_CANDIDATES - len(net.line) // 2], 4.0)
    plan, _ = time_run(f"{N_CANDIDATES} candidates", lambda: scopf.plan_reinforcement(net, scenarios=cases), plain_s)
    print(plan.built.iloc[:, :3].round(1).to_string())


def judge_small_plan(seed):
    """Return whether the plan is as cheap as enumeration, whether it is as secure, and whether it is lean."""
    warnings.simplefilter("ignore")
    net = weak_net(seed)
    plan = scopf.plan_reinforcement(net, n_jobs=1)
    built = list(zip(plan.built.element, plan.built["index"], strict=True))
    cheaper = find_cheapest_by_enumeration(net, below=plan.cost - 1e-9 if plan.secure else math.inf)
    is_lean = not plan.secure or not any(can_be_secured(with_built(net, set(built) - {each})) for each in built)
    if cheaper is not None or not is_lean:
        print(f"seed {seed}: secure {plan.secure} at {plan.cost}, enumeration {cheaper}, lean {is_lean}", flush=True)
    return cheaper is None, plan.secure or cheaper is None, is_lean, plan.secure, len(built) > 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=[*CASES, "windy", "simbench", "enumeration"])
    parser.add_argument("--growth", type=float, default=1.5, help="of SimBench's generation")
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 100])
    arguments = parser.parse_args()
    introduce()
    load_kernels()
    if arguments.case == "enumeration":
        verdicts = Parallel(-1)(delayed(judge_small_plan)(seed) for seed in range(*arguments.seeds))
        labels = (
            "as cheap as enumeration",
            "secure where any set is",
            "with nothing to leave out",
            "secure",
            "not empty",
        )
        print(
            f"of {len(verdicts)} plans:",
            ", ".join(f"{sum(own)} {label}" for label, *own in zip(labels, *verdicts, strict=True)),
        )
    elif arguments.case == "simbench":
        reinforce_simbench(arguments.growth)
    elif arguments.case == "windy":
        pp.runscopf(*windy_hour(), **WINDY_OPTIONS)
        switch(*windy_hour(), WINDY_OPTIONS, [(True, False, 1), (False, True, 1), (True, True, 3)])
    else:
        switch(*study(**CASES[arguments.case]), {}, [(True, True, 3)])


if __name__ == "__main__":
    main()
