"""Hold what the NLP needs to know of one post-contingency power flow."""

from __future__ import annotations

from dataclasses import dataclass

from pandapower_scopf.compression.tangent import OuterModel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Actions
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


@dataclass(frozen=True)
class Snapshot:
    """One state at one dispatch. Its equations in the NLP are anchored here, so they hold exactly at that dispatch."""

    outage: Outage
    stage: Stage
    # by node of the state
    nodes: Array
    voltage: Array
    switched: Array
    regulated_q: Array
    q_side: Array  # the reactive limit that the NLP may run into or leave: 1 the upper, -1 the lower, 0 neither
    q_room: Array  # up to that limit
    support_injections: Array  # empty unless the outage has to be restored
    support: float
    # by monitored limit
    limits: Array
    excess: Array
    actions: Actions
    movable: Array  # the controls whose actions the NLP may change
    compression: Compression | None
    reserves: Reserves | None  # of a distributed slack that saturates
