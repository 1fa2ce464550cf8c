"""Giving up outages during the rounds, and noting which others were in their way.

An outage that is given up leaves the NLP, but is still checked for the answer and reported with its true status.
`Iterate.given_up` also grows in these places:

- `triage/screening.py` gives an outage up before it enters the NLP, if it fails even on its own.
- `triage/weak_slack.py` gives up all that fail at a slack whose range is far too narrow.
- `triage/subproblem.py` adopts what a feasibility subproblem has given up, which may be an outage that was secure.
- `triage/exchanges.py` gives one up to make way for others.
- `warm_start.py` takes over what an earlier run has given up.
- `answer.py` replaces the set by the outages that fail at the iterate that it chooses, before the round-off and last.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pandapower_scopf.compression.neighbourhood import neighbourhoods
from pandapower_scopf.grid.study import Case, Role
from pandapower_scopf.loop.acceptance import adapt_to_highest_penalty
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.remainders import Remainder, find_remainders
from pandapower_scopf.loop.search import Search
from pandapower_scopf.tuning.loop import PenaltyLevel


def give_up_stuck_outages(search: Search, present: Iterate, proposed: Iterate) -> Iterate:
    """Give up outages that the step from `present` to `proposed` shows to be stuck, or first raise the penalty.

    If some have stalled at the high penalty and the effort allows a higher one, raise it and give up nothing. Otherwise
    give up the worst of the stalled, the unpredictable, and those that fail at the same global limit as these.
    """
    remainders = find_remainders(proposed)
    stalled = _find_stalled(search, present, proposed, remainders)
    can_raise_penalty = search.effort.top_penalty_level == PenaltyLevel.HIGHEST
    if stalled and can_raise_penalty and proposed.penalty_level == PenaltyLevel.HIGH:
        proximal = adapt_to_highest_penalty(search.tuning, proposed.proximal)
        return replace(proposed, penalty_level=PenaltyLevel.HIGHEST, proximal=proximal)

    defeating_limits = {}
    for case in [*_choose_worst(search, proposed, stalled, remainders), *_find_unpredictable(search, proposed)]:
        if case in proposed.critical:
            defeated = remainders[case] if case in remainders else present.find_worst_violation(case)
            defeating_limits[case] = defeated.limit
    if not search.rules.is_subproblem:
        crowd = _find_crowd(proposed, defeating_limits)
        # Above the mild penalty nothing is taken back, so a few are better left to stall one by one.
        if proposed.penalty_level == PenaltyLevel.MILD or len(crowd) > search.tuning.largest_queue:
            defeating_limits |= crowd
    return give_up(search, proposed, defeating_limits)


def _find_stalled(
    search: Search, present: Iterate, proposed: Iterate, remainders: Mapping[Case, Remainder]
) -> list[Case]:
    """Return the critical outages whose violation the NLP could not much lessen."""
    tuning, earlier = search.tuning, find_remainders(present)
    least_progress = 1 - tuning.stall
    if search.rules.is_subproblem:  # its verdict is final, so a short step must not pass for a stall
        least_progress /= max(proposed.proximal.weight, 1.0)
    # Distribution factors are too coarse to give an outage up for good. It gets a region first.
    diverted = {key.case for key, state in proposed.optimum.problem.states.items() if state.snapshot.diversion}
    stalled = []
    for case in proposed.critical:
        if case not in remainders or (case in diverted and proposed.penalty_level > PenaltyLevel.MILD):
            continue
        if case in earlier:
            before = min(present.find_worst_violation(case).size, earlier[case].size)
        elif remainders[case].size > tuning.doubtful_violation:
            before = present.find_worst_violation(case).size
        else:
            continue  # so small a remainder may be the error of an equivalent, and has to be seen twice
        if before > 0 and remainders[case].size > (1 - least_progress) * before:
            stalled.append(case)
    return stalled


def _choose_worst(
    search: Search, proposed: Iterate, stalled: list[Case], remainders: Mapping[Case, Remainder]
) -> list[Case]:
    """Choose a share of the stalled outages, and at least one. Without those, the others may be secured."""
    rules = search.rules
    if rules.is_subproblem:  # it ignores the cost, so its multipliers do not tell what is dear
        ranked = sorted(stalled, key=lambda case: -remainders[case].size)
    else:
        ranked = sorted(stalled, key=lambda case: -remainders[case].penalty)
    share = rules.final_give_up_share if proposed.penalty_level == PenaltyLevel.HIGHEST else rules.give_up_share
    return ranked[: max(int(share * len(ranked)), 1)]


def _find_unpredictable(search: Search, proposed: Iterate) -> list[Case]:
    """Return the outages that no model holds: too often mispredicted, or diverging even with fictitious sources."""
    mispredicted = []
    for key, model in proposed.active_set.items():
        is_slight = key.case in proposed.critical and _is_slight(search, proposed, key.case)
        if model.n_misses >= search.tuning.misses_to_give_up * (2 if is_slight else 1):
            mispredicted.append(key.case)
    # A restoration that was due in the NLP and is missing from it had no power flow to be anchored at.
    return mispredicted + [key.case for key in proposed.entering_states if key.role is Role.RESTORATION]


def _is_slight(search: Search, iterate: Iterate, case: Case) -> bool:
    """Whether the outage's violation is one that a growing back-off will end, and no sign of a collapse."""
    return iterate.find_worst_violation(case).size < search.tuning.doubtful_violation


