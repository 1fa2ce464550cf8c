"""`runscopf_scenarios`: check the input, read each scenario, and solve them together or side by side."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.default_limits import find_default_limits
from pandapower_scopf.adapter.members import is_number
from pandapower_scopf.adapter.notices import announce_controllers, announce_unused_weights
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.profiles import announce_idle_profiles
from pandapower_scopf.adapter.read import check_same_grid
from pandapower_scopf.adapter.scenarios import check_same_forecast, read_probabilities, read_scenarios
from pandapower_scopf.adapter.table import check_is_net, each_warning_once
from pandapower_scopf.decisions.outcome import Outcome
from pandapower_scopf.errors import InputError
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.nlp.solver.ipopt_call import log_linear_solver
from pandapower_scopf.options import Mode, Options, options_from
from pandapower_scopf.process import one_blas_thread, raise_lost_interrupt, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.results.announcements import announce_periods, explaining_infeasibility
from pandapower_scopf.results.period_result import confirm_period
from pandapower_scopf.results.periods import list_warm_periods
from pandapower_scopf.results.result import Result
from pandapower_scopf.results.scenario_study import ScenarioStudy
from pandapower_scopf.run_record import records_its_run
from pandapower_scopf.scenarios.solving import ScenarioPoser, raise_unless_solved, solve_scenarios


@sure_interrupts()
@each_warning_once()
@records_its_run
def runscopf_scenarios(
    net: pandapowerNet,
    scenarios: Mapping[tuple[str, str], pd.DataFrame],
    contingencies: Any = "n-1",
    mode: Mode = "preventive",
    *,
    probabilities: Mapping[Hashable, float] | pd.Series | None = None,
    recourse_time_min: float = 15.0,
    warm_start: ScenarioStudy | Result | None = None,
    **options: Any,
) -> ScenarioStudy:
    """Find the dispatch with the least expected cost from which every scenario can be made secure in time.

    Args:
        net: does not change.
        scenarios: `{(table, column): DataFrame}`, with a named row for each scenario and a column for each index. The
            first row is the forecast.
        contingencies: as for `runscopf`. They are studied in each scenario.
        mode: as for `runscopf`.
        probabilities: by name, and equal by default. A scenario of probability 0 must be secure all the same.
        recourse_time_min: in each other scenario, a unit's P and a tap stay within their corrective ramp times this of
            the forecast's. The slack is free, and so is a unit whose P limits differ between the scenarios, such as
            wind. `inf` makes the scenarios independent load cases, which run in parallel.
        warm_start: an earlier study of the same grid, whose scenarios are matched by name, or one result for all.
        **options: those of `runscopf`.

    Raises:
        InputError: before any solve.
        NotConverged: no common dispatch keeps the limits of the intact grids. Unless `on_insecure` is "raise", a
            scenario that cannot keep them on its own raises nothing, and is just not secure.
        NotSecure: some contingencies stay insecure; its `result` is the least-violating study.
    """
    chosen = options_from("runscopf_scenarios", options | {"mode": mode})
    deadline = chosen.deadline()
    check_is_net(net)
    announce_unused_weights(net, chosen)
    announce_controllers(net)
    reader, pose = prepare_scenarios(
        net, scenarios, contingencies, chosen.complete_from(net), probabilities, recourse_time_min
    )
    earlier = _match_warm_periods(warm_start, reader.profiles.labels)
    if earlier:
        # Independent load cases may each have had a per-unit base of their own, and tied ones need the same.
        earlier = [
            each if each.grid.base_mva == earlier[0].grid.base_mva or not pose.is_tied else earlier[0]
            for each in earlier
        ]
        pose = replace(pose, base_mva=[each.grid.base_mva for each in earlier])

    with Progress(chosen.progress) as bar, one_blas_thread():
        given = pose.pose_with_progress(reader, bar, deadline)
        for period, warm in zip(given.periods, earlier, strict=False):
            check_same_grid(period.grid, warm.grid)
        log_linear_solver(chosen.ipopt_options or {})
        outcome = solve_scenarios(pose, given, [each.warm_start for each in earlier], bar, deadline)
        study = conclude_scenarios(pose, outcome, bar)
    announce_periods(study, "dispatch")
    return study


def prepare_scenarios(
    net: pandapowerNet, scenarios: Any, contingencies: Any, options: Options, probabilities: Any, recourse_time_min: Any
) -> tuple[PeriodReader, ScenarioPoser]:
    """Check the scenarios and the arguments that go with them."""
    if not (is_number(recourse_time_min) and recourse_time_min >= 0):
        raise InputError(f"recourse_time_min must be a number, zero or more, or inf, not {recourse_time_min!r}.")
    varying = read_scenarios(net, scenarios)
    count, likelihoods = len(varying.labels), read_probabilities(probabilities, varying.labels)
    pose = ScenarioPoser(range(count), likelihoods.to_numpy(), recourse_time_min, [None] * count)
    if pose.is_tied:
        check_same_forecast(scenarios)
    if options.objective in ("cost", "losses"):
        announce_idle_profiles(net, varying)
    reader = PeriodReader(net, varying, contingencies, options)
    return reader, replace(pose, base_mva=[reader.choose_base_mva()] * count) if pose.is_tied else pose


def conclude_scenarios(pose: ScenarioPoser, outcome: Outcome, bar: Progress) -> ScenarioStudy:
    """Have runpp confirm each scenario that has a dispatch, or raise the outcome's error."""
    posed, reader, results = outcome.posed, outcome.posed.reader, {}
    with explaining_infeasibility(reader.net):
        raise_unless_solved(pose, outcome)
    bar.start("checking with runpp", len(posed.rows))
    for row, net, solved in zip(posed.rows, posed.nets, outcome.periods, strict=True):
        if solved and (result := confirm_period(net, reader, row, solved, outcome.decided)):
            results[row] = result
        bar.advance(1)
        raise_lost_interrupt()
    count = len(pose.probabilities)
    for result in results.values() if pose.is_tied else ():
        result.rounds["objective"] /= count  # the NLP's weights sum to the number of scenarios
    probabilities = pd.Series(pose.probabilities, reader.profiles.labels, name="probability")
    price_weights = pose.weights / count if pose.is_tied else pose.probabilities
    return ScenarioStudy(probabilities, results, price_weights, find_default_limits(reader.net), pose.recourse_time_min)


def _match_warm_periods(warm_start: Any, names: pd.Index) -> list[PeriodSolution]:
    """Return what each scenario starts from, if anything. A new name gets the earlier forecast."""
    if not isinstance(warm_start, ScenarioStudy | Result | None):
        raise InputError(f"warm_start must be a ScenarioStudy or a Result, not {type(warm_start).__name__}.")
    if not (earlier := list_warm_periods(warm_start)):
        return []
    by_name = dict(zip(warm_start.scenarios, earlier, strict=True)) if isinstance(warm_start, ScenarioStudy) else {}
    return [by_name.get(name, earlier[0]) for name in names]
