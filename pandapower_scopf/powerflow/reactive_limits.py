"""Turn PV nodes into PQ nodes at their reactive limits, for a single power flow or a batch.

As in runpp, all the nodes beyond a limit turn PQ at once, and none ever turns back.
"""

from __future__ import annotations

import numpy as np

from pandapower_scopf.compiled import inner_kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.response import PQ, PV
from pandapower_scopf.powerflow.lane_arrays import load, load_pair, store, translate, uniform
from pandapower_scopf.powerflow.simd import LaneSet, Value, choose, larger, smaller
from pandapower_scopf.powerflow.system import System
from pandapower_scopf.tuning.power_flow import FINEST_SWITCH_MISMATCH, ROUGHEST_SWITCH_MISMATCH, SWITCH_SHARE


@inner_kernel
def find_switching_lanes(system: System, pv_slots: Array, mismatch: Value, tolerance: float, leeway: float) -> LaneSet:
    """Return the lanes with a PV node more than `leeway` beyond a limit, and a `mismatch` small enough to be sure."""
    if not mismatch < larger(ROUGHEST_SWITCH_MISMATCH, tolerance):
        return 0
    nodes = system.nodes
    beyond, nearest = 0, uniform(np.inf, system.s)
    for slot in pv_slots:
        is_pv = load(nodes.kind, slot) == PV
        _, q_node = load_pair(system.s, slot)
        _, q_fixed = load_pair(nodes.s_fixed, slot)
        q = q_node - q_fixed
        room = smaller(load(nodes.q_max, slot) - q, q - load(nodes.q_min, slot)) + leeway
        beyond |= is_pv & (room < 0.0)
        nearest = choose(is_pv, smaller(abs(room), nearest), nearest)
    # With ZIP loads, a switch changes the equations by amounts that depend on the solution. So that must be exact.
    if len(nodes.zip_shares):
        return beyond & (mismatch < tolerance)
    enough = larger(smaller(SWITCH_SHARE * nearest, ROUGHEST_SWITCH_MISMATCH), FINEST_SWITCH_MISMATCH)
    return beyond & (mismatch < larger(enough, tolerance))


@inner_kernel
def switch_to_pq(system: System, pv_slots: Array, lanes: LaneSet, leeway: float, stale: Array) -> None:
    """Fix the gens that are more than `leeway` beyond a limit at that limit, and mark their rows as stale."""
    nodes = system.nodes
    for slot in pv_slots:
        kind, q_min, q_max = load(nodes.kind, slot), load(nodes.q_min, slot), load(nodes.q_max, slot)
        _, q_node = load_pair(system.s, slot)
        p_fixed, q_fixed = load_pair(nodes.s_fixed, slot)
        q = q_node - q_fixed
        turning = lanes & (kind == PV) & (smaller(q_max - q, q - q_min) + leeway < 0.0)
        if turning:
            p_regulating = load(nodes.p_regulating, slot)
            with_gens = p_fixed + p_regulating, q_fixed + smaller(larger(q, q_min), q_max)
            store(nodes.s_fixed, slot, choose(turning, with_gens, (p_fixed, q_fixed)))
            store(nodes.p_regulating, slot, choose(turning, 0.0, p_regulating))
            store(nodes.kind, slot, choose(turning, PQ, kind))
            stale[translate(system.slot_node, slot)] |= turning


@inner_kernel
def reschedule_slack(system: System, lanes: LaneSet) -> None:
    """Make the present output of a distributed slack's units their setpoint, as runpp does before it switches."""
    nodes = system.nodes
    for slot in range(len(nodes.weight)):
        sharing = lanes & (abs(load(nodes.weight, slot)) > 0.0)
        is_pq = load(nodes.kind, slot) == PQ
        p_node, _ = load_pair(system.s, slot)
        p_fixed, q_fixed = load_pair(nodes.s_fixed, slot)
        store(nodes.s_fixed, slot, (choose(sharing & is_pq, p_node, p_fixed), q_fixed))
        store(nodes.p_regulating, slot, choose(sharing & ~is_pq, p_node - p_fixed, load(nodes.p_regulating, slot)))
