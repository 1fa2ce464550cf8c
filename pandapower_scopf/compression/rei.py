"""The REI-Dimo equivalent of everything outside a region.

Each group of outer injections is gathered, through a lossless star of admittances, in one new node, and the outer
nodes are then eliminated. The star is built with every voltage divided by its present value. Currents then add like
powers, whatever angles and vector groups lie between the members, and grouping by direction rules out cancelling.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pandapower_scopf.compression.outer import OuterGrid
from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import FIXED, PQ, PV
from pandapower_scopf.powerflow.power_flow import Flow

NEGLIGIBLE_POWER = 1e-7


@dataclass(frozen=True)
class Equivalent:
    boundary: Array  # the kept nodes that outer branches touch
    y: Array  # dense, over the boundary and then the REI nodes
    # by REI node
    voltage: Array
    s: Array
    regulates: Array
    weight: Array  # share of a distributed slack
    members: sparse.csr_array  # (REI node, node): weights of the mean that its voltage follows


def rei_equivalent(grid: Grid, flow: Flow, kept: Array) -> Equivalent:
    """Exact at `flow`, a power flow of the intact grid. `kept` must hold every slack node."""
    network, voltage, equations = grid.intact, flow.voltage, flow.equations
    # As admittances, the injections leave the outer grid linear.
    y, outer = equations.y.copy(), np.flatnonzero(network.live & ~kept)
    y[equations.pattern.diagonal[outer]] -= np.conj(flow.s[outer]) / np.abs(voltage[outer]) ** 2
    passive = flow.nodes._replace(kind=np.where(network.live, PQ, FIXED), zip_shares=flow.nodes.zip_shares[:0])
    outer_grid = OuterGrid(grid, flow, kept, y, passive)

    s, boundary = flow.s[outer], outer_grid.boundary
    injects = np.flatnonzero(np.abs(s) > NEGLIGIBLE_POWER)
    quadrant = np.round(np.angle(s[injects]) / (np.pi / 2)).astype(np.int64) % 4
    labels, group = np.unique(4 * network.island[outer[injects]] + quadrant, return_inverse=True)
    stars = np.zeros((len(labels), network.n_nodes), complex)
    stars[group, outer[injects]] = s[injects]
    total = stars.sum(axis=1)

    # Eliminate the outer nodes, which leaves the boundary and the centres of the stars, and then the centres.
    n = len(boundary)
    reduced = np.zeros((n + len(labels),) * 2, complex)
    reduced[:n, :n] = outer_grid.by_voltage(1)
    for centre, star in enumerate(stars, n):
        change = outer_grid.by_injection(star)
        reduced[:, centre] = -np.append(outer_grid.outflow_change(change), stars @ change)
        reduced[centre, :n] = outer_grid.weighted_change(star)
    reduced = np.conj(reduced)
    link = np.diag(np.conj(total))
    to_centres, from_centres = np.vstack([reduced[:n, n:], -link]), np.hstack([reduced[n:, :n], -link])
    equivalent = np.block([[reduced[:n, :n], np.zeros((n, len(labels)))], [np.zeros((len(labels), n)), link]])
    equivalent -= to_centres @ np.linalg.solve(reduced[n:, n:], from_centres)

    members = np.abs(stars)
    members /= members.sum(axis=1, keepdims=True)
    rei_voltage = np.exp(1j * np.angle(members @ voltage))
    frame = np.concatenate([voltage[boundary], rei_voltage])
    generates = labels % 4 == 0
    return Equivalent(
        boundary=boundary,
        y=equivalent / np.outer(np.conj(frame), frame),
        voltage=rei_voltage,
        s=total,
        regulates=generates & (sum_by(group, flow.nodes.kind[outer[injects]] == PV, len(labels)) > 0),
        weight=_weights(flow, outer, total),
        members=sparse.csr_array(members),
    )


def _weights(flow: Flow, outer: Array, total: Array) -> Array:
    """The largest generation group takes the outer units' share of a distributed slack."""
    weight = np.zeros(len(total))
    if len(flow.nodes.weight) and len(total):
        weight[np.argmax(total.real)] = flow.nodes.weight[outer].sum()
    return weight
