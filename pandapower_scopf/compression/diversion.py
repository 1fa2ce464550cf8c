"""The smallest model of an outage that only overloads: a share of the lost branch's power goes to each monitored one.

Such a state has no voltages of its own. Each monitored flow is `S_intact + share * S_lost + offset`, with the intact
grid's variables, so it costs the NLP hardly more than a limit of the intact grid does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.overloads import is_loading
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.tuning.compression import LARGEST_SHARE, NEGLIGIBLE_POWER


@dataclass(frozen=True)
class Diversion:
    """The arrays go by monitored limit. The flows are exact at the power flow that they were fitted to."""

    lost_end: int  # 2 * branch + side
    share: Array  # the outage distribution factor
    diverted: Array  # `share * S_lost + offset` at that power flow
    offset: Array
    nodes: Array  # at the ends of the lost and the monitored branches


def can_divert(grid: Grid, outage: Outage, limits: Array) -> bool:
    """Tell whether the outage loses a single branch and nothing else, and all these limits are on loadings."""
    is_single_branch = outage.touches_only_branches and len(outage.branches) == 1
    return is_single_branch and len(limits) > 0 and bool(is_loading(grid.limits, limits).all())


def fit_diversion(grid: Grid, before: Flow, after: Flow, limits: Array) -> Diversion:
    """Find each monitored branch end's share from the power flows before and after the outage."""
    lost_end, ends = 2 * int(after.equations.outage.branches[0]), limits // 2
    branch_nodes = grid.intact.wiring.branch_nodes
    node = branch_nodes.ravel()[ends]
    # The NLP turns a power into a current by the intact grid's voltage, so the power has to make up for the difference.
    sag = np.where(grid.branches.rated_by_power[ends // 2], 1.0, np.abs(after.voltage[node] / before.voltage[node]))
    diverted = find_end_power(after, ends) / sag - find_end_power(before, ends)
    (lost,) = find_end_power(before, np.array([lost_end]))
    share = (diverted * np.conj(lost)).real / max(abs(lost), NEGLIGIBLE_POWER) ** 2
    share = np.clip(share, -LARGEST_SHARE, LARGEST_SHARE)
    nodes = np.unique(branch_nodes[np.append(ends, lost_end) // 2])
    return Diversion(lost_end, share, diverted, diverted - share * lost, nodes)


def move_diversion(grid: Grid, before: Flow, diversion: Diversion, limits: Array, loading: Array) -> Diversion:
    """Make a diversion exact at another dispatch, whose intact power flow is `before`.

    The shares depend on the topology alone. So it takes no power flow but that which has found each `loading`.
    """
    ends = limits // 2
    intact, lost = find_end_power(before, ends), find_end_power(before, np.array([diversion.lost_end]))
    vm = np.abs(before.voltage[grid.intact.wiring.branch_nodes.ravel()[ends]])
    direction = np.exp(1j * np.angle(intact + diversion.share * lost + diversion.offset))
    size = loading * grid.branches.rating.ravel()[ends] * np.where(grid.branches.rated_by_power[ends // 2], 1.0, vm)
    diverted = size * direction - intact
    return replace(diversion, diverted=diverted, offset=diverted - diversion.share * lost)


def find_end_power(flow: Flow, ends: Array) -> Array:
    branch, side = np.divmod(ends, 2)
    voltage = flow.voltage[flow.network.wiring.branch_nodes[branch]]
    current = (flow.equations.branch_y[branch, side] * voltage).sum(axis=1)
    return voltage[np.arange(len(ends)), side] * np.conj(current)
