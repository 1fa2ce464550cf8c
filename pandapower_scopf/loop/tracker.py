"""One state in the NLP: its monitored limits, how well they were predicted, and how hard it is pursued."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind, Limits, Stage, side
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.security.verdict import Reading, Verdict

# By Kind.
SLIGHT = np.array([0.01, 0.002, np.inf, np.inf])  # a violation this small is pursued without a trial
FAR = np.array([0.2, 0.05, np.inf, np.inf])  # and one this large is conceded without one
LARGEST_BACK_OFF = np.array([0.004, 0.002, 0.05, 0.05])

MOST_MISSED_ROUNDS = 12
FREE, TETHERED = 2.0, 0.2  # shares of a ramp, which spans from -1 to 1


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
    CONCEDED = "conceded"  # not securable: at a low penalty, and the loop no longer waits for it


@dataclass
class Review:
    """What one security analysis says of the NLP before it."""

    critical: int = 0
    selected: int = 0
    new_limits: int = 0
    missed: int = 0
    changed: int = 0  # states whose penalty is still to be settled
    slack_gain: float = 0.0  # scaled objective given away by staying further inside limits than needed

    @property
    def foreseen(self) -> bool:
        return not (self.selected or self.new_limits or self.missed or self.changed)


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
        if surprise and self.predicted <= tolerance:
            self.back_off = min(max(self.miss, 2 * self.back_off), largest_back_off)
        else:
            self.back_off = min(self.back_off / 2, 2 * abs(self.miss))
        return surprise


@dataclass
class Tracked:
    standing: Standing
    watches: dict[int, Watch] = field(default_factory=dict)
    level: int = 0  # of its active region
    near_collapse: bool = False  # then it sits out: no small model of it holds, and Ipopt founders on it
    blocked_by: tuple[int, ...] = ()  # the limits that the NLP last left violated
    tried: bool = False  # at the exact penalty
    missed_rounds: int = 0  # in a row
    stuck_rounds: int = 0  # in a row, in which the NLP itself left it violated
    proposal: Actions | None = None
    freedom: float = FREE  # how far the NLP may take the actions from the verified ones, as a share of the ramps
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

    def keep_only(self, limits: Array) -> None:
        self.watches = {limit: self.watches[limit] for limit in limits.tolist()}

    def review(self, limits: Limits, actual: Array, patient: bool, review: Review) -> None:
        """`actual` is the excess of each monitored limit. A `patient` review concedes only what keeps mispredicting."""
        missed, stuck, slight, far, gain = False, False, True, False, 0.0
        for limit, kind, excess in zip(self.limits.tolist(), limits.kind(self.limits), actual, strict=True):
            watch, tolerance = self.watches[limit], limits.tolerance[kind]
            aimed_inside = watch.back_off
            missed |= watch.observe(excess, tolerance, LARGEST_BACK_OFF[kind])
            if watch.predicted > tolerance:
                stuck |= excess > tolerance
                slight &= watch.predicted <= SLIGHT[kind]
                far |= min(watch.predicted, excess) > FAR[kind]
            elif watch.predicted <= tolerance and not stuck:
                gain += watch.price * max(min(-excess, aimed_inside - watch.miss) - tolerance / 2, 0.0)
        sag = actual[(limits.kind(self.limits) == Kind.VM) & (side(self.limits) < 0)].max(initial=0.0)
        self.near_collapse = sag > FAR[Kind.VM] * (0.3 if self.near_collapse else 0.8)
        if self.conceded:
            if self.tried or (actual > FAR[limits.kind(self.limits)] / 2).any():
                return
            self.standing = Standing.NEW
        review.missed += int(missed)
        self.blocked_by = tuple(
            limit for limit, watch in self.watches.items() if watch.predicted > 0 and watch.actual > 0
        )
        review.slack_gain += 0.0 if stuck else gain
        self.missed_rounds = self.missed_rounds + 1 if missed else 0
        self.stuck_rounds = self.stuck_rounds + 1 if stuck else 0
        if self.missed_rounds >= 2 and self.proposal is not None and self.freedom and not patient:
            # Hundreds of moves, each by its whole ramp, leave the range in which any region predicts well.
            self.freedom = TETHERED if self.freedom == FREE else 0.0
        else:
            self.level += self.missed_rounds >= 2
        if stuck and self.standing is Standing.NEW:
            self.standing = Standing.CONCEDED if far else Standing.PURSUED if slight else Standing.DOUBTFUL
            self.level, self.stuck_rounds = 0 if far else max(self.level, 1), 0
            review.changed += 1
        elif stuck and (not patient or (missed and self.stuck_rounds > 3)):
            if self.stuck_rounds >= 2:
                self.concede()
            review.changed += 1
        elif self.missed_rounds >= MOST_MISSED_ROUNDS:
            self.concede()

    def concede(self) -> None:
        self.standing, self.tried = Standing.CONCEDED, True
        self.level = self.missed_rounds = self.stuck_rounds = 0
