"""The REI-Dimo equivalent of everything outside a region.

Each group of outer injections is gathered, through a lossless star of admittances, in one new node, and the outer
nodes are then eliminated. The star is built with every voltage divided by its present value. Currents then add like
powers, whatever angles and vector groups lie between the members, and grouping by direction rules out cancelling.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pandapower_scopf.grid.arrays import Array, mask_of, sum_by
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import PV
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


def outer_branches(grid: Grid, kept: Array) -> Array:
    """A mask of the energised branches and shunts that the equivalent replaces."""
    return (grid.intact.branch_share > 0) & ~kept[grid.intact.wiring.branch_nodes].all(axis=1)


def rei_equivalent(grid: Grid, flow: Flow, kept: Array) -> Equivalent:
    """Exact at `flow`, a power flow of the intact grid. `kept` must hold every slack node."""
    network, voltage = grid.intact, flow.voltage
    is_outer = outer_branches(grid, kept)
    touched = np.flatnonzero(mask_of(network.wiring.branch_nodes[is_outer], network.n_nodes))
    boundary, outer = touched[kept[touched]], touched[~kept[touched]]
    y = network.admittance_matrix(flow.equations.branch_y, network.branch_share * is_outer)
    y = (sparse.diags_array(np.conj(voltage)) @ y @ sparse.diags_array(voltage)).tocsr()

    s = flow.s[outer]
    injects = np.flatnonzero(np.abs(s) > NEGLIGIBLE_POWER)
    quadrant = np.round(np.angle(s[injects]) / (np.pi / 2)).astype(np.int64) % 4
    labels, group = np.unique(4 * network.island[outer[injects]] + quadrant, return_inverse=True)
    total = sum_by(group, s[injects], len(labels))
    star = sparse.csr_array((np.conj(s[injects]), (group, injects)), (len(labels), len(outer)))
    own_current = np.zeros(len(outer), complex)
    own_current[injects] = np.conj(s[injects])

    # Eliminate the outer nodes, which leaves the boundary and the centres of the stars, and then the centres.
    n, y_outer = len(boundary), y[outer]
    reduced = np.zeros((n + len(labels),) * 2, complex)
    reduced[:n, :n] = y[boundary][:, boundary].toarray()
    if len(outer):
        inner = (y_outer[:, outer] - sparse.diags_array(own_current)).tocsc()
        factors = splu(inner, permc_spec="NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        solved = factors.solve(sparse.hstack([y_outer[:, boundary], star.T]).toarray(order="F"))
        reduced -= sparse.vstack([y[boundary][:, outer], star]) @ solved
    link = np.diag(np.conj(total))
    to_centres, from_centres = np.vstack([reduced[:n, n:], -link]), np.hstack([reduced[n:, :n], -link])
    equivalent = np.block([[reduced[:n, :n], np.zeros((n, len(labels)))], [np.zeros((len(labels), n)), link]])
    equivalent -= to_centres @ np.linalg.solve(reduced[n:, n:], from_centres)

    members = sparse.csr_array((np.abs(s[injects]), (group, outer[injects])), (len(labels), network.n_nodes))
    members = (sparse.diags_array(1 / members.sum(axis=1)) @ members).tocsr()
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
        members=members,
    )


def _weights(flow: Flow, outer: Array, total: Array) -> Array:
    """The largest generation group takes the outer units' share of a distributed slack."""
    weight = np.zeros(len(total))
    if len(flow.nodes.weight) and len(total):
        weight[np.argmax(total.real)] = flow.nodes.weight[outer].sum()
    return weight
