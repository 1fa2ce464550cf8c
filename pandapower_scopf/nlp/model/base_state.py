"""The intact grid in the NLP: the controls, their ranges and the power balance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array, mask_of
from pandapower_scopf.grid.infeeds import turning_slacks
from pandapower_scopf.grid.limits import VM_RANGE, Kind, Stage, side
from pandapower_scopf.grid.model import Dispatch, Grid, Point
from pandapower_scopf.grid.response import REFERENCE, find_response
from pandapower_scopf.nlp.model import unit_ties
from pandapower_scopf.nlp.model.balance import StateVariables, add_balance
from pandapower_scopf.nlp.model.soft_limits import Forecast, SoftLimits, add_soft_limits
from pandapower_scopf.nlp.program import NO_ROW, Program
from pandapower_scopf.nlp.solver.ipopt import NlpSolution
from pandapower_scopf.tuning.nlp import BINDING_MULTIPLIER

BASE = "base"


@dataclass(frozen=True)
class BaseState:
    """Where one intact grid is in a program."""

    grid: Grid
    variables: StateVariables
    p_row: Array  # by node
    q_row: Array
    soft: SoftLimits

    def read_point(self, x: Array) -> Point:
        """Return the dispatch and the voltages in the solution `x`."""
        at, links = self.variables, self.grid.links
        p = links.balanced(x[at.p], self.grid.moves_p[links.sender])
        return Point(Dispatch(p, x[at.q], x[at.vm], x[at.tap_pos], x[at.va]), x[at.vm], x[at.va])

    def read_binding_bounds(self, solution: NlpSolution) -> Forecast:
        """Return the limits on voltage, P and Q that bind as bounds of variables."""
        at, grid = self.variables, self.grid
        variable = np.concatenate([at.vm[grid.intact.wiring.bus_node], at.p, at.q])
        multiplier = solution.bound_multipliers[variable]
        upper_limit = 2 * (grid.limits.starts[Kind.VM] + np.arange(len(variable)))
        limit = np.where(multiplier < 0, upper_limit + 1, upper_limit)
        excess = side(limit) * solution.x[variable] - grid.limits.bounds[Stage.NORMAL, limit]
        binds = (np.abs(multiplier) > BINDING_MULTIPLIER) & (excess > -np.minimum(np.abs(multiplier), 1e-3))
        return Forecast(limit[binds], excess[binds], np.abs(multiplier[binds]), binds[binds])


def add_base_state(
    program: Program,
    grid: Grid,
    start: Point,
    flow_limits: Array,
    penalty: float,
    fixed_taps: Array,
    q_backoff: float,
    elastic: bool,
) -> BaseState:
    """Add an intact grid: its variables within their ranges, its power balance, and its `flow_limits` as soft rows.

    `fixed_taps` is NaN where a device is free. An `elastic` state may also exceed its voltage and unit limits.
    """
    network, units, elastic = grid.intact, grid.units, elastic or grid.is_infeasible
    response = find_response(grid, network, start.dispatch)
    nodes, all_units = np.arange(network.n_nodes), np.arange(len(units.bus))
    va = np.where(network.live, start.va, 0.0)
    holds_va = network.slack & (response.kind[network.wiring.unit_node] == REFERENCE) & ~turning_slacks(grid)
    va[network.wiring.unit_node[holds_va]] = units.va[holds_va]
    va_held = ~network.live | mask_of(network.wiring.unit_node[holds_va], network.n_nodes)

    moves_q = network.unit_on & (units.controllable | units.regulates)
    soft_p = network.slack & elastic
    soft_q = moves_q & _may_exceed_q_limits(grid) & elastic | unit_ties.find_curve_units(grid)
    q_min, q_max = grid.q_limits(start.dispatch)
    backoff = np.where(units.regulates, np.minimum(q_backoff, (q_max - q_min) / 4), 0.0)
    held_p, held_q = (np.where(network.unit_on, power, 0.0) for power in (grid.setpoints.p, grid.setpoints.q))
    p_range = _choose_range(grid.moves_p | soft_p, soft_p, held_p, *grid.intact_p_range)
    q_range = _choose_range(moves_q, soft_q, held_q, units.q_min + backoff, units.q_max - backoff)
    tap_range = _choose_range(np.isnan(fixed_taps), False, fixed_taps, grid.taps.lowest, grid.taps.highest)
    variables = StateVariables(
        network=network,
        response=response,
        vm=program.variables((BASE, "vm"), nodes, start.vm, *_find_vm_range(grid, elastic)),
        va=program.variables((BASE, "va"), nodes, start.va, *_choose_range(~va_held, False, va, -np.inf, np.inf)),
        p=program.variables((BASE, "p"), all_units, start.dispatch.p, *p_range),
        q=program.variables((BASE, "q"), all_units, start.dispatch.q, *q_range),
        tap_pos=program.variables((BASE, "tap_pos"), np.arange(len(grid.taps)), start.dispatch.tap_pos, *tap_range),
        switched=np.zeros(network.n_nodes, bool),
    )
    p_row, q_row = np.full((2, network.n_nodes), NO_ROW)
    p_row[network.live] = program.rows((BASE, "p"), nodes[network.live])
    q_row[network.live] = program.rows((BASE, "q"), nodes[network.live])
    add_balance(program, grid, variables, np.arange(len(network.branch_share)), p_row, q_row)
    unit_ties.add_dclines(program, grid, variables)
    unit_ties.add_ssc_losses(program, grid, variables)
    unit_ties.tie_active_powers(program, grid, variables)
    unit_ties.tie_reactive_powers(program, grid, variables, (q_min, q_max))

    limit = np.concatenate([flow_limits, _list_soft_bounds(grid, elastic, soft_p, soft_q)])
    soft = _add_limits(
        program, grid, variables, limit, np.where(unit_ties.find_curve_units(grid), backoff, 0.0), penalty
    )
    return BaseState(grid, variables, p_row, q_row, soft)


def _may_exceed_q_limits(grid: Grid) -> Array:
    """Mark the units whose Q limits give way in an elastic state.

    The dispatch of an infeasible grid is an answer, so a gen that runpp would stop has to give up its voltage instead.
    """
    units = grid.units
    if grid.is_infeasible and grid.enforce_q_lims:
        return units.regulates & (units.slack | units.holds_vm)
    return units.regulates


def _add_limits(
    program: Program, grid: Grid, variables: StateVariables, limit: Array, q_backoff: Array, penalty: float
) -> SoftLimits:
    """Add soft rows for these limits. Those on Q follow the capability curves, less each unit's back-off."""
    is_q, allowance = grid.limits.kind(limit) == Kind.Q, np.zeros(len(limit))
    allowance[is_q] = -q_backoff[grid.limits.position(limit[is_q])]
    soft = add_soft_limits(program, grid, BASE, variables, Stage.NORMAL, limit, allowance, penalty)
    unit_ties.follow_curves(program, grid, variables, limit, soft.rows)
    return soft


