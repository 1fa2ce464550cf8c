"""The loop of the paper's Fig. 2, and the steps that each run it again to better a verified answer."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.loop import constants, triage, warm_start
from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.damping import Damping, light_weights
from pandapower_scopf.loop.journal import logger
from pandapower_scopf.loop.modules import Modules
from pandapower_scopf.loop.outcome import Outcome
from pandapower_scopf.loop.selection import Review, Selection
from pandapower_scopf.loop.states import State
from pandapower_scopf.nlp.master import Optimum, Problem


class Search:
    def __init__(self, modules: Modules) -> None:
        self.modules, self.study, self.selection = modules, modules.study, Selection(modules.study)
        self.stopped_by = "converged"
        self._sweep_is_due = True  # as soon as the selection settles: the dispatch has outrun the watch list
        self._has_missed = False
        self._took_short_steps = False  # Ipopt managed the last fresh solve only with more damping
        self._exchanges_tried: set[tuple[str, tuple[str, ...]]] = set()
        self._exchange_budget = constants.EXCHANGE_BUDGET

    def iterate(self, optimum: Optimum, earlier: Assessment | None = None, bar: float = np.inf) -> Assessment:
        """Go round until the analysis finds what the NLP predicted. At a cap, give the best dispatch so far.

        `earlier` stands in where `optimum` may be too rough to be one, and once mending lifts the objective to `bar`.
        """
        modules, selection, damping = self.modules, self.selection, Damping(self.study.grid)
        best = latest = earlier
        while True:
            assessment, review = self._analyse_and_filter(optimum)
            unsettled = self._is_unsettled(review)
            damping = Damping(self.study.grid) if review.readmitted else damping
            if review.foreseen and not unsettled:
                return assessment
            if optimum.is_dispatch:
                latest, best = assessment, _better(best, assessment) if assessment.complete else best
            if not self._goes_on():
                break
            weights = damping.follow(optimum, modules.accuracy(optimum))
            is_last = not (review.selected or review.new_limits or review.missed)
            problem = self._compress(assessment, weights, unsettled, 0 if is_last else constants.ROUND_ITERATIONS)
            optimum = modules.secure(problem, optimum, selection)
            if not optimum.feasible:
                self.stopped_by = modules.cap_reached() or "solver_failure"
                break
            if earlier and not optimum.problem.rough and optimum.objective >= bar:
                return earlier
        assert latest
        return _better(best, modules.analyse(latest, selection, self.study.outages))

    def first_optimum(self, warm: Outcome | None) -> Optimum:
        if warm and (at := warm_start.resume(self.modules, self.selection, warm)):
            if optimum := self._solve_afresh(at):
                self._sweep_is_due = False
                return optimum
            self.selection, self.stopped_by = Selection(self.study), "converged"
        return self.modules.base_opf()

    def secure_more(self, best: Assessment) -> Assessment:
        """Retry the conceded outages. Then give up a secure one wherever that secures more, or as many for less."""
        while best.failing and self.stopped_by == "converged" and triage.can_afford_probes(best):
            triage.rule_out(self.modules, self.selection, best)
            self.selection = self.selection.fork(best.failing)
            exchanges = [each for each in triage.exchanges(self.selection, best) if each not in self._exchanges_tried]
            affordable = self._exchange_budget > 0 and len(self.modules.journal.rounds) < constants.EXCHANGE_ROUNDS
            if names := triage.due_for_retry(self.selection, best):
                best = self._readmit(best, self.selection.fork(best.failing), names)
            elif exchanges and affordable:
                best = self._exchange(best, *exchanges[0])
            else:
                break
        return best

    def round_off(self, relaxed: Assessment) -> Optimum:
        self.selection = self.selection.fork(self.selection.conceded.intersection(relaxed.failing))
        optimum = self.modules.round_off(self._compress(relaxed, light_weights(self.study.grid)), relaxed.optimum)
        return self.modules.concede_violated(optimum, self.selection)

    def restart(self, best: Assessment) -> Assessment:
        """Damping and back-offs end the rounds, but may hold them short of the optimum. So solve again without."""
        while best.optimum.problem.damping is not None and self.stopped_by == "converged":
            enough, earlier = best.optimum.objective - self.modules.accuracy(best.optimum) / 2, best
            found = self._attempt(best, self.selection.fork(best.failing), best, enough)
            if self._took_short_steps and found is best:
                self.stopped_by = self.modules.cap_reached() or "solver_failure"
            best = self.secure_more(found)
            if len(best.failing) == len(earlier.failing) and best.optimum.objective > enough:
                break
        return best

    def relieve(self, best: Assessment) -> Assessment:
        """Let the failing outages buy relief, unless that makes another fail."""
        names = [] if self.study.options.on_insecure == "set_aside" else best.failing
        penalties = dict.fromkeys(names, constants.MODEST_PENALTY)
        still_failing = self.modules.shed_load(best).failing
        if self.study.options.load_shedding:
            triage.rule_out(self.modules, self.selection, best, self.stopped_by != "converged")
            hopeless = {name for name, record in self.selection.record.items() if record.shortfall}
            sheds = [name for name in best.failing if name not in still_failing or name not in hopeless]
            penalties |= dict.fromkeys(sheds, constants.SHEDDING_PENALTY)
        failing = {name: best.mendable[name] for name in penalties if name in best.mendable}
        failing = {name: v for name, v in failing.items() if v.lasting.extremes[1] > constants.COLLAPSE_VM_PU}
        if not failing or not self._goes_on():
            return best
        kept, self.selection = self.selection, replace(self.selection.fork(best.failing), relief=penalties)
        self.selection.penalty = constants.PENALTY * constants.STRICTNESS
        self.selection.wake()
        self.selection.states |= {key: State() for key in self.selection.filtered(failing)}
        self.selection.add_limits(failing)
        found = self.iterate(optimum) if (optimum := self._solve_afresh(best)) else best
        if set(found.failing) <= set(best.failing):
            return found
        self.selection = kept
        return best

    def _exchange(self, best: Assessment, blocker: str, blocked: tuple[str, ...]) -> Assessment:
        logger.debug("giving up %s for %s", blocker, blocked)
        self._exchanges_tried.add((blocker, blocked))
        trial, work = self.selection.fork(best.failing, share_records=False), self.modules.master.work
        trial.concede(blocker).fails_alone = False
        found = self._readmit(best, trial, list(blocked))
        if len(found.failing) == len(best.failing):
            self._exchange_budget -= self.modules.master.work - work
        if found is best and self.stopped_by == "solver_failure":
            self.stopped_by = "converged"  # only the trial is lost
        return found

    def _readmit(self, best: Assessment, trial: Selection, names: list[str]) -> Assessment:
        if not self._goes_on() or not (at := triage.retry(self.modules, trial, best, names)):
            return best
        return self._attempt(best, trial, at, best.optimum.objective - self.modules.accuracy(best.optimum))

    def _attempt(self, best: Assessment, trial: Selection, at: Assessment, enough: float) -> Assessment:
        """Go on with `trial` if its NLP promises fewer failures or an objective below `enough`, and keeps its word."""
        kept, self.selection, n_conceded = self.selection, trial, len(self.selection.record.keys() & best.failing)
        optimum, found = self._solve_afresh(at, rough=len(trial.conceded) < n_conceded), best
        if optimum and (len(trial.conceded), optimum.objective) < (n_conceded, enough) and self._goes_on():
            bar = enough if len(trial.conceded) == n_conceded else np.inf
            found = _better(best, self.iterate(optimum, best, bar))
        self.selection = kept if found is best else trial
        return found

    def _analyse_and_filter(self, optimum: Optimum) -> tuple[Assessment, Review]:
        modules, selection, outages = self.modules, self.selection, self.study.outages
        modules.progress.heading = f"round {len(modules.journal.rounds) + 1}: "
        assessment = modules.analyse(optimum, selection, modules.checker.watch_list(selection))
        review = selection.review(assessment.mendable)
        review.rough = optimum.problem.rough
        self._filter(assessment, review)
        is_due = self._sweep_is_due and optimum.problem.states and not self._is_unsettled(review)
        if not modules.cap_reached() and not triage.can_afford_probes(assessment):
            review.readmitted = triage.second_chance(modules, selection, assessment)
        if not review.readmitted and (review.foreseen or is_due) and not assessment.complete:
            self._sweep_is_due = False
            assessment = modules.analyse(assessment, selection, outages)
            self._filter(assessment, review)
        self._has_missed |= review.missed > 0
        modules.journal.close_round(assessment, review, modules.master.iterations)
        return assessment, review

    def _is_unsettled(self, review: Review) -> bool:
        return review.readmitted or review.selected > constants.SETTLING_SHARE * len(self.selection.states)

    def _filter(self, at: Assessment, review: Review) -> None:
        with self.modules.journal.timing("filter_s"):
            self.selection.select(at.mendable, review, partial(triage.screen, self.modules, self.selection, at))

    def _solve_afresh(self, at: Assessment, rough: bool = False) -> Optimum | None:
        """With the lightest damping, and no back-off but where that has proved necessary."""
        for state in self.selection.states.values():
            for monitor in state.monitors.values():
                monitor.back_off *= monitor.is_relapsing
        at = self.modules.analyse(at, self.selection, {name for name, _ in self.selection.states})
        problem = self._compress(at, light_weights(self.study.grid), rough)
        optimum = self.modules.secure(problem, at.optimum, self.selection)
        self._took_short_steps = optimum.problem.damping is not problem.damping
        if not optimum.feasible:
            self.stopped_by = self.modules.cap_reached() or "solver_failure"
        return optimum if optimum.feasible else None

    def _compress(self, at: Assessment, damping: Array, rough: bool = False, iterations: int = 0) -> Problem:
        """Exact states that predict right need no damping, and are always solved to the end."""
        problem = self.modules.compress(at, self.selection, damping)
        compressed = any(given.snapshot.compression for given in problem.states.values())
        if not (compressed or self._has_missed or self.modules.master.needs_damping):
            return replace(problem, damping=None)
        if rough:
            return replace(problem, rough=True, overload=np.inf, enough_iterations=constants.ROUND_ITERATIONS)
        return replace(problem, enough_iterations=iterations)

    def _goes_on(self) -> bool:
        """Call only with work left to do, since a cap then counts as having cut the run short."""
        if self.stopped_by == "converged":
            self.stopped_by = self.modules.cap_reached() or "converged"
        return self.stopped_by == "converged"


def _better(one: Assessment | None, other: Assessment) -> Assessment:
    return min([one or other, other], key=lambda each: (len(each.failing), each.optimum.objective))
