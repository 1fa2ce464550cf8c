"""Tangents to post-contingency limits, from the power flow of the whole grid."""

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

MOST_CONTROLS = 400  # longer rows make the NLP's factors dense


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


def cuts_at(workers: Workers, setting: Setting, broken: Sequence[Watched]) -> list[list[Cut]]:
    return workers.map("cuts", _cut_chunk, setting, broken, 3 * power_flow_seconds(setting.grid))


def _cut_chunk(setting: Setting, broken: Sequence[Watched]) -> list[list[Cut]]:
    grid, power_flow, found = setting.grid, PowerFlow(setting.grid, setting.point), list[list[Cut]]()
    # How far each kind of control may typically move, so that their slopes compare.
    moves = np.concatenate([grid.moves_p, np.full(grid.intact.n_nodes, 0.1), np.full(len(grid.taps), 10.0)])
    moves[grid.links.receiver] = 0.0  # its sender's slope includes it
    for outage, actions, stage, limits in broken:
        found.append([])
        if flow := power_flow.solve(outage, actions):
            controls = flow.equations.dispatch.controls()
            controls[outage.changed] = setting.point.dispatch.p[outage.changed]
            excesses = outage.apply_waivers(grid).limits.excess(stage, limits, measure(grid, flow))
            for limit, excess, slope in zip(limits, excesses, Sensitivity(grid, flow).of_limits(limits), strict=True):
                control = np.sort(largest(np.abs(slope) * moves, MOST_CONTROLS, above=1e-7))
                found[-1].append(Cut(limit, control, slope[control], excess - slope[control] @ controls[control]))
    return found
