"""Progressive round-off of shunts, then of taps and phase shifters (paper, sections III.B and V.F).

Positions are arrays over the devices of one period after another, with NaN for a device that is still free.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice, product

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest, with_values
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.solves import record
from pandapower_scopf.nlp.infeasibility import explain_infeasible_base_case
from pandapower_scopf.nlp.problem import Optimum, Problem


def round_off(search: Search, problem: Problem, relaxed: Optimum) -> Optimum:
    """Fix the devices batch by batch. After each, solve again, so that those still free make up for it."""
    search.workers.progress.start("rounding taps and shunts", 1)
    tuning = search.tuning
    is_shunt = np.concatenate([grid.taps.element == "shunt" for grid in search.master.grids])
    one_by_one = len(is_shunt) <= tuning.few_devices
    optimum = replace(relaxed, problem=replace(problem, deadline=np.inf, rough=False, tolerated_overload=0.0))
    for is_in_group, shares in ((is_shunt, [1.0]), (~is_shunt, [tuning.first_tap_share, 1.0])):
        for share in [0.0] * is_in_group.sum() if one_by_one else shares:
            if len(free := np.flatnonzero(is_in_group & np.isnan(optimum.problem.fixed_taps))):
                optimum = _fix_batch(search, optimum, free, share, tries_both_ways=one_by_one)

    acceptable_objective = relaxed.objective + tuning.acceptable_loss * abs(relaxed.objective)
    optimum = repair(search, optimum, -np.inf if one_by_one else acceptable_objective)
    if not optimum.feasible:
        subject = "No whole tap and shunt steps were found that keep the base case feasible (discrete=False does)"
        raise explain_infeasible_base_case(search.master, optimum, subject)
    return optimum


def _fix_batch(search: Search, optimum: Optimum, free: Array, share: float, tries_both_ways: bool) -> Optimum:
    """Round this share of the `free` devices, and at least one. Those nearest to a whole position go first."""
    position = np.concatenate([point.dispatch.tap_pos for point in optimum.points])
    distance = np.abs(position - np.round(position))[free]
    n_whole = np.count_nonzero(distance < search.tuning.already_whole)
    batch = free[np.argsort(distance, kind="stable")[: max(int(np.ceil(share * len(free))), n_whole, 1)]]
    ways = (np.floor, np.ceil) if tries_both_ways and not n_whole else (np.round,)
    choices = [with_values(optimum.problem.fixed_taps, batch, way(position[batch])) for way in ways]
    return min((_solve_at(search, optimum, fixed_taps) for fixed_taps in choices), key=Optimum.rank)


def repair(search: Search, optimum: Optimum, acceptable_objective: float = np.inf) -> Optimum:
    """Move to better neighbouring positions while limits are broken or the objective is not acceptable."""
    tuning = search.tuning
    n_solves = min(tuning.repair_variables // max(optimum.n_variables, 1), tuning.most_repairs)
    if not optimum.feasible:
        n_solves = max(n_solves, tuning.least_repairs)
    while _breaks_limits(search, optimum) or optimum.objective > acceptable_objective:
        for fixed_taps in islice(_list_neighbours(search, optimum), n_solves):
            if search.is_late and optimum.feasible:
                return optimum
            n_solves -= 1
            neighbour = _solve_at(search, optimum, fixed_taps)
            if neighbour.solved and neighbour.rank() < optimum.rank(better_by=tuning.repair_gain):
                optimum = neighbour
                break
        else:
            return optimum
    return optimum


def _breaks_limits(search: Search, optimum: Optimum) -> bool:
    """Whether the intact grid breaks a limit, or a state that is in the NLP for more than relief."""
    if not optimum.feasible:
        return True
    for key, state in optimum.states.items():
        tolerance = search.master.grids[key.period].limits.tolerance_of(state.forecast.limit)
        is_relieved = optimum.problem.states[key].penalty < search.tuning.mild_penalty
        if not is_relieved and (state.forecast.excess > tolerance).any():
            return True
    return False


def _list_neighbours(search: Search, optimum: Optimum) -> Iterator[Array]:
    """Yield positions that differ by one in some devices. Those that the merit's gradient favours come first."""
    tuning, fixed_taps = search.tuning, optimum.problem.fixed_taps
    gradient = np.concatenate([base.tap_gradient for base in optimum.bases])
    lowest, highest = np.hstack([(grid.taps.lowest, grid.taps.highest) for grid in search.master.grids])
    downhill = np.where(gradient > 0, -1.0, 1.0)
    can_move = np.where(downhill > 0, fixed_taps < highest, fixed_taps > lowest)
    slope = np.where(can_move, np.abs(gradient), 0.0)
    ranked = largest(slope, len(fixed_taps))

    def move(devices: Array, signs: Array | float) -> Iterator[Array]:
        moved = with_values(fixed_taps, devices, fixed_taps[devices] + signs * downhill[devices])
        if ((moved >= lowest) & (moved <= highest)).all():
            yield moved

    if len(fixed_taps) > tuning.few_devices:
        sizes = {np.count_nonzero(slope > share * slope.max()) for share in tuning.steep_shares} - {0, 1}
        for size in sorted(sizes, reverse=True):
            yield from move(ranked[:size], 1.0)
    for device in ranked[:, None]:
        yield from move(device, 1.0)
    if _breaks_limits(search, optimum):  # a gradient says little about a whole position, so try against it too
        for pair, signs in product(combinations(ranked[: tuning.paired_devices], 2), ((1, 1), (1, -1), (-1, 1))):
            yield from move(np.array(pair), np.array(signs))
        for device in ranked[:, None]:
            yield from move(device, -1.0)


def _solve_at(search: Search, earlier: Optimum, fixed_taps: Array) -> Optimum:
    problem = replace(earlier.problem, fixed_taps=fixed_taps)
    return solve_with_whole_taps(search, problem, earlier, resume=earlier.solved)


def solve_with_whole_taps(search: Search, problem: Problem, earlier: Optimum, resume: bool) -> Optimum:
    """Solve an NLP whose fixed positions may leave no feasible point.

    An elastic solve then says by how much, and its gradient says which device would help.
    """
    elastic = earlier.solved and not earlier.feasible
    optimum = record(search, search.master.solve, problem, earlier.primal_dual, resume=resume, elastic=elastic)
    return optimum if optimum.solved else record(search, search.master.solve, problem, elastic=True)
