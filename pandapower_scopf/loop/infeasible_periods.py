"""Solving a study although the intact grids of some periods cannot keep their limits.

Those limits are widened to the least violations. The ordinary loop then runs, and the answer is judged by the user's
own limits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.errors import NoPowerFlow, NotConverged
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Point
from pandapower_scopf.grid.study import Period, Study
from pandapower_scopf.loop.iscopf import iscopf, start_search
from pandapower_scopf.loop.solution import Solution
from pandapower_scopf.loop.solves import solve_base_opf
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.nlp.model.soft_limits import Forecast
from pandapower_scopf.nlp.problem import Optimum, Problem
from pandapower_scopf.options import Options
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.start import cold_start, flat_start
from pandapower_scopf.progress import Progress
from pandapower_scopf.tuning.nlp import BASE_TOLERANCE, WIDENING_MARGIN


class _Alone(NamedTuple):
    """What a period's intact grid can do, when no other period holds it back."""

    is_feasible: bool
    point: Point | None  # the cheapest dispatch, or else the least-violating one. None without a power flow


def solve_despite_infeasible_periods(
    study: Study, progress: Progress, deadline: float, warm: WarmStart | None = None
) -> Solution:
    """Solve the study. Unless `on_insecure` is "raise", a period that is infeasible on its own does not stop it.

    Raises:
        NoPowerFlow: the periods that it lists have to be left out.
        NotConverged: as `iscopf` does, if only the limits between the periods are to blame.
    """
    try:
        return iscopf(study, progress, deadline, warm)
    except NotConverged as error:
        widened = _widen_infeasible_periods(study, progress, error) if study.options.on_insecure != "raise" else None
        if widened is None:
            raise
    return iscopf(widened, progress, deadline, warm)


def _widen_infeasible_periods(study: Study, progress: Progress, error: NotConverged) -> Study | None:
    """Return the study with wider limits in its infeasible periods, or None if that cannot help."""
    workers, expected_s = Workers(study.options.n_jobs, progress), 0.05 + 1e-3 * study.grids[0].intact.n_nodes
    alone: list[_Alone] = workers.map("intact grids", _solve_each_alone, study.options, study.periods, expected_s)
    points = [each.point for each in alone if each.point]
    if len(points) < len(alone):
        raise NoPowerFlow(str(error), [number for number, each in enumerate(alone) if not each.point])
    if all(each.is_feasible for each in alone):
        return None
    pairs = zip(study.periods, alone, strict=True)
    study = replace(study, periods=[period if each.is_feasible else _mark(period) for period, each in pairs])
    least = _minimise_violations(study, points)
    if not least.solved:
        return None
    return replace(
        study, periods=[_widen(*each) for each in zip(study.periods, (b.rows for b in least.bases), strict=True)]
    )


def _solve_each_alone(options: Options, periods: Sequence[Period]) -> list[_Alone]:
    return [_solve_alone(replace(options, n_jobs=1), period) for period in periods]


def _solve_alone(options: Options, period: Period) -> _Alone:
    study, start = Study([period], options), cold_start(period.grid)
    try:
        search = start_search(study, Master.of(study, [start]), Progress(False), np.inf)
        return _Alone(True, solve_base_opf(search, [start]).points[0])
    except NotConverged:
        attempts = (
            _minimise_violations(Study([_mark(period)], options), [each]) for each in (start, flat_start(period.grid))
        )
        return _Alone(False, next((least.points[0] for least in attempts if least.solved), None))


def _mark(period: Period) -> Period:
    return replace(period, grid=replace(period.grid, is_infeasible=True), stated_grid=period.grid)


def _minimise_violations(study: Study, starts: Sequence[Point]) -> Optimum:
    """Break the limits of the infeasible grids as little as the other periods, and the limits between them, allow."""
    problem = replace(Problem.of_intact_grids(starts), cost_weight=0.0, infeasible_penalty=1.0)
    return Master.of(study, starts).solve(problem)


def _widen(period: Period, least: Forecast) -> Period:
    """Move the limits that an infeasible period breaks a little beyond its `least` violations."""
    if not period.grid.is_infeasible:
        return period
    limits, is_broken = period.grid.limits, least.excess > BASE_TOLERANCE
    broken, bounds = least.limit[is_broken], limits.bounds.copy()
    bounds[Stage.NORMAL, broken] += least.excess[is_broken] + WIDENING_MARGIN / limits.weight_of(broken)
    return replace(period, grid=replace(period.grid, limits=replace(limits, bounds=bounds)))
