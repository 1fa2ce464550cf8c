"""Taking back outages that were given up. Some were only dear, and some fit once a secure outage makes way."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.study import Case, Role, StateKey
from pandapower_scopf.loop.active_set import extend_active_set
from pandapower_scopf.loop.analysis import check_outages
from pandapower_scopf.loop.iterate import Iterate, Proximal, StateModel
from pandapower_scopf.loop.mispredictions import watch_worst_limits
from pandapower_scopf.loop.proposal import propose_dispatch
from pandapower_scopf.loop.rounds import restart, verify_dispatch
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.triage.screening import screen_new_outages, try_alone_and_give_up
from pandapower_scopf.loop.triage.subproblem import try_together
from pandapower_scopf.security.cuts import Watched
from pandapower_scopf.security.linear_choice import Choice, LinearChoice
from pandapower_scopf.tuning.loop import PenaltyLevel


def reconsider_given_up_outages(search: Search, iterate: Iterate) -> Iterate:
    """Try the outages that are given up at any cost: each alone, then all together, and then in exchange for others."""
    if not iterate.given_up or not search.request_more_work():
        return iterate
    iterate = _check_given_up(search, iterate)
    iterate = try_alone_and_give_up(search, iterate, [case for case in iterate.failing if case in iterate.given_up])
    candidates = [case for case in _list_retriable(iterate) if not _fails_as_before(search, iterate, case)]
    iterate = _take_back(search, iterate, candidates)
    if not search.effort.tries_exchanges:
        return iterate
    tried = set(candidates) if len(candidates) == 1 else set()
    for period in range(len(iterate.study.grids)):
        iterate = _exchange_in_period(search, iterate, period, tried)
    if not search.request_more_work():
        return iterate
    return iterate.note(_list_retriable(iterate), is_final=True)


def _exchange_in_period(search: Search, iterate: Iterate, period: int, tried: set[Case]) -> Iterate:
    """Try what a linear program proposes, until a few proposals have been in vain. Adds their candidates to `tried`."""
    n_in_vain = 0
    while n_in_vain < search.tuning.exchanges_in_vain and search.request_more_work():
        iterate = _check_given_up(search, iterate)
        untried = [case for case in _list_retriable(iterate) if case.period == period and case not in tried]
        if not untried:
            break
        candidates, displaced = _propose_exchange(search, iterate, untried)
        start = iterate.note(displaced, fails_alone=False, is_final=True, blockers=tuple(candidates))
        end = _take_back(search, replace(start, given_up=iterate.given_up.union(displaced)), candidates)
        if _is_better_choice(search, end, iterate):
            iterate = end
        else:
            iterate = iterate.add_findings({case: end.get_finding(case) for case in candidates})
            n_in_vain += 1
        tried.update(candidates)
    return iterate


def _is_better_choice(search: Search, new: Iterate, old: Iterate) -> bool:
    """Whether the new iterate gives up fewer outages, or as many at a lower cost."""
    if len(new.given_up) != len(old.given_up) or new.given_up == old.given_up:
        return len(new.given_up) < len(old.given_up)
    return _estimate_merit(search, new) < _estimate_merit(search, old)


def _estimate_merit(search: Search, iterate: Iterate) -> float:
    """Solve one NLP with the true costs, which a feasibility subproblem ignores."""
    start = replace(restart(search, iterate), penalty_level=PenaltyLevel.HIGH, proximal=Proximal())
    return propose_dispatch(search, start).optimum.merit


def _propose_exchange(search: Search, iterate: Iterate, untried: Sequence[Case]) -> Choice:
    """Let a linear program on the limits' tangents pick the outages that may fit, and any that should make way."""
    period, states = untried[0].period, defaultdict[Case, list[Watched]](list)
    for key in dict.fromkeys([*iterate.active_set, *(StateKey(case, role) for case in untried for role in Role)]):
        if key.period == period and key.role is not Role.RESTORATION:
            watched = watch_worst_limits(iterate, key, search.tuning.new_limits)
            monitored = iterate.models.get(key, StateModel()).limits
            states[key.case].append(watched._replace(limits=np.union1d(monitored, watched.limits)))
    with search.journal.time_module("filter_s"):
        return LinearChoice(iterate.make_setting(period), states).choose(untried)


def _take_back(search: Search, iterate: Iterate, candidates: Sequence[Case]) -> Iterate:
    """Return the iterate with those candidates active again that can be secured beside the other outages."""
    end = try_together(search, iterate.note(candidates, is_final=True, earlier_violation=0.0), candidates)
    if end.optimum is not iterate.optimum:
        end = screen_new_outages(search, verify_dispatch(search, end)).take_back_secure_outages()
    return extend_active_set(search.tuning, end, end.critical, end.study.options.selection)


def _check_given_up(search: Search, iterate: Iterate) -> Iterate:
    return check_outages(search, iterate, iterate.given_up).take_back_secure_outages()


def _list_retriable(iterate: Iterate) -> list[Case]:
    """List the failing outages that are given up, but not known to fail alone. The mildest comes first."""
    given_up = [case for case in iterate.failing if case in iterate.given_up]
    conflicts = [case for case in given_up if not iterate.get_finding(case).fails_alone]
    return sorted(conflicts, key=iterate.find_worst_violation)


def _fails_as_before(search: Search, iterate: Iterate, case: Case) -> bool:
    """Whether the run that gave the warm start tried this outage in vain, and its violation has hardly lessened."""
    earlier = iterate.get_finding(case).earlier_violation
    return earlier > 0 and iterate.find_worst_violation(case).size > search.tuning.stall * earlier
