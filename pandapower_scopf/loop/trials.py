"""The one answer to whether outages can be secured beside others: the rounds, in their district and at any cost."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compression.neighbourhood import enclosing_nodes
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.study import Case, Period, Study
from pandapower_scopf.loop.conflicts import given_up
from pandapower_scopf.loop.position import Model, Position
from pandapower_scopf.loop.rounds import descend
from pandapower_scopf.loop.run import Run
from pandapower_scopf.loop.step import moved, select
from pandapower_scopf.loop.tuning import Tuning
from pandapower_scopf.loop.verify import checked
from pandapower_scopf.nlp.diagnosis.shortfall import CENTRES
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.nlp.model.objective import no_objective
from pandapower_scopf.nlp.problem import Problem
from pandapower_scopf.nlp.solver.ipopt import PrimalDual
from pandapower_scopf.nlp.time_links import Linked
from pandapower_scopf.parallel import Workers, from_shared_clock, to_shared_clock
from pandapower_scopf.progress import Progress


class Trial(NamedTuple):
    """A small study of its own, with one time step."""

    master: Master
    start: Position
    step: int  # in the whole study
    limits: Array  # the whole grid's number of each


def trials(run: Run, at: Position, cases: Sequence[Case], alone: bool) -> Position:
    """Offer each outage `alone`, or all together beside the pursued ones. Those that fail are given up."""
    regions, due = {case: _region(run, at, case) for case in cases}, []
    while regions:
        first, own = next(iter(regions.items()))
        near = [case for case, other in regions.items() if 2 * (own & other).sum() > max(own.sum(), other.sum())]
        group = [first] if alone else [case for case in near if case.step == first.step]
        due.append(_trial(run, at, group, np.any([regions.pop(case) for case in group], axis=0), alone))
    seconds = 0.1 + 1e-3 * min(run.tuning.district_nodes, at.study.grids[0].intact.n_nodes)
    with run.journal.timing("nlp_s"):
        found = run.workers.map("trials", _run, (run.tuning, to_shared_clock(run.deadline)), due, seconds)
    for trial, (end, iterations) in zip(due, found, strict=True):
        run.journal.row["iterations"] += iterations
        at = _adopted(run, at, trial, end)
    return at


def _region(run: Run, at: Position, case: Case) -> Array:
    """A mask of nodes: all, if the grid is no larger than a district or if the outage is not a local matter."""
    grid, limit, most = at.study.grids[case.step], at.finding(case).limit, run.tuning.district_nodes
    if grid.levers.switchable or not at.is_local(case, limit) or grid.intact.n_nodes <= most:
        return grid.intact.live
    worst = np.append(at.latest[case].lasting.violations.worst(grid.limits, CENTRES), limit)
    return enclosing_nodes(grid, at.study.outages[case], worst[(worst >= 0) & grid.limits.is_local(worst)], most)


def _trial(run: Run, at: Position, offered: Sequence[Case], nodes: Array, alone: bool) -> Trial:
    step, optimum = offered[0].step, at.optimum
    grid, objective, base = at.study.grids[step], run.master.objectives[step], optimum.bases[step]
    is_whole = (nodes == grid.intact.live).all()
    others = at.verdicts.keys() - at.given_up if is_whole else {key.case for key in at.pursued}
    cases = [case for case in at.study.outages if case in offered or (not alone and case in others)]
    outages = {case.name: at.study.outages[case] for case in cases if case.step == step}
    models = {key: model for key, model in at.models.items() if key.step == step}
    limits, primal_dual = (
        np.arange(grid.limits.bounds.shape[1]),
        optimum.primal_dual if len(optimum.bases) == 1 else PrimalDual(),
    )
    district = None if is_whole else District(grid, base.point, nodes)
    if district and all(district.outage(outages[case.name]) for case in offered):
        grid, objective, limits, primal_dual = district.grid, no_objective(district.grid), district.limits, PrimalDual()
        outages = {name: own for name, each in outages.items() if (own := district.outage(each))}
        models = {key: Model(level=m.level).monitoring(district.own_limits(m.limits)) for key, m in models.items()}
        base = replace(base, point=district.point)
    problem = Problem.relaxed([base.point], [np.flatnonzero(np.isin(limits, optimum.problem.flow_limits[step]))])
    start = Position(
        Study([Period(grid, at.study.periods[step].costs, outages)], at.study.options),
        replace(optimum, problem=problem, bases=[base], states={}, primal_dual=primal_dual, linked=Linked()),
        models={key.in_step(0): m._replace(misses=0) for key, m in models.items() if key.case.name in outages},
        offered=frozenset(case._replace(step=0) for case in offered),
        damping=run.tuning.damping_steps[0],
        prices=at.prices[step : step + 1],
    )
    return Trial(replace(run.master, grids=[grid], objectives=[objective], coupling=None), start, step, limits)


def _run(context: tuple[Tuning, float], due: Sequence[Trial]) -> list[tuple[Position, float]]:
    """Where each ends, and its iterations."""
    (tuning, deadline), found = context, []
    for master, at, _, _ in due:
        ends = from_shared_clock(deadline)
        run = Run(master, Workers(1, Progress(False)), tuning, np.inf, ends, lambda _, unscreened: unscreened)
        at = select(run, checked(run, at, at.study.outages), sorted(at.offered), "critical")
        at = descend(run, at, most=tuning.trial_rounds)
        at = given_up(run, at, {case: at.worst(case)[1] for case in at.open if case in at.offered})
        found.append((at, sum(row["iterations"] for row in run.journal.rounds)))
    return found


def _adopted(run: Run, at: Position, trial: Trial, end: Position) -> Position:
    """All outages of a trial are on an equal footing. Its choice stands unless it was in vain."""
    offered, lost = {case._replace(step=trial.step) for case in end.offered}, {}
    for inner, found in end.findings.items():
        case, others = inner._replace(step=trial.step), tuple(c._replace(step=trial.step) for c in found.blockers)
        limit = int(trial.limits[found.limit]) if found.limit >= 0 else -1
        lost[case] = at.finding(case)._replace(limit=limit, blockers=others, was_offered=True)
    if end.is_in_vain:
        for case in offered:
            own, displaced = lost.get(case, at.finding(case)), [other for other in lost if other not in offered]
            blockers = dict.fromkeys((*displaced, *own.blockers, *at.finding(case).blockers))
            at = at.with_findings({case: own._replace(blockers=tuple(blockers))})
        return replace(at, given_up=at.given_up | offered)
    at = replace(at.with_findings(lost), given_up=at.given_up - offered | lost.keys())
    if len(at.study.grids) == 1 and len(trial.limits) == at.study.grids[0].limits.bounds.shape[1]:
        rough = replace(end.optimum, problem=replace(end.optimum.problem, rough=True), states={})
        at = replace(moved(run, at, rough), strictness=1 + run.affords(at), damping=run.tuning.heaviest_damping)
        return replace(at, models={**at.models, **end.models})
    won = {key.in_step(trial.step): model for key, model in end.pursued.items() if key.case in end.offered}
    models = {key: Model(level=model.level).monitoring(trial.limits[model.limits]) for key, model in won.items()}
    return replace(at, models={**at.models, **models})
