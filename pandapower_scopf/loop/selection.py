"""The contingency filter module: it turns each security analysis into the next NLP's states and limits."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest, look_up
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.loop import constants
from pandapower_scopf.loop.states import Key, Role, State
from pandapower_scopf.loop.study import Study
from pandapower_scopf.nlp.alone import Shortfall
from pandapower_scopf.nlp.master import Optimum
from pandapower_scopf.security.filter import non_dominated
from pandapower_scopf.security.measure import Violations
from pandapower_scopf.security.verdict import Request, Verdict


@dataclass
class Concession:
    """What is known of an outage that was taken out of the NLP."""

    states: dict[Role, State] = field(default_factory=dict)  # as it left, for a retry
    limit: int = -1  # the one that it violated most
    blockers: tuple[str, ...] = ()  # the outages that were in its way
    tries: int = 0
    shortfall: Shortfall = Shortfall()  # with every control its own
    fails_alone: bool | None = None  # beside just the intact grid
    in_doubt: bool = False  # that was found at a dispatch far from the answer
    like: str = ""  # a conceded outage that violates the same limit less, where this one never entered the NLP


@dataclass
class Review:
    """What one security analysis says of the NLP before it."""

    critical: int = 0
    selected: int = 0
    new_limits: int = 0
    missed: int = 0
    readmitted: bool = False  # conceded outages have their second chance in the next NLP
    rough: bool = False  # the NLP was not solved to the end

    @property
    def foreseen(self) -> bool:
        return not (self.selected or self.new_limits or self.missed or self.rough)


@dataclass
class Selection:
    study: Study
    states: dict[Key, State] = field(default_factory=dict)
    conceded: set[str] = field(default_factory=set)
    record: dict[str, Concession] = field(default_factory=dict)  # of every outage that was ever conceded
    screened: set[str] = field(default_factory=set)
    had_second_chance: bool = False
    penalty: float = constants.PENALTY
    relief: Mapping[str, float] = field(default_factory=dict)  # the penalties of conceded outages that have states

    def fork(self, failing: Collection[str], share_records: bool = True) -> Selection:
        """A copy to try something on, in which just `failing` are conceded."""
        states = {key: copy.deepcopy(state) for key, state in self.states.items() if key[0] not in failing}
        record = self.record if share_records else {name: replace(each) for name, each in self.record.items()}
        return replace(self, states=states, conceded=record.keys() & set(failing), record=record)

    def concede(self, name: str) -> Concession:
        self.conceded.add(name)
        record = self.record.setdefault(name, Concession())
        record.states = record.states | {
            role: self.states.pop((name, role)) for role in Role if (name, role) in self.states
        }
        return record

    def readmit(self, name: str) -> None:
        self.conceded.discard(name)
        record = self.record[name]
        for role, state in record.states.items():
            self.states[name, role] = State(level=max(state.level, 1), strict_nodes=state.strict_nodes)
            self.states[name, role].monitor_only(state.limits)

    def is_settled(self, name: str) -> bool:
        """Whether a conceded outage has no try ahead, and does not stand for a crowd at a unit's limit."""
        record = self.record[name]
        is_local = self.study.grid.limits.kind(np.array([record.limit]))[0] < Kind.P
        return bool(record.fails_alone or self.had_second_chance and is_local)

    def wake(self) -> None:
        """Before a long step, which could take any state to its limits."""
        for state in self.states.values():
            state.rests = False

    def request(self, name: str, latest: Verdict | None) -> Request:
        outage, short_term = (self.states.get((name, role)) for role in (Role.OUTAGE, Role.SHORT_TERM))
        return Request(
            self.study.outages[name],
            probes=outage.limits if outage else NO_INDICES,
            short_term_probes=short_term.limits if short_term else NO_INDICES,
            proposal=outage.proposal if outage else None,
            conceded=name in self.conceded,
            switched=latest.switched if latest else None,
            earlier=latest.actions if latest and latest.within_limits and not latest.switched else None,
        )

    def expect(self, optimum: Optimum) -> None:
        """Note what the NLP predicts, for the next review."""
        for key, state in self.states.items():
            for monitor in state.monitors.values():
                monitor.predicted = np.nan
            if forecast := optimum.forecasts.get(key):
                state.was_secured = True
                if forecast.binds.any() and not optimum.unfinished:
                    state.strict_nodes |= set(optimum.overlapping[key].tolist())
                state.proposal = optimum.actions[key] if len(optimum.actions[key]) else None
                for limit, excess, price in zip(forecast.limit.tolist(), forecast.excess, forecast.price, strict=True):
                    monitor = state.monitors[limit]
                    monitor.predicted, monitor.price = excess, price
                    monitor.highest_price = max(monitor.highest_price, price)

    def review(self, verdicts: Mapping[str, Verdict]) -> Review:
        """Compare the power flows with the predictions. `verdicts` leaves out blackouts, which no dispatch mends."""
        review = Review()
        may_rest = self.study.options.selection != "all" and len(self.states) > constants.MANY_STATES
        for (name, role), state in list(self.states.items()):
            if name not in verdicts:
                self.states.pop((name, role), None)
            elif name in self.conceded:
                continue
            elif role is not Role.RESTORATION and verdicts[name].converged:
                review.new_limits += role is Role.OUTAGE and state.leaves_binding_topology(verdicts[name].toggles)
                limits, reading = self.study.grid.limits, role.reading(verdicts[name])
                review.missed += state.observe(limits, reading.probes)
                if may_rest or state.rests:
                    state.rest_if_idle(limits, reading, verdicts[name].acts)
            elif role is Role.RESTORATION and not verdicts[name].converged:
                state.level, state.missed_rounds = state.level + 1, state.missed_rounds + 2
                review.missed += 1
            if state.missed_rounds >= constants.MOST_MISSED_ROUNDS:
                self.concede(name)
        return review

    def select(self, verdicts: Mapping[str, Verdict], review: Review, screen: Callable[[list[str]], None]) -> None:
        """Take in new states and new limits. `screen` may concede some of the outages that are about to enter."""
        review.critical = sum(not verdict.within_limits for verdict in verdicts.values())
        deferred, together = self._bisect_crowds(verdicts)
        while True:
            n_conceded = len(self.conceded)
            open_ones = {name: v for name, v in verdicts.items() if name not in self.conceded and name not in deferred}
            entering = self.filtered(open_ones)
            entering += [key for name in together if name in open_ones and (key := (name, Role.OUTAGE)) not in entering]
            screen(list(dict.fromkeys(name for name, _ in entering)))
            if len(self.conceded) == n_conceded:
                break
        self.states |= {key: State() for key in entering}
        for name in together.keys() & open_ones.keys():
            self.states[name, Role.OUTAGE].monitor_only(np.array([together[name]]))
        review.selected += len(entering)
        review.new_limits += self.add_limits(open_ones)

    def filtered(self, verdicts: Mapping[str, Verdict]) -> list[Key]:
        """The states to add. One that is in the NLP already dominates none, as it may yet be conceded."""
        how, bounds = self.study.options.selection, self.study.grid.limits.bounds
        keys = [(name, Role.RESTORATION) for name, verdict in verdicts.items() if not verdict.converged]
        for role in (Role.OUTAGE, Role.SHORT_TERM):
            everything = how == "all" and (role is Role.OUTAGE or np.isfinite(bounds[role.stage]).any())
            found = _violations(verdicts, role)
            names = [name for name in found if (name, role) not in self.states and (len(found[name]) or everything)]
            chosen = non_dominated([found[name] for name in names]) if how == "non_dominated" else range(len(names))
            keys += [(names[k], role) for k in chosen]
        return [key for key in keys if key not in self.states]

    def add_limits(self, verdicts: Mapping[str, Verdict]) -> int:
        """Let the states monitor the worst of the limits that they newly violate. Returns how many."""
        fresh, added = {}, 0
        for (name, role), state in self.states.items():
            if name in verdicts and role is not Role.RESTORATION:
                found = role.reading(verdicts[name]).violations
                fresh[name, role] = found.only(~np.isin(found.limit, state.limits))
        for (key, found), rank in zip(fresh.items(), _ranks_by_limit(fresh.values()), strict=True):
            kinds = self.study.grid.limits.kind(found.limit)
            chosen = (kinds >= Kind.P) & (rank < constants.STATES_PER_UNIT_LIMIT)
            for kind in (Kind.LOADING, Kind.VM):
                chosen[largest(np.where(kinds == kind, found.excess, -np.inf), constants.NEW_LIMITS)] = True
            self.states[key].monitor_only(np.union1d(self.states[key].limits, found.limit[chosen]))
            added += int(chosen.sum())
        return added

    def _bisect_crowds(self, verdicts: Mapping[str, Verdict]) -> tuple[set[str], dict[str, int]]:
        """A limit that defeats one outage after another, as a tiny slack's does, would take a round for each.

        So those that violate it more than a conceded one are conceded too, and the worse half of the others waits.
        Returns those that wait, and the limit of each in a small crowd at a unit's limit, which enters whole.
        """
        defeated = {name: self.record[name].limit for name in sorted(self.conceded) if self.record[name].states}
        found, deferred, together = _violations(verdicts, Role.OUTAGE), set[str](), dict[str, int]()
        for limit in [limit for limit, n in Counter(defeated.values()).items() if n >= constants.MOST_TRIES]:
            at = np.array([limit])
            excess = {name: x for name, v in found.items() if len(v) and (x := look_up(v.limit, v.excess, at, 0)[0])}
            crowd, like = [], ""
            for name in sorted(excess, key=excess.__getitem__):
                if defeated.get(name) == limit:
                    like = like or name
                elif name not in self.conceded and (name, Role.OUTAGE) not in self.states:
                    crowd.append((name, like))
            if len(crowd) > constants.CROWD:
                milder = [name for name, like in crowd if not like]
                deferred.update(milder[max(len(milder) // 2, 1) :])
                for name, like in crowd[len(milder) :]:
                    self.concede(name).like = like
            elif self.study.grid.limits.kind(at)[0] >= Kind.P:
                together |= {name: limit for name, _ in crowd}
        return deferred, together


def _violations(verdicts: Mapping[str, Verdict], role: Role) -> dict[str, Violations]:
    return {name: role.reading(verdict).violations for name, verdict in verdicts.items() if verdict.converged}


def _ranks_by_limit(states: Collection[Violations]) -> list[Array]:
    """For each violation, how many of the other states violate that limit more."""
    if not states:
        return []
    limit, excess = np.concatenate([each.limit for each in states]), np.concatenate([each.excess for each in states])
    order = np.lexsort((-excess, limit))
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order)) - np.searchsorted(limit[order], limit[order])
    return np.split(rank, np.cumsum([len(each) for each in states])[:-1])
