"""The answer of `iscopf` as other packages see it: by period and contingency name, with prices in the user's money."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.errors import NoPowerFlow
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.overloads import Overloads
from pandapower_scopf.grid.study import Case, Period, StateKey, Study
from pandapower_scopf.loop.iterate import Finding, Iterate
from pandapower_scopf.loop.remainders import measure_remainder
from pandapower_scopf.loop.search import StopReason
from pandapower_scopf.loop.warm_start import Source, WarmStart
from pandapower_scopf.nlp.model.coupling import Link
from pandapower_scopf.nlp.model.soft_limits import Forecast
from pandapower_scopf.nlp.problem import BaseOptimum, StateOptimum
from pandapower_scopf.options import Options
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.powerflow.saturation import outputs
from pandapower_scopf.security.losses import Losses, find_lost_power
from pandapower_scopf.security.measure import NO_VIOLATIONS, Violations, measure, violations
from pandapower_scopf.security.verdict import Verdict

NOTICEABLE_SUPPORT_PRICE = 1e-3  # of the scaled objective. A smaller one is the barrier's


@dataclass(frozen=True)
class Failure:
    """Why an outage fails. docs/results.md explains the causes."""

    cause: str
    conflicts_with: tuple[str, ...] = ()
    best: Mapping[Stage, Violations] = field(default_factory=dict)  # of an unsecurable one, at the best setting


class IntactState(NamedTuple):
    point: Point
    violations: Violations  # of the user's own limits


class PricedState(NamedTuple):
    """The intact grid or a post-contingency state as the last NLP had it."""

    contingency: str
    stage: Stage
    forecast: Forecast
    collapse_price: float = 0.0  # what the objective would gain if the state could go on past voltage collapse
    kept_nodes: Array | None = None  # of a compressed state


@dataclass(frozen=True, kw_only=True)
class Solution:
    rounds: list[dict[str, float]]
    stopped_by: str
    relaxed_objectives: Sequence[float]  # by period, before the round-off
    cost_accuracy: float  # a smaller change of the objective may be the solver's own
    _answer: Iterate
    _scale: float  # of the objective in the NLP
    _findings: Mapping[Case, Finding]  # of the failing outages, but for blackouts
    _is_shedding_cut_short: bool

    @property
    def study(self) -> Study:
        return self._answer.study

    @property
    def objective(self) -> float:
        return self._answer.optimum.objective

    @property
    def failing(self) -> list[Case]:
        return self._answer.failing

    @property
    def not_secured_by_dispatch(self) -> set[Case]:
        """The outages that fail, or that hold only because load is shed."""
        shed = (case for case, verdict in self._answer.verdicts.items() if verdict.shed_load_mw)
        return {*self._answer.failing, *self._answer.given_up, *shed}

    @property
    def is_relieved(self) -> bool:
        """Whether the dispatch pays for lessening the violations of failing outages."""
        return bool(self._answer.relief_penalties)

    @cached_property
    def prices_hold_penalty(self) -> bool:
        """Whether the last NLP paid for a violation or put security before cost, so that no price is marginal."""
        optimum = self._answer.optimum
        pays = any(measure_remainder(self._answer, key).size > 0 for key in optimum.states)
        return pays or optimum.problem.cost_weight != 1 or optimum.links.pays_penalty

    @property
    def warm_start(self) -> WarmStart:
        return WarmStart.join([self.get_period(number).warm_start for number in range(len(self.study.periods))])

    def attach_to(self, study: Study) -> Solution:
        """Return the solution with the study itself, in place of the copy that a worker has solved."""
        if any(period.stated_grid for period in self.study.periods):  # the worker has widened some limits
            study = replace(study, periods=self.study.periods)
        return replace(self, _answer=replace(self._answer, study=study))

    def mark_late(self) -> Solution:
        """Return the solution as one of a run that the time limit has cut short."""
        return replace(self, stopped_by=StopReason.TIME_LIMIT.value)

    def get_period(self, number: int = 0) -> PeriodSolution:
        return PeriodSolution(self, number)


@dataclass(frozen=True)
class PeriodSolution:
    """One period of a solution."""

    whole: Solution
    number: int

    @property
    def options(self) -> Options:
        return self.whole.study.options

    @property
    def period(self) -> Period:
        return self.whole.study.periods[self.number]

    @property
    def grid(self) -> Grid:
        """The grid with the user's own limits."""
        return self.period.stated_grid or self.period.grid

    @property
    def is_infeasible(self) -> bool:
        """Whether the intact grid's limits had to be widened, so that the dispatch may break the user's own."""
        return self.period.grid.is_infeasible

    @property
    def point(self) -> Point:
        return self._base.point

    @cached_property
    def intact(self) -> IntactState:
        """The intact grid as runpp finds it. Raises `NoPowerFlow` if an infeasible one has none."""
        if not self.is_infeasible:
            return IntactState(self.point, NO_VIOLATIONS)
        # A gen with a fixed voltage may be beyond its Q limit in the NLP, and runpp then stops it there.
        flow = PowerFlow(self.grid, self.point).solve()
        if flow is None:
            raise NoPowerFlow("The least-violating dispatch has no power flow within the reactive limits.")
        dispatch = replace(self.point.dispatch, p=outputs(flow, at_voltage=self.grid.distributed_slack))
        point = Point(dispatch, np.abs(flow.voltage), np.angle(flow.voltage))
        return IntactState(point, violations(self.grid.at(dispatch), Stage.NORMAL, measure(self.grid, flow)))

    @property
    def objective(self) -> float:
        return self._base.objective

    @property
    def relaxed_objective(self) -> float:
        return self.whole.relaxed_objectives[self.number]

    @property
    def node_prices(self) -> Array:
        """By node: the marginal cost of one per unit of load, with that of Q as the imaginary part."""
        return self._base.prices * self._money

    @property
    def warm_start(self) -> WarmStart:
        return WarmStart([Source(self.whole._answer, self.number, self.relaxed_objective)])

    @property
    def intact_states(self) -> list[PricedState]:
        """The intact grid's limits that are rows of the NLP, and then those that are bounds of its variables."""
        widened, stated = (grid.limits.bounds[Stage.NORMAL] for grid in (self.period.grid, self.grid))
        rows = self._base.rows
        if self.is_infeasible:
            rows = replace(rows, excess=rows.excess + widened[rows.limit] - stated[rows.limit])
        return [PricedState(BASE_CASE, Stage.NORMAL, self._price(each)) for each in (rows, self._base.bounds)]

    @property
    def outage_states(self) -> list[PricedState]:
        """The post-contingency states of the last NLP, with their prices."""
        found = []
        for key, state in self._states.items():
            kept_nodes = self.whole._answer.optimum.problem.states[key].snapshot.region
            forecast = self._price(self._restate(key.case, state.forecast))
            found.append(
                PricedState(key.case.name, key.role.stage, forecast, state.support_price * self._money, kept_nodes)
            )
        return found

    @property
    def binding_links(self) -> list[Link]:
        """The limits between periods that bind in this one."""
        links = [link for link in self.whole._answer.optimum.links.links if link.period == self.number and link.price]
        return [link._replace(price=link.price * self._money) for link in links]

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """By the user's own limits, so that an overload is a violation even if it is paid for."""
        return {name: self.whole._answer.verdicts[Case(self.number, name)].as_stated() for name in self.period.outages}

    @cached_property
    def priced(self) -> set[str]:
        """The outages that are insecure only by overloads that have a price. Their corrective actions are taken."""
        if not self.options.overload_price:
            return set()
        overloaded = [name for name, verdict in self.verdicts.items() if verdict.breaks_only_loadings(self.grid.limits)]
        return {name for name in overloaded if Case(self.number, name) not in self.whole._answer.blackouts}

    @property
    def overload_cost(self) -> float:
        """The price of every overload that the result reports, also of an outage that fails for another cause."""
        if not self.options.overload_price:
            return 0.0
        overload_mva = 0.0
        for name, verdict in self.verdicts.items():
            if not verdict.within_limits:
                shown = verdict.lasting if name in self.priced else verdict.untouched
                limit, excess = replace(verdict, lasting=shown).list_violations()
                overload_mva += Overloads.of_limits(self.grid.limits, limit, excess).sum_mva(self.grid)
        return self.options.overload_price * overload_mva

    @cached_property
    def failures(self) -> dict[str, Failure]:
        unpriced = {case.name for case in self.whole.failing if case.period == self.number} - self.priced
        findings = self.whole._findings
        explained = {name: self._explain(findings.get(Case(self.number, name))) for name in unpriced}
        explained |= dict.fromkeys(self.priced, Failure("priced"))
        return {name: explained[name] for name in self.period.outages if name in explained}

    @property
    def priced_out(self) -> list[str]:
        """The conflicts that only a penalty has judged, which a higher price might yet settle."""
        conflicts = [name for name, failure in self.failures.items() if failure.cause == "conflict"]
        return [name for name in conflicts if not _is_decided(self.whole._findings[Case(self.number, name)])]

    @cached_property
    def losses(self) -> Losses:
        outages = [self.get_judged_outage(name) for name in self.verdicts]
        return find_lost_power(self.grid, self.point.dispatch, outages, self.options.max_lost_load_mw)

    def get_judged_outage(self, name: str) -> Outage:
        """Return the outage with its switchings. A switching that is not enough does not count."""
        verdict = self.verdicts[name]
        is_taken = verdict.within_limits or name in self.priced
        return verdict.switched if is_taken and verdict.switched else self.period.outages[name]

    def rank_binding_outages(self) -> list[Case]:
        """List the outages that bind, by what the objective would gain if each one's limits gave way a little."""
        gains = Counter[Case]()
        for key, state in self._states.items():
            forecast = state.forecast
            if forecast.binds.any() or state.support_price > NOTICEABLE_SUPPORT_PRICE:
                gains[key.case] += (
                    forecast.price / self.grid.limits.weight_of(forecast.limit)
                ).sum() + state.support_price
        return [case for case, _ in gains.most_common()]

    @property
    def _base(self) -> BaseOptimum:
        return self.whole._answer.optimum.bases[self.number]

    @cached_property
    def _states(self) -> dict[StateKey, StateOptimum]:
        return {key: state for key, state in self.whole._answer.optimum.states.items() if key.period == self.number}

    @property
    def _money(self) -> float:
        """What turns a multiplier into this period's own objective."""
        return self.whole._scale / self.whole.study.weights[self.number]

    def _price(self, forecast: Forecast) -> Forecast:
        return replace(forecast, price=forecast.price * self._money)

    def _restate(self, case: Case, forecast: Forecast) -> Forecast:
        """Return the forecast of the user's own limits, which the paid overloads exceed."""
        if not (paid := self.whole._answer.optimum.paid_overloads.get(case)):
            return forecast
        return replace(forecast, excess=forecast.excess + paid.get_amount(forecast.limit))

    def _explain(self, finding: Finding | None) -> Failure:
        """Turn the loop's finding into the cause that the user reads."""
        if finding is None:
            return Failure("lost_load")
        if finding.shortfall:
            return Failure("unsecurable", best=finding.shortfall.violations)
        is_capped = self.whole.stopped_by not in (StopReason.CONVERGED, StopReason.WARM_START)
        if self.whole._is_shedding_cut_short or (is_capped and not _is_decided(finding)):
            return Failure("undecided")
        return Failure("conflict", self._name_blockers(finding) or (BASE_CASE,))

    def _name_blockers(self, finding: Finding) -> tuple[str, ...]:
        """Name the secure outages in the way. Where all have failed since, the outages that bind stand for them."""
        if finding.fails_alone:
            return ()
        binding = [key.case for key, state in self._states.items() if state.forecast.binds.any()]
        for blockers in (finding.blockers, binding):
            if names := [self._name(case) for case in blockers if case not in self.whole.failing]:
                return tuple(dict.fromkeys(names))
        return ()

    def _name(self, case: Case) -> str:
        coupling = self.whole.study.coupling
        return (
            f"{case.name} at {coupling.labels[case.period]}" if coupling and case.period != self.number else case.name
        )


def _is_decided(finding: Finding) -> bool:
    return finding.is_final or bool(finding.fails_alone)
