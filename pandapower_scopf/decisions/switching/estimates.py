"""Estimate the SCOPF under each of some decisions, by linear programs on the changed grid's AC power flows."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.adapter.decisions import Decisions
from pandapower_scopf.decisions.outcome import Failures, Outcome, Posed, Poser, count_failures
from pandapower_scopf.decisions.search import Search, pose_if_allowed
from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.study import Case, Period
from pandapower_scopf.linear.period import Aim
from pandapower_scopf.linear.scopf import LinearScopf
from pandapower_scopf.linear.tangents import State
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.nlp.model.objective import make_objective
from pandapower_scopf.parallel import from_shared_clock, to_shared_clock
from pandapower_scopf.powerflow.start import carry_over, cold_start
from pandapower_scopf.tuning import decisions as tuning


class Prospect(NamedTuple):
    """The lower the better."""

    failures: Failures
    objective: float


HOPELESS = Prospect(Failures(np.iinfo(int).max, 0), np.inf)


class _Anchor(NamedTuple):
    """What the estimates take over from one period of the best outcome."""

    grid: Grid
    point: Point
    binding: list[State]
    failing: frozenset[str]
    left_out: frozenset[str]  # the outages that are far from their limits, on a large grid


@dataclass(frozen=True)
class _Context:
    pose: Poser
    given: Posed
    anchors: dict[int, _Anchor]  # by period
    shared_deadline: float
    to_beat: Prospect = HOPELESS


def rank_by_estimates(search: Search, best: Outcome, candidates: Sequence[Decisions]) -> list[Decisions]:
    """Return the candidates that promise to beat the best outcome, the most promising first."""
    anchors = {number: _make_anchor(solved) for number, solved in enumerate(best.periods) if solved}
    context = _Context(search.pose, search.given, anchors, to_shared_clock(search.deadline))
    started = time.perf_counter()
    # The same model of the present grid is the yardstick, so that the model's own errors mostly cancel.
    present = _estimate(context, best.posed)
    seconds_each = time.perf_counter() - started
    context = replace(context, to_beat=present._replace(objective=present.objective - best.standing.cost_accuracy / 2))
    prospects = search.workers.map("ranking", _estimate_chunk, context, candidates, seconds_each)
    promising = [k for k, prospect in enumerate(prospects) if prospect < context.to_beat]
    return [candidates[k] for k in sorted(promising, key=prospects.__getitem__)]


def are_estimates_dear(solved: PeriodSolution) -> bool:
    return len(solved.verdicts) * solved.grid.intact.n_nodes > tuning.ESTIMATED_WORK


def _make_anchor(solved: PeriodSolution) -> _Anchor:
    failing = frozenset(solved.failures.keys() - solved.priced)
    priced = (state for state in solved.outage_states if state.forecast.binds.any())
    binding = [State(state.contingency, state.stage) for state in priced if state.contingency not in failing]
    left_out = set[str]()
    if are_estimates_dear(solved):
        loading = np.nan_to_num([verdict.untouched.extremes.max_loading for verdict in solved.verdicts.values()])
        names = np.array(list(solved.verdicts), object)
        at_risk = {
            *names[largest(loading, tuning.OUTAGES_AT_RISK)],
            *(each.contingency for each in solved.outage_states),
        }
        left_out = solved.verdicts.keys() - at_risk - failing
    return _Anchor(solved.grid, solved.point, binding, failing, frozenset(left_out))


def _estimate_chunk(context: _Context, candidates: Sequence[Decisions]) -> list[Prospect]:
    prospects = []
    for decisions in candidates:
        is_in_time = time.monotonic() < from_shared_clock(context.shared_deadline)
        posed = pose_if_allowed(context.pose, context.given, decisions) if is_in_time else None
        prospects.append(_estimate(context, posed) if posed else HOPELESS)
    return prospects


def _estimate(context: _Context, posed: Posed) -> Prospect:
    """Estimate the cost of the outages that are secure so far, and apart from that how many fail at any cost."""
    options, periods = posed.reader.options, posed.periods
    cheapest, safest = {}, {}
    for number, anchor in context.anchors.items():
        if not (start := carry_over(periods[number].grid, anchor.grid, anchor.point)):
            return HOPELESS
        period = _keep_outages_at_risk(periods[number], anchor)
        initial = cold_start(period.grid) if options.objective == "deviation" else start
        objective = make_objective(options.objective, period.grid, period.costs, initial)
        aim = Aim(objective, options.overload_price, holds_storage=len(posed.studies) < len(periods))
        secure = {name: outage for name, outage in period.outages.items() if name not in anchor.failing}
        cheapest[number] = LinearScopf(replace(period, outages=secure), start, aim, anchor.binding)
        if anchor.failing:
            safest[number] = LinearScopf(period, start, aim._replace(objective=None, yielding=anchor.failing))

    for _ in range(tuning.PASSES):
        for model in (*cheapest.values(), *safest.values()):
            model.advance()
        failing = frozenset(
            Case(number, name) for number, model in (cheapest | safest).items() for name in model.estimate.shortfalls
        )
        objective_value = sum(posed.weights[number] * model.estimate.objective for number, model in cheapest.items())
        prospect = Prospect(count_failures(failing), objective_value)
        if prospect >= context.to_beat:  # more tangents would only make it worse
            break
    return prospect


def _keep_outages_at_risk(period: Period, anchor: _Anchor) -> Period:
    """Drop the outages that the anchor leaves out, but for those near to where the grid has changed."""
    if not anchor.left_out:
        return period
    grid, before = period.grid, anchor.grid
    nodes = grid.intact.wiring.branch_nodes
    is_near: Array = np.ones(len(nodes), bool)
    if len(nodes) == len(before.branches.index):  # or a switch with an impedance has come or gone
        is_near = grid.intact.branch_share != before.intact.branch_share
        is_near |= _count_ends_beside(grid) != _count_ends_beside(before)
    for _ in range(tuning.HOPS_AT_RISK):
        is_near = np.isin(nodes, nodes[is_near]).max(axis=1)
    kept = {
        name: each
        for name, each in period.outages.items()
        if name not in anchor.left_out or is_near[each.branches].any()
    }
    return replace(period, outages=kept)


def _count_ends_beside(grid: Grid) -> Array:
    """Return by branch how many branch ends there are at its two nodes, which any parting there changes."""
    nodes = grid.intact.wiring.branch_nodes
    return np.bincount(nodes.ravel())[nodes].sum(axis=1)
