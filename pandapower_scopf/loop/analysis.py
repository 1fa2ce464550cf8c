"""The security analysis of an iterate: which outages get a power flow in a round, and their verdicts."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.arrays import largest
from pandapower_scopf.grid.study import Case, Role, StateKey, group_by_period
from pandapower_scopf.loop.cheap_overloads import tolerate_cheap_overloads
from pandapower_scopf.loop.iterate import Iterate, StateModel
from pandapower_scopf.loop.search import Search
from pandapower_scopf.security.analysis import analyse_periods
from pandapower_scopf.security.losses import find_lost_power
from pandapower_scopf.security.strain import find_diverted_power
from pandapower_scopf.security.verdict import Request, Verdict


def check_outages(
    search: Search, iterate: Iterate, cases: Collection[Case], *, is_rough: bool = False, is_tidy: bool = False
) -> Iterate:
    """Add the verdicts of those of these outages that the iterate lacks.

    A verdict is a full AC power flow and, in corrective mode, a post-contingency OPF. A rough one is good only for
    ranking. A tidy one has no needless actions.
    """
    study = iterate.study
    due = group_by_period(case for case in study.outages if case in cases and case not in iterate.verdicts)
    settings = {period: iterate.make_setting(period, is_rough=is_rough, is_tidy=is_tidy) for period in due}
    work = [(settings[period], [_make_request(iterate, case) for case in own]) for period, own in due.items()]
    new, blackouts = dict[Case, Verdict](), set(iterate.blackouts)
    with search.journal.time_module("security_analysis_s", new.values()):
        for (period, own), verdicts in zip(due.items(), analyse_periods(search.workers, work), strict=True):
            new |= zip(own, verdicts, strict=True)
            setting, outages = settings[period], [new[case].switched or study.outages[case] for case in own]
            lost = find_lost_power(setting.grid, setting.point.dispatch, outages, study.options.max_lost_load_mw)
            blackouts.update(own[k] for k in np.flatnonzero(lost.blackout))
    known = {**iterate.verdicts, **new}
    checked = replace(
        iterate,
        verdicts={case: known[case] for case in study.outages if case in known},
        blackouts=frozenset(blackouts),
        latest_verdicts={**iterate.latest_verdicts, **new},
    )
    return tolerate_cheap_overloads(search, checked)


def check_outages_at_risk(search: Search, iterate: Iterate) -> Iterate:
    """Check every outage, or where a sweep is dear those on the watch list."""
    if search.effort.checks_every_outage:
        return check_outages(search, iterate, iterate.study.outages)
    if iterate.is_survey_due or len(iterate.latest_verdicts) < len(iterate.study.outages):
        iterate = survey_outages(search, iterate)
    return check_outages(search, iterate, _draw_up_watch_list(search, iterate))


def survey_outages(search: Search, iterate: Iterate) -> Iterate:
    """Renew the latest verdicts by rough power flows, which tell the watch list what is at risk.

    An outage keeps its last verdict if its strain there shows it to be harmless here too.
    """
    if search.effort.checks_every_outage:
        return iterate
    due = iterate.study.outages.keys() - iterate.latest_verdicts.keys()
    for period, cases in group_by_period(iterate.latest_verdicts.keys() - iterate.given_up).items():
        outages = [iterate.study.outages[case] for case in cases]
        diverted = find_diverted_power(iterate.study.grids[period], iterate.optimum.points[period], outages)
        for case, power in zip(cases, diverted.tolist(), strict=True):
            if iterate.latest_verdicts[case].strain.predict(power) > search.tuning.harmless_strain:
                due.add(case)
    surveyed = check_outages(search, iterate, due, is_rough=True)
    return replace(iterate, latest_verdicts=surveyed.latest_verdicts, is_survey_due=False)


def _draw_up_watch_list(search: Search, iterate: Iterate) -> set[Case]:
    """List the outages at risk among those that are not given up.

    They are active, were screened or taken back, broke a local limit, or came nearest to some kind of limit.
    """
    watched = iterate.active_outages | search.rules.candidates | (iterate.findings.keys() - iterate.given_up)
    latest = {case: verdict for case, verdict in iterate.latest_verdicts.items() if case not in iterate.given_up}
    for case, verdict in latest.items():
        if not verdict.within_limits:
            broken = verdict.lasting.violations.limit
            if not len(broken) or iterate.get_limits(case).is_local(broken).any():
                watched.add(case)
    measured = [case for case, verdict in latest.items() if len(verdict.untouched.nearness)]
    for period, cases in group_by_period(measured).items():
        by_kind = np.transpose([latest[case].untouched.nearness for case in cases])
        for kind, nearness in zip(iterate.study.grids[period].limits.kinds, by_kind, strict=True):
            count = search.tuning.watched_local if kind.is_local else search.tuning.watched_global
            watched.update(cases[k] for k in largest(nearness, count))
    return watched


def _make_request(iterate: Iterate, case: Case) -> Request:
    """Ask for an outage's verdict, with the limits that the NLP monitors and the actions that may do again."""
    lasting = iterate.models.get(StateKey(case, Role.OUTAGE), StateModel())
    short_term = iterate.models.get(StateKey(case, Role.SHORT_TERM), StateModel())
    latest = iterate.latest_verdicts.get(case, Verdict(converged=False))
    return Request(
        outage=iterate.study.outages[case],
        probes=lasting.limits,
        short_term_probes=short_term.limits,
        proposal=lasting.proposed_actions,
        is_given_up=case in iterate.given_up,
        switched=latest.switched,
        earlier=latest.actions if latest.within_limits and not latest.switched else None,
        paid=iterate.optimum.paid_overloads.get(case),
    )
