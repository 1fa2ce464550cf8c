"""Margins on the limits of compressed states: most limits are cheap, and missing any one of them costs a round."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Limits
from pandapower_scopf.loop import constants
from pandapower_scopf.loop.states import Key, State


def allowances(
    limits: Limits, states: Mapping[Key, State], snapshots: Mapping[Key, Snapshot], budget: float
) -> dict[Key, Array]:
    """How far the NLP may exceed each monitored limit. At their last prices, all margins together cost `budget`."""
    widths, costs = {}, {}
    for key, snapshot in snapshots.items():
        state, at = states[key], snapshot.limits
        is_priced = np.isfinite(state.column("predicted", at)) & (state.column("leeway", at) == 0)
        widths[key] = constants.WIDEST_MARGIN[limits.kind(at)] * (is_priced & bool(snapshot.compression))
        costs[key] = widths[key] * state.column("price", at)
    most = _cap(np.concatenate([[0.0], *costs.values()]), budget)
    found = {}
    for key, snapshot in snapshots.items():
        margin = widths[key] * np.divide(most, costs[key], out=np.ones(len(costs[key])), where=costs[key] > most)
        back_off = np.maximum(states[key].column("back_off", snapshot.limits), margin)
        found[key] = states[key].column("leeway", snapshot.limits) - back_off
    return found


def _cap(costs: Array, budget: float) -> float:
    """The value at which to cut off `costs` so that they add up to no more than `budget`."""
    costs = np.sort(costs)
    return float(np.interp(budget, np.cumsum(costs) + costs * np.arange(len(costs))[::-1], costs))
