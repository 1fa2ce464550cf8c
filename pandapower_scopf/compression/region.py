"""The active region of an outage (paper, section II.C)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import Array, largest, mask_of
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.response import PV
from pandapower_scopf.options import Options
from pandapower_scopf.powerflow.power_flow import Flow


@dataclass(frozen=True)
class Thresholds:
    vm: float
    va: float  # across a branch: angles far from the slack all turn together
    loading: float
    sensitivity: float  # the change of a loading over a control's range

    def scaled(self, factor: float) -> Thresholds:
        return Thresholds(self.vm * factor, self.va * factor, self.loading * factor, self.sensitivity * factor)


def essential_nodes(grid: Grid, outage: Outage, after: Flow, limits: Array) -> Array:
    """A mask over the intact grid's nodes: what the outage changes, the slacks, and what `limits` are on."""
    intact, wiring = grid.intact, after.network.wiring
    units = np.concatenate([outage.affected, np.flatnonzero(after.network.slack)])
    split = mask_of(wiring.parent[intact.n_nodes :], intact.n_nodes)
    at_split = np.logical_or(*split[intact.wiring.branch_nodes].T) & (intact.branch_share > 0)
    nodes = [
        intact.wiring.branch_nodes[outage.branches].ravel(),
        intact.wiring.branch_nodes[at_split].ravel(),
        intact.wiring.unit_node[units],
        grid.limits.nodes(grid, limits[grid.limits.is_local(limits)]),
        wiring.parent[outage.dead_nodes],
        wiring.parent[wiring.branch_nodes[outage.branches]].ravel(),
    ]
    return (mask_of(np.concatenate(nodes), intact.n_nodes) | split) & intact.live


def impact(grid: Grid, before: Flow, after: Flow, thresholds: Thresholds) -> Array:
    """By intact node: the largest change of voltage, angle or flow there. The direct region is where it exceeds 1."""
    v_before, v_after = before.voltage, after.voltage[: grid.intact.n_nodes]
    score = np.abs(np.abs(v_after) - np.abs(v_before)) / thresholds.vm
    branches = grid.intact.wiring.branch_nodes, before.equations.branch_y, after.network.branch_share
    _add_branches(
        score, v_before, v_after, *branches, grid.branches.rating, np.array([thresholds.va, thresholds.loading])
    )
    return score * grid.intact.live


@kernel
def _add_branches(
    score: Array, before: Array, after: Array, ends: Array, y: Array, share: Array, rating: Array, least: Array
) -> None:
    va, loading = least
    turn = after * np.conj(before)
    turn /= np.sqrt(turn.real**2 + turn.imag**2)
    for k in range(len(ends)):
        a, b, rated = ends[k, 0], ends[k, 1], max(rating[k, 0], rating[k, 1])
        if a != b and share[k] > 0:
            # Each current is seen from its own bus's angle, so that a common turn is no change.
            back = np.conj(turn[a])
            change = y[k, 0, 0] * (after[a] * back - before[a]) + y[k, 0, 1] * (after[b] * back - before[b])
            own = abs(np.angle(turn[b] * back)) / va
            if rated > 0:
                own = max(own, np.sqrt(change.real**2 + change.imag**2) / rated / loading)
            score[a], score[b] = max(score[a], own), max(score[b], own)


def responding_nodes(grid: Grid, before: Flow, after: Flow, count: int) -> Array:
    """The regulating nodes that answer the outage most, with reactive power or, at a limit, with voltage."""
    nodes = np.flatnonzero(before.equations.nodes.kind == PV)
    stiffness = np.abs(before.equations.y[before.equations.pattern.diagonal[nodes]])
    sag = np.abs(np.abs(after.voltage[nodes]) - np.abs(before.voltage[nodes]))
    answer = np.abs(after.s[nodes].imag - before.s[nodes].imag) + sag * np.minimum(stiffness, 20)
    return nodes[largest(answer, count, above=1e-3)]


def influential_controls(gradient: Array, span: Array, is_power: Array, threshold: float, count: int) -> Array:
    """The indirect region's controls: over its `span`, each moves some row of `gradient` by more than `threshold`."""
    effect = np.zeros(gradient.shape[1])
    for row in gradient:
        powers = np.flatnonzero(is_power & (span > 0))
        # Power that one unit adds, others must drop: it counts against the typical unit, not against the slack.
        order = powers[np.argsort(row[powers])]
        typical = row[order[np.searchsorted(np.cumsum(span[order]), span[order].sum() / 2)]] if len(order) > 2 else 0.0
        effect = np.maximum(effect, np.abs(row - typical * is_power) * span)
    return largest(effect, count, above=threshold)


def control_nodes(grid: Grid, controls: Array) -> Array:
    wiring, first_vm, first_step = grid.intact.wiring, grid.first_vm_control, grid.first_tap_control
    units = controls[controls < first_vm]
    units = np.concatenate([units, grid.links.receiver[np.isin(grid.links.sender, units)]])
    branches = grid.taps.branch[np.isin(grid.taps.device, controls - first_step)]
    regulated = controls[(controls >= first_vm) & (controls < first_step)] - first_vm
    return np.concatenate([wiring.unit_node[units], regulated, wiring.branch_nodes[branches].ravel()])


def region_thresholds(options: Options) -> Thresholds:
    return Thresholds(
        vm=options.region_vm_pu,
        va=np.radians(options.region_va_degree),
        loading=options.region_loading_percent / 100,
        sensitivity=options.region_sensitivity_percent / 100,
    )
