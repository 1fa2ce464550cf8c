"""Turn an REI equivalent into the NLP's model: with one outer node, and the outer grid's exact first-order response.

A few REI nodes cannot hold the voltages that hundreds of gens hold. The difference between the two reduced
Jacobians restores that, so a compressed state is exact in slope as well as in value at the last power flow.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.compression.outer import ANGLE, LOG_MAGNITUDE, OuterGrid
from pandapower_scopf.compression.rei import Equivalent
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import REFERENCE
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.tuning.compression import WEAK_CURVATURE, WEAK_SLOPE


@dataclass(frozen=True)
class OuterModel:
    """What stands for the outer grid in the NLP.

    The REI nodes each average a whole grid, so they turn as one node, by a mean of the boundary's turns.
    """

    boundary: Array
    y: Array  # (boundary, boundary and then the merged REI node)
    turn_weights: Array  # by boundary node
    turn: float  # after the outage
    correction: Array  # complex power by the boundary's angles, then its magnitudes, then the distributed imbalance


def build_outer_model(grid: Grid, before: Flow, after: Flow, kept: Array, equivalent: Equivalent) -> OuterModel:
    """Merge the REI nodes into one, and add `correction = exact slope - modelled slope` at the power flow `after`."""
    boundary, n = equivalent.boundary, len(equivalent.boundary)
    y = np.column_stack([equivalent.y[:n, :n], equivalent.y[:n, n:] @ equivalent.voltage])
    weights = np.abs(y[:, n]) / (np.abs(y[:, n]).sum() or 1.0)
    turn = float(weights @ np.angle(after.voltage[boundary] / before.voltage[boundary]))

    voltage = np.append(after.voltage[boundary], np.exp(1j * turn))
    frame = np.outer(np.conj(voltage[:n]), voltage[:n])
    y[:, :n] = _lump_weak(y[:, :n] * frame, np.abs(np.diag(y)), WEAK_CURVATURE) / frame
    # The slopes of the power that flows into the equivalent, laid out as `OuterModel.correction` is.
    s = voltage[:n, None] * np.conj(y * voltage)
    own = np.diag(s.sum(axis=1))
    by_angle = 1j * (own - s[:, :n] - np.outer(s[:, n], weights))
    modelled = np.column_stack([by_angle, own + s[:, :n], np.zeros(n)])
    exact = _find_exact_response(grid, after, kept)
    # Now and then the eliminated grid resonates. Such an equivalent's curvature is as wrong as its slope.
    misfit = np.linalg.norm(exact - modelled) / (np.linalg.norm(exact) or 1.0)
    trust = 1 / max(float(misfit), 1.0) ** 2
    correction = exact - trust * modelled
    for part in (slice(0, n), slice(n, 2 * n)):
        correction[:, part] = _lump_weak(correction[:, part], np.abs(np.diag(exact[:, part])), WEAK_SLOPE)
    correction[:, n:-1] /= np.abs(voltage[:n])  # from log magnitudes to magnitudes
    return OuterModel(boundary, trust * y, weights, turn, correction)


def _lump_weak(couplings: Array, own: Array, share: float) -> Array:
    """Move the couplings below a `share` of both nodes' `own` terms to the diagonal, which keeps each row's sum."""
    weak = np.abs(couplings) < share * np.minimum.outer(own, own)
    return np.where(weak, 0, couplings) + np.diag(np.where(weak, couplings, 0).sum(axis=1))


def _find_exact_response(grid: Grid, after: Flow, kept: Array) -> Array:
    """Return the slopes of the true outflow by the boundary's angles, its log magnitudes, and the imbalance."""
    outer = OuterGrid(grid, after, after.factors, kept)
    own, by_imbalance = np.diag(outer.outflow), np.zeros(len(outer.boundary))
    if grid.distributed_slack:
        unknowns = np.zeros((len(after.voltage), 2))
        unknowns[:, 0] = np.where(after.nodes.kind < REFERENCE, after.nodes.weight, 0.0)
        block_lu.solve(after.equations.pattern, after.factors, unknowns)
        by_imbalance = outer.by_injection(unknowns)
    return np.column_stack([outer.by_voltage(ANGLE) + 1j * own, outer.by_voltage(LOG_MAGNITUDE) + own, by_imbalance])
