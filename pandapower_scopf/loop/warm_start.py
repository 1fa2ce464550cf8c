"""What a run takes over from earlier ones: the dispatch, the active set, and the outages that were given up.

Outages are matched by name, and nodes, units and limits by element. So a warm start survives an opened line, a split
bus or a stopped unit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array, is_same
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Point
from pandapower_scopf.grid.renumbering import MISSING, Renumbering
from pandapower_scopf.grid.study import Case, StateKey, Study
from pandapower_scopf.loop.analysis import check_outages
from pandapower_scopf.loop.iterate import Finding, Iterate, StateModel
from pandapower_scopf.loop.proposal import propose_dispatch
from pandapower_scopf.loop.search import Search, StopReason
from pandapower_scopf.nlp.problem import Optimum, Problem
from pandapower_scopf.nlp.solver.ipopt import PrimalDual
from pandapower_scopf.powerflow.start import carry_over
from pandapower_scopf.security.dispatch_price import MovePrices
from pandapower_scopf.security.verdict import Verdict


class Source(NamedTuple):
    """One period of an earlier run's answer."""

    answer: Iterate
    period: int
    relaxed_objective: float


@dataclass(frozen=True)
class WarmStart:
    """A source for each period of the study to come. Outside this package it is opaque."""

    sources: Sequence[Source]
    forgets_failures: bool = False  # for a study that treats the outages that failed in a new way

    @classmethod
    def join(cls, parts: Sequence[WarmStart]) -> WarmStart:
        """Return the start of a study that has the periods of these parts, one after another."""
        return cls([source for part in parts for source in part.sources])

    def forget_failures(self) -> WarmStart:
        return replace(self, forgets_failures=True)

    @property
    def whole_answer(self) -> Iterate | None:
        """The earlier answer, if the sources are just its periods in their order."""
        answer = self.sources[0].answer
        is_in_order = all(source.answer is answer and source.period == k for k, source in enumerate(self.sources))
        return answer if is_in_order and len(self.sources) == len(answer.study.periods) else None


def resume(search: Search, study: Study, warm: WarmStart) -> Iterate | None:
    """Return the first dispatch: the earlier active set, solved from the earlier dispatch under the present loads.

    Returns None where that fails, so that the run has to start cold.
    """
    carriers = [_Carrier(study, period, source, warm.forgets_failures) for period, source in enumerate(warm.sources)]
    anchors = [anchor for carrier in carriers if (anchor := carrier.carry_point())]
    move_prices = [carrier.carry_move_prices() for carrier in carriers]
    lacks_prices = any(grid.levers.switchable and not own for grid, own in zip(study.grids, move_prices, strict=True))
    if len(anchors) < len(carriers) or lacks_prices:
        return None
    start = Iterate(
        study,
        _carry_optimum(warm, carriers, anchors),
        latest_verdicts={case: each for carrier in carriers for case, each in carrier.carry_verdicts().items()},
        models={key: model for carrier in carriers for key, model in carrier.carry_models().items()},
        given_up=frozenset(case for carrier in carriers for case in carrier.list_given_up().values()),
        findings={case: each for carrier in carriers for case, each in carrier.carry_findings().items()},
        penalty_level=warm.sources[0].answer.penalty_level,
        move_prices=move_prices,
    )
    first = propose_dispatch(search, check_outages(search, start, start.active_outages))
    return first if first.optimum.feasible else None


def _carry_optimum(warm: WarmStart, carriers: Sequence[_Carrier], anchors: Sequence[Point]) -> Optimum:
    """Return the earlier optimum at the anchors. Its multipliers serve only an NLP that is numbered as it was."""
    pairs = zip(warm.sources, anchors, strict=True)
    optimum = replace(
        warm.sources[0].answer.optimum,
        problem=Problem.of_intact_grids(anchors, [carrier.carry_flow_limits() for carrier in carriers]),
        bases=[replace(source.answer.optimum.bases[source.period], point=anchor) for source, anchor in pairs],
        paid_overloads={},
    )
    if warm.whole_answer and all(carrier.renumbering.is_identity for carrier in carriers):
        return optimum
    return replace(optimum, states={}, primal_dual=PrimalDual())


