"""The SCOPF module: it gets a usable dispatch out of the NLP, or says why there is none."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.loop.damping import light_weights
from pandapower_scopf.loop.infeasibility import base_case_error
from pandapower_scopf.nlp.ipopt import Iterate
from pandapower_scopf.nlp.master import BASE_PENALTY, Master, Optimum, Problem
from pandapower_scopf.powerflow.power_flow import settle

DRAFT_MISMATCH = 0.2
DRAFT_PRICE = 1e5  # multipliers beyond this mean that Ipopt has lost its way
PENALTY_STEP = 300
HIGHEST_BASE_PENALTY = BASE_PENALTY * PENALTY_STEP**2


def optimise_base(master: Master, problem: Problem) -> Optimum:
    """The first solve, without contingencies. Raises `NotConverged` if the intact grid cannot keep its limits."""
    earlier = None
    if master.needs_damping and (rough := master.rough(problem)).solved:
        problem, earlier = replace(problem, anchor=rough.point, damping=light_weights(master.grid)), rough.iterate
    optimum = master.solve(problem, earlier, give_up_early=True)
    if optimum.feasible:
        return optimum
    least = master.least_violation(replace(problem, anchor=optimum.point) if optimum.solved else problem)
    if not least.feasible:
        raise base_case_error(master.grid, least)
    optimum = optimise(master, replace(problem, anchor=least.point), None)
    if not optimum.feasible:
        raise NotConverged(f"The base case is feasible, but Ipopt found no optimum: {optimum.message}")
    return optimum


def draft(master: Master, problem: Problem, earlier: Iterate) -> Optimum:
    """A draft at a power flow of its dispatch, or the optimum where the draft is too far from one."""
    optimum = master.draft(problem, earlier)
    if not optimum.is_draft:
        return optimum
    sound = optimum.infeasibility < DRAFT_MISMATCH and np.abs(optimum.prices).max() < DRAFT_PRICE
    if sound and (point := settle(master.grid, optimum.point)):
        return replace(optimum, point=point)
    shorter = np.maximum(problem.damping, 100 * light_weights(master.grid)) if problem.damping is not None else None
    return optimise(master, replace(problem, damping=shorter), earlier)


def optimise(master: Master, problem: Problem, earlier: Iterate | None) -> Optimum:
    """Where Ipopt fails, tries a cold start and then short steps. Raises the penalty if a base limit gives way."""
    optimum = master.solve(problem, earlier)
    if problem.states:
        optimum = _with_dearer_base_limits(master, optimum)
    retries = [problem] if earlier else []
    factors = (1e3, 1e5) if problem.states else (1e-3,)
    retries += [replace(problem, damping=factor * light_weights(master.grid)) for factor in factors]
    for retry in retries:
        if optimum.feasible or (optimum.solved and not problem.states) or time.monotonic() >= master.deadline:
            break
        optimum = master.solve(retry)
    return _with_dearer_base_limits(master, _with_dearer_base_limits(master, optimum))


def _with_dearer_base_limits(master: Master, optimum: Optimum) -> Optimum:
    gave_way = optimum.solved and not optimum.feasible and np.isnan(optimum.problem.fixed_steps).all()
    if not gave_way or master.base_penalty >= HIGHEST_BASE_PENALTY:
        return optimum
    master.base_penalty *= PENALTY_STEP
    return master.solve(optimum.problem, optimum.iterate, resume=True)
