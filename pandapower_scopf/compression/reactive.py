"""Which reactive limit of each gen matters to a state's limits."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.limits import side
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import PQ, PV
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.powerflow.sensitivity import Sensitivity

TYPICAL_STIFFNESS = 20.0  # reactive power per voltage at a gen
FAR_FROM_LIMIT = 30.0


class _Reactive(Sensitivity):
    """Leaves each gradient by angle and log magnitude, so that one solve does for their sum."""

    def adjoint(self, nodes: Array, by_node: Array) -> Array:
        own = np.zeros(len(self.flow.voltage), complex)
        np.add.at(own, nodes, by_node)
        return np.concatenate([own.real, own.imag, np.zeros(len(self.grid.taps))])

    def of_intact_vm(self, bus: int) -> float:
        return 0.0

    def of_sum(self, limits: Array, weights: Array) -> Array:
        """By a PQ node's reactive injection and a PV node's log magnitude."""
        table, n_nodes = self.grid.limits, len(self.flow.voltage)
        total = np.zeros(2 * n_nodes)
        for kind, position, weight in zip(table.kind(limits), table.position(limits), weights, strict=True):
            total += weight * table.kinds[kind].gradient(self, position).through_grid[: 2 * n_nodes]
        return self._multipliers(np.arange(n_nodes), total[:n_nodes] + 1j * total[n_nodes:]).imag


def reactive_benefit(grid: Grid, flow: Flow, limits: Array, weights: Array) -> Array:
    """By node: how much more reactive power there lowers the weighted excess of `limits`."""
    parent = flow.network.wiring.parent
    gradient = sum_by(parent, _Reactive(grid, flow).of_sum(limits, weights * side(limits)), grid.intact.n_nodes)
    return -gradient[parent] / np.where(flow.nodes.kind == PQ, 1.0, TYPICAL_STIFFNESS)


def helpful_side(flow: Flow, benefit: Array) -> tuple[Array, Array]:
    """By node: 1 where the NLP would like more reactive power and -1 where less, and the room left that way.

    The side is 0 where there is no such limit in reach, or where the gens are held at the opposite one.
    """
    scheduled = flow.equations.nodes
    way = np.where(benefit >= 0, 1, -1) * (scheduled.kind == PV)
    q = flow.regulated_q(np.arange(len(way)))
    room = np.maximum(np.where(way > 0, scheduled.q_max - q, q - scheduled.q_min), 0.0)
    usable = (room < FAR_FROM_LIMIT) & ~(flow.switched & (room > 1e-4)) & (scheduled.q_min < scheduled.q_max)
    return way * usable, np.where(flow.switched | ~usable, 0.0, room)
