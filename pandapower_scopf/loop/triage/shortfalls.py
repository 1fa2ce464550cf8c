"""Noting what failing outages leave violated with every control serving them alone."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain

from pandapower_scopf.grid.overloads import allow_any_overload
from pandapower_scopf.grid.study import Case, group_by_name
from pandapower_scopf.loop.iterate import Iterate
from pandapower_scopf.loop.search import Search
from pandapower_scopf.nlp.diagnosis.shortfall import Diagnosis, Failing, find_shortfalls


def add_shortfalls(search: Search, iterate: Iterate, failing: Iterable[Case]) -> Iterate:
    """Note the shortfall of each of these outages, unless it is known. The dispatch hardly bears on it."""
    unknown = [case for case in failing if iterate.get_finding(case).shortfall is None]
    if not unknown:
        return iterate
    diagnoses = {period: _prepare(search, iterate, period) for period in {case.period for case in unknown}}
    by_outage = group_by_name(unknown).values()
    series = [
        [Failing(case.period, iterate.study.outages[case], iterate.verdicts[case]) for case in own] for own in by_outage
    ]
    with search.journal.time_module("filter_s"):
        shortfalls = find_shortfalls(search.workers, diagnoses, series)
    pairs = zip(chain(*by_outage), chain(*shortfalls), strict=True)
    return iterate.add_findings({case: iterate.get_finding(case)._replace(shortfall=own) for case, own in pairs})


def _prepare(search: Search, iterate: Iterate, period: int) -> Diagnosis:
    grid = iterate.study.grids[period]
    return Diagnosis(
        grid=allow_any_overload(grid) if iterate.study.options.overload_price else grid,
        point=iterate.optimum.points[period],
        region_nodes=search.tuning.district_nodes,
        ipopt_options=search.master.ipopt_options,
    )
