"""Solve the power flows of a batch of outages together, one in each lane of the processor's vector instructions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Grid
from pandapower_scopf.grid.outage import NO_OUTAGE, Outage
from pandapower_scopf.grid.response import PQ
from pandapower_scopf.powerflow import block_lu, newton
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.lane_arrays import SHARED, lane_array, load, load_block, load_pair, store, uniform
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.powerflow.simd import LANES, LaneSet, larger, smaller
from pandapower_scopf.powerflow.system import Nodes, System
from pandapower_scopf.tuning.power_flow import (
    FEWEST_NODES_FOR_BATCHES,
    HIGHEST_PLAUSIBLE_VM_PU,
    LOWEST_PLAUSIBLE_VM_PU,
    ROUGH_SHARE,
)

LANE_BITS = 1 << np.arange(LANES, dtype=np.uint8)  # by lane: the set that has only that lane


class Lanes:
    """Solves batches of outages at one dispatch, and holds the last batch. Not thread-safe."""

    def __init__(self, power_flow: PowerFlow, is_rough: bool = False) -> None:
        self._power_flow, self._intact = power_flow, power_flow.intact
        self._accuracy = _rough_accuracy(power_flow) if is_rough else power_flow.accuracy
        nodes, size = self._intact.nodes, len(power_flow.start)
        self._factors = block_lu.derive_lane_factors(self._intact.pattern, power_flow.shared_factors)
        self._shared_s = nodes.s_fixed + nodes.p_regulating
        # These nodes have the first slots of every batch.
        self._always_own = np.flatnonzero(_needs_slot(nodes))
        self._node_room = _empty_lane_nodes(nodes)
        self._s_room = lane_array(size, 2)
        self._scratch = newton.Scratch(
            step=lane_array(size, 2, np.float32),
            slack_step=lane_array(len(nodes.weight), 2, np.float32),
            pv_slots=np.empty(size, np.uint32),
        )
        self._start = np.repeat(power_flow.start.view(float).reshape(-1, 2, 1), LANES, axis=2)
        self._unit_s = np.full(size, np.nan, complex)
        self.voltage = lane_array(size, 2)

    def covers(self, outage: Outage) -> bool:
        """Return whether a lane can solve this outage. A distributed slack must keep its reference, for one."""
        network = self._intact.network
        moves_reference = self._power_flow.grid.distributed_slack and network.slack[outage.units].any()
        return self._power_flow.is_plain(outage) and not moves_reference and not outage.leaves_no_slack(network)

    def solve(self, outages: Sequence[Outage], actions: Sequence[Actions] = ()) -> Array:
        """Solve at most `LANES` outages, and return whether each has reached a plausible solution.

        Where one has not, a solution may still exist. `actions`, by outage, may move P alone.
        """
        self._outages = outages
        self._equations = [self._intact] * len(outages)  # true as far as nodes and units go
        stale = np.zeros(len(self.voltage), np.uint8)
        for lane, outage in enumerate(outages):
            stale[self._intact.network.wiring.branch_nodes[outage.branches]] |= LANE_BITS[lane]
            if actions or not outage.touches_only_branches:
                own_actions = actions[lane] if actions else NO_ACTIONS
                self._equations[lane], differs = self._power_flow.equations_after(outage, own_actions)
                stale[differs] |= LANE_BITS[lane]
        self.voltage[:] = self._start
        self._factors.is_own[:] = False
        self._system = self._build_system()
        used = (1 << len(outages)) - 1
        solved = newton.iterate(
            self._intact.pattern, self._factors, self._system, stale, used, newton.BATCH, self._accuracy, self._scratch
        )
        solved &= ~_find_implausible_lanes(self.voltage)
        return (LANE_BITS[: len(outages)] & solved) > 0

    def flow(self, lane: int) -> Flow:
        """Return one lane's power flow from the last batch."""
        equations = self._equations[lane]
        if equations is self._intact:
            equations, _ = self._power_flow.equations_after(self._outages[lane])
        own, by_slot, nodes = self._own, self._system.nodes, equations.nodes.copy_for_switching()
        nodes.kind[own] = by_slot.kind[:, 0, lane]
        nodes.s_fixed[own] = _complex_of(by_slot.s_fixed, lane)
        nodes.p_regulating[own] = by_slot.p_regulating[:, 0, lane]
        s = self._shared_s.copy()  # at a shared node, true to within the tolerance
        s[own] = _complex_of(self._system.s, lane)
        return Flow(equations, nodes, _complex_of(self.voltage, lane), s)

    def unit_flow(self, lane: int) -> Flow:
        """Return a flow that is good only for the output of slacks and balancing units, and until the next call.

        It is far cheaper than `flow`.
        """
        equations = self._equations[lane]
        self._unit_s[self._always_own] = _complex_of(self._system.s[: len(self._always_own)], lane)
        return Flow(equations, equations.nodes, voltage=self._unit_s[:0], s=self._unit_s)

    def _build_system(self) -> System:
        """Return the batch's equations, with a slot for each node and admittance that some lane may change."""
        intact = self._intact
        changed = {lane: each.nodes for lane, each in enumerate(self._equations) if each.nodes is not intact.nodes}
        differs = np.zeros(len(self.voltage), bool)
        for nodes in changed.values():
            differs |= _needs_slot(nodes) | (nodes.s_fixed + nodes.p_regulating != self._shared_s)
        differs[self._always_own] = False
        self._own = own = np.concatenate([self._always_own, np.flatnonzero(differs)])

        by_slot = Nodes(*(part[: len(own)] for part in self._node_room))
        _fill_all_lanes(intact.nodes, own, by_slot)
        for lane, nodes in changed.items():
            _fill_lane(nodes, own, by_slot, lane)
        y_slot, own_y = self._own_admittances()
        return System(
            y=intact.y,
            voltage=self.voltage,
            nodes=by_slot,
            s=self._s_room[: len(own)],
            shared_s=self._shared_s,
            node_slot=_number_slots(own, len(self.voltage)),
            slot_node=own,
            y_slot=y_slot,
            own_y=own_y,
        )

    def _own_admittances(self) -> tuple[Array, Array]:
        """Return the slot of each entry of the admittance matrix, and the entries that the outages change, by lane."""
        intact, outages = self._intact, self._outages
        branches = np.concatenate([outage.branches for outage in outages])
        lane = np.repeat(np.arange(len(outages)), [len(outage.branches) for outage in outages])
        lost_share = intact.network.branch_share[branches] - np.concatenate([outage.shares for outage in outages])
        entries = np.unique(intact.slots[branches])
        y_slot = _number_slots(entries, len(intact.y))
        y = np.repeat(intact.y[entries, None], LANES, axis=1)
        lost_y = intact.branch_y[branches] * lost_share[:, None, None]
        np.subtract.at(y, (y_slot[intact.slots[branches]], lane[:, None, None]), lost_y)
        own_y = lane_array(len(y), 2)
        own_y[:, 0], own_y[:, 1] = y.real, y.imag
        return y_slot, own_y


