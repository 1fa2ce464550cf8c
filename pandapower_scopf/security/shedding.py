"""Shed load as the last resort: the least of it, beside all other actions, that brings an outage within its limits."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, look_up, sum_by
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.switching import Switched, toggles_of
from pandapower_scopf.parallel import Workers, to_shared_clock
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.injections import InjectionSensitivity
from pandapower_scopf.security.analysis import power_flow_seconds
from pandapower_scopf.security.few_actions import actions_left
from pandapower_scopf.security.linear_step import Range
from pandapower_scopf.security.losses import find_lost_power
from pandapower_scopf.security.pcopf import PostContingencyOpf
from pandapower_scopf.security.severity import Attempt
from pandapower_scopf.security.trust_region import LinearModel, Outcome, TrustRegionSearch, solve_linear_model
from pandapower_scopf.security.verdict import Judge, Request, Setting, Verdict
from pandapower_scopf.tuning import security as tuning


class Shed(NamedTuple):
    """Some actions and shedding on one topology, with their power flow."""

    outage: Outage
    attempt: Attempt
    move: Array  # of each movable control, and then the P shed at each load


class _Task(NamedTuple):
    setting: Setting
    deadline: float  # on the clock that all workers share


def shed_load(
    workers: Workers, setting: Setting, requests: Sequence[Request], deadline: float
) -> tuple[list[Verdict | None], bool]:
    """Return each outage's verdict with shedding, or None where that does not secure it; and whether time ran out."""
    seconds = tuning.POWER_FLOWS_PER_SHEDDING * power_flow_seconds(setting.grid)
    task = _Task(setting, to_shared_clock(deadline))
    verdicts = workers.map("load shedding", _shed_chunk, task, requests, seconds)
    return verdicts, time.time() > task.deadline


def _shed_chunk(task: _Task, requests: Sequence[Request]) -> list[Verdict | None]:
    shedding = Shedding(task.setting, task.deadline)
    return [shedding.verdict(request) if time.time() < task.deadline else None for request in requests]


class Shedding:
    """The controls and the sheddable loads at one dispatch. A load sheds P and Q in proportion."""

    def __init__(self, setting: Setting, deadline: float) -> None:
        self.deadline = deadline
        self.grid, self.dispatch = setting.grid, setting.point.dispatch
        self.judge = Judge(setting)
        self.pcopf = PostContingencyOpf(self.judge.power_flow, setting.whole_taps)
        price = setting.grid.levers.shedding_price
        assert price is not None
        self.loads = np.flatnonzero(np.isfinite(price) & self.grid.intact.unit_on & (self.dispatch.p < 0))
        self.q_per_p = self.dispatch.q[self.loads] / self.dispatch.p[self.loads]
        self.first_load = len(self.pcopf.movable)  # in a move
        load_effort = tuning.SHEDDING_EFFORT * price[self.loads] / price[self.loads].min(initial=np.inf)
        self.effort = np.concatenate([self.pcopf.effort, load_effort])
        self.whole = np.concatenate([self.pcopf.whole, np.zeros(len(self.loads), bool)])

    def verdict(self, request: Request) -> Verdict | None:
        """Return the verdict that leaves the least load unserved, or None if no shedding secures the outage."""
        verdict, flow, values = self.judge.assess_untouched(request)
        if flow is None or len(verdict.short_term.violations) or not len(self.loads):
            return None
        untouched = self.pcopf.severity.assess(NO_ACTIONS, flow, values)
        found = [_SheddingSearch(self, start).find_best() for start in self._list_starts(request, untouched)]
        secure = [shed for shed in found if not shed.attempt.severity]
        if not secure:
            return None
        best = min(secure, key=lambda shed: (self._price_unserved(shed), len(toggles_of(shed.outage))))
        shed_mw = float(best.move[self.first_load :].sum() * self.grid.base_mva)
        return replace(self.judge.add_actions(verdict, request, best.outage, best.attempt), shed_load_mw=shed_mw)

    def _list_starts(self, request: Request, untouched: Attempt) -> list[Shed]:
        """Return the topologies to shed on: the outage as it is, and its least-violating switchings."""
        outage, no_move, starts = request.outage, np.zeros(len(self.effort)), []
        if not find_lost_power(self.grid, self.dispatch, [outage], self.grid.levers.max_lost_load_mw).blackout[0]:
            starts.append(Shed(outage, untouched, no_move))
        if self.judge.switching and isinstance(outage, Switched):
            search = self.judge.switching.start_search(outage, untouched.flow, untouched.values, request.switched)
            search.find_best()
            topologies = search.least_violating(tuning.SHEDDING_TOPOLOGIES)
            starts += [Shed(each.outage, each.start, no_move) for each in topologies if each.start]
        return starts

    def _price_unserved(self, shed: Shed) -> float:
        """Return the load that is shed or cut off, weighted by its price. Cut-off load counts as the dearest."""
        load = np.where(self.grid.units.is_load, np.maximum(-self.dispatch.p, 0), 0.0)
        of_cut_off = load[shed.outage.units].sum() * self.effort.max()
        of_shed = self.effort[self.first_load :] @ shed.move[self.first_load :]
        return round(float(of_cut_off + of_shed) / tuning.SHEDDING_EFFORT, tuning.UNSERVED_DECIMALS)

    def range_after(self, outage: Outage) -> Range:
        """Return the range of each move. What a controllable load can give up by its own ramp is no shedding."""
        controls = self.pcopf.range_after(outage)
        by_ramp = look_up(self.pcopf.movable, controls.upper, self.loads, 0.0)
        sheddable = np.maximum(-outage.dispatch(self.grid, self.dispatch).p[self.loads] - by_ramp, 0)
        sheddable[np.isin(self.loads, outage.units)] = 0.0
        return Range(np.append(controls.lower, np.zeros(len(self.loads))), np.append(controls.upper, sheddable))

    def gradient(self, flow: Flow, watched: Array, now: Array) -> Array:
        """Return the slope of each watched limit by each movable control, and then by the P shed at each load."""
        node = flow.network.wiring.unit_node[self.loads]
        by_injection = InjectionSensitivity(self.grid, flow).of_injections(watched)[:, node]
        by_shedding = (by_injection.real + by_injection.imag * self.q_per_p) * flow.zip_scaling().factor[node]
        return np.hstack([self.pcopf.gradient(flow, watched, now[: self.first_load]), by_shedding])

    def attempt(self, outage: Outage, move: Array) -> Shed | None:
        """Solve the power flow with these moves, and return None if it diverges."""
        moving = np.abs(move) > tuning.SMALLEST_MOVE
        q_move = move * np.concatenate([np.zeros(self.first_load), self.q_per_p])
        # A controllable load may both ramp and shed, and its two moves are one action.
        control, action = np.unique(np.concatenate([self.pcopf.movable, self.loads])[moving], return_inverse=True)
        change = sum_by(action, move[moving], len(control))
        q_change = sum_by(action, q_move[moving], len(control))
        actions = Actions(control, change, q_change)
        flow = self.judge.power_flow.solve(outage, actions)
        return None if flow is None else Shed(outage, self.pcopf.severity.assess(actions, flow), move)


