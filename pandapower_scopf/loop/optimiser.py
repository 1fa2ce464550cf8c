"""The SCOPF module: it gets a usable dispatch out of the NLP, or says why there is none."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.model import Point
from pandapower_scopf.loop.run import Run
from pandapower_scopf.nlp.infeasibility import base_case_error
from pandapower_scopf.nlp.problem import BASE_PENALTY, Optimum, Problem
from pandapower_scopf.nlp.solver.ipopt import PrimalDual
from pandapower_scopf.powerflow.start import flat_start


def optimise_base(run: Run, starts: Sequence[Point]) -> Optimum:
    """The first solve, without contingencies. Raises `NotConverged` if the intact grid cannot keep its limits."""
    run.workers.progress.start("OPF of the base case", 1)
    rough = solve(run, Problem.relaxed(starts), run.tuning.wider_vm_pu, how="rough")
    problem = rough.problem
    if rough.solved and run.master.needs_damping:
        problem = replace(problem, anchors=rough.points, damping=np.array(run.tuning.light_damping))
    start = rough.primal_dual if rough.solved else None
    optimum = solve(run, replace(problem, adaptive=rough.solved), start, resume=True, give_up_early=True)
    if optimum.feasible:
        return optimum
    problem = replace(problem, flow_limits=optimum.problem.flow_limits)
    least = run.master.least_violation(replace(problem, anchors=optimum.points) if optimum.solved else problem)
    if not least.feasible:
        flat = replace(problem, anchors=[flat_start(grid) for grid in run.master.grids])
        least = min(least, run.master.least_violation(flat), key=Optimum.rank)
    if not least.feasible:
        raise base_case_error(run.master, least)
    optimum = optimise(run, replace(problem, anchors=least.points, flow_limits=least.problem.flow_limits), None)
    if not optimum.feasible:
        raise NotConverged(f"The base case is feasible, but Ipopt found no optimum: {optimum.message}")
    return optimum


def optimise(run: Run, problem: Problem, earlier: PrimalDual | None) -> Optimum:
    """Raises the penalty if a base limit gives way. Where Ipopt fails, tries the other barrier and linear solver."""
    optimum = solve(run, problem, earlier)
    if not optimum.solved and not run.is_late:
        damping = np.multiply(run.tuning.light_damping, 1e-3) if problem.damping is None else problem.damping
        optimum = solve(run, replace(problem, pivoting=not problem.enough_iterations, adaptive=True, damping=damping))
    mildest, _, highest = run.tuning.penalties
    while optimum.solved and not optimum.feasible and problem.base_penalty < BASE_PENALTY * highest:
        problem = replace(optimum.problem, base_penalty=problem.base_penalty * highest / mildest)
        optimum = solve(run, problem, optimum.primal_dual, resume=True)
    return optimum


def in_balance(run: Run, rough: Optimum) -> Optimum | None:
    """The nearest dispatch to a rough one that keeps the intact grid's equations and limits."""
    damping = np.multiply(run.tuning.light_damping, run.tuning.heaviest_damping)
    problem = rough.problem.following(rough.points, {}, damping=damping, cost_weight=0.0)
    if not (near := optimise(replace(run, deadline=np.inf), problem, None)).feasible:
        return None
    each = zip(rough.bases, near.bases, strict=True)
    bases = [replace(was, point=now.point, objective=now.objective) for was, now in each]
    return replace(rough, bases=bases, objective=near.objective, mismatch=0.0, overload=0.0)


def solve(run: Run, *arguments: Any, how: str = "solve", **keywords: Any) -> Optimum:
    with run.journal.timing("nlp_s"):
        optimum = getattr(run.master, how)(*arguments, **keywords)
    run.journal.row["iterations"] += optimum.iterations
    return optimum
