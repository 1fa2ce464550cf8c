"""Getting a usable dispatch out of the NLP, or saying why there is none."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ParamSpec

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.model import Point
from pandapower_scopf.loop.search import Search
from pandapower_scopf.nlp.infeasibility import explain_infeasible_base_case
from pandapower_scopf.nlp.problem import Optimum, Problem
from pandapower_scopf.nlp.solver.ipopt import PrimalDual
from pandapower_scopf.powerflow.start import flat_start
from pandapower_scopf.tuning.nlp import BASE_PENALTY

Arguments = ParamSpec("Arguments")


def solve_base_opf(search: Search, starts: Sequence[Point]) -> Optimum:
    """Solve the OPF without contingencies. Raises `NotConverged` if the intact grid cannot keep its limits.

    A rough solve with wider voltage bands comes first, and the true one goes on from there.
    """
    search.workers.progress.start("OPF of the base case", 1)
    master = search.master
    rough = record(search, master.solve_roughly, Problem.of_intact_grids(starts), search.tuning.wider_vm_pu)
    problem = rough.problem
    if rough.solved and master.needs_proximal_term:
        problem = replace(problem, anchors=rough.points, proximal_weights=search.tuning.proximal_weights)
    start, first_try = rough.primal_dual if rough.solved else None, replace(problem, adaptive_barrier=rough.solved)
    optimum = record(search, master.solve, first_try, start, resume=True, give_up_early=True)
    if optimum.feasible:
        return optimum

    problem = replace(problem, flow_limits=optimum.problem.flow_limits)
    feasible = _find_feasible_point(search, problem, optimum)
    problem = replace(problem, anchors=feasible.points, flow_limits=feasible.problem.flow_limits)
    optimum = solve_robustly(search, problem, None)
    if not optimum.feasible:
        raise NotConverged(f"The base case is feasible, but Ipopt found no optimum: {optimum.message}")
    return optimum


def _find_feasible_point(search: Search, problem: Problem, failed: Optimum) -> Optimum:
    """Minimise the intact grid's violations, from where the OPF ended and then from a flat start."""
    master = search.master
    least = master.minimise_violation(replace(problem, anchors=failed.points) if failed.solved else problem)
    if not least.feasible:
        flat = replace(problem, anchors=[flat_start(grid) for grid in master.grids])
        least = min(least, master.minimise_violation(flat), key=Optimum.rank)
    if not least.feasible:
        raise explain_infeasible_base_case(master, least)
    return least


def solve_robustly(search: Search, problem: Problem, earlier: PrimalDual | None) -> Optimum:
    """Solve the NLP, again if Ipopt fails, and with a higher penalty if a limit of the intact grid gives way.

    The second try starts cold, with the adaptive barrier, and if it is to be solved to the end with a pivoting solver.
    """
    tuning, solve = search.tuning, search.master.solve
    optimum = record(search, solve, problem, earlier)
    if not optimum.solved and not search.is_late:
        weights = problem.proximal_weights or tuning.proximal_weights.scale(tuning.retry_proximal)
        again = replace(
            problem, pivoting=not problem.enough_iterations, adaptive_barrier=True, proximal_weights=weights
        )
        optimum = record(search, solve, again)
    while optimum.solved and not optimum.feasible and problem.base_penalty < BASE_PENALTY * tuning.highest_penalty:
        problem = replace(
            optimum.problem, base_penalty=problem.base_penalty * tuning.highest_penalty / tuning.mild_penalty
        )
        optimum = record(search, solve, problem, optimum.primal_dual, resume=True)
    return optimum


def balance_rough_optimum(search: Search, rough: Optimum) -> Optimum | None:
    """Move a rough optimum to the nearest dispatch that keeps the intact grid's equations and limits, if any."""
    weights = search.tuning.proximal_weights.scale(search.tuning.heaviest_proximal)
    problem = rough.problem.pose_next(rough.points, {}, proximal_weights=weights, cost_weight=0.0)
    nearest = solve_robustly(search.ignore_deadline(), problem, None)
    if not nearest.feasible:
        return None
    pairs = zip(rough.bases, nearest.bases, strict=True)
    bases = [replace(before, point=after.point, objective=after.objective) for before, after in pairs]
    return replace(rough, bases=bases, objective=nearest.objective + rough.overload_cost, mismatch=0.0, overload=0.0)


def record(
    search: Search, solve: Callable[Arguments, Optimum], /, *arguments: Arguments.args, **keywords: Arguments.kwargs
) -> Optimum:
    """Call a solve of the master problem, and enter its time and iterations in the journal."""
    with search.journal.time_module("nlp_s"):
        optimum = solve(*arguments, **keywords)
    search.journal.row["iterations"] += optimum.iterations
    return optimum
