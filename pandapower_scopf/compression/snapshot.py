"""Hold what the NLP needs to know of one post-contingency power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from pandapower_scopf.compression.diversion import Diversion
from pandapower_scopf.compression.losses import ExtraLosses
from pandapower_scopf.compression.tangent import OuterModel
from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.powerflow.saturation import Reserves


@dataclass(frozen=True)
class Compression:
    """The region that a state keeps, and what stands for the rest of the grid."""

    kept: Array  # the intact grid's nodes that stay
    outer: OuterModel
    # Controls outside the region act on the monitored limits through their sensitivities.
    outer_controls: Array
    outer_gradient: Array  # (limit, outer control)


class Snapshot(NamedTuple):
    """One state at one dispatch. Its equations in the NLP are anchored here, so they hold exactly at that dispatch."""

    outage: Outage
    stage: Stage
    # by monitored limit
    limits: Array
    excess: Array
    # by node of the state
    nodes: Array = NO_INDICES
    voltage: Array = NO_INDICES
    switched: Array = NO_INDICES
    regulated_q: Array = NO_INDICES
    q_side: Array = NO_INDICES  # the reactive limit that the NLP may run into or leave: 1 upper, -1 lower, 0 neither
    q_room: Array = NO_INDICES  # up to that limit
    support_injections: Array = NO_INDICES  # empty unless the outage has to be restored

    support: float = 0.0
    actions: Actions = NO_ACTIONS
    movable: Array = NO_INDICES  # the controls whose actions the NLP may change
    reserves: Reserves | None = None  # of a distributed slack that saturates
    extra_losses: ExtraLosses | None = None
    # An exact state has neither of these.
    compression: Compression | None = None
    diversion: Diversion | None = None  # stands for all nodes

    @property
    def is_exact(self) -> bool:
        return not (self.compression or self.diversion)

    @property
    def region(self) -> Array | None:
        """The intact grid's nodes that it keeps, unless it is exact."""
        return self.diversion.nodes if self.diversion else self.compression.kept if self.compression else None
