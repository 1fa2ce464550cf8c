"""A distributed slack that saturates: each unit gives `clip(p + weight * level, p_min, p_max)`, at one common level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import POWER_TOLERANCE
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.grid.network import Network

if TYPE_CHECKING:
    from pandapower_scopf.powerflow.power_flow import Flow

MAX_PASSES = 8  # losses depend on who responds, so a pass can move the level past another unit's limit


@dataclass(frozen=True)
class Saturated:
    """Units that stay at a P limit. If all do, they still share what is missing, which then shows as a violation."""

    units: Array
    p: Array

    def applied(self, network: Network, dispatch: Dispatch) -> tuple[Network, Dispatch]:
        p, weight = dispatch.p.copy(), network.slack_weight.copy()
        p[self.units], weight[self.units] = self.p, 0.0
        return replace(network, slack_weight=weight) if weight.any() else network, replace(dispatch, p=p)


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
        """What each unit would give if it had no limits."""
        return self.scheduled + self.weight * self.level

    @property
    def overshoot(self) -> Array:
        return self.wanted - np.clip(self.wanted, self.lowest, self.highest)

    def saturated(self) -> Saturated:
        held = (np.abs(self.overshoot) > POWER_TOLERANCE / 2) | (self.shortage != 0)
        return Saturated(self.units[held], np.clip(self.wanted, self.lowest, self.highest)[held])


def reserves_of(grid: Grid, network: Network, scheduled: Dispatch, flow: Flow) -> Reserves:
    """`network` and `scheduled` are those of `flow` before any unit saturated."""
    units = np.flatnonzero(network.slack_weight)
    weight = network.slack_weight[units] / network.slack_weight.sum()
    p, lowest, highest = scheduled.p[units], grid.units.p_min[units], grid.units.p_max[units]
    total = outputs(flow)[units].sum()
    shortage = total - np.clip(total, lowest.sum(), highest.sum())
    level = _level(p, weight, lowest, highest, total - shortage)
    return Reserves(units, weight, p, lowest, highest, level, float(shortage))


def outputs(flow: Flow, at_voltage: bool = False) -> Array:
    """Each unit's P."""
    p = flow.equations.dispatch.p.copy()
    p[flow.equations.response.balancing] = flow.balancing_p(at_voltage)
    return p


def saturate(grid: Grid, flow: Flow, solve: Callable[[Saturated], Flow | None]) -> Flow | None:
    """From the power flow without P limits to the one with them."""
    network, scheduled, held = flow.network, flow.equations.dispatch, Saturated(NO_INDICES, np.zeros(0))
    for _ in range(MAX_PASSES):
        earlier, held = held, reserves_of(grid, network, scheduled, flow).saturated()
        if np.array_equal(held.units, earlier.units) and np.array_equal(held.p, earlier.p):
            break
        if (solved := solve(held)) is None:
            return None
        flow = solved
    return flow


def _level(p: Array, weight: Array, lowest: Array, highest: Array, total: float) -> float:
    """The total is piecewise linear in the level, with a kink wherever a unit meets a limit."""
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
