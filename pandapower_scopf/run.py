"""The entry points: check the input, read the net, solve, write back."""

from __future__ import annotations

import time
from dataclasses import fields
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf import summary, tables
from pandapower_scopf.adapter.admittances import working_copy
from pandapower_scopf.adapter.costs import read_costs
from pandapower_scopf.adapter.limits import announce_missing_ratings
from pandapower_scopf.adapter.read import read_grid, read_outages
from pandapower_scopf.adapter.table import check_is_net, warn
from pandapower_scopf.contingency import as_contingencies
from pandapower_scopf.errors import InputError, NotConverged, NotSecure
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.iscopf import iscopf
from pandapower_scopf.loop.study import Study
from pandapower_scopf.options import Options, parse_options
from pandapower_scopf.parallel import Workers, one_blas_thread
from pandapower_scopf.progress import Progress
from pandapower_scopf.result import Result, SecurityAnalysis
from pandapower_scopf.security.analysis import Request, Setting, analyse
from pandapower_scopf.security.losses import lost_power
from pandapower_scopf.security.measure import measure, violations
from pandapower_scopf.security.power_flow import present_state

ANALYSIS_OPTIONS = (
    *("enforce_q_lims", "distributed_slack", "flow_limit", "loading_tolerance_percent", "vm_tolerance_pu"),
    *("max_lost_load_mw", "n_jobs", "progress"),
)
# run_timeseries and run_control hand these, their own arguments, on to their run function.
CONTROL_LOOP_ARGUMENTS = ("run", "recycle", "only_v_results", "continue_on_divergence", "check_each_level")


def runscopf(
    net: pandapowerNet,
    contingencies: Any = "n-1",
    mode: str = "preventive",
    *,
    warm_start: Result | None = None,
    **options: Any,
) -> Result:
    """Find the cheapest dispatch that stays within limits after each contingency.

    Args:
        net: gets the result tables; its input tables never change.
        contingencies: "n-1", a dict such as `{"line": [3, 7]}`, a list of `Contingency`, or `[]` for a plain OPF.
        mode: "preventive", or "corrective" to allow actions after the outage.
        warm_start: an earlier result for the same grid.
        options: objective, selection, compression, discrete, corrective_time_min, default_ramp_percent_per_min,
            enforce_q_lims, distributed_slack, flow_limit, loading_tolerance_percent, vm_tolerance_pu,
            max_lost_load_mw, on_insecure, max_rounds, time_limit_s, n_jobs, progress, ipopt_options and the
            region thresholds. See docs/options.md.

    Raises:
        InputError: before any solve, with the net as it was.
        NotConverged: the intact grid cannot keep its limits.
        NotSecure: some contingencies stay insecure; its `result` and the net hold the least-violating dispatch.
    """
    started = time.monotonic()
    given = {name: value for name, value in options.items() if name not in CONTROL_LOOP_ARGUMENTS}
    chosen = parse_options("runscopf", given | {"mode": mode}, [*(f.name for f in fields(Options)), "warm_start"])
    if warm_start is not None and not isinstance(warm_start, Result):
        raise InputError(f"warm_start must be a Result of runscopf, not {type(warm_start).__name__}.")
    warm = warm_start._outcome if warm_start else None
    check_is_net(net)
    listed = as_contingencies(net, contingencies)
    grid = read_grid(net, chosen, optimise=True, base_mva=warm.study.grid.base_mva if warm else None)
    if warm:
        _check_same_grid(grid, warm.study.grid)
    if listed:
        announce_missing_ratings(grid)
    costs = read_costs(net, grid, announce_default=chosen.objective == "cost")
    outages = dict(zip((entry.name for entry in listed), read_outages(net, grid, listed), strict=True))

    try:
        with Progress(chosen.progress) as progress, one_blas_thread():
            outcome = iscopf(
                Study(grid, costs, outages, chosen), progress, started + (chosen.time_limit_s or np.inf), warm
            )
            result = Result(working_copy(net), {entry.name: entry for entry in listed}, outcome)
    except NotConverged:
        net["OPF_converged"] = False
        for stale in [name for name in net if name.startswith("res_scopf_")]:
            del net[stale]
        raise
    result._write_results(net)
    _report(result, chosen)
    return result


def run_security_analysis(net: pandapowerNet, contingencies: Any = "n-1", **options: Any) -> SecurityAnalysis:
    """Check the net's present setpoints against each contingency with a full AC power flow. The net does not change.

    The options are enforce_q_lims, distributed_slack, flow_limit, loading_tolerance_percent, vm_tolerance_pu,
    max_lost_load_mw, n_jobs and progress, as for `runscopf`.
    """
    chosen = parse_options("run_security_analysis", options, ANALYSIS_OPTIONS)
    check_is_net(net)
    listed = as_contingencies(net, contingencies)
    grid = read_grid(net, chosen, optimise=False)
    announce_missing_ratings(grid)
    outages = read_outages(net, grid, listed)
    with Progress(chosen.progress) as progress, one_blas_thread():
        point, flow = present_state(grid)
        values = measure(grid, flow)
        in_base = violations(grid, Stage.NORMAL, values)
        known = np.full(grid.limits.bounds.shape[1], -np.inf)
        known[in_base.limit] = grid.limits.excess(Stage.OUTAGE, in_base.limit, values) + grid.limits.tolerance_of(
            in_base.limit
        )
        found = analyse(
            Workers(chosen.n_jobs, progress), Setting(grid, point, known=known), list(map(Request, outages))
        )
    verdicts = dict(zip((entry.name for entry in listed), found, strict=True))
    losses = lost_power(grid, point.dispatch, outages, chosen.max_lost_load_mw)
    table = tables.contingency_table(verdicts, losses)
    secure = not len(in_base) and bool((table.status == "secure").all())
    return SecurityAnalysis(secure, table, tables.violation_table(grid, verdicts, losses, in_base))


def _check_same_grid(grid: Grid, earlier: Grid) -> None:
    for part in ("buses", "branches", "units", "steps"):
        if not np.array_equal(getattr(grid, part).index, getattr(earlier, part).index):
            raise InputError(f"warm_start comes from a net with other {part}. Use a result of this grid, or none.")


def _report(result: Result, options: Options) -> None:
    note = summary.STOP_NOTES.get(result.stopped_by)
    if result.secure:
        if note:
            warn(f"The dispatch is secure. {note}")
        return
    failing = int((~result.contingencies.status.isin(["secure", "corrected"])).sum())
    lines = [f"{failing} of {len(result.contingencies)} contingencies are not secure at the least-violating dispatch:"]
    lines += summary.failure_lines(result.contingencies, result.violations)
    lines.append(
        note or "Relax these limits, add controls, or leave these outages out. result.violations lists them all."
    )
    if options.on_insecure == "raise":
        raise NotSecure("\n".join([*lines, 'on_insecure="warn" returns this dispatch.']), result)
    warn("\n".join(lines))
