"""The price of violating each state's limits, in multiples of the typical marginal cost."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.loop.tracker import SLIGHT, Key, Standing, Tracked
from pandapower_scopf.nlp.master import Optimum, StateInput

CONCEDED = 3.0
MODERATE = 30.0
EXACT = 1e3
EXACT_ON_HUGE_GRIDS, HUGE_NODES = 300.0, 5000  # where Ipopt needs hundreds of iterations for more
LAST_RESORT = 5e4


class Penalties:
    def __init__(self, grid: Grid, states: Mapping[Key, Tracked]) -> None:
        self._limits, self._states = grid.limits, states
        self._exact = EXACT_ON_HUGE_GRIDS if grid.intact.n_nodes > HUGE_NODES else EXACT

    @property
    def trial_due(self) -> bool:
        return any(tracked.standing is Standing.DOUBTFUL for tracked in self._states.values())

    def priced(self, snapshots: Mapping[Key, Snapshot]) -> dict[Key, StateInput]:
        inputs = {}
        by_standing = {
            Standing.NEW: MODERATE,
            Standing.DOUBTFUL: self._exact,
            Standing.PURSUED: self._exact,
            Standing.CONCEDED: CONCEDED,
        }
        for key, snapshot in snapshots.items():
            tracked = self._states[key]
            penalty = by_standing[tracked.standing]
            back_off = np.array([tracked.watches[limit].back_off for limit in snapshot.limits.tolist()])
            inputs[key] = StateInput(snapshot, -back_off, penalty)
        return inputs

    def decide(self, trial: Optimum) -> None:
        """Pursue the doubtful states that the trial secured or nearly so, and concede the others."""
        for key, tracked in self._states.items():
            if tracked.standing is Standing.DOUBTFUL:
                forecast = trial.forecasts.get(key)
                if forecast is None or (forecast.excess <= SLIGHT[self._limits.kind(forecast.limit)] / 2).all():
                    tracked.standing = Standing.PURSUED
                else:
                    tracked.concede()

    def escalate(self) -> bool:
        """Before states are called insecure, make sure that the penalty was not just too low."""
        stuck = any(tracked.stuck_rounds and not tracked.conceded for tracked in self._states.values())
        if not stuck or self._exact == LAST_RESORT:
            return False
        self._exact = LAST_RESORT
        return True
