"""Progressive round-off of shunts, then taps and phase shifters (paper, sections III.B and V.F)."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.nlp.master import Key, Master, Optimum, Problem

ALREADY_WHOLE = 1e-3
FEW_DEVICES = 8  # up to this many, on a small NLP, are fixed one at a time with both neighbours tried
SMALL_NLP_VARIABLES = 3000
SMALL_REPAIR_SOLVES, FEWEST_REPAIR_SOLVES = 150, 3
REPAIR_BUDGET_VARIABLES = 100_000  # summed over the repair solves of a large NLP
ACCEPTABLE_LOSS = 3e-3  # of the relaxed objective
LEADING_SHARES = (0.25, 0.6)  # of the steepest gradient: on a large NLP, the devices above it move together


class Rounding:
    def __init__(self, master: Master, relaxed: Optimum, deadline: float) -> None:
        self.master, self.steps, self._deadline = master, master.grid.steps, deadline
        self._small = relaxed.n_variables <= SMALL_NLP_VARIABLES
        self._acceptable_violation = 1.05 * relaxed.violation + 1e-2
        self._acceptable_objective = relaxed.objective + ACCEPTABLE_LOSS * abs(relaxed.objective)
        self._kept = relaxed.forecasts.keys() - self._violated(relaxed)
        affordable = max(REPAIR_BUDGET_VARIABLES // max(relaxed.n_variables, 1), FEWEST_REPAIR_SOLVES)
        self._solves_left = SMALL_REPAIR_SOLVES if self._small else affordable

    def round(self, relaxed: Optimum) -> Optimum:
        """Solve again after each batch, so that the devices still free make up for those just fixed."""
        optimum, one_by_one = relaxed, self._small and len(self.steps) <= FEW_DEVICES
        fixed = np.full(len(self.steps), np.nan)
        for group, shares in ((self.steps.element == "shunt", [1.0]), (self.steps.element != "shunt", [0.6, 1.0])):
            for share in [0.0] * group.sum() if one_by_one else shares:
                free = np.flatnonzero(group & np.isnan(fixed))
                if not len(free):
                    break
                position = optimum.point.dispatch.step
                distance = np.abs(position - np.round(position))[free]
                count = max(int(np.ceil(share * len(free))), (distance < ALREADY_WHOLE).sum(), 1)
                batch = free[np.argsort(distance, kind="stable")[:count]]
                choices = [np.round(position[batch])]
                if one_by_one and distance.min() >= ALREADY_WHOLE:
                    choices = [np.floor(position[batch]), np.ceil(position[batch])]
                trials = [self._solve(optimum, _with(fixed, batch, choice)) for choice in choices]
                optimum = min(trials, key=_rank)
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
                if trial.solved and _rank(trial) < _rank(optimum, better_by=1e-5):
                    optimum = trial
                    break
            else:
                break
        return optimum

    def _is_broken(self, optimum: Optimum) -> bool:
        # States that nothing secures would drown a small new violation in the sum.
        worse = optimum.violation > self._acceptable_violation and self._small
        return not optimum.feasible or worse or bool(self._kept & self._violated(optimum))

    def _violated(self, optimum: Optimum) -> set[Key]:
        tolerance_of = self.master.grid.limits.tolerance_of
        return {key for key, each in optimum.forecasts.items() if (each.excess > tolerance_of(each.limit)).any()}

    def _neighbours(self, optimum: Optimum) -> Iterator[Array]:
        """Those that the gradient favours come first."""
        fixed, gradient = optimum.problem.fixed_steps, optimum.step_gradient
        downhill = np.where(gradient > 0, -1.0, 1.0)

        def moved(devices: Array, signs: Array | float) -> Iterator[Array]:
            trial = _with(fixed, devices, fixed[devices] + signs * downhill[devices])
            if ((trial >= self.steps.lowest) & (trial <= self.steps.highest)).all():
                yield trial

        can_move = np.where(downhill > 0, fixed < self.steps.highest, fixed > self.steps.lowest)
        slope = np.abs(gradient) * can_move
        ranked = largest(slope, len(fixed))
        sizes = {np.count_nonzero(slope > share * slope.max()) for share in LEADING_SHARES if not self._small}
        for size in sorted(sizes - {0, 1}, reverse=True):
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
    was_infeasible = earlier.solved and not (earlier.feasible or earlier.is_draft)
    optimum = master.solve(problem, earlier.iterate, resume, elastic=was_infeasible)
    return optimum if optimum.solved else master.solve(problem, earlier.iterate, resume, elastic=True)


def _with(fixed: Array, devices: Array, positions: Array) -> Array:
    fixed = fixed.copy()
    fixed[devices] = positions
    return fixed


def _rank(optimum: Optimum, better_by: float = 0.0) -> tuple[bool, bool, float]:
    return not optimum.solved, not optimum.feasible, optimum.merit - better_by * abs(optimum.merit)
