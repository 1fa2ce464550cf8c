"""One period of a linear SCOPF: its tangents so far, its part of a program, and what a solution says of it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Actions, Point
from pandapower_scopf.grid.study import Period
from pandapower_scopf.linear.program import LinearProgram, Term
from pandapower_scopf.linear.rows import (
    add_actions,
    add_cost_curves,
    add_cuts,
    find_setting_ranges,
    find_voltage_step_ranges,
)
from pandapower_scopf.linear.tangents import (
    INTACT,
    State,
    Survey,
    choose_states,
    cut_state,
    find_balance_tangents,
    list_settings,
    survey_dispatch,
)
from pandapower_scopf.nlp.model.objective import Objective, total_cost
from pandapower_scopf.powerflow.power_flow import settle
from pandapower_scopf.security.cuts import Cut
from pandapower_scopf.tuning import decisions as tuning


class Estimate(NamedTuple):
    shortfalls: Mapping[str, float]  # by failing outage, or `BASE_CASE`: its weighted violation, at most 1
    objective: float = 0.0


class Aim(NamedTuple):
    """What the linear programs minimise, beside the violations."""

    objective: Objective | None = None
    overload_price: float | None = None
    yielding: Collection[str] = ()  # the outages whose limits give way to those of the others
    holds_storage: bool = False  # as other periods limit its energy, and are not in the program


@dataclass
class Block:
    """The variables of one period in one program."""

    settings: Array
    imbalance: Array
    cost: list[Term] = field(default_factory=list)  # scaled
    excesses: dict[State, tuple[Array, Array]] = field(default_factory=dict)  # the unpriced limits, and their slacks
    actions: list[tuple[Array, Array]] = field(default_factory=list)  # by state: the controls, and their moves


class LinearPeriod:
    """Each new dispatch adds tangents, and so the estimates are optimistic at first."""

    def __init__(self, period: Period, start: Point, aim: Aim) -> None:
        """`start` must be in balance."""
        self.period, self.grid, self.aim, self.point = period, period.grid, aim, start
        self.lower, self.upper = find_setting_ranges(period.grid, period.costs, start.dispatch)
        if aim.holds_storage:
            held = np.flatnonzero(period.grid.units.element == "storage")
            self.lower[held] = self.upper[held] = start.dispatch.p[held]
        self._step_range = self.lower, self.upper
        self.estimate = Estimate(dict.fromkeys([BASE_CASE, *period.outages], 1.0), np.inf)
        self.backoffs = defaultdict[str, float](float)  # by outage: how far inside its limits to stay, weighted
        self._cuts: dict[State, list[Cut]] = {}
        self._balance: list[Cut] = []
        self._lost = self._collapsing = frozenset[str]()
        self._earlier: Point | None = None  # where the last tangents were taken
        self._proposed = start  # the last solution, before the slack has made up for its errors

    @property
    def may_exceed_untouched(self) -> bool:
        """Whether a violation after an outage may be one that actions will mend, or that is paid for."""
        return bool(self.grid.reach.any() or self.aim.overload_price)

    def survey(self) -> Survey | None:
        """Run the power flows. Where the last step has made some diverge, go part of the way back for tangents."""
        survey, self._collapsing = survey_dispatch(self.grid, self.point, self.period.outages), frozenset[str]()
        for _ in range(tuning.RETREATS):
            collapsing = survey.lost - self._lost if survey else {BASE_CASE}
            if not (self._earlier and collapsing):
                break
            halfway = (list_settings(self._earlier.dispatch) + list_settings(self.point.dispatch)) / 2
            self._collapsing |= collapsing
            self.point = settle(self.grid, self._move_to(halfway)) or self._earlier
            survey = survey_dispatch(self.grid, self.point, self.period.outages)
        return survey

    def has_foreseen(self, survey: Survey) -> bool:
        """Tell whether the power flows violate no more than the last program has foreseen."""
        foreseen = self.estimate.shortfalls
        return (
            bool(self._balance)
            and not self._collapsing
            and all(
                min(survey.measure_violation(state), 1.0) < foreseen.get(state.name, 0.0) + tuning.FORESEEN_WITHIN
                or (state in self._cuts and state != INTACT and self.may_exceed_untouched)
                for state in survey.violated
            )
        )

    def add_tangents(self, survey: Survey, binding: Iterable[State] = ()) -> None:
        """Add those of the worst states, and of the `binding` ones even if they keep their limits."""
        collapsing = [State(name, Stage.OUTAGE) for name in sorted(self._collapsing - {BASE_CASE})]
        for state in dict.fromkeys([*choose_states(survey, self._cuts), *binding, *collapsing]):
            if cuts := cut_state(survey.power_flow, state, self.period.outages):
                self._cuts.setdefault(state, []).extend(cuts)
        self._balance, self._lost = find_balance_tangents(survey.power_flow), survey.lost
        self._earlier = self.point
        if self.aim.objective:  # a voltage beyond the gens' means would pass for a cheap way around a dear limit
            self._step_range = find_voltage_step_ranges(survey.power_flow, (self.lower, self.upper))

    def add_to(self, program: LinearProgram, weight: float = 1.0, on: Array | None = None) -> Block:
        """Add the period. `on` are variables by unit, and where one is 0, that unit's cost curves count nothing."""
        settings, n_units = program.add_variables(*self._step_range), len(self.grid.units.bus)
        balance = np.append(*(add_cuts(program, self._balance, settings, sign) for sign in (1.0, -1.0)))
        block = Block(settings, program.add_slacks(balance, tuning.INTACT_PENALTY))
        self._price_moves(program, settings)
        if objective := self.aim.objective:
            on = program.add_variables(np.ones(n_units), 1.0) if on is None else on
            error = tuning.COST_ERROR * max(abs(self.evaluate()), objective.scale)
            p_range = self.lower[:n_units], self.upper[:n_units]
            block.cost += add_cost_curves(program, objective, settings[:n_units], p_range, on, error)
        for state, cuts in self._cuts.items():
            self._add_state(program, block, state, cuts)
        for prices, variables in block.cost:
            program.add_cost(weight * prices, variables)
        return block

    def take_solution(self, block: Block, x: Array) -> bool:
        """Note the solution's `estimate`, and move to its dispatch. Returns False if that has no power flow."""
        limits, sizes = self.grid.limits, Counter({BASE_CASE: x[block.imbalance].sum()})
        for state, (limit, slacks) in block.excesses.items():
            weighted = (x[slacks] - limits.tolerance_of(limit)) * limits.weight_of(limit)
            sizes[state.name] = max(sizes[state.name], weighted.max(initial=0.0))
        shortfalls = {name: min(size, 1.0) for name, size in sizes.items() if size > tuning.LINEAR_ERROR}
        value = 0.0
        if objective := self.aim.objective:
            value = objective.costs.constant + objective.scale * sum(
                (prices * x[own]).sum() for prices, own in block.cost
            )
        self.estimate = Estimate(shortfalls | dict.fromkeys(self._lost, 1.0), value)
        self._proposed = self._move_to(x[block.settings])
        if balanced := settle(self.grid, self._proposed):
            self.point = balanced
        return balanced is not None

    def measure_imbalance(self) -> float:
        """Return the losses that the last solution has missed, as a share of the generation."""
        p, is_on = self.point.dispatch.p, self.grid.intact.unit_on
        return abs((p - self._proposed.dispatch.p) @ is_on) / max(p.clip(min=0.0) @ is_on, 1e-9)

    def evaluate(self) -> float:
        """Return the objective at the present dispatch, with the losses as the sum of the injections."""
        if not (objective := self.aim.objective):
            return 0.0
        losses = self.point.dispatch.p[self.grid.intact.unit_on].sum()
        return total_cost(objective.costs, self.point) + objective.loss_price * losses

    def _add_state(self, program: LinearProgram, block: Block, state: State, cuts: list[Cut]) -> None:
        """Add a state's tangents as soft rows. Those of one limit share their slack."""
        grid, aim = self.grid, self.aim
        limit, of_cut = np.unique([cut.limit for cut in cuts], return_inverse=True)
        weight = grid.limits.weight_of(limit)
        rows = add_cuts(program, cuts, block.settings)
        if state.stage is Stage.OUTAGE and grid.reach.any():
            block.actions.append(add_actions(program, grid, cuts, rows, block.settings))
        backoff = self.backoffs.get(state.name, 0.0) / weight
        slacks = program.add_variables(np.zeros(len(limit)), np.inf)
        program.add_terms(rows, -1.0, slacks[of_cut])
        program.add_terms(rows, 1.0, program.add_variables(backoff, backoff)[of_cut])

        is_priced = (grid.limits.kind(limit) == Kind.LOADING) & bool(aim.overload_price) & (state != INTACT)
        if aim.objective and aim.overload_price:
            rating_mva = grid.limits.rating(grid, limit[is_priced]) * grid.base_mva
            block.cost.append((aim.overload_price * rating_mva / aim.objective.scale, slacks[is_priced]))
        penalty = tuning.YIELDING_PENALTY if state.name in aim.yielding else tuning.OUTAGE_PENALTY
        program.add_cost(
            (tuning.INTACT_PENALTY if state == INTACT else penalty) * weight[~is_priced], slacks[~is_priced]
        )
        block.excesses[state] = limit[~is_priced], slacks[~is_priced]

    def _price_moves(self, program: LinearProgram, settings: Array) -> None:
        """Keep each setting where it is unless it has a reason to move, since the tangents hold only nearby."""
        grid, present = self.grid, list_settings(self.point.dispatch)
        counts = len(grid.units.bus), grid.intact.n_nodes, len(grid.taps), len(grid.units.bus)
        p_price, *other_prices = tuning.MOVE_PRICES
        prices = np.repeat([0.0 if self.aim.objective else p_price, *other_prices], counts)
        free = np.flatnonzero((self.lower < self.upper) & (prices > 0))
        for sign in (1.0, -1.0):
            program.add_slacks(program.add_rows(sign * present[free], (sign, settings[free])), prices[free])

    def _move_to(self, settings: Array) -> Point:
        grid, dispatch = self.grid, self.point.dispatch
        change = settings[: len(grid.reach)] - dispatch.controls()
        change[grid.links.receiver] = 0.0
        moved = grid.after_actions(dispatch, Actions(np.flatnonzero(change), change[change != 0]))
        return replace(self.point, dispatch=replace(moved, q=settings[len(grid.reach) :]))