def takes_batches(grid: Grid) -> bool:
    return grid.intact.n_nodes >= FEWEST_NODES_FOR_BATCHES


def batched_flows(power_flow: PowerFlow, outages: Sequence[Outage | None]) -> Iterator[Flow | None]:
    """Yield the flow of each outage that a batch solves, and None for the others. `PowerFlow.solve` goes on from it."""
    if not (takes_batches(power_flow.grid) and power_flow.is_plain(NO_OUTAGE)):
        yield from [None] * len(outages)
        return
    lanes = Lanes(power_flow)
    for first in range(0, len(outages), LANES):
        batch = outages[first : first + LANES]
        covered = {k: outage for k, outage in enumerate(batch) if outage and lanes.covers(outage)}
        flows = {}
        if covered:
            solved = lanes.solve(list(covered.values()))
            flows = {k: lanes.flow(lane) for lane, k in enumerate(covered) if solved[lane]}
        yield from (flows.pop(k, None) for k in range(len(batch)))  # a flow may come to hold large factors


def _rough_accuracy(power_flow: PowerFlow) -> newton.Accuracy:
    """Return an accuracy that is a share of the median branch's flow."""
    network, exact = power_flow.grid.intact, power_flow.accuracy
    start, end = network.wiring.branch_nodes.T
    in_series = np.flatnonzero((network.branch_share > 0) & (start != end))
    roughness = ROUGH_SHARE * float(np.median(power_flow.start_currents(in_series)))
    return newton.Accuracy(tolerance=max(exact.tolerance, roughness), q_leeway=max(exact.q_leeway, roughness))


