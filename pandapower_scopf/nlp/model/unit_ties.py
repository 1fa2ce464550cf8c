"""What ties the units' powers together in the intact grid: dclines, capability curves, and runpp's ways of sharing."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pandapower_scopf.grid.arrays import Array, look_up, mask_of
from pandapower_scopf.grid.infeeds import schedules_ext_grids
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import reactive_split
from pandapower_scopf.nlp.model.balance import StateVariables
from pandapower_scopf.nlp.program import NO_ROW, ONE, Program

ROUNDING = 5e-4  # of a kink that is not convex, in per unit of power


def add_dclines(program: Program, grid: Grid, at: StateVariables) -> None:
    """Tie each dcline's ends by `p_receiver = gain * p_sender - loss`, with the inverse gain where it reverses."""
    links = grid.links
    on = np.flatnonzero(grid.moves_p[links.sender])
    rows = program.rows("link", on, -links.loss[on], -links.loss[on])
    program.linear(rows, at.p[links.receiver[on]], 1.0)
    program.linear(rows, at.p[links.sender[on]], -links.gain[on])
    bend = np.where(links.reversible, links.gain - 1 / links.gain, 0.0)
    bends = bend[on] != 0
    on = on[bends]
    # The upper side keeps a link from burning power by running both ways at once.
    reverse = _add_excess_over(program, "reverse", on, at.p[links.sender[on]], links.turning_point[on], True, True)
    program.linear(rows[bends], reverse, bend[on])


def add_ssc_losses(program: Program, grid: Grid, at: StateVariables) -> None:
    """Let each ssc draw what its resistance loses: `p * vm**2 + r * (p**2 + q**2) = 0`."""
    units = grid.lossy_units
    rows = program.rows("ssc", units)
    program.product(rows, 1.0, at.p[units], 1, at.vm[grid.intact.wiring.unit_node[units]], 2)
    for power in (at.p, at.q):
        program.product(rows, grid.units.resistance[units], power[units], 2)


def tie_active_powers(program: Program, grid: Grid, at: StateVariables) -> None:
    """Tie the units that have no P setpoint of their own to their shares of the imbalance."""
    response, given = at.response, grid.setpoints.p
    is_ext_grid = grid.intact.slack & (grid.units.element == "ext_grid")
    # Several under a distributed slack each have a P of their own, if the user means them to be dispatched.
    has_no_setpoint = is_ext_grid & grid.units.holds_va if schedules_ext_grids(grid) else is_ext_grid
    tied = np.flatnonzero(grid.moves_p & (grid.left_to_balance | has_no_setpoint))
    share, group = np.zeros(len(given)), np.zeros(len(given), np.int64)
    share[response.balancing], group[response.balancing] = response.group_share, response.group
    for members in (tied[group[tied] == label] for label in np.unique(group[tied])):
        leader = members[np.argmax(share[members])]
        others = members[(members != leader) | (share[members] == 0)]
        ratio = share[others] / (share[leader] or 1.0)
        rows = program.rows(("tie", leader), others, *[given[others] - ratio * given[leader]] * 2)
        program.linear(rows, at.p[others], 1.0)
        program.linear(rows, at.p[leader], -ratio)


def tie_reactive_powers(program: Program, grid: Grid, at: StateVariables, q_limits: tuple[Array, Array]) -> None:
    """Split a node's Q as runpp does wherever that matters.

    That is among ext_grids, among gens that put a price on it, and among gens whose curves runpp does not read.
    """
    units, node = grid.units, grid.intact.wiring.unit_node
    regulating, is_ext_grid = units.regulates & grid.intact.unit_on, units.element == "ext_grid"
    matters = np.isin(node, node[regulating & (units.prices_q | find_curve_units(grid) & (not grid.enforce_q_lims))])
    for name, chosen in (("ext_grid", regulating & is_ext_grid), ("gen", regulating & ~is_ext_grid & matters)):
        members = np.flatnonzero(chosen)
        share, offset = reactive_split(grid, members, node[members], *q_limits)
        widest = np.argsort(-share, kind="stable")
        nodes, first = np.unique(node[members[widest]], return_index=True)
        leader = widest[first][np.searchsorted(nodes, node[members])]
        others = np.flatnonzero(leader != np.arange(len(members)))
        leader = leader[others]
        ratio = share[others] / share[leader]
        rows = program.rows(("q_tie", name), members[others], *[offset[others] - ratio * offset[leader]] * 2)
        program.linear(rows, at.q[members[others]], 1.0)
        program.linear(rows, at.q[members[leader]], -ratio)


