"""The loop of the paper's Fig. 2: SCOPF, security analysis and contingency filter, round after round."""

from __future__ import annotations

import logging
from dataclasses import replace
from enum import Enum, auto
from itertools import count
from typing import NamedTuple

from pandapower_scopf.loop.acceptance import accept_or_reject, adapt_after_solver_failure, adapt_to_new_phase
from pandapower_scopf.loop.active_set import extend_active_set
from pandapower_scopf.loop.analysis import check_outages, check_outages_at_risk
from pandapower_scopf.loop.giving_up import give_up_stuck_outages
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.mispredictions import learn_from_mispredictions
from pandapower_scopf.loop.proposal import propose_dispatch
from pandapower_scopf.loop.remainders import find_remainders
from pandapower_scopf.loop.rules import Rules
from pandapower_scopf.loop.search import Search, StopReason
from pandapower_scopf.tuning.loop import PenaltyLevel


class Exit(Enum):
    """Why the rounds of a phase end."""

    SETTLED = auto()  # the power flows confirm the NLP, as closely as the phase asks
    PHASE_OVER = auto()  # the phase has had its rounds
    RUN_STOPPED = auto()  # by a cap or by Ipopt's failure; the journal says which
    CANNOT_BEAT_RIVAL = auto()


class Ending(NamedTuple):
    iterate: Iterate
    exit: Exit


def run_rounds(search: Search, iterate: Iterate, rival: Iterate | None = None) -> Ending:
    """Run rounds from this iterate until one of the exits. With a `rival`, only an iterate that beats it is of use."""
    for _ in count() if search.rules.max_rounds is None else range(search.rules.max_rounds):
        if rival and len(iterate.given_up) > _count_avoidable_failures(rival):
            return Ending(iterate, Exit.CANNOT_BEAT_RIVAL)
        if not search.request_more_work():
            return Ending(iterate, Exit.RUN_STOPPED)
        search.workers.progress.heading = f"round {len(search.journal.rounds) + 1}: "

        iterate = check_outages(search, iterate, iterate.active_outages)
        proposed = propose_dispatch(search, iterate)
        if not proposed.optimum.feasible:
            iterate = _recover_from_solver_failure(search, iterate, has_rival=rival is not None)
            continue
        if rival and _cannot_beat(search, proposed, rival):
            return Ending(iterate, Exit.CANNOT_BEAT_RIVAL)

        proposed = verify_dispatch(search, proposed)
        proposed = give_up_stuck_outages(search, iterate, proposed)
        proposed = filter_contingencies(search, proposed)
        if is_settled(search.rules, proposed):
            return Ending(proposed, Exit.SETTLED)
        iterate = accept_or_reject(search, iterate, proposed)
    return Ending(iterate, Exit.PHASE_OVER)


def settle(search: Search, iterate: Iterate) -> Ending:
    """Run rounds, unless the iterate is settled already."""
    return Ending(iterate, Exit.SETTLED) if is_settled(search.rules, iterate) else run_rounds(search, iterate)


def settle_for_all_outages(search: Search, iterate: Iterate) -> Iterate:
    """Run rounds until the power flows of all outages hold, and not only of those on the watch list."""
    while True:
        iterate, why = settle(search, iterate)
        if why is not Exit.SETTLED or iterate.is_fully_checked:
            return iterate
        iterate = filter_contingencies(search, check_outages(search, iterate, iterate.study.outages))


def restart(search: Search, iterate: Iterate) -> Iterate:
    """Prepare an iterate for a phase at the high penalty or above: forget the misses and the proximal weight."""
    models = {key: model._replace(n_misses=0, is_mispredicted=False) for key, model in iterate.models.items()}
    return replace(
        iterate.take_back_secure_outages(),
        models=models,
        penalty_level=max(iterate.penalty_level, PenaltyLevel.HIGH),
        proximal=adapt_to_new_phase(search.tuning, iterate),
    )


