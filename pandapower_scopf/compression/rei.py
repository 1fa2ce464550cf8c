"""Build the REI-Dimo equivalent of everything outside a region (paper, section II.C).

Each group of outer injections is gathered, through a lossless star of admittances, in one new node, and the outer
nodes are then eliminated. The star is built with every voltage divided by its present value. Currents then add like
powers, whatever angles and vector groups lie between the members, and grouping by direction rules out cancelling.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.compression.outer import LOG_MAGNITUDE, OuterGrid, as_change
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import FIXED, PQ, PV, REFERENCE
from pandapower_scopf.powerflow import block_lu
from pandapower_scopf.powerflow.jacobian import factor_jacobian
from pandapower_scopf.powerflow.power_flow import Flow
from pandapower_scopf.tuning.compression import NEGLIGIBLE_POWER

# Injections are grouped by the nearest of four directions: generating P, supplying Q, drawing P and absorbing Q.
N_DIRECTIONS = 4
GENERATING = 0
NO_GROUP = -1


@dataclass(frozen=True)
class Equivalent:
    """A few REI nodes, and the admittances that tie them to the region's boundary."""

    boundary: Array  # the kept nodes that outer branches touch
    y: Array  # dense, over the boundary and then the REI nodes
    # by REI node
    voltage: Array
    s: Array
    group: Array  # `N_DIRECTIONS * island + direction`

    # The rest is needed only to write it as a net.
    flow: Flow
    kept: Array
    node_group: Array

    def find_members(self) -> Array:
        """Return, by REI node and node, the weights of the mean that the REI node's voltage follows."""
        members = np.abs(self.flow.s) * ((self.node_group == self.group[:, None]) & ~self.kept)
        return members / members.sum(axis=1, keepdims=True)

    def find_regulating(self) -> Array:
        """Return a mask of the REI nodes that generate, and have a member that holds its voltage."""
        has_regulator = self.find_members()[:, self.flow.nodes.kind == PV].any(axis=1)
        return has_regulator & (self.group % N_DIRECTIONS == GENERATING)

    def share_slack(self) -> Array:
        """Return each REI node's share of a distributed slack. The largest generation takes all that is outside."""
        weight = np.zeros(len(self.s))
        if len(self.flow.nodes.weight) and len(self.s):
            weight[np.argmax(self.s.real)] = self.flow.nodes.weight[~self.kept].sum()
        return weight