class _Carrier:
    """Carries what one source knows over into one period of the new study."""

    def __init__(self, study: Study, period: int, source: Source, forgets_failures: bool) -> None:
        self._study, self._grid, self._period = study, study.grids[period], period
        self._earlier, self._earlier_period = source.answer, source.period
        self.renumbering = Renumbering(source.answer.study.grids[source.period], self._grid)
        forgotten = {*source.answer.failing, *source.answer.given_up} if forgets_failures else set()
        self._cases = {
            earlier: Case(period, name)
            for name in study.periods[period].outages
            if (earlier := Case(source.period, name)) not in forgotten
        }

    def carry_point(self) -> Point | None:
        """Return the power flow of the earlier dispatch in the new grid, if it has one."""
        return carry_over(self._grid, self.renumbering.old, self._earlier.optimum.points[self._earlier_period])

    def carry_flow_limits(self) -> Array:
        earlier = self._earlier.optimum.problem.flow_limits[self._earlier_period]
        return np.sort(self._carry_limits(earlier, Stage.NORMAL)[0])

    def carry_models(self) -> dict[StateKey, StateModel]:
        """Return the states with their regions, limits and prices, but without their cuts and misses."""
        models = {}
        for key, model in self._earlier.models.items():
            if key.case in self._cases:
                limits, is_kept = self._carry_limits(model.limits, key.role.stage)
                order, actions = np.argsort(limits), model.proposed_actions
                models[key.move_to(self._period)] = model._replace(
                    limits=limits[order],
                    backoff=model.backoff[is_kept][order],
                    price=model.price[is_kept][order],
                    n_misses=0,
                    cuts=(),
                    proposed_actions=actions.within(*self._grid.reach_range)
                    if actions and self.renumbering.is_identity
                    else None,
                )
        return models

    def carry_verdicts(self) -> dict[Case, Verdict]:
        """Return the latest verdicts, which rank the outages and hold their actions, if the numbering is the same."""
        latest = self._earlier.latest_verdicts if self.renumbering.is_identity else {}
        return {self._cases[case]: verdict for case, verdict in latest.items() if case in self._cases}

    def carry_move_prices(self) -> MovePrices | None:
        return self._earlier.move_prices[self._earlier_period] if self.renumbering.is_identity else None

    def list_given_up(self) -> Mapping[Case, Case]:
        """Map each outage that was given up and failed to the same outage in the new study."""
        earlier = self._earlier
        return {case: self._cases[case] for case in earlier.failing if case in earlier.given_up and case in self._cases}

    def carry_findings(self) -> dict[Case, Finding]:
        """Remember how badly each outage failed, if the grid's shape and the outage's blockers are still the same."""
        if not self.renumbering.is_identity:
            return {}
        findings, shift = {}, self._period - self._earlier_period
        for earlier, case in self.list_given_up().items():
            finding = self._earlier.get_finding(earlier)
            blockers = tuple(blocker.move_to(blocker.period + shift) for blocker in finding.blockers)
            if all(blocker in self._study.outages for blocker in blockers):
                violation = finding.earlier_violation or self._earlier.find_worst_violation(earlier).size
                findings[case] = Finding(finding.limit, blockers, earlier_violation=violation)
        return findings

    def _carry_limits(self, earlier: Array, stage: Stage) -> tuple[Array, Array]:
        """Return the new numbers of the limits that still hold in this stage, and a mask of those among the earlier."""
        limits = self.renumbering.find_new_limits(earlier)
        is_kept = (limits != MISSING) & np.isfinite(self._grid.limits.bounds[stage, limits])
        return limits[is_kept], is_kept


def keep_safer_dispatch(search: Search, answer: Iterate, warm: WarmStart) -> Iterate:
    """Return the earlier dispatch in place of the answer, if the net is unchanged and fewer outages fail there."""
    earlier, outages = warm.whole_answer, answer.study.outages
    if not earlier or len([case for case in earlier.failing if case in outages]) >= len(answer.failing):
        return answer
    if not answer.study.has_same_dispatches(earlier.study):
        return answer
    unchanged = {case for case, outage in earlier.study.outages.items() if is_same(outages.get(case), outage)}
    states = {key: state for key, state in earlier.optimum.states.items() if key.case in unchanged}
    paid = {case: own for case, own in earlier.optimum.paid_overloads.items() if case in unchanged}
    rival = replace(
        earlier,
        study=answer.study,
        optimum=replace(earlier.optimum, states=states, paid_overloads=paid),
        verdicts={},
        blackouts=frozenset(),
        tolerated=frozenset(),
        latest_verdicts={case: verdict for case, verdict in earlier.latest_verdicts.items() if case in outages},
        models={key: model for key, model in earlier.models.items() if key.case in outages},
        given_up=earlier.given_up.intersection(earlier.failing, outages),
        findings=answer.findings,
    )
    rival = check_outages(search, rival, outages)
    if len(rival.failing) >= len(answer.failing):
        return answer
    search.journal.relaxed_objectives = [source.relaxed_objective for source in warm.sources]
    if not search.journal.is_stopped:
        search.journal.stop_reason = StopReason.WARM_START
    return rival
