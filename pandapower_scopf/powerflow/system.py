"""Evaluate the power flow equations `S_i = V_i conj(sum_j Y_ij V_j)`, for a single power flow or a batch.

The unknowns of a node are its angle and the logarithm of its voltage magnitude. In these kernels a voltage is `e + jf`,
an admittance is `g + jb`, and a current is `re + j im`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compiled import inner_kernel, kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.response import PQ, REFERENCE
from pandapower_scopf.powerflow.block_lu import ONE, Pattern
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
from pandapower_scopf.powerflow.simd import LaneSet, Value, choose, larger, widen
from pandapower_scopf.tuning.power_flow import DIVERGED_MISMATCH


class Nodes(NamedTuple):
    """What is given at each node. A gen that turns PQ changes `kind`, `s_fixed` and `p_regulating`."""

    kind: Array
    s_fixed: Array  # from units that hold P and Q
    p_regulating: Array  # from units that hold the voltage
    q_min: Array
    q_max: Array
    weight: Array  # share of a distributed slack; empty without one
    zip_shares: Array  # of constant current and constant impedance in P, then in Q; empty without ZIP loads

    def copy_for_switching(self) -> Nodes:
        """Return nodes that a power flow may change without changing these."""
        kind, s_fixed, p_regulating = self.kind.copy(), self.s_fixed.copy(), self.p_regulating.copy()
        return Nodes(kind, s_fixed, p_regulating, self.q_min, self.q_max, self.weight, self.zip_shares)


class System(NamedTuple):
    """The equations as the kernels see them, with their present solution.

    The lanes of a batch share most admittances and most nodes. Only the others have a *slot*, which is their row in
    the arrays that have lanes. A shared node is a PQ node at constant power. In a single power flow each node is its
    own slot, and the last four fields are None.
    """

    y: Array  # by entry of the pattern
    voltage: Array  # by node
    nodes: Nodes  # by slot
    s: Array  # by slot: the power that flows into the grid
    shared_s: Array  # by node: the scheduled power, which counts where the node is shared
    node_slot: Array | None = None
    slot_node: Array | None = None
    y_slot: Array | None = None
    own_y: Array | None = None


def single_system(y: Array, nodes: Nodes, voltage: Array) -> System:
    """Return the system of a single power flow. Solving it changes `nodes` and `voltage` in place."""
    return System(y, voltage, nodes, np.empty_like(voltage), nodes.s_fixed)


class Mismatch(NamedTuple):
    """How far some nodes are from their scheduled power."""

    largest: Value  # infinite once the iteration has diverged
    at_reference: Value  # of P, with a distributed slack


@inner_kernel
def compute_powers(pattern: Pattern, system: System, mismatches: Array) -> Value:
    """Fill `system.s` at the nodes with a slot, and `mismatches` at the others. Return the largest of those."""
    row_start, column = pattern.row_start, pattern.column
    y, y_slot, own_y, v = system.y, system.y_slot, system.own_y, system.voltage
    node_slot, s, shared_s = system.node_slot, system.s, system.shared_s
    zero = uniform(0.0, v)
    largest, total = zero, zero
    for i in range(np.uint64(len(v))):
        re, im = zero, zero
        for at in range(row_start[i], row_start[i + ONE]):
            g, b = load_own_pair(y_slot, own_y, y, at, v)
            e, f = load_pair(v, column[at])
            re, im = re + (g * e - b * f), im + (g * f + b * e)
        e, f = load_pair(v, i)
        p, q = e * re + f * im, f * re - e * im
        slot = translate(node_slot, i)
        if slot == SHARED:
            p_scheduled, q_scheduled = load_pair(shared_s, i)
            p, q = p_scheduled - p, q_scheduled - q
            store(mismatches, i, (p, q))
            size = larger(abs(q), abs(p))
            largest, total = larger(size, largest), total + size
        else:
            store(s, slot, (p, q))
    return choose(total < DIVERGED_MISMATCH, largest, np.inf)  # the total keeps a NaN, which a maximum drops


@kernel
def node_powers(pattern: Pattern, system: System, scratch: Array) -> None:
    """Fill `system.s` for a caller in Python. `scratch` has a pair for each node."""
    compute_powers(pattern, system, scratch)


@inner_kernel
def compute_mismatches(system: System, imbalance: Value, largest: Value, mismatches: Array) -> Mismatch:
    """Fill `mismatches` with scheduled minus actual power at the nodes with a slot. `largest` is that of the others.

    The scheduled power is `s_fixed * (1 + current share * (vm - 1) + impedance share * (vm^2 - 1))`, plus
    `p_regulating + weight * imbalance`. The mismatch is zero where a node has no such equation.
    """
    nodes, v, s, slot_node = system.nodes, system.voltage, system.s, system.slot_node
    kinds, s_fixed, p_regulating = nodes.kind, nodes.s_fixed, nodes.p_regulating
    weight, zip_shares = nodes.weight, nodes.zip_shares
    total = at_reference = uniform(0.0, v)
    for slot in range(len(s)):
        i, kind = translate(slot_node, slot), load(kinds, slot)
        p, q = load_pair(s_fixed, slot)
        if len(zip_shares):
            e, f = load_pair(v, i)
            vm = math.hypot(e, f)
            p_current, p_impedance, q_current, q_impedance = load_block(zip_shares, slot)
            p = p * (1.0 + p_current * (vm - 1.0) + p_impedance * (vm * vm - 1.0))
            q = q * (1.0 + q_current * (vm - 1.0) + q_impedance * (vm * vm - 1.0))
        p_actual, q_actual = load_pair(s, slot)
        p = p + (load(p_regulating, slot) - p_actual)
        if len(weight):
            p = p + load(weight, slot) * imbalance
            at_reference = choose(kind == REFERENCE, p, at_reference)
        p = choose(kind < REFERENCE, p, 0.0)
        q = choose(kind == PQ, q - q_actual, 0.0)
        store(mismatches, i, (p, q))
        size = larger(abs(q), abs(p))
        largest, total = larger(size, largest), total + size
    largest = larger(abs(at_reference), largest)
    return Mismatch(choose(total < DIVERGED_MISMATCH, largest, np.inf), at_reference)


@inner_kernel
def predict_p_change(pattern: Pattern, system: System, i: int, step: Array) -> Value:
    """Return the first-order change of node `i`'s active power along `step`.

    With `S_ij = V_i conj(Y_ij V_j)`, it is the sum of `P_ij (growth_i + growth_j) - Q_ij (turn_i - turn_j)`.
    """
    v = system.voltage
    e_i, f_i = load_pair(v, i)
    turn_i, growth_i = load_pair(step, i)
    change = uniform(0.0, v)
    for at in range(pattern.row_start[i], pattern.row_start[i + 1]):
        g, b = load_own_pair(system.y_slot, system.own_y, system.y, at, v)
        e, f = load_pair(v, pattern.column[at])
        turn, growth = load_pair(step, pattern.column[at])
        re, im = g * e - b * f, g * f + b * e
        p, q = e_i * re + f_i * im, f_i * re - e_i * im
        change = change + (p * widen(growth_i + growth) - q * widen(turn_i - turn))
    return change


@inner_kernel
def advance_voltages(v: Array, step: Array, slack_step: Array, slack_change: Value, lanes: LaneSet) -> None:
    """Move the voltages of a set of lanes by `step`, plus `slack_change * slack_step` with a distributed slack.

    A voltage is multiplied by `(1 + growth) (1 + j turn / 2) / (1 - j turn / 2)`. That fraction, the Cayley transform,
    turns by about the angle and keeps the magnitude, with no sine to compute.
    """
    for i in range(len(v)):
        turn, growth = load_pair(step, i)
        turn, growth = widen(turn), widen(growth)
        if len(slack_step):
            slack_turn, slack_growth = load_pair(slack_step, i)
            turn, growth = turn + slack_change * widen(slack_turn), growth + slack_change * widen(slack_growth)
        turn, growth = choose(lanes, turn, 0.0), choose(lanes, growth, 0.0)
        half_squared = 0.25 * turn * turn
        scale = (1.0 + growth) / (1.0 + half_squared)
        re, im = scale * (1.0 - half_squared), scale * turn
        e, f = load_pair(v, i)
        store(v, i, (e * re - f * im, e * im + f * re))