def verify_dispatch(search: Search, iterate: Iterate) -> Iterate:
    """Run the security analysis, and learn from the states that it shows to be mispredicted."""
    return learn_from_mispredictions(search, check_outages_at_risk(search, iterate))


def filter_contingencies(search: Search, iterate: Iterate) -> Iterate:
    """Screen and filter the critical outages into the active set. That closes a round."""
    if search.screen:
        iterate = search.screen(search, iterate)
    selection, cases = iterate.study.options.selection, iterate.critical
    if selection == "all":
        cases = [case for case in iterate.verdicts if case not in iterate.given_up and case not in iterate.blackouts]
    with search.journal.time_module("filter_s"):
        iterate = extend_active_set(search.tuning, iterate, dict.fromkeys(cases), selection)
    search.journal.close_round(iterate, logging.DEBUG if search.rules.is_subproblem else logging.INFO)
    return iterate


def is_settled(rules: Rules, iterate: Iterate) -> bool:
    """Whether a phase with these rules has nothing left to mend."""
    if rules.is_subproblem:
        return is_in_vain(rules, iterate) or _is_decided(rules, iterate)
    if rules.tolerated_violation and iterate.optimum.states and (iterate.given_up or not rules.may_be_last):
        return _is_decided(rules, iterate)  # a later phase may take outages back, and would undo any finer work
    has_needless_states = bool(iterate.optimum.states.keys() - iterate.active_set.keys())
    lacks_states = iterate.study.options.selection == "all" and bool(iterate.entering_states)
    return not (iterate.critical or iterate.optimum.problem.rough or has_needless_states or lacks_states)


def _is_decided(rules: Rules, iterate: Iterate) -> bool:
    """Whether it is clear which outages are given up: the others violate little, and the NLP has kept their limits."""
    undecided = rules.candidates | find_remainders(iterate).keys()
    return all(
        case not in undecided and iterate.find_worst_violation(case).size < rules.tolerated_violation
        for case in iterate.critical
    )


def is_in_vain(rules: Rules, iterate: Iterate) -> bool:
    """Whether a feasibility subproblem has given up as many outages as it has candidates.

    To secure a single candidate at the expense of one other outage is not in vain, since that may open the way to more.
    """
    is_one_for_one = len(rules.candidates) == len(iterate.given_up) == 1 and iterate.given_up != rules.candidates
    return len(iterate.given_up) >= len(rules.candidates) and not is_one_for_one


def _recover_from_solver_failure(search: Search, iterate: Iterate, has_rival: bool) -> Iterate:
    """Ask for a much shorter step. If the last one was short already, stop the run.

    A rival is an answer to fall back on, so beside one a second failure is enough.
    """
    heaviest_to_retry = 1.0 if has_rival else search.tuning.heaviest_proximal
    if iterate.proximal.weight > heaviest_to_retry and search.request_more_work():
        search.journal.stop_reason = StopReason.SOLVER_FAILURE
    return replace(iterate, proximal=adapt_after_solver_failure(search.tuning, iterate.proximal))


def _cannot_beat(search: Search, proposed: Iterate, rival: Iterate) -> bool:
    """Whether the NLP is no cheaper than the rival even now. Later rounds only add limits to it."""
    problem = proposed.optimum.problem
    if problem.rough:
        return False
    if len(proposed.given_up) != _count_avoidable_failures(rival):
        return len(proposed.given_up) > _count_avoidable_failures(rival)
    least_gain = search.effort.worthwhile_gain * search.find_cost_accuracy(proposed)
    if problem.proximal_weights is None:
        least_gain = search.find_cost_accuracy(proposed) / search.tuning.exact_accuracy_gain
    return proposed.optimum.objective + least_gain >= rival.optimum.objective


def _count_avoidable_failures(iterate: Iterate) -> int:
    """Count the failing outages that some other dispatch might secure."""
    return iterate.score.n_failing - len(iterate.blackouts)
