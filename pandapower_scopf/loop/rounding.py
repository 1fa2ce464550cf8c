"""Progressive round-off of shunts, then taps and phase shifters (paper, sections III.B and V.F)."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest, with_values
from pandapower_scopf.loop.optimiser import solve
from pandapower_scopf.loop.run import Run
from pandapower_scopf.nlp.infeasibility import base_case_error
from pandapower_scopf.nlp.problem import Optimum, Problem


def round_off(run: Run, problem: Problem, relaxed: Optimum) -> Optimum:
    """Solve again after each batch, so that the devices still free make up for those just fixed."""
    run.workers.progress.start("rounding taps and shunts", 1)
    is_shunt = np.concatenate([grid.taps.element == "shunt" for grid in run.master.grids])
    problem = replace(problem, deadline=np.inf, rough=False, overload=0.0)
    optimum, fixed = replace(relaxed, problem=problem), problem.fixed_taps
    one_by_one = len(is_shunt) <= run.tuning.few_devices
    for group, shares in ((is_shunt, [1.0]), (~is_shunt, [0.6, 1.0])):
        for share in [0.0] * group.sum() if one_by_one else shares:
            if not len(free := np.flatnonzero(group & np.isnan(fixed))):
                break
            position = np.concatenate([point.dispatch.tap_pos for point in optimum.points])
            distance = np.abs(position - np.round(position))[free]
            count = max(int(np.ceil(share * len(free))), (distance < run.tuning.already_whole).sum(), 1)
            batch = free[np.argsort(distance, kind="stable")[:count]]
            ways = (np.floor, np.ceil) if one_by_one and distance.min() >= run.tuning.already_whole else (np.round,)
            roundings = [with_values(fixed, batch, way(position[batch])) for way in ways]
            optimum = min((_again(run, optimum, each) for each in roundings), key=Optimum.rank)
            fixed = optimum.problem.fixed_taps
    acceptable = relaxed.objective + run.tuning.acceptable_loss * abs(relaxed.objective)
    if not (optimum := repaired(run, optimum, -np.inf if one_by_one else acceptable)).feasible:
        subject = "No whole tap and shunt steps were found that keep the base case feasible (discrete=False does)"
        raise base_case_error(run.master, optimum, subject)
    return optimum


def repaired(run: Run, optimum: Optimum, acceptable: float = np.inf) -> Optimum:
    """Try neighbouring steps while limits are broken, or the objective is not `acceptable`."""
    affordable = run.tuning.repair_variables // max(optimum.n_variables, 1)
    solves = iter(range(np.clip(affordable, 0 if optimum.feasible else 3, 150)))
    while _is_broken(run, optimum) or optimum.objective > acceptable:
        for fixed, _ in zip(_neighbours(run, optimum), solves, strict=False):
            if run.is_late and optimum.feasible:
                return optimum
            if (trial := _again(run, optimum, fixed)).solved and trial.rank() < optimum.rank(better_by=1e-5):
                optimum = trial
                break
        else:
            break
    return optimum


def _is_broken(run: Run, optimum: Optimum) -> bool:
    given = optimum.problem.states
    return not optimum.feasible or any(
        (state.forecast.excess > run.master.grids[key.step].limits.tolerance_of(state.forecast.limit)).any()
        for key, state in optimum.states.items()
        if given[key].penalty >= run.tuning.penalties[0]
    )


def _neighbours(run: Run, optimum: Optimum) -> Iterator[Array]:
    """Those that the gradient favours come first."""
    grids, fixed = run.master.grids, optimum.problem.fixed_taps
    gradient = np.concatenate([base.tap_gradient for base in optimum.bases])
    lowest, highest = np.hstack([(grid.taps.lowest, grid.taps.highest) for grid in grids])
    downhill = np.where(gradient > 0, -1.0, 1.0)
    slope = np.abs(gradient) * np.where(downhill > 0, fixed < highest, fixed > lowest)
    ranked, moves = largest(slope, len(fixed)), list[tuple[Array, Array | float]]()
    if len(fixed) > run.tuning.few_devices:  # the steepest move together first
        sizes = {np.count_nonzero(slope > share * slope.max()) for share in (0.25, 0.6)} - {0, 1}
        moves += [(ranked[:size], 1.0) for size in sorted(sizes, reverse=True)]
    moves += [(device, 1.0) for device in ranked[:, None]]
    if _is_broken(run, optimum):
        pairs = itertools.product(itertools.combinations(ranked[:6], 2), ((1, 1), (1, -1), (-1, 1)))
        moves += [(np.array(pair), np.array(signs)) for pair, signs in pairs] + [(one, -1.0) for one in ranked[:, None]]
    for devices, signs in moves:
        trial = with_values(fixed, devices, fixed[devices] + signs * downhill[devices])
        if ((trial >= lowest) & (trial <= highest)).all():
            yield trial


def _again(run: Run, earlier: Optimum, fixed: Array) -> Optimum:
    return solve_stepped(run, replace(earlier.problem, fixed_taps=fixed), earlier, resume=earlier.solved)


def solve_stepped(run: Run, problem: Problem, earlier: Optimum, resume: bool) -> Optimum:
    """Whole steps may leave no feasible point. An elastic solve then says by how much, and which step would help."""
    optimum = solve(run, problem, earlier.primal_dual, resume, elastic=earlier.solved and not earlier.feasible)
    return optimum if optimum.solved else solve(run, problem, elastic=True)