class _Plan(NamedTuple):
    move: Array
    severity: float  # as the linear model expects it


class _SheddingSearch(TrustRegionSearch):
    """One search for the least shedding. Each step chooses all moves anew, and counts only once it is mended.

    The radius bounds each change as a share of that move's range.
    """

    max_steps = tuning.MAX_SHEDDING_STEPS
    first_radius = 1.0

    def __init__(self, shedding: Shedding, start: Shed) -> None:
        super().__init__(shedding.range_after(start.outage), shedding.whole)
        self._shedding, self._outage, self._best = shedding, start.outage, start
        self._span = self.allowed.upper - self.allowed.lower
        self._max_moves = actions_left(shedding.grid, start.outage)
        self._penalty = tuning.SHEDDING_PENALTY * shedding.effort.max()
        self._watched = NO_INDICES

    def find_best(self) -> Shed:
        self.run()
        return self._best

    def begin_step(self, step: int) -> Array | None:
        return None if time.time() > self._shedding.deadline else self._best.move

    def propose(self, region: Range) -> Array | None:
        best = self._best
        plan = self._plan(best, region, origin=np.zeros_like(best.move))
        to_beat = (1 - tuning.SHEDDING_ACCURACY) * self._merit(best.move, best.attempt.severity)
        return None if self._merit(plan.move, plan.severity) >= to_beat else plan.move

    def try_move(self, move: Array) -> Outcome:
        found = self._mend(move)
        if found is None or not self._is_better(found, self._best):
            return Outcome.REJECTED
        self._best = found
        return Outcome.ACCEPTED

    def length(self, change: Array) -> float:
        return (np.abs(change) / np.maximum(self._span, tuning.SMALLEST_MOVE)).max()

    def half_widths(self, radius: float) -> Array:
        return radius * self._span

    def _mend(self, move: Array) -> Shed | None:
        """Add to `move` the least that keeps the curved limits. Unlike new vertices, additions cannot swing."""
        allowed = self.allowed
        if self._max_moves is not None:
            allowed = allowed.only(np.abs(move) > tuning.SMALLEST_MOVE)
        best = None
        for _ in range(tuning.MAX_MENDING_STEPS):
            found = self._shedding.attempt(self._outage, move)
            if found is None:
                break
            if best is None or self._is_better(found, best):
                best = found
            if not found.attempt.severity:
                break
            plan = self._plan(found, allowed, origin=move)
            if plan.severity > tuning.MENDING_HOPELESS_SHARE * found.attempt.severity:
                break
            move = plan.move
        return best

    def _plan(self, iterate: Shed, region: Range, origin: Array) -> _Plan:
        """Solve the linear model at an iterate, whose violations are watched from now on."""
        shedding, pcopf, current = self._shedding, self._shedding.pcopf, iterate.attempt
        limits = shedding.grid.limits
        self._watched = np.union1d(self._watched, pcopf.severity.worst(current.violations).limit)
        watched = current.with_values(self._watched)
        weight = pcopf.severity.weight(watched)
        model = LinearModel(
            now=iterate.move,
            dead_band=np.append(pcopf.dead_band(self._outage, current), np.zeros(len(shedding.loads))),
            effort=shedding.effort,
            whole=shedding.whole,
            excess=limits.excess(Stage.OUTAGE, watched, current.values),
            back_off=pcopf.back_off(watched),
            penalty=self._penalty * weight,
            gradient=shedding.gradient(current.flow, watched, iterate.move),
            max_moves=self._max_moves,
        )
        predicted = solve_linear_model(model, region, origin, exact=True)
        violated = np.where(predicted.excess > limits.tolerance_of(watched), predicted.excess, 0)
        return _Plan(predicted.move, float(weight @ violated))

    def _merit(self, move: Array, severity: float) -> float:
        return float(self._shedding.effort @ np.abs(move) + self._penalty * severity)

    def _is_better(self, one: Shed, other: Shed) -> bool:
        """Return whether `one` is less severe, or as severe for less effort."""
        if one.attempt.severity != other.attempt.severity:
            return one.attempt.severity < other.attempt.severity
        return self._merit(one.move, severity=0.0) < self._merit(other.move, severity=0.0)
