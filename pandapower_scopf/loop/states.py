"""One state in the NLP: its monitored limits, and how well the NLP predicted them."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Limits, Stage
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.loop.constants import IDLE, LARGEST_BACK_OFF, TOPOLOGY_CHANGES
from pandapower_scopf.security.verdict import Reading, Verdict


class Role(Enum):
    OUTAGE = "outage"
    SHORT_TERM = "short term"
    RESTORATION = "restoration"  # of a power flow that diverges

    @property
    def stage(self) -> Stage:
        return Stage.SHORT_TERM if self is Role.SHORT_TERM else Stage.OUTAGE

    def reading(self, verdict: Verdict) -> Reading:
        return verdict.short_term if self is Role.SHORT_TERM else verdict.lasting


Key = tuple[str, Role]


@dataclass
class Monitor:
    """One limit of one state. Values are excesses over the limit."""

    predicted: float = np.nan
    price: float = 0.0
    highest_price: float = 0.0
    back_off: float = 0.0
    misses: int = 0
    leeway: float = 0.0  # the part of the tolerance that the NLP may use, where it cannot reach the limit itself

    @property
    def is_relapsing(self) -> bool:
        """It has been missed again, so its back-off stays."""
        return self.misses > 1

    def observe(self, actual: float, tolerance: float, largest_back_off: float) -> bool:
        """Compare a power flow with the prediction. Returns whether the limit is violated."""
        if np.isfinite(miss := actual - self.predicted):
            # The next miss is likely smaller than this one, so aiming inside by nearly as much ends the chase.
            if actual > tolerance:
                self.back_off = min(max(miss - tolerance / 2, 2 * self.back_off), largest_back_off)
                self.misses += 1
            elif not self.is_relapsing:
                self.back_off = min(self.back_off / 2, 2 * abs(miss))
        return actual > tolerance


@dataclass
class State:
    monitors: dict[int, Monitor] = field(default_factory=dict)
    level: int = 0  # of its active region
    was_secured: bool = False  # by some NLP
    missed_rounds: int = 0  # in a row
    proposal: Actions | None = None
    toggles: tuple[int, ...] = ()  # the switchings of its last snapshot
    topologies_left: int = TOPOLOGY_CHANGES
    strict_nodes: frozenset[int] = frozenset()  # an NLP let their gens give up the voltage before they had to
    rests: bool = False  # it is far from its limits, so the NLP does without it
    may_rest: bool = True  # until it breaks a limit while it rests

    @property
    def limits(self) -> Array:
        return np.array(sorted(self.monitors), np.int64)

    @property
    def freedom(self) -> float:
        """How far the NLP may take the actions from the verified ones, in ramps: 2 is from one end to the other."""
        return 2.0 / 4 ** max(self.missed_rounds - 1, 0)

    def column(self, name: str, limits: Array) -> Array:
        return np.array([getattr(self.monitors[limit], name) for limit in limits.tolist()], float)

    def monitor_only(self, limits: Array) -> None:
        self.monitors = {limit: self.monitors.get(limit) or Monitor() for limit in limits.tolist()}

    def leaves_binding_topology(self, toggles: tuple[int, ...]) -> bool:
        """Whether the dispatch paid for limits of a topology that the outage no longer ends in."""
        if toggles == self.toggles:
            return False
        self.toggles, paid = toggles, any(monitor.price > 1e-5 for monitor in self.monitors.values())
        for monitor in self.monitors.values():
            monitor.predicted, monitor.back_off = np.nan, 0.0
        self.topologies_left -= paid
        return paid and self.topologies_left >= 0

    def observe(self, limits: Limits, actual: Array) -> bool:
        """`actual` is the excess of each monitored limit. Returns whether any is violated."""
        monitored = zip(self.limits.tolist(), limits.kind(self.limits), actual, strict=True)
        missed = [
            self.monitors[at].observe(x, limits.tolerance[kind], LARGEST_BACK_OFF[kind]) for at, kind, x in monitored
        ]
        self.missed_rounds = self.missed_rounds + 1 if any(missed) else 0
        self.level += self.missed_rounds >= (2 if self.proposal is None else 3)  # actions first lose `freedom`
        return any(missed)

    def rest_if_idle(self, limits: Limits, reading: Reading, acts: bool) -> None:
        """Corrective actions hide how near a state is to its limits, and need the NLP's proposal."""
        is_busy = acts or len(reading.violations) > 0
        self.may_rest &= not (self.rests and is_busy)
        is_idle = not is_busy and bool((reading.probes < -IDLE[limits.kind(self.limits)]).all())
        self.rests = self.may_rest and self.was_secured and is_idle
