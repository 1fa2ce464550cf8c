"""The modules of the loop, and what they hand each other."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Actions, Point
from pandapower_scopf.loop import start
from pandapower_scopf.loop.checker import Assessment, Checker
from pandapower_scopf.loop.compressor import Compressor
from pandapower_scopf.loop.convergence import Convergence
from pandapower_scopf.loop.damping import Damping
from pandapower_scopf.loop.fallback import safer_earlier
from pandapower_scopf.loop.infeasibility import base_case_error
from pandapower_scopf.loop.journal import Journal, Round, Verified
from pandapower_scopf.loop.optimiser import draft, optimise, optimise_base
from pandapower_scopf.loop.penalties import Penalties
from pandapower_scopf.loop.rounding import Rounding, solve_fixed
from pandapower_scopf.loop.selection import Selection
from pandapower_scopf.loop.study import Study
from pandapower_scopf.nlp.master import Master, Optimum, Problem
from pandapower_scopf.nlp.objective import Objective, make_objective
from pandapower_scopf.parallel import Workers
from pandapower_scopf.progress import Progress
from pandapower_scopf.security.verdict import Verdict

# Gens stay inside their Q limits by this much per node of the grid, between the two bounds. At the limit itself,
# rounding noise would decide which of them runpp turns PQ, and a distant outage would turn a hundred.
Q_MARGIN_PER_NODE, Q_MARGIN_RANGE = 1e-6, (2e-5, 2e-3)
MANY_SWITCHING_GENS = 100


@dataclass(frozen=True)
class Outcome:
    """The answer, and what a warm start takes over."""

    study: Study
    objective: Objective
    assessment: Assessment
    rounds: list[Round]
    relaxed_objective: float
    stopped_by: str
    selection: Selection
    latest: Mapping[str, Verdict]
    flow_limits: Array


class Run:
    def __init__(self, study: Study, progress: Progress, deadline: float) -> None:
        grid, options = study.grid, study.options
        self.study, self.progress, self.deadline = study, progress, deadline
        workers = Workers(options.n_jobs, progress)
        self.journal, self.selection, self.damping = Journal(), Selection(study), Damping(grid)
        self.checker = Checker(study, workers, self.selection)
        self.compressor = Compressor(study, workers, self.selection.states)
        self.penalties = Penalties(grid, self.selection.states)
        self.start = start.cold_start(grid)
        objective = make_objective(options.objective, grid, study.costs, self.start)
        q_margin = np.clip(Q_MARGIN_PER_NODE * grid.intact.n_nodes, *Q_MARGIN_RANGE)
        q_margin *= options.enforce_q_lims and bool(study.outages)
        self.master = Master(grid, objective, q_margin, options.ipopt_options or {})
        self.convergence = Convergence(objective.scale)
        self.fixed_steps = np.full(len(grid.steps), np.nan)
        self.rounding: Rounding | None = None
        self._warm: Outcome | None = None
        self._relaxed_objective, self._has_missed = np.nan, False
        self._sweeps_due = 2  # the first two dispatches differ too much for a list of critical outages to hold

    @property
    def needs_rounding(self) -> bool:
        return self.study.options.discrete and len(self.fixed_steps) > 0 and self.rounding is None

    def base_optimum(self) -> Optimum:
        self.progress.start("OPF of the base case", 1)
        with self.journal.timing("nlp_s"):
            return optimise_base(self.master, Problem(self.start, self.fixed_steps))

    def warm_optimum(self, warm: Outcome) -> Optimum:
        """Take over an earlier run's states and limits, anchored at its dispatch under the present loads."""
        self._warm, grid, earlier = warm, self.study.grid, warm.assessment.optimum
        self.master.flow_limits = warm.flow_limits[np.isfinite(grid.limits.bounds[Stage.NORMAL, warm.flow_limits])]
        if anchor := start.warm_start(grid, warm.study.grid, earlier.point):
            self.selection.resume(warm.selection, warm.assessment.verdicts)
            known = {name: verdict for name, verdict in warm.latest.items() if name in self.study.outages}
            actions = {name: verdict.actions.within(grid.reach) for name, verdict in known.items()}
            optimum = self.solve(self._problem(anchor, actions), earlier)
            if optimum.feasible or optimum.is_draft:
                self.checker.latest, self._sweeps_due = known, 0
                return optimum
        self.selection.states.clear()
        self.selection.abandoned.clear()
        return self.base_optimum()

    def analyse_and_filter(self, optimum: Optimum) -> tuple[Assessment, bool]:
        """Also says whether the analysis found what the NLP predicted, with nothing left to gain."""
        journal = self.journal
        with journal.timing("security_analysis_s"):
            assessment = self.checker.check(optimum, self.rounding is not None, everything=self._sweeps_due > 0)
        self._sweeps_due -= 1
        with journal.timing("filter_s"):
            review = self.selection.review(assessment.mendable)
        review.changed += optimum.is_draft
        was_closing = self.convergence.closing
        self.convergence.observe(optimum, review, self.needs_rounding and not self.selection.is_small)
        would_end = review.foreseen and self.convergence.accurate
        # Whatever the short list has missed should come to light before the dispatch is held still.
        starts_closing = self.convergence.closing and not was_closing and not self.selection.is_small
        if not assessment.complete and (would_end or starts_closing) and not self.needs_rounding:
            with journal.timing("security_analysis_s"):
                assessment = self.checker.completed(assessment)
            with journal.timing("filter_s"):
                self.selection.select(assessment.mendable, review)
        self._has_missed |= review.missed > 0
        journal.close_round(assessment, review, self.master.iterations)
        self._offer(assessment, review.foreseen)
        settled = review.foreseen and self.convergence.accurate
        if self.needs_rounding and self.convergence.closing:
            settled = True  # rounding will upset the last details anyway
        return assessment, settled and not (assessment.n_failing and review.foreseen and self.penalties.escalate())

    def cap_reached(self) -> str | None:
        if time.monotonic() >= self.deadline:
            return "time_limit_s"
        return "max_rounds" if len(self.journal.rounds) >= self.study.options.max_rounds else None

    def compress(self, assessment: Assessment) -> Problem:
        self.journal.rounds.append(Round())
        self.progress.heading = f"round {len(self.journal.rounds)}: "
        self.master.deadline = self.deadline
        return self._problem(assessment.optimum.point, {name: v.actions for name, v in assessment.verdicts.items()})

    def solve(self, problem: Problem, earlier: Optimum) -> Optimum:
        self.progress.start(f"NLP with {len(problem.states)} states", 1)
        with self.journal.timing("nlp_s"):
            if self.penalties.trial_due:
                self.penalties.decide(self.master.trial(problem, earlier.iterate))
                snapshots = {key: given.snapshot for key, given in problem.states.items()}
                problem = replace(problem, states=self.penalties.priced(snapshots))
            if self.rounding:
                optimum = self.rounding.repair(solve_fixed(self.master, problem, earlier, resume=False))
                self.fixed_steps = optimum.problem.fixed_steps
            elif self.compressor.compresses and not (self.selection.is_small or self.convergence.closing):
                optimum = draft(self.master, problem, earlier.iterate)
            else:
                optimum = optimise(self.master, problem, earlier.iterate)
        self.selection.expect(optimum)
        return optimum

    def round_steps(self, problem: Problem, relaxed: Optimum) -> Optimum:
        self.progress.start("rounding taps and shunts", 1)
        self._relaxed_objective = relaxed.objective
        self.convergence.reopen(patient=self.selection.is_small)
        self.master.deadline = np.inf  # no dispatch on whole steps exists yet
        with self.journal.timing("nlp_s"):
            self.rounding = Rounding(self.master, relaxed, self.deadline)
            optimum = self.rounding.round(replace(relaxed, problem=problem))
        if not optimum.feasible:
            subject = "No whole tap and shunt steps were found that keep the base case feasible (discrete=False does)"
            raise base_case_error(self.study.grid, optimum, subject)
        self.fixed_steps = optimum.problem.fixed_steps
        self.selection.expect(optimum)
        return optimum

    def outcome(self, last: Assessment, stopped_by: str) -> Outcome:
        """The best dispatch on whole steps that a full analysis has verified."""
        if self.needs_rounding:
            self.journal.drop_unfinished_round()
            last, _ = self.analyse_and_filter(self.round_steps(self.compress(last), last.optimum))
        self.journal.drop_unfinished_round()
        if last.optimum.is_draft and self.journal.best:
            last = self._finished(last) or self.journal.best
        elif last.optimum.is_draft:
            last = self._finished(last) or self.analyse_and_filter(self.base_optimum())[0]
        if not last.complete:
            with self.journal.timing("security_analysis_s"):
                last = self.checker.completed(last)
            self._offer(last, foreseen=False)
        best = self.journal.best or last
        outcome = Outcome(
            study=self.study,
            objective=self.master.objective,
            assessment=best,
            rounds=self.journal.rounds,
            relaxed_objective=self._relaxed_objective if self.rounding else best.optimum.objective,
            stopped_by=stopped_by,
            selection=self.selection,
            latest=self.checker.latest,
            flow_limits=self.master.flow_limits,
        )
        return self._no_less_secure_than(self._warm, outcome) if self._warm else outcome

    def _no_less_secure_than(self, warm: Outcome, outcome: Outcome) -> Outcome:
        if earlier := safer_earlier(self.study, outcome.assessment, warm.study, warm.assessment):
            with self.journal.timing("security_analysis_s"):
                earlier = self.checker.repeated(earlier)
        if not earlier or earlier.n_failing >= outcome.assessment.n_failing:
            return outcome
        return replace(
            outcome,
            assessment=earlier,
            relaxed_objective=warm.relaxed_objective,
            stopped_by="warm_start" if outcome.stopped_by == "converged" else outcome.stopped_by,
            latest=earlier.verdicts,
        )

    def _finished(self, last: Assessment) -> Assessment | None:
        """Solve a draft's problem to the end, unless time is up."""
        with self.journal.timing("nlp_s"):
            optimum = self.master.solve(last.optimum.problem, last.optimum.iterate, resume=True)
        return self.checker.check(optimum, False, everything=False) if optimum.feasible else None

    def _problem(self, point: Point, actions: Mapping[str, Actions]) -> Problem:
        with self.journal.timing("compression_s"):
            snapshots = self.compressor.snapshots(point, actions, self.rounding is not None)
        n_switching = sum(int(np.count_nonzero(snapshot.q_side)) for snapshot in snapshots.values())
        approximate = self.compressor.compresses or self._has_missed or n_switching > MANY_SWITCHING_GENS
        approximate |= self.master.needs_damping
        damping = self.damping.follow(point, approximate, self.convergence.closing and not self.needs_rounding)
        return Problem(point, self.fixed_steps, self.penalties.priced(snapshots), damping)

    def _offer(self, assessment: Assessment, foreseen: bool) -> None:
        if assessment.complete and not (self.needs_rounding or assessment.optimum.is_draft):
            self.journal.offer(Verified(assessment, assessment.n_failing, self.checker.severity(assessment), foreseen))
