"""The diagnosis of limits on a voltage step. They count from the intact grid, which must be solved with the outage."""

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
from pandapower_scopf.nlp.master import Master, find_q_backoff
from pandapower_scopf.nlp.model.objective import no_objective
from pandapower_scopf.nlp.problem import Problem, StateInput
from pandapower_scopf.options import Options
from pandapower_scopf.parallel import Workers
from pandapower_scopf.progress import Progress
from pandapower_scopf.security.measure import NO_VIOLATIONS, Violations
from pandapower_scopf.tuning.nlp import DIAGNOSIS_PENALTY, HIGHEST_BARRIER, VOLTAGE_STEP_PROXIMAL

BEYOND_TOLERANCE = 1.02  # a limit that is moved out by its tolerance and just reached does not count


def minimise_voltage_steps(
    grid: Grid, point: Point, outage: Outage, stage: Stage, limits: Array, level: int, ipopt_options: Mapping[str, Any]
) -> Violations:
    """Return what stays violated of these `limits` at best, or nothing where Ipopt fails.

    `level` is that of the state's region.
    """
    order = Order(
        outage=outage,
        stage=stage,
        restore=False,
        limits=limits,
        prices=np.zeros(len(limits)),
        actions=NO_ACTIONS,
        level=level,
    )
    anchor = Anchor(grid, point, region_thresholds(Options()), whole_taps=False)
    (snapshot,) = take_snapshots(Workers(1, Progress(False)), anchor, [order])
    if snapshot is None:
        return NO_VIOLATIONS
    master = Master(
        grids=[grid],
        objectives=[no_objective(grid)],
        q_backoff=find_q_backoff(grid),
        barrier_floor=HIGHEST_BARRIER,
        ipopt_options=ipopt_options,
    )
    key = StateKey(Case(0, ""), Role.SHORT_TERM if stage == Stage.SHORT_TERM else Role.OUTAGE)
    tolerance = grid.limits.tolerance_of(snapshot.limits)
    state = StateInput(
        snapshot, np.zeros(len(tolerance)), backoff_worth=0.0, penalty=DIAGNOSIS_PENALTY, allowance=tolerance
    )
    problem = replace(Problem.of_intact_grids([point]), states={key: state}, proximal_weights=VOLTAGE_STEP_PROXIMAL)
    optimum = master.solve(problem)
    if not optimum.solved:
        return NO_VIOLATIONS
    forecast = optimum.states[key].forecast
    return Violations(forecast.limit, forecast.excess).only(forecast.excess > BEYOND_TOLERANCE * tolerance)
