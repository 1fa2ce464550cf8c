"""`plan_reinforcement`: check the input, search for the cheapest plan, and confirm it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.candidates import check_state_is_fixed, read_candidates
from pandapower_scopf.adapter.decisions import Build, Decisions
from pandapower_scopf.adapter.notices import announce_controllers, announce_unused_weights
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.profiles import Profiles
from pandapower_scopf.adapter.table import check_is_net, each_warning_once, without_warnings
from pandapower_scopf.adapter.units import typical_mva
from pandapower_scopf.decisions.commitment.fleet import has_orders_to_choose
from pandapower_scopf.decisions.commitment.strategy import commit_units
from pandapower_scopf.decisions.outcome import Outcome, Posed, Poser
from pandapower_scopf.decisions.search import Search
from pandapower_scopf.decisions.switching.marks import read_marks
from pandapower_scopf.decisions.switching.strategy import PreventiveSwitching
from pandapower_scopf.errors import InputError
from pandapower_scopf.nlp.solver.ipopt_call import log_linear_solver
from pandapower_scopf.one_period import conclude_one_period, pose_one_period
from pandapower_scopf.options import Mode, options_from
from pandapower_scopf.process import one_blas_thread, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.reinforcement.estimates import Estimator
from pandapower_scopf.reinforcement.strategy import Reinforcement
from pandapower_scopf.results.announcements import announce_plan, explaining_infeasibility
from pandapower_scopf.results.plan import ReinforcementPlan
from pandapower_scopf.run_record import records_its_run
from pandapower_scopf.scenarios.study import conclude_scenarios, prepare_scenarios


@sure_interrupts()
@each_warning_once()
@records_its_run
def plan_reinforcement(
    net: pandapowerNet,
    contingencies: Any = "n-1",
    mode: Mode = "preventive",
    *,
    scenarios: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    probabilities: Mapping[Hashable, float] | pd.Series | None = None,
    recourse_time_min: float = math.inf,
    **options: Any,
) -> ReinforcementPlan:
    """Find the candidates to build so that the fewest outages fail, and among those sets the cheapest.

    A candidate is a line, trafo, shunt, gen, sgen or storage that is out of service and has a `construction_cost`. Its
    column `replaces` may name a row of the same table, which then goes.

    Args:
        net: does not change before `plan.apply`. Its intact grid may be infeasible.
        contingencies: as for `runscopf`. Under "n-1" the new branches are outages too.
        mode: as for `runscopf`.
        scenarios: the load cases that one plan has to serve, as for `runscopf_scenarios`.
        probabilities: of the scenarios. They weigh only the operating cost that `plan.result` reports.
        recourse_time_min: as for `runscopf_scenarios`, but by default each scenario has its own dispatch.
        **options: those of `runscopf`, except for `overload_price` and `min_redispatch_mw`. `on_insecure` is
            "set_aside" by default, so that a plan which cannot secure everything is returned with a warning.

    Raises:
        InputError: before any solve.
        NotConverged: the intact grid has no power flow with any plan that was tried.
    """
    stated = {"on_insecure": "set_aside", **options, "mode": mode}
    chosen = options_from("plan_reinforcement", stated, refused=["overload_price", "min_redispatch_mw"])
    deadline, on_insecure = chosen.deadline(), chosen.on_insecure
    check_is_net(net)
    announce_unused_weights(net, chosen)
    announce_controllers(net)
    # An intact grid that stays infeasible is part of the answer, and no error.
    chosen = replace(chosen.complete_from(net), on_insecure="warn" if on_insecure == "raise" else on_insecure)
    if not (candidates := read_candidates(net)):
        raise InputError(
            "The net has no candidates. Give a construction_cost to the rows that may be built, and take them out of "
            "service, or call create_parallel_candidates."
        )

    with Progress(chosen.progress) as bar, one_blas_thread():
        if scenarios is None:
            if probabilities is not None or recourse_time_min != math.inf:
                raise InputError("probabilities and recourse_time_min go with scenarios.")
            reader = PeriodReader(net, Profiles.of_one_period(), contingencies, chosen)
            pose = partial(pose_one_period, typical_mva(net))
            outcome = _search_for_plan(pose, pose(reader), candidates, bar, deadline)
            with explaining_infeasibility(net):
                plan = ReinforcementPlan(conclude_one_period(outcome), outcome.decided, len(candidates))
        else:
            reader, poser = prepare_scenarios(net, scenarios, contingencies, chosen, probabilities, recourse_time_min)
            check_state_is_fixed(candidates, reader.profiles)
            poser = replace(poser, base_mva=[reader.choose_base_mva()] * len(poser.rows))
            outcome = _search_for_plan(
                poser, poser.pose_with_progress(reader, bar, deadline), candidates, bar, deadline
            )
            plan = ReinforcementPlan(conclude_scenarios(poser, outcome, bar), outcome.decided, len(candidates))
    announce_plan(plan, on_insecure)
    return plan


def _search_for_plan(pose: Poser, given: Posed, candidates: Sequence[Build], bar: Progress, deadline: float) -> Outcome:
    """Build what is still needed after the stops and the preventive switchings that secure more of today's grid."""
    reader = given.reader
    _pose_whole_grid(pose, reader, candidates, Decisions())  # so that a faulty candidate is refused before any solve
    log_linear_solver(reader.options.ipopt_options or {})
    search = Search(pose, given, bar, deadline, replace(reader.options, on_insecure="set_aside"))
    best = search.start([None] * len(given.studies))
    if best.standing.failing and has_orders_to_choose(reader):
        committed = commit_units(search, best.decisions, best.warm_starts)
        best = committed if committed.standing.failures < best.standing.failures else best
    if best.standing.failing and (marks := read_marks(reader)):
        best = search.improve(PreventiveSwitching(marks, seeks_savings=False), best)
    if best.standing.failing:
        whole = _pose_whole_grid(pose, reader, candidates, best.decisions)
        estimator = Estimator(whole, candidates, whole.reader.contingencies)
        estimator.learn(best)
        best = search.improve(Reinforcement(candidates, estimator, search), best)
    return search.finish(best)


def _pose_whole_grid(pose: Poser, reader: PeriodReader, candidates: Sequence[Build], taken: Decisions) -> Posed:
    """Pose the grid with every candidate in service, beside the rows that they replace."""
    decisions = replace(taken, builds=frozenset(candidates), keeps_replaced=True)
    with without_warnings():
        return pose(reader.decide(decisions))
