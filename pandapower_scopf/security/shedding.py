"""Load shedding, the last resort: the least of it, beside all other actions, that brings an outage within limits."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array, look_up, sum_by
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.switching import Switched, toggles_of
from pandapower_scopf.parallel import Workers, to_shared_clock
from pandapower_scopf.powerflow.injections import InjectionSensitivity
from pandapower_scopf.security.analysis import power_flow_seconds
from pandapower_scopf.security.few_actions import actions_left
from pandapower_scopf.security.linear_step import smallest_moves
from pandapower_scopf.security.losses import lost_power
from pandapower_scopf.security.pcopf import SMALLEST_MOVE, PostContingencyOpf, across_band, beyond_band
from pandapower_scopf.security.severity import Attempt
from pandapower_scopf.security.verdict import Judge, Request, Setting, Verdict

SHEDDING_EFFORT = 1e3  # of the cheapest load, per unit: any other control is moved first
PENALTY = 1e3  # times the dearest load's effort, per unit of violation
MAX_STEPS = 16
MENDING_STEPS = 6
SETTLED = 1e-4  # a step that promises less than this share of the effort is not taken
TOPOLOGIES = 4


class Shed(NamedTuple):
    attempt: Attempt
    move: Array  # of each movable control, and then the P shed at each load


def shed_load(
    workers: Workers, setting: Setting, requests: Sequence[Request], deadline: float
) -> tuple[list[Verdict | None], bool]:
    """None for each outage that shedding does not secure, and whether the time ran out."""
    seconds, deadline = 100 * power_flow_seconds(setting.grid), to_shared_clock(deadline)
    return workers.map("load shedding", _shed_chunk, (setting, deadline), requests, seconds), time.time() > deadline


def _shed_chunk(context: tuple[Setting, float], requests: Sequence[Request]) -> list[Verdict | None]:
    shedding = Shedding(*context)
    return [shedding.verdict(request) if time.time() < shedding.deadline else None for request in requests]


class Shedding:
    def __init__(self, setting: Setting, deadline: float) -> None:
        self.deadline = deadline
        self.grid, self.dispatch = setting.grid, setting.point.dispatch
        self.judge, price = Judge(setting), setting.grid.levers.shedding_price
        assert price is not None
        self.pcopf = PostContingencyOpf(self.judge.power_flow, setting.whole_taps)
        self.loads = np.flatnonzero(np.isfinite(price) & self.grid.intact.unit_on & (self.dispatch.p < 0))
        self.q_per_p = self.dispatch.q[self.loads] / self.dispatch.p[self.loads]
        price = SHEDDING_EFFORT * price[self.loads] / price[self.loads].min(initial=np.inf)
        self.effort = np.concatenate([self.pcopf.effort, price])
        self.whole = np.concatenate([self.pcopf.whole, np.zeros(len(price), bool)])

    def verdict(self, request: Request) -> Verdict | None:
        verdict, flow, values = self.judge.untouched(request)
        if flow is None or len(verdict.short_term.violations) or not len(self.loads):
            return None
        start = self.pcopf.severity.judged(NO_ACTIONS, flow, values)
        found = [
            (outage, *least)
            for outage, attempt in self._topologies(request, start)
            if (least := self._least(outage, attempt))
        ]
        if not found:
            return None
        outage, attempt, move = min(
            found, key=lambda each: (self._unserved(each[0], each[2]), len(toggles_of(each[0])))
        )
        shed_mw = float(move[len(self.pcopf.movable) :].sum() * self.grid.base_mva)
        return replace(self.judge.after(verdict, request, outage, attempt), shed_load_mw=shed_mw)

    def _topologies(self, request: Request, start: Attempt) -> list[tuple[Outage, Attempt]]:
        outage, options = request.outage, []
        if not lost_power(self.grid, self.dispatch, [outage], self.grid.levers.max_lost_load_mw).blackout[0]:
            options.append((outage, start))
        if self.judge.switching and isinstance(outage, Switched):
            search = self.judge.switching.search(outage, start.flow, start.values, request.switched, None, False)
            search.best()
            for topology in search.least_violating(TOPOLOGIES):
                options += [(topology.outage, topology.start)] if topology.start else []
        return options

    def _unserved(self, outage: Outage, move: Array) -> float:
        """Rounded, so that a switching has to save a noticeable amount. Cut-off load counts as the dearest."""
        cut_off = (np.maximum(-self.dispatch.p, 0) * self.grid.units.is_load)[outage.units].sum()
        first = len(self.pcopf.movable)
        return round(float(cut_off * self.effort.max() + self.effort[first:] @ move[first:]) / SHEDDING_EFFORT, 4)

    def _least(self, outage: Outage, start: Attempt) -> Shed | None:
        """Linear programs within a trust region choose all moves anew. A choice counts once it is mended."""
        lower, upper = self._range(outage)
        best, watched, radius = Shed(start, np.zeros(len(lower))), set[int](), 1.0
        for _ in range(MAX_STEPS):
            if time.time() > self.deadline:
                break
            box = np.where(self.whole, np.floor(radius * (upper - lower)), radius * (upper - lower))
            bounds = np.maximum(lower, best.move - box), np.minimum(upper, best.move + box)
            move, left = self._step(outage, best, watched, *bounds, origin=0 * box)
            if self._merit(left, move) >= (1 - SETTLED) * self._merit(best.attempt.severity, best.move):
                break
            found = self._mended(outage, move, watched)
            if found and self._rank(found) < self._rank(best):
                best = found
            else:
                radius = 0.4 * (np.abs(move - best.move) / np.maximum(upper - lower, SMALLEST_MOVE)).max()
        return None if best.attempt.severity else best

    def _mended(self, outage: Outage, move: Array, watched: set[int]) -> Shed | None:
        """`move`, with the least added that keeps the curved limits. Unlike new vertices, additions cannot swing."""
        lower, upper = self._range(outage)
        if actions_left(self.grid, outage) is not None:
            lower, upper = (bound * (np.abs(move) > SMALLEST_MOVE) for bound in (lower, upper))
        best = None
        for _ in range(MENDING_STEPS):
            flow = self.judge.power_flow.solve(outage, actions := self._actions(move))
            found = flow and Shed(self.pcopf.severity.judged(actions, flow), move)
            if not found:
                break
            best = min(best or found, found, key=self._rank)
            if not found.attempt.severity:
                break
            move, left = self._step(outage, found, watched, lower, upper, origin=move)
            if left > found.attempt.severity / 2:
                break
        return best

    def _merit(self, severity: float, move: Array) -> float:
        return float(self.effort @ np.abs(move) + PENALTY * self.effort.max() * severity)

    def _rank(self, shed: Shed) -> tuple[float, float]:
        return shed.attempt.severity, self._merit(0.0, shed.move)

    def _range(self, outage: Outage) -> tuple[Array, Array]:
        lower, upper = self.pcopf.range_after(outage)
        # What a controllable load can give up by its own ramp is no shedding.
        sheddable = -outage.dispatch(self.grid, self.dispatch).p[self.loads] - look_up(
            self.pcopf.movable, upper, self.loads, 0.0
        )
        sheddable = np.maximum(sheddable, 0) * ~np.isin(self.loads, outage.units)
        return np.concatenate([lower, 0 * sheddable]), np.concatenate([upper, sheddable])

    def _step(
        self, outage: Outage, at: Shed, seen: set[int], lower: Array, upper: Array, origin: Array
    ) -> tuple[Array, float]:
        """The next move, as near to `origin` as can be, and the severity that the linear model expects of it.

        The limits that `at` violates join those `seen` before.
        """
        (current, now), pcopf, limits = at, self.pcopf, self.grid.limits
        seen.update(pcopf.severity.worst(current.violations).limit.tolist())
        watched, flow = current.measured(np.array(sorted(seen), np.int64)), current.flow
        node = flow.network.wiring.unit_node[self.loads]
        by_injection = InjectionSensitivity(self.grid, flow).of_injections(watched)[:, node]
        by_shedding = (by_injection.real + by_injection.imag * self.q_per_p) * flow.zip_scaling()[0][node]
        gradient = np.hstack([pcopf.gradient(flow, watched, now[: len(pcopf.movable)]), by_shedding])
        margin = limits.tolerance_of(watched) * ~limits.is_local(watched)
        needed = limits.excess(Stage.OUTAGE, watched, current.values) + margin - gradient @ (now - origin)
        band = np.concatenate([pcopf.dead_band(outage, current), np.zeros(len(self.loads))])
        weight, most = pcopf.severity.weight(watched), actions_left(self.grid, outage)
        penalty = PENALTY * self.effort.max() * weight
        lower, upper = (bound - origin for bound in beyond_band(now, band, lower, upper))
        move, shortfall = smallest_moves(gradient, needed, penalty, self.effort, lower, upper, self.whole, most, True)
        left = np.where(shortfall - margin > limits.tolerance_of(watched), shortfall - margin, 0)
        return across_band(now, band, origin + move), float(weight @ left)

    def _actions(self, move: Array) -> Actions:
        moves = np.abs(move) > SMALLEST_MOVE
        q_change = move * np.concatenate([np.zeros(len(self.pcopf.movable)), self.q_per_p])
        control, at = np.unique(np.concatenate([self.pcopf.movable, self.loads])[moves], return_inverse=True)
        return Actions(control, *(sum_by(at, change[moves], len(control)) for change in (move, q_change)))