class Reduction:
    """Makes the equivalents that are exact at `flow`, a power flow of the intact grid, for any number of regions.

    Each injection is turned into the admittance `-conj(S) / |V|^2`, which makes the grid linear. That grid is factored
    once, and solved once for each group's injections. A region then only takes its own nodes' part out again.
    """

    def __init__(self, grid: Grid, flow: Flow) -> None:
        self._grid, self._flow, network, pattern = grid, flow, grid.intact, flow.equations.pattern
        live, y = np.flatnonzero(network.live), flow.equations.y.copy()
        y[pattern.diagonal[live]] -= np.conj(flow.s[live]) / np.abs(flow.voltage[live]) ** 2
        kind = np.where(flow.nodes.kind < REFERENCE, PQ, FIXED).astype(np.int8)
        passive = flow.nodes._replace(kind=kind, zip_shares=flow.nodes.zip_shares[:0])
        self._factors = factor_jacobian(pattern, y, passive, flow.voltage)

        # There is one group for each direction of power in each island.
        direction = np.round(np.angle(flow.s) / (np.pi / 2)).astype(np.int64) % N_DIRECTIONS
        injects = network.live & (np.abs(flow.s) > NEGLIGIBLE_POWER)
        self._node_group = np.where(injects, N_DIRECTIONS * network.island + direction, NO_GROUP)
        self._groups, self._n_members = np.unique(self._node_group[injects], return_counts=True)
        self._stars = stars = np.where(self._node_group == self._groups[:, None], flow.s, 0)  # by group and node
        self._total = stars.sum(axis=1)
        self._weighted_voltage = np.abs(stars) @ flow.voltage

        # By group: the unknowns for its injections, and the slopes of `star @ change` by each node's injection.
        self._unknowns = np.stack([stars.real, stars.imag], axis=2)
        adjoints = np.stack([stars.imag, stars.real], axis=2)
        for unknowns, adjoint in zip(self._unknowns, adjoints, strict=True):
            block_lu.solve(pattern, self._factors, unknowns)
            block_lu.solve_transposed(pattern, self._factors, adjoint)
        by_p = adjoints[:, :, 0] - 1j * adjoints[:, :, 1]
        self._by_injection = np.stack([by_p, 1j * by_p], axis=2)
        self._by_group = stars @ as_change(np.moveaxis(self._unknowns, 0, 2))

    def make_equivalent(self, kept: Array) -> Equivalent:
        """Return the equivalent of all but the `kept` nodes, a mask that must hold every slack."""
        voltage, inner = self._flow.voltage, np.flatnonzero(kept)
        outer_grid = OuterGrid(self._grid, self._flow, self._factors, kept)
        groups = np.flatnonzero(np.count_nonzero(self._stars[:, inner], axis=1) < self._n_members)
        inner_stars = self._stars[:, inner][groups]
        total = self._total[groups] - inner_stars.sum(axis=1)
        rei_voltage = np.exp(1j * np.angle(self._weighted_voltage[groups] - np.abs(inner_stars) @ voltage[inner]))
        frame = np.concatenate([voltage[outer_grid.boundary], rei_voltage])
        y = _eliminate_centres(self._eliminate_outer_nodes(outer_grid, kept, groups), total)
        return Equivalent(
            boundary=outer_grid.boundary,
            y=y / np.outer(np.conj(frame), frame),
            voltage=rei_voltage,
            s=total,
            group=self._groups[groups],
            flow=self._flow,
            kept=kept,
            node_group=self._node_group,
        )

    def _eliminate_outer_nodes(self, outer_grid: OuterGrid, kept: Array, groups: Array) -> Array:
        """Return the admittances among the boundary and the centres of these groups' stars.

        They are for voltages divided by their present values. A centre sees `star @ change` over the outer nodes.
        """
        boundary, near = outer_grid.boundary, outer_grid.near
        inner_stars = self._stars[:, near][groups] * kept[near]
        of_all_nodes = self._by_injection[:, boundary][groups].reshape(len(groups), 2 * len(boundary))
        of_all_nodes = of_all_nodes @ outer_grid.injections  # by each of the boundary's unknowns
        by_boundary = (of_all_nodes - inner_stars @ outer_grid.changes)[:, LOG_MAGNITUDE::2]
        columns = [np.vstack([outer_grid.by_voltage(LOG_MAGNITUDE), by_boundary])]
        for group in groups:
            unknowns = self._unknowns[group]
            at_centres = self._by_group[groups, group] - of_all_nodes @ unknowns[boundary].ravel()
            at_centres -= inner_stars @ outer_grid.hold_boundary(unknowns)
            columns.append(-np.append(outer_grid.by_injection(unknowns), at_centres)[:, None])
        return np.conj(np.hstack(columns))


def _eliminate_centres(reduced: Array, total: Array) -> Array:
    """Link each star's centre to its REI node, whose injection is the `total`, and eliminate the centres."""
    n_groups = len(total)
    n = len(reduced) - n_groups
    link = np.diag(np.conj(total))
    to_centres = np.vstack([reduced[:n, n:], -link])
    from_centres = np.hstack([reduced[n:, :n], -link])
    without_centres = np.zeros_like(reduced)
    without_centres[:n, :n], without_centres[n:, n:] = reduced[:n, :n], link
    return without_centres - to_centres @ np.linalg.solve(reduced[n:, n:], from_centres)
