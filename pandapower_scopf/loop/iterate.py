"""The iterate: a dispatch with its power flows, the active set, and the outages that are given up."""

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
from pandapower_scopf.tuning.loop import PenaltyLevel

NO_LIMIT = -1


class StateModel(NamedTuple):
    """How the NLP holds one post-contingency state. The arrays go by monitored limit."""

    limits: Array = NO_INDICES
    backoff: Array = NO_INDICES  # how far inside the limit to stay, after it was mispredicted
    price: Array = NO_INDICES  # its multiplier in the last NLP
    needs_region: bool = False  # until then, a state that only overloads is modelled by distribution factors
    region_level: int = 0  # each level doubles the region that is not replaced by an equivalent
    n_misses: int = 0  # its mispredictions since the last `restart`; that of a restoration counts as several
    is_mispredicted: bool = False  # in the last round, its power flow broke a limit that the NLP had kept
    is_resting: bool = False  # it is far from its limits, and stays out of the NLP until it fails again
    has_rested: bool = False
    cuts: tuple[Sequence[Cut], ...] = ()  # by round, the latest first
    proposed_actions: Actions | None = None  # the last NLP's

    def monitor(self, limits: Array) -> StateModel:
        """Return the model with these limits. Those that it had keep their back-off and price."""
        backoff, price = (look_up(self.limits, values, limits, 0.0) for values in (self.backoff, self.price))
        return self._replace(limits=limits, backoff=backoff, price=price)


class Finding(NamedTuple):
    """What is known of an outage that was screened or given up. `solution.py` turns it into the user's cause."""

    limit: int = NO_LIMIT  # the one that defeated it
    blockers: tuple[Case, ...] = ()  # the outages that were in its way
    is_final: bool = False  # the search has done all that it would at any cost, so the failure counts as decided
    fails_alone: bool | None = None  # beside just the intact grid; None until that is tried
    shortfall: Shortfall | None = None  # what stays violated with every control serving it alone
    earlier_violation: float = 0.0  # in the run that gave the warm start


class Violation(NamedTuple):
    size: float  # weighted by its kind
    limit: int


class Proximal(NamedTuple):
    """The proximal term, which keeps the next dispatch near this one. Only `acceptance.py` makes new ones."""

    weight: float = 1.0  # times `Tuning.proximal_weights`
    is_needed_if_exact: bool = False  # exact states that predict right are solved to the end without it


class Score(NamedTuple):
    """The aims of a run in their order. The lower score is the better."""

    n_failing: int
    lacks_relief: bool
    cost: float


