"""Build tangents to post-contingency limits, from the power flow of the whole grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.grid.limits import Kind, Stage, side
from pandapower_scopf.grid.model import Actions, Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.lanes import batched_flows
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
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
    """Cut each state at its power flow. One that diverges gets no cuts."""
    power_flow = PowerFlow(setting.grid, setting.point)
    batched = batched_flows(power_flow, [None if len(state.actions) else state.outage for state in broken])
    cuts = []
    for state, solved in zip(broken, batched, strict=True):
        flow = power_flow.solve(state.outage, state.actions, solved=solved)
        cuts.append(find_tangents(power_flow, flow, state.stage, state.limits) if flow else [])
    return cuts


def find_tangents(power_flow: PowerFlow, flow: Flow, stage: Stage, limits: Array) -> list[Cut]:
    """Return the tangent to each of these limits at an outage's `flow`, by the controls with the most effect."""
    grid, outage = power_flow.grid, flow.equations.outage
    controls = flow.equations.dispatch.controls()
    controls[outage.changed] = power_flow.point.dispatch.p[outage.changed]
    excesses = outage.apply_waivers(grid).limits.excess(stage, limits, measure(grid, flow))
    slopes = Sensitivity(grid, flow).of_limits(limits)
    if (is_p := grid.limits.kind(limits) == Kind.P).any():
        slopes[is_p] += find_balance_slopes(power_flow, limits[is_p])
    cuts, typical_moves = [], _list_typical_moves(grid)
    for limit, excess, slope in zip(limits, excesses, slopes, strict=True):
        effect = np.abs(slope) * typical_moves
        kept = np.sort(largest(effect, tuning.MAX_CUT_CONTROLS, above=tuning.SMALLEST_CUT_EFFECT))
        cuts.append(Cut(limit, kept, slope[kept], offset=excess - slope[kept] @ controls[kept]))
    return cuts


def _list_typical_moves(grid: Grid) -> Array:
    vm_moves = np.full(grid.intact.n_nodes, tuning.TYPICAL_VM_MOVE)
    tap_moves = np.full(len(grid.taps), tuning.TYPICAL_TAP_MOVE)
    # A unit's P is typically free to move by one per unit, or else not at all.
    typical_moves = np.concatenate([np.where(grid.moves_p, 1.0, 0.0), vm_moves, tap_moves])
    typical_moves[grid.links.receiver] = 0.0  # its sender's slope includes it
    return typical_moves


def find_balance_slopes(power_flow: PowerFlow, limits: Array) -> Array:
    """Return slopes that vanish along any redispatch, and turn a tangent to a slack's P into one to its change.

    The slack's P falls with every other unit's, and bends with all the grid's losses. But the NLP has it as a variable,
    and what an outage adds to it depends on few controls.
    """
    grid = power_flow.grid
    slopes = -Sensitivity(grid, power_flow.before).of_limits(limits)
    slopes[np.arange(len(limits)), grid.limits.position(limits)] += side(limits)
    return slopes
