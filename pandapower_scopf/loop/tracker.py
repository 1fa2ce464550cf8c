"""Which states and limits are in the NLP, and how well it has predicted them."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.security.analysis import Reading, Verdict


class Role(Enum):
    OUTAGE = "outage"
    SHORT_TERM = "short term"
    RESTORATION = "restoration"

    @property
    def stage(self) -> Stage:
        return Stage.SHORT_TERM if self is Role.SHORT_TERM else Stage.OUTAGE

    def reading(self, verdict: Verdict) -> Reading:
        return verdict.short_term if self is Role.SHORT_TERM else verdict.lasting


Key = tuple[str, Role]


class Standing(Enum):
    """How hard the NLP tries to secure a state.

    At the exact penalty, a state that cannot be secured buys tiny gains at any price and drags the dispatch to where
    no compressed state holds. So on large grids a state has to earn that penalty.
    """

    NEW = "new"  # at the moderate penalty
    DOUBTFUL = "doubtful"  # left violated at the moderate penalty; a trial solve will decide
    PURSUED = "pursued"  # at the exact penalty
    CONCEDED = "conceded"  # not securable: at the moderate penalty, and the loop no longer waits for it


@dataclass
class Watch:
    """One monitored limit of one state. Values are excesses over the limit."""

    actual: float = np.nan  # in the last power flow
    predicted: float = np.nan  # by the NLP after that
    price: float = 0.0
    miss: float = 0.0
    back_off: float = 0.0

    def observe(self, actual: float, tolerance: float, largest_back_off: float) -> bool:
        """Compare a power flow with the prediction. Returns whether it holds a violation that was not foreseen."""
        self.actual = actual
        if np.isnan(self.predicted):
            return actual > tolerance
        self.miss = actual - self.predicted
        surprise = actual > tolerance and (self.predicted <= tolerance or self.miss > tolerance)
        # The next miss is likely smaller than this one, so aiming inside by as much ends the chase.
        self.back_off = min(max(self.miss, 2 * self.back_off) if surprise else self.back_off / 2, largest_back_off)
        return surprise


@dataclass
class Tracked:
    """One post-contingency state."""

    standing: Standing
    watches: dict[int, Watch] = field(default_factory=dict)
    level: int = 0  # of its active region
    missed_rounds: int = 0  # in a row
    stuck_rounds: int = 0  # in a row, in which the NLP itself left it violated
    proposal: Actions | None = None
    support: float = 1.0  # that the NLP last needed to restore the outage

    @property
    def limits(self) -> Array:
        return np.array(sorted(self.watches), np.int64)

    @property
    def conceded(self) -> bool:
        return self.standing is Standing.CONCEDED

    def watch(self, limits: Array, excess: Array) -> None:
        for limit, actual in zip(limits.tolist(), excess.tolist(), strict=True):
            self.watches.setdefault(limit, Watch()).actual = actual
