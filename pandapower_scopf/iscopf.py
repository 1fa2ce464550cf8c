"""The iterative SCOPF with network compression (paper, Fig. 2)."""

from __future__ import annotations

import copy
import time
from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.model import Point
from pandapower_scopf.loop.checker import Assessment, Checker
from pandapower_scopf.loop.damping import Damping
from pandapower_scopf.loop.infeasibility import base_case_error
from pandapower_scopf.loop.journal import Journal, Round, Verified
from pandapower_scopf.loop.optimiser import optimise, optimise_base
from pandapower_scopf.loop.rounding import Rounding, solve_fixed
from pandapower_scopf.loop.selection import Review, Selection
from pandapower_scopf.loop.study import Study
from pandapower_scopf.nlp.master import Master, Optimum, Problem
from pandapower_scopf.nlp.objective import Objective, make_objective
from pandapower_scopf.parallel import Workers
from pandapower_scopf.progress import Progress
from pandapower_scopf.security.power_flow import dc_start, settle

# Gens stay this far inside their Q limits, or rounding noise would decide which of them runpp turns PQ.
Q_MARGIN = 2e-5
COST_ACCURACY = 2e-4
POLISHING_ROUNDS = 4


@dataclass(frozen=True)
class Outcome:
    study: Study
    objective: Objective
    assessment: Assessment
    selection: Selection
    latest: dict
    flow_limits: np.ndarray
    rounds: list[Round]
    relaxed_objective: float
    stopped_by: str


def iscopf(study: Study, progress: Progress, deadline: float, warm: Outcome | None) -> Outcome:
    run = Run(study, progress, deadline)
    optimum = run.warm_optimum(warm) if warm else run.base_optimum()
    while True:
        assessment, review = run.analyse_and_filter(optimum)
        settled = run.has_settled(assessment, review)
        if settled and not run.needs_rounding:
            return run.outcome(assessment, "converged")
        if reason := run.cap_reached():
            return run.outcome(assessment, reason)
        problem = run.compress(assessment)
        optimum = run.round_steps(problem, optimum) if settled else run.solve(problem, optimum)
        if not optimum.feasible:
            return run.outcome(assessment, run.cap_reached() or "solver_failure")


