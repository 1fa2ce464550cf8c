"""Whether conceded outages can be secured at any cost: beside the whole selection, or in a small trial of their own."""

from __future__ import annotations

import copy
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.compression.neighbourhood import enclosing_nodes
from pandapower_scopf.compression.snapshots import EXACT_LEVEL
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.district import District
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.loop import conflicts, constants
from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.damping import light_weights
from pandapower_scopf.loop.journal import logger
from pandapower_scopf.loop.modules import Modules
from pandapower_scopf.loop.selection import Concession, Selection
from pandapower_scopf.loop.states import State
from pandapower_scopf.nlp.alone import CENTRES
from pandapower_scopf.nlp.ipopt import Iterate
from pandapower_scopf.nlp.master import Master, Optimum, Problem
from pandapower_scopf.nlp.objective import no_objective
from pandapower_scopf.progress import Progress


def probe(
    modules: Modules, selection: Selection, at: Assessment, group: list[str], overlap: bool = False
) -> Assessment | None:
    """Solve with the cost all but ignored, and concede again those of `group` that stay violated.

    Returns the power flows at a dispatch that suits the others; None if there are none, or if Ipopt fails.
    """
    study, damping = modules.study, constants.RETRY_DAMPING * light_weights(modules.study.grid)
    for name in group:
        selection.readmit(name)
        selection.record[name].tries += 1
    wanted = {name for name, _ in selection.states} | set(group)
    at = modules.analyse(at, selection, wanted)
    enough = {name: constants.RETRY_PROGRESS[0] * at.severity(name) for name in group}
    for steps_left in range(constants.MOST_TRIES, -1, -1):
        own = {name: at.verdicts[name] for name in group}
        selection.states |= {key: State(level=1) for key in selection.filtered(own)}
        selection.add_limits(own)
        optimum = modules.solve(modules.compress(at, selection, damping, retried=group), at.optimum)
        if not optimum.feasible:
            return None
        left = conflicts.left_violated(study, optimum)
        pressure, pressing_hard = conflicts.pressures(study, optimum), constants.BLOCKING_SHARE * constants.PENALTY
        if left and not left.keys() & set(group):  # another state gives way, to one of these if that presses hard
            pressing = [name for name in group if pressure[name] > pressing_hard]
            left = dict.fromkeys(pressing, next(iter(left.values())))
        # While the violation keeps falling, the rest may be the model's error, so the states are anchored anew.
        stuck = [name for name in group if name in left and (not steps_left or left[name].severity > enough[name])]
        if overlap and steps_left:  # the milder ones may only give way to the others
            stuck = [name for name in left if name in stuck][: (len(stuck) + 1) // 2]
        enough = {name: constants.RETRY_PROGRESS[1] * left[name].severity if name in left else np.inf for name in group}
        logger.debug(
            "retried: %s, left violated: %s",
            {n: round(at.severity(n), 4) for n in group},
            (len(selection.states), {n: round(r.severity, 4) for n, r in left.items()}),
        )
        conflicts.concede(selection, optimum, stuck)
        if not (group := [name for name in group if name not in stuck]):
            return None
        selection.expect(optimum)
        if left:
            _enlarge_regions(selection, [name for name, value in pressure.items() if value > pressing_hard])
        at = modules.analyse(optimum, selection, wanted)
        own = {name: at.verdicts[name] for name in group}
        if all(verdict.within_limits for verdict in own.values()) and not left.keys() & set(group):
            break
        if not (left or selection.filtered(own) or selection.add_limits(own)) and all(
            verdict.converged for verdict in own.values()
        ):
            break
    return at


def _enlarge_regions(selection: Selection, names: list[str]) -> None:
    """Small regions would decide a close conflict by their error."""
    exact = len(names) * selection.study.grid.intact.n_nodes <= constants.EXACT_BUDGET_NODES
    for (name, _), state in selection.states.items():
        if name in names:
            state.level = max(state.level, EXACT_LEVEL if exact else constants.DECIDING_LEVEL)


def trials(
    modules: Modules, selection: Selection, at: Assessment, beside: Mapping[str, Collection[str]]
) -> dict[str, Concession]:
    """Probe each outage on its own, beside just the given others. Returns the new records of those that fail."""
    due = [_Trial.of(modules, selection, at, name, others) for name, others in beside.items()]
    seconds = 0.1 + 1e-3 * min(constants.DISTRICT_NODES, modules.study.grid.intact.n_nodes)
    deadline = modules.deadline - time.monotonic() + time.time()  # a worker may have another monotonic clock
    with modules.journal.timing("nlp_s"):
        found = modules.workers.map("conceded outages", _run_trials, deadline, due, seconds)
    modules.master.iterations += sum(iterations for _, iterations, _ in found)
    modules.master.work += sum(work for _, _, work in found)
    return {name: record for name, (record, _, _) in zip(beside, found, strict=True) if record}


@dataclass(frozen=True)
class _Trial:
    name: str
    selection: Selection  # of a study with only the outages that take part
    master: Master
    start: Optimum
    whole_limits: Array | None = None  # by limit of a district

    @classmethod
    def of(cls, modules: Modules, selection: Selection, at: Assessment, name: str, others: Collection[str]) -> _Trial:
        """In the outage's district, if that is much smaller than the grid and has all that the outage is about."""
        study, grid, record = modules.study, modules.study.grid, selection.record.get(name, Concession())
        states = {key: state for key, state in selection.states.items() if key[0] in others}
        outages = {each: study.outages[each] for each in [name, *(other for other, _ in states)]}
        study = replace(study, outages=outages, options=replace(study.options, n_jobs=1))
        start = replace(at.optimum, problem=replace(at.optimum.problem, states={}))
        violated = at.verdicts[name].lasting.violations
        worst = np.append(violated.worst(grid.limits, CENTRES), [record.limit] * (record.limit >= 0)).astype(np.int64)
        worst, of_units = worst[grid.limits.kind(worst) < Kind.P], grid.limits.kind(np.array(record.limit)) >= Kind.P
        is_local = not grid.levers.switchable and not of_units
        if is_local and grid.intact.n_nodes > constants.DISTRICT_NODES:
            district = District(
                grid, start.point, enclosing_nodes(grid, outages[name], worst, constants.DISTRICT_NODES)
            )
            inside = {each: own for each, outage in outages.items() if (own := district.outage(outage))}
            if name in inside:
                study = replace(study, grid=district.grid, outages=inside)
                states = {key: _within(district, state) for key, state in states.items() if key[0] in inside}
                record = Concession({role: _within(district, state) for role, state in record.states.items()})
                master = Master(
                    study.grid, no_objective(study.grid), modules.master.q_margin, modules.master.ipopt_options
                )
                master.flow_limits = district.own_limits(modules.master.flow_limits)
                problem = Problem(district.point, start.problem.fixed_steps[district.devices])
                start = replace(start, problem=problem, point=district.point, iterate=Iterate())
                return cls(name, Selection(study, states, record={name: record}), master, start, district.limits)
        only = Selection(study, copy.deepcopy(states), record={name: replace(record)})
        return cls(name, only, copy.copy(modules.master), start)


def _within(district: District, state: State) -> State:
    limits = district.own_limits(state.limits)
    monitors = [replace(state.monitors[limit]) for limit in district.limits[limits].tolist()]
    return State(dict(zip(limits.tolist(), monitors, strict=True)), state.level)


def _run_trials(deadline: float, due: Sequence[_Trial]) -> list[tuple[Concession | None, int, int]]:
    """The record of each that fails, and the iterations and work that each took."""
    found = []
    for trial in due:
        selection, record = trial.selection, trial.selection.record[trial.name]
        modules = Modules(selection.study, Progress(False), deadline - time.time() + time.monotonic())
        modules.master = master = trial.master
        master.iterations = master.work = 0
        if not modules.is_late:
            probe(modules, selection, Assessment(selection.study, trial.start, {}), [trial.name])
        if trial.whole_limits is not None and record.limit >= 0:
            record.limit = int(trial.whole_limits[record.limit])
        found.append((record if trial.name in selection.conceded else None, master.iterations, master.work))
    return found
