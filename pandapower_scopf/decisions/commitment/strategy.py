"""The strategy that has the mixed-integer program propose one commitment after another, and tells it how each did."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pandapower_scopf.adapter.decisions import Decisions
from pandapower_scopf.adapter.orders import Commitment
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.decisions.commitment.fleet import Fleet, Pattern, read_fleet
from pandapower_scopf.decisions.commitment.lessons import find_helping_units, find_missed_supporters
from pandapower_scopf.decisions.commitment.model import CommitmentModel, Proposal
from pandapower_scopf.decisions.outcome import Failures, Outcome, Standing
from pandapower_scopf.decisions.search import Search, Strategy
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.study import Case
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.tuning import decisions as tuning


def commit_units(search: Search, taken: Decisions, warm_starts: Sequence[WarmStart | None]) -> Outcome:
    """Return the best commitment that the search finds for the `taken` topology, with its SCOPF."""
    fleet = read_fleet(search.given)
    relaxed = search.solve(replace(taken, commitment=Commitment(relaxed=fleet.units)), warm_starts)
    if not any(relaxed.periods):  # then no commitment is feasible either, and this error says why
        return relaxed
    warm_starts = relaxed.warm_starts
    if not all(relaxed.periods):
        relaxed, fleet = _drop_unsolved(relaxed, fleet)
    strategy = UnitCommitment(fleet, relaxed, search.deadline)
    first = search.solve(strategy.propose_first(search), warm_starts)
    strategy.learn(first)
    best = search.improve(strategy, first)
    fails_more = best.standing.failures > relaxed.standing.failures
    search.is_held_back = fails_more and bool(fleet.find_bound_slots().any())
    return best


class UnitCommitment(Strategy):
    noun = "commitment"

    def __init__(self, fleet: Fleet, relaxed: Outcome, deadline: float) -> None:
        self._fleet, self._relaxed, self._model = fleet, relaxed, CommitmentModel(fleet, relaxed, deadline)
        self._proposals: dict[Decisions, Proposal] = {}
        self._n_failures = Counter[Case]()

    def rank(self, decisions: Decisions, standing: Standing, best: Standing) -> tuple[Failures, float]:
        return standing.failures, standing.objective

    def propose_first(self, search: Search) -> Decisions:
        proposal = self._propose_feasible(search)
        return self._enter(proposal) if proposal else self._make_decisions(self._model.make_all_on())

    def propose(self, search: Search, best: Outcome) -> Iterator[Sequence[Decisions]]:
        """Yield what promises to gain, or any repair while more fails than in the relaxation. All on comes last."""
        model, standing = self._model, best.standing
        needs_repair = standing.failures > self._relaxed.standing.failures
        least_gain = tuning.WORTH_CONFIRMING[model.is_thorough] * abs(standing.objective)
        for _ in range(tuning.COMMITMENTS_IN_VAIN[model.is_thorough] + needs_repair * tuning.REPAIRS):
            if not needs_repair and self._measure_room(best) < least_gain:
                break
            if not search.may_go_on() or not (proposal := self._propose_feasible(search)):
                break
            if not needs_repair and self._predict(proposal) > standing.objective - least_gain:
                break
            yield [self._enter(proposal)]

        all_on = model.make_all_on()
        if not self._fleet.units or not search.may_go_on() or not (proposal := model.propose(all_on.on.astype(float))):
            return
        if needs_repair or self._predict(proposal) < standing.objective + tuning.MODEL_ERROR * abs(standing.objective):
            yield [self._enter(proposal)]

    def learn(self, outcome: Outcome) -> None:
        """Tell the program which of a proposal's periods fail, or else what they cost beyond its estimate."""
        if not (proposal := self._proposals.get(outcome.decisions)):
            return
        lessons, choices = self._model.lessons, self._list_choices(proposal.pattern)
        lessons.tried.append(choices)
        periods = self._list_periods(outcome)
        if not all(periods):  # the error does not tell which period is to blame
            return
        gaps = np.array([each.objective + each.overload_cost for each in periods if each]) - proposal.by_period
        failing, excused = (self._group_by_row(each) for each in (outcome, self._relaxed))
        is_secure = np.ones(len(periods), bool)
        for number, (row, solved) in enumerate(zip(self._fleet.posed.rows, periods, strict=True)):
            if solved and _count(failing[row]) > _count(excused[row]):
                is_secure[number] = False
                lessons.failed.append((number, choices[number]))
                if len(failing[row] - excused[row]) > tuning.STATES_PER_PASS and not self._model.is_thorough:
                    self._ask_for_reactive_support(number, proposal.pattern)
                for name in sorted(failing[row] - excused[row])[: tuning.STATES_PER_PASS]:
                    self._learn_from_failure(Case(number, name), solved, proposal.pattern)
        # Ramps and storage move costs between the periods, so that only the sum of the gaps is the model's error.
        gaps = np.where(is_secure, gaps, 0.0)
        same_way = np.where(gaps * gaps.sum() > 0, gaps, 0.0)
        for number in np.flatnonzero(is_secure).tolist():
            lessons.gaps[number, choices[number].tobytes()] = same_way[number] * gaps.sum() / (same_way.sum() or 1.0)

    def _propose_feasible(self, search: Search) -> Proposal | None:
        """Return the next proposal. In a large search, a plain OPF first shows whether it lacks reactive power.

        The program takes all units' reactive power for granted, and a SCOPF of an infeasible grid is very slow.
        """
        proposal = self._model.propose()
        for _ in range(0 if self._model.is_thorough or not self._fleet.units else tuning.REPAIRS):
            if not proposal or not search.may_go_on():
                break
            intact = self._list_periods(search.solve_intact(self._make_decisions(proposal.pattern)))
            n_asked = sum(
                self._ask_for_reactive_support(number, proposal.pattern)
                for number, solved in enumerate(intact)
                if (not solved or solved.is_infeasible)
                and Case(number, BASE_CASE) not in self._relaxed.standing.failing
            )
            if not n_asked:
                break
            proposal = self._model.propose() or proposal
        return proposal

    def _ask_for_reactive_support(self, number: int, pattern: Pattern) -> int:
        """Ask for a unit at the stopped plants that a period misses most. Returns how many those are."""
        relaxed, is_on = self._relaxed.periods[number], pattern.on[self._fleet.slots[number]]
        plants = find_missed_supporters(relaxed, self._fleet.positions, is_on) if relaxed else []
        self._model.lessons.helpers += [(number, plant) for plant in plants]
        return len(plants)

    def _list_periods(self, outcome: Outcome) -> list[PeriodSolution | None]:
        """Return the answers of the periods that the program has."""
        by_row = zip(outcome.posed.rows, outcome.periods, strict=True)
        return [solved for row, solved in by_row if row in self._fleet.posed.rows]

    def _learn_from_failure(self, case: Case, solved: PeriodSolution, pattern: Pattern) -> None:
        """Ask for a unit nearby if reactive power is lacking, and else keep further from the outage's limits."""
        period, stopped = self._model.periods[case.period], np.flatnonzero(~pattern.on[self._fleet.slots[case.period]])
        self._n_failures[case] += 1
        # An overload that stays may be reactive power on its way to a stopped plant, which the program cannot see.
        blames_any = not self._model.is_thorough and self._n_failures[case] > 1
        helpers = find_helping_units(solved, case.name, period.period, self._fleet.positions[stopped], blames_any)
        if len(helpers):
            self._model.lessons.helpers.append((case.period, stopped[helpers]))
        elif self._n_failures[case] > self._model.is_thorough:
            period.backoffs[case.name] = max(tuning.FIRST_BACKOFF, 2 * period.backoffs[case.name])

    def _measure_room(self, best: Outcome) -> float:
        """Return the most that a proposal can promise: what the best one has cost beyond the first one's estimate."""
        first = next(iter(self._proposals.values()), None)
        return best.standing.objective - self._predict(first) if first else np.inf

    def _predict(self, proposal: Proposal) -> float:
        posed, commitment = self._fleet.posed, self._fleet.make_commitment(proposal.pattern)
        of_changes = np.array([commitment.get_orders(row).objective_eur for row in posed.rows]) / commitment.hours
        return float(np.array(posed.weights) @ (proposal.by_period + of_changes) + proposal.gap)

    def _enter(self, proposal: Proposal) -> Decisions:
        decisions = self._make_decisions(proposal.pattern)
        self._proposals[decisions] = proposal
        return decisions

    def _make_decisions(self, pattern: Pattern) -> Decisions:
        return replace(self._relaxed.decisions, commitment=self._fleet.make_commitment(pattern))

    def _list_choices(self, pattern: Pattern) -> Array:
        return np.hstack([pattern.on[self._fleet.slots], pattern.ways < 0, pattern.ways > 0])

    @staticmethod
    def _group_by_row(outcome: Outcome) -> dict[int, set[str]]:
        rows, failing = outcome.posed.rows, outcome.standing.failing
        return {row: {case.name for case in failing if case.period == number} for number, row in enumerate(rows)}


def _count(failing: set[str]) -> tuple[bool, int]:
    return BASE_CASE in failing, len(failing)


def _drop_unsolved(relaxed: Outcome, fleet: Fleet) -> tuple[Outcome, Fleet]:
    """Return the independent load cases that have a power flow, and their fleet."""
    kept = [number for number, solved in enumerate(relaxed.periods) if solved]
    return Outcome(relaxed.posed.select(kept), [relaxed.solutions[k] for k in kept]), read_fleet(
        fleet.posed.select(kept)
    )