class Run:
    """The modules of the loop, and what they hand each other."""

    def __init__(self, study: Study, progress: Progress, deadline: float) -> None:
        self.study, self.progress, self.deadline = study, progress, deadline
        grid, options = study.grid, study.options
        self.journal, self.workers = Journal(), Workers(options.n_jobs, progress)
        self.selection = Selection(study)
        self.damping = Damping(grid)
        self.checker = Checker(study, self.workers, self.selection)
        self.start = _load_flow(study)
        objective = make_objective(options.objective, grid, study.costs, self.start)
        q_margin = Q_MARGIN if options.enforce_q_lims and study.outages else 0.0
        self.master = Master(grid, objective, q_margin, options.ipopt_options or {})
        self.fixed_steps = np.full(len(grid.steps), np.nan)
        self.rounding: Rounding | None = None
        self.relaxed_objective, self._has_missed = np.nan, False
        self._polishing_rounds, self._sweeps_due, self._previous_objective = 0, 2, np.nan

    @property
    def needs_rounding(self) -> bool:
        return self.study.options.discrete and len(self.fixed_steps) > 0 and self.rounding is None

    def base_optimum(self) -> Optimum:
        self.progress.start("OPF of the base case", 1)
        with self.journal.timing("nlp_s"):
            return optimise_base(self.master, Problem(self.start, self.fixed_steps))

    def warm_optimum(self, warm: Outcome) -> Optimum:
        """Take over an earlier run's states and limits, anchored at its dispatch under the present loads."""
        grid, earlier = self.study.grid, warm.assessment.optimum
        moves = grid.units.controllable & warm.study.grid.units.controllable
        dispatch = replace(
            earlier.point.dispatch,
            p=np.where(moves, earlier.point.dispatch.p, grid.setpoints.p),
            q=np.where(moves | grid.units.regulates, earlier.point.dispatch.q, grid.setpoints.q),
        )
        anchor = settle(grid, replace(earlier.point, dispatch=rebalanced(grid, dispatch, earlier.point.dispatch)))
        self.master.flow_limits = warm.flow_limits[np.isfinite(grid.limits.bounds[0, warm.flow_limits])]
        if anchor is None:
            return self.base_optimum()
        self.selection.resume(copy.deepcopy(warm.selection.states), warm.selection)
        self.checker.latest = {name: found for name, found in warm.latest.items() if name in self.study.outages}
        self._sweeps_due = 0
        with self.journal.timing("compression_s"):
            states = self.selection.inputs(self.workers, anchor, None, False)
        with self.journal.timing("nlp_s"):
            optimum = optimise(
                self.master, Problem(anchor, self.fixed_steps, states, self.damping.weights), earlier.iterate
            )
        if not optimum.feasible:
            self.selection.resume({}, Selection(self.study))
            return self.base_optimum()
        self.selection.expect(optimum)
        return optimum

    def analyse_and_filter(self, optimum: Optimum) -> tuple[Assessment, Review]:
        self.progress.heading = f"round {len(self.journal.rounds)}: "
        with self.journal.timing("security_analysis_s"):
            assessment = self.checker.check(optimum, self.rounding is not None, everything=self._sweeps_due > 0)
        self._sweeps_due -= 1
        with self.journal.timing("filter_s"):
            review = self.selection.review(assessment.mendable)
        if (
            review.foreseen
            and not assessment.complete
            and not self.needs_rounding
            and self._is_accurate(optimum, review)
        ):
            with self.journal.timing("security_analysis_s"):
                assessment = self.checker.completed(assessment)
            with self.journal.timing("filter_s"):
                self.selection.select(assessment.mendable, review)
        self._has_missed |= review.missed > 0
        self.journal.close_round(assessment, review, self.master.iterations)
        self._offer(assessment, review.foreseen)
        return assessment, review

    def has_settled(self, assessment: Assessment, review: Review) -> bool:
        """The analysis found what the NLP predicted, and another round would not make the dispatch cheaper."""
        accurate = self._is_accurate(assessment.optimum, review)
        self._previous_objective = assessment.optimum.objective
        self._polishing_rounds += review.foreseen
        if not (review.foreseen and accurate):
            return False
        return not (assessment.n_failing and self.selection.raise_penalty())

    def cap_reached(self) -> str | None:
        if time.monotonic() >= self.deadline:
            return "time_limit_s"
        return "max_rounds" if len(self.journal.rounds) >= self.study.options.max_rounds else None

    def compress(self, assessment: Assessment) -> Problem:
        self.journal.rounds.append(Round())
        point = assessment.optimum.point
        with self.journal.timing("compression_s"):
            states = self.selection.inputs(self.workers, point, assessment.verdicts, self.rounding is not None)
        self.damping.follow(point, approximate=self.selection.compress or self._has_missed)
        return Problem(point, self.fixed_steps, states, self.damping.weights)

    def solve(self, problem: Problem, earlier: Optimum) -> Optimum:
        self.progress.start(f"NLP with {len(problem.states)} states", 1)
        self.master.deadline = self.deadline
        with self.journal.timing("nlp_s"):
            if states := self.selection.trial_inputs(problem.states):
                trial = self.master.trial(replace(problem, states=states), earlier.iterate)
                problem = replace(problem, states=self.selection.decide(trial, problem.states))
            if self.rounding:
                optimum = self.rounding.repair(solve_fixed(self.master, problem, earlier, resume=False))
                self.fixed_steps = optimum.problem.fixed_steps
            else:
                optimum = optimise(self.master, problem, earlier.iterate)
        self.selection.expect(optimum)
        return optimum

    def round_steps(self, problem: Problem, relaxed: Optimum) -> Optimum:
        self.progress.start("rounding taps and shunts", 1)
        self.master.deadline, self.relaxed_objective, self._polishing_rounds = np.inf, relaxed.objective, 0
        with self.journal.timing("nlp_s"):
            self.rounding = Rounding(self.master, relaxed)
            optimum = self.rounding.round(replace(relaxed, problem=problem))
        if not optimum.feasible:
            subject = "No whole tap and shunt steps were found that keep the base case feasible (discrete=False does)"
            raise base_case_error(self.study.grid, optimum, subject)
        self.fixed_steps = optimum.problem.fixed_steps
        self.selection.expect(optimum)
        return optimum

    def outcome(self, last: Assessment, stopped_by: str) -> Outcome:
        if not self.journal.rounds[-1].variables:
            self.journal.rounds.pop()
        if self.needs_rounding:
            last, _ = self.analyse_and_filter(self.round_steps(self.compress(last), last.optimum))
        if not last.complete:
            with self.journal.timing("security_analysis_s"):
                last = self.checker.completed(last)
            self._offer(last, foreseen=False)
        best = self.journal.best or last
        relaxed = best.optimum.objective if self.rounding is None else self.relaxed_objective
        return Outcome(
            self.study,
            self.master.objective,
            best,
            self.selection,
            self.checker.latest,
            self.master.flow_limits,
            self.journal.rounds,
            relaxed,
            stopped_by,
        )

    def _is_accurate(self, optimum: Optimum, review: Review) -> bool:
        if self._polishing_rounds >= POLISHING_ROUNDS:
            return True
        accuracy = COST_ACCURACY * max(abs(optimum.objective), self.master.objective.scale)
        still_falling = optimum.problem.damping is not None and self._previous_objective - optimum.objective > 2 * accuracy
        return review.slack_gain * self.master.objective.scale <= accuracy and not still_falling

    def _offer(self, assessment: Assessment, foreseen: bool) -> None:
        if assessment.complete and not self.needs_rounding:
            self.journal.offer(Verified(assessment, assessment.n_failing, self.checker.severity(assessment), foreseen))


def _load_flow(study: Study) -> Point:
    """The power flow of the net's own setpoints, or where they have none, a balanced flat start."""
    grid = study.grid
    if solved := settle(grid, dc_start(grid, grid.setpoints)):
        return solved
    return dc_start(grid, rebalanced(grid, grid.setpoints, None))


def rebalanced(grid, dispatch, like):
    """Spread any change of the total injection over the controllable units, by the room that they have."""
    units, on = grid.units, grid.intact.unit_on
    moves = on & units.controllable
    p = np.where(moves, np.clip(dispatch.p, units.p_min, units.p_max), dispatch.p)
    missing = (0.0 if like is None else like.p @ on) - p @ on
    room = (
        np.minimum(units.p_max - p if missing > 0 else p - units.p_min, abs(missing))
        * moves
        * (units.element != "dcline")
    )
    room = np.where(moves, room, 0.0)
    return replace(dispatch, p=p + missing * room / max(room.sum(), abs(missing), 1e-12))
