"""Solving many studies that do not depend on each other, side by side."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.study import Study
from pandapower_scopf.loop.infeasible_periods import solve_despite_infeasible_periods
from pandapower_scopf.loop.iscopf import iscopf
from pandapower_scopf.loop.solution import Solution
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.parallel import Workers, from_shared_clock, to_shared_clock
from pandapower_scopf.progress import Progress


class Task(NamedTuple):
    study: Study
    warm: WarmStart | None = None
    must_be_feasible: bool = False  # an intact grid that cannot keep its limits is an error, whatever `on_insecure`


class _TimeLimit(NamedTuple):
    shared_deadline: float
    seconds_each: float


def solve_independent_studies(
    tasks: Sequence[Task], progress: Progress, deadline: float, workers: Workers | None = None
) -> list[Solution | NotConverged]:
    """Solve each study on one core, with an equal share of the time. All must have the same options.

    A study without an answer gives its error. A caller that comes again and again brings its own `workers`.
    """
    first = tasks[0].study
    if len(tasks) == 1:  # it may use all the workers itself
        return [_solve(tasks[0], progress, deadline)]
    workers = workers or Workers(first.options.n_jobs, progress)
    expected_s = 0.05 + 3e-3 * sum(grid.intact.n_nodes for grid in first.grids)
    n_at_once = min(workers.count_processes(expected_s * len(tasks)), len(tasks))
    limit = _TimeLimit(to_shared_clock(deadline), (deadline - time.monotonic()) * n_at_once / len(tasks))
    outcomes = workers.map("cases", _solve_chunk, limit, tasks, expected_s)
    return [
        outcome.attach_to(task.study) if isinstance(outcome, Solution) else outcome
        for outcome, task in zip(outcomes, tasks, strict=True)
    ]


def _solve_chunk(limit: _TimeLimit, tasks: Sequence[Task]) -> list[Solution | NotConverged]:
    outcomes = []
    for task in tasks:
        deadline = min(from_shared_clock(limit.shared_deadline), time.monotonic() + limit.seconds_each)
        on_one_core = replace(task.study, options=replace(task.study.options, n_jobs=1))
        outcomes.append(_solve(task._replace(study=on_one_core), Progress(False), deadline))
    return outcomes


def _solve(task: Task, progress: Progress, deadline: float) -> Solution | NotConverged:
    solve = iscopf if task.must_be_feasible else solve_despite_infeasible_periods
    try:
        return solve(task.study, progress, deadline, task.warm)
    except NotConverged as error:
        return error
