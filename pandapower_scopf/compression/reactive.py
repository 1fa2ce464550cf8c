"""Find which reactive limit of each gen matters to a state's monitored limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.limits import side
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import PQ, PV
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.tuning.compression import AT_Q_LIMIT, FAR_FROM_Q_LIMIT, ROOM_DISCOUNT, TYPICAL_STIFFNESS


class ReactiveLimits(NamedTuple):
    """By node: the one reactive limit of its gens that the NLP models."""

    side: Array  # 1 for the upper, -1 for the lower, and 0 for neither
    room: Array  # up to that limit
    worth: Array  # of keeping the node in the region


class _Reactive(Sensitivity):
    """A sensitivity that leaves each gradient by angle and log magnitude, so that one solve does for their sum."""

    def adjoint(self, nodes: Array, by_node: Array) -> Array:
        own = np.zeros(len(self.flow.voltage), complex)
        np.add.at(own, nodes, by_node)
        return np.concatenate([own.real, own.imag, np.zeros(len(self.grid.taps))])

    def of_intact_vm(self, bus: int) -> float:
        return 0.0

    def of_sum(self, limits: Array, weights: Array) -> Array:
        """Return the slope of a weighted sum of quantities by each PQ node's Q, and each PV node's log magnitude."""
        table, n_nodes = self.grid.limits, len(self.flow.voltage)
        total = np.zeros(2 * n_nodes)
        for kind, position, weight in zip(table.kind(limits), table.position(limits), weights, strict=True):
            total += weight * table.kinds[kind].gradient(self, position).through_grid[: 2 * n_nodes]
        return self._multipliers(np.arange(n_nodes), total[:n_nodes] + 1j * total[n_nodes:]).imag


def find_reactive_benefit(grid: Grid, flow: Flow, limits: Array, weights: Array) -> Array:
    """Return, by node, how much more reactive power there lowers the weighted excess of `limits`."""
    parent = flow.network.wiring.parent
    gradient = sum_by(parent, _Reactive(grid, flow).of_sum(limits, weights * side(limits)), grid.intact.n_nodes)
    return -gradient[parent] / np.where(flow.nodes.kind == PQ, 1.0, TYPICAL_STIFFNESS)


def find_helpful_limits(flow: Flow, benefit: Array) -> ReactiveLimits:
    """Return each PV node's upper limit where more reactive power has a `benefit`, and else its lower limit.

    A node has neither if that limit is out of reach, or if its gens are held at the opposite one.
    """
    scheduled = flow.equations.nodes
    wanted_side = np.where(benefit >= 0, 1, -1)
    q = flow.regulated_q(np.arange(len(benefit)))
    room = np.maximum(np.where(wanted_side > 0, scheduled.q_max - q, q - scheduled.q_min), 0.0)
    is_at_opposite = flow.switched & (room > AT_Q_LIMIT)
    has_range = (scheduled.kind == PV) & (scheduled.q_min < scheduled.q_max)
    is_modelled = has_range & (room < FAR_FROM_Q_LIMIT) & ~is_at_opposite
    room = np.where(is_modelled & ~flow.switched, room, 0.0)
    worth = np.where(is_modelled, np.abs(benefit) / (1 + ROOM_DISCOUNT * room), 0.0)
    return ReactiveLimits(np.where(is_modelled, wanted_side, 0), room, worth)