@dataclass(frozen=True)
class Iterate:
    """One point of the search. Each step of the loop turns an iterate into a new one."""

    study: Study
    optimum: Optimum  # the NLP's solution, which holds the dispatch

    # The power flows
    verdicts: Mapping[Case, Verdict] = field(default_factory=dict)  # of the outages checked at this dispatch
    latest_verdicts: Mapping[Case, Verdict] = field(default_factory=dict)  # at this dispatch or an earlier one
    is_survey_due: bool = False  # the next step may be so long that the latest verdicts rank the outages wrongly
    blackouts: frozenset[Case] = frozenset()  # they cut off too much load, which no dispatch mends
    tolerated: frozenset[Case] = frozenset()  # they overload by more than was paid for, but at a negligible price

    # The outages
    models: Mapping[StateKey, StateModel] = field(default_factory=dict)  # also of outages that are given up
    given_up: frozenset[Case] = frozenset()
    findings: Mapping[Case, Finding] = field(default_factory=dict)
    relief_penalties: Mapping[Case, float] = field(default_factory=dict)  # of those given up that return for relief

    # The next NLP
    penalty_level: PenaltyLevel = PenaltyLevel.MILD
    proximal: Proximal = Proximal()
    move_prices: Sequence[MovePrices | None] = ()  # by period, where switchings have to be compared by their cost

    @property
    def is_fully_checked(self) -> bool:
        return len(self.verdicts) == len(self.study.outages)

    @property
    def has_free_taps(self) -> bool:
        """Whether some tap or shunt still has to be rounded."""
        return self.study.options.discrete and bool(np.isnan(self.optimum.problem.fixed_taps).any())

    @cached_property
    def failing(self) -> list[Case]:
        """The checked outages that are not secure. An overload that the NLP has paid for does not count."""
        unsafe = (
            case for case, verdict in self.verdicts.items() if not verdict.within_limits or case in self.blackouts
        )
        return [case for case in unsafe if case not in self.tolerated]

    @cached_property
    def critical(self) -> list[Case]:
        """The failing outages that the search still tries to secure."""
        return [case for case in self.failing if case not in self.given_up and case not in self.blackouts]

    @cached_property
    def active_set(self) -> dict[StateKey, StateModel]:
        """The states that belong in the NLP, the resting ones too."""
        left_out = (self.given_up | self.blackouts) - self.relief_penalties.keys()
        return {key: model for key, model in self.models.items() if key.case not in left_out}

    @property
    def active_outages(self) -> set[Case]:
        return {key.case for key in self.active_set}

    @property
    def entering_states(self) -> list[StateKey]:
        """The states that are due in the next NLP, and were not in the last."""
        awake = [key for key, model in self.active_set.items() if not model.is_resting]
        return [key for key in awake if key not in self.optimum.states]

    @property
    def worst_violation(self) -> float:
        """The size of the largest violation among the critical outages."""
        return max((self.find_worst_violation(case).size for case in self.critical), default=0.0)

    @property
    def score(self) -> Score:
        """An outage that is given up and not checked counts as failing."""
        n_failing = len({*self.failing, *(self.given_up - self.verdicts.keys())})
        if self.relief_penalties:
            return Score(n_failing, lacks_relief=False, cost=self.optimum.merit)
        return Score(n_failing, lacks_relief=True, cost=self.optimum.objective)

    def get_limits(self, case: Case) -> Limits:
        return self.study.grids[case.period].limits

    def get_reading(self, key: StateKey) -> Reading:
        """Return the power flow's reading of the limits that hold in this state."""
        verdict = self.verdicts[key.case]
        return verdict.short_term if key.role is Role.SHORT_TERM else verdict.lasting

    def get_finding(self, case: Case) -> Finding:
        return self.findings.get(case, Finding())

    def note(self, cases: Iterable[Case], **facts: Any) -> Iterate:
        """Return the iterate with these fields set in the findings of the outages."""
        return self.add_findings({case: self.get_finding(case)._replace(**facts) for case in cases})

    def add_findings(self, findings: Mapping[Case, Finding]) -> Iterate:
        return replace(self, findings={**self.findings, **findings})

    def take_back_secure_outages(self) -> Iterate:
        """Return the iterate in which no outage is given up that holds all the same."""
        return replace(self, given_up=self.given_up - (self.verdicts.keys() - self.failing))

    def make_setting(self, period: int, *, is_rough: bool = False, is_tidy: bool = False) -> Setting:
        """Return what a security analysis of this period's dispatch needs."""
        return Setting(
            grid=self.study.grids[period],
            point=self.optimum.points[period],
            whole_taps=not np.isnan(self.optimum.problem.fixed_taps).any(),
            prices=self.move_prices[period] if self.move_prices else None,
            is_rough=is_rough,
            is_tidy=is_tidy,
        )

    def find_worst_violation(self, case: Case) -> Violation:
        """Return the outage's largest violation. To diverge counts as a violation of 1, of no limit."""
        verdict = self.verdicts[case]
        worst = Violation(0.0 if verdict.converged else 1.0, NO_LIMIT)
        for found in (verdict.lasting.violations, verdict.short_term.violations):
            if len(found):
                weighted = found.excess * self.get_limits(case).weight_of(found.limit)
                worst = max(worst, Violation(float(weighted.max()), int(found.limit[weighted.argmax()])))
        return worst

    def is_just_overloaded(self, case: Case) -> bool:
        """Whether overloads have a price, and the outage breaks no other limit. It is then never given up."""
        if not self.study.options.overload_price or case in self.blackouts:
            return False
        return self.verdicts[case].breaks_only_loadings(self.get_limits(case))

    def is_local(self, case: Case, limit: int) -> bool:
        """Whether the limit is decided near the outage, unlike a slack's. So is a power flow that diverges."""
        return limit == NO_LIMIT or bool(self.get_limits(case).is_local(np.array(limit)))
