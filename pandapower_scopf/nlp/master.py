"""The SCOPF of one round: the intact grid, whose flow limits are added lazily, and the selected states."""

from __future__ import annotations

import copy
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Actions, Grid, Point
from pandapower_scopf.nlp import ipopt
from pandapower_scopf.nlp.base_state import BaseState, add_base_state, has_room_for_voltages
from pandapower_scopf.nlp.derivatives import Derivatives
from pandapower_scopf.nlp.ipopt import Iterate, Solution
from pandapower_scopf.nlp.objective import Objective
from pandapower_scopf.nlp.outage_state import OutageState, OutageStateBuilder
from pandapower_scopf.nlp.patience import Patience
from pandapower_scopf.nlp.program import SLACK_PRICE, Program
from pandapower_scopf.nlp.soft_limits import Forecast
from pandapower_scopf.security.measure import near_base_limits

logger = logging.getLogger("pandapower_scopf.nlp")

Key = tuple[str, Any]  # a contingency's name, and which of its states

BASE_PENALTY = 1e3
BASE_TOLERANCE = 1e-6
NEAR_LIMIT = 0.8
SAG_DAMPING, ROOM_DAMPING = 4.0, 0.01
MANY_STEPS = 20
ROUGH_OVERLOAD = 0.1  # of a branch whose limit was left out


@dataclass(frozen=True)
class StateInput:
    snapshot: Snapshot
    allowance: Array  # by monitored limit
    penalty: float
    strict_nodes: Array = field(default_factory=lambda: NO_INDICES)  # see `OutageState.overlapping`
    dispensable: bool = False  # if it stays violated it is conceded, so the solve need not go on


@dataclass(frozen=True)
class Problem:
    anchor: Point  # where the snapshots were taken
    fixed_steps: Array  # NaN where a step is free
    states: Mapping[Key, StateInput] = field(default_factory=dict)
    damping: Array | None = None  # by control: the weight of its squared distance from the anchor
    cost_weight: float = 1.0
    pivoting: bool = False  # without, Ipopt can stall on a nearly singular constraint
    adaptive: bool = False  # the barrier of a rough or exact solve, which is monotone otherwise
    rough: bool = False  # the next round's states would undo its last digits
    enough_iterations: int = 0  # if given, the solve may end there unfinished, and then counts as rough
    overload: float = 0.0  # of a flow limit that was left out, up to which the next solve may see to it

    @classmethod
    def relaxed(cls, anchor: Point) -> Problem:
        """The intact grid alone, with every step free."""
        return cls(anchor, np.full(len(anchor.dispatch.step), np.nan))


@dataclass(frozen=True)
class Optimum:
    problem: Problem
    solved: bool
    message: str
    point: Point
    objective: float
    violation: float  # the penalties paid, in units of the scaled objective
    merit: float  # the scaled objective with its penalties
    base: Forecast  # flow limits, and in an elastic solve the others too
    bounds: Forecast
    forecasts: Mapping[Key, Forecast]
    actions: Mapping[Key, Actions]
    support: Mapping[Key, float]
    support_price: Mapping[Key, float]
    prices: Array  # by node: the scaled marginal cost of P load, and of Q load as the imaginary part
    gradient: Array  # of the merit by control, fixed ones too; zero unless steps are fixed or the cost is ignored
    n_variables: int
    n_rows: int
    iterate: Iterate
    infeasibility: float
    unfinished: bool  # it counts as solved, but ran out of `Patience`
    defeated: frozenset[str]  # the outages of dispensable states that are violated beyond doubt
    overlapping: Mapping[Key, Array]  # see `OutageState.overlapping`

    @property
    def feasible(self) -> bool:
        """Whether the intact grid keeps all its limits. With outages `defeated`, that was not seen to."""
        tolerance = ipopt.ROUGH_MISMATCH if self.problem.rough else BASE_TOLERANCE
        return self.solved and not self.defeated and not (self.base.excess > tolerance).any()

    @property
    def is_dispatch(self) -> bool:
        """A rough solve may leave the intact grid a little out of balance, which no answer may be."""
        return not self.problem.rough or max(self.infeasibility, self.base.excess.max(initial=0.0)) <= BASE_TOLERANCE


