"""The SCOPF module: it gets a usable dispatch out of the NLP, or says why there is none."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pandapower_scopf.loop.infeasibility import base_case_error
from pandapower_scopf.nlp.ipopt import Iterate
from pandapower_scopf.nlp.master import Master, Optimum, Problem


def optimise_base(master: Master, problem: Problem) -> Optimum:
    """The first solve, without contingencies. Raises `NotConverged` if the intact grid cannot keep its limits."""
    optimum = master.solve(problem, give_up_early=True)
    if optimum.feasible:
        return optimum
    least = master.least_violation(replace(problem, anchor=optimum.point) if optimum.solved else problem)
    if not least.feasible:
        raise base_case_error(master.grid, least)
    optimum = optimise(master, replace(problem, anchor=least.point), None)
    if not optimum.feasible:
        raise base_case_error(master.grid, replace(optimum, solved=False))
    return optimum


def optimise(master: Master, problem: Problem, earlier: Iterate | None) -> Optimum:
    """Tries a cold start where a warm one fails, and a higher penalty where it pays to break a base limit."""
    optimum = master.solve(problem, earlier)
    if not optimum.solved and earlier and time.monotonic() < master.deadline:
        optimum = master.solve(problem)
    for _ in range(2):
        if optimum.feasible or not optimum.solved or not np.isnan(problem.fixed_steps).all():
            break
        master.base_penalty *= 300
        optimum = master.solve(problem, optimum.iterate, resume=True)
    return optimum
