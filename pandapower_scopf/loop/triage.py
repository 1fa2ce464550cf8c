"""Conceded outages: which of them nothing helps, a retry for the others, and the cause of each failure."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.loop import conflicts, constants
from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.modules import Modules
from pandapower_scopf.loop.probe import probe
from pandapower_scopf.loop.selection import Concession, Selection
from pandapower_scopf.loop.trials import trials
from pandapower_scopf.nlp.alone import has_freedom
from pandapower_scopf.security.measure import Violations


@dataclass(frozen=True)
class Failure:
    cause: str
    conflicts_with: tuple[str, ...] = ()
    best: Mapping[Stage, Violations] = field(default_factory=dict)  # of an unsecurable one, at the best setting


def screen(modules: Modules, selection: Selection, at: Assessment, names: list[str]) -> None:
    """Of the outages that are about to enter the NLP, concede those that are far out and fail even on their own."""
    names = [name for name in names if name not in selection.screened and not at.verdicts[name].within_limits]
    selection.screened.update(names)
    if has_freedom(modules.study.grid):
        names = list(trials(modules, selection, at, {name: () for name in names if at.is_severe(name)}, quick=True))
    for name in names:
        record = selection.concede(name)
        record.fails_alone = record.in_doubt = True


def try_beside_base(modules: Modules, selection: Selection, at: Assessment) -> None:
    """Note which outages fail even as the only outage of the study."""
    records = _records(selection, at)
    for record in records.values():
        record.like = record.like if record.like in at.failing else ""
    names = [name for name, r in records.items() if r.fails_alone is None and not r.like]
    failing = trials(modules, selection, at, dict.fromkeys(names, ()))
    for name in names:
        records[name].fails_alone = None if modules.is_late else name in failing


def try_alone(modules: Modules, selection: Selection, at: Assessment) -> None:
    """Give each outage that looks hopeless every control. Where the power flow diverges, a district will do."""
    records, whole, due = _records(selection, at), modules.study.grid.intact.n_nodes, defaultdict(list)
    for name, record in records.items():
        is_affordable = at.verdicts[name].converged and whole <= constants.WHOLE_GRID_NODES
        nodes = whole if is_affordable else constants.DISTRICT_NODES
        unexplained = record.tries and not record.blockers
        if (record.fails_alone or unexplained) and record.shortfall.nodes < min(nodes, whole):
            due[nodes].append(name)
    for nodes, names in due.items():
        for name, shortfall in modules.alone(at, names, nodes).items():
            records[name].shortfall = shortfall


def rule_out(modules: Modules, selection: Selection, at: Assessment, capped: bool = False) -> None:
    """Find the failing outages that fail on their own, and among them those that nothing secures."""
    if not capped:
        try_beside_base(modules, selection, at)
    try_alone(modules, selection, at)
    for record in _records(selection, at).values():
        if record.in_doubt and not (record.shortfall or capped):
            record.fails_alone, record.in_doubt = None, False
    if not capped:
        try_beside_base(modules, selection, at)


def retry(modules: Modules, selection: Selection, at: Assessment, names: list[str]) -> Assessment | None:
    """Readmit each of these that the NLP can secure beside the others. Returns where to go on from, if any."""
    # Most fail again beside just the few that bind or were in their way, which is a much smaller program.
    pressure = conflicts.pressures(modules.study, at.optimum)
    binding = sorted(_binding(at), key=lambda name: -pressure[name])
    beside = {
        name: list(dict.fromkeys([*selection.record[name].blockers, *binding]))[: constants.TRIAL_NEIGHBOURS]
        for name in sorted(names, key=at.severity)
    }
    few = {name: others[: constants.FEW_NEIGHBOURS] for name, others in beside.items()}
    few = {name: others for name, others in few.items() if len(beside[name]) > 2 * len(others)}
    failing = trials(modules, selection, at, few)
    failing |= trials(modules, selection, at, {name: others for name, others in beside.items() if name not in failing})
    for name, found_out in failing.items():
        record = selection.concede(name)
        record.limit, record.blockers, record.tries = found_out.limit, found_out.blockers, record.tries + 1
    due, found = {name: selection.record[name].limit for name in beside if name not in failing}, None
    groups, affordable = list(conflicts.apart(modules.study, due)), modules.master.work + constants.RETRY_BUDGET
    while groups and not modules.is_late:
        count = 1 if modules.master.work < affordable else len(groups)
        group, groups = list(chain(*groups[:count])), groups[count:]
        if reached := probe(modules, selection, found or at, group, overlap=count > 1):
            found = reached
        else:
            for name in group:
                selection.concede(name)
    if found:
        selection.penalty = constants.PENALTY * constants.STRICTNESS
    return found


def can_afford_probes(at: Assessment) -> bool:
    return at.optimum.n_variables * constants.ROUND_ITERATIONS <= constants.RETRY_BUDGET


def second_chance(modules: Modules, selection: Selection, at: Assessment) -> bool:
    """In place of retries: readmit once, at a higher penalty, all that do not fail on their own. Whether any did."""
    if selection.had_second_chance or selection.relief:
        return False
    conceded = replace(at, verdicts={name: v for name, v in at.verdicts.items() if name in selection.conceded})
    try_beside_base(modules, selection, conceded)
    names = list(_in_conflict(selection, conceded))
    if not names:
        return False
    for name in names:
        selection.readmit(name)
    selection.wake()
    selection.penalty, selection.had_second_chance = max(selection.penalty, constants.NEWCOMER_PENALTY), True
    selection.add_limits({name: at.verdicts[name] for name in names})
    return True


def priced_out(selection: Selection, at: Assessment) -> list[str]:
    """Those that only a penalty has judged, which a higher price might yet secure."""
    untried = [name for name, record in _in_conflict(selection, at).items() if not record.tries]
    return [] if can_afford_probes(at) else untried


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


def causes(selection: Selection, at: Assessment, capped: bool, unshed: bool) -> dict[str, Failure]:
    failures = dict.fromkeys(at.failing, Failure("lost_load"))
    binding = _binding(at)
    for name in failures.keys() & at.mendable.keys():
        own = selection.record[name]
        record = selection.record[own.like] if own.like else own
        if own.shortfall:
            failures[name] = Failure("unsecurable", best=own.shortfall.violations)
        elif unshed:
            failures[name] = Failure("undecided")
        elif record.fails_alone:
            failures[name] = Failure("conflict", (BASE_CASE,))
        elif capped and not record.tries:
            failures[name] = Failure("undecided")
        else:
            # Where those in its way have failed since, the outages that bind now stand for them.
            secure = ([other for other in names if other not in failures] for names in (record.blockers, binding))
            failures[name] = Failure("conflict", tuple(dict.fromkeys(next(filter(None, secure), [BASE_CASE]))))
    return failures


def _binding(at: Assessment) -> list[str]:
    return [name for (name, _), forecast in at.optimum.forecasts.items() if forecast.binds.any()]


def _records(selection: Selection, at: Assessment) -> dict[str, Concession]:
    return {name: selection.record.setdefault(name, Concession()) for name in at.failing if name in at.mendable}


def _in_conflict(selection: Selection, at: Assessment) -> dict[str, Concession]:
    records = {name: selection.record[name] for name in at.failing if name in selection.conceded}
    return {name: record for name, record in records.items() if record.fails_alone is False and not record.shortfall}
