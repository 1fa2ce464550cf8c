"""Which states and limits are in the NLP, and how well it has predicted them."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.security.analysis import Reading, Verdict

STUCK_ROUNDS = 2
PATIENCE_ROUNDS = 5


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


@dataclass
class Watch:
    """One monitored limit of one state. Values are excesses over the limit."""

    actual: float = np.nan  # in the last power flow
    predicted: float = np.nan  # by the NLP after that
    price: float = 0.0
    miss: float = 0.0
    back_off: float = 0.0
    conceded: float = 0.0  # the violation that no dispatch avoids, once that is settled
    stuck_rounds: int = 0

    @property
    def allowance(self) -> float:
        return self.conceded or -self.back_off

    def observe(self, actual: float, tolerance: float, largest_back_off: float) -> bool:
        """Compare a power flow with the prediction. Returns whether it holds a violation that was not foreseen."""
        before, self.actual = self.actual, actual
        if np.isnan(self.predicted):
            return actual > tolerance and not self.conceded
        self.miss = actual - self.predicted
        if actual <= tolerance:
            self.conceded, self.stuck_rounds = 0.0, 0
        elif self.conceded:
            self.conceded = max(self.conceded, min(actual, self.conceded + abs(self.miss)))
        elif self.predicted > tolerance:
            self.stuck_rounds += 1
            gave_up = self.predicted > 0.8 * before - tolerance and self.stuck_rounds >= STUCK_ROUNDS
            if gave_up or self.stuck_rounds >= PATIENCE_ROUNDS:
                self.conceded = 1.05 * actual + tolerance
        # The next miss is likely smaller than this one, so aiming inside by part of it ends the chase.
        surprise = actual > tolerance and self.miss > tolerance / 2
        self.back_off = min(max(self.miss, self.back_off) if surprise else self.back_off / 2, largest_back_off)
        return surprise and not self.conceded


@dataclass
class Tracked:
    """One post-contingency state."""

    watches: dict[int, Watch] = field(default_factory=dict)
    level: int = 0  # of its active region
    missed_rounds: int = 0
    proposal: Actions | None = None
    support: float = 1.0  # that the NLP last needed to restore the outage
    kept: Array | None = None

    @property
    def limits(self) -> Array:
        return np.array(sorted(self.watches), np.int64) if self.watches else NO_INDICES

    @property
    def conceded(self) -> bool:
        return any(watch.conceded for watch in self.watches.values())

    def watch(self, limits: Array, excess: Array) -> None:
        for limit, actual in zip(limits.tolist(), excess.tolist(), strict=True):
            self.watches.setdefault(limit, Watch()).actual = actual
