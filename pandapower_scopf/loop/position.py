"""The frozen state that each step of the loop turns into the next."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, look_up
from pandapower_scopf.grid.limits import Limits
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.grid.study import Case, Role, StateKey, Study
from pandapower_scopf.nlp.diagnosis.shortfall import Shortfall
from pandapower_scopf.nlp.problem import Optimum
from pandapower_scopf.security.cuts import Cut
from pandapower_scopf.security.dispatch_price import MovePrices
from pandapower_scopf.security.verdict import Reading, Setting, Verdict


class Model(NamedTuple):
    """How the NLP holds one post-contingency state."""

    limits: Array = NO_INDICES
    margin: Array = NO_INDICES  # by limit, for what it has missed
    price: Array = NO_INDICES  # by limit
    level: int = 0  # of its active region
    misses: int = 0  # rounds in which the power flow broke a limit that the NLP had kept
    has_missed: bool = False  # in the last round
    rests: bool = False  # it is far from its limits, and sits out until it fails
    has_rested: bool = False
    cuts: tuple[Sequence[Cut], ...] = ()  # by round
    proposal: Actions | None = None

    def monitoring(self, limits: Array) -> Model:
        margin, price = (look_up(self.limits, values, limits, 0.0) for values in (self.margin, self.price))
        return self._replace(limits=limits, margin=margin, price=price)


class Finding(NamedTuple):
    """Why an outage was given up."""

    limit: int = -1  # the one that defeated it
    blockers: tuple[Case, ...] = ()  # the outages that were in its way
    was_offered: bool = False  # to a trial beside the others
    fails_alone: bool | None = None  # beside just the intact grid
    shortfall: Shortfall | None = None  # with every control its own
    in_vain_at: float = 0.0  # its violation in an earlier run; until that lessens, it is not offered again


@dataclass(frozen=True)
class Position:
    """A dispatch, the power flows of some or all outages at it, and what the loop has learnt on the way."""

    study: Study
    optimum: Optimum
    verdicts: Mapping[Case, Verdict] = field(default_factory=dict)
    blackouts: frozenset[Case] = frozenset()  # they cut off too much load, which no dispatch mends
    latest: Mapping[Case, Verdict] = field(default_factory=dict)  # at this dispatch or an earlier one
    models: Mapping[StateKey, Model] = field(default_factory=dict)  # also of outages that were given up
    given_up: frozenset[Case] = frozenset()
    findings: Mapping[Case, Finding] = field(default_factory=dict)
    strictness: int = 0  # which of the penalties the NLP uses
    is_draft: bool = True  # a later stage follows, so only severe violations need mending
    offered: frozenset[Case] = frozenset()  # if any, this is a trial of whether they can be secured, at any cost
    relief: Mapping[Case, float] = field(default_factory=dict)  # the penalties of outages that are given up
    damping: float = 0.0  # in multiples of the light one
    prices: Sequence[MovePrices | None] = ()  # of leaving the first optimum, where topologies have to be compared

    @property
    def complete(self) -> bool:
        return len(self.verdicts) == len(self.study.outages)

    @property
    def is_relaxed(self) -> bool:
        return self.study.options.discrete and bool(np.isnan(self.optimum.problem.fixed_taps).any())

    @cached_property
    def prices_hold_penalty(self) -> bool:
        """Whether the NLP paid for a violation or put security before cost, so that its prices are not marginal."""
        optimum = self.optimum
        for (case, _), state in optimum.states.items():
            if (
                state.support > 0
                or (state.forecast.excess > self.limits(case).tolerance_of(state.forecast.limit)).any()
            ):
                return True
        return optimum.problem.cost_weight != 1 or optimum.linked.is_off_pace

    @cached_property
    def failing(self) -> list[Case]:
        return [case for case, verdict in self.verdicts.items() if not verdict.within_limits or case in self.blackouts]

    @cached_property
    def open(self) -> list[Case]:
        """The failing outages that are still pursued."""
        return [case for case in self.failing if case not in self.given_up and case not in self.blackouts]

    @cached_property
    def pursued(self) -> dict[StateKey, Model]:
        left_out = (self.given_up | self.blackouts) - self.relief.keys()
        return {key: model for key, model in self.models.items() if key.case not in left_out}

    @property
    def waiting(self) -> list[StateKey]:
        """The states that are due in the NLP, and were not in the last one."""
        return [key for key, model in self.pursued.items() if key not in self.optimum.states and not model.rests]

    @property
    def is_in_vain(self) -> bool:
        """Of a trial: it has given up as many as it was offered. One for one may open the way for others."""
        return len(self.given_up) >= len(self.offered) + (len(self.offered) == 1 and self.offered != self.given_up) > 0

    def limits(self, case: Case) -> Limits:
        return self.study.grids[case.step].limits

    def model_like(self, key: StateKey) -> Model:
        """A new state starts with the limits and the region that its outage has in a time step beside it."""
        known = (self.models.get(key.in_step(step)) for step in self.study.alike_beside(key.step))
        return next((Model(level=model.level).monitoring(model.limits) for model in known if model), Model())

    def reading(self, key: StateKey) -> Reading:
        verdict = self.verdicts[key.case]
        return verdict.short_term if key.role is Role.SHORT_TERM else verdict.lasting

    def finding(self, case: Case) -> Finding:
        return self.findings.get(case, Finding())

    def noting(self, cases: Iterable[Case], **facts: Any) -> Position:
        return self.with_findings({case: self.finding(case)._replace(**facts) for case in cases})

    def with_findings(self, findings: Mapping[Case, Finding]) -> Position:
        return replace(self, findings={**self.findings, **findings})

    def setting(self, step: int, is_rough: bool = False, is_tidy: bool = False) -> Setting:
        whole_taps = not np.isnan(self.optimum.problem.fixed_taps).any()
        prices = self.prices[step] if self.prices else None
        return Setting(self.study.grids[step], self.optimum.points[step], whole_taps, None, prices, is_rough, is_tidy)

    def worst(self, case: Case) -> tuple[float, int]:
        """The outage's worst violation, weighted by its kind, and that limit or -1. To diverge counts as 1."""
        verdict = self.verdicts[case]
        worst = (float(not verdict.converged), -1)
        for found in filter(len, (verdict.lasting.violations, verdict.short_term.violations)):
            weighted = found.excess * self.limits(case).weight_of(found.limit)
            worst = max(worst, (float(weighted.max()), int(found.limit[weighted.argmax()])))
        return worst

    def is_local(self, case: Case, limit: int) -> bool:
        return limit < 0 or bool(self.limits(case).is_local(np.array(limit)))
