"""Cutting a feasibility subproblem out of the whole study: one period, and on a large grid one district."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compression.neighbourhood import enclosing_nodes
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.study import Case, Period, StateKey, Study
from pandapower_scopf.loop.acceptance import require_proximal
from pandapower_scopf.loop.iterate import NO_LIMIT, Iterate, StateModel
from pandapower_scopf.loop.rules import Effort, Rules, choose_effort, make_subproblem_rules
from pandapower_scopf.loop.search import Search
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.nlp.model.coupling import Coupling, LinkReport
from pandapower_scopf.nlp.model.objective import Objective, no_objective
from pandapower_scopf.nlp.problem import Problem
from pandapower_scopf.nlp.solver.ipopt import PrimalDual
from pandapower_scopf.tuning.nlp import REGION_CENTRES


class Subproblem(NamedTuple):
    """A small study of its own, whose only period has the number 0."""

    master: Master
    start: Iterate
    rules: Rules
    effort: Effort
    period: int  # in the whole study
    whole_limits: Array  # by limit: its number in the whole grid

    def covers_all_limits_of(self, grid: Grid) -> bool:
        return len(self.whole_limits) == grid.limits.bounds.shape[1]


class _Part(NamedTuple):
    """What a subproblem takes over of one period: all of its grid, or a district."""

    grid: Grid
    objective: Objective
    point: Point
    outages: Mapping[str, Outage]
    models: Mapping[StateKey, StateModel]
    whole_limits: Array
    primal_dual: PrimalDual
    coupling: Coupling | None = None


def find_region(search: Search, iterate: Iterate, case: Case) -> Array:
    """Return a mask of the nodes around the outage and its worst limits, or of all where a district will not do."""
    grid, defeating = iterate.study.grids[case.period], iterate.get_finding(case).limit
    most_nodes = search.tuning.district_nodes
    if grid.levers.switchable or not iterate.is_local(case, defeating) or grid.intact.n_nodes <= most_nodes:
        return grid.intact.live
    centres = iterate.latest_verdicts[case].lasting.violations.worst(grid.limits, REGION_CENTRES)
    if defeating != NO_LIMIT:
        centres = np.append(centres, defeating)
    return enclosing_nodes(grid, iterate.study.outages[case], centres[grid.limits.is_local(centres)], most_nodes)


def set_up_subproblem(
    search: Search, iterate: Iterate, candidates: Sequence[Case], nodes: Array, others: Collection[Case]
) -> Subproblem:
    """Set up the study of the `candidates`, all of one period, beside some `others` and within a mask of `nodes`."""
    period, whole, tuning = candidates[0].period, iterate.optimum, search.tuning
    part = _take_period(search, iterate, period, {*candidates, *others})
    if not (nodes == part.grid.intact.live).all():
        part = _cut_to_district(part, nodes, candidates)

    study = Study([Period(part.grid, iterate.study.periods[period].costs, part.outages)], iterate.study.options)
    flow_limits = np.flatnonzero(np.isin(part.whole_limits, whole.problem.flow_limits[period]))
    optimum = replace(
        whole,
        problem=Problem.of_intact_grids([part.point], [flow_limits]),
        bases=[replace(whole.bases[period], point=part.point)],
        states={},
        paid_overloads={},
        primal_dual=part.primal_dual,
        links=LinkReport(),
    )
    own_models = {key: model for key, model in part.models.items() if key.case.name in part.outages}
    start = Iterate(
        study,
        optimum,
        models={key.move_to(0): model._replace(n_misses=0) for key, model in own_models.items()},
        proximal=require_proximal(tuning.proximal_rise),
        move_prices=iterate.move_prices[period : period + 1],
    )
    return Subproblem(
        master=replace(search.master, grids=[part.grid], objectives=[part.objective], coupling=part.coupling),
        start=start,
        rules=make_subproblem_rules(tuning, [case.move_to(0) for case in candidates]),
        effort=choose_effort(study, tuning),
        period=period,
        whole_limits=part.whole_limits,
    )


def _take_period(search: Search, iterate: Iterate, period: int, cases: Collection[Case]) -> _Part:
    """Return one period's whole grid with these of its outages."""
    study, optimum = iterate.study, iterate.optimum
    grid = study.grids[period]
    return _Part(
        grid=grid,
        objective=search.master.objectives[period],
        point=optimum.points[period],
        outages={name: each for name, each in study.periods[period].outages.items() if Case(period, name) in cases},
        models={key: model for key, model in iterate.models.items() if key.period == period},
        whole_limits=np.arange(grid.limits.bounds.shape[1]),
        primal_dual=optimum.primal_dual if len(study.periods) == 1 else PrimalDual(),
        coupling=study.coupling.isolate(period, optimum.points) if study.coupling else None,
    )


def _cut_to_district(whole: _Part, nodes: Array, candidates: Sequence[Case]) -> _Part:
    """Return the district's part, or the whole grid's if the district cannot hold one of the candidates."""
    district = District(whole.grid, whole.point, nodes)
    if not all(district.outage(whole.outages[case.name]) for case in candidates):
        return whole
    return _Part(
        grid=district.grid,
        objective=no_objective(district.grid),
        point=district.point,
        outages={name: own for name, outage in whole.outages.items() if (own := district.outage(outage))},
        models={
            key: StateModel(region_level=model.region_level).monitor(district.find_own_limits(model.limits))
            for key, model in whole.models.items()
        },
        whole_limits=district.limits,
        primal_dual=PrimalDual(),
    )
