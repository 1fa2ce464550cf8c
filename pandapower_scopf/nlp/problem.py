"""What the SCOPF of one round is asked, and what it answers. Sequences go by time step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.model import Actions, Point
from pandapower_scopf.grid.study import StateKey
from pandapower_scopf.nlp.model.soft_limits import Forecast
from pandapower_scopf.nlp.solver.ipopt import ROUGH_MISMATCH, PrimalDual
from pandapower_scopf.nlp.time_links import Linked
from pandapower_scopf.security.cuts import Cut

BASE_PENALTY = 1e3
BASE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class StateInput:
    snapshot: Snapshot
    backoff: Array  # by monitored limit: how far inside it to stay, if that costs less than `worth`
    worth: float
    penalty: float
    cuts: Sequence[Cut] = ()
    allowance: Array | float = 0.0  # by monitored limit: how far it is moved outward


@dataclass(frozen=True)
class Problem:
    anchors: Sequence[Point]  # where the snapshots were taken
    flow_limits: Sequence[Array]  # those of the intact grid that are rows
    fixed_taps: Array  # the taps and shunts of one time step after another; NaN where one is free
    states: Mapping[StateKey, StateInput] = field(default_factory=dict)
    damping: Array | None = None  # the weights of the squared moves of P, voltages and steps from the anchor
    cost_weight: float = 1.0
    base_penalty: float = BASE_PENALTY
    pivoting: bool = False  # without, Ipopt can stall on a nearly singular constraint
    adaptive: bool = False  # the barrier of a rough or exact solve, which is monotone otherwise
    rough: bool = False  # the next round's states would undo its last digits
    enough_iterations: int = 0  # if given, the solve may end there unfinished, and then counts as rough
    overload: float = 0.0  # of a flow limit that was left out, up to which the next solve may see to it
    deadline: float = np.inf
    storage_slopes: Array | None = None  # see `TimeLinks`

    @classmethod
    def relaxed(cls, anchors: Sequence[Point], flow_limits: Sequence[Array] = ()) -> Problem:
        """The intact grids alone, with every step free."""
        free = np.full(sum(len(anchor.dispatch.tap_pos) for anchor in anchors), np.nan)
        return cls(anchors, flow_limits or [NO_INDICES] * len(anchors), free)

    def following(self, anchors: Sequence[Point], states: Mapping[StateKey, StateInput], **settings: Any) -> Problem:
        """Another, with the rows, the whole steps and the base penalty of this one."""
        return Problem(anchors, self.flow_limits, self.fixed_taps, states, base_penalty=self.base_penalty, **settings)


@dataclass(frozen=True)
class BaseOptimum:
    point: Point
    objective: float
    rows: Forecast  # flow limits, and in an elastic solve the others too
    bounds: Forecast
    prices: Array  # by node: the scaled marginal cost of P load, and of Q load as the imaginary part
    gradient: Array  # of the merit by control, fixed ones too; zero unless steps are fixed or the cost is ignored
    tap_gradient: Array  # its last part


@dataclass(frozen=True)
class StateOptimum:
    forecast: Forecast
    actions: Actions
    support: float  # the share of the outage that fictitious sources still undo, or the Q of the largest
    support_price: float


@dataclass(frozen=True)
class Optimum:
    problem: Problem  # with the flow limits that turned out to be near
    solved: bool
    message: str
    bases: Sequence[BaseOptimum]
    states: Mapping[StateKey, StateOptimum]
    objective: float
    merit: float  # the scaled objective with its penalties
    n_variables: int
    n_rows: int
    iterations: int
    primal_dual: PrimalDual
    mismatch: float
    overload: float  # of a flow limit that was left out, or of a storage
    linked: Linked

    @property
    def points(self) -> list[Point]:
        return [base.point for base in self.bases]

    @property
    def controls(self) -> Array:
        return np.concatenate([point.dispatch.controls() for point in self.points])

    @property
    def base_excess(self) -> float:
        of_bases = (base.rows.excess.max(initial=0.0) for base in self.bases)
        return max([*of_bases, *(link.excess for link in self.linked.links)])

    @property
    def feasible(self) -> bool:
        """Whether the intact grids keep the limits that the program holds."""
        return self.solved and self.base_excess <= (ROUGH_MISMATCH if self.problem.rough else BASE_TOLERANCE)

    @property
    def is_dispatch(self) -> bool:
        """A rough solve may leave the intact grid a little out of balance, which no answer may be."""
        return not self.problem.rough or max(self.mismatch, self.overload, self.base_excess) <= BASE_TOLERANCE

    def rank(self, better_by: float = 0.0) -> tuple[bool, bool, float]:
        """The lower the better."""
        return not self.solved, not self.feasible, self.merit - better_by * abs(self.merit)