def _needs_slot(nodes: Nodes) -> Array:
    """Return a mask of the nodes that are anything but a PQ node at constant power."""
    needs = nodes.kind != PQ
    if len(nodes.weight):
        needs |= nodes.weight != 0
    if len(nodes.zip_shares):
        needs |= nodes.zip_shares.any(axis=1)
    return needs


def _empty_lane_nodes(like: Nodes) -> Nodes:
    """Return room for a slot at every node."""
    size = len(like.kind)
    return Nodes(
        kind=lane_array(size, 1),
        s_fixed=lane_array(size, 2),
        p_regulating=lane_array(size, 1),
        q_min=lane_array(size, 1),
        q_max=lane_array(size, 1),
        weight=lane_array(len(like.weight), 1),
        zip_shares=lane_array(len(like.zip_shares), 4),
    )


@kernel
def _fill_all_lanes(nodes: Nodes, slot_node: Array, by_slot: Nodes) -> None:
    """Copy the nodes that have a slot into every lane."""
    for slot in range(len(slot_node)):
        i = slot_node[slot]
        store(by_slot.kind, slot, load(nodes.kind, i))
        store(by_slot.s_fixed, slot, load_pair(nodes.s_fixed, i))
        store(by_slot.p_regulating, slot, load(nodes.p_regulating, i))
        store(by_slot.q_min, slot, load(nodes.q_min, i))
        store(by_slot.q_max, slot, load(nodes.q_max, i))
        if len(nodes.weight):
            store(by_slot.weight, slot, load(nodes.weight, i))
        if len(nodes.zip_shares):
            store(by_slot.zip_shares, slot, load_block(nodes.zip_shares, i))


def _fill_lane(nodes: Nodes, slot_node: Array, by_slot: Nodes, lane: int) -> None:
    """Copy the nodes that have a slot into one lane."""
    for source, target in zip(nodes, by_slot, strict=True):
        if len(source):
            rows = source[slot_node]
            parts = rows.view(float) if np.iscomplexobj(rows) else rows
            target[:, :, lane] = parts.reshape(len(rows), -1)


@kernel
def _find_implausible_lanes(voltage: Array) -> LaneSet:
    lowest = highest = uniform(1.0, voltage)
    for i in range(len(voltage)):
        e, f = load_pair(voltage, i)
        squared = e * e + f * f
        lowest, highest = smaller(squared, lowest), larger(squared, highest)
    return (lowest < LOWEST_PLAUSIBLE_VM_PU**2) | (highest > HIGHEST_PLAUSIBLE_VM_PU**2)


def _number_slots(chosen: Array, size: int) -> Array:
    """Return a table that gives the `chosen` rows their position among them, and `SHARED` to all others."""
    slots = np.full(size, SHARED, np.int32)
    slots[chosen] = np.arange(len(chosen))
    return slots


def _complex_of(pairs: Array, lane: int) -> Array:
    return pairs.reshape(-1, LANES)[:, lane].copy().view(complex)
