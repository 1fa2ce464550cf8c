"""Keeping hopeless outages out of the NLP, where their violations would distort the dispatch for all others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pandapower_scopf.grid.study import Case, Role, StateKey, group_by_name, group_by_period
from pandapower_scopf.loop.active_set import find_new_states
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.mispredictions import watch_worst_limits
from pandapower_scopf.loop.search import Search
from pandapower_scopf.loop.triage.shortfalls import add_shortfalls
from pandapower_scopf.loop.triage.subproblem import try_each_alone
from pandapower_scopf.loop.triage.weak_slack import give_up_at_weak_slacks
from pandapower_scopf.nlp.diagnosis.shortfall import has_freedom
from pandapower_scopf.security.redispatch_reach import find_reach_of_redispatch


def screen_new_outages(search: Search, iterate: Iterate) -> Iterate:
    """Give up the outages that are about to enter the NLP, violate severely, and fail even on their own.

    Others then take their place in the filter, and are screened in turn.
    """
    iterate, cleared = give_up_at_weak_slacks(search.tuning, iterate), set[Case]()
    while True:
        entering = find_new_states(iterate, iterate.critical, iterate.study.options.selection)
        cases = [case for case in dict.fromkeys(key.case for key in entering) if case not in cleared]
        suspects = [case for case in cases if _is_suspect(search, iterate, case)]
        cleared |= _find_easily_mended(search, iterate, suspects)
        if not (suspects := [case for case in suspects if case not in cleared]):
            return iterate
        iterate = try_alone_and_give_up(search, iterate, suspects)


def _is_suspect(search: Search, iterate: Iterate, case: Case) -> bool:
    """Tell whether an outage is worth a subproblem. If the grid has no control at all, every one is hopeless."""
    if iterate.get_finding(case).fails_alone is not None or search.is_late:
        return False
    if iterate.is_just_overloaded(case):
        return False
    if not has_freedom(iterate.study.grids[case.period]):
        return True
    worst = iterate.find_worst_violation(case)
    is_severe = worst.size > search.tuning.severe_violation and iterate.is_local(case, worst.limit)
    return is_severe and not iterate.study.is_securable


def _find_easily_mended(search: Search, iterate: Iterate, cases: Sequence[Case]) -> set[Case]:
    """Return the outages that only overload branches, and by much less than a redispatch can relieve them.

    Flows follow their tangents closely enough for that. Voltages do not, since gens run out of reactive power.
    """
    overloading = [case for case in cases if iterate.verdicts[case].breaks_only_loadings(iterate.get_limits(case))]
    mended = set[Case]()
    for period, own in group_by_period(overloading).items():
        roles = [Role.SHORT_TERM if len(iterate.verdicts[case].short_term.violations) else Role.OUTAGE for case in own]
        states = [watch_worst_limits(iterate, key, search.tuning.new_cuts) for key in map(StateKey, own, roles)]
        with search.journal.time_module("filter_s"):
            reaches = find_reach_of_redispatch(search.workers, iterate.make_setting(period), states)
        mended.update(case for case, reach in zip(own, reaches, strict=True) if reach > search.tuning.ample_reach)
    return mended


def try_alone_and_give_up(search: Search, iterate: Iterate, cases: Sequence[Case]) -> Iterate:
    """Try each of these failing outages as the only one beside the intact grid, unless that was tried before.

    Note the outcome as `fails_alone`. Those that fail are given up, if they are not yet.

    An outage of several periods is tried in one of them first. If it fails there, all are diagnosed, as the answer
    needs that anyway. A shortfall then saves the subproblem.
    """
    untried = [case for case in cases if iterate.get_finding(case).fails_alone is None]
    repeated = [own for own in group_by_name(untried).values() if len(own) > 1]
    iterate = _try_by_subproblems(search, iterate, [own[0] for own in repeated])
    doubtful = [case for own in repeated if iterate.get_finding(own[0]).fails_alone for case in own]
    iterate = add_shortfalls(search, iterate, doubtful)
    hopeless = {case for case in doubtful if iterate.get_finding(case).shortfall}
    iterate = replace(iterate.note(hopeless, fails_alone=True), given_up=iterate.given_up | hopeless)
    return _try_by_subproblems(search, iterate, untried)


def _try_by_subproblems(search: Search, iterate: Iterate, cases: Sequence[Case]) -> Iterate:
    untried = [case for case in cases if iterate.get_finding(case).fails_alone is None]
    controllable = [case for case in untried if has_freedom(iterate.study.grids[case.period])]
    hopeless = set(untried).difference(controllable) | try_each_alone(search, iterate, controllable)
    if search.is_late:  # a subproblem that was cut short proves nothing
        return iterate
    iterate = iterate.note(untried, fails_alone=False).note(hopeless, fails_alone=True)
    return replace(iterate, given_up=iterate.given_up | hopeless)
