"""`runscopf_scenarios`: check the input, read each scenario, and solve them together or side by side."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.availability import respect_state_of_charge
from pandapower_scopf.adapter.default_limits import find_default_limits
from pandapower_scopf.adapter.members import is_number
from pandapower_scopf.adapter.notices import announce_unused_weights
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.profiles import announce_idle_profiles
from pandapower_scopf.adapter.read import check_same_grid
from pandapower_scopf.adapter.scenarios import check_same_forecast, read_probabilities, read_scenarios
from pandapower_scopf.adapter.table import check_is_net, each_warning_once
from pandapower_scopf.adapter.units import typical_mva
from pandapower_scopf.errors import InputError
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.nlp.solver.ipopt_call import log_linear_solver
from pandapower_scopf.options import Mode, options_from
from pandapower_scopf.process import one_blas_thread, raise_lost_interrupt, sure_interrupts
from pandapower_scopf.progress import Progress
from pandapower_scopf.results.announcements import announce_periods, explaining_infeasibility
from pandapower_scopf.results.period_result import PeriodResult, confirm_period
from pandapower_scopf.results.periods import list_warm_periods
from pandapower_scopf.results.result import Result
from pandapower_scopf.results.scenario_study import ScenarioStudy
from pandapower_scopf.scenarios.recourse import read_recourse
from pandapower_scopf.scenarios.solving import Scenario, find_weights, solve_apart, solve_together


@sure_interrupts()
@each_warning_once()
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
    if not (is_number(recourse_time_min) and recourse_time_min >= 0):
        raise InputError(f"recourse_time_min must be a number, zero or more, or inf, not {recourse_time_min!r}.")
    check_is_net(net)
    announce_unused_weights(net, chosen)
    chosen = chosen.complete_from(net)
    varying = read_scenarios(net, scenarios)
    likelihoods = read_probabilities(probabilities, varying.labels)
    earlier = _match_warm_periods(warm_start, varying.labels)
    if is_tied := recourse_time_min < math.inf and len(varying.labels) > 1:
        check_same_forecast(scenarios)
    if chosen.objective in ("cost", "losses"):
        announce_idle_profiles(net, varying)
    reader = PeriodReader(net, varying, contingencies, chosen)

    with Progress(chosen.progress) as bar, one_blas_thread():
        base_mva = None
        if is_tied:
            base_mva = earlier[0].grid.base_mva if earlier else reader.choose_base_mva()
            # Independent load cases may each have had a per-unit base of their own.
            earlier = [each if each.grid.base_mva == base_mva else earlier[0] for each in earlier]
        read = partial(_read_scenario, reader, earlier, base_mva, recourse_time_min if is_tied else 0.0)
        cases = reader.read_each(read, deadline, bar)
        log_linear_solver(chosen.ipopt_options or {})
        weights = find_weights(likelihoods.to_numpy())
        with explaining_infeasibility(net):
            solved = (
                solve_together(cases, weights, chosen, bar, deadline)
                if is_tied
                else solve_apart(cases, reader, bar, deadline)
            )
        results = _confirm(cases, solved, reader, bar)
    for result in results.values() if is_tied else ():
        result.rounds["objective"] /= len(weights)  # the NLP's weights sum to the number of scenarios
    price_weights = weights / len(weights) if is_tied else likelihoods.to_numpy()
    study = ScenarioStudy(likelihoods, results, price_weights, find_default_limits(net), recourse_time_min)
    announce_periods(study, "dispatch")
    return study


def _match_warm_periods(warm_start: Any, names: pd.Index) -> list[PeriodSolution]:
    """Return what each scenario starts from, if anything. A new name gets the earlier forecast."""
    if not isinstance(warm_start, ScenarioStudy | Result | None):
        raise InputError(f"warm_start must be a ScenarioStudy or a Result, not {type(warm_start).__name__}.")
    if not (earlier := list_warm_periods(warm_start)):
        return []
    by_name = dict(zip(warm_start.scenarios, earlier, strict=True)) if isinstance(warm_start, ScenarioStudy) else {}
    return [by_name.get(name, earlier[0]) for name in names]


def _read_scenario(
    reader: PeriodReader, earlier: list[PeriodSolution], common_base_mva: float | None, recourse_min: float, row: int
) -> Scenario:
    """Read one scenario. An independent one gets the per-unit base that a run of its own would get."""
    net = respect_state_of_charge(reader.read_available_net(row))
    warm = earlier[row] if earlier else None
    base_mva = common_base_mva or (warm.grid.base_mva if warm else typical_mva(net))
    period = reader.read_period(net, row, base_mva)
    if warm:
        check_same_grid(period.grid, warm.grid)
    reach = read_recourse(net, period.grid, reader.options, recourse_min)
    return Scenario(row, str(reader.profiles.labels[row]), net, period, reach, warm.warm_start if warm else None)


def _confirm(
    cases: list[Scenario], solved: Mapping[int, PeriodSolution], reader: PeriodReader, bar: Progress
) -> dict[int, PeriodResult]:
    """Have runpp confirm each scenario that has a dispatch."""
    results = {}
    bar.start("checking with runpp", len(solved))
    for row, own in solved.items():
        if result := confirm_period(cases[row].net, reader, row, own):
            results[row] = result
        bar.advance(1)
        raise_lost_interrupt()
    return results
