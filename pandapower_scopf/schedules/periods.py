"""One time step of a schedule: its period, and what ties it to the others."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter import time_limits
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.grid.study import Period
from pandapower_scopf.grid.time_limits import Storage, Totals


@dataclass(frozen=True)
class Step:
    row: int  # of the profiles
    label: str
    net: pandapowerNet
    period: Period
    ramps: dict[time_limits.Label, time_limits.Ramp]
    storage: Storage
    totals: Totals
    follows_gap: bool = False  # the time step before it has no power flow

    def after_gap(self) -> Step:
        ramps = {label: ramp._replace(largest=np.inf, fall=np.inf) for label, ramp in self.ramps.items()}
        return replace(self, ramps=ramps, follows_gap=True)


def read_step(reader: PeriodReader, base_mva: float, step_min: float, row: int) -> Step:
    net = reader.read_available_net(row)
    period = reader.read_period(net, row, base_mva)
    grid, totals = time_limits.take_totals(net, period.grid)
    ramps, storage = (
        time_limits.read_ramps(net, grid, step_min, reader.options.discrete),
        time_limits.read_storage(net, grid),
    )
    # The linear model of a commitment has these units' ramps, and a relaxation that kept them could not start a unit.
    relaxed = {unit.label for unit in reader.decisions.commitment.relaxed}
    ramps = {label: ramp for label, ramp in ramps.items() if label not in relaxed}
    return Step(row, str(reader.profiles.labels[row]), net, replace(period, grid=grid), ramps, storage, totals)


def reread_step(reader: PeriodReader, step: Step, step_min: float) -> Step:
    """Read a time step under the reader's decisions. It stays free of ramps if it follows a gap."""
    again = read_step(reader, step.period.grid.base_mva, step_min, step.row)
    return again.after_gap() if step.follows_gap else again
