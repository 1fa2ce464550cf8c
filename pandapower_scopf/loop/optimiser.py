"""The SCOPF module: it gets a usable dispatch out of the NLP, or says why there is none."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.loop.constants import BASE_PENALTY_STEP, HEAVY_DAMPING, WIDER_VM_PU
from pandapower_scopf.loop.damping import light_weights
from pandapower_scopf.nlp.infeasibility import base_case_error
from pandapower_scopf.nlp.ipopt import Iterate
from pandapower_scopf.nlp.master import BASE_PENALTY, Master, Optimum, Problem
from pandapower_scopf.powerflow.start import flat_start


def optimise_base(master: Master, problem: Problem) -> Optimum:
    """The first solve, without contingencies. Raises `NotConverged` if the intact grid cannot keep its limits."""
    rough = master.rough(problem, WIDER_VM_PU)
    if rough.solved and master.needs_damping:
        problem = replace(problem, anchor=rough.point, damping=light_weights(master.grid))
    start = rough.iterate if rough.solved else None
    optimum = master.solve(replace(problem, adaptive=rough.solved), start, resume=True, give_up_early=True)
    if optimum.feasible:
        return optimum
    least = master.least_violation(replace(problem, anchor=optimum.point) if optimum.solved else problem)
    if not least.feasible:
        least = min(least, master.least_violation(replace(problem, anchor=flat_start(master.grid))), key=rank)
    if not least.feasible:
        raise base_case_error(master.grid, least)
    optimum = optimise(master, replace(problem, anchor=least.point), None)
    if not optimum.feasible:
        raise NotConverged(f"The base case is feasible, but Ipopt found no optimum: {optimum.message}")
    return optimum


def optimise(master: Master, problem: Problem, earlier: Iterate | None, resume: bool = False) -> Optimum:
    """Raises the penalty if a base limit gives way. Where Ipopt fails or strays, tries ever shorter steps."""
    optimum = _with_dearer_base_limits(master, master.solve(problem, earlier, resume))
    light = light_weights(master.grid)
    retries = [replace(problem, damping=1e-3 * light)] if not problem.states else []
    if problem.states:
        # A rough solve may as well take a shorter step. Any other must get the chance to end at its optimum.
        first = replace(problem, damping=HEAVY_DAMPING[0] * light) if problem.rough else replace(problem, pivoting=True)
        retries = [first, *(replace(problem, damping=factor * light, pivoting=True) for factor in HEAVY_DAMPING)]
    if problem.rough and not optimum.solved and time.monotonic() < master.deadline:
        # The two barriers go astray on different programs.
        optimum = _with_dearer_base_limits(master, master.solve(replace(problem, adaptive=True), earlier, resume))
    for retry in retries:
        is_answer = optimum.feasible or optimum.defeated or (optimum.solved and not problem.states)
        if is_answer or time.monotonic() >= master.deadline:
            break
        optimum = _with_dearer_base_limits(master, master.solve(retry))
    return optimum


def rank(optimum: Optimum, better_by: float = 0.0) -> tuple[bool, bool, float]:
    return not optimum.solved, not optimum.feasible, optimum.merit - better_by * abs(optimum.merit)


def _with_dearer_base_limits(master: Master, optimum: Optimum) -> Optimum:
    steps_are_free, before = np.isnan(optimum.problem.fixed_steps).all(), master.base_penalty
    while optimum.solved and not (optimum.feasible or optimum.defeated) and steps_are_free:
        if master.base_penalty >= BASE_PENALTY * BASE_PENALTY_STEP**2:
            break
        master.base_penalty *= BASE_PENALTY_STEP
        optimum = master.solve(optimum.problem, optimum.iterate, resume=True)
    master.base_penalty = master.base_penalty if optimum.feasible else before
    return optimum