def _find_crowd(iterate: Iterate, defeating_limits: Mapping[Case, int]) -> dict[Case, int]:
    """Return the critical outages that fail worst at a global limit, such as a slack's, which has defeated another.

    The dispatch has done all that it can for that limit, so they would only stall one after another.
    """
    exhausted = {(case.period, limit) for case, limit in defeating_limits.items() if not iterate.is_local(case, limit)}
    if not exhausted:
        return {}
    worst_limits = {case: iterate.find_worst_violation(case).limit for case in iterate.critical}
    return {case: limit for case, limit in worst_limits.items() if (case.period, limit) in exhausted}


def give_up(search: Search, iterate: Iterate, defeating_limits: Mapping[Case, int]) -> Iterate:
    """Give up these outages. Each one's finding notes the limit that defeats it, and the outages in its way."""
    defeating_limits = {case: limit for case, limit in defeating_limits.items() if not iterate.is_just_overloaded(case)}
    given_up = iterate.given_up | defeating_limits.keys()
    pressures = _sum_multipliers(iterate)
    ranked = sorted(pressures, key=lambda case: -pressures[case])
    # A subproblem's candidates count as blockers even when they fail, since its choice may be undone.
    possible_blockers = [case for case in ranked if case not in given_up or case in search.rules.candidates]
    share = search.tuning.blocking_share
    find_nodes_around = neighbourhoods(iterate.study, search.tuning.neighbourhood_nodes)
    # Above the mild penalty, a thorough search gives up only what stalls at the highest, or what no penalty can help.
    is_final = iterate.penalty_level > PenaltyLevel.MILD and search.effort.top_penalty_level == PenaltyLevel.HIGHEST
    findings = {}
    for case, limit in defeating_limits.items():
        others = [
            other for other in possible_blockers if other != case and pressures[other] > share**2 * pressures[case]
        ]
        if len(defeating_limits) > 1:  # the multipliers do not tell whose blocker an outage is, but its place does
            others = [other for other in others if find_nodes_around(case) & find_nodes_around(other)] or others
        blockers = tuple(other for other in others if pressures[other] > share * pressures[others[0]])
        findings[case] = iterate.get_finding(case)._replace(limit=limit, blockers=blockers, is_final=is_final)
    return replace(iterate.add_findings(findings), given_up=given_up)


def _sum_multipliers(iterate: Iterate) -> defaultdict[Case, float]:
    """Sum each outage's multipliers, which tell how hard its limits press on the dispatch."""
    pressures = defaultdict[Case, float](float)
    for key, state in iterate.optimum.states.items():
        prices = state.forecast.price / iterate.get_limits(key.case).weight_of(state.forecast.limit)
        pressures[key.case] += np.sum(prices) + state.support_price
    return pressures
