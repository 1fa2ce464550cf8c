"""What a run takes over from an earlier one."""

from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.arrays import is_same
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.study import Study
from pandapower_scopf.loop.position import Finding, Position
from pandapower_scopf.loop.run import Run
from pandapower_scopf.loop.step import propose
from pandapower_scopf.loop.verify import checked
from pandapower_scopf.nlp.problem import Problem
from pandapower_scopf.powerflow.start import warm_start


def resumed(run: Run, study: Study, warm: Position) -> Position | None:
    """The first dispatch, from the earlier states and limits, anchored at the earlier dispatch under today's loads."""
    grids, earlier, models = study.grids, warm.optimum, {}
    anchors = list(filter(None, map(warm_start, grids, warm.study.grids, earlier.points)))
    is_alike = all(is_same(a.limits.starts, b.limits.starts) for a, b in zip(grids, warm.study.grids, strict=False))
    lacks_prices = any(grid.levers.switchable and not own for grid, own in zip(grids, warm.prices, strict=False))
    if len(anchors) < len(grids) or not is_alike or lacks_prices:
        return None
    at = _carried(study, warm)
    for key, model in at.models.items():
        grid = grids[key.step]
        model = model.monitoring(model.limits[np.isfinite(grid.limits.bounds[key.role.stage, model.limits])])
        models[key] = model._replace(misses=0, cuts=(), proposal=model.proposal and model.proposal.within(grid.reach))
    known = zip(grids, earlier.problem.flow_limits, strict=True)
    problem = Problem.relaxed(anchors, [own[np.isfinite(grid.limits.bounds[Stage.NORMAL, own])] for grid, own in known])
    bases = [replace(base, point=anchor) for base, anchor in zip(earlier.bases, anchors, strict=True)]
    optimum = replace(earlier, problem=problem, bases=bases)
    same = {case: warm.finding(case) for case in at.given_up if study.outages.keys() >= {*warm.finding(case).blockers}}
    findings = {c: Finding(f.limit, f.blockers, in_vain_at=f.in_vain_at or warm.worst(c)[0]) for c, f in same.items()}
    at = replace(at, optimum=optimum, models=models, findings=findings, relief={}, damping=0.0)
    first = propose(run, checked(run, at, {key.case for key in at.pursued}))
    return replace(first, is_draft=True) if first.optimum.feasible else None


def safer_earlier(run: Run, found: Position, warm: Position) -> Position | None:
    """The earlier dispatch under the present outages, if the net is unchanged and fewer of them fail there."""
    outages = found.study.outages
    if sum(case in outages for case in warm.failing) >= len(found.failing) or not found.study.is_like(warm.study):
        return None
    unchanged = {case for case, outage in warm.study.outages.items() if is_same(outages.get(case), outage)}
    optimum = replace(warm.optimum, states={key: s for key, s in warm.optimum.states.items() if key.case in unchanged})
    earlier = checked(run, replace(_carried(found.study, warm), optimum=optimum, findings=found.findings), outages)
    return earlier if len(earlier.failing) < len(found.failing) else None


def _carried(study: Study, warm: Position) -> Position:
    """Unverified, and with only what it knows of this study's outages."""
    latest = {case: verdict for case, verdict in warm.latest.items() if case in study.outages}
    models = {key: model for key, model in warm.models.items() if key.case in study.outages}
    at = replace(warm, study=study, verdicts={}, blackouts=frozenset(), latest=latest, models=models)
    return replace(at, given_up=warm.given_up.intersection(warm.failing, study.outages))
