"""Who is given up early, who is offered again, who makes way, and why each failing outage fails."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_scopf.grid.study import Case, Role, StateKey, by_step
from pandapower_scopf.loop.position import Finding, Model, Position
from pandapower_scopf.loop.run import Run
from pandapower_scopf.loop.step import entering, propose, select
from pandapower_scopf.loop.trials import trials
from pandapower_scopf.loop.verify import checked, verified, worst_of
from pandapower_scopf.nlp.diagnosis.shortfall import Job, has_freedom, shortfalls
from pandapower_scopf.security.cuts import Watched
from pandapower_scopf.security.linear_choice import Choice, LinearChoice


def screen(run: Run, at: Position) -> Position:
    """Of the outages that are about to enter the NLP, give up those that are far out and fail even on their own."""
    while new := [c for c, _ in entering(at, at.open, at.study.options.selection) if _is_suspect(run, at, c)]:
        at = tried_alone(run, at, list(dict.fromkeys(new)))
    return at


def _is_suspect(run: Run, at: Position, case: Case) -> bool:
    severity, limit = at.worst(case)
    is_far_out = severity > run.tuning.severe and at.is_local(case, limit) and not at.study.is_securable
    is_due = at.finding(case).fails_alone is None and not run.is_late
    return is_due and (is_far_out or not has_freedom(at.study.grids[case.step]))


def tried_alone(run: Run, at: Position, cases: Sequence[Case]) -> Position:
    """Those that fail as the only outage are given up."""
    due = [case for case in cases if at.finding(case).fails_alone is None]
    free = [case for case in due if has_freedom(at.study.grids[case.step])]
    lost = set(due).difference(free) | trials(run, at, free, alone=True).given_up.intersection(free)
    if run.is_late:
        return at
    return replace(at.noting(due, fails_alone=False).noting(lost, fails_alone=True), given_up=at.given_up | lost)


def offered_again(run: Run, at: Position) -> Position:
    """Offer the outages that were given up all together, and then those that a linear program expects to fit."""
    at = unburdened(checked(run, at, at.given_up))
    at = tried_alone(run, at, [case for case in at.failing if case in at.given_up])
    due = [c for c in _in_conflict(at) if not 0 < run.tuning.stall * at.finding(c).in_vain_at < at.worst(c)[0]]
    at, tried = _offered(run, at, due), set(due if len(due) == 1 else ())
    for step in range(len(at.study.grids)):
        in_vain = 0
        while in_vain < run.tuning.patience and run.affords(at) and run.goes_on():
            at = unburdened(checked(run, at, at.given_up))
            if not (due := [case for case in _in_conflict(at) if case.step == step and case not in tried]):
                break
            offered, released = _chosen(run, at, due)
            start = at.noting(released, fails_alone=False, was_offered=True, blockers=tuple(offered))
            end = _offered(run, replace(start, given_up=at.given_up.union(released)), offered)
            is_better = len(end.given_up) < len(at.given_up)
            if len(end.given_up) == len(at.given_up) and end.given_up != at.given_up:  # a trial is blind to cost
                new, old = (propose(run, replace(afresh(run, each), strictness=1, damping=0.0)) for each in (end, at))
                is_better = new.optimum.merit < old.optimum.merit
            at = end if is_better else at.with_findings({case: end.finding(case) for case in offered})
            in_vain, tried = in_vain + (not is_better), tried.union(offered)
    return at.noting(_in_conflict(at), was_offered=True) if run.affords(at) and run.goes_on() else at


def _chosen(run: Run, at: Position, due: Sequence[Case]) -> Choice:
    step, states = due[0].step, defaultdict[Case, list[Watched]](list)
    for key in dict.fromkeys([*at.pursued, *(StateKey(case, role) for case in due for role in Role)]):
        if key.step == step and key.role is not Role.RESTORATION:
            worst = worst_of(at, key, run.tuning.new_limits)
            states[key.case].append(worst._replace(limits=np.union1d(at.models.get(key, Model()).limits, worst.limits)))
    with run.journal.timing("filter_s"):
        return LinearChoice(at.setting(step), states).choose(due)


def _offered(run: Run, at: Position, cases: Sequence[Case]) -> Position:
    """With those pursued again that can be secured beside the others."""
    found = trials(run, at.noting(cases, was_offered=True, in_vain_at=0.0), cases, alone=False)
    if found.optimum is not at.optimum:
        found = unburdened(screen(run, verified(run, found)))
    return select(run, found, found.open, found.study.options.selection)


def afresh(run: Run, at: Position) -> Position:
    """Without the memory of misses, and with no more damping than the highest penalty needs."""
    models = {key: model._replace(misses=0, has_missed=False) for key, model in at.models.items()}
    damping = max(at.damping / run.tuning.damping_steps[0] ** 2, 1.0) * (at.strictness > 1)
    return replace(unburdened(at), models=models, strictness=max(at.strictness, 1), is_draft=False, damping=damping)


def unburdened(at: Position) -> Position:
    """An outage that was given up and holds all the same is pursued again."""
    return replace(at, given_up=at.given_up - (at.verdicts.keys() - at.failing))


def _in_conflict(at: Position) -> list[Case]:
    """The mildest first."""
    return sorted((c for c in at.failing if c in at.given_up and not at.finding(c).fails_alone), key=at.worst)


def diagnosed(run: Run, at: Position) -> dict[Case, Finding]:
    """Which failing outages fail on their own, and which of those do so with every control serving them alone."""
    failing = [case for case in at.failing if case not in at.blackouts]
    at = tried_alone(run, at, failing) if run.journal.stopped_by == "converged" else at
    found = {case: at.finding(case) for case in failing}
    due = [case for case, each in found.items() if each.fails_alone or (each.was_offered and not each.blockers)]
    for step, own in by_step(due):
        job = Job(at.study.grids[step], at.optimum.points[step], run.tuning.district_nodes, run.master.ipopt_options)
        with run.journal.timing("filter_s"):
            solved = shortfalls(run.workers, job, [(at.study.outages[case], at.verdicts[case]) for case in own])
        found |= {case: found[case]._replace(shortfall=each) for case, each in zip(own, solved, strict=True)}
    return found
