"""The master problem: the SCOPF of one round, with an intact grid for each period and the active states.

The intact grids' flow limits become rows only once they are near, so one solve may call Ipopt several times.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pandapower_scopf.grid.arrays import is_same
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.study import Study
from pandapower_scopf.nlp.assembly import Model, assemble
from pandapower_scopf.nlp.model.base_state import has_room_for_voltages
from pandapower_scopf.nlp.model.objective import make_objective
from pandapower_scopf.nlp.problem import Optimum, Problem
from pandapower_scopf.nlp.readout import read_optimum
from pandapower_scopf.nlp.solver import accuracies, ipopt
from pandapower_scopf.nlp.solver.ipopt import PrimalDual
from pandapower_scopf.nlp.solver.patience import Patience
from pandapower_scopf.security.dispatch_price import MovePrices
from pandapower_scopf.tuning import nlp as tuning

logger = logging.getLogger("pandapower_scopf.nlp")


def find_q_backoff(grid: Grid) -> float:
    """Return how far inside their reactive limits the gens are dispatched, if outages follow."""
    if not grid.enforce_q_lims:
        return 0.0
    backoff = tuning.Q_BACKOFF_PER_GEN * grid.units.regulates.sum()
    return float(np.clip(backoff, tuning.LEAST_Q_BACKOFF, tuning.MOST_Q_BACKOFF))


@dataclass(frozen=True, kw_only=True)
class Master(Model):
    """A model, and the ways to solve its problems."""

    ipopt_options: Mapping[str, Any]

    @classmethod
    def of(cls, study: Study, starts: Sequence[Point]) -> Master:
        """Make a study's master problem. The `starts` are its periods' own power flows."""
        options, pairs = study.options, zip(study.periods, starts, strict=True)
        objectives = [make_objective(options.objective, period.grid, period.costs, start) for period, start in pairs]
        scale = max(objective.scale for objective in objectives)
        barrier = options.loading_tolerance_percent * tuning.BARRIER_PER_TOLERANCE
        return cls(
            grids=study.grids,
            objectives=[replace(objective, scale=scale) for objective in objectives],
            q_backoff=find_q_backoff(study.grids[0]) if study.outages else 0.0,
            barrier_floor=float(np.clip(barrier, tuning.LOWEST_BARRIER, tuning.HIGHEST_BARRIER)),
            coupling=study.coupling,
            overload_price=options.overload_price,
            ipopt_options=options.ipopt_options or {},
        )

    @property
    def needs_proximal_term(self) -> bool:
        return len(self.grids[0].taps) > tuning.MANY_TAPS

    def find_move_prices(self, opf: Optimum) -> list[MovePrices | None]:
        """Price each control's move away from the OPF, in the periods in which switchings have to be compared."""
        return [
            objective.find_move_prices(grid, base.point, base.prices) if grid.levers.switchable else None
            for objective, grid, base in zip(self.objectives, self.grids, opf.bases, strict=True)
        ]

    def solve(
        self,
        problem: Problem,
        earlier: PrimalDual | None = None,
        *,
        resume: bool = False,
        elastic: bool = False,
        give_up_early: bool = False,
    ) -> Optimum:
        """Solve until no limit that was left out of the program is exceeded.

        Args:
            problem: what to solve.
            earlier: the multipliers to start from.
            resume: the variables too start from `earlier`, and not from the problem's anchors.
            elastic: the intact grid's voltage and unit limits may give way at a penalty, as its flow limits always may.
            give_up_early: return as soon as a limit gives way.
        """
        elastic = elastic or not all(map(has_room_for_voltages, self.grids))
        optimum = self._solve_once(problem, earlier, resume=resume, elastic=elastic)
        while optimum.overload > problem.tolerated_overload and (optimum.feasible or not give_up_early):
            optimum = self._solve_again(optimum, elastic)
        if 0 < optimum.overload <= problem.tolerated_overload:
            return replace(optimum, problem=replace(optimum.problem, rough=True))
        return self._renew_coupling_tangent(optimum, elastic)

    def solve_roughly(self, problem: Problem, wider_vm_pu: float) -> Optimum:
        """Solve with wider voltage bands, and only so closely as to know the limits that are near and to start from."""
        wide = replace(self, grids=[_widen_voltage_bands(grid, wider_vm_pu) for grid in self.grids])
        optimum = wide._solve_once(problem, None, accuracy=accuracies.ROUGH)
        while optimum.overload > tuning.ROUGH_OVERLOAD:
            optimum = wide._solve_again(optimum, elastic=False, accuracy=accuracies.ROUGH)
        return replace(optimum, problem=replace(optimum.problem, coupling_tangent=None))

    def minimise_violation(self, problem: Problem) -> Optimum:
        """Forget the objective and the outages, and break the intact grids' limits as little as possible."""
        return self.solve(replace(problem, states={}, cost_weight=0.0, base_penalty=1.0), elastic=True)

    def _renew_coupling_tangent(self, optimum: Optimum, elastic: bool) -> Optimum:
        """Move the tangent on which a coupling holds a limit to the optimum, for as long as that gains."""
        for _ in range(tuning.MOST_TANGENTS):
            problem, wanted = optimum.problem, optimum.links.tangent
            if problem.coupling_tangent is None or is_same(problem.coupling_tangent, wanted):
                break
            if not optimum.solved or problem.rough:
                break
            again = self._solve_again(replace(optimum, problem=replace(problem, coupling_tangent=wanted)), elastic)
            is_usable = again.solved and again.overload <= problem.tolerated_overload
            if not is_usable or again.merit > optimum.merit - tuning.TANGENT_GAIN:
                break
            optimum = again
        return optimum

    def _solve_again(self, optimum: Optimum, elastic: bool, accuracy: Mapping[str, Any] | None = None) -> Optimum:
        again = self._solve_once(optimum.problem, optimum.primal_dual, resume=True, elastic=elastic, accuracy=accuracy)
        return replace(again, iterations=again.iterations + optimum.iterations)

    def _solve_once(
        self,
        problem: Problem,
        earlier: PrimalDual | None,
        *,
        resume: bool = False,
        elastic: bool = False,
        accuracy: Mapping[str, Any] | None = None,
    ) -> Optimum:
        """Assemble the program, call Ipopt once, and read the optimum."""
        options = {**(accuracy or self._choose_accuracy(problem)), **_choose_strategy(problem), **self.ipopt_options}
        assembled = assemble(self, problem, elastic)
        patience = Patience(problem.deadline, problem.enough_iterations)
        solution = ipopt.solve(assembled.program, options, earlier, resume, patience)
        logger.debug(
            "%d states, %d variables, %d iterations: %s",
            len(problem.states),
            solution.n_variables,
            solution.iterations,
            "unfinished" if solution.unfinished else solution.message,
        )
        return read_optimum(self, problem, assembled, solution)

    def _choose_accuracy(self, problem: Problem) -> Mapping[str, Any]:
        if problem.rough:
            return accuracies.VIOLATIONS_ONLY
        if problem.proximal_weights or self.needs_proximal_term:
            return accuracies.APPROXIMATE | accuracies.stop_barrier_at(self.barrier_floor)
        return accuracies.EXACT


def _choose_strategy(problem: Problem) -> dict[str, Any]:
    """Return the options of Ipopt that the problem asks for."""
    options: dict[str, Any] = {}
    if problem.pivoting:
        options["linear_solver"] = "mumps"
    if problem.adaptive_barrier:
        options["mu_strategy"] = "adaptive"
    if problem.enough_iterations:  # beyond that many, it goes on only until its mismatch is small
        options["max_iter"] = 2 * problem.enough_iterations
    return options


def _widen_voltage_bands(grid: Grid, wider_vm_pu: float) -> Grid:
    bounds = grid.limits.bounds.copy()
    bounds[Stage.NORMAL].reshape(-1, 2)[grid.limits.quantities(Kind.VM)] += wider_vm_pu
    return replace(grid, limits=replace(grid.limits, bounds=bounds))
