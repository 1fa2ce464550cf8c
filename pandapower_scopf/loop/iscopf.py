"""The iterative SCOPF with network compression, and the order in which its aims are pursued."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.study import Case, StateKey, Study, by_step
from pandapower_scopf.loop import rounding, triage, warm_start
from pandapower_scopf.loop import tuning as tunings
from pandapower_scopf.loop.optimiser import in_balance, optimise_base
from pandapower_scopf.loop.position import Finding, Model, Position
from pandapower_scopf.loop.rounds import confirmed, descend, is_settled, learnt, settled
from pandapower_scopf.loop.run import Run
from pandapower_scopf.loop.step import moved, problem_at, select
from pandapower_scopf.loop.verify import checked, score, surveyed, verified
from pandapower_scopf.nlp.master import Master
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.start import cold_start
from pandapower_scopf.progress import Progress
from pandapower_scopf.security.shedding import shed_load
from pandapower_scopf.security.verdict import Request


@dataclass(frozen=True)
class Outcome:
    """The answer, and what a warm start takes over."""

    position: Position
    scale: float  # of the objective in the NLP
    findings: Mapping[Case, Finding]  # of the failing outages, but for blackouts
    rounds: list[dict[str, float]]
    relaxed: Sequence[float]  # each time step's objective before the round-off
    stopped_by: str
    is_unshed: bool  # the time ran out before load shedding was tried in full

    def without_failing_outages(self) -> "Outcome":
        """Return a warm start that knows nothing of the outages that failed, for a study that treats them anew."""
        at, failing = self.position, {*self.position.failing, *self.position.given_up}
        position = replace(
            at,
            verdicts={case: verdict for case, verdict in at.verdicts.items() if case not in failing},
            latest={case: verdict for case, verdict in at.latest.items() if case not in failing},
            models={key: model for key, model in at.models.items() if key.case not in failing},
            given_up=frozenset(),
        )
        return replace(self, position=position)


def iscopf(study: Study, progress: Progress, deadline: float, warm: Outcome | None) -> Outcome:
    """The priorities are strict: as many secure outages as possible, then relief for the others, then the cost."""
    options, tuning, starts = study.options, tunings.TUNING, [cold_start(grid) for grid in study.grids]
    ends = deadline - tuning.shedding_share * (options.time_limit_s or 0.0) * options.load_shedding
    workers = Workers(options.n_jobs, progress)
    run = Run(Master.of(study, starts), workers, tuning, options.max_rounds, ends, triage.screen)

    if not (first := warm and warm_start.resumed(run, study, warm.position)):
        optimum = optimise_base(replace(run, deadline=np.inf), starts)
        first = Position(study, optimum, prices=run.master.move_prices(optimum))
    elif not run.sweeps(first):  # the earlier run has made the uncertain attempts
        run = replace(run, tuning=replace(tuning, spare_variables=0))
    mild = settled(run, learnt(run, verified(run, first)), None if run.affords(first) else tuning.mild_rounds)
    chosen = triage.offered_again(run, mild) if mild.given_up and run.goes_on() else mild  # they may just be dear
    strict = replace(triage.afresh(run, chosen), is_draft=not (first.strictness or run.affords(first)))
    continuous = _polished(run, settled(run, strict))
    relaxed, best = [base.objective for base in continuous.optimum.bases], _answer(run, continuous)
    best = best if best.optimum is continuous.optimum else _polished(run, best)
    best = _answer(run, _relieved(run, best))
    if warm and (earlier := warm_start.safer_earlier(run, best, warm.position)):
        best, relaxed = earlier, list(warm.relaxed)
        run.journal.stopped_by = run.journal.stopped_by.replace("converged", "warm_start")
    tidy = {case: verdict for case, verdict in best.verdicts.items() if not verdict.is_untidy}
    best, is_unshed = _shed(run, checked(run, replace(best, verdicts=tidy), study.outages, is_tidy=True), deadline)

    stopped_by, findings = "time_limit_s" if is_unshed else run.journal.stopped_by, triage.diagnosed(run, best)
    relaxed = relaxed if continuous.is_relaxed else [base.objective for base in best.optimum.bases]
    *rounds, last = run.journal.rounds
    rounds.append({name: amount + run.journal.row[name] for name, amount in last.items()})
    return Outcome(best, run.master.scale, findings, rounds, relaxed, stopped_by, is_unshed)


def _polished(run: Run, best: Position) -> Position:
    """Damping and cuts may have held the dispatch short of the optimum. Where going without fails, go less far."""
    is_held = best.optimum.states or run.master.needs_damping
    dampings = [] if not is_held else list(run.tuning.polish_damping) if run.affords(best) else [1.0] * best.is_draft
    best = surveyed(run, best) if dampings and run.goes_on() else best
    while dampings and is_settled(run, best) and run.goes_on():
        start, first = triage.afresh(run, best), len(run.journal.rounds)
        models = {key: _refined(run, best, key, model) for key, model in start.models.items()}
        end = descend(run, replace(start, damping=dampings[0], models=models), rival=None if best.is_draft else best)
        gains = [best.optimum.objective - row["objective"] for row in run.journal.rounds[first:]]
        is_better = best.is_draft or (is_settled(run, end) and score(end) < score(best))
        best, dampings = (end, dampings) if is_better else (best, dampings[1:])
        if not run.affords(best) or (max(gains, default=0.0) < 2 * run.accuracy(best) and len(gains) != 1):
            break
    return best if best.is_relaxed else confirmed(run, replace(best, is_draft=False))


def _refined(run: Run, at: Position, key: StateKey, model: Model) -> Model:
    """An equivalent's slopes by distant controls are a little off, which shifts the optimum. A larger region helps."""
    stake = model.price @ at.limits(key.case).typical_miss(model.limits) * run.master.scale
    return model._replace(cuts=(), level=model.level + int(stake > run.accuracy(at)))


