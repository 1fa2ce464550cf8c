"""Build and factor the rows of the power flow's Jacobian, for a single power flow or a batch.

A block holds the slopes of P and Q at one node by the angle and the log magnitude at another. With
`S_ij = V_i conj(Y_ij V_j)` and their sum `S_i`, block (i, j) is `[[Q_ij, P_ij], [-P_ij, Q_ij]]`, and the diagonal block
has `[[-Q_i, P_i], [P_i, Q_i]]` added. Where a node has no equation for P or for Q, that line is one of the identity,
so the pattern never changes.
"""

from __future__ import annotations

import math

import numpy as np

from pandapower_scopf.compiled import inlined_kernel, inner_kernel, kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.response import PQ, REFERENCE
from pandapower_scopf.powerflow.block_lu import ONE, Factors, Pattern, eliminate_row, empty_factors, lay_out_row
from pandapower_scopf.powerflow.lane_arrays import (
    SHARED,
    load,
    load_block,
    load_own_pair,
    load_pair,
    store,
    translate,
    uniform,
)
from pandapower_scopf.powerflow.simd import LaneSet, Value, choose, larger, narrow
from pandapower_scopf.powerflow.system import Nodes, System, single_system

ONLY_LANE = 1  # the set of lanes of a single power flow


def factor_jacobian(pattern: Pattern, y: Array, nodes: Nodes, voltage: Array) -> Factors:
    """Return the factors of the whole Jacobian at `voltage`."""
    factors = empty_factors(pattern)
    stale = np.full(len(voltage), ONLY_LANE, np.uint8)
    renew_rows(pattern, factors, single_system(y, nodes, voltage), stale, ONLY_LANE)
    return factors


@kernel
def renew_rows(pattern: Pattern, factors: Factors, system: System, stale: Array, lanes: LaneSet) -> None:
    """Factor the stale rows again at the present voltages, and every row that depends on them.

    `stale` has a set of lanes for each row. Only those among `lanes` are renewed, and they leave the row's set.
    """
    for i in range(np.uint64(len(stale))):
        due = stale[i] & lanes
        if not due:
            continue
        stale[i] ^= due
        if pattern.upper_start[i] < pattern.upper_start[i + ONE]:
            parent = pattern.upper_column[pattern.upper_start[i]]
            stale[parent] |= due
        lay_out_row(pattern, factors.place, i)
        _write_row(pattern, factors, system, i)
        eliminate_row(pattern, factors, i, due)


@inlined_kernel
def _write_row(pattern: Pattern, factors: Factors, system: System, i: int) -> None:
    """Write the blocks of the Jacobian's row `i` into `factors.row`."""
    # Taking the arrays out of their tuples first spares numba from counting references to them in every row.
    row, place, row_start, column = factors.row, factors.place, pattern.row_start, pattern.column
    y, y_slot, own_y, v = system.y, system.y_slot, system.own_y, system.voltage
    slot = translate(system.node_slot, i)
    e_i, f_i = load_pair(v, i)
    p_weight, q_weight = _weigh_equations(system.nodes.kind, slot, uniform(1.0, row))
    p_slope, q_slope = _find_load_slopes(system.nodes, slot, e_i, f_i)

    e_own, f_own = narrow(e_i), narrow(f_i)
    p_total = q_total = uniform(0.0, row)
    for at in range(row_start[i], row_start[i + ONE]):
        j = column[at]
        g, b = load_own_pair(y_slot, own_y, y, at, row)
        e_j, f_j = load_pair(v, j)
        e, f = narrow(e_j), narrow(f_j)
        re, im = g * e - b * f, g * f + b * e
        p, q = e_own * re + f_own * im, f_own * re - e_own * im
        p_total, q_total = p_total + p, q_total + q
        store(row, translate(place, j), (q * p_weight, p * p_weight, -p * q_weight, q * q_weight))

    p_by_angle, p_by_vm, q_by_angle, q_by_vm = load_block(row, translate(place, i))
    p_by_angle = p_by_angle - q_total * p_weight + (1.0 - p_weight)
    p_by_vm = p_by_vm + (p_total - narrow(p_slope)) * p_weight
    q_by_angle = q_by_angle + p_total * q_weight
    q_by_vm = q_by_vm + ((q_total - narrow(q_slope)) * q_weight + 1.0 - q_weight)
    store(row, translate(place, i), (p_by_angle, p_by_vm, q_by_angle, q_by_vm))


@inlined_kernel
def _weigh_equations(kinds: Array, slot: int, one: Value) -> tuple[Value, Value]:
    """Return the weights of a node's equations for P and for Q: `one` where it has the equation, and else 0."""
    if slot == SHARED:
        return one, one
    kind = load(kinds, slot)
    return choose(kind < REFERENCE, one, 0.0), choose(kind == PQ, one, 0.0)


@inlined_kernel
def _find_load_slopes(nodes: Nodes, slot: int, e: Value, f: Value) -> tuple[Value, Value]:
    """Return the slopes of a node's scheduled P and Q by its log magnitude. Only ZIP loads have any."""
    s_fixed, zip_shares = nodes.s_fixed, nodes.zip_shares
    if slot == SHARED or not len(zip_shares):
        return uniform(0.0, s_fixed), uniform(0.0, s_fixed)
    vm = math.hypot(e, f)
    p, q = load_pair(s_fixed, slot)
    p_current, p_impedance, q_current, q_impedance = load_block(zip_shares, slot)
    return p * vm * (p_current + 2.0 * p_impedance * vm), q * vm * (q_current + 2.0 * q_impedance * vm)


@inner_kernel
def mark_stale_rows(mismatches: Array, threshold: Value, stale: Array) -> None:
    """Add to each row's set in `stale` the lanes whose mismatch there is above their `threshold`."""
    limit = narrow(threshold)
    for i in range(np.uint64(len(stale))):
        p, q = load_pair(mismatches, i)
        stale[i] |= larger(abs(q), abs(p)) > limit
