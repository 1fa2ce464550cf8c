"""Tell by the limits' tangents alone whether a redispatch can mend an outage's overloads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.lanes import batched_flows
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.analysis import power_flow_seconds
from pandapower_scopf.security.cuts import Watched
from pandapower_scopf.security.measure import measure
from pandapower_scopf.security.verdict import Setting
from pandapower_scopf.tuning import security as tuning


def find_reach_of_redispatch(workers: Workers, setting: Setting, states: Sequence[Watched]) -> list[float]:
    """Return, for each state, how many times over the units' ranges could remove the hardest of its violations.

    Every other limit is ignored.
    """
    seconds = tuning.POWER_FLOWS_PER_CUT * power_flow_seconds(setting.grid)
    return workers.map("screening", _reach_chunk, setting, states, seconds)


def find_typical_slope(slopes: Array, span: Array) -> float:
    """Return the median of the units' slopes, weighted by their span. Two units are too few to have a typical one.

    Power that one unit adds, others must drop. So its slope counts against the typical unit's, and not the slack's.
    """
    if len(slopes) <= 2:
        return 0.0
    order = np.argsort(slopes)
    return slopes[order[np.searchsorted(np.cumsum(span[order]), span[order].sum() / 2)]]


def _reach_chunk(setting: Setting, states: Sequence[Watched]) -> list[float]:
    power_flow = PowerFlow(setting.grid, setting.point)
    batched = batched_flows(power_flow, [state.outage for state in states])
    return [
        _find_reach(setting, state, power_flow.solve(state.outage, solved=solved))
        for state, solved in zip(states, batched, strict=True)
    ]


def _find_reach(setting: Setting, state: Watched, flow: Flow | None) -> float:
    if flow is None:
        return 0.0
    grid, units = setting.grid, np.flatnonzero(setting.grid.moves_p)
    lowest, highest = (bound[units] for bound in grid.control_range)
    p = setting.point.dispatch.p[units]
    down, up = np.clip([p - lowest, highest - p], 0.0, tuning.WIDEST_CONTROL_RANGE)
    excesses = state.outage.apply_waivers(grid).limits.excess(state.stage, state.limits, measure(grid, flow))
    reach = np.inf
    for excess, slopes in zip(excesses, Sensitivity(grid, flow).of_limits(state.limits)[:, units], strict=True):
        if excess > 0:
            relative = slopes - find_typical_slope(slopes, down + up)
            reach = min(reach, np.where(relative > 0, relative * down, -relative * up).sum() / excess)
    return reach
