"""Whether any setting of the controls keeps one outage's limits, with every other state ignored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pandapower_scopf.compression.neighbourhood import nearest_nodes
from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest, mask_of
from pandapower_scopf.grid.limits import KIND_WEIGHT, Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.nlp import ipopt
from pandapower_scopf.nlp.alone_state import AloneState
from pandapower_scopf.nlp.master import logger
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.security.measure import Violations, loadings, measure, violations

FIRST_REGION_NODES, GROWTH = 40, 4
CENTRES = 5  # the worst limits, around which the region grows
NEAR_LIMIT = 0.8  # flows above this share of their limit are monitored
SOLVER = {"tol": 1e-4, "compl_inf_tol": 1e-5, "constr_viol_tol": 1e-6, "mu_strategy": "adaptive", "max_iter": 150}
MOST_SOLVES = 12
NOTICEABLE = 1e-6


class Case(NamedTuple):
    outage: Outage
    stage: Stage
    switched: Outage | None = None  # a second topology, which must fall short too


@dataclass(frozen=True)
class Shortfall:
    """What stays violated at the best setting."""

    violations: Mapping[Stage, Violations] = field(default_factory=dict)
    diverges: bool = False
    final: bool = False  # otherwise it is that of a small region, and the whole grid's may be larger

    def __bool__(self) -> bool:
        return self.diverges or any(map(len, self.violations.values()))

    def __or__(self, other: Shortfall) -> Shortfall:
        return Shortfall({**self.violations, **other.violations}, self.diverges or other.diverges, self.final)


@dataclass(frozen=True)
class _Job:
    grid: Grid
    point: Point
    thorough: bool
    ipopt_options: Mapping[str, Any]


def shortfalls(
    workers: Workers, grid: Grid, point: Point, cases: Sequence[Case], thorough: bool, ipopt_options: Mapping[str, Any]
) -> list[Shortfall]:
    """Only a small region is tried unless `thorough`: that finds most shortfalls, and may understate them."""
    seconds = 0.03 + thorough * 1e-4 * grid.intact.n_nodes
    return workers.map("hopeless outages", _solve_chunk, _Job(grid, point, thorough, ipopt_options), cases, seconds)


def _solve_chunk(job: _Job, cases: Sequence[Case]) -> list[Shortfall]:
    power_flow = PowerFlow(job.grid, job.point)
    found = [_shortfall(job, power_flow, case._replace(outage=case.switched or case.outage)) for case in cases]
    return [
        _shortfall(job, power_flow, case) if shortfall and case.switched else shortfall
        for case, shortfall in zip(cases, found, strict=True)
    ]


def _shortfall(job: _Job, power_flow: PowerFlow, case: Case) -> Shortfall:
    """The region grows until it is the whole grid, or until growing no longer adds to the shortfall."""
    grid, flow, support = job.grid, power_flow.solve(case.outage), None
    if flow is None and (flow := power_flow.solve(case.outage, support=1.0)):
        support = power_flow.support_injections(flow.equations)
    if flow is None:
        return Shortfall()
    values = measure(grid, flow)
    violated = violations(grid, case.stage, values)
    worst = violated.limit[largest(violated.excess * KIND_WEIGHT[grid.limits.kind(violated.limit)], CENTRES)]
    nearest, size, found = nearest_nodes(grid, flow.network, case.outage, worst), FIRST_REGION_NODES, Shortfall()
    while True:
        size = len(nearest) if 2 * size > len(nearest) else size
        state = AloneState(grid, flow, case.stage, mask_of(nearest[:size], flow.network.n_nodes), violated.limit)
        wider = _least_violation(job, state, flow, support)
        if wider is not None and found and _agree(grid, found, wider):
            return wider
        found = found if wider is None else wider
        if size == len(nearest) or not job.thorough:
            return found
        size *= GROWTH


def _agree(grid: Grid, one: Shortfall, other: Shortfall) -> bool:
    (first,), (second,) = one.violations.values(), other.violations.values()
    if one.diverges or other.diverges or not np.array_equal(first.limit, second.limit):
        return one.diverges and other.diverges
    return bool((np.abs(first.excess - second.excess) < grid.limits.tolerance_of(first.limit) / 4).all())


def _least_violation(job: _Job, state: AloneState, flow: Flow, support: Array | None) -> Shortfall | None:
    """None where Ipopt fails."""
    grid, ends = job.grid, (2 * state.branches[:, None] + np.arange(2)).ravel()
    limit, tolerance = grid.limits.bounds[state.stage, 2 * ends], grid.limits.tolerance[0]
    loading = loadings(grid, flow.network, flow.equations.branch_y, flow.voltage)[ends]
    monitored, earlier, before = NO_INDICES, None, None
    for _ in range(MOST_SOLVES):
        monitored = np.union1d(monitored, 2 * ends[loading > NEAR_LIMIT * limit])
        program = state.build(monitored, support)
        solution = ipopt.solve(program, grid.steps, SOLVER | dict(job.ipopt_options), earlier, resume=True)
        logger.debug("alone: %d nodes, %d flows, %d iterations", state.inner.sum(), len(monitored), solution.iterations)
        if not solution.solved:
            return None
        x, at, earlier = solution.x, state.at, solution.iterate
        loading = loadings(grid, flow.network, grid.admittances(x[at.step]), x[at.vm] * np.exp(1j * x[at.va]))[ends]
        forecast = state.soft.forecast(solution)
        left = forecast.excess > grid.limits.tolerance_of(forecast.limit) + NOTICEABLE
        found = Shortfall(
            {state.stage: Violations(forecast.limit, forecast.excess).only(left)},
            bool(x[state.support[0]] > 100 * NOTICEABLE),
        )
        if np.isin(2 * ends[loading > limit + tolerance], monitored).all():
            if not found or (before is not None and _agree(grid, before, found)) or not state.switch(x):
                return found
            before = found
    return found
