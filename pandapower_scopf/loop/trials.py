"""Trials: probes of single outages beside few others, each in a small study of its own, in parallel."""

from __future__ import annotations

import copy
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.compression.neighbourhood import enclosing_nodes
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.loop import constants
from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.modules import Modules
from pandapower_scopf.loop.probe import probe
from pandapower_scopf.loop.selection import Concession, Selection
from pandapower_scopf.loop.states import State
from pandapower_scopf.nlp.alone import CENTRES
from pandapower_scopf.nlp.ipopt import Iterate
from pandapower_scopf.nlp.master import Master, Optimum, Problem
from pandapower_scopf.nlp.objective import no_objective
from pandapower_scopf.progress import Progress


@dataclass(frozen=True)
class Trial:
    name: str
    selection: Selection  # of a study with only the outages that take part
    master: Master
    start: Optimum
    whole_limits: Array | None = None  # by limit of a district
    quick: bool = False


def trials(
    modules: Modules, selection: Selection, at: Assessment, beside: Mapping[str, Collection[str]], quick: bool = False
) -> dict[str, Concession]:
    """Probe each outage beside just the given others, with steps free. Returns new records of those that fail."""
    seconds = 0.1 + 1e-3 * min(constants.DISTRICT_NODES, modules.study.grid.intact.n_nodes)
    deadline = modules.deadline - time.monotonic() + time.time()  # a worker may have another monotonic clock
    with modules.journal.timing("nlp_s"):
        due = [_on_whole_grid(modules, selection, at, name, others) for name, others in beside.items()]
        due = [replace(_in_district(trial, at) or trial, quick=quick) for trial in due]
        found = modules.workers.map("conceded outages", _run, deadline, due, seconds)
    modules.master.iterations += sum(iterations for _, iterations, _ in found)
    modules.master.work += sum(work for _, _, work in found)
    return {name: record for name, (record, _, _) in zip(beside, found, strict=True) if record}


def _on_whole_grid(modules: Modules, selection: Selection, at: Assessment, name: str, others: Collection[str]) -> Trial:
    study, states = modules.study, {key: state for key, state in selection.states.items() if key[0] in others}
    outages = {each: study.outages[each] for each in [name, *(other for other, _ in states)]}
    study = replace(study, outages=outages, options=replace(study.options, n_jobs=1))
    only = Selection(study, copy.deepcopy(states), record={name: replace(selection.record.get(name, Concession()))})
    start = replace(at.optimum, problem=Problem.relaxed(at.optimum.point))
    return Trial(name, only, modules.master, start)


def _in_district(trial: Trial, at: Assessment) -> Trial | None:
    """None if the grid is no larger than a district, or if the outage is not a local matter."""
    name, study, record = trial.name, trial.selection.study, trial.selection.record[trial.name]
    grid, defeating = study.grid, np.array([record.limit] if record.limit >= 0 else [], np.int64)
    is_local = not grid.levers.switchable and (grid.limits.kind(defeating) < Kind.P).all()
    if not is_local or grid.intact.n_nodes <= constants.DISTRICT_NODES:
        return None
    worst = np.append(at.verdicts[name].lasting.violations.worst(grid.limits, CENTRES), defeating)
    nodes = enclosing_nodes(
        grid, study.outages[name], worst[grid.limits.kind(worst) < Kind.P], constants.DISTRICT_NODES
    )
    district = District(grid, trial.start.point, nodes)
    outages = {each: own for each, outage in study.outages.items() if (own := district.outage(outage))}
    if name not in outages:
        return None

    def within(state: State) -> State:
        limits = district.own_limits(state.limits)
        monitors = [replace(state.monitors[limit]) for limit in district.limits[limits].tolist()]
        return State(dict(zip(limits.tolist(), monitors, strict=True)), state.level)

    states = {key: within(state) for key, state in trial.selection.states.items() if key[0] in outages}
    record = Concession({role: within(state) for role, state in record.states.items()})
    selection = Selection(replace(study, grid=district.grid, outages=outages), states, record={name: record})
    master = Master(district.grid, no_objective(district.grid), trial.master.q_margin, trial.master.ipopt_options)
    master.flow_limits = district.own_limits(trial.master.flow_limits)
    start = replace(trial.start, problem=Problem.relaxed(district.point), point=district.point, iterate=Iterate())
    return Trial(name, selection, master, start, district.limits)


def _run(deadline: float, due: Sequence[Trial]) -> list[tuple[Concession | None, int, int]]:
    """The record of each that fails, and the iterations and work that each took."""
    found = []
    for trial in due:
        selection, record = trial.selection, trial.selection.record[trial.name]
        modules = Modules(selection.study, Progress(False), deadline - time.time() + time.monotonic())
        modules.master = master = copy.copy(trial.master)
        master.iterations = master.work = 0
        if not modules.is_late:
            probe(modules, selection, Assessment(selection.study, trial.start, {}), [trial.name], quick=trial.quick)
        if trial.whole_limits is not None and record.limit >= 0:
            record.limit = int(trial.whole_limits[record.limit])
        found.append((record if trial.name in selection.conceded else None, master.iterations, master.work))
    return found
