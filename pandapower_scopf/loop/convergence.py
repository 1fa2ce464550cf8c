"""When another round would no longer make the dispatch cheaper."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.loop.tracker import Review
from pandapower_scopf.nlp.master import Optimum

COST_ACCURACY = 2e-4
STAGNATION = 1e-3
POLISHING_ROUNDS = 3
IMPROVING_ROUNDS = 9
IMPROVING_ROUNDS_ON_WHOLE_STEPS = 2  # on a large grid


class Convergence:
    """Once the cost has stopped moving, the loop is `closing`: it only mends what is still violated."""

    def __init__(self, price_scale: float) -> None:
        self._scale = price_scale
        self._objective = np.nan
        self._rounds = self._foreseen_rounds = 0
        self.accurate = self.closing = False

    def reopen(self, patient: bool) -> None:
        """After the round-off, the other controls have something to gain again."""
        self._rounds = 0 if patient else IMPROVING_ROUNDS - IMPROVING_ROUNDS_ON_WHOLE_STEPS
        self._objective = np.nan if patient else self._objective
        self._foreseen_rounds, self.accurate, self.closing = 0, False, False

    def observe(self, optimum: Optimum, review: Review, relaxed: bool) -> None:
        """A `relaxed` dispatch is not the last, so it need not wait until every state's penalty is settled."""
        size = max(abs(optimum.objective), self._scale)
        change, self._objective = optimum.objective - self._objective, optimum.objective
        self._rounds += 1
        damped = optimum.problem.damping is not None
        given_away = review.slack_gain * self._scale
        self.accurate = given_away <= COST_ACCURACY * size and not (damped and -change > 2 * COST_ACCURACY * size)
        stagnates = max(abs(change), given_away / 2) < STAGNATION * size
        stagnates &= relaxed or review.changed <= optimum.is_draft
        self.closing |= damped and (stagnates or self._rounds >= IMPROVING_ROUNDS)
        self.accurate |= self._foreseen_rounds >= POLISHING_ROUNDS or (self.closing and given_away < STAGNATION * size)
        self._foreseen_rounds += review.foreseen
