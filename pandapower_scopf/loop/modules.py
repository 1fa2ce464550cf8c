"""The boxes of the paper's Fig. 2, bound to one study."""

from __future__ import annotations

import time
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Point
from pandapower_scopf.loop import conflicts, constants
from pandapower_scopf.loop.checker import Assessment, Checker
from pandapower_scopf.loop.compressor import Compressor
from pandapower_scopf.loop.journal import Journal, logger
from pandapower_scopf.loop.margins import margins
from pandapower_scopf.loop.optimiser import optimise, optimise_base
from pandapower_scopf.loop.rounding import Rounding
from pandapower_scopf.loop.selection import Selection
from pandapower_scopf.loop.study import Study
from pandapower_scopf.nlp.alone import Case, Job, Shortfall, shortfalls
from pandapower_scopf.nlp.infeasibility import base_case_error
from pandapower_scopf.nlp.ipopt import Iterate
from pandapower_scopf.nlp.master import Key, Master, Optimum, Problem, StateInput
from pandapower_scopf.nlp.objective import make_objective
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.start import cold_start
from pandapower_scopf.progress import Progress
from pandapower_scopf.security.dispatch_price import MovePrices
from pandapower_scopf.security.shedding import shed_load
from pandapower_scopf.security.verdict import Request


class Modules:
    def __init__(self, study: Study, progress: Progress, deadline: float) -> None:
        self.study, self.progress, self.deadline, self.end = study, progress, deadline, deadline
        if study.options.load_shedding and study.options.time_limit_s:
            self.deadline -= constants.SHEDDING_SHARE * study.options.time_limit_s
        self.workers, self.journal = Workers(study.options.n_jobs, progress), Journal()
        self.checker, self.compressor = Checker(study, self.workers), Compressor(study, self.workers)
        self.rounding: Rounding | None = None
        self.shed_late = False
        self.prices: MovePrices | None = None

    @cached_property
    def start(self) -> Point:
        return cold_start(self.study.grid)

    @cached_property
    def master(self) -> Master:
        grid, options = self.study.grid, self.study.options
        q_margin = np.clip(constants.Q_MARGIN_PER_GEN * grid.units.regulates.sum(), *constants.Q_MARGIN_RANGE)
        q_margin *= options.enforce_q_lims and bool(self.study.outages)
        objective = make_objective(options.objective, grid, self.study.costs, self.start)
        return Master(grid, objective, q_margin, options.ipopt_options or {})

    def accuracy(self, optimum: Optimum) -> float:
        """The change of the objective that is too small to go on for."""
        share = np.clip(self.study.options.loading_tolerance_percent / 100, *constants.COST_ACCURACY)
        return float(share * max(abs(optimum.objective), self.master.objective.scale))

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def cap_reached(self) -> str | None:
        if self.is_late:
            return "time_limit_s"
        return "max_rounds" if len(self.journal.rounds) >= self.study.options.max_rounds else None

    def base_opf(self) -> Optimum:
        self.progress.start("OPF of the base case", 1)
        self.master.deadline = np.inf  # no answer exists yet
        with self.journal.timing("nlp_s"):
            return optimise_base(self.master, Problem.relaxed(self.start))

    def analyse(self, at: Optimum | Assessment, selection: Selection, names: Collection[str]) -> Assessment:
        """The power flows of these outages, with the post-contingency OPF in corrective mode."""
        with self.journal.timing("security_analysis_s"):
            known = at if isinstance(at, Assessment) else Assessment(self.study, at, {})
            grid, optimum = self.study.grid, known.optimum
            if grid.levers.switchable and not self.prices:
                self.prices = self.master.objective.move_prices(grid, optimum.point, optimum.prices)
            return self.checker.check(replace(known, prices=self.prices), selection, names)

    def alone(self, at: Assessment, names: list[str], nodes: int) -> dict[str, Shortfall]:
        """What each outage leaves violated when every control among its nearest `nodes` serves it alone."""
        grid = self.study.grid
        roughly = 2 * nodes <= grid.intact.n_nodes or grid.intact.n_nodes > constants.WHOLE_GRID_NODES
        job = Job(grid, at.optimum.point, nodes, roughly, self.master.ipopt_options)
        outages, verdicts = self.study.outages, at.verdicts

        def solve(cases: dict[str, Case]) -> dict[str, Shortfall]:
            limits = {name: at.worst_limit(name) for name in cases}
            groups = list(conflicts.apart(self.study, limits)) if job.whole_grid else [[name] for name in cases]
            with self.journal.timing("filter_s"):
                found = shortfalls(self.workers, job, [[cases[name] for name in group] for group in groups])
            return {name: each for name, each in zip(chain(*groups), chain(*found), strict=True) if each is not None}

        violating = [name for name in names if not verdicts[name].converged or len(verdicts[name].lasting.violations)]
        lasting = solve({name: Case(verdicts[name].switched or outages[name], Stage.OUTAGE) for name in violating})
        lasting |= solve({n: Case(outages[n], Stage.OUTAGE) for n in lasting if lasting[n] and verdicts[n].switched})
        at_once = solve(
            {n: Case(outages[n], Stage.SHORT_TERM) for n in names if len(verdicts[n].short_term.violations)}
        )
        none = Shortfall(nodes=self.study.grid.intact.n_nodes if job.whole_grid else nodes)
        return {name: none | lasting.get(name, none) | at_once.get(name, none) for name in names}

    def compress(
        self, at: Assessment, selection: Selection, damping: Array | None, retried: Collection[str] = ()
    ) -> Problem:
        """The SCOPF of the selected states, each anchored at its power flow in `at`."""
        with self.journal.timing("compression_s"):
            snapshots = self.compressor.snapshots(at, selection.states)
        budget = constants.MARGIN_SHARE * self.accuracy(at.optimum) / self.master.objective.scale
        states, inside = {}, margins(self.study.grid.limits, selection.states, snapshots, budget)
        for key, snapshot in snapshots.items():
            state, name = selection.states[key], key[0]
            back_off = np.maximum(state.column("back_off", snapshot.limits), inside[key])
            allowance = state.column("leeway", snapshot.limits) - back_off
            penalty = selection.penalty if state.was_secured else min(selection.penalty, constants.NEWCOMER_PENALTY)
            penalty = selection.relief.get(name, penalty)
            if retried:
                penalty = constants.PENALTY / (1.0 if name in retried else constants.RETRY_SHARE)
                allowance = self.study.grid.limits.tolerance_of(snapshot.limits) / 2  # what is within it is secure
            dispensable = not (retried or self.rounding or name in selection.conceded)
            strict_nodes = np.array(sorted(state.strict_nodes), np.int64)
            states[key] = StateInput(snapshot, allowance, penalty, strict_nodes, dispensable)
        problem = Problem(at.optimum.point, at.optimum.problem.fixed_steps, states, damping)
        if not retried:
            return problem
        return replace(
            problem, cost_weight=1 / constants.STRICTNESS, rough=True, enough_iterations=constants.ROUND_ITERATIONS
        )

    def solve(self, problem: Problem, earlier: Optimum, resume: bool = False) -> Optimum:
        self.progress.start(f"NLP with {len(problem.states)} states", 1)
        self.master.deadline = self.deadline
        with self.journal.timing("nlp_s"):
            if self.rounding:
                return self.rounding.solve(problem, earlier, resume)
            return optimise(self.master, problem, earlier.iterate, resume)

    def secure(self, problem: Problem, earlier: Optimum, selection: Selection) -> Optimum:
        return self.concede_violated(self.solve(problem, earlier), selection)

    def concede_violated(self, optimum: Optimum, selection: Selection) -> Optimum:
        """Concede the outages that carry the most violation, and solve again, until the NLP secures all others."""
        eased = False
        while optimum.feasible or optimum.defeated:
            violated = [name for name in conflicts.left_violated(self.study, optimum) if name not in selection.conceded]
            states, earlier = dict(optimum.problem.states), optimum
            if violated:
                certain = [name for name in violated if name in optimum.defeated] if optimum.unfinished else violated
                share = constants.CONCEDED_SHARE[not certain]
                names = (certain or violated)[: max(int(share * len(certain or violated)), 1)]
                # A first concession is cheap to undo, so it is not worth another solve.
                if optimum.problem.rough and not optimum.unfinished:
                    names += [name for name in violated[len(names) :] if name not in selection.record]
                logger.debug("conceded: %s of %d", names, len(violated))
                conflicts.concede(selection, optimum, names)
                states = {key: given for key, given in states.items() if key[0] not in names}
                earlier = replace(optimum, iterate=Iterate(optimum.iterate.x))  # their multipliers would mislead
            elif eased or optimum.problem.rough or not (eased := self._ease(selection, optimum, states)):
                break
            again = self.solve(replace(optimum.problem, states=states), earlier, resume=True)
            if self.is_late and not again.feasible:
                return optimum
            optimum = again
        selection.expect(optimum)
        return optimum

    def round_off(self, problem: Problem, relaxed: Optimum) -> Optimum:
        self.progress.start("rounding taps and shunts", 1)
        self.master.deadline = np.inf  # no dispatch on whole steps exists yet
        states = {key: replace(given, dispensable=False) for key, given in problem.states.items()}
        problem = replace(problem, states=states)
        with self.journal.timing("nlp_s"):
            self.rounding = Rounding(self.master, relaxed, self.deadline)
            optimum = self.rounding.round(replace(relaxed, problem=problem))
        if not optimum.feasible:
            subject = "No whole tap and shunt steps were found that keep the base case feasible (discrete=False does)"
            raise base_case_error(self.study.grid, optimum, subject)
        return optimum

    def shed_load(self, at: Assessment) -> Assessment:
        """With the failing outages that load shedding secures, if that is allowed."""
        names = at.failing if self.study.options.load_shedding else []
        requests = [Request(self.study.outages[name], switched=at.verdicts[name].switched) for name in names]
        with self.journal.timing("pcopf_s"):
            left_s = self.end - time.monotonic()
            found, self.shed_late = shed_load(self.workers, at.setting, requests, left_s) if names else ([], False)
        shed = dict(zip(names, found, strict=True))
        return replace(at, verdicts={name: shed.get(name) or v for name, v in at.verdicts.items()}) if shed else at

    def _ease(self, selection: Selection, optimum: Optimum, states: dict[Key, StateInput]) -> bool:
        """Where only the tolerance keeps a limit, grant it: the penalty would buy nothing at any price."""
        eased = False
        for key, forecast in optimum.forecasts.items():
            short = (forecast.excess > states[key].allowance + 1e-6) & (key[0] not in selection.conceded)
            if short.any():
                aim = (forecast.excess + self.study.grid.limits.tolerance_of(forecast.limit)) / 2
                for limit, value in zip(forecast.limit[short].tolist(), aim[short], strict=True):
                    monitor = selection.states[key].monitors[limit]
                    monitor.leeway, monitor.back_off = max(value, 0.0), max(-value, 0.0)
                states[key], eased = replace(states[key], allowance=np.where(short, aim, states[key].allowance)), True
        return eased
