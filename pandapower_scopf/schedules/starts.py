"""A warm start for a window, from time steps that were solved before."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pandapower_scopf.grid.study import Case, StateKey, Study
from pandapower_scopf.loop.iscopf import Outcome
from pandapower_scopf.loop.position import Finding, Model
from pandapower_scopf.nlp.problem import Problem
from pandapower_scopf.nlp.solver.ipopt import PrimalDual
from pandapower_scopf.results.instant import Instant
from pandapower_scopf.security.verdict import Verdict


def start_from(sources: Sequence[Instant]) -> Outcome:
    """As if one run had solved these, as its time steps."""
    first = sources[0].outcome
    if [(each.outcome is first, each.step) for each in sources] == [(True, k) for k in range(len(first.relaxed))]:
        return first
    models, verdicts = dict[StateKey, Model](), dict[Case, Verdict]()
    findings, given_up = dict[Case, Finding](), set[Case]()
    for step, source in enumerate(sources):
        at = source.outcome.position
        renamed = {Case(source.step, name): Case(step, name) for name in source.period.outages}
        models |= {StateKey(renamed[case], role): model for (case, role), model in at.models.items() if case in renamed}
        verdicts |= {new: at.verdicts[old] for old, new in renamed.items()}
        findings |= {new: at.findings[old] for old, new in renamed.items() if old in at.findings}
        given_up |= {new for old, new in renamed.items() if old in at.given_up}
    bases, flow_limits = (
        [each.base for each in sources],
        [each.outcome.position.optimum.problem.flow_limits[each.step] for each in sources],
    )
    problem = Problem.relaxed([base.point for base in bases], flow_limits)
    position = replace(
        first.position,
        study=Study([each.period for each in sources], sources[0].options),
        optimum=replace(first.position.optimum, problem=problem, bases=bases, states={}, primal_dual=PrimalDual()),
        verdicts=verdicts,
        blackouts=frozenset(),
        latest=verdicts,
        models=models,
        given_up=frozenset(given_up),
        findings=findings,
        prices=[each.outcome.position.prices[each.step] for each in sources],
    )
    return replace(first, position=position)
