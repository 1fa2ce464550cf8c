"""Whether any setting of the controls keeps an outage's limits, with every other state ignored."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pandapower_scopf.compression.neighbourhood import enclosing_nodes
from pandapower_scopf.compression.snapshots import EXACT_LEVEL
from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.nlp.diagnosis.free_state import FreeState
from pandapower_scopf.nlp.diagnosis.voltage_steps import minimise_voltage_steps
from pandapower_scopf.nlp.solver import accuracies, ipopt
from pandapower_scopf.nlp.solver.ipopt import PrimalDual
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.security.measure import Violations, loadings, measure, violations
from pandapower_scopf.security.verdict import Verdict
from pandapower_scopf.tuning import nlp as tuning

logger = logging.getLogger("pandapower_scopf.nlp")


@dataclass(frozen=True)
class Shortfall:
    """What stays violated at the best setting. It is false where nothing does."""

    violations: Mapping[Stage, Violations] = field(default_factory=dict)
    diverges: bool = False

    def __bool__(self) -> bool:
        return self.diverges or any(map(len, self.violations.values()))

    def __or__(self, other: Shortfall) -> Shortfall:
        return Shortfall({**self.violations, **other.violations}, self.diverges or other.diverges)


@dataclass(frozen=True)
class Diagnosis:
    """What the diagnoses of one period's outages share."""

    grid: Grid
    point: Point
    region_nodes: int  # around an outage that diverges, or around any on a large grid
    ipopt_options: Mapping[str, Any]

    @property
    def uses_whole_grid(self) -> bool:
        return 2 * self.region_nodes > self.grid.intact.n_nodes


class Failing(NamedTuple):
    """An outage that is to be diagnosed."""

    period: int
    outage: Outage
    verdict: Verdict


class _Start(NamedTuple):
    """Where the diagnosis of the same outage has ended in another period."""

    flow_limits: Array = NO_INDICES
    primal_dual: PrimalDual | None = None
    gen_sides: Array | None = None  # where that diagnosis has left a shortfall, and so has tried switching the gens


def find_shortfalls(
    workers: Workers, diagnoses: Mapping[int, Diagnosis], series: Sequence[Sequence[Failing]]
) -> list[list[Shortfall]]:
    """Find what each outage leaves violated at best, in the stages in which it fails. Nothing, where Ipopt fails.

    The `diagnoses` go by period. Each of the `series` is one outage in several periods, which start from each other.
    """
    first = next(iter(diagnoses.values()))
    expected_s = (0.02 + 7e-4 * min(first.region_nodes, first.grid.intact.n_nodes)) * np.mean([*map(len, series)])
    return workers.map("hopeless outages", _diagnose_chunk, diagnoses, series, float(expected_s))


def has_freedom(grid: Grid) -> bool:
    """Whether there is anything to set, beyond one unit that has to balance each island."""
    units, intact = grid.units, grid.intact
    n_islands = len(np.unique(intact.island[intact.live]))
    sets_vm = intact.unit_on & units.regulates & ~units.holds_vm
    sheds = grid.levers.shedding_price is not None
    return bool(grid.moves_p.sum() > n_islands or sets_vm.any() or len(grid.taps) or sheds)


def _diagnose_chunk(diagnoses: Mapping[int, Diagnosis], series: Sequence[Sequence[Failing]]) -> list[list[Shortfall]]:
    @cache
    def prepare_power_flow(period: int) -> PowerFlow:
        return PowerFlow(diagnoses[period].grid, diagnoses[period].point)

    shortfalls = []
    for own in series:
        starts = dict[Stage, _Start]()
        shortfalls.append(
            [_diagnose(diagnoses[each.period], prepare_power_flow(each.period), each, starts) for each in own]
        )
    return shortfalls


def _diagnose(diagnosis: Diagnosis, power_flow: PowerFlow, failing: Failing, starts: dict[Stage, _Start]) -> Shortfall:
    """Find an outage's shortfall, in the lasting stage and in the short-term one. This renews the `starts`."""
    (_, outage, verdict), shortfall = failing, Shortfall()
    if not verdict.converged or len(verdict.lasting.violations):
        shortfall = _diagnose_stage(
            diagnosis, power_flow, verdict.switched or outage, Stage.OUTAGE, {} if verdict.switched else starts
        )
        if shortfall and verdict.switched:  # the report shows the outage without a switching that is not enough
            shortfall = _diagnose_stage(diagnosis, power_flow, outage, Stage.OUTAGE, starts)
    if len(verdict.short_term.violations):
        shortfall |= _diagnose_stage(diagnosis, power_flow, outage, Stage.SHORT_TERM, starts)
    return shortfall


