"""The one search for discrete changes of the intact grid.

A strategy ranks the candidates cheaply. A warm SCOPF with the whole contingency list then confirms the best few. At the
end, whatever can be left out is left out.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from pandapower_scopf.adapter.decisions import Build, Decided, Decisions, Move, Worth
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.table import without_warnings
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.decisions.outcome import Outcome, Posed, Poser, Standing
from pandapower_scopf.decisions.rules import cuts_off_more
from pandapower_scopf.errors import InputError
from pandapower_scopf.loop.independent import Task, solve_independent_studies
from pandapower_scopf.loop.solution import Solution
from pandapower_scopf.loop.warm_start import WarmStart
from pandapower_scopf.options import Options
from pandapower_scopf.parallel import Workers
from pandapower_scopf.process import raise_lost_interrupt
from pandapower_scopf.progress import Progress

Part = Move | Build


class Strategy(ABC):
    """One kind of decision."""

    noun: str  # for the progress bar

    @abstractmethod
    def propose(self, search: Search, best: Outcome) -> Iterator[Sequence[Decisions]]:
        """Yield batches of decisions that may beat the best, the likeliest first. The search stops at one that does."""

    @abstractmethod
    def rank(self, decisions: Decisions, standing: Standing, best: Standing) -> Any:
        """Return a key by which the better decisions sort first."""

    def learn(self, outcome: Outcome) -> None:  # noqa: B027
        """Take note of how a proposal has turned out."""

    def leave_out_each(self, decisions: Decisions) -> Mapping[Part, Decisions]:
        """Return, for each part of the decisions that has to prove its worth, the decisions without it."""
        return {}


class Search:
    """The means of one search, and the standing of all decisions that it has confirmed."""

    def __init__(self, pose: Poser, given: Posed, bar: Progress, deadline: float, trial_options: Options) -> None:
        """`given` is the user's own grid. Candidates are compared under the `trial_options`."""
        self.pose, self.given, self.deadline = pose, given, deadline
        self.workers = Workers(trial_options.n_jobs, bar)
        self.known: dict[Decisions, Standing | None] = {}  # None for decisions that are not allowed
        self.worths: dict[Part, Worth] = {}
        self.is_held_back = False  # see `Decided`
        self._trial_options, self._is_cut_short = trial_options, False

    def may_go_on(self) -> bool:
        """Tell whether there is time left. If not, the answer says so, so call it only with work left to do."""
        raise_lost_interrupt()
        self._is_cut_short |= time.monotonic() >= self.deadline
        return not self._is_cut_short

    def start(self, warm_starts: Sequence[WarmStart | None]) -> Outcome:
        """Solve the user's own grid."""
        (outcome,) = self._solve([self.given], warm_starts)
        return outcome

    def solve(self, decisions: Decisions, warm_starts: Sequence[WarmStart | None]) -> Outcome:
        """Solve under decisions that are known to be allowed, even if the time is up."""
        with without_warnings():
            posed = self.pose(self.given.reader.decide(decisions))
        (outcome,) = self._solve([posed], warm_starts)
        return outcome

    def solve_intact(self, decisions: Decisions) -> Outcome:
        """Solve the plain OPF under decisions that are known to be allowed. It confirms nothing, but may refute."""
        with without_warnings():
            posed = self.pose(self.given.reader.decide(decisions)).drop_outages()
        return solve_as_posed(posed, [None] * len(posed.studies), self.workers.progress, self.deadline)

    def improve(self, strategy: Strategy, best: Outcome) -> Outcome:
        """Take the best of the strategy's proposals for as long as one gains, and then leave out what is needless."""
        self.workers.progress.prefix += (prefix := f"{strategy.noun}, ")
        while better := self._find_better(strategy, best):
            best = better
        while leaner := self._find_leaner(strategy, best):
            best = leaner
        self.workers.progress.prefix = self.workers.progress.prefix.removesuffix(prefix)
        return best

    def confirm(self, candidates: Sequence[Decisions], warm: Outcome) -> list[Outcome]:
        """Solve the SCOPF under each of the decisions that are allowed, side by side."""
        allowed = []
        for decisions in candidates:
            if posed := pose_if_allowed(self.pose, self.given, decisions):
                allowed.append(posed)
            else:
                self.known[decisions] = None
        return self._solve(allowed, warm.warm_starts) if allowed else []

    def finish(self, best: Outcome) -> Outcome:
        """Return the answer under the user's own options, with what each decision is worth."""
        posed = replace(best.posed, must_be_feasible=self.given.must_be_feasible)
        options = self.given.reader.options
        is_infeasible = any(case.name == BASE_CASE for case in best.standing.failing)
        if (best.standing.failing and options != self._trial_options) or (is_infeasible and posed.must_be_feasible):
            best = solve_as_posed(posed, best.warm_starts, self.workers.progress, self.deadline)
        solutions = [
            solution.attach_to(study) if isinstance(solution, Solution) else solution
            for study, solution in zip(posed.studies, best.solutions, strict=True)
        ]
        if self._is_cut_short:
            solutions = [each.mark_late() if isinstance(each, Solution) else each for each in solutions]
        return Outcome(posed, solutions, Decided(best.decisions, self.worths, self.is_held_back))

    def _find_better(self, strategy: Strategy, best: Outcome) -> Outcome | None:
        if not self.may_go_on():
            return None
        for batch in strategy.propose(self, best):
            if not self.may_go_on():
                break
            outcomes = self.confirm(batch, best)
            for outcome in outcomes:
                strategy.learn(outcome)
            if (winner := _choose(strategy, best, outcomes)) is not best:
                return winner
        return None

    def _find_leaner(self, strategy: Strategy, best: Outcome) -> Outcome | None:
        """Solve without each part. Return the best of those if it is better, and else note what each part is worth."""
        without = strategy.leave_out_each(best.decisions)
        is_in_time = bool(without) and self.may_go_on()
        leaner = _choose(strategy, best, self.confirm(list(without.values()), best) if is_in_time else [])
        if leaner is not best:
            return leaner
        for part, decisions in without.items():
            if other := self.known.get(decisions):
                secured = sorted(other.failing - best.standing.failing)
                named = tuple((best.posed.rows[case.period], case.name) for case in secured)
                self.worths[part] = Worth(other.objective - best.standing.objective, named)
        return None

    def _solve(self, candidates: Sequence[Posed], warm_starts: Sequence[WarmStart | None]) -> list[Outcome]:
        tasks = [
            Task(replace(study, options=self._trial_options), warm)
            for posed in candidates
            for study, warm in zip(posed.studies, warm_starts, strict=True)
        ]
        solutions = iter(solve_independent_studies(tasks, self.workers.progress, self.deadline, self.workers))
        outcomes = [Outcome(posed, list(islice(solutions, len(posed.studies)))) for posed in candidates]
        for outcome in outcomes:
            standings = filter(None, [self.known.get(outcome.decisions), outcome.standing])
            self.known[outcome.decisions] = min(standings, key=lambda each: (each.failures, each.objective))
        return outcomes


def _choose(strategy: Strategy, best: Outcome, others: Sequence[Outcome]) -> Outcome:
    return min([best, *others], key=lambda outcome: strategy.rank(outcome.decisions, outcome.standing, best.standing))


def pose_if_allowed(pose: Poser, given: Posed, decisions: Decisions) -> Posed | None:
    """Pose the study under the decisions. Returns None if they cut something off, or make a grid that runpp refuses."""
    reader: PeriodReader = given.reader.decide(decisions)
    try:
        with without_warnings():
            posed = pose(reader)
    except InputError:
        return None
    pairs = zip(given.periods, posed.periods, strict=True)
    return None if any(cuts_off_more(before, after, decisions) for before, after in pairs) else posed


def solve_as_posed(posed: Posed, warm_starts: Sequence[WarmStart | None], bar: Progress, deadline: float) -> Outcome:
    """Solve the studies under their own options."""
    pairs = zip(posed.studies, warm_starts, strict=True)
    tasks = [Task(study, warm, posed.must_be_feasible) for study, warm in pairs]
    return Outcome(posed, solve_independent_studies(tasks, bar, deadline))