def _relieved(run: Run, best: Position) -> Position:
    """Let the failing outages buy relief, unless that makes another fail."""
    options, tuning = best.study.options, run.tuning
    cases = [case for case in best.failing if best.verdicts[case].lasting.extremes.min_vm_pu > tuning.collapse_vm_pu]
    relief = {case: tuning.relief_penalties[options.load_shedding] for case in cases if case in best.given_up}
    if (options.on_insecure == "set_aside" and not options.load_shedding) or not relief or not run.goes_on():
        return best
    start = replace(triage.afresh(run, best), strictness=2, relief=relief, models=best.pursued)
    end = confirmed(run, descend(run, select(run, start, relief, options.selection)))
    return end if end.complete and end.optimum.is_dispatch and score(end) < score(best) else best


def _answer(run: Run, best: Position) -> Position:
    """`best`, unless another round proves better once it is finished. So no cap can beat a longer run."""
    contenders, run.journal.contenders = sorted([best, *reversed(run.journal.contenders)], key=score), []
    found = best if best.complete and best.optimum.is_dispatch and not best.is_relaxed else None
    for at in sorted(contenders, key=lambda at: at is not best or bool(best.open)):  # a draft's score flatters
        if found and score(at) < score(found) and not run.is_late:
            at = checked(run, at, best.findings.keys() | set(found.failing))  # most often, these end its hope
        failing, is_plain, cost = score(at)
        hope = failing, is_plain, cost + at.is_relaxed * run.tuning.acceptable_loss * abs(cost)
        if found and (hope >= score(found) or run.is_late or (at.is_relaxed and not run.affords(at))):
            continue
        if finished := _finished(run, at.with_findings(best.findings)):
            found = min(found or finished, finished, key=score)
    if not found:
        raise NotConverged("Ipopt found no dispatch that is in balance near any of its rough solutions.")
    traded = set(found.failing).difference(found.given_up, best.failing)  # an earlier round's, for those of `best`
    found = found.noting(traded, blockers=tuple(best.failing), was_offered=run.journal.stopped_by == "converged")
    return replace(found, given_up=frozenset(found.failing) - found.blackouts, is_draft=False)


def _finished(run: Run, at: Position) -> Position | None:
    """On whole steps, in balance, and checked in full."""
    if at.is_relaxed:
        at = checked(run, at, {key.case for key in at.pursued})
        at = replace(triage.afresh(run, at), strictness=1 + run.affords(at), damping=at.damping)
        at = moved(run, at, rounding.round_off(run, problem_at(run, at), at.optimum))
        at = confirmed(run, learnt(run, verified(run, at))) if run.goes_on() else at
    if not at.optimum.is_dispatch:
        if not (near := in_balance(run, at.optimum)):
            return None
        at = moved(run, at, near)
    return checked(run, at, at.study.outages)


def _shed(run: Run, at: Position, deadline: float) -> tuple[Position, bool]:
    """With the failing outages that load shedding secures, and whether the time ran out for the others."""
    verdicts, is_late = dict(at.verdicts), False
    for step, cases in by_step(at.failing if at.study.options.load_shedding else []):
        requests = [Request(at.study.outages[case], switched=at.verdicts[case].switched) for case in cases]
        with run.journal.timing("pcopf_s"):
            found, is_late = shed_load(run.workers, at.setting(step), requests, deadline)
        verdicts |= {case: verdict for case, verdict in zip(cases, found, strict=True) if verdict}
    blackouts = frozenset(case for case in at.blackouts if verdicts[case] is at.verdicts[case])
    at = replace(at, verdicts=verdicts, blackouts=blackouts)
    return at, is_late and bool(at.failing)
