"""Whether conceded outages can be secured beside the selected states, at any cost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandapower_scopf.compression.snapshots import EXACT_LEVEL
from pandapower_scopf.loop import conflicts, constants
from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.damping import light_weights
from pandapower_scopf.loop.journal import logger
from pandapower_scopf.loop.modules import Modules
from pandapower_scopf.loop.selection import Selection
from pandapower_scopf.loop.states import State


def probe(
    modules: Modules, selection: Selection, at: Assessment, group: list[str], overlap: bool = False, quick: bool = False
) -> Assessment | None:
    """Solve with the cost all but ignored, and concede again those of `group` that stay violated.

    Returns the power flows at a dispatch that suits the others; None if there are none, or if Ipopt fails.
    A `quick` probe adds no flow limits to the intact grid, so only its failures are certain.
    """
    study, damping = modules.study, constants.RETRY_DAMPING * light_weights(modules.study.grid)
    for name in group:
        selection.readmit(name)
        selection.record[name].tries += 1
    selection.wake()
    wanted = {name for name, _ in selection.states} | set(group)
    at = modules.analyse(at, selection, wanted)
    enough = {name: constants.RETRY_PROGRESS[0] * at.severity(name) for name in group}
    for steps_left in range(constants.MOST_TRIES, -1, -1):
        own = {name: at.verdicts[name] for name in group}
        selection.states |= {key: State(level=1) for key in selection.filtered(own)}
        selection.add_limits(own)
        problem = modules.compress(at, selection, damping, retried=group)
        optimum = modules.solve(replace(problem, overload=np.inf if quick else 0.0), at.optimum)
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
        more_to_model = left or selection.filtered(own) or selection.add_limits(own)
        if not more_to_model and all(verdict.converged for verdict in own.values()):
            break
    return at


def _enlarge_regions(selection: Selection, names: list[str]) -> None:
    """Small regions would decide a close conflict by their error."""
    exact = len(names) * selection.study.grid.intact.n_nodes <= constants.EXACT_BUDGET_NODES
    for (name, _), state in selection.states.items():
        if name in names:
            state.level = max(state.level, EXACT_LEVEL if exact else constants.DECIDING_LEVEL)
