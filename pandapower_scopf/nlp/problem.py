"""What the SCOPF of one round is asked, and what it answers. Sequences go by period."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.model import Actions, Point
from pandapower_scopf.grid.overloads import Overloads
from pandapower_scopf.grid.study import Case, StateKey
from pandapower_scopf.nlp.model.coupling import LinkReport
from pandapower_scopf.nlp.model.soft_limits import Forecast
from pandapower_scopf.nlp.solver.ipopt import PrimalDual
from pandapower_scopf.security.cuts import Cut
from pandapower_scopf.tuning.loop import ProximalWeights
from pandapower_scopf.tuning.nlp import BASE_PENALTY, BASE_TOLERANCE, ROUGH_MISMATCH


@dataclass(frozen=True)
class StateInput:
    """One post-contingency state, as the NLP is to hold it."""

    snapshot: Snapshot
    backoff: Array  # by monitored limit: how far inside it to stay, if that costs less than `backoff_worth`
    backoff_worth: float
    penalty: float
    cuts: Sequence[Cut] = ()
    allowance: Array | float = 0.0  # by monitored limit: how far it is moved outward


@dataclass(frozen=True)
class Problem:
    # The model
    anchors: Sequence[Point]  # where the snapshots were taken, and where the solve starts
    flow_limits: Sequence[Array]  # those of the intact grid that are rows
    fixed_taps: Array  # the taps and shunts of one period after another; NaN where one is free
    states: Mapping[StateKey, StateInput] = field(default_factory=dict)
    proximal_weights: ProximalWeights | None = None  # on the squared moves from the anchors
    cost_weight: float = 1.0
    base_penalty: float = BASE_PENALTY
    infeasible_penalty: float | None = None  # in place of that, on the limits of the grids that are infeasible
    coupling_tangent: Array | None = None  # see `LinkReport`

    # How to solve it
    pivoting: bool = False  # without, Ipopt can stall on a nearly singular constraint
    adaptive_barrier: bool = False  # in a rough or an exact solve, whose barrier is monotone otherwise
    rough: bool = False  # the next round's states would undo its last digits
    enough_iterations: int = 0  # if given, the solve may end there unfinished, and then counts as rough
    tolerated_overload: float = 0.0  # of a flow that has no row. Up to here, the next round may see to it
    deadline: float = np.inf

    @classmethod
    def of_intact_grids(cls, anchors: Sequence[Point], flow_limits: Sequence[Array] = ()) -> Problem:
        """Return the OPF without outages, and with every tap free."""
        free = np.full(sum(len(anchor.dispatch.tap_pos) for anchor in anchors), np.nan)
        return cls(anchors, flow_limits or [NO_INDICES] * len(anchors), free)

    def pose_next(self, anchors: Sequence[Point], states: Mapping[StateKey, StateInput], **settings: Any) -> Problem:
        """Return another problem that has this one's flow limits, fixed taps and base penalty."""
        return Problem(anchors, self.flow_limits, self.fixed_taps, states, base_penalty=self.base_penalty, **settings)


@dataclass(frozen=True)
class BaseOptimum:
    """One intact grid at the optimum. Prices are of the scaled objective."""

    point: Point
    objective: float
    rows: Forecast  # its flow limits, and in an elastic solve the others too
    bounds: Forecast  # the limits that bind as bounds of variables
    prices: Array  # by node: the marginal cost of P load, and of Q load as the imaginary part
    gradient: Array  # of the merit by control, fixed ones too; zero unless taps are fixed or the cost is ignored
    tap_gradient: Array  # its last part


@dataclass(frozen=True)
class StateOptimum:
    """One post-contingency state at the optimum."""

    forecast: Forecast
    actions: Actions
    support: float  # the share of the outage that fictitious sources still undo, or the Q of the largest
    support_price: float


class Rank(NamedTuple):
    """The lower the better."""

    is_unsolved: bool
    is_infeasible: bool
    merit: float


@dataclass(frozen=True)
class Optimum:
    problem: Problem  # with the flow limits that turned out to be near
    solved: bool
    message: str
    bases: Sequence[BaseOptimum]
    states: Mapping[StateKey, StateOptimum]
    links: LinkReport
    paid_overloads: Mapping[Case, Overloads]  # the states' forecasts are of the limits that these have widened
    overload_cost: float
    objective: float  # the weighted sum over the periods, with the `overload_cost`
    merit: float  # the scaled objective with its penalties
    mismatch: float  # the largest error of a row
    overload: float  # the largest excess of a limit that the program did not hold
    n_variables: int
    n_rows: int
    iterations: int
    primal_dual: PrimalDual

    @property
    def points(self) -> list[Point]:
        return [base.point for base in self.bases]

    @property
    def base_excess(self) -> float:
        """The most by which a limit of an intact grid, or one between periods, has given way."""
        of_bases = (base.rows.excess.max(initial=0.0) for base in self.bases)
        return max([*of_bases, *(link.excess for link in self.links.links)])

    @property
    def feasible(self) -> bool:
        """Whether the intact grids keep the limits that the program holds."""
        return self.solved and self.base_excess <= (ROUGH_MISMATCH if self.problem.rough else BASE_TOLERANCE)

    @property
    def is_dispatch(self) -> bool:
        """Whether it can be an answer. A rough solve may leave the intact grid a little out of balance."""
        return not self.problem.rough or max(self.mismatch, self.overload, self.base_excess) <= BASE_TOLERANCE

    def rank(self, better_by: float = 0.0) -> Rank:
        """Return its rank, as if its merit were lower by the share `better_by`."""
        return Rank(not self.solved, not self.feasible, self.merit - better_by * abs(self.merit))