def _diagnose_stage(
    diagnosis: Diagnosis, power_flow: PowerFlow, outage: Outage, stage: Stage, starts: dict[Stage, _Start]
) -> Shortfall:
    """Minimise the violations of one stage's limits, in the whole grid or in a region around the outage."""
    grid, flow, support = diagnosis.grid, power_flow.solve(outage), None
    if not has_freedom(grid):
        return Shortfall({stage: violations(grid, stage, measure(grid, flow))}) if flow else Shortfall(diverges=True)
    if flow is None and (flow := power_flow.solve(outage, support=1.0)):
        support = power_flow.support_injections(flow.equations)
    if flow is None:
        return Shortfall()
    if support is None and grid.intact.n_nodes <= tuning.WHOLE_GRID_NODES:
        diagnosis = replace(diagnosis, region_nodes=grid.intact.n_nodes)

    violated, inner = violations(grid, stage, measure(grid, flow)), flow.network.live
    if not diagnosis.uses_whole_grid:
        region = enclosing_nodes(
            grid, outage, violated.worst(grid.limits, tuning.REGION_CENTRES), diagnosis.region_nodes
        )
        inner = inner & region[flow.network.wiring.parent]
    state = FreeState(grid, flow, stage, inner, violated.limit)
    shortfall, starts[stage] = _minimise_violations(diagnosis, state, support, starts.get(stage, _Start()))
    if not shortfall.violations and support is None and (unmoved := power_flow.solve(outage, support=1.0)):
        # No program was solved. The gens that the outage drove to their limits may have left Ipopt no room.
        state = FreeState(grid, unmoved, stage, inner, violated.limit)
        shortfall, starts[stage] = _minimise_violations(diagnosis, state, None, _Start())

    # A voltage step counts from the intact grid, which that state does not have.
    voltage_steps = violated.limit[grid.limits.needs_intact(violated.limit)]
    if shortfall or support is not None or not len(voltage_steps):
        return shortfall
    level = EXACT_LEVEL if diagnosis.uses_whole_grid else EXACT_LEVEL - 1
    left = minimise_voltage_steps(grid, diagnosis.point, outage, stage, voltage_steps, level, diagnosis.ipopt_options)
    return Shortfall({stage: left})


def _minimise_violations(
    diagnosis: Diagnosis, state: FreeState, support: Array | None, start: _Start
) -> tuple[Shortfall, _Start]:
    """Solve until no flow that was left out is too high, and no gen would gain by passing a reactive limit."""
    grid, flow, ends = diagnosis.grid, state.flow, (2 * state.branches[:, None] + np.arange(2)).ravel()
    limit, tolerance = grid.limits.bounds[state.stage, 2 * ends], grid.limits.tolerance[Kind.LOADING]
    loading = loadings(grid, flow.network, flow.equations.branch_y, flow.voltage)[ends]
    # A region differs from one period to the next, and a restoration is too delicate to start anywhere else.
    start = start if diagnosis.uses_whole_grid and support is None else _Start()
    monitored, earlier = np.intersect1d(start.flow_limits, 2 * ends[np.isfinite(limit)]), start.primal_dual
    shortfall = Shortfall()
    switchings_left = tuning.DIAGNOSIS_SWITCHINGS if diagnosis.uses_whole_grid else 0
    if start.gen_sides is not None and state.take_gen_sides(start.gen_sides):
        switchings_left -= 1
    for _ in range(tuning.DIAGNOSIS_SOLVES):
        monitored = np.union1d(monitored, 2 * ends[loading > tuning.DIAGNOSIS_NEAR_LIMIT * limit])
        program = state.build(monitored, support, diagnosis.uses_whole_grid)
        solution = ipopt.solve(program, accuracies.DIAGNOSIS | dict(diagnosis.ipopt_options), earlier, resume=True)
        logger.debug(
            "Diagnosis of %d nodes, %d iterations: %s", state.inner.sum(), solution.iterations, solution.message
        )
        if not solution.solved:
            break
        x, at, earlier, forecast = solution.x, state.at, solution.primal_dual, state.soft.read_forecast(solution)
        is_left = forecast.excess > grid.limits.tolerance_of(forecast.limit) + tuning.DIAGNOSIS_NOISE
        diverges = bool(x[state.support[0]] > tuning.DIAGNOSIS_NOISE)
        shortfall = Shortfall({state.stage: Violations(forecast.limit, forecast.excess).only(is_left)}, diverges)
        loading = loadings(grid, flow.network, grid.admittances(x[at.tap_pos]), x[at.vm] * np.exp(1j * x[at.va]))[ends]
        holds_all_flows = np.isin(2 * ends[loading > limit + tolerance], monitored).all()
        if shortfall and switchings_left > 0 and state.switch_gens(solution):
            switchings_left -= 1
        elif holds_all_flows or diverges or not diagnosis.uses_whole_grid:
            break
    return shortfall, _Start(monitored, earlier, state.gen_sides if shortfall else None)
