"""Progressive round-off of shunts, then taps and phase shifters (paper, sections III.B and V.F)."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.loop import constants
from pandapower_scopf.loop.optimiser import rank
from pandapower_scopf.nlp.master import Master, Optimum, Problem


class Rounding:
    def __init__(self, master: Master, relaxed: Optimum, deadline: float) -> None:
        self.master, self.steps, self._deadline = master, master.grid.steps, deadline
        self._acceptable_objective = relaxed.objective + constants.ACCEPTABLE_LOSS * abs(relaxed.objective)
        affordable = constants.REPAIR_BUDGET_VARIABLES // max(relaxed.n_variables, 1)
        self._solves_left = int(np.clip(affordable, *constants.REPAIR_SOLVES))

    def solve(self, problem: Problem, earlier: Optimum, resume: bool) -> Optimum:
        """A later round's SCOPF on the whole steps, which may move where they no longer keep its limits."""
        return self.repair(solve_fixed(self.master, problem, earlier, resume))

    def round(self, relaxed: Optimum) -> Optimum:
        """Solve again after each batch, so that the devices still free make up for those just fixed."""
        optimum, one_by_one = relaxed, len(self.steps) <= constants.FEW_DEVICES
        fixed = np.full(len(self.steps), np.nan)
        for group, shares in ((self.steps.element == "shunt", [1.0]), (self.steps.element != "shunt", [0.6, 1.0])):
            for share in [0.0] * group.sum() if one_by_one else shares:
                free = np.flatnonzero(group & np.isnan(fixed))
                if not len(free):
                    break
                position = optimum.point.dispatch.step
                distance = np.abs(position - np.round(position))[free]
                count = max(int(np.ceil(share * len(free))), (distance < constants.ALREADY_WHOLE).sum(), 1)
                batch = free[np.argsort(distance, kind="stable")[:count]]
                choices = [np.round(position[batch])]
                if one_by_one and distance.min() >= constants.ALREADY_WHOLE:
                    choices = [np.floor(position[batch]), np.ceil(position[batch])]
                trials = [self._solve(optimum, _with(fixed, batch, choice)) for choice in choices]
                optimum = min(trials, key=rank)
                fixed = optimum.problem.fixed_steps
        return self.repair(optimum, for_cost=one_by_one)

    def repair(self, optimum: Optimum, for_cost: bool = False) -> Optimum:
        """Try neighbouring steps while limits are broken that the relaxation kept, or keeping them is dear."""
        while for_cost or self._is_broken(optimum) or optimum.objective > self._acceptable_objective:
            for fixed in self._neighbours(optimum):
                if not self._solves_left or (time.monotonic() > self._deadline and optimum.feasible):
                    return optimum
                self._solves_left -= 1
                trial = self._solve(optimum, fixed)
                if trial.solved and rank(trial) < rank(optimum, better_by=1e-5):
                    optimum = trial
                    break
            else:
                break
        return optimum

    def _is_broken(self, optimum: Optimum) -> bool:
        tolerance_of, states = self.master.grid.limits.tolerance_of, optimum.problem.states
        pursued = [each for key, each in optimum.forecasts.items() if states[key].penalty >= constants.PENALTY]
        return not optimum.feasible or any((each.excess > tolerance_of(each.limit)).any() for each in pursued)

    def _neighbours(self, optimum: Optimum) -> Iterator[Array]:
        """Those that the gradient favours come first."""
        fixed, gradient = optimum.problem.fixed_steps, optimum.gradient[self.master.grid.first_step_control :]
        downhill = np.where(gradient > 0, -1.0, 1.0)

        def moved(devices: Array, signs: Array | float) -> Iterator[Array]:
            trial = _with(fixed, devices, fixed[devices] + signs * downhill[devices])
            if ((trial >= self.steps.lowest) & (trial <= self.steps.highest)).all():
                yield trial

        can_move = np.where(downhill > 0, fixed < self.steps.highest, fixed > self.steps.lowest)
        slope = np.abs(gradient) * can_move
        ranked = largest(slope, len(fixed))
        # Of many devices, the steepest move together first.
        for size in sorted({np.count_nonzero(slope > share * slope.max()) for share in (0.25, 0.6)}, reverse=True):
            if size > 1 and len(fixed) > constants.FEW_DEVICES:
                yield from moved(ranked[:size], 1.0)
        for device in ranked:
            yield from moved(np.array([device]), 1.0)
        if self._is_broken(optimum):
            for pair, signs in itertools.product(itertools.combinations(ranked[:6], 2), ((1, 1), (1, -1), (-1, 1))):
                yield from moved(np.array(pair), np.array(signs))
            for device in ranked:
                yield from moved(np.array([device]), -1.0)

    def _solve(self, earlier: Optimum, fixed: Array) -> Optimum:
        return solve_fixed(self.master, replace(earlier.problem, fixed_steps=fixed), earlier, resume=True)


def solve_fixed(master: Master, problem: Problem, earlier: Optimum, resume: bool) -> Optimum:
    """Whole steps may leave no feasible point. An elastic solve then says by how much, and which step would help."""
    was_infeasible = earlier.solved and not earlier.feasible
    optimum = master.solve(problem, earlier.iterate, resume, elastic=was_infeasible)
    return optimum if optimum.solved else master.solve(problem, earlier.iterate, resume, elastic=True)


def _with(fixed: Array, devices: Array, positions: Array) -> Array:
    fixed = fixed.copy()
    fixed[devices] = positions
    return fixed
