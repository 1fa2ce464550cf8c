"""What a run takes over from an earlier one."""

from __future__ import annotations

import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.modules import Modules
from pandapower_scopf.loop.outcome import Outcome
from pandapower_scopf.loop.selection import Concession, Selection
from pandapower_scopf.loop.states import Role, State
from pandapower_scopf.loop.study import Study
from pandapower_scopf.nlp.master import Problem
from pandapower_scopf.powerflow import start


def resume(modules: Modules, selection: Selection, warm: Outcome) -> Assessment | None:
    """Take over the states and limits, and anchor them at the earlier dispatch under the present loads."""
    study, earlier = modules.study, warm.assessment.optimum
    bounds = study.grid.limits.bounds
    modules.master.flow_limits = warm.flow_limits[np.isfinite(bounds[Stage.NORMAL, warm.flow_limits])]
    if not (anchor := start.warm_start(study.grid, warm.study.grid, earlier.point)):
        return None

    def carried(state: State, role: Role) -> State:
        state = copy.deepcopy(state)
        state.monitor_only(state.limits[np.isfinite(bounds[role.stage, state.limits])])
        actions = state.proposal.within(study.grid.reach) if state.proposal else None
        return replace(state, missed_rounds=0, proposal=actions, rests=False)

    for (name, role), state in warm.selection.states.items():
        if name in study.outages and name not in warm.failures:
            selection.states[name, role] = carried(state, role)
    for name in warm.failures.keys() & warm.selection.record.keys() & study.outages.keys():
        record = warm.selection.record[name]
        # Each is judged again, since the net may have changed.
        states = {role: carried(state, role) for role, state in record.states.items()}
        selection.record[name] = Concession(
            states, record.limit, fails_alone=record.fails_alone or None, in_doubt=bool(record.fails_alone)
        )
        selection.conceded.add(name)
    selection.penalty = warm.selection.penalty
    modules.checker.latest = {name: v for name, v in warm.assessment.verdicts.items() if name in study.outages}
    return Assessment(study, replace(earlier, point=anchor, problem=Problem.relaxed(anchor)), {})


def safer_earlier(modules: Modules, found: Assessment, warm: Outcome) -> Assessment | None:
    """The earlier dispatch under the present outages, if the net is unchanged and fewer of them fail there."""
    study, earlier = modules.study, warm.assessment
    if sum(name in study.outages for name in earlier.failing) >= len(found.failing):
        return None
    if not _same(_base_problem(study), _base_problem(warm.study)):
        return None
    optimum = earlier.optimum
    kept = [key for key in optimum.problem.states if _same(study.outages.get(key[0]), warm.study.outages[key[0]])]
    problem = replace(optimum.problem, states={key: optimum.problem.states[key] for key in kept})
    optimum = replace(optimum, problem=problem, forecasts={key: optimum.forecasts[key] for key in kept})
    proposals = {(name, Role.OUTAGE): State(proposal=v.actions) for name, v in earlier.verdicts.items() if v.acts}
    modules.checker.latest |= {name: v for name, v in earlier.verdicts.items() if name in study.outages}
    repeated = modules.analyse(optimum, Selection(study, proposals), study.outages)
    return repeated if len(repeated.failing) < len(found.failing) else None


def _base_problem(study: Study) -> tuple[Any, ...]:
    return study.grid, study.costs, study.options.objective, study.options.discrete


def _same(one: Any, other: Any) -> bool:
    """Equality of nested dataclasses and arrays, in which NaN equals NaN."""
    if type(one) is not type(other):
        return False
    if is_dataclass(one):
        return all(_same(getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    if isinstance(one, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return np.array_equal(one, other, equal_nan=np.asarray(one).dtype.kind in "fc")
