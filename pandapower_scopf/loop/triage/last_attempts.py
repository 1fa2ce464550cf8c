"""The last attempts at a list that may be securable. A study of any size makes them.

With a few outages given up and none of them unsecurable, they decide whether the answer is secure at all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from pandapower_scopf.grid.study import Case
from pandapower_scopf.loop.active_set import extend_active_set
from pandapower_scopf.loop.analysis import check_outages
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.rounds import is_settled, verify_dispatch
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.triage.shortfalls import add_shortfalls
from pandapower_scopf.loop.triage.subproblem import try_on_whole_grid
from pandapower_scopf.tuning.loop import PenaltyLevel


def make_last_attempts(search: Search, best: Iterate, finish: Callable[[Search, Iterate], Iterate]) -> Iterate:
    """Try the outages that are given up on the whole grid and at any cost, from two starts.

    The first is the present dispatch. The second secures these outages alone, and the rounds then mend the others.
    `finish` settles and refines an iterate.
    """
    if not 0 < len(best.given_up) <= search.tuning.last_attempts_up_to or best.blackouts or search.is_late:
        return best
    best = check_outages(search, best, best.given_up).take_back_secure_outages()
    best = add_shortfalls(search, best, [case for case in _list_failing(best) if best.get_finding(case).fails_alone])
    effort = replace(search.effort, top_penalty_level=PenaltyLevel.HIGHEST, gross_misses=1)
    unsparing = replace(search, effort=effort, screen=None)
    for others in (best.verdicts.keys() - best.given_up, set[Case]()):
        if not _may_be_securable(best) or not search.request_more_work():
            break
        tried = try_on_whole_grid(unsparing, best, _list_failing(best), others)
        if tried.given_up:
            continue
        tried = verify_dispatch(unsparing, tried)
        end = finish(unsparing, extend_active_set(search.tuning, tried, tried.critical, best.study.options.selection))
        if is_settled(search.rules, end) and end.score < best.score:
            best = end
    return best


def _list_failing(iterate: Iterate) -> list[Case]:
    return [case for case in iterate.failing if case in iterate.given_up]


def _may_be_securable(iterate: Iterate) -> bool:
    """Whether some outage fails, and none is unsecurable or has failed alike in the run that gave the warm start."""
    findings = [iterate.get_finding(case) for case in _list_failing(iterate)]
    return bool(findings) and not any(finding.shortfall or finding.earlier_violation for finding in findings)
