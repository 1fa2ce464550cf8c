"""The network compression module: every selected state is rebuilt at each round's dispatch."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pandapower_scopf.compression.region import region_thresholds
from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.compression.snapshots import EXACT_LEVEL, Order, Workshop, take_snapshots
from pandapower_scopf.grid.model import NO_ACTIONS, Actions, Point
from pandapower_scopf.loop.study import Study
from pandapower_scopf.loop.tracker import Key, Role, Tracked
from pandapower_scopf.parallel import Workers

EXACT_BUDGET_NODES = 4000  # compression="auto" keeps exact states up to this many nodes in all


class Compressor:
    def __init__(self, study: Study, workers: Workers, states: Mapping[Key, Tracked]) -> None:
        self.study, self._workers, self._states = study, workers, states
        self.compresses = study.options.compression == "rei"

    def snapshots(self, point: Point, actions: Mapping[str, Actions], whole_steps: bool) -> dict[Key, Snapshot]:
        """A conceded state near collapse, or one that has no power flow at `point`, sits this round out."""
        study = self.study
        states = {key: each for key, each in self._states.items() if not (each.conceded and each.near_collapse)}
        too_large = len(states) * study.grid.intact.n_nodes > EXACT_BUDGET_NODES
        self.compresses |= study.options.compression == "auto" and too_large
        orders = [
            Order(
                outage=study.outages[name],
                stage=role.stage,
                restore=role is Role.RESTORATION,
                conceded=tracked.conceded,
                limits=tracked.limits,
                prices=np.array([tracked.watches[limit].price for limit in tracked.limits.tolist()]),
                actions=actions.get(name, NO_ACTIONS),
                freedom=tracked.freedom,
                level=tracked.level if self.compresses else EXACT_LEVEL,
            )
            for (name, role), tracked in states.items()
        ]
        workshop = Workshop(study.grid, point, region_thresholds(study.options), whole_steps)
        taken = zip(states, take_snapshots(self._workers, workshop, orders), strict=True)
        snapshots = {key: snapshot for key, snapshot in taken if snapshot}
        for key, snapshot in snapshots.items():
            states[key].watch(snapshot.limits, snapshot.excess)
            states[key].keep_only(snapshot.limits)
        return snapshots
