"""Choosing the answer among all rounds' iterates, so that a longer run never gives a worse one."""

from __future__ import annotations

from dataclasses import replace

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.loop.active_set import move_to_optimum
from pandapower_scopf.loop.analysis import check_outages
from pandapower_scopf.loop.iterate import Iterate, Score
from pandapower_scopf.loop.proposal import pose_problem
from pandapower_scopf.loop.round_off import round_off
from pandapower_scopf.loop.rounds import filter_contingencies, restart, settle_for_all_outages, verify_dispatch
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.solves import balance_rough_optimum


def choose_answer(search: Search, last: Iterate) -> Iterate:
    """Return the `last` iterate, finished, unless an earlier round's proves better once it is finished too.

    An iterate is finished when its taps are whole, its intact grid is in balance, and all outages are checked.
    """
    answer = last if last.is_fully_checked and last.optimum.is_dispatch and not last.has_free_taps else None
    for contender in _take_contenders(search, last):
        if answer and contender.score < answer.score and not search.is_late:
            # Its score counts only the outages that were checked, and these are the likeliest to fail as well.
            contender = check_outages(search, contender, last.findings.keys() | set(answer.failing))
        if answer and not _is_worth_finishing(search, contender, answer.score):
            continue
        finished = _finish(search, contender.add_findings(last.findings))
        if finished and (not answer or finished.score < answer.score):
            answer = finished
    if not answer:
        raise NotConverged("Ipopt found no dispatch that is in balance near any of its rough solutions.")

    # An earlier round's dispatch may fail some outages in place of those that the last one fails.
    traded = set(answer.failing).difference(answer.given_up, last.failing)
    answer = answer.note(traded, blockers=tuple(last.failing), is_final=not search.journal.is_stopped)
    return replace(answer, given_up=frozenset(answer.failing) - answer.blackouts)


def _take_contenders(search: Search, last: Iterate) -> list[Iterate]:
    """Empty the journal's contenders into a list with the best scores first. A settled `last` one leads."""
    earlier, search.journal.contenders = search.journal.contenders, []
    ranked = sorted([last, *reversed(earlier)], key=lambda iterate: iterate.score)
    if last.critical:
        return ranked
    return [last, *(iterate for iterate in ranked if iterate is not last)]


def _is_worth_finishing(search: Search, contender: Iterate, to_beat: Score) -> bool:
    score = contender.score
    if contender.has_free_taps:
        if not search.effort.rounds_off_rivals:
            return False
        score = score._replace(cost=score.cost + search.tuning.acceptable_loss * abs(score.cost))
    return score < to_beat and not search.is_late


def _finish(search: Search, iterate: Iterate) -> Iterate | None:
    """Round the iterate off, balance it and check it in full. Returns None if it cannot be balanced."""
    if iterate.has_free_taps:
        iterate = _round_off_and_settle(search, iterate)
    if not iterate.optimum.is_dispatch:
        if not (balanced := balance_rough_optimum(search, iterate.optimum)):
            return None
        iterate = move_to_optimum(search.tuning, iterate, balanced)
    return check_outages(search, iterate, iterate.study.outages)


def _round_off_and_settle(search: Search, relaxed: Iterate) -> Iterate:
    relaxed = check_outages(search, relaxed, relaxed.active_outages)
    start = replace(restart(search, relaxed), penalty_level=search.effort.top_penalty_level, proximal=relaxed.proximal)
    rounded = move_to_optimum(search.tuning, start, round_off(search, pose_problem(search, start), start.optimum))
    if not search.request_more_work():
        return rounded
    return settle_for_all_outages(search, filter_contingencies(search, verify_dispatch(search, rounded)))
