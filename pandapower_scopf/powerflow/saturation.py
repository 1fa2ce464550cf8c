"""Keep a distributed slack within the units' P limits.

Each unit gives `clip(p + weight * level, p_min, p_max)`, at one common level.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import POWER_TOLERANCE
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.network import Network
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.tuning.power_flow import MAX_SATURATION_PASSES


@dataclass(frozen=True)
class Saturated:
    """Units that stay at a P limit. If all do, they still share what is missing, which then shows as a violation."""

    units: Array
    p: Array

    def apply(self, network: Network, dispatch: Dispatch) -> tuple[Network, Dispatch]:
        """Return the network and the dispatch in which these units are held and the others share the imbalance."""
        p, weight = dispatch.p.copy(), network.slack_weight.copy()
        p[self.units], weight[self.units] = self.p, 0.0
        if weight.any():
            network = replace(network, slack_weight=weight)
        return network, replace(dispatch, p=p)


@dataclass(frozen=True)
class Reserves:
    """The units that share an imbalance, and the level at which they give a certain total."""

    units: Array
    weight: Array  # adds up to 1
    scheduled: Array
    lowest: Array
    highest: Array
    level: float
    shortage: float  # what is missing with every unit at its limit; negative for a surplus

    @property
    def wanted(self) -> Array:
        """Return what each unit would give if it had no limits."""
        return self.scheduled + self.weight * self.level

    @property
    def overshoot(self) -> Array:
        """Return how far each unit would be beyond its limits."""
        return self.wanted - np.clip(self.wanted, self.lowest, self.highest)

    def saturated(self) -> Saturated:
        """Return the units that are held at a limit. In a shortage, all are."""
        held = (np.abs(self.overshoot) > POWER_TOLERANCE / 2) | (self.shortage != 0)
        return Saturated(self.units[held], np.clip(self.wanted, self.lowest, self.highest)[held])


def find_reserves(grid: Grid, network: Network, scheduled: Dispatch, flow: Flow) -> Reserves:
    """Return the level at which the units give their total in `flow`.

    `network` and `scheduled` are those of `flow` before any unit saturated.
    """
    units = np.flatnonzero(network.slack_weight)
    weight = network.slack_weight[units] / network.slack_weight.sum()
    p, lowest, highest = scheduled.p[units], grid.units.p_min[units], grid.units.p_max[units]
    total = outputs(flow)[units].sum()
    shortage = total - np.clip(total, lowest.sum(), highest.sum())
    level = _find_level(p, weight, lowest, highest, total - shortage)
    return Reserves(units, weight, p, lowest, highest, level, float(shortage))


def outputs(flow: Flow, at_voltage: bool = False) -> Array:
    """Return each unit's P, with the imbalance included."""
    p = flow.equations.dispatch.p.copy()
    p[flow.equations.response.balancing] = flow.balancing_p(at_voltage)
    return p


def saturate(grid: Grid, flow: Flow, solve: Callable[[Saturated], Flow | None]) -> Flow | None:
    """Turn a power flow without P limits into the one with them, by solving until the same units stay saturated."""
    network, scheduled = flow.network, flow.equations.dispatch
    held = Saturated(NO_INDICES, np.zeros(0))
    for _ in range(MAX_SATURATION_PASSES):
        earlier = held
        held = find_reserves(grid, network, scheduled, flow).saturated()
        if np.array_equal(held.units, earlier.units) and np.array_equal(held.p, earlier.p):
            break
        if (solved := solve(held)) is None:
            return None
        flow = solved
    return flow


def _find_level(p: Array, weight: Array, lowest: Array, highest: Array, total: float) -> float:
    """Return the level at which the clipped outputs add up to `total`.

    Their sum is piecewise linear in the level, with a kink wherever a unit meets a limit.
    """
    kinks = np.concatenate([(lowest - p) / weight, (highest - p) / weight])
    steeper, finite = np.concatenate([weight, -weight]), np.isfinite(kinks)
    # Beyond the outermost kinks only the units without a limit respond, and they need no more than this.
    far = np.abs(kinks[finite]).max(initial=0.0) + (abs(total - np.clip(p, lowest, highest).sum()) + 1) / weight.min()
    levels = np.append(np.clip(kinks, -far, far), 0.0)
    order = np.argsort(levels, kind="stable")
    levels, slopes = levels[order], np.cumsum(np.append(steeper, 0.0)[order])
    rises = np.concatenate([[0.0], np.cumsum(np.maximum(slopes[:-1], 0) * np.diff(levels))])
    totals = np.clip(p, lowest, highest).sum() + rises - rises[np.searchsorted(levels, 0.0)]
    return float(np.interp(total, totals, levels))
