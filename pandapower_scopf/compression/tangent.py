"""An REI equivalent as the NLP uses it: with one outer node, and with the outer grid's exact first-order response.

A few REI nodes cannot hold the voltages that hundreds of gens hold. The difference between the two reduced
Jacobians restores that, so a compressed state is exact in slope as well as in value at the last power flow.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.compression.rei import Equivalent, outer_branches
from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import FIXED, REFERENCE
from pandapower_scopf.powerflow import block_lu, newton
from pandapower_scopf.powerflow.block_lu import Factors, Pattern
from pandapower_scopf.powerflow.power_flow import Flow, factored


@dataclass(frozen=True)
class OuterModel:
    """The REI nodes each average a whole grid, so they turn as one, by a mean of the boundary's turns."""

    boundary: Array
    y: Array  # (boundary, boundary and then the merged REI node)
    turn_weights: Array  # by boundary node
    turn: float  # after the outage
    correction: Array  # complex power by the boundary's angles, then its magnitudes, then the distributed imbalance


def outer_model(grid: Grid, before: Flow, after: Flow, kept: Array, equivalent: Equivalent) -> OuterModel:
    boundary, n = equivalent.boundary, len(equivalent.boundary)
    y = np.column_stack([equivalent.y[:n, :n], equivalent.y[:n, n:] @ equivalent.voltage])
    weights = np.abs(y[:, n]) / (np.abs(y[:, n]).sum() or 1.0)
    turn = float(weights @ np.angle(after.voltage[boundary] / before.voltage[boundary]))

    voltage = np.append(after.voltage[boundary], np.exp(1j * turn))
    s = voltage[:n, None] * np.conj(y * voltage)
    own = np.diag(s.sum(axis=1))
    by_angle = 1j * (own - s[:, :n] - np.outer(s[:, n], weights))
    modelled = np.column_stack([by_angle, own + s[:, :n], np.zeros(n)])
    exact = _exact_response(grid, after, kept, boundary)
    # Now and then the eliminated grid resonates. Such an equivalent's curvature is as wrong as its slope.
    misfit = np.linalg.norm(exact - modelled) / (np.linalg.norm(exact) or 1.0)
    trust = 1 / max(float(misfit), 1.0) ** 2
    correction = exact - trust * modelled
    correction[:, n:-1] /= np.abs(voltage[:n])
    return OuterModel(boundary, trust * y, weights, turn, correction)


def _exact_response(grid: Grid, after: Flow, kept: Array, boundary: Array) -> Array:
    equations, outer = after.equations, np.flatnonzero(outer_branches(grid, kept))
    y = sum_by(equations.slots[outer].ravel(), equations.branch_y[outer].ravel(), len(equations.y))
    kind = np.where(kept[after.network.wiring.parent], FIXED, after.nodes.kind).astype(np.int8)
    factors = factored(equations.pattern, y, after.nodes._replace(kind=kind), after.voltage)
    weight = after.nodes.weight * (kind < REFERENCE) if grid.distributed_slack else np.zeros(len(kind))
    return _boundary_powers(equations.pattern, factors, y, after.voltage, boundary, weight)


@kernel
def _boundary_powers(pattern: Pattern, factors: Factors, y: Array, v: Array, boundary: Array, weight: Array) -> Array:
    n = len(boundary)
    response, step = np.empty((n, 2 * n + 1), np.complex128), np.empty((len(v), 2))
    for column in range(2 * n + 1):
        step[:] = 0.0
        if column < 2 * n:
            step[boundary[column % n], column // n] = 1.0
        else:
            step[:, 0] = weight
        block_lu.solve(pattern, factors, step)
        for row in range(n):
            response[row, column] = newton.power_change(pattern, y, v, boundary[row], step)
    return response
