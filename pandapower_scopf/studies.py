"""`runscopf`: check the input, read the net, solve, write back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.notices import announce_controllers, announce_unused_weights
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.profiles import Profiles
from pandapower_scopf.adapter.read import check_same_grid
from pandapower_scopf.adapter.table import check_is_net, unit_names
from pandapower_scopf.adapter.units import typical_mva
from pandapower_scopf.decisions.decide import decide_and_solve
from pandapower_scopf.errors import InputError, NotConverged
from pandapower_scopf.grid.costs import Costs
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.nlp.solver.ipopt_call import log_linear_solver
from pandapower_scopf.one_period import conclude_one_period, pose_one_period
from pandapower_scopf.options import (
    Compression,
    FlowLimit,
    Mode,
    ObjectiveName,
    OnInsecure,
    Options,
    Selection,
    names_unknown_options,
    options_among,
)
from pandapower_scopf.process import all_or_nothing, one_blas_thread, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.results.announcements import announce, explain_infeasibility
from pandapower_scopf.results.nets.stored_tables import CONTROL_LOOP_ARGUMENTS, mark_failed
from pandapower_scopf.results.result import Result
from pandapower_scopf.run_record import records_its_run


@names_unknown_options(ignored=CONTROL_LOOP_ARGUMENTS)
@sure_interrupts()
@records_its_run
def runscopf(
    net: pandapowerNet,
    contingencies: Any = "n-1",
    mode: Mode = Options.mode,
    *,
    warm_start: Result | None = None,
    objective: ObjectiveName = Options.objective,
    selection: Selection = Options.selection,
    compression: Compression = Options.compression,
    discrete: bool = Options.discrete,
    corrective_time_min: float = Options.corrective_time_min,
    default_ramp_percent_per_min: float = Options.default_ramp_percent_per_min,
    max_actions: int | None = Options.max_actions,
    max_switchings: int = Options.max_switchings,
    max_preventive_switchings: int = Options.max_preventive_switchings,
    keep_radial: bool = Options.keep_radial,
    load_shedding: bool = Options.load_shedding,
    overload_price: float | None = Options.overload_price,
    min_redispatch_mw: float = Options.min_redispatch_mw,
    enforce_q_lims: bool = Options.enforce_q_lims,
    distributed_slack: bool | None = Options.distributed_slack,
    enforce_p_lims: bool = Options.enforce_p_lims,
    flow_limit: FlowLimit | None = Options.flow_limit,
    loading_tolerance_percent: float = Options.loading_tolerance_percent,
    vm_tolerance_pu: float = Options.vm_tolerance_pu,
    max_lost_load_mw: float | None = Options.max_lost_load_mw,
    on_insecure: OnInsecure = Options.on_insecure,
    region_vm_pu: float = Options.region_vm_pu,
    region_va_degree: float = Options.region_va_degree,
    region_loading_percent: float = Options.region_loading_percent,
    region_sensitivity_percent: float = Options.region_sensitivity_percent,
    max_rounds: int = Options.max_rounds,
    time_limit_s: float | None = Options.time_limit_s,
    n_jobs: int | None = Options.n_jobs,
    progress: bool | None = Options.progress,
    ipopt_options: Mapping[str, Any] | None = Options.ipopt_options,
) -> Result:
    """Find the cheapest dispatch that stays within limits after each contingency.

    Args:
        net: gets the result tables; its input tables never change. Its limits, costs and `controllable` are read as
            `runopp` reads them, and `set_limits` states those after an outage.
        contingencies: "n-1", a dict such as `{"line": [3, 7]}`, a list of `Contingency`, or `[]` for a plain OPF.
        mode: "preventive", or "corrective" to allow actions after the outage.
        warm_start: an earlier result for the same grid, to start from.
        objective: "cost", "losses", "deviation" from the net's own setpoints, or "redispatch" at the prices
            `redispatch_up_eur_per_mw` and `redispatch_down_eur_per_mw` of `net.poly_cost`.
        selection: which outages enter the NLP: the "non_dominated" ones, the "critical" ones or "all".
        compression: "auto" compresses the outages of a large grid; "rei" always does, and "none" never.
        discrete: whether to round taps and shunt steps.
        corrective_time_min: after an outage, a control moves by at most its ramp times this.
        default_ramp_percent_per_min: of `max_p_mw`, for the gens and sgens that have no `ramp_mw_per_min`.
        max_actions: the most controls that may move after one outage.
        max_switchings: the most `switchable` elements that may switch after one outage.
        max_preventive_switchings: the most `switchable_preventive` elements and `splittable` buses that may change in
            the intact grid.
        keep_radial: whether a closing is forbidden to make a loop or to join two infeeds.
        load_shedding: in corrective mode, whether to shed load after the outages that nothing else secures.
        overload_price: allows overloads after an outage, at this price per MVA.
        min_redispatch_mw: a redispatched unit moves by at least this much, or not at all.
        enforce_q_lims: whether a gen turns PQ at its reactive limit after an outage.
        distributed_slack: whether the units share an imbalance by `slack_weight`. `None` follows `net.user_pf_options`.
        enforce_p_lims: with a distributed slack, whether a unit stops at its P limit while the others share the rest.
        flow_limit: whether ratings are a "current" or a "power". `None` follows each branch's column of that name.
        loading_tolerance_percent: the points by which a loading may exceed its limit after an outage.
        vm_tolerance_pu: the same for a voltage.
        max_lost_load_mw: the most load that a secure outage may cut off. `None` is half of its island's load.
        on_insecure: "raise" raises `NotSecure`. "warn" returns the dispatch that violates least, and "set_aside" the
            cheapest one for the secure outages alone.
        region_vm_pu: an outage's equivalent keeps each bus whose voltage changes by more than this.
        region_va_degree: it keeps each branch whose angle difference changes by more than this.
        region_loading_percent: it keeps each branch whose loading changes by more than this.
        region_sensitivity_percent: it keeps each control that can move a critical loading by more than this.
        max_rounds: ends the run after so many rounds, with the best dispatch that is verified.
        time_limit_s: the same, by time.
        n_jobs: the number of cores, as in joblib. `None` uses all once a run is large enough to gain.
        progress: whether to show a bar. `None` shows one in a terminal or a notebook after five seconds.
        ipopt_options: override those of the package, as in `{"linear_solver": "mumps"}`.

    Returns:
        The verdict as `secure`, the `cost`, and tables such as `contingencies` and `violations`. Its `apply` writes the
            setpoints into a net.

    Raises:
        InputError: before any solve, with the net as it was.
        NotConverged: the intact grid cannot keep its limits.
        NotSecure: some contingencies stay insecure; its `result` and the net hold the least-violating dispatch.
    """
    chosen = options_among(locals())
    deadline = chosen.deadline()
    if warm_start is not None and not isinstance(warm_start, Result):
        raise InputError(f"warm_start must be a Result of runscopf, not {type(warm_start).__name__}.")
    warm = warm_start._solved if warm_start else None
    check_is_net(net)
    announce_unused_weights(net, chosen)
    announce_controllers(net)
    chosen = chosen.complete_from(net)
    reader = PeriodReader(net, Profiles.of_one_period(), contingencies, chosen)
    pose = partial(pose_one_period, warm.grid.base_mva if warm else typical_mva(net))
    given = replace(pose(reader), must_be_feasible=True)
    grid, costs = given.periods[0].grid, given.periods[0].costs
    if warm:
        check_same_grid(grid, warm.grid)

    log_linear_solver(chosen.ipopt_options or {})
    try:
        with Progress(chosen.progress) as bar, one_blas_thread():
            result = conclude_one_period(
                decide_and_solve(pose, given, [warm.warm_start if warm else None], bar, deadline)
            )
    except NotConverged as error:
        with all_or_nothing():
            mark_failed(net)
        error.args = (explain_infeasibility(net, error) + _describe_held_units(grid, costs),)
        raise
    with all_or_nothing():
        result._write_results(net)
    announce(result)
    return result


def _describe_held_units(grid: Grid, costs: Costs) -> str:
    """Name the units that hold their P, a likely cause where a redispatch cannot keep the intact grid's limits."""
    held = costs.redispatch.holds & (grid.units.controllable | grid.intact.slack) if costs.redispatch else []
    if not np.any(held):
        return ""
    names = unit_names(grid.units, np.flatnonzero(held))
    return f"\nThese hold their P, as they are not controllable units with both redispatch prices: {names}."
