"""The contingency filter module: it turns each security analysis into the next NLP's states and limits."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.loop.study import Study
from pandapower_scopf.loop.tracker import Key, Review, Role, Standing, Tracked
from pandapower_scopf.nlp.master import Optimum
from pandapower_scopf.security.filter import non_dominated
from pandapower_scopf.security.measure import Violations
from pandapower_scopf.security.verdict import Request, Verdict

SMALL_GRID_NODES = 300  # up to here every state starts at the exact penalty
NEW_LIMITS = {Kind.LOADING: 6, Kind.VM: 3}  # per state and round; ten times as many on a small grid
CONCEDED_LIMITS = 2  # per kind
STATES_PER_UNIT_LIMIT = 2
HOPELESS_STATES, HOPELESS_OUTAGES = 3, 50


class Selection:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.is_small = study.grid.intact.n_nodes <= SMALL_GRID_NODES
        self.states: dict[Key, Tracked] = {}
        self.abandoned: set[str] = set()  # outages that the NLP could not restore

    def resume(self, earlier: Selection, verdicts: Mapping[str, Verdict]) -> None:
        """Take over an earlier run's states. What it conceded is pursued on a small grid, or if it ended secure."""
        bounds = self.study.grid.limits.bounds
        for (name, role), tracked in earlier.states.items():
            if name in self.study.outages:
                tracked = self.states[name, role] = copy.deepcopy(tracked)
                tracked.keep_only(tracked.limits[np.isfinite(bounds[role.stage, tracked.limits])])
                tracked.proposal, tracked.missed_rounds, tracked.stuck_rounds = None, 0, 0
                if self.is_small or (tracked.conceded and verdicts[name].within_limits):
                    tracked.standing = Standing.PURSUED
        if not self.is_small:
            self.abandoned = {
                name for name in earlier.abandoned & self.study.outages.keys() if not verdicts[name].converged
            }

    def request(self, name: str) -> Request:
        outage, short_term = (self.states.get((name, role)) for role in (Role.OUTAGE, Role.SHORT_TERM))
        return Request(
            self.study.outages[name],
            outage.limits if outage else NO_INDICES,
            short_term.limits if short_term else NO_INDICES,
            outage.proposal if outage else None,
            bool(outage and outage.conceded and not self.is_small),
        )

    def expect(self, optimum: Optimum) -> None:
        """Note what the NLP predicts, for the next review."""
        for key, tracked in self.states.items():
            for watch in tracked.watches.values():
                watch.predicted = np.nan
            if forecast := optimum.forecasts.get(key):
                tracked.proposal = optimum.actions[key] if len(optimum.actions[key]) else None
                tracked.support = optimum.support.get(key, 0.0)
                for limit, excess, price in zip(forecast.limit.tolist(), forecast.excess, forecast.price, strict=True):
                    tracked.watches[limit].predicted, tracked.watches[limit].price = excess, price

    def review(self, verdicts: Mapping[str, Verdict]) -> Review:
        """`verdicts` leaves out blackouts, which no dispatch mends."""
        review = Review()
        for (name, role), tracked in list(self.states.items()):
            if name not in verdicts:
                del self.states[name, role]
            elif role is Role.RESTORATION and not verdicts[name].converged:
                self._review_restoration(name, tracked, review)
            elif role is not Role.RESTORATION and verdicts[name].converged:
                tracked.review(self.study.grid.limits, role.reading(verdicts[name]).probes, self.is_small, review)
        self.select(verdicts, review)
        return review

    def select(self, verdicts: Mapping[str, Verdict], review: Review) -> None:
        """Take in new states and new limits."""
        review.critical = sum(not verdict.within_limits for verdict in verdicts.values())
        for name, verdict in verdicts.items():
            given_up = (
                name in self.abandoned or (name, Role.OUTAGE) in self.states and self.states[name, Role.OUTAGE].conceded
            )
            if not verdict.converged and not given_up and (name, Role.RESTORATION) not in self.states:
                self._add((name, Role.RESTORATION), review)
        for role in (Role.OUTAGE, Role.SHORT_TERM):
            found = {name: role.reading(verdict).violations for name, verdict in verdicts.items() if verdict.converged}
            found = self._without_hopeless_limits(found)
            for name in self._filtered(role, found):
                self._add((name, role), review)
            self._add_limits(
                role, {name: found[name] for name, own in self.states if own is role and name in found}, review
            )

    def _add(self, key: Key, review: Review) -> None:
        self.states[key] = Tracked(Standing.PURSUED if self.is_small else Standing.NEW)
        review.selected += 1

    def _review_restoration(self, name: str, tracked: Tracked, review: Review) -> None:
        tracked.missed_rounds += 1
        hopeful = tracked.support <= 0
        if tracked.missed_rounds >= (4 if hopeful else 1) + 2 * self.is_small:
            del self.states[name, Role.RESTORATION]
            self.abandoned.add(name)
            review.changed += 1
        else:
            tracked.level += 1
            review.missed += 1

    def _without_hopeless_limits(self, found: dict[str, Violations]) -> dict[str, Violations]:
        """A limit that defeats one state after another, as a tiny slack's does, would take a round for each outage."""
        conceded = [tracked for tracked in self.states.values() if tracked.conceded]
        defeats = Counter(quantity for tracked in conceded for quantity in {limit // 2 for limit in tracked.blocked_by})
        suspects = [quantity for quantity, count in defeats.items() if count >= HOPELESS_STATES]
        if not suspects:
            return found
        violators = Counter(np.concatenate([NO_INDICES, *(each.limit // 2 for each in found.values())]).tolist())
        hopeless = [quantity for quantity in suspects if violators[quantity] > HOPELESS_OUTAGES]
        is_hopeless = {name: np.isin(each.limit // 2, hopeless) for name, each in found.items() if len(each)}
        for (name, _), tracked in self.states.items():
            if name in is_hopeless and is_hopeless[name].any() and tracked.missed_rounds + tracked.stuck_rounds:
                tracked.concede()
        return found | {name: found[name].only(~chosen) for name, chosen in is_hopeless.items()}

    def _filtered(self, role: Role, found: Mapping[str, Violations]) -> list[str]:
        """A state already in the NLP dominates none: it may be one that cannot be secured."""
        how, bounds = self.study.options.selection, self.study.grid.limits.bounds[role.stage]
        everything = how == "all" and (role is Role.OUTAGE or np.isfinite(bounds).any())
        outside = [name for name in found if (name, role) not in self.states and (len(found[name]) or everything)]
        return (
            [outside[k] for k in non_dominated([found[name] for name in outside])]
            if how == "non_dominated"
            else outside
        )

    def _add_limits(self, role: Role, found: Mapping[str, Violations], review: Review) -> None:
        fresh = {}
        for name, each in found.items():
            tracked = self.states[name, role]
            if not tracked.conceded:
                fresh[name] = each.only(~np.isin(each.limit, tracked.limits))
            elif len(each) and not self.is_small:
                worst = each.only(self._worst(each, dict.fromkeys(NEW_LIMITS, CONCEDED_LIMITS)))
                tracked.watch(worst.limit, worst.excess)
                if len(tracked.watches) > 2 * CONCEDED_LIMITS:
                    tracked.keep_only(worst.limit)
        counts = {kind: count * (10 if self.is_small else 1) for kind, count in NEW_LIMITS.items()}
        for (name, each), rank in zip(fresh.items(), _ranks_by_limit(list(fresh.values())), strict=True):
            # Nearly every outage breaks the slack's P limit, and the worst of them cover the others.
            of_unit = (self.study.grid.limits.kind(each.limit) >= Kind.P) & (rank < STATES_PER_UNIT_LIMIT)
            chosen = each.only(self._worst(each, counts) | of_unit)
            self.states[name, role].watch(chosen.limit, chosen.excess)
            review.new_limits += len(chosen)

    def _worst(self, found: Violations, counts: Mapping[Kind, int]) -> Array:
        kinds, chosen = self.study.grid.limits.kind(found.limit), np.zeros(len(found), bool)
        for kind, count in counts.items():
            chosen[largest(np.where(kinds == kind, found.excess, -np.inf), count)] = True
        return chosen


def _ranks_by_limit(states: list[Violations]) -> list[Array]:
    """For each violation, how many of the other states violate that limit more."""
    if not states:
        return []
    limit, excess = np.concatenate([each.limit for each in states]), np.concatenate([each.excess for each in states])
    order = np.lexsort((-excess, limit))
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order)) - np.searchsorted(limit[order], limit[order])
    return np.split(rank, np.cumsum([len(each) for each in states])[:-1])
