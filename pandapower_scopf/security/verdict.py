"""Judge one outage: solve its power flow, check its limits, and seek corrective actions if it needs them."""

from __future__ import annotations

import copy
import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import Kind, Limits, Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.overloads import Overloads, is_loading
from pandapower_scopf.grid.switching import Switched, Toggles, toggles_of
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.security.dispatch_price import MovePrices
from pandapower_scopf.security.measure import (
    NO_VIOLATIONS,
    Extremes,
    Violations,
    find_extremes,
    find_unlimited_extremes,
    largest_steps,
    measure,
    violations,
)
from pandapower_scopf.security.pcopf import Hints, PostContingencyOpf
from pandapower_scopf.security.severity import Attempt
from pandapower_scopf.security.strain import Strain
from pandapower_scopf.security.switching import Switching


class Request(NamedTuple):
    """An outage to judge, with what the rounds already know of it."""

    outage: Outage
    probes: Array = NO_INDICES  # limits whose excess is wanted even if they hold
    short_term_probes: Array = NO_INDICES
    proposal: Actions | None = None  # the NLP's actions
    is_given_up: bool = False  # no actions were enough before, so a short search will do
    switched: Outage | None = None  # an earlier verdict's, which is tried first; `proposal` belongs to it
    earlier: Actions | None = None  # those that were enough at the last dispatch
    paid: Overloads | None = None  # the outage is judged by limits that allow these overloads


@dataclass(frozen=True, slots=True)
class Reading:
    """One power flow against one set of limits."""

    violations: Violations = NO_VIOLATIONS
    extremes: Extremes = Extremes()
    unlimited: Extremes = Extremes()  # of the branches and buses that have no limit
    nearness: Array = field(default_factory=lambda: np.zeros(0))  # by kind of limit: the largest excess
    probes: Array = field(default_factory=lambda: np.zeros(0))
    n_as_in_base: int = 0  # further violations that the intact grid has too, and no smaller
    stated: Violations | None = None  # those of the user's own limits, if paid overloads have widened them

    def as_stated(self) -> Reading:
        return self if self.stated is None else replace(self, violations=self.stated, stated=None)


NO_READING = Reading()


@dataclass(frozen=True, slots=True)
class Verdict:
    """All that the security analysis has found of one outage at one dispatch."""

    converged: bool
    untouched: Reading = NO_READING  # with no action
    lasting: Reading = NO_READING  # after `actions`, which are the best found even if they are not enough
    short_term: Reading = NO_READING
    actions: Actions = NO_ACTIONS
    pcopf_s: float = 0.0
    total_s: float = 0.0
    switched: Outage | None = None  # the outage and its best switching, which `lasting` and `actions` refer to
    shed_load_mw: float = 0.0
    vm_steps: tuple[float, float] = (np.nan, np.nan)  # the largest drop and rise, with no action
    is_untidy: bool = False  # smaller `actions` may do
    strain: Strain = Strain()

    @property
    def toggles(self) -> Toggles:
        return toggles_of(self.switched)

    @property
    def acts(self) -> bool:
        return len(self.actions) > 0 or self.switched is not None

    @property
    def within_limits(self) -> bool:
        lasting = self.lasting
        return self.converged and not (
            len(lasting.violations) or lasting.n_as_in_base or len(self.short_term.violations)
        )

    def as_stated(self) -> Verdict:
        """Return the verdict by the user's own limits, in which a paid overload is a violation like any other."""
        if self.lasting.stated is None:
            return self
        untouched, lasting, short_term = (each.as_stated() for each in (self.untouched, self.lasting, self.short_term))
        return replace(self, untouched=untouched, lasting=lasting, short_term=short_term)

    def list_violations(self) -> tuple[Array, Array]:
        """Return the limits that are broken before or after the actions, and their excesses."""
        lasting, short_term = self.lasting.violations, self.short_term.violations
        return np.append(lasting.limit, short_term.limit), np.append(lasting.excess, short_term.excess)

    def breaks_only_loadings(self, limits: Limits) -> bool:
        """Tell whether some branch is overloaded, and no limit of another kind is broken."""
        broken, _ = self.list_violations()
        return len(broken) > 0 and bool(is_loading(limits, broken).all())


@dataclass(frozen=True)
class Setting:
    """The grid and the dispatch at which outages are judged, and how thoroughly."""

    grid: Grid
    point: Point
    whole_taps: bool = True
    known: Array | None = None  # by limit: the excess up to which a violation is the intact grid's own
    prices: MovePrices | None = None  # needed where elements are switchable
    is_rough: bool = False  # nobody acts, and batches end early. Such verdicts only tell which outages to look at
    is_tidy: bool = False  # what is not needed of earlier actions is dropped, which takes most of the time
    stated: Grid | None = None  # with the user's own limits, if `grid` has wider ones for paid overloads


class Untouched(NamedTuple):
    """The state after an outage if nobody acts."""

    verdict: Verdict
    flow: Flow | None = None  # None where it diverges, or where no slack is left
    values: Array = NO_READING.probes  # of every limited quantity