def has_room_for_voltages(grid: Grid) -> bool:
    """Whether every node's voltage band is open and holds its fixed setpoint. If not, bounds cannot state it."""
    lower, upper = grid.node_vm_limits(Stage.NORMAL)
    held, setpoint = _find_held_nodes(grid), grid.setpoints.vm
    outside = held & ((setpoint < lower - 1e-9) | (setpoint > upper + 1e-9))
    return not (grid.intact.live & (outside | (lower > upper))).any()


def _find_held_nodes(grid: Grid) -> Array:
    return mask_of(grid.intact.wiring.unit_node[grid.units.holds_vm & grid.intact.unit_on], grid.intact.n_nodes)


def _find_vm_range(grid: Grid, elastic: bool) -> tuple[Array, Array]:
    lower, upper = VM_RANGE if elastic else grid.node_vm_limits(Stage.NORMAL)
    return _choose_range(grid.intact.live & ~_find_held_nodes(grid), False, grid.setpoints.vm, lower, upper)


def _choose_range(
    moves: Array, soft: Array | bool, held: Array, lower: Array | float, upper: Array | float
) -> tuple[Array, Array]:
    """Return bounds: the `held` value where a variable does not move, and none where a soft row limits it."""
    return np.where(moves, np.where(soft, -np.inf, lower), held), np.where(moves, np.where(soft, np.inf, upper), held)


def _list_soft_bounds(grid: Grid, soft_vm: bool, soft_p: Array, soft_q: Array) -> Array:
    """List the finite limits on voltage, P and Q that are soft rows in place of bounds."""
    chosen = np.concatenate([grid.intact.live[grid.intact.wiring.bus_node] & soft_vm, soft_p, soft_q])
    limit = (2 * (grid.limits.starts[Kind.VM] + np.flatnonzero(chosen))[:, None] + [0, 1]).ravel()
    return limit[np.isfinite(grid.limits.bounds[Stage.NORMAL, limit])]
