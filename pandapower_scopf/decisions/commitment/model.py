"""The mixed-integer program that proposes a commitment. Its grids are the relaxed ones, in which every unit runs."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.decisions.commitment import rows
from pandapower_scopf.decisions.commitment.fleet import Fleet, Pattern
from pandapower_scopf.decisions.commitment.lessons import Lessons
from pandapower_scopf.decisions.outcome import Outcome
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.linear.period import Aim, Block, LinearPeriod
from pandapower_scopf.linear.program import LinearProgram
from pandapower_scopf.linear.tangents import State
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.nlp.model.objective import Objective, make_objective
from pandapower_scopf.process import raise_lost_interrupt
from pandapower_scopf.tuning import decisions as tuning


class Proposal(NamedTuple):
    pattern: Pattern
    by_period: Array  # the objective per hour by the tangents alone, without the starts and stops
    gap: float  # what the lessons add to the whole objective


class _Variables(NamedTuple):
    on: Array
    blocks: list[Block]
    ways: list[Array]  # by period: those of falling, and of rising
    gaps: Array


class CommitmentModel:
    def __init__(self, fleet: Fleet, relaxed: Outcome, deadline: float) -> None:
        """Every period of the `relaxed` outcome must have an answer."""
        self._fleet, self._posed, self._deadline = fleet, relaxed.posed, deadline
        solved = [each for each in relaxed.periods if each]
        objectives = [
            make_objective(each.options.objective, each.grid, each.period.costs, each.point) for each in solved
        ]
        self._scale = max(objective.scale for objective in objectives)
        self.periods = [
            _linearise(each, replace(own, scale=self._scale)) for each, own in zip(solved, objectives, strict=True)
        ]
        self._weights = np.array(self._posed.weights)
        self._objective = relaxed.posed.reader.options.objective
        self._on_range = self._find_on_range()
        n_choices = (self._on_range[0] < self._on_range[1]).sum() + 2 * len(fleet.redispatched) * len(solved)
        self.is_thorough = bool(n_choices <= tuning.THOROUGH_CHOICES)
        self.lessons = Lessons(len(solved))

    def make_all_on(self) -> Pattern:
        """Return the pattern in which each unit runs whenever it may, and no order has a least size."""
        return Pattern(self._on_range[1].astype(bool), np.zeros((len(self.periods), 0), np.int64))

    def propose(self, on: Array | None = None) -> Proposal | None:
        """Return the best pattern that the lessons allow, or the best with this commitment."""
        on_range = self._on_range if on is None else (on, on)
        if not self.is_thorough and not self.lessons.has_any:  # the relaxation finds most tangents far more quickly
            self._solve_until_foreseen(on_range, tuning.PASSES, is_whole=False)
        return self._solve_until_foreseen(on_range, tuning.MIP_PASSES[self.is_thorough], is_whole=True)

    def _solve_until_foreseen(self, on_range: tuple[Array, Array], n_passes: int, is_whole: bool) -> Proposal | None:
        proposal = None
        for _ in range(n_passes):
            raise_lost_interrupt()
            proposal = self._solve(on_range, is_whole) or proposal
            surveys = [(period, survey) for period in self.periods if (survey := period.survey())]
            is_foreseen = all(period.has_foreseen(survey) for period, survey in surveys)
            imbalance = sum(period.measure_imbalance() for period in self.periods) / len(self.periods)
            for period, survey in surveys:
                period.add_tangents(survey)
            if (
                is_foreseen and imbalance < tuning.MIP_GAPS[self.is_thorough] + tuning.COST_ERROR
            ) or time.monotonic() > self._deadline:
                break
        return proposal

    def _solve(self, on_range: tuple[Array, Array], is_whole: bool) -> Proposal | None:
        program = LinearProgram()
        variables = self._build(program, on_range, is_whole)
        options = {
            "mip_rel_gap": tuning.MIP_GAPS[self.is_thorough],
            "mip_max_nodes": tuning.MIP_NODES[self.is_thorough],
            "time_limit": max(self._deadline - time.monotonic(), tuning.LEAST_MIP_S),
        }
        minimise = program.minimise_by_rounding if is_whole and not self.is_thorough else program.minimise
        if (x := minimise(options)) is None:
            return None
        on = x[variables.on] > 0.5
        for period, block in zip(self.periods, variables.blocks, strict=True):
            period.take_solution(block, x)
        unpaid = (self._fixed_eur * ~on[self._fleet.slots]).sum(axis=1)
        ways = np.array([np.round(x[rises] - x[falls]) for falls, rises in variables.ways], np.int64)
        by_period = np.array([period.estimate.objective for period in self.periods]) - unpaid
        return Proposal(Pattern(on, ways), by_period, self._scale * self._weights @ x[variables.gaps])

    def _build(self, program: LinearProgram, on_range: tuple[Array, Array], is_whole: bool) -> _Variables:
        fleet, slots = self._fleet, self._fleet.slots
        states = rows.add_states(program, fleet, on_range, is_whole)
        if self._objective != "losses":
            program.add_cost(fleet.startup_eur / self._scale, states.starts)
            program.add_cost(fleet.shutdown_eur / self._scale, states.stops)
        program.add_cost(self._weights[:, None] * self._fixed_eur / self._scale, states.on[slots])
        blocks = [self._add_period(program, number, states.on[slot]) for number, slot in enumerate(slots)]
        p = np.array([block.settings[fleet.positions] for block in blocks])
        rows.add_ramps(program, fleet, states, p, slots, np.array([period.grid.base_mva for period in self.periods]))
        if coupling := self._posed.studies[0].coupling:
            coupling.add_linear_rows(
                program, [block.settings for block in blocks], [each.grid for each in self.periods]
            )
        ways = [
            self._add_ways(program, period, block, is_whole) for period, block in zip(self.periods, blocks, strict=True)
        ]
        choices = np.array([np.append(states.on[slot], own) for slot, own in zip(slots, ways, strict=True)])
        gaps = self.lessons.add_cuts(program, choices, self._weights, self._scale)
        return _Variables(states.on, blocks, ways, gaps)

    def _add_period(self, program: LinearProgram, number: int, on: Array) -> Block:
        """Add one period, in which a unit that is off gives no P, before or after an outage."""
        period, at = self.periods[number], self._fleet.positions
        pays = program.add_variables(np.ones(len(period.grid.units.bus)), 1.0)
        if self._objective != "redispatch":  # whose curves count from the market's P, for a unit that is off too
            pays[at] = on
        block = period.add_to(program, self._weights[number], pays)
        lower, upper = self._find_running_range(number)
        rows.add_ranges(program, on, (lower, upper), block.settings[at])
        for controls, moves in block.actions:
            _, own, acting = np.intersect1d(at, controls, return_indices=True)
            rows.add_ranges(program, on[own], (lower[own], upper[own]), block.settings[at[own]], moves[acting])
        return block

    def _find_running_range(self, number: int) -> tuple[Array, Array]:
        """Return the range of each committable unit while it is on. That of one which is out of service is 0."""
        period, fleet, at = self.periods[number], self._fleet, self._fleet.positions
        grid, own = period.grid, self._fleet.posed.periods[number].grid.units
        # A redispatch has read the units that the market leaves off as held at 0 MW.
        is_idle = (own.p_min[at] == 0) & (own.p_max[at] == 0) & (grid.units.p_max[at] > 0)
        p_min = np.where(is_idle, fleet.min_p_mw[fleet.slots[number]] / grid.base_mva, own.p_min[at])
        p_max = np.where(is_idle, np.inf, own.p_max[at])
        lower, upper = np.maximum(p_min, period.lower[at]), np.minimum(p_max, period.upper[at])
        return lower * grid.intact.unit_on[at], upper * grid.intact.unit_on[at]

    def _add_ways(self, program: LinearProgram, period: LinearPeriod, block: Block, is_whole: bool) -> Array:
        at, market = self._fleet.redispatched, period.period.costs.redispatch
        if not market or not len(at):
            return np.zeros((2, 0), np.int64)
        start = np.where(period.grid.intact.unit_on[at], market.start.p[at], period.lower[at])
        least = self._posed.reader.options.min_redispatch_mw / period.grid.base_mva
        return rows.add_ways(program, block.settings[at], start, (period.lower[at], period.upper[at]), least, is_whole)

    @property
    def _fixed_eur(self) -> Array:
        return self._fleet.fixed_eur * (self._objective == "cost")

    def _find_on_range(self) -> tuple[Array, Array]:
        """Return by slot whether each unit must be on, and whether it may be.

        One that has nothing to gain from a change keeps its state, or the solver's tolerance would decide.
        """
        fleet, at = self._fleet, self._fleet.positions
        preferred = fleet.market_on[1:] if self._objective == "redispatch" else fleet.is_available
        is_indifferent = (fleet.min_p_mw <= 0).all(axis=0) & (self._fixed_eur <= 0).all(axis=0)
        is_indifferent &= (fleet.was_on | (fleet.startup_eur == 0)) & preferred.all(axis=0)
        for period in self.periods:
            costs = period.period.costs
            is_indifferent &= (period.grid.units.p_max[at] > 0) | (period.grid.units.p_min[at] == 0)
            is_indifferent &= ~np.isin(at, costs.segment_power[costs.segment_intercept > 0])
        is_bound = fleet.find_bound_slots()
        may_be_on = fleet.is_available & ~(is_bound & ~fleet.was_on)
        must_be_on = (is_bound & fleet.was_on) | is_indifferent
        for slot, period in zip(fleet.slots, self.periods, strict=True):
            if market := period.period.costs.redispatch:  # a unit without prices does what the market says
                may_be_on[slot] &= ~market.holds[at] | preferred[slot]
                must_be_on[slot] |= market.holds[at] & preferred[slot]
        return (must_be_on & may_be_on).astype(float), may_be_on.astype(float)


def _linearise(solved: PeriodSolution, objective: Objective) -> LinearPeriod:
    """Take the first tangents. The outages that even the relaxation fails are left out."""
    failing = solved.failures.keys() - solved.priced
    outages = {name: outage for name, outage in solved.period.outages.items() if name not in failing}
    period = LinearPeriod(
        replace(solved.period, outages=outages), solved.point, Aim(objective, solved.options.overload_price)
    )
    if survey := period.survey():
        binding = (each for each in solved.outage_states if each.forecast.binds.any() and each.contingency in outages)
        period.add_tangents(survey, [State(each.contingency, each.stage) for each in binding])
    return period
