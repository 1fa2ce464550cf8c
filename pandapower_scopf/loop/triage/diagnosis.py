"""Finding out why each outage fails at the answer. That changes no dispatch and no status."""

from __future__ import annotations

from collections.abc import Sequence

from pandapower_scopf.grid.overloads import allow_any_overload
from pandapower_scopf.grid.study import Case, group_by_period
from pandapower_scopf.loop.iterate import Finding, Iterate
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.triage.screening import try_alone_and_give_up
from pandapower_scopf.nlp.diagnosis.shortfall import Diagnosis, find_shortfalls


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


def add_shortfalls(search: Search, answer: Iterate, failing: Sequence[Case]) -> Iterate:
    """Note the shortfall of each of these outages, unless it is known. The dispatch hardly bears on it."""
    findings = {case: answer.get_finding(case) for case in failing if answer.get_finding(case).shortfall is None}
    for period, cases in group_by_period(findings).items():
        grid = answer.study.grids[period]
        diagnosis = Diagnosis(
            grid=allow_any_overload(grid) if answer.study.options.overload_price else grid,
            point=answer.optimum.points[period],
            region_nodes=search.tuning.district_nodes,
            ipopt_options=search.master.ipopt_options,
        )
        outages = [(answer.study.outages[case], answer.verdicts[case]) for case in cases]
        with search.journal.time_module("filter_s"):
            shortfalls = find_shortfalls(search.workers, diagnosis, outages)
        for case, shortfall in zip(cases, shortfalls, strict=True):
            findings[case] = findings[case]._replace(shortfall=shortfall)
    return answer.add_findings(findings)


def _has_no_blocker(finding: Finding) -> bool:
    return bool(finding.fails_alone) or (finding.is_final and not finding.blockers)
