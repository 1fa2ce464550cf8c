"""Margins on the limits of many compressed states: most limits are cheap, and missing any one of them costs a round."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Limits
from pandapower_scopf.loop import constants
from pandapower_scopf.loop.states import Key, State


def margins(
    limits: Limits, states: Mapping[Key, State], snapshots: Mapping[Key, Snapshot], budget: float
) -> dict[Key, Array]:
    """By monitored limit: how far inside it to aim. Together they cost about `budget`, in the scaled objective."""
    if len(states) <= constants.MANY_STATES:
        return {key: np.zeros(len(snapshot.limits)) for key, snapshot in snapshots.items()}
    widths, costs, dearest = {}, {}, defaultdict[int, float](float)
    for state in states.values():
        for limit, monitor in state.monitors.items():
            dearest[limit] = max(dearest[limit], monitor.highest_price)
    for key, snapshot in snapshots.items():
        state, at = states[key], snapshot.limits
        is_priced = np.isfinite(state.column("predicted", at)) & (state.column("leeway", at) == 0)
        widths[key] = constants.WIDEST_MARGIN[limits.kind(at)] * (is_priced & (snapshot.compression is not None))
        costs[key] = widths[key] * state.column("price", at)
    most, found = _cap(np.concatenate([[0.0], *costs.values()]), budget), {}
    for key, snapshot in snapshots.items():
        # A margin would make a free limit bind in place of its dear twin, in this state or in another.
        own = states[key].column("highest_price", snapshot.limits).max(initial=1e-12)
        price = np.maximum([dearest[limit] for limit in snapshot.limits.tolist()], own)
        found[key] = np.minimum(widths[key], most / price)
    return found


def _cap(costs: Array, budget: float) -> float:
    """The value at which to cut off `costs` so that they add up to no more than `budget`."""
    costs = np.sort(costs)
    return float(np.interp(budget, np.cumsum(costs) + costs * np.arange(len(costs))[::-1], costs))
