"""Conceded outages: which of them nothing helps, a second chance for the others, and the cause of each failure."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pandapower_scopf.compression.snapshots import EXACT_LEVEL
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.loop import conflicts, constants
from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.damping import light_weights
from pandapower_scopf.loop.journal import logger
from pandapower_scopf.loop.modules import Modules
from pandapower_scopf.loop.selection import Concession, Selection
from pandapower_scopf.loop.states import State
from pandapower_scopf.security.measure import Violations


@dataclass(frozen=True)
class Failure:
    cause: str
    conflicts_with: tuple[str, ...] = ()
    best: Mapping[Stage, Violations] = field(default_factory=dict)  # of an unsecurable one, at the best setting


def try_beside_base(modules: Modules, selection: Selection, at: Assessment, names: list[str]) -> None:
    """Note which of these fail even as the only outage of the study."""
    records = {name: selection.record.setdefault(name, Concession()) for name in names if name in at.mendable}
    for record in records.values():
        record.like = record.like if record.like in at.failing else ""
    names = [name for name, r in records.items() if r.fails_alone is None and not (r.shortfall or r.like)]
    far_out = [name for name in names if records[name].remainder > constants.SEVERE[Kind.LOADING]]
    _solve_alone(modules, selection, at, far_out, modules.study.grid.intact.n_nodes)
    due = {name: records[name].limit for name in names if not records[name].shortfall}
    for group in conflicts.apart(modules.study, due):
        only = Selection(modules.study, record={name: replace(records[name]) for name in group})
        if not modules.is_late:
            probe(modules, only, at, group)
        for name in group:
            records[name].fails_alone = None if modules.is_late else name in only.conceded


def try_alone(modules: Modules, selection: Selection, at: Assessment) -> None:
    """Give each outage that looks hopeless every control, in the largest region that is affordable."""
    records = {name: selection.record.setdefault(name, Concession()) for name in at.failing if name in at.mendable}
    whole = modules.study.grid.intact.n_nodes

    def a_region_will_do(record: Concession) -> bool:
        return record.shortfall.diverges or (bool(record.shortfall) and whole > constants.WHOLE_GRID_NODES)

    _solve_alone(modules, selection, at, [n for n, r in records.items() if a_region_will_do(r)], constants.REGION_NODES)
    names = [name for name, r in records.items() if (r.shortfall or r.fails_alone) and not a_region_will_do(r)]
    _solve_alone(modules, selection, at, names, whole)


def _solve_alone(modules: Modules, selection: Selection, at: Assessment, names: list[str], nodes: int) -> None:
    names = [
        name for name in names if selection.record[name].shortfall.nodes < min(nodes, modules.study.grid.intact.n_nodes)
    ]
    for name, shortfall in modules.alone(at, names, nodes).items():
        selection.record[name].shortfall = shortfall


def rule_out(modules: Modules, selection: Selection, at: Assessment, capped: bool = False) -> None:
    """Find the failing outages that fail on their own. One that the screen wrongly took for hopeless goes on."""
    for _ in range(2):
        try_beside_base(modules, selection, at, [] if capped else at.failing)
        try_alone(modules, selection, at)


def retry(modules: Modules, selection: Selection, at: Assessment, names: list[str]) -> Assessment | None:
    """Readmit each of these that the NLP can secure beside the others. Returns where to go on from, if any."""
    due = {name: selection.record[name].limit for name in sorted(names, key=at.severity)}
    found = None
    for group in conflicts.apart(modules.study, due):
        # Most fail again beside just the few that were in their way, which may be a much smaller program.
        blockers = {other for name in group for other in selection.record[name].blockers}
        states = {key: copy.deepcopy(state) for key, state in selection.states.items() if key[0] in blockers}
        sizes = {key: len(given.snapshot.nodes) for key, given in at.optimum.problem.states.items()}
        spared = sum(size if key not in states else -size for key, size in sizes.items())
        if states and spared > modules.study.grid.intact.n_nodes / 2:
            few = Selection(modules.study, states, record=selection.record)
            probe(modules, few, found or at, group)
            group = [name for name in group if name not in few.conceded]
        found = (group and probe(modules, selection, found or at, group)) or found or None
    if found:
        selection.penalty = constants.PENALTY * constants.STRICTNESS
    return found


def second_chance(modules: Modules, selection: Selection, at: Assessment) -> bool:
    """Once the hopeless are known, readmit the others that were conceded among them. Returns whether there are any."""
    records = {name: selection.record[name] for name in at.failing if name in selection.conceded}
    names = [name for name, r in records.items() if r.fails_alone is None and not (r.shortfall or r.like)]
    try_beside_base(modules, selection, at, names)
    names = [name for name in names if records[name].fails_alone is False]
    for name in names:
        selection.readmit(name)
    selection.add_limits({name: at.verdicts[name] for name in names})
    if names:
        selection.penalty = max(selection.penalty, constants.PENALTY / constants.RETRY_SHARE)
    return bool(names)


def due_for_retry(selection: Selection, at: Assessment) -> list[str]:
    """Those that were never retried, and those of which an obstacle has been conceded since."""
    return [
        name
        for name, record in _in_conflict(selection, at).items()
        if not record.tries
        or (record.tries < constants.MOST_TRIES and selection.conceded.intersection(record.blockers))
    ]


def exchanges(selection: Selection, at: Assessment) -> list[tuple[str, tuple[str, ...]]]:
    """Each secure outage that blocks failing ones, with the mildest of those. The most obstructive comes first."""
    blocked, weight = defaultdict(list), defaultdict[str, float](float)
    for name, record in sorted(_in_conflict(selection, at).items(), key=lambda item: at.severity(item[0])):
        for rank, blocker in enumerate(record.blockers[: constants.MOST_TRIES]):
            blocked[blocker].append(name)
            weight[blocker] += 1 / (1 + rank)
    secure = [name for name in blocked if name not in at.failing and weight[name] >= 1]
    return [
        (name, tuple(blocked[name][: constants.MOST_TRIES])) for name in sorted(secure, key=lambda name: -weight[name])
    ]


def probe(modules: Modules, selection: Selection, at: Assessment, group: list[str]) -> Assessment | None:
    """Solve with the cost all but ignored, and concede again those of `group` that stay violated.

    Returns the power flows at a dispatch that suits the others, if there are any.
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
            for name in group:
                selection.concede(name)
            return None
        left = conflicts.left_violated(study, optimum)
        pressure, pressing_hard = conflicts.pressures(study, optimum), constants.BLOCKING_SHARE * constants.PENALTY
        if left and not left.keys() & set(group):  # another state gives way, to one of these if that presses hard
            pressing = [name for name in group if pressure[name] > pressing_hard]
            left = dict.fromkeys(pressing, next(iter(left.values())))
        # While the violation keeps falling, the rest may be the model's error, so the states are anchored anew.
        stuck = [name for name in group if name in left and (not steps_left or left[name].severity > enough[name])]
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
        if not (left or selection.add_limits(own)) and all(verdict.converged for verdict in own.values()):
            break
    return at


