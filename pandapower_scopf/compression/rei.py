"""Build the REI-Dimo equivalent of everything outside a region (paper, section II.C).

Each group of outer injections is gathered, through a lossless star of admittances, in one new node, and the outer
nodes are then eliminated. The star is built with every voltage divided by its present value. Currents then add like
powers, whatever angles and vector groups lie between the members, and grouping by direction rules out cancelling.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pandapower_scopf.compression.outer import LOG_MAGNITUDE, OuterGrid
from pandapower_scopf.grid.arrays import Array, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import FIXED, PQ, PV
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.tuning.compression import NEGLIGIBLE_POWER

# Injections are grouped by the nearest of four directions: generating P, supplying Q, drawing P and absorbing Q.
N_DIRECTIONS = 4
GENERATING = 0


@dataclass(frozen=True)
class Equivalent:
    """A few REI nodes, and the admittances that tie them to the region's boundary."""

    boundary: Array  # the kept nodes that outer branches touch
    y: Array  # dense, over the boundary and then the REI nodes
    # by REI node
    voltage: Array
    s: Array
    regulates: Array
    weight: Array  # share of a distributed slack
    members: sparse.csr_array  # (REI node, node): weights of the mean that its voltage follows


def make_rei_equivalent(grid: Grid, flow: Flow, kept: Array) -> Equivalent:
    """Return the equivalent that is exact at `flow`, a power flow of the intact grid. `kept` must hold every slack."""
    network, voltage = grid.intact, flow.voltage
    outer = np.flatnonzero(network.live & ~kept)
    outer_grid = _build_passive_grid(grid, flow, kept, outer)
    boundary = outer_grid.boundary

    # There is one group for each direction of power in each island.
    injecting = outer[np.abs(flow.s[outer]) > NEGLIGIBLE_POWER]
    direction = np.round(np.angle(flow.s[injecting]) / (np.pi / 2)).astype(np.int64) % N_DIRECTIONS
    labels, group = np.unique(N_DIRECTIONS * network.island[injecting] + direction, return_inverse=True)
    stars = np.zeros((len(labels), network.n_nodes), complex)
    stars[group, injecting] = flow.s[injecting]
    total = stars.sum(axis=1)
    equivalent = _eliminate_outer_nodes(outer_grid, stars, total)

    members = np.abs(stars)
    members /= members.sum(axis=1, keepdims=True)
    rei_voltage = np.exp(1j * np.angle(members @ voltage))
    frame = np.concatenate([voltage[boundary], rei_voltage])
    generates = labels % N_DIRECTIONS == GENERATING
    return Equivalent(
        boundary=boundary,
        y=equivalent / np.outer(np.conj(frame), frame),
        voltage=rei_voltage,
        s=total,
        regulates=generates & (sum_by(group, flow.nodes.kind[injecting] == PV, len(labels)) > 0),
        weight=_share_slack(flow, outer, total),
        members=sparse.csr_array(members),
    )


def _build_passive_grid(grid: Grid, flow: Flow, kept: Array, outer: Array) -> OuterGrid:
    """Return the outer grid with each injection turned into the admittance `-conj(S) / |V|^2` to make it linear."""
    y = flow.equations.y.copy()
    y[flow.equations.pattern.diagonal[outer]] -= np.conj(flow.s[outer]) / np.abs(flow.voltage[outer]) ** 2
    passive = flow.nodes._replace(kind=np.where(grid.intact.live, PQ, FIXED), zip_shares=flow.nodes.zip_shares[:0])
    return OuterGrid(grid, flow, kept, y, passive)


def _eliminate_outer_nodes(outer_grid: OuterGrid, stars: Array, total: Array) -> Array:
    """Return the admittances among the boundary and the REI nodes, for voltages divided by their present values.

    `stars` has each group's injections by node, and `total` their sums. Eliminating the outer nodes leaves the boundary
    and the centres of the stars. Each centre is linked to its REI node, and is then eliminated by a Schur complement.
    """
    n, n_groups = len(outer_grid.boundary), len(stars)
    reduced = np.zeros((n + n_groups, n + n_groups), complex)
    reduced[:n, :n] = outer_grid.by_voltage(LOG_MAGNITUDE)
    for centre, star in enumerate(stars, n):
        change = outer_grid.by_injection(star)
        reduced[:, centre] = -np.append(outer_grid.outflow_change(change), stars @ change)
        reduced[centre, :n] = outer_grid.weighted_change(star)
    reduced = np.conj(reduced)
    link = np.diag(np.conj(total))
    to_centres = np.vstack([reduced[:n, n:], -link])
    from_centres = np.hstack([reduced[n:, :n], -link])
    without_centres = np.block([[reduced[:n, :n], np.zeros((n, n_groups))], [np.zeros((n_groups, n)), link]])
    return without_centres - to_centres @ np.linalg.solve(reduced[n:, n:], from_centres)


def _share_slack(flow: Flow, outer: Array, total: Array) -> Array:
    """Return each REI node's share of a distributed slack. The largest generation group takes all that is outside."""
    weight = np.zeros(len(total))
    if len(flow.nodes.weight) and len(total):
        weight[np.argmax(total.real)] = flow.nodes.weight[outer].sum()
    return weight
