"""The SCOPF of one round: an intact grid for each time step, with flow limits added lazily, and the selected states."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, is_same, mask_of
from pandapower_scopf.grid.coupling import Coupling
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.study import StateKey, Study
from pandapower_scopf.nlp.model.base_state import BaseState, add_base_state, has_room_for_voltages
from pandapower_scopf.nlp.model.objective import Objective, make_objective
from pandapower_scopf.nlp.model.outage_state import OutageState, OutageStateBuilder
from pandapower_scopf.nlp.problem import BASE_TOLERANCE, BaseOptimum, Optimum, Problem
from pandapower_scopf.nlp.program import SLACK_PRICE, Program
from pandapower_scopf.nlp.solver import ipopt
from pandapower_scopf.nlp.solver.derivatives import Derivatives
from pandapower_scopf.nlp.solver.ipopt import NlpSolution, PrimalDual
from pandapower_scopf.nlp.solver.patience import Patience
from pandapower_scopf.nlp.time_links import Linked, TimeLinks
from pandapower_scopf.security.dispatch_price import MovePrices
from pandapower_scopf.security.measure import near_base_limits

logger = logging.getLogger("pandapower_scopf.nlp")

NEAR_LIMIT = 0.8
SAG_DAMPING, ROOM_DAMPING = 4.0, 0.01
ACTION_DAMPING = 2.5  # times that of the controls. Actions cost nothing, so they would leap to where equivalents miss
MOST_TANGENTS, TANGENT_GAIN = 4, 1e-4  # to a storage's energy, and what another must gain
MANY_STEPS = 20
BARRIER_FLOORS = (1e-7, 1e-5)
ROUGH_OVERLOAD = 0.1  # of a branch whose limit was left out
Q_MARGIN_PER_GEN = 5e-6  # at its very limit a gen turns PQ on noise, and with many that cascades
Q_MARGIN_RANGE = (2e-5, 2e-3)  # above the solver's error, below what shows in the cost


def q_margin(grid: Grid) -> float:
    """How far inside their reactive limits the gens are dispatched, if outages follow."""
    return float(np.clip(Q_MARGIN_PER_GEN * grid.units.regulates.sum(), *Q_MARGIN_RANGE)) * grid.enforce_q_lims


class Built(NamedTuple):
    program: Program
    bases: list[BaseState]
    states: dict[StateKey, OutageState]
    links: TimeLinks | None


@dataclass(frozen=True)
class Master:
    """By time step: `grids`, and `objectives`, which have one scale."""

    grids: Sequence[Grid]
    objectives: Sequence[Objective]
    q_margin: float
    ipopt_options: Mapping[str, Any]
    barrier_floor: float  # of an approximate solve. Each limit that binds adds as much to the scaled objective
    coupling: Coupling | None = None

    @classmethod
    def of(cls, study: Study, starts: Sequence[Point]) -> Master:
        kind, each = study.options.objective, zip(study.periods, starts, strict=True)
        objectives = [make_objective(kind, period.grid, period.costs, start) for period, start in each]
        scale = max(objective.scale for objective in objectives)
        objectives = [replace(objective, scale=scale) for objective in objectives]
        margin = q_margin(study.grids[0]) * bool(study.outages)
        floor = float(np.clip(study.options.loading_tolerance_percent * 1e-4, *BARRIER_FLOORS))
        return cls(study.grids, objectives, margin, study.options.ipopt_options or {}, floor, study.coupling)

    @property
    def scale(self) -> float:
        return self.objectives[0].scale

    @property
    def needs_damping(self) -> bool:
        """Many taps leave directions in which the cost is flat, and there an undamped Ipopt crawls without end."""
        return len(self.grids[0].taps) > MANY_STEPS

    def move_prices(self, cheapest: Optimum) -> list[MovePrices | None]:
        """By time step; None where no topologies have to be compared."""
        each = zip(self.objectives, self.grids, cheapest.bases, strict=True)
        return [
            goal.move_prices(grid, base.point, base.prices) if grid.levers.switchable else None
            for goal, grid, base in each
        ]

    def solve(
        self,
        problem: Problem,
        earlier: PrimalDual | None = None,
        resume: bool = False,
        elastic: bool = False,
        give_up_early: bool = False,
    ) -> Optimum:
        """Solve until no flow limit that was left out is exceeded, or with `give_up_early` until one must be."""
        elastic = elastic or not all(map(has_room_for_voltages, self.grids))
        optimum = self._solve_once(problem, earlier, resume, elastic)
        while optimum.overload > problem.overload and (optimum.feasible or not give_up_early):
            optimum = self._again(optimum, elastic)
        if 0 < optimum.overload <= problem.overload:
            return replace(optimum, problem=replace(optimum.problem, rough=True))
        for _ in range(MOST_TANGENTS):
            given, wanted = optimum.problem.storage_slopes, optimum.linked.slopes
            if given is None or is_same(given, wanted) or not optimum.solved or optimum.problem.rough:
                break
            again = self._again(replace(optimum, problem=replace(optimum.problem, storage_slopes=wanted)), elastic)
            if not again.solved or again.overload > problem.overload or again.merit > optimum.merit - TANGENT_GAIN:
                break
            optimum = again
        return optimum

    def rough(self, problem: Problem, wider_vm: float) -> Optimum:
        """With wider voltage bands, and only near enough to the optimum to know its limits and to start from."""
        wide = replace(self, grids=[_widened(grid, wider_vm) for grid in self.grids])
        optimum = wide._solve_once(problem, None, False, False, ipopt.ROUGH)
        while optimum.overload > ROUGH_OVERLOAD:
            optimum = wide._again(optimum, False, ipopt.ROUGH)
        return replace(optimum, problem=replace(optimum.problem, storage_slopes=None))

    def least_violation(self, problem: Problem) -> Optimum:
        """Forget the objective and break the intact grid's limits as little as possible."""
        return self.solve(replace(problem, states={}, cost_weight=0.0, base_penalty=1.0), elastic=True)

    def build(self, problem: Problem, elastic: bool) -> Built:
        program, bases, states = Program(), [], {}
        penalty = max([problem.base_penalty, *(3 * given.penalty for given in problem.states.values())])
        fixed_taps = np.split(problem.fixed_taps, np.cumsum([len(grid.taps) for grid in self.grids])[:-1])
        for step, (grid, anchor) in enumerate(zip(self.grids, problem.anchors, strict=True)):
            own, scope = (
                {key: given for key, given in problem.states.items() if key.step == step},
                program.scope(step),
            )
            woken = np.isin(
                grid.taps.branch, np.hstack([NO_INDICES, *(g.snapshot.outage.branches for g in own.values())])
            )
            idle = grid.standby & ~mask_of(grid.taps.device[woken], len(grid.taps)) & np.isnan(fixed_taps[step])
            fixed, limits = np.where(idle, anchor.dispatch.tap_pos, fixed_taps[step]), problem.flow_limits[step]
            bases.append(base := add_base_state(scope, grid, anchor, limits, penalty, fixed, self.q_margin, elastic))
            self.objectives[step].add(scope, grid, base.variables, problem.cost_weight)
            anchored = grid.at(anchor.dispatch)
            for key, given in own.items():
                limited = given.snapshot.outage.apply_waivers(anchored)
                states[key] = OutageStateBuilder(scope, limited, base.variables, key, given.snapshot).build(given)
            if problem.damping is not None:
                _add_damping(program, base, [states[key] for key in own], _by_control(grid, *problem.damping))
        links = TimeLinks(program, self.coupling, bases, penalty, problem.cost_weight) if self.coupling else None
        if links:
            links.add_storage(problem.storage_slopes, self.barrier_floor)
        return Built(program, bases, states, links)

    def _again(self, optimum: Optimum, elastic: bool, defaults: Mapping[str, Any] | None = None) -> Optimum:
        again = self._solve_once(optimum.problem, optimum.primal_dual, True, elastic, defaults)
        return replace(again, iterations=again.iterations + optimum.iterations)

    def _solve_once(
        self,
        problem: Problem,
        earlier: PrimalDual | None,
        resume: bool,
        elastic: bool,
        defaults: Mapping[str, Any] | None = None,
    ) -> Optimum:
        if defaults is None and problem.rough:
            defaults = ipopt.VIOLATIONS_ONLY
        elif defaults is None:
            approximate = ipopt.APPROXIMATE | ipopt.barrier_floor(self.barrier_floor)
            defaults = approximate if problem.damping is not None or self.needs_damping else ipopt.EXACT
        defaults = {**defaults, **(ipopt.PIVOTING if problem.pivoting else {})}
        defaults |= ipopt.ADAPTIVE if problem.adaptive else {}
        defaults |= {"max_iter": 2 * problem.enough_iterations} if problem.enough_iterations else {}
        program, bases, states, links = self.build(problem, elastic)
        patience = Patience(problem.deadline, problem.enough_iterations)
        solution = ipopt.solve(program, {**defaults, **self.ipopt_options}, earlier, resume, patience)
        ending = solution.solved or ("unfinished" if solution.unfinished else solution.message)
        logger.debug(
            "%d states, %d variables, %d iterations: %s", len(states), solution.n_variables, solution.iterations, ending
        )

        solved, gradient = solution.solved or solution.unfinished, np.zeros(len(solution.x))
        if not (problem.cost_weight and np.isnan(problem.fixed_taps).all()):
            derivatives = Derivatives(program, np.concatenate([base.variables.controls for base in bases]))
            gradient = derivatives.lagrangian_gradient(solution.x, solution.row_multipliers)
        found = [
            self._base_optimum(step, base, solution, gradient, [s for k, s in states.items() if k.step == step])
            for step, base in enumerate(bases)
        ]
        flow_limits, overload = list(problem.flow_limits), 0.0
        for step, grid in enumerate(self.grids if solved else ()):
            near = near_base_limits(grid, found[step].point, NEAR_LIMIT)
            new = near.only(~np.isin(near.limit, flow_limits[step]))
            flow_limits[step] = np.union1d(flow_limits[step], new.limit)
            overload = max(overload, (new.excess - BASE_TOLERANCE).max(initial=0.0))
        linked = links.read(solution, [base.point for base in found]) if links else Linked()
        if solved and problem.storage_slopes is None and linked.overfilled > BASE_TOLERANCE:
            problem, overload = replace(problem, storage_slopes=linked.slopes), max(overload, linked.overfilled)
        objective = sum(base.objective for base in found)
        penalised = np.concatenate([program.slack_data["x"], *(state.sources for state in states.values())])
        return Optimum(
            problem=replace(problem, flow_limits=flow_limits, rough=problem.rough or solution.unfinished),
            solved=solved,
            message=solution.message,
            bases=found,
            states={key: state.optimum(solution) for key, state in states.items()},
            objective=objective,
            merit=objective / self.scale + SLACK_PRICE * solution.x[penalised].sum(),
            n_variables=solution.n_variables,
            n_rows=program.row_data.size - 1,
            iterations=solution.iterations,
            primal_dual=solution.primal_dual,
            mismatch=solution.infeasibility,
            overload=overload,
            linked=linked,
        )

    def _base_optimum(
        self, step: int, base: BaseState, solution: NlpSolution, gradient: Array, states: Sequence[OutageState]
    ) -> BaseOptimum:
        grid, objective, point = self.grids[step], self.objectives[step], base.point(solution.x)
        # A load enters the balance of every exact state. In a compressed one it cancels.
        multiplier = np.append(solution.row_multipliers, 0.0)
        prices = multiplier[base.p_row] + 1j * multiplier[base.q_row] - objective.loss_price / objective.scale
        for state in states:
            prices[state.nodes] += multiplier[state.p_row] + 1j * multiplier[state.q_row]
        limits = base.soft.forecast(solution), base.binding_bounds(grid, solution)
        gradients = gradient[base.variables.controls], gradient[base.variables.tap_pos]
        return BaseOptimum(point, objective.value(grid, point), *limits, prices, *gradients)


def _widened(grid: Grid, wider_vm: float) -> Grid:
    bounds = grid.limits.bounds.copy()
    bounds[Stage.NORMAL].reshape(-1, 2)[grid.limits.quantities(Kind.VM)] += wider_vm
    return replace(grid, limits=replace(grid.limits, bounds=bounds))


def _by_control(grid: Grid, of_p: float, of_vm: float, of_step: float) -> Array:
    """A voltage that no unit regulates gets zero."""
    intact = grid.intact
    regulated = mask_of(intact.wiring.unit_node[grid.units.regulates & intact.unit_on], intact.n_nodes)
    return np.concatenate([np.full(len(grid.units.bus), of_p), of_vm * regulated, np.full(len(grid.taps), of_step)])


def _add_damping(program: Program, base: BaseState, states: Sequence[OutageState], damping: Array) -> None:
    parts = [(base.variables.controls, damping / 2)]
    for state in states:
        parts.append((state.moves.change, ACTION_DAMPING * damping[state.moves.control]))
        parts.append((state.sag, np.full(len(state.sag), SAG_DAMPING)))
        parts.append((state.room, np.full(len(state.room), ROOM_DAMPING)))
    program.squared_distance(*(np.concatenate(column) for column in zip(*parts, strict=True)))
