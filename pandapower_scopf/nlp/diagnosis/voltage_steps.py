"""The least that an outage leaves violated of limits that count from the intact grid, which must be solved with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pandapower_scopf.compression.region import region_thresholds
from pandapower_scopf.compression.snapshots import Anchor, Order, take_snapshots
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.study import Case, Role, StateKey
from pandapower_scopf.nlp.diagnosis.free_state import PENALTY
from pandapower_scopf.nlp.master import BARRIER_FLOORS, Master, q_margin
from pandapower_scopf.nlp.model.objective import no_objective
from pandapower_scopf.nlp.problem import Problem, StateInput
from pandapower_scopf.options import Options
from pandapower_scopf.parallel import Workers
from pandapower_scopf.progress import Progress
from pandapower_scopf.security.measure import NO_VIOLATIONS, Violations

DAMPING = (1e-3, 1e-3, 1e-4)  # of P, voltages and steps: only so that the optimum is unique


def least_steps(
    grid: Grid, point: Point, outage: Outage, stage: Stage, limits: Array, level: int, ipopt_options: Mapping[str, Any]
) -> Violations:
    """`level` is that of the state's active region. Nothing, where Ipopt fails."""
    order = Order(outage, stage, False, limits, np.zeros(len(limits)), NO_ACTIONS, level)
    anchor = Anchor(grid, point, region_thresholds(Options()), whole_taps=False)
    (snapshot,) = take_snapshots(Workers(1, Progress(False)), anchor, [order])
    if snapshot is None:
        return NO_VIOLATIONS
    master, key = Master([grid], [no_objective(grid)], q_margin(grid), ipopt_options, BARRIER_FLOORS[1]), _key(stage)
    tolerance = grid.limits.tolerance_of(snapshot.limits)
    state = StateInput(snapshot, backoff=0 * tolerance, worth=0.0, penalty=PENALTY, allowance=tolerance)
    optimum = master.solve(replace(Problem.relaxed([point]), states={key: state}, damping=np.array(DAMPING)))
    found = optimum.states[key].forecast
    return Violations(found.limit, found.excess).only(optimum.solved & (found.excess > 1.02 * tolerance))


def _key(stage: Stage) -> StateKey:
    return StateKey(Case(0, ""), Role.SHORT_TERM if stage == Stage.SHORT_TERM else Role.OUTAGE)
