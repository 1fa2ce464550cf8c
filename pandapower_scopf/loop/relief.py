"""What is done for the outages that stay insecure: relief by the dispatch, and then load shedding."""

from __future__ import annotations

from dataclasses import replace

from pandapower_scopf.grid.study import group_by_period
from pandapower_scopf.loop.active_set import extend_active_set
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.rounds import restart, run_rounds, settle_for_all_outages
from pandapower_scopf.loop.search import Search
from pandapower_scopf.security.shedding import shed_load
from pandapower_scopf.security.verdict import Request
from pandapower_scopf.tuning.loop import PenaltyLevel


def relieve_failing_outages(search: Search, best: Iterate) -> Iterate:
    """Let the outages that are given up enter the NLP at a low penalty, unless that makes another one fail."""
    options, tuning = best.study.options, search.tuning
    penalty = tuning.shedding_relief_penalty if options.load_shedding else tuning.relief_penalty
    penalties = {
        case: penalty
        for case in best.failing
        if case in best.given_up and best.verdicts[case].lasting.extremes.min_vm_pu > tuning.collapse_vm_pu
    }
    if not penalties or not search.request_more_work():
        return best
    start = replace(
        restart(search, best),
        models=best.active_set,
        relief_penalties=penalties,
        penalty_level=PenaltyLevel.HIGHEST,  # so that no secure outage gives way
    )
    end = run_rounds(search, extend_active_set(tuning, start, penalties, options.selection)).iterate
    end = settle_for_all_outages(search, end)
    is_better = end.is_fully_checked and end.optimum.is_dispatch and end.score < best.score
    return end if is_better else best


def shed_load_after_failing_outages(search: Search, iterate: Iterate, deadline: float) -> Iterate:
    """Replace the verdicts of the failing outages that load shedding secures. The dispatch does not change."""
    verdicts, is_late = dict(iterate.verdicts), False
    for period, cases in group_by_period(iterate.failing).items():
        requests = [Request(iterate.study.outages[case], switched=iterate.verdicts[case].switched) for case in cases]
        with search.journal.time_module("pcopf_s"):
            shed, is_late = shed_load(search.workers, iterate.make_setting(period), requests, deadline)
        verdicts |= {case: verdict for case, verdict in zip(cases, shed, strict=True) if verdict}
    blackouts = frozenset(case for case in iterate.blackouts if verdicts[case] is iterate.verdicts[case])
    iterate = replace(iterate, verdicts=verdicts, blackouts=blackouts)
    search.journal.is_shedding_cut_short = is_late and bool(iterate.failing)
    return iterate
