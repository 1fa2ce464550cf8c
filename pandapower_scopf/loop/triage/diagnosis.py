"""Finding out why each outage fails at the answer. That changes no dispatch and no status."""

from __future__ import annotations

from pandapower_scopf.grid.study import Case
from pandapower_scopf.loop.iterate import Finding, Iterate
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.triage.screening import try_alone_and_give_up
from pandapower_scopf.loop.triage.shortfalls import add_shortfalls


def diagnose_failing_outages(search: Search, answer: Iterate) -> dict[Case, Finding]:
    """Return the finding of each failing outage but the blackouts and the priced ones.

    One that no other outage is in the way of is solved with every control serving it. What then stays violated is
    its shortfall, and makes it unsecurable.
    """
    failing = [case for case in answer.failing if case not in answer.blackouts and not answer.is_just_overloaded(case)]
    if not search.journal.is_stopped:
        answer = try_alone_and_give_up(search, answer, failing)
    answer = add_shortfalls(search, answer, [case for case in failing if _has_no_blocker(answer.get_finding(case))])
    return {case: answer.get_finding(case) for case in failing}


def _has_no_blocker(finding: Finding) -> bool:
    return bool(finding.fails_alone) or (finding.is_final and not finding.blockers)
