"""Build tangents to post-contingency limits, from the power flow of the whole grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.analysis import power_flow_seconds
from pandapower_scopf.security.measure import measure
from pandapower_scopf.security.verdict import Setting
from pandapower_scopf.tuning import security as tuning


class Cut(NamedTuple):
    """The limit's excess is at least `offset + slope @ controls[control]`, with the controls after the actions."""

    limit: int
    control: Array
    slope: Array
    offset: float


class Watched(NamedTuple):
    """Some limits of one state."""

    outage: Outage
    actions: Actions
    stage: Stage
    limits: Array


def make_cuts(workers: Workers, setting: Setting, broken: Sequence[Watched]) -> list[list[Cut]]:
    """Return, for each state, the tangents to its limits at the setting's dispatch."""
    return workers.map(
        "cuts", _cut_chunk, setting, broken, tuning.POWER_FLOWS_PER_CUT * power_flow_seconds(setting.grid)
    )


def _cut_chunk(setting: Setting, broken: Sequence[Watched]) -> list[list[Cut]]:
    grid, power_flow = setting.grid, PowerFlow(setting.grid, setting.point)
    vm_moves = np.full(grid.intact.n_nodes, tuning.TYPICAL_VM_MOVE)
    tap_moves = np.full(len(grid.taps), tuning.TYPICAL_TAP_MOVE)
    # A unit's P is typically free to move by one per unit, or else not at all.
    typical_moves = np.concatenate([np.where(grid.moves_p, 1.0, 0.0), vm_moves, tap_moves])
    typical_moves[grid.links.receiver] = 0.0  # its sender's slope includes it
    return [_cut_state(power_flow, state, typical_moves) for state in broken]


def _cut_state(power_flow: PowerFlow, state: Watched, typical_moves: Array) -> list[Cut]:
    """Return the tangent to each of a state's limits, by the controls with the most effect; none if it diverges."""
    grid, outage = power_flow.grid, state.outage
    flow = power_flow.solve(outage, state.actions)
    if flow is None:
        return []
    controls = flow.equations.dispatch.controls()
    controls[outage.changed] = power_flow.point.dispatch.p[outage.changed]
    excesses = outage.apply_waivers(grid).limits.excess(state.stage, state.limits, measure(grid, flow))
    slopes = Sensitivity(grid, flow).of_limits(state.limits)
    cuts = []
    for limit, excess, slope in zip(state.limits, excesses, slopes, strict=True):
        effect = np.abs(slope) * typical_moves
        kept = np.sort(largest(effect, tuning.MAX_CUT_CONTROLS, above=tuning.SMALLEST_CUT_EFFECT))
        cuts.append(Cut(limit, kept, slope[kept], offset=excess - slope[kept] @ controls[kept]))
    return cuts
