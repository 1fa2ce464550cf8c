"""What an REI equivalent misses of the outer grid's first-order response.

A few REI nodes cannot hold the voltages that hundreds of gens hold. The difference between the two reduced
Jacobians restores that, so a compressed state is exact in slope as well as in value at the last power flow.
"""

from __future__ import annotations

import numpy as np

from pandapower_scopf.compression.rei import Equivalent, outer_branches
from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import FIXED, REFERENCE
from pandapower_scopf.security import block_lu, newton
from pandapower_scopf.security.block_lu import Factors, Pattern, kernel
from pandapower_scopf.security.power_flow import Flow, factored


def tangent_correction(grid: Grid, after: Flow, kept: Array, equivalent: Equivalent, rei_turn: float) -> Array:
    """Complex power at each boundary node by their angles, then their magnitudes, then the distributed imbalance."""
    boundary, equations = equivalent.boundary, after.equations
    outer = np.flatnonzero(outer_branches(grid, kept))
    y = sum_by(equations.slots[outer].ravel(), equations.branch_y[outer].ravel(), len(equations.y))
    kind = np.where(kept[after.network.wiring.parent], FIXED, after.nodes.kind).astype(np.int8)
    factors = factored(equations.pattern, y, after.nodes._replace(kind=kind), after.voltage)
    weight = after.nodes.weight * (kind < REFERENCE) if grid.distributed_slack else np.zeros(len(kind))
    exact = _outer_response(equations.pattern, factors, y, after.voltage, boundary, weight)
    voltage = np.concatenate([after.voltage[boundary], equivalent.voltage * np.exp(1j * rei_turn)])
    correction = exact - _equivalent_response(equivalent, voltage)
    correction[:, len(boundary) : -1] /= np.abs(after.voltage[boundary])
    return correction


@kernel
def _outer_response(pattern: Pattern, factors: Factors, y: Array, v: Array, boundary: Array, weight: Array) -> Array:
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


def _equivalent_response(equivalent: Equivalent, voltage: Array) -> Array:
    """With the REI nodes turning together so that their active powers keep their sum."""
    n = len(equivalent.boundary)
    s = voltage[:, None] * np.conj(equivalent.y * voltage)
    own = np.diag(s.sum(axis=1))
    by_angle, by_magnitude = 1j * (own - s), own + s
    by_imbalance = np.concatenate([np.zeros(n), -equivalent.weight])
    given = np.column_stack([by_angle[:, :n], by_magnitude[:, :n], by_imbalance])
    if n == len(voltage):
        return given
    by_turn = by_angle[:, n:].sum(axis=1)
    return given[:n] - np.outer(by_turn[:n], given[n:].real.sum(axis=0) / by_turn[n:].real.sum())
