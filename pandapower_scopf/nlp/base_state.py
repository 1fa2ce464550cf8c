"""The intact grid in the NLP: the controls, their ranges and the power balance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of
from pandapower_scopf.grid.limits import VM_RANGE, Kind, Stage, side
from pandapower_scopf.grid.model import Dispatch, Grid, Point
from pandapower_scopf.grid.response import REFERENCE, Response, response_of
from pandapower_scopf.nlp.balance import StateVariables, add_balance
from pandapower_scopf.nlp.ipopt import Solution
from pandapower_scopf.nlp.program import NO_ROW, Program
from pandapower_scopf.nlp.soft_limits import Forecast, SoftLimits, add_soft_limits

BASE = "base"


@dataclass(frozen=True)
class BaseState:
    variables: StateVariables
    p_row: Array  # by node
    q_row: Array
    soft: SoftLimits

    def point(self, x: Array) -> Point:
        at = self.variables
        return Point(Dispatch(x[at.p], x[at.q], x[at.vm], x[at.step]), x[at.vm], x[at.va])

    def binding_bounds(self, grid: Grid, solution: Solution) -> Forecast:
        """The limits on voltage, P and Q that bind as bounds of variables."""
        at = self.variables
        variable = np.concatenate([at.vm[grid.intact.wiring.bus_node], at.p, at.q])
        multiplier = solution.bound_multipliers[variable]
        limit = 2 * (grid.limits.starts[Kind.VM] + np.arange(len(variable))) + (multiplier < 0)
        excess = side(limit) * solution.x[variable] - grid.limits.bounds[Stage.NORMAL, limit]
        binds = (np.abs(multiplier) > 1e-5) & (excess > -np.minimum(np.abs(multiplier), 1e-3))
        return Forecast(limit[binds], excess[binds], np.abs(multiplier[binds]), binds[binds])


def add_base_state(
    program: Program,
    grid: Grid,
    start: Point,
    flow_limits: Array,
    penalty: float,
    fixed_steps: Array,
    q_margin: float,
    elastic: bool,
) -> BaseState:
    """`fixed_steps` is NaN where a step is free. An `elastic` state may also exceed voltage and unit limits."""
    network, units = grid.intact, grid.units
    response = response_of(grid, network)
    nodes, all_units = np.arange(network.n_nodes), np.arange(len(units.bus))
    va_held = ~network.live | (response.kind == REFERENCE)
    va = np.where(network.live, start.va, 0.0)
    references = response.slacks[response.kind[network.wiring.unit_node[response.slacks]] == REFERENCE]
    va[network.wiring.unit_node[references]] = units.va[references]

    moves_p = network.unit_on & units.controllable
    moves_q = network.unit_on & (units.controllable | units.regulates)
    soft_p, soft_q = moves_p & network.slack & elastic, moves_q & units.regulates & elastic
    margin = np.minimum(q_margin, (units.q_max - units.q_min) / 4) * units.regulates
    p_range = _range(moves_p, soft_p, grid.setpoints.p * network.unit_on, units.p_min, units.p_max)
    q_range = _range(moves_q, soft_q, grid.setpoints.q * network.unit_on, units.q_min + margin, units.q_max - margin)
    step_range = _range(np.isnan(fixed_steps), False, fixed_steps, grid.steps.lowest, grid.steps.highest)
    variables = StateVariables(
        network=network,
        response=response,
        vm=program.variables((BASE, "vm"), nodes, start.vm, *_vm_range(grid, elastic)),
        va=program.variables((BASE, "va"), nodes, start.va, *_range(~va_held, False, va, -np.inf, np.inf)),
        p=program.variables((BASE, "p"), all_units, start.dispatch.p, *p_range),
        q=program.variables((BASE, "q"), all_units, start.dispatch.q, *q_range),
        step=program.variables((BASE, "step"), np.arange(len(grid.steps)), start.dispatch.step, *step_range),
        switched=np.zeros(network.n_nodes, bool),
    )
    p_row, q_row = np.full((2, network.n_nodes), NO_ROW)
    p_row[network.live] = program.rows((BASE, "p"), nodes[network.live])
    q_row[network.live] = program.rows((BASE, "q"), nodes[network.live])
    add_balance(program, grid, variables, np.arange(len(network.branch_share)), p_row, q_row)
    _add_links(program, grid, variables)
    _tie_ext_grids(program, grid, response, variables.p)

    limit = np.concatenate([flow_limits, _elastic_limits(grid, soft_p, soft_q) if elastic else NO_INDICES])
    soft = _add_limits(program, grid, variables, limit, penalty)
    return BaseState(variables, p_row, q_row, soft)


def _add_limits(program: Program, grid: Grid, variables: StateVariables, limit: Array, penalty: float) -> SoftLimits:
    is_angle = grid.limits.kind(limit) == Kind.VA_DIFF
    branches = grid.limits.angle_branches[grid.limits.position(limit[is_angle])]
    ends = variables.va[grid.intact.wiring.branch_nodes[branches]]
    # Behind phase shifts, two neighbours' angles can lie whole turns apart.
    turns = np.round(program.variable_data["start"][ends] @ [1, -1] / (2 * np.pi))
    offset = np.zeros(len(limit))
    offset[is_angle] = -2 * np.pi * turns * side(limit[is_angle])
    soft = add_soft_limits(program, grid, BASE, variables, Stage.NORMAL, limit, 0.0, penalty, offset)
    program.linear(soft.rows[is_angle, None], ends, np.outer(side(limit[is_angle]), [1, -1]))
    for kind, power in ((Kind.P, variables.p), (Kind.Q, variables.q)):
        chosen = grid.limits.kind(limit) == kind
        program.linear(soft.rows[chosen], power[grid.limits.position(limit[chosen])], side(limit[chosen]))
    return soft


def has_room_for_voltages(grid: Grid) -> bool:
    lower, upper = grid.node_vm_limits(Stage.NORMAL)
    held, setpoint = _held_nodes(grid), grid.setpoints.vm
    outside = held & ((setpoint < lower - 1e-9) | (setpoint > upper + 1e-9))
    return not (grid.intact.live & (outside | (lower > upper))).any()


def _held_nodes(grid: Grid) -> Array:
    return mask_of(grid.intact.wiring.unit_node[grid.units.holds_vm & grid.intact.unit_on], grid.intact.n_nodes)


def _vm_range(grid: Grid, elastic: bool) -> tuple[Array, Array]:
    lower, upper = VM_RANGE if elastic else grid.node_vm_limits(Stage.NORMAL)
    return _range(grid.intact.live & ~_held_nodes(grid), False, grid.setpoints.vm, lower, upper)


def _range(
    moves: Array, soft: Array | bool, held: Array, lower: Array | float, upper: Array | float
) -> tuple[Array, Array]:
    return np.where(moves, np.where(soft, -np.inf, lower), held), np.where(moves, np.where(soft, np.inf, upper), held)


def _elastic_limits(grid: Grid, soft_p: Array, soft_q: Array) -> Array:
    chosen = np.concatenate([grid.intact.live[grid.intact.wiring.bus_node], soft_p, soft_q])
    limit = (2 * (grid.limits.starts[Kind.VM] + np.flatnonzero(chosen))[:, None] + [0, 1]).ravel()
    return limit[np.isfinite(grid.limits.bounds[Stage.NORMAL, limit])]


def _add_links(program: Program, grid: Grid, variables: StateVariables) -> None:
    links = grid.links
    on = np.flatnonzero(grid.intact.unit_on[links.sender])
    rows = program.rows((BASE, "link"), on, -links.loss[on], -links.loss[on])
    program.linear(rows, variables.p[links.receiver[on]], 1.0)
    program.linear(rows, variables.p[links.sender[on]], -links.gain[on])


def _tie_ext_grids(program: Program, grid: Grid, response: Response, p: Array) -> None:
    """An ext_grid has no P setpoint, so runpp can only give it its share of the imbalance."""
    ext_grids = response.slacks[grid.units.element[response.slacks] == "ext_grid"]
    share, group = np.zeros(len(p)), np.zeros(len(p), np.int64)
    share[response.balancing], group[response.balancing] = response.group_share, response.group
    for members in (ext_grids[group[ext_grids] == label] for label in np.unique(group[ext_grids])):
        leader = members[np.argmax(share[members])]
        others = members[(members != leader) | (share[members] == 0)]
        rows = program.rows((BASE, "tie", leader), others)
        program.linear(rows, p[others], 1.0)
        if share[leader] > 0:
            program.linear(rows, p[leader], -share[others] / share[leader])
