"""The feasibility subproblem: can some candidate outages be secured, at any cost?

It is the ordinary rounds on a small study of its own, with one period and with the cost counted very little. On a large
grid that study covers only a district around the candidates.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.study import Case, group_by_period
from pandapower_scopf.loop.acceptance import require_proximal
from pandapower_scopf.loop.active_set import extend_active_set, move_to_optimum
from pandapower_scopf.loop.analysis import check_outages
from pandapower_scopf.loop.giving_up import give_up
from pandapower_scopf.loop.iterate import NO_LIMIT, Finding, Iterate, StateModel
from pandapower_scopf.loop.rounds import is_in_vain, run_rounds
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.triage.subproblem_setup import Subproblem, find_region, set_up_subproblem
from pandapower_scopf.parallel import Workers, from_shared_clock, to_shared_clock
from pandapower_scopf.progress import Progress
from pandapower_scopf.tuning.loop import Tuning


class Answer(NamedTuple):
    end: Iterate  # in the subproblem's own study
    iterations: float


class Means(NamedTuple):
    tuning: Tuning
    shared_deadline: float


def try_each_alone(search: Search, iterate: Iterate, cases: Sequence[Case]) -> set[Case]:
    """Return those of the outages that cannot be secured even as the only one beside the intact grid."""
    subproblems = [
        set_up_subproblem(search, iterate, [case], find_region(search, iterate, case), others=()) for case in cases
    ]
    ends = _solve_in_parallel(search, iterate, subproblems)
    return {case for case, end in zip(cases, ends, strict=True) if end.given_up}


def try_together(search: Search, iterate: Iterate, cases: Sequence[Case]) -> Iterate:
    """Try the outages beside the secure ones, and adopt each subproblem's choice of what to give up.

    Candidates in one period whose districts mostly overlap share a subproblem.
    """
    regions, subproblems = {case: find_region(search, iterate, case) for case in cases}, []
    while regions:
        first, own = next(iter(regions.items()))
        group = [
            case
            for case, other in regions.items()
            if case.period == first.period
            and (own & other).sum() > search.tuning.shared_district * max(own.sum(), other.sum())
        ]
        nodes = np.any([regions.pop(case) for case in group], axis=0)
        is_whole_grid = (nodes == iterate.study.grids[first.period].intact.live).all()
        others = iterate.verdicts.keys() - iterate.given_up if is_whole_grid else iterate.active_outages
        subproblems.append(set_up_subproblem(search, iterate, group, nodes, others))
    return _solve_and_adopt(search, iterate, subproblems)


def try_on_whole_grid(search: Search, iterate: Iterate, cases: Sequence[Case], others: Collection[Case]) -> Iterate:
    """Try the outages beside some `others`, in one subproblem for each period's whole grid, and adopt their choice."""
    subproblems = [
        set_up_subproblem(search, iterate, own, iterate.study.grids[period].intact.live, others)
        for period, own in group_by_period(cases).items()
    ]
    return _solve_and_adopt(search, iterate, subproblems)


def _solve_and_adopt(search: Search, iterate: Iterate, subproblems: Sequence[Subproblem]) -> Iterate:
    for subproblem, end in zip(subproblems, _solve_in_parallel(search, iterate, subproblems), strict=True):
        iterate = _adopt(search, iterate, subproblem, end)
    return iterate


def _solve_in_parallel(search: Search, iterate: Iterate, subproblems: Sequence[Subproblem]) -> list[Iterate]:
    expected_s = 0.1 + 1e-3 * min(search.tuning.district_nodes, iterate.study.grids[0].intact.n_nodes)
    means = Means(search.tuning, to_shared_clock(search.deadline))
    with search.journal.time_module("nlp_s"):
        answers = search.workers.map("feasibility subproblems", _solve_chunk, means, subproblems, expected_s)
    search.journal.row["iterations"] += sum(answer.iterations for answer in answers)
    return [answer.end for answer in answers]


def _solve_chunk(means: Means, subproblems: Sequence[Subproblem]) -> list[Answer]:
    return [_solve(means, subproblem) for subproblem in subproblems]


def _solve(means: Means, subproblem: Subproblem) -> Answer:
    """Run the rounds. They may give up any outage, and the candidates that still fail afterwards are given up too."""
    search = Search(
        master=subproblem.master,
        workers=Workers(1, Progress(False)),
        tuning=means.tuning,
        effort=subproblem.effort,
        rules=subproblem.rules,
        deadline=from_shared_clock(means.shared_deadline),
    )
    candidates = subproblem.rules.candidates
    start = check_outages(search, subproblem.start, subproblem.start.study.outages)
    end = run_rounds(search, extend_active_set(means.tuning, start, sorted(candidates), "critical")).iterate
    unsecured = {case: end.find_worst_violation(case).limit for case in end.critical if case in candidates}
    return Answer(give_up(search, end, unsecured), sum(row["iterations"] for row in search.journal.rounds))


def _adopt(search: Search, iterate: Iterate, subproblem: Subproblem, end: Iterate) -> Iterate:
    """Carry a subproblem's outcome over into the whole study. Its choice stands unless it was in vain."""
    candidates = {case.move_to(subproblem.period) for case in subproblem.rules.candidates}
    findings = _translate_findings(iterate, subproblem, end)
    if is_in_vain(subproblem.rules, end):
        return _note_failure(iterate, candidates, findings)
    iterate = replace(iterate.add_findings(findings), given_up=(iterate.given_up - candidates) | findings.keys())

    if len(iterate.study.grids) == 1 and subproblem.covers_all_limits_of(iterate.study.grids[0]):
        # Its dispatch secures the candidates, so the search goes on from there, in short steps towards a lower cost.
        optimum = replace(end.optimum, problem=replace(end.optimum.problem, rough=True), states={})
        return replace(
            move_to_optimum(search.tuning, iterate, optimum),
            models={**iterate.models, **end.models},
            penalty_level=search.effort.top_penalty_level,
            proximal=require_proximal(search.tuning.heaviest_proximal),
        )
    models = dict(iterate.models)
    for key, model in end.active_set.items():
        if key.case in subproblem.rules.candidates:
            own = StateModel(needs_region=True, region_level=model.region_level)
            models[key.move_to(subproblem.period)] = own.monitor(subproblem.whole_limits[model.limits])
    return replace(iterate, models=models)


def _translate_findings(iterate: Iterate, subproblem: Subproblem, end: Iterate) -> dict[Case, Finding]:
    """Return the findings of the outages that a subproblem has given up, in the whole study's numbering."""
    findings = {}
    for own_case, own in end.findings.items():
        case = own_case.move_to(subproblem.period)
        findings[case] = iterate.get_finding(case)._replace(
            limit=NO_LIMIT if own.limit == NO_LIMIT else int(subproblem.whole_limits[own.limit]),
            blockers=tuple(blocker.move_to(subproblem.period) for blocker in own.blockers),
            is_final=True,
        )
    return findings


def _note_failure(iterate: Iterate, candidates: set[Case], findings: dict[Case, Finding]) -> Iterate:
    """Keep the candidates given up. The outages that they would have displaced are among their blockers."""
    displaced = [case for case in findings if case not in candidates]
    noted = {}
    for case in candidates:
        finding = findings.get(case, iterate.get_finding(case))
        blockers = dict.fromkeys((*displaced, *finding.blockers, *iterate.get_finding(case).blockers))
        noted[case] = finding._replace(blockers=tuple(blockers))
    return replace(iterate.add_findings(noted), given_up=iterate.given_up | candidates)