class Master:
    def __init__(self, grid: Grid, objective: Objective, q_margin: float, ipopt_options: Mapping[str, Any]) -> None:
        self.grid, self.objective, self.q_margin, self.ipopt_options = grid, objective, q_margin, ipopt_options
        self.flow_limits = NO_INDICES
        self.base_penalty = BASE_PENALTY
        self.deadline = np.inf
        self.iterations = self.work = 0
        # Many taps leave directions in which the cost is flat, and there an undamped Ipopt crawls without end.
        self.needs_damping = len(grid.steps) > MANY_STEPS

    def solve(
        self,
        problem: Problem,
        earlier: Iterate | None = None,
        resume: bool = False,
        elastic: bool = False,
        give_up_early: bool = False,
    ) -> Optimum:
        """Solve until no flow limit that was left out is exceeded, or with `give_up_early` until one must be.

        An outage that is defeated without those limits stays so with them, and ends the solves too.
        """
        elastic = elastic or not has_room_for_voltages(self.grid)
        while True:
            optimum = self._solve_once(problem, earlier, resume, elastic, problem.cost_weight)
            overload = self.monitor(optimum.point) if optimum.solved else 0.0
            if overload <= problem.overload or optimum.defeated or (give_up_early and not optimum.feasible):
                return replace(optimum, infeasibility=max(optimum.infeasibility, overload))
            earlier, resume = optimum.iterate, True

    def rough(self, problem: Problem, wider_vm: float) -> Optimum:
        """With wider voltage bands, and only near enough to the optimum to know its limits and to start from."""
        limits, bounds = self.grid.limits, self.grid.limits.bounds.copy()
        bounds[Stage.NORMAL].reshape(-1, 2)[limits.quantities(Kind.VM)] += wider_vm
        wide = copy.copy(self)
        wide.grid = replace(self.grid, limits=replace(limits, bounds=bounds))
        optimum = wide._solve_once(problem, None, False, False, 1.0, ipopt.ROUGH)
        while optimum.solved and wide.monitor(optimum.point) > ROUGH_OVERLOAD:
            optimum = wide._solve_once(problem, optimum.iterate, True, False, 1.0, ipopt.ROUGH)
        self.flow_limits, self.iterations = wide.flow_limits, wide.iterations
        return optimum

    def least_violation(self, problem: Problem) -> Optimum:
        """Forget the objective and break the intact grid's limits as little as possible."""
        earlier = None
        while True:
            optimum = self._solve_once(replace(problem, states={}), earlier, True, True, 0.0)
            if not optimum.solved or not self.monitor(optimum.point):
                return optimum
            earlier = optimum.iterate

    def monitor(self, point: Point) -> float:
        """Add the flow and angle limits that are near at `point`. Returns how far a new one is exceeded, or zero."""
        near = near_base_limits(self.grid, point, NEAR_LIMIT)
        new = near.only(~np.isin(near.limit, self.flow_limits))
        self.flow_limits = np.union1d(self.flow_limits, new.limit)
        return float((new.excess - BASE_TOLERANCE).max(initial=0.0))

    def build(
        self, problem: Problem, elastic: bool, weight: float
    ) -> tuple[Program, BaseState, dict[Key, OutageState]]:
        grid, program = self.grid, Program()
        highest = max((given.penalty for given in problem.states.values()), default=0.0)
        penalty = max(self.base_penalty, 3 * highest) if weight else 1.0
        woken = [NO_INDICES, *(given.snapshot.outage.branches for given in problem.states.values())]
        idle = grid.standby & ~mask_of(grid.steps.device[np.isin(grid.steps.branch, np.hstack(woken))], len(grid.steps))
        fixed = np.where(idle & np.isnan(problem.fixed_steps), problem.anchor.dispatch.step, problem.fixed_steps)
        base = add_base_state(program, grid, problem.anchor, self.flow_limits, penalty, fixed, self.q_margin, elastic)
        self.objective.add(program, grid, base.variables, weight)
        anchored = grid.at(problem.anchor.dispatch)
        states = {
            key: OutageStateBuilder(program, anchored, base.variables, key, given.snapshot).build(
                given.allowance, given.penalty, given.strict_nodes
            )
            for key, given in problem.states.items()
        }
        if problem.damping is not None:
            self._add_damping(program, base, states, problem.damping)
        return program, base, states

    def _add_damping(
        self, program: Program, base: BaseState, states: Mapping[Key, OutageState], damping: Array
    ) -> None:
        at = base.variables
        parts = [(np.concatenate([at.p, at.vm, at.step]), damping / 2)]
        for state in states.values():
            parts.append((state.moves.change, 0.05 * damping[state.moves.control]))
            parts += [
                (each, np.full(len(each), weight))
                for each, weight in ((state.sag, SAG_DAMPING), (state.room, ROOM_DAMPING))
            ]
        program.squared_distance(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _solve_once(
        self,
        problem: Problem,
        earlier: Iterate | None,
        resume: bool,
        elastic: bool,
        weight: float,
        defaults: Mapping[str, Any] | None = None,
    ) -> Optimum:
        grid = self.grid
        if defaults is None and problem.rough:
            defaults = ipopt.VIOLATIONS_ONLY
        elif defaults is None:
            defaults = ipopt.APPROXIMATE if problem.damping is not None or self.needs_damping else ipopt.EXACT
        defaults = {**defaults, **(ipopt.PIVOTING if problem.pivoting else {})}
        defaults |= ipopt.ADAPTIVE if problem.adaptive else {}
        defaults |= {"max_iter": 2 * problem.enough_iterations} if problem.enough_iterations else {}
        program, base, states = self.build(problem, elastic, weight)
        options = {**defaults, **self.ipopt_options}
        patience, owner = self._patience(problem, states)
        solution = ipopt.solve(program, grid.steps, options, earlier, resume, patience)
        unfinished = solution.unfinished
        self.iterations += solution.iterations
        self.work += solution.iterations * solution.n_variables

        logger.debug(
            "%d states, %d variables, %d iterations: %s",
            len(states),
            solution.n_variables,
            solution.iterations,
            solution.solved or ("unfinished" if unfinished else solution.message),
        )
        point = base.point(solution.x)
        objective = self.objective.value(grid, point)
        violation = SLACK_PRICE * solution.x[program.slack_data["x"]].sum()
        return Optimum(
            problem=replace(problem, rough=True) if unfinished else problem,
            solved=solution.solved or unfinished,
            message=solution.message,
            point=point,
            objective=objective,
            violation=violation,
            merit=objective / self.objective.scale + violation,
            base=base.soft.forecast(solution),
            bounds=base.binding_bounds(grid, solution),
            forecasts={key: state.soft.forecast(solution) for key, state in states.items()},
            actions={key: state.actions(solution.x) for key, state in states.items()},
            support={key: solution.x[state.support[0]] for key, state in states.items() if len(state.support)},
            support_price={key: state.support_price(solution) for key, state in states.items() if len(state.support)},
            prices=self._prices(solution, base, states),
            gradient=self._gradient(
                program, solution, base, wanted=not (weight and np.isnan(problem.fixed_steps).all())
            ),
            n_variables=solution.n_variables,
            n_rows=program.row_data.size - 1,
            iterate=solution.iterate,
            infeasibility=solution.infeasibility,
            unfinished=unfinished,
            defeated=frozenset(owner[patience.exceeded(solution.x)].tolist() if solution.solved or unfinished else ()),
            overlapping={key: state.overlapping(solution.x) for key, state in states.items()},
        )

    def _patience(self, problem: Problem, states: Mapping[Key, OutageState]) -> tuple[Patience, Array]:
        """And the outage of each of its slacks."""
        slacks, floors, owners = [NO_INDICES], [np.zeros(0)], []
        for key, given in problem.states.items():
            if given.dispensable:
                soft = states[key].soft
                slacks.append(soft.slack)
                floors.append(soft.slack_for(2 * self.grid.limits.tolerance_of(soft.limit) - given.allowance))
                owners += [key[0]] * len(soft.slack)
        patience = Patience(self.deadline, problem.enough_iterations, np.concatenate(slacks), np.concatenate(floors))
        return patience, np.array(owners, object)

    def _prices(self, solution: Solution, base: BaseState, states: Mapping[Key, OutageState]) -> Array:
        """A load enters the balance of every exact state. In a compressed one it cancels."""
        multiplier = np.append(solution.row_multipliers, 0.0)
        prices = multiplier[base.p_row] + 1j * multiplier[base.q_row]
        for state in states.values():
            prices[state.nodes] += multiplier[state.p_row] + 1j * multiplier[state.q_row]
        return prices - self.objective.loss_price / self.objective.scale

    def _gradient(self, program: Program, solution: Solution, base: BaseState, wanted: bool) -> Array:
        at = np.concatenate([base.variables.p, base.variables.vm, base.variables.step])
        if not wanted:
            return np.zeros(len(at))
        return Derivatives(program, self.grid.steps, at).lagrangian_gradient(solution.x, solution.row_multipliers)[at]
