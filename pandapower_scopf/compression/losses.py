"""What a lost branch adds to the losses, and so to the slack's P.

That is spread over the whole outer grid, and an equivalent has it wrong in slope and in curvature. So a limit on the
slack's P gets the whole grid's tangent, and bends with the square of the lost branch's power.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandapower_scopf.compression.diversion import find_end_power
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.security.cuts import Cut, find_tangents
from pandapower_scopf.tuning.compression import LARGEST_LOSS_SHARE


class ExtraLosses(NamedTuple):
    tangents: Sequence[Cut]  # to the monitored limits on the slack's P, in their order
    lost_end: int  # 2 * branch + side
    curvature: float  # the extra losses over the square of the power there


def fit_extra_losses(power_flow: PowerFlow, after: Flow, stage: Stage, limits: Array) -> ExtraLosses | None:
    """Model the limits on P among these, if there are any, a single branch is lost, and a single slack makes up."""
    grid, before, outage = power_flow.grid, power_flow.before, after.equations.outage
    on_p = limits[grid.limits.kind(limits) == Kind.P]
    is_single_branch = outage.touches_only_branches and len(outage.branches) == 1
    if not (len(on_p) and is_single_branch and len(after.equations.response.balancing) == 1):
        return None
    lost_end = 2 * int(outage.branches[0])
    (lost_power,) = find_end_power(before, np.array([lost_end]))
    (extra_losses,) = after.balancing_p() - before.balancing_p()
    if abs(extra_losses) >= LARGEST_LOSS_SHARE * abs(lost_power):
        return None
    curvature = max(extra_losses, 0.0) / abs(lost_power) ** 2
    return ExtraLosses(find_tangents(power_flow, after, stage, on_p), lost_end, curvature)
