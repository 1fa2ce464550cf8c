"""Solving scenarios: as one study with a star of ramps, or as independent load cases."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.errors import NoPowerFlow, PeriodsInConflict
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.study import Period, Study
from pandapower_scopf.loop.independent import Task, solve_independent_studies
from pandapower_scopf.loop.infeasible_periods import solve_despite_infeasible_periods
from pandapower_scopf.loop.solution import PeriodSolution, Solution
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.options import Options
from pandapower_scopf.progress import Progress
from pandapower_scopf.scenarios.recourse import arrange_recourse
from pandapower_scopf.scenarios.star import FORECAST, Star
from pandapower_scopf.tuning.nlp import LEAST_SCENARIO_WEIGHT


class Scenario(NamedTuple):
    row: int
    label: str
    net: pandapowerNet
    period: Period
    reach: Array  # by control: how far it may be from the forecast's
    warm: WarmStart | None


def find_weights(probabilities: Array) -> Array:
    """Return each scenario's weight in the NLP. Their mean is 1, so that each is solved as closely as on its own."""
    return np.maximum(len(probabilities) * probabilities, LEAST_SCENARIO_WEIGHT)


def solve_apart(
    scenarios: Sequence[Scenario], reader: PeriodReader, bar: Progress, deadline: float
) -> dict[int, PeriodSolution]:
    """Solve each scenario on its own, side by side. Return by row those that have a power flow."""
    tasks = [Task(Study([each.period], reader.options), each.warm) for each in scenarios]
    outcomes = solve_independent_studies(tasks, bar, deadline)
    solved = {row: outcome.get_period() for row, outcome in enumerate(outcomes) if isinstance(outcome, Solution)}
    for row, outcome in enumerate(outcomes):
        if not isinstance(outcome, Solution) and not (solved and isinstance(outcome, NoPowerFlow)):
            with reader.profiles.naming(row):
                raise outcome
    return solved


def solve_together(
    scenarios: Sequence[Scenario], weights: Array, options: Options, bar: Progress, deadline: float
) -> dict[int, PeriodSolution]:
    """Solve the scenarios as one study. Return by row those that have a power flow."""
    recourse = arrange_recourse([each.period.grid for each in scenarios], [each.reach for each in scenarios])
    star = Star([each.label for each in scenarios], [weights[each.row] for each in scenarios], recourse)
    study = Study([each.period for each in scenarios], options, coupling=star)
    warm_starts = [each.warm for each in scenarios if each.warm]
    try:
        solution = solve_despite_infeasible_periods(
            study, bar, deadline, WarmStart.join(warm_starts) if warm_starts else None
        )
    except NoPowerFlow as error:
        if FORECAST in error.periods:
            error.args = (f"The forecast, {scenarios[FORECAST].label}, has no dispatch. {error}",)
            raise
        solvable = [each for number, each in enumerate(scenarios) if number not in error.periods]
        return solve_together(solvable, weights, options, bar, deadline)
    except PeriodsInConflict as error:
        remedy = "A longer recourse_time_min, or faster ramps, may help."
        error.args = (f"No dispatch of {scenarios[FORECAST].label} has every scenario within reach. {error} {remedy}",)
        raise
    return {each.row: solution.get_period(number) for number, each in enumerate(scenarios)}
