"""The contingency filter module: it turns each security analysis into the next NLP's states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, largest
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.model import NO_ACTIONS, Point
from pandapower_scopf.loop.snapshots import EXACT_LEVEL, Order, Workshop, take_snapshots
from pandapower_scopf.loop.study import Study, region_thresholds
from pandapower_scopf.loop.tracker import Key, Role, Standing, Tracked
from pandapower_scopf.nlp.master import Optimum, StateInput
from pandapower_scopf.nlp.snapshot import Snapshot
from pandapower_scopf.parallel import Workers
from pandapower_scopf.security.analysis import Request, Verdict
from pandapower_scopf.security.filter import non_dominated
from pandapower_scopf.security.measure import Violations

MODERATE_PENALTY = 30.0  # times the typical marginal cost
EXACT_PENALTY = 1e3
SMALL_GRID_NODES = 300  # up to here every state starts at the exact penalty
SLIGHT = np.array([0.01, 0.002, np.inf, np.inf])  # by Kind: a violation this small is pursued without a trial
EXACT_BUDGET_NODES = 4000  # compression="auto" keeps exact states up to this many nodes in all
NEW_LIMITS = 6  # per kind, compressed state and round
STATES_PER_UNIT_LIMIT = 2
RESTORATION_ROUNDS = 2
LARGEST_BACK_OFF = np.array([0.004, 0.002, 0.05, 0.05])  # by Kind


@dataclass
class Review:
    """What one security analysis says of the NLP before it."""

    critical: int = 0
    selected: int = 0
    new_limits: int = 0
    missed: int = 0
    changed: int = 0  # states dropped or limits conceded, which frees the dispatch
    slack_gain: float = 0.0  # scaled objective given away by staying further inside limits than needed

    @property
    def foreseen(self) -> bool:
        return not (self.selected or self.new_limits or self.missed or self.changed)


class Selection:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.states: dict[Key, Tracked] = {}
        self.abandoned: set[str] = set()  # outages that the NLP could not restore
        self.exact_penalty = EXACT_PENALTY
        self._is_small = study.grid.intact.n_nodes <= SMALL_GRID_NODES
        self.compress = study.options.compression == "rei"

    def resume(self, states: dict[Key, Tracked], earlier: Selection) -> None:
        self.states = {key: tracked for key, tracked in states.items() if key[0] in self.study.outages}
        self.abandoned = set(earlier.abandoned)

    def request(self, name: str) -> Request:
        outage, short_term = (self.states.get((name, role)) for role in (Role.OUTAGE, Role.SHORT_TERM))
        return Request(
            self.study.outages[name],
            outage.limits if outage else NO_INDICES,
            short_term.limits if short_term else NO_INDICES,
            outage.proposal if outage else None,
        )

    def review(self, verdicts: Mapping[str, Verdict]) -> Review:
        """`verdicts` leaves out blackouts, which no dispatch mends."""
        review = Review()
        for (name, role), tracked in list(self.states.items()):
            if name not in verdicts:
                del self.states[name, role]
            elif role is Role.RESTORATION:
                self._review_restoration(name, tracked, verdicts[name], review)
            elif verdicts[name].converged:
                self._review_state(tracked, role.reading(verdicts[name]).probes, review)
        self.select(verdicts, review)
        return review

    def select(self, verdicts: Mapping[str, Verdict], review: Review) -> None:
        """Take in new states and new limits."""
        review.critical = sum(not verdict.within_limits for verdict in verdicts.values())
        for name, verdict in verdicts.items():
            if not verdict.converged and name not in self.abandoned and (name, Role.RESTORATION) not in self.states:
                self.states[name, Role.RESTORATION] = Tracked(Standing.PURSUED if self._is_small else Standing.NEW)
                review.selected += 1
        for role in (Role.OUTAGE, Role.SHORT_TERM):
            self._select(role, verdicts, review)

    def raise_penalty(self) -> bool:
        """Before states are called insecure, make sure that the penalty was not just too low."""
        pursued = [tracked for tracked in self.states.values() if tracked.stuck_rounds and not tracked.conceded]
        if not pursued or self.exact_penalty > EXACT_PENALTY:
            return False
        self.exact_penalty *= 50
        return True

    def trial_inputs(self, inputs: Mapping[Key, StateInput]) -> dict[Key, StateInput] | None:
        """The same states with the doubtful ones at the exact penalty, if there are any."""
        doubtful = [key for key in inputs if self.states[key].standing is Standing.DOUBTFUL]
        raised = {key: replace(inputs[key], penalty=np.full(len(inputs[key].penalty), self.exact_penalty / 3)) for key in doubtful}
        return {**inputs, **raised} if raised else None

    def decide(self, trial: Optimum, inputs: Mapping[Key, StateInput]) -> dict[Key, StateInput]:
        """Pursue the doubtful states that the trial secured or nearly so, and concede the others."""
        limits = self.study.grid.limits
        for key in inputs:
            if (tracked := self.states[key]).standing is Standing.DOUBTFUL:
                forecast = trial.forecasts[key]
                within_reach = (forecast.excess <= SLIGHT[limits.kind(forecast.limit)] / 2).all()
                tracked.standing = Standing.PURSUED if within_reach else Standing.CONCEDED
                tracked.stuck_rounds = 0
        return {key: self._input(self.states[key], given.snapshot) for key, given in inputs.items()}

    def _input(self, tracked: Tracked, snapshot: Snapshot) -> StateInput:
        pursued = tracked.standing is Standing.PURSUED
        back_off = np.array([tracked.watches[limit].back_off for limit in snapshot.limits.tolist()])
        penalty = np.full(len(back_off), self.exact_penalty if pursued else MODERATE_PENALTY)
        return StateInput(snapshot, -back_off, penalty, (self.exact_penalty if pursued else MODERATE_PENALTY) / 3)

    def inputs(
        self, workers: Workers, point: Point, verdicts: Mapping[str, Verdict] | None, whole_steps: bool
    ) -> dict[Key, StateInput]:
        """Rebuild every state at `point`."""
        study = self.study
        too_large = len(self.states) * study.grid.intact.n_nodes > EXACT_BUDGET_NODES
        self.compress |= study.options.compression == "auto" and too_large
        orders = [
            Order(
                outage=study.outages[name],
                stage=role.stage,
                restore=role is Role.RESTORATION,
                limits=tracked.limits,
                prices=np.array([tracked.watches[limit].price for limit in tracked.limits.tolist()]),
                actions=verdicts[name].actions if verdicts else NO_ACTIONS,
                level=tracked.level if self.compress else EXACT_LEVEL,
            )
            for (name, role), tracked in self.states.items()
        ]
        workshop = Workshop(study.grid, point, region_thresholds(study.options), whole_steps)
        inputs = {}
        for (key, tracked), snapshot in zip(
            self.states.items(), take_snapshots(workers, workshop, orders), strict=True
        ):
            if snapshot is None:
                for watch in tracked.watches.values():
                    watch.predicted = np.nan
                continue
            tracked.watch(snapshot.limits, snapshot.excess)
            inputs[key] = self._input(tracked, snapshot)
        return inputs

    def expect(self, optimum: Optimum) -> None:
        """Note what the NLP predicts, for the next review."""
        for key, tracked in self.states.items():
            if forecast := optimum.forecasts.get(key):
                tracked.proposal = optimum.actions[key] if len(optimum.actions[key]) else None
                tracked.support = optimum.support.get(key, 0.0)
                for limit, excess, price in zip(forecast.limit.tolist(), forecast.excess, forecast.price, strict=True):
                    tracked.watches[limit].predicted, tracked.watches[limit].price = excess, price

    def _review_state(self, tracked: Tracked, actual: np.ndarray, review: Review) -> None:
        limits, missed, stuck, slight = tracked.limits, False, False, True
        kinds = self.study.grid.limits.kind(limits)
        for limit, kind, excess in zip(limits.tolist(), kinds, actual, strict=True):
            watch, tolerance = tracked.watches[limit], self.study.grid.limits.tolerance[kind]
            missed |= watch.observe(excess, tolerance, LARGEST_BACK_OFF[kind])
            if watch.predicted > tolerance:
                stuck |= excess > tolerance
                slight &= watch.predicted <= SLIGHT[kind]
            elif watch.predicted <= tolerance and not tracked.conceded:
                review.slack_gain += watch.price * max(-excess, 0.0)
        if tracked.conceded:
            return
        review.missed += missed
        tracked.missed_rounds = tracked.missed_rounds + 1 if missed else 0
        tracked.stuck_rounds = tracked.stuck_rounds + 1 if stuck else 0
        tracked.level += tracked.missed_rounds >= 2
        if stuck and tracked.standing is Standing.NEW:
            tracked.standing, tracked.stuck_rounds = Standing.PURSUED if slight else Standing.DOUBTFUL, 0
            tracked.level += 1
            review.changed += 1
        elif stuck and (not self._is_small or (missed and tracked.stuck_rounds > 3)):
            if tracked.stuck_rounds >= 2:
                tracked.standing, tracked.missed_rounds = Standing.CONCEDED, 0
            review.changed += 1

    def _review_restoration(self, name: str, tracked: Tracked, verdict: Verdict, review: Review) -> None:
        if verdict.converged:
            return
        tracked.missed_rounds += 1
        if tracked.missed_rounds >= RESTORATION_ROUNDS * (1 if tracked.support > 0 else 2):
            del self.states[name, Role.RESTORATION]
            self.abandoned.add(name)
            review.changed += 1
        else:
            review.missed += 1
            tracked.level += 1

    def _select(self, role: Role, verdicts: Mapping[str, Verdict], review: Review) -> None:
        how = self.study.options.selection
        found = {name: role.reading(verdict).violations for name, verdict in verdicts.items() if verdict.converged}
        everything = how == "all" and (role is Role.OUTAGE or self._has_short_term_limits())
        outside = [name for name in found if (name, role) not in self.states and (len(found[name]) or everything)]
        if how == "non_dominated":
            outside = [outside[k] for k in non_dominated([found[name] for name in outside])]
        for name in outside:
            self.states[name, role] = Tracked(Standing.PURSUED if self._is_small else Standing.NEW)
        review.selected += len(outside)

        inside = {name: found[name] for name, own in self.states if own is role and name in found}
        for name, fresh in self._limits_to_add(role, inside).items():
            tracked = self.states[name, role]
            review.new_limits += len(fresh) * (not tracked.conceded)
            tracked.watch(fresh.limit, fresh.excess)

    def _has_short_term_limits(self) -> bool:
        return bool(np.isfinite(self.study.grid.limits.bounds[Role.SHORT_TERM.stage]).any())

    def _limits_to_add(self, role: Role, found: Mapping[str, Violations]) -> dict[str, Violations]:
        """The worst new violations of each state. Nearly every outage breaks a unit's P limit, so few states get it."""
        limits = self.study.grid.limits
        fresh = {name: each.only(~np.isin(each.limit, self.states[name, role].limits)) for name, each in found.items()}
        if not fresh:
            return {}
        limit, excess = (
            np.concatenate([getattr(each, part) for each in fresh.values()]) for part in ("limit", "excess")
        )
        order = np.lexsort((-excess, limit))
        rank = np.empty(len(order), np.int64)
        rank[order] = np.arange(len(order)) - np.searchsorted(limit[order], limit[order])
        ranks = np.split(rank, np.cumsum([len(each) for each in fresh.values()])[:-1])
        chosen = {}
        for (name, each), own_rank in zip(fresh.items(), ranks, strict=True):
            kind = limits.kind(each.limit)
            take = (kind == Kind.P) & (own_rank < STATES_PER_UNIT_LIMIT) | (kind == Kind.Q)
            for of_grid in (Kind.LOADING, Kind.VM):
                take[
                    largest(np.where(kind == of_grid, each.excess, -np.inf), NEW_LIMITS * (1 if self.compress else 10))
                ] = True
            chosen[name] = each.only(take)
        return chosen
