"""Find the nodes and the controls that make up the active region of an outage (paper, section II.C)."""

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
from pandapower_scopf.security.redispatch_reach import find_typical_slope
from pandapower_scopf.tuning.compression import SMALLEST_RESPONSE, TYPICAL_STIFFNESS


@dataclass(frozen=True)
class Thresholds:
    """The changes from which a node or a control belongs to the region, in per unit and radians."""

    vm: float
    va: float  # across a branch: angles far from the slack all turn together
    loading: float
    sensitivity: float  # the change of a loading over a control's range

    def scale(self, factor: float) -> Thresholds:
        return Thresholds(self.vm * factor, self.va * factor, self.loading * factor, self.sensitivity * factor)


def find_essential_nodes(grid: Grid, outage: Outage, after: Flow, limits: Array) -> Array:
    """Return a mask of the intact grid's nodes that must stay: what the outage changes, the slacks, and `limits`."""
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
    """Return, by intact node, the largest change of voltage, angle or flow there, as a multiple of its threshold.

    The direct region is where that exceeds 1.
    """
    v_before, v_after = before.voltage, after.voltage[: grid.intact.n_nodes]
    score = np.abs(np.abs(v_after) - np.abs(v_before)) / thresholds.vm
    ends, y, share = grid.intact.wiring.branch_nodes, before.equations.branch_y, after.network.branch_share
    _add_branch_impact(
        score, v_before, v_after, ends, y, share, grid.branches.rating, thresholds.va, thresholds.loading
    )
    return np.where(grid.intact.live, score, 0.0)


@kernel
def _add_branch_impact(
    score: Array,
    before: Array,
    after: Array,
    ends: Array,
    y: Array,
    share: Array,
    rating: Array,
    va: float,
    loading: float,
) -> None:
    """Raise the score at both ends of each branch to its change of angle over `va`, or of loading over `loading`."""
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


def find_responding_nodes(grid: Grid, before: Flow, after: Flow, count: int) -> Array:
    """Return the regulating nodes that answer the outage most, with reactive power or, at a limit, with voltage."""
    nodes = np.flatnonzero(before.equations.nodes.kind == PV)
    stiffness = np.abs(before.equations.y[before.equations.pattern.diagonal[nodes]])
    sag = np.abs(np.abs(after.voltage[nodes]) - np.abs(before.voltage[nodes]))
    answer = np.abs(after.s[nodes].imag - before.s[nodes].imag) + sag * np.minimum(stiffness, TYPICAL_STIFFNESS)
    return nodes[largest(answer, count, above=SMALLEST_RESPONSE)]


def influential_controls(gradient: Array, span: Array, is_power: Array, threshold: float, count: int) -> Array:
    """Return the indirect region's controls, each of which moves a row of `gradient` by `threshold` over its `span`."""
    effect = np.zeros(gradient.shape[1])
    powers = np.flatnonzero(is_power & (span > 0))
    for row in gradient:
        relative = np.where(is_power, row - find_typical_slope(row[powers], span[powers]), row)
        effect = np.maximum(effect, np.abs(relative) * span)
    return largest(effect, count, above=threshold)


def control_nodes(grid: Grid, controls: Array) -> Array:
    """Return the nodes that must stay for these controls to act: their units', their buses and their branches' ends."""
    wiring, first_vm, first_tap = grid.intact.wiring, grid.first_vm_control, grid.first_tap_control
    units = controls[controls < first_vm]
    units = np.concatenate([units, grid.links.receiver[np.isin(grid.links.sender, units)]])
    branches = grid.taps.branch[np.isin(grid.taps.device, controls - first_tap)]
    regulated = controls[(controls >= first_vm) & (controls < first_tap)] - first_vm
    return np.concatenate([wiring.unit_node[units], regulated, wiring.branch_nodes[branches].ravel()])


def region_thresholds(options: Options) -> Thresholds:
    return Thresholds(
        vm=options.region_vm_pu,
        va=np.radians(options.region_va_degree),
        loading=options.region_loading_percent / 100,
        sensitivity=options.region_sensitivity_percent / 100,
    )