def causes(selection: Selection, at: Assessment, capped: bool) -> dict[str, Failure]:
    failures = dict.fromkeys(at.failing, Failure("lost_load"))
    binding = [name for (name, _), forecast in at.optimum.forecasts.items() if forecast.binds.any()]
    for name in failures.keys() & at.mendable.keys():
        own = selection.record[name]
        record = selection.record[own.like] if own.like else own
        if own.shortfall:
            failures[name] = Failure("unsecurable", best=own.shortfall.violations)
        elif record.fails_alone:
            failures[name] = Failure("conflict", (BASE_CASE,))
        elif capped and not record.tries:
            failures[name] = Failure("undecided")
        else:
            # Where those in its way have failed since, the outages that bind now stand for them.
            secure = ([other for other in names if other not in failures] for names in (record.blockers, binding))
            failures[name] = Failure("conflict", tuple(dict.fromkeys(next(filter(None, secure), [BASE_CASE]))))
    return failures


def _enlarge_regions(selection: Selection, names: list[str]) -> None:
    """Small regions would decide a close conflict by their error."""
    exact = len(names) * selection.study.grid.intact.n_nodes <= constants.EXACT_BUDGET_NODES
    for (name, _), state in selection.states.items():
        if name in names:
            state.level = max(state.level, EXACT_LEVEL if exact else constants.DECIDING_LEVEL)


def _in_conflict(selection: Selection, at: Assessment) -> dict[str, Concession]:
    records = {name: selection.record[name] for name in at.failing if name in selection.conceded}
    return {name: record for name, record in records.items() if record.fails_alone is False}
