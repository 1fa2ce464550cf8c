"""Find the worst that any outage does to each branch and each bus."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind
from pandapower_scopf.grid.model import Actions, Grid
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.lanes import batched_flows
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.security.analysis import power_flow_seconds
from pandapower_scopf.security.measure import measure
from pandapower_scopf.security.verdict import Setting
from pandapower_scopf.tuning.security import OUTAGES_PER_TASK

State = tuple[Outage, Actions]


class Worst(NamedTuple):
    """By branch end, its loading; then by bus, its voltage; then by bus, the negative of its voltage."""

    value: Array  # the highest, or -inf where no state has one
    state: Array  # the first that has it

    def merge(self, value: Array, state: Array | int) -> Worst:
        """Return the higher of these and some other values, each with the state that has it."""
        return Worst(np.fmax(self.value, value), np.where(value > self.value, state, self.state))


class _Task(NamedTuple):
    first: int  # the number of its first state
    states: Sequence[State]


def find_worst_values(workers: Workers, setting: Setting, states: Sequence[State]) -> Worst:
    """Solve every state, and return each branch end's highest loading and each bus's highest and lowest voltage."""
    firsts = range(0, len(states), OUTAGES_PER_TASK)
    tasks = [_Task(first, states[first : first + OUTAGES_PER_TASK]) for first in firsts]
    seconds = min(OUTAGES_PER_TASK, len(states)) * power_flow_seconds(setting.grid)
    worst = empty_worst(setting.grid)
    for found in workers.map("worst values", _worst_chunk, setting, tasks, seconds):
        worst = worst.merge(found.value, found.state)
    return worst


def _worst_chunk(setting: Setting, tasks: Sequence[_Task]) -> list[Worst]:
    power_flow = PowerFlow(setting.grid, setting.point)
    return [_find_worst(power_flow, task) for task in tasks]


def _find_worst(power_flow: PowerFlow, task: _Task) -> Worst:
    """Solve the task's states, and keep each branch's highest loading and each bus's extreme voltages."""
    grid, worst = power_flow.grid, empty_worst(power_flow.grid)
    batched = batched_flows(power_flow, [None if len(actions) else outage for outage, actions in task.states])
    for number, ((outage, actions), solved) in enumerate(zip(task.states, batched, strict=True), task.first):
        if outage.leaves_no_slack(grid.intact):
            continue
        if flow := power_flow.solve(outage, actions, solved=solved):
            loadings_and_vm = measure(grid, flow)[: grid.limits.starts[Kind.P]]
            vm = loadings_and_vm[grid.limits.quantities(Kind.VM)]
            worst = worst.merge(np.append(loadings_and_vm, -vm), number)
    return worst


def empty_worst(grid: Grid) -> Worst:
    size = grid.branches.rating.size + 2 * len(grid.buses.index)
    return Worst(np.full(size, -np.inf), np.full(size, -1))
