"""Solving many studies that do not depend on each other, side by side."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pandapower_scopf.grid.study import Study
from pandapower_scopf.loop.iscopf import iscopf
from pandapower_scopf.loop.solution import Solution
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.parallel import Workers, from_shared_clock, to_shared_clock
from pandapower_scopf.progress import Progress


class Task(NamedTuple):
    study: Study
    warm: WarmStart | None = None


class _TimeLimit(NamedTuple):
    shared_deadline: float
    seconds_each: float


def solve_independent_studies(tasks: Sequence[Task], progress: Progress, deadline: float) -> list[Solution]:
    """Solve each study on one core, with an equal share of the time. All must have the same options."""
    first = tasks[0].study
    workers, expected_s = Workers(first.options.n_jobs, progress), 0.05 + 3e-3 * first.grids[0].intact.n_nodes
    n_at_once = min(workers.count_processes(expected_s * len(tasks)), len(tasks))
    limit = _TimeLimit(to_shared_clock(deadline), (deadline - time.monotonic()) * n_at_once / len(tasks))
    solutions = workers.map("cases", _solve_chunk, limit, tasks, expected_s)
    return [solution.attach_to(task.study) for solution, task in zip(solutions, tasks, strict=True)]


def _solve_chunk(limit: _TimeLimit, tasks: Sequence[Task]) -> list[Solution]:
    solutions = []
    for study, warm in tasks:
        deadline = min(from_shared_clock(limit.shared_deadline), time.monotonic() + limit.seconds_each)
        on_one_core = replace(study, options=replace(study.options, n_jobs=1))
        solutions.append(iscopf(on_one_core, Progress(False), deadline, warm))
    return solutions
