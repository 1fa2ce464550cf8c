"""One time step of a schedule: its period, and what ties it to the others."""

from __future__ import annotations

from dataclasses import dataclass, replace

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


def read_step(reader: PeriodReader, base_mva: float, step_min: float, row: int) -> Step:
    net = reader.read_available_net(row)
    period = reader.read_period(net, row, base_mva)
    grid, totals = time_limits.take_totals(net, period.grid)
    ramps, storage = (
        time_limits.read_ramps(net, grid, step_min, reader.options.discrete),
        time_limits.read_storage(net, grid),
    )
    return Step(row, str(reader.profiles.labels[row]), net, replace(period, grid=grid), ramps, storage, totals)
