"""The network compression module: every selected state is rebuilt at each new dispatch."""

from __future__ import annotations

from collections.abc import Mapping

from pandapower_scopf.compression.region import region_thresholds
from pandapower_scopf.compression.snapshot import Snapshot
from pandapower_scopf.compression.snapshots import EXACT_LEVEL, Anchor, Order, take_snapshots
from pandapower_scopf.loop import constants
from pandapower_scopf.loop.checker import Assessment
from pandapower_scopf.loop.states import Key, Role, State
from pandapower_scopf.loop.study import Study
from pandapower_scopf.parallel import Workers


class Compressor:
    def __init__(self, study: Study, workers: Workers) -> None:
        self.study, self._workers = study, workers
        self.compresses = study.options.compression == "rei"
        self._at: Assessment | None = None
        self._taken: dict[tuple, Snapshot | None] = {}  # retries build many programs at one dispatch

    def snapshots(self, at: Assessment, states: Mapping[Key, State]) -> dict[Key, Snapshot]:
        """A state that rests, or has no power flow at this dispatch, sits out."""
        study, setting = self.study, at.setting
        too_large = len(states) * study.grid.intact.n_nodes > constants.EXACT_BUDGET_NODES
        self.compresses = {"rei": True, "none": False, "auto": too_large}[study.options.compression]
        states = {key: state for key, state in states.items() if not state.rests}
        if at is not self._at:
            self._at, self._taken = at, {}
        due = [key for key, state in states.items() if self._label(key, state) not in self._taken]
        anchor = Anchor(study.grid, setting.point, region_thresholds(study.options), setting.whole_steps)
        orders = [self._order(at, key, states[key]) for key in due]
        for key, snapshot in zip(due, take_snapshots(self._workers, anchor, orders), strict=True):
            if snapshot:
                states[key].monitor_only(snapshot.limits)
            self._taken[self._label(key, states[key])] = snapshot
        return {key: taken for key, state in states.items() if (taken := self._taken[self._label(key, state)])}

    def _label(self, key: Key, state: State) -> tuple:
        return key, state.level if self.compresses else EXACT_LEVEL, *state.limits.tolist()

    def _order(self, at: Assessment, key: Key, state: State) -> Order:
        (name, role), verdict = key, at.verdicts[key[0]]
        state.toggles = verdict.toggles
        return Order(
            outage=(role is Role.OUTAGE and verdict.switched) or self.study.outages[name],
            stage=role.stage,
            restore=role is Role.RESTORATION,
            limits=state.limits,
            prices=state.column("price", state.limits),
            actions=verdict.actions,
            freedom=state.freedom,
            level=state.level if self.compresses else EXACT_LEVEL,
        )