def follow_curves(program: Program, grid: Grid, at: StateVariables, limit: Array, rows: Array) -> None:
    """Move the rows of those among `limit` that are reactive limits along their units' capability curves."""
    curves, units = grid.curves, grid.units
    unit = curves.unit[curves.knot_curve]
    for column, sign, widest in ((0, -1, units.q_min), (1, 1, units.q_max)):
        own = 2 * (grid.limits.starts[Kind.Q] + curves.unit) + (1 if sign < 0 else 0)
        row = look_up(limit, rows, own, NO_ROW).astype(np.int64)
        limited = row != NO_ROW
        program.linear(row[limited], ONE, sign * (widest[curves.unit][limited] - curves.level[limited, column]))
        row, widens = row[curves.knot_curve], sign * curves.bend[:, column]
        counts = (row != NO_ROW) & (widens != 0) & (curves.knot_p < units.p_max[unit])
        passed = counts & (curves.knot_p <= units.p_min[unit])
        program.linear(row[passed], at.p[unit[passed]], -widens[passed])
        program.linear(row[passed], ONE, (widens * curves.knot_p)[passed])
        knots = np.flatnonzero(counts & ~passed)
        row, widens, p, knot_p = row[knots], widens[knots], at.p[unit[knots]], curves.knot_p[knots]
        program.linear(
            row, _add_excess_over(program, ("knot", sign), knots, p, knot_p, widens < 0, widens > 0), -widens
        )
        program.linear(row, ONE, ROUNDING * np.maximum(widens, 0))


def add_curve_slopes(
    program: Program, grid: Grid, state: StateVariables, q_row: Array, nodes: Array, side: Array
) -> None:
    """Let a gen at or near a reactive limit give what its curve allows as its P moves, in an outage's rows.

    `side` is 1 for those `nodes` where the upper limit is modelled and -1 where the lower.
    """
    if not len(curves := grid.curves):
        return
    node, start = state.network.wiring.unit_node[curves.unit], program.variable_data["start"]
    side = look_up(nodes, side, node, 0)
    chosen = (grid.units.regulates & state.network.unit_on)[curves.unit] & (side != 0)
    slope = curves.slopes(start[state.p])[np.arange(len(curves)), np.where(side > 0, 1, 0)]
    program.linear(q_row[node[chosen]], state.p[curves.unit[chosen]], -slope[chosen])


def find_curve_units(grid: Grid) -> Array:
    """Return a mask of the running units whose reactive limits move with their P."""
    return mask_of(grid.curves.unit, len(grid.units.bus)) & grid.intact.unit_on


def _add_excess_over(
    program: Program, key: Hashable, ids: Array, x: Array, knot: Array, at_least: Array | bool, at_most: Array | bool
) -> Array:
    """Add variables that are `at_least` `max(0, x - knot)`, or `at_most` that plus the rounding of its kink."""
    at_least, at_most = np.broadcast_to(at_least, len(ids)), np.broadcast_to(at_most, len(ids))
    start = np.maximum(program.variable_data["start"][x] - knot, 0.0)
    excess = program.variables(key, ids, start, np.where(at_least, 0.0, -np.inf))
    rows = program.rows((key, "least"), ids[at_least], -np.inf, knot[at_least])
    program.linear(rows, x[at_least], 1.0)
    program.linear(rows, excess[at_least], -1.0)
    # excess * (excess - (x - knot)) <= 0 holds exactly between zero and x - knot.
    rows = program.rows((key, "most"), ids[at_most], -np.inf, ROUNDING**2)
    program.product(rows, 1.0, excess[at_most], 2)
    program.product(rows, -1.0, excess[at_most], 1, x[at_most], 1)
    program.linear(rows, excess[at_most], knot[at_most])
    return excess
