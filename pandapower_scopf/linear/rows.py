"""Add one period's settings, costs and tangents to a linear program. Prices are of the scaled objective."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest, sum_by
from pandapower_scopf.grid.costs import Costs
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.linear.program import LinearProgram, Term
from pandapower_scopf.linear.tangents import find_q_setting_units, list_settings
from pandapower_scopf.nlp.model.objective import Objective
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.security.cuts import Cut
from pandapower_scopf.tuning import decisions as tuning

Range = tuple[Array, Array]


def find_setting_ranges(grid: Grid, costs: Costs, dispatch: Dispatch) -> Range:
    """Return the finite lower and upper bound of each setting. Both are the same where it is not free."""
    present, units = list_settings(dispatch), grid.units
    lower, upper = (np.concatenate([bound, dispatch.q]) for bound in grid.control_range)
    sets_q = find_q_setting_units(grid)
    lower[len(grid.reach) + sets_q], upper[len(grid.reach) + sets_q] = units.q_min[sets_q], units.q_max[sets_q]
    if market := costs.redispatch:
        held = np.flatnonzero(market.holds)
        lower[held] = upper[held] = market.start.p[held]
    follows = np.concatenate([grid.links.receiver, grid.lossy_units])
    lower[follows] = upper[follows] = present[follows]
    far = 1.0 + np.abs(dispatch.p[grid.intact.unit_on]).sum()
    lower = np.where(np.isfinite(lower), lower, np.minimum(present, upper) - far)
    return lower, np.where(np.isfinite(upper), upper, np.maximum(present, lower) + far)


def find_voltage_step_ranges(power_flow: PowerFlow, ranges: Range) -> Range:
    """Narrow the ranges of the voltage setpoints to about what the gens' reactive room allows in one step."""
    grid, flow, response = power_flow.grid, power_flow.before, power_flow.intact.response
    ends, series = grid.intact.wiring.branch_nodes, np.abs(grid.branches.y[:, 0, 1]) * grid.intact.branch_share
    q_per_pu = tuning.OWN_STIFFNESS_SHARE * sum_by(ends.ravel(), np.repeat(series, 2), grid.intact.n_nodes)
    q, nodes = flow.regulated_q(np.arange(grid.intact.n_nodes)), slice(grid.first_vm_control, grid.first_tap_control)
    room = np.array([response.q_min - q, response.q_max - q]) / np.maximum(q_per_pu, 1e-9)
    down, up = room[0].clip(-tuning.VM_STEP_PU, 0.0), room[1].clip(0.0, tuning.VM_STEP_PU)
    lower, upper = (bound.copy() for bound in ranges)
    lower[nodes], upper[nodes] = np.clip(power_flow.point.dispatch.vm + [down, up], lower[nodes], upper[nodes])
    return lower, upper


def add_cost_curves(
    program: LinearProgram, objective: Objective, p: Array, p_range: Range, on: Array, error: float
) -> list[Term]:
    """Return the terms of the scaled cost of the variables `p`, but for its constant.

    Each curve is a variable above some lines, whose intercepts count times the unit's variable `on`. A polynomial gets
    so many tangents that all of them together fall short by at most `error`.
    """
    costs, n_units = objective.costs, len(p)
    unit, at = _place_tangents(costs, p_range, error)
    quadratic, cubic = costs.quadratic[unit], costs.cubic[unit]
    of_p = costs.segment_power < n_units
    slope = np.append(2 * quadratic * at + 3 * cubic * at**2, costs.segment_slope[of_p]) / objective.scale
    intercept = np.append(-quadratic * at**2 - 2 * cubic * at**3, costs.segment_intercept[of_p]) / objective.scale
    curves, curve = np.unique(np.append(unit, n_units + costs.segment_curve[of_p]), return_inverse=True)
    unit = np.append(unit, costs.segment_power[of_p])
    cost = program.add_variables(np.full(len(curves), -np.inf), np.inf)
    program.add_rows(0.0, (slope, p[unit]), (intercept, on[unit]), (-1.0, cost[curve]))
    return [((costs.linear[:n_units] + objective.loss_price) / objective.scale, p), (np.ones(len(cost)), cost)]


def _place_tangents(costs: Costs, p_range: Range, error: float) -> tuple[Array, Array]:
    """Return the unit and the P of each tangent. Between two, a parabola is up to `curvature * gap**2 / 4` higher."""
    lower, upper = p_range
    curvature = np.abs(costs.quadratic[: len(lower)]) + 3 * np.abs(costs.cubic[: len(lower)]) * np.abs(p_range).max(
        axis=0
    )
    bends = np.flatnonzero(curvature)
    n_gaps = np.ceil((upper - lower)[bends] / 2 * np.sqrt(curvature[bends] * len(bends) / error))
    counts = 1 + np.minimum(n_gaps, tuning.MOST_COST_TANGENTS).astype(np.int64)
    at = [np.linspace(lower[unit], upper[unit], count) for unit, count in zip(bends, counts, strict=True)]
    return np.repeat(bends, counts), np.concatenate([np.zeros(0), *at])


def add_cuts(program: LinearProgram, cuts: Sequence[Cut], settings: Array, sign: float = 1.0) -> Array:
    """Add the row `sign * (offset + slope @ settings) <= 0` for each tangent."""
    rows = program.add_rows(-sign * np.array([cut.offset for cut in cuts]))
    if cuts:
        row = np.repeat(rows, [len(cut.control) for cut in cuts])
        control, slope = np.concatenate([cut.control for cut in cuts]), np.concatenate([cut.slope for cut in cuts])
        program.add_terms(row, sign * slope, settings[control])
    return rows


def add_actions(
    program: LinearProgram, grid: Grid, cuts: Sequence[Cut], rows: Array, settings: Array
) -> tuple[Array, Array]:
    """Let the controls with the most effect on one state's rows act. Returns those controls, and their moves."""
    row = np.repeat(rows, [len(cut.control) for cut in cuts])
    control, slope = np.concatenate([cut.control for cut in cuts]), np.concatenate([cut.slope for cut in cuts])
    effect = sum_by(control, np.abs(slope), len(grid.reach))[: len(grid.reach)] * grid.reach
    acting = np.sort(largest(effect, tuning.ACTIONS_PER_OUTAGE, above=0.0))
    moves = program.add_variables(*(reach[acting] for reach in grid.reach_range))
    for sign, bound in zip((-1.0, 1.0), grid.action_range, strict=True):
        program.add_rows(sign * bound[acting], (sign, settings[acting]), (sign, moves))
    acts = np.isin(control, acting)
    program.add_terms(row[acts], slope[acts], moves[np.searchsorted(acting, control[acts])])
    return acting, moves
