"""Whether any setting of the controls keeps an outage's limits, with every other state ignored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pandapower_scopf.compression.neighbourhood import enclosing_nodes
from pandapower_scopf.compression.snapshots import EXACT_LEVEL
from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.nlp.diagnosis.free_state import FreeState
from pandapower_scopf.nlp.diagnosis.voltage_steps import least_steps
from pandapower_scopf.nlp.master import logger
from pandapower_scopf.nlp.solver import ipopt
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.security.measure import Violations, loadings, measure, violations
from pandapower_scopf.security.verdict import Verdict

CENTRES = 5  # the worst limits, around which a region grows
# On the moves of P and of all else. A region's border would wander at the lighter one.
REGION_ANCHOR, ANCHOR = (0.1, 0.05), (0.02, 5e-4)
WHOLE_GRID_NODES = 3000
NEAR_LIMIT = 0.7  # flows above this share of their limit are monitored
MOST_SOLVES, MOST_SWITCHINGS = 8, 2
NOTICEABLE = 2e-5  # above what the barrier leaves
SOLVER = {"tol": 1e-3, "compl_inf_tol": 1e-4, "constr_viol_tol": 1e-6, "mu_strategy": "adaptive", "max_iter": 100}


class Case(NamedTuple):
    outage: Outage
    stage: Stage


@dataclass(frozen=True)
class Shortfall:
    """What stays violated at the best setting."""

    violations: Mapping[Stage, Violations] = field(default_factory=dict)
    diverges: bool = False

    def __bool__(self) -> bool:
        return self.diverges or any(map(len, self.violations.values()))

    def __or__(self, other: Shortfall) -> Shortfall:
        return Shortfall({**self.violations, **other.violations}, self.diverges or other.diverges)


@dataclass(frozen=True)
class Job:
    grid: Grid
    point: Point
    nodes: int  # of the region around an outage that diverges, or around any on a large grid
    ipopt_options: Mapping[str, Any]

    @property
    def whole_grid(self) -> bool:
        return 2 * self.nodes > self.grid.intact.n_nodes


def shortfalls(workers: Workers, job: Job, failing: Sequence[tuple[Outage, Verdict]]) -> list[Shortfall]:
    """What each outage leaves violated at best, in the stages in which it fails. Nothing, where Ipopt fails."""
    seconds = 0.02 + 7e-4 * min(job.nodes, job.grid.intact.n_nodes)
    return workers.map("hopeless outages", _solve_chunk, job, failing, seconds)


def has_freedom(grid: Grid) -> bool:
    """Whether there is anything to set, beyond one unit that has to balance each island."""
    units, intact = grid.units, grid.intact
    n_islands = len(np.unique(intact.island[intact.live]))
    sets_vm = intact.unit_on & units.regulates & ~units.holds_vm
    sheds = grid.levers.shedding_price is not None
    return bool(grid.moves_p.sum() > n_islands or sets_vm.any() or len(grid.taps) or sheds)


def _solve_chunk(job: Job, failing: Sequence[tuple[Outage, Verdict]]) -> list[Shortfall]:
    power_flow = PowerFlow(job.grid, job.point)

    def solve(outage: Outage, stage: Stage) -> Shortfall:
        if has_freedom(job.grid):
            return _solve_case(job, power_flow, Case(outage, stage)) or Shortfall()
        if flow := power_flow.solve(outage):
            return Shortfall({stage: violations(job.grid, stage, measure(job.grid, flow))})
        return Shortfall(diverges=True)

    found = []
    for outage, verdict in failing:
        lasting = Shortfall()
        if not verdict.converged or len(verdict.lasting.violations):
            lasting = solve(verdict.switched or outage, Stage.OUTAGE)
            lasting = solve(outage, Stage.OUTAGE) if lasting and verdict.switched else lasting
        found.append(lasting | solve(outage, Stage.SHORT_TERM) if len(verdict.short_term.violations) else lasting)
    return found


def _solve_case(job: Job, power_flow: PowerFlow, case: Case) -> Shortfall | None:
    grid, flow, support = job.grid, power_flow.solve(case.outage), None
    if flow is None and (flow := power_flow.solve(case.outage, support=1.0)):
        support = power_flow.support_injections(flow.equations)
    if flow is None:
        return None
    if support is None and grid.intact.n_nodes <= WHOLE_GRID_NODES:
        job = replace(job, nodes=grid.intact.n_nodes)
    violated = violations(grid, case.stage, measure(grid, flow))
    worst = violated.worst(grid.limits, CENTRES)
    inner = flow.network.live
    if not job.whole_grid:
        inner = inner & enclosing_nodes(grid, case.outage, worst, job.nodes)[flow.network.wiring.parent]
    found = _least_violation(job, FreeState(grid, flow, case.stage, inner, violated.limit), support)
    if found or support is not None or not len(steps := violated.limit[grid.limits.needs_intact(violated.limit)]):
        return found
    level = EXACT_LEVEL if job.whole_grid else EXACT_LEVEL - 1
    return Shortfall({case.stage: least_steps(grid, job.point, *case, steps, level, job.ipopt_options)})


def _least_violation(job: Job, state: FreeState, support: Array | None) -> Shortfall | None:
    """Solve until no flow that was left out is too high, and no gen would gain by passing a reactive limit."""
    grid, flow, ends = job.grid, state.flow, (2 * state.branches[:, None] + np.arange(2)).ravel()
    limit, tolerance = grid.limits.bounds[state.stage, 2 * ends], grid.limits.tolerance[0]
    loading = loadings(grid, flow.network, flow.equations.branch_y, flow.voltage)[ends]
    monitored, earlier, found, switchings = NO_INDICES, None, None, MOST_SWITCHINGS * job.whole_grid
    for _ in range(MOST_SOLVES):
        monitored = np.union1d(monitored, 2 * ends[loading > NEAR_LIMIT * limit])
        program = state.build(monitored, support, ANCHOR if job.whole_grid else REGION_ANCHOR)
        options = SOLVER | dict(job.ipopt_options)
        solution = ipopt.solve(program, options, earlier, resume=True)
        logger.debug(
            "alone: %d nodes, %d flows, %d iterations: %s",
            state.inner.sum(),
            len(monitored),
            solution.iterations,
            solution.solved or solution.message,
        )
        if not solution.solved:
            break
        x, at, earlier, forecast = solution.x, state.at, solution.primal_dual, state.soft.forecast(solution)
        left = forecast.excess > grid.limits.tolerance_of(forecast.limit) + NOTICEABLE
        diverges = bool(x[state.support[0]] > NOTICEABLE)
        found = Shortfall({state.stage: Violations(forecast.limit, forecast.excess).only(left)}, diverges)
        loading = loadings(grid, flow.network, grid.admittances(x[at.tap_pos]), x[at.vm] * np.exp(1j * x[at.va]))[ends]
        complete = np.isin(2 * ends[loading > limit + tolerance], monitored).all()
        switched = bool(found) and switchings > 0 and state.switch(solution)
        switchings -= switched
        if not switched and (complete or diverges or not job.whole_grid):
            break
    return found