class Judge:
    """Judges outages one at a time, in one setting."""

    def __init__(self, setting: Setting, power_flow: PowerFlow | None = None) -> None:
        grid = setting.grid
        self.setting, self.power_flow = setting, power_flow or PowerFlow(grid, setting.point)
        acts = grid.reach.any() and not setting.is_rough
        self.pcopf = PostContingencyOpf(self.power_flow, setting.whole_taps) if acts else None
        self.has_short_term = bool(np.isfinite(grid.limits.bounds[Stage.SHORT_TERM]).any())

    def adapt_to(self, request: Request) -> Judge:
        """Return a judge for an outage that has limits of its own. It shares this one's factors."""
        stated = request.outage.apply_waivers(self.setting.grid)
        setting = replace(self.setting, grid=stated)
        if request.paid:
            setting = replace(setting, grid=request.paid.widen(stated), stated=stated)
        power_flow = copy.copy(self.power_flow)
        power_flow.grid = setting.grid
        return Judge(setting, power_flow)

    @cached_property
    def intact_vm(self) -> Array:
        """Return each bus's voltage before any outage, and NaN at a dead one."""
        intact = self.setting.grid.intact
        return np.where(intact.live, np.abs(self.power_flow.before.voltage), np.nan)[intact.wiring.bus_node]

    @cached_property
    def switching(self) -> Switching | None:
        """Return the search for switchings, if this setting has one."""
        switchable, prices = self.setting.grid.levers.switchable, self.setting.prices
        if self.setting.is_rough or not switchable or not prices:
            return None
        return Switching(self.power_flow, switchable, self.pcopf, prices)

    def verdict(self, request: Request, solved: Flow | None = None) -> Verdict:
        """Judge an outage. `solved` is its power flow without actions, where a batch has found it."""
        started, outage = time.perf_counter(), request.outage
        verdict, flow, values = self.assess_untouched(request, solved)
        if flow is None:
            return verdict
        search_started = time.perf_counter()
        violates = len(verdict.untouched.violations) > 0
        if isinstance(outage, Switched) and (violates or len(outage.units)) and self.switching:
            search = self.switching.start_search(
                outage, flow, values, request.switched, request.proposal, is_brief=request.is_given_up
            )
            best = search.find_best()
            assert best.attempt
            verdict = self.add_actions(verdict, request, best.outage, best.attempt)
        elif self.pcopf and violates:
            hints = Hints(
                proposal=request.proposal,
                earlier=request.earlier,
                monitored=request.probes,
                is_brief=request.is_given_up,
                is_tidy=self.setting.is_tidy,
            )
            verdict = self.add_actions(verdict, request, outage, self.pcopf.correct(outage, flow, values, hints))
            is_reused = bool(request.earlier or request.proposal) and verdict.within_limits
            verdict = replace(verdict, is_untidy=is_reused and not self.setting.is_tidy)
        else:
            return replace(verdict, total_s=search_started - started)
        ended = time.perf_counter()
        return replace(verdict, pcopf_s=ended - search_started, total_s=ended - started)

    def assess_untouched(self, request: Request, solved: Flow | None = None) -> Untouched:
        """Return the verdict if nobody acts, with its power flow and measured values."""
        setting = self.setting
        if request.outage.leaves_no_slack(setting.grid.intact):
            return Untouched(Verdict(converged=True))
        flow = self.power_flow.solve(request.outage, solved=solved)
        if flow is None:
            return Untouched(Verdict(converged=False))
        values, short_term = measure(setting.grid, flow), NO_READING
        untouched = read_limits(setting, Stage.OUTAGE, values, request.probes)
        if self.has_short_term:
            short_term = read_limits(setting, Stage.SHORT_TERM, values, request.short_term_probes)
        vm = values[setting.grid.limits.quantities(Kind.VM), None]
        drop, rise = largest_steps(vm, self.intact_vm)[0].tolist()
        verdict = Verdict(
            converged=True, untouched=untouched, lasting=untouched, short_term=short_term, vm_steps=(drop, rise)
        )
        return Untouched(verdict, flow, values)

    def add_actions(self, verdict: Verdict, request: Request, outage: Outage, attempt: Attempt) -> Verdict:
        """Return the verdict with the actions of `attempt`, which was made on the topology of `outage`."""
        lasting = read_limits(self.setting, Stage.OUTAGE, attempt.values, request.probes)
        return replace(
            verdict, lasting=lasting, actions=attempt.actions, switched=outage if toggles_of(outage) else None
        )


def read_limits(setting: Setting, stage: Stage, values: Array, probes: Array) -> Reading:
    """Compare the measured `values` with the limits of one stage. The excess of the `probes` is kept in any case."""
    limits = setting.grid.limits
    found = violations(setting.grid, stage, values)
    new = found if setting.known is None else found.only(found.excess > setting.known[found.limit])
    probed = limits.excess(stage, probes, values) if len(probes) else NO_READING.probes
    extremes, nearness = find_extremes(limits, stage, values)
    unlimited = find_unlimited_extremes(limits, stage, values)
    stated = violations(setting.stated, stage, values) if setting.stated else None
    return Reading(new, extremes, unlimited, nearness, probed, n_as_in_base=len(found) - len(new), stated=stated)
