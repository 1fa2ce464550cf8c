"""The security analysis, and the one place where its power flows accept or reject a step."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.arrays import largest
from pandapower_scopf.grid.model import NO_ACTIONS
from pandapower_scopf.grid.study import Case, Role, StateKey, by_step
from pandapower_scopf.loop.conflicts import left_violated
from pandapower_scopf.loop.position import Model, Position
from pandapower_scopf.loop.run import Run
from pandapower_scopf.security.analysis import analyse_periods
from pandapower_scopf.security.cuts import Watched, cuts_at
from pandapower_scopf.security.losses import lost_power
from pandapower_scopf.security.verdict import Request, Verdict


def checked(run: Run, at: Position, cases: Collection[Case], is_rough: bool = False, is_tidy: bool = False) -> Position:
    """With the power flows of those outages that it lacks, and in corrective mode their post-contingency OPF."""
    study, found, blackouts = at.study, dict[Case, Verdict](), set(at.blackouts)
    due = by_step(case for case in study.outages if case in cases and case not in at.verdicts)
    work = [(at.setting(step, is_rough, is_tidy), [_request(at, case) for case in own]) for step, own in due]
    with run.journal.timing("security_analysis_s", found.values()):
        for (_, own), (setting, _), analysed in zip(due, work, analyse_periods(run.workers, work), strict=True):
            found |= zip(own, analysed, strict=True)
            outages = [found[case].switched or study.outages[case] for case in own]
            lost = lost_power(setting.grid, setting.point.dispatch, outages, study.options.max_lost_load_mw)
            blackouts.update(own[k] for k in np.flatnonzero(lost.blackout))
    verdicts = {case: verdict for case in study.outages if (verdict := found.get(case) or at.verdicts.get(case))}
    return replace(at, verdicts=verdicts, blackouts=frozenset(blackouts), latest={**at.latest, **found})


def surveyed(run: Run, at: Position) -> Position:
    """With a rough look at the other outages, which only tells what to watch."""
    wanted = () if run.sweeps(at) else at.study.outages.keys() - (at.given_up & at.latest.keys())
    return replace(at, latest=checked(run, at, wanted, is_rough=True).latest)


def verified(run: Run, trial: Position) -> Position:
    """The power flows of the outages at risk. A state that has missed gets tangents to what it broke."""
    trial = surveyed(run, trial) if len(trial.latest) < len(trial.study.outages) else trial
    trial = checked(run, trial, _watch_list(run, trial))
    learnt = {key: _observed(run, trial, key) for key in trial.optimum.states if key in trial.pursued}
    missed = [key for key, model in learnt.items() if model.has_missed and key.role is not Role.RESTORATION]
    for step, keys in by_step(missed):
        broken = [worst_of(trial, key, run.tuning.new_cuts) for key in keys]
        with run.journal.timing("compression_s"):
            found = cuts_at(run.workers, trial.setting(step), broken)
        for key, cuts in zip(keys, found, strict=True):
            learnt[key] = learnt[key]._replace(cuts=(cuts, *learnt[key].cuts[1:]))
    return replace(trial, models={**trial.models, **learnt})


def accepted(run: Run, at: Position, trial: Position) -> Position:
    """`trial`, unless its violations cost more than it gains. Then `at`, with a shorter step and what was learnt."""
    tuning, (heavier, lighter, idle), problem = run.tuning, run.tuning.damping_steps, trial.optimum.problem
    foreseen = {case: rest.severity for case, rest in left_violated(trial).items()}
    compared = at.verdicts.keys() - trial.given_up
    was, now = (
        np.sum([max(each.worst(case)[0] - foreseen.get(case, 0.0), 0.0) for case in each.open if case in compared])
        for each in (at, trial)
    )
    gain = (at.optimum.objective - trial.optimum.objective) * problem.cost_weight / run.master.scale
    gain += tuning.penalties[0] * (tuning.setback * max(was, tuning.doubt) - now)
    # After an outage has been given up, the old dispatch is no fair rival.
    is_rival, damping = was > 0 and at.optimum.states.keys() <= at.pursued.keys(), max(trial.damping, 1.0)
    if is_rival and now > 0 and gain < 0 and damping < tuning.heaviest_damping:
        problem = replace(at.optimum.problem, flow_limits=problem.flow_limits)
        back = replace(trial, optimum=replace(at.optimum, problem=problem), verdicts=at.verdicts)
        return replace(back, blackouts=at.blackouts, damping=damping * heavier)
    if missed := {key.step for key, model in trial.pursued.items() if model.has_missed}:  # dear rounds must end
        is_idle = abs(at.optimum.objective - trial.optimum.objective) < run.accuracy(trial)
        growth = 1.0 if run.affords(trial) else idle if is_idle else 2 ** (len(missed) / len(trial.study.grids))
        return replace(trial, damping=min(growth * damping, max(damping, tuning.heaviest_damping)))
    return trial if problem.damping is None else replace(trial, damping=max(damping * lighter, 1.0))


def score(at: Position) -> tuple[int, bool, float]:
    """The lower the better. Of the outages that are not checked, those that were given up count as failing."""
    failing = len({*at.failing, *(at.given_up - at.verdicts.keys())})
    return failing, not at.relief, at.optimum.merit if at.relief else at.optimum.objective


def _watch_list(run: Run, at: Position) -> Collection[Case]:
    """Of the pursued outages: those in the NLP, once in doubt, beyond a local limit, or nearest to each kind."""
    if run.sweeps(at):
        return at.study.outages
    watched = {key.case for key in at.pursued} | at.offered | (at.findings.keys() - at.given_up)
    latest = {case: verdict for case, verdict in at.latest.items() if case not in at.given_up}
    broken = {case: verdict.lasting.violations.limit for case, verdict in latest.items() if not verdict.within_limits}
    watched.update(case for case, limit in broken.items() if not len(limit) or at.limits(case).is_local(limit).any())
    for step, own in by_step(case for case, verdict in latest.items() if len(verdict.untouched.nearness)):
        by_kind = np.transpose([latest[case].untouched.nearness for case in own])
        for kind, nearness in zip(at.study.grids[step].limits.kinds, by_kind, strict=True):
            watched.update(own[k] for k in largest(nearness, run.tuning.watched[kind.is_local]))
    return watched


def _request(at: Position, case: Case) -> Request:
    outage, short_term = (at.models.get(StateKey(case, role), Model()) for role in (Role.OUTAGE, Role.SHORT_TERM))
    latest = at.latest.get(case, Verdict(converged=False))
    earlier = latest.actions if latest.within_limits and not latest.switched else None
    probes = outage.limits, short_term.limits
    return Request(at.study.outages[case], *probes, outage.proposal, case in at.given_up, latest.switched, earlier)


def worst_of(at: Position, key: StateKey, count: int) -> Watched:
    verdict, outage = at.verdicts[key.case], at.study.outages[key.case]
    after = (verdict.switched or outage, verdict.actions) if key.role is Role.OUTAGE else (outage, NO_ACTIONS)
    return Watched(*after, key.role.stage, at.reading(key).violations.worst(at.limits(key.case), count))


def _observed(run: Run, at: Position, key: StateKey) -> Model:
    """A missed limit gets a margin, and a state that keeps missing a larger region."""
    model, converged, state = at.models[key], at.verdicts[key.case].converged, at.optimum.states[key]
    model = model._replace(cuts=((), *model.cuts)[: run.tuning.kept_cuts])  # old ones would cut off the optimum
    if key.role is Role.RESTORATION:
        missed = not (converged or state.support)
        return model._replace(level=model.level + missed, misses=model.misses + 2 * missed, has_missed=missed)
    if not converged or key.case in at.given_up:
        return model._replace(has_missed=False)
    limits, actual, foreseen = at.limits(key.case), at.reading(key).probes, state.forecast.excess
    tolerance, usual, miss = limits.tolerance_of(model.limits), limits.typical_miss(model.limits), actual - foreseen
    broken = actual > np.where(foreseen > tolerance, foreseen + tolerance / 4, tolerance)
    margin = np.where(broken, np.clip(2 * miss, usual / 100, 2 * usual * (1 + model.misses)), model.margin)
    missed = any(broken)
    grows = missed and model.has_missed and model.misses >= run.tuning.misses_to_grow + bool(model.proposal)
    level = model.level + grows * run.tuning.growth[run.sweeps(at)]
    return model._replace(margin=margin, misses=model.misses + missed, has_missed=missed, level=level)
