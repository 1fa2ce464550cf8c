"""One time step of a run's outcome, by contingency name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.study import Case, Period, StateKey
from pandapower_scopf.loop.iscopf import Outcome
from pandapower_scopf.loop.position import Finding
from pandapower_scopf.nlp.problem import BaseOptimum, StateOptimum
from pandapower_scopf.options import Options
from pandapower_scopf.security.losses import Losses, lost_power
from pandapower_scopf.security.measure import Violations
from pandapower_scopf.security.verdict import Verdict

Value = TypeVar("Value")


@dataclass(frozen=True)
class Failure:
    cause: str
    conflicts_with: tuple[str, ...] = ()
    best: Mapping[Stage, Violations] = field(default_factory=dict)  # of an unsecurable one, at the best setting


@dataclass(frozen=True)
class Instant:
    outcome: Outcome
    step: int

    @property
    def options(self) -> Options:
        return self.outcome.position.study.options

    @property
    def period(self) -> Period:
        return self.outcome.position.study.periods[self.step]

    @property
    def grid(self) -> Grid:
        return self.period.grid

    @property
    def base(self) -> BaseOptimum:
        return self.outcome.position.optimum.bases[self.step]

    @property
    def point(self) -> Point:
        return self.base.point

    @property
    def states(self) -> dict[StateKey, StateOptimum]:
        return {key: state for key, state in self.outcome.position.optimum.states.items() if key.case.step == self.step}

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        return self._by_name(self.outcome.position.verdicts)

    @cached_property
    def failures(self) -> dict[str, Failure]:
        findings, failing = self.outcome.findings, self.outcome.position.failing
        return self._by_name({case: self._failure(findings.get(case)) for case in failing if case.step == self.step})

    @property
    def priced_out(self) -> list[str]:
        """The conflicts that only a penalty has judged, which a higher price might yet settle."""
        untried = {case: not (f.was_offered or f.fails_alone) for case, f in self.outcome.findings.items()}
        return [
            name for name, is_so in self._by_name(untried).items() if is_so and self.failures[name].cause == "conflict"
        ]

    @cached_property
    def losses(self) -> Losses:
        outages = [self.outage_as_judged(name) for name in self.verdicts]
        return lost_power(self.grid, self.point.dispatch, outages, self.options.max_lost_load_mw)

    def outage_as_judged(self, name: str) -> Outage:
        """Return the outage with its switchings. A switching that is not enough does not count."""
        verdict = self.verdicts[name]
        return verdict.switched if verdict.within_limits and verdict.switched else self.period.outages[name]

    def _failure(self, finding: Finding | None) -> Failure:
        outcome, is_capped = self.outcome, self.outcome.stopped_by not in ("converged", "warm_start")
        if finding is None:
            return Failure("lost_load")
        if finding.shortfall:
            return Failure("unsecurable", best=finding.shortfall.violations)
        if outcome.is_unshed or (is_capped and not (finding.was_offered or finding.fails_alone)):
            return Failure("undecided")
        # Where those in its way have failed since, the outages that bind now stand for them.
        binding = [key.case for key, state in self.states.items() if state.forecast.binds.any()]
        ways = () if finding.fails_alone else (finding.blockers, binding)
        secure = ([self._name_of(other) for other in way if other not in outcome.position.failing] for way in ways)
        return Failure("conflict", tuple(dict.fromkeys(next(filter(None, secure), [BASE_CASE]))))

    def _name_of(self, case: Case) -> str:
        coupling = self.outcome.position.study.coupling
        return f"{case.name} at {coupling.labels[case.step]}" if coupling and case.step != self.step else case.name

    def _by_name(self, by_case: Mapping[Case, Value]) -> dict[str, Value]:
        return {name: by_case[case] for name in self.period.outages if (case := Case(self.step, name)) in by_case}
