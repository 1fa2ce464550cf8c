"""The verdict on one outage: its power flow, its limits, and corrective actions if it needs them."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.security.measure import NO_VIOLATIONS, Violations, extremes, measure, violations
from pandapower_scopf.security.pcopf import PostContingencyOpf


class Request(NamedTuple):
    outage: Outage
    probes: Array = NO_INDICES  # limits whose excess is wanted even if they hold
    short_term_probes: Array = NO_INDICES
    proposal: Actions | None = None
    conceded: bool = False  # no actions were enough before, so a short search will do
    switched: Outage | None = None  # an earlier verdict's, which is tried first; `proposal` belongs to it


@dataclass(frozen=True, slots=True)
class Reading:
    """One power flow against one set of limits."""

    violations: Violations = NO_VIOLATIONS
    extremes: Array = field(default_factory=lambda: np.full(7, np.nan))
    probes: Array = field(default_factory=lambda: np.zeros(0))
    n_as_in_base: int = 0  # further violations that the intact grid has too, and no smaller


NO_READING = Reading()


@dataclass(frozen=True, slots=True)
class Verdict:
    converged: bool
    untouched: Reading = NO_READING  # with no action
    lasting: Reading = NO_READING  # after `actions`, which are the best found even if they are not enough
    short_term: Reading = NO_READING
    actions: Actions = NO_ACTIONS
    pcopf_s: float = 0.0
    total_s: float = 0.0
    switched: Outage | None = None  # the outage and its best switching, which `lasting` and `actions` refer to
    shed_load_mw: float = 0.0

    @property
    def acts(self) -> bool:
        return len(self.actions) > 0 or self.switched is not None

    @property
    def within_limits(self) -> bool:
        lasting = self.lasting
        return self.converged and not (
            len(lasting.violations) or lasting.n_as_in_base or len(self.short_term.violations)
        )


@dataclass(frozen=True)
class Setting:
    grid: Grid
    point: Point
    whole_steps: bool = True
    known: Array | None = None  # by limit: the excess up to which a violation is the intact grid's own


class Judge:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.power_flow = setting, PowerFlow(setting.grid, setting.point)
        self.pcopf = PostContingencyOpf(self.power_flow, setting.whole_steps) if setting.grid.reach.any() else None
        self.has_short_term = bool(np.isfinite(setting.grid.limits.bounds[Stage.SHORT_TERM]).any())

    def verdict(self, request: Request) -> Verdict:
        setting, power_flow, pcopf, has_short_term = self.setting, self.power_flow, self.pcopf, self.has_short_term
        grid, started = setting.grid, time.perf_counter()
        if request.outage.leaves_no_slack(grid.intact):
            return Verdict(converged=True)
        flow = power_flow.solve(request.outage)
        if flow is None:
            return Verdict(converged=False)
        values = measure(grid, flow)
        untouched = _read(setting, Stage.OUTAGE, values, request.probes)
        short_term = (
            _read(setting, Stage.SHORT_TERM, values, request.short_term_probes) if has_short_term else NO_READING
        )
        verdict = Verdict(True, untouched, untouched, short_term)
        if pcopf and len(untouched.violations):
            pcopf_started = time.perf_counter()
            attempt = pcopf.correct(request.outage, flow, values, request.proposal, request.conceded)
            lasting = _read(setting, Stage.OUTAGE, attempt.values, request.probes)
            verdict = replace(
                verdict, lasting=lasting, actions=attempt.actions, pcopf_s=time.perf_counter() - pcopf_started
            )
        return replace(verdict, total_s=time.perf_counter() - started)


def _read(setting: Setting, stage: Stage, values: Array, probes: Array) -> Reading:
    limits = setting.grid.limits
    found = violations(setting.grid, stage, values)
    new = found if setting.known is None else found.only(found.excess > setting.known[found.limit])
    probed = limits.excess(stage, probes, values) if len(probes) else NO_READING.probes
    return Reading(new, extremes(values, limits.bounds[stage], limits.starts), probed, len(found) - len(new))
