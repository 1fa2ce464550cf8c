"""Checking grids at the setpoints that they come with, and tabulating what is found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.parallel import Workers
from pandapower_scopf.powerflow.power_flow import present_state
from pandapower_scopf.progress import Progress
from pandapower_scopf.results.tables import security as tables
from pandapower_scopf.security.analysis import analyse, guess_workload
from pandapower_scopf.security.losses import find_lost_power
from pandapower_scopf.security.measure import Extremes, measure, violations
from pandapower_scopf.security.verdict import Request, Setting, Verdict
from pandapower_scopf.security.worst import State

TABULATING_S = 0.01  # for one case, beside its power flows


@dataclass(frozen=True)
class GivenCase:
    grid: Grid
    outages: Mapping[str, Outage]

    @cached_property
    def states(self) -> dict[str, State]:
        return {name: (outage, NO_ACTIONS) for name, outage in self.outages.items()}


class Checked(NamedTuple):
    """What a security analysis has found. The tables lack the elements' names."""

    contingencies: pd.DataFrame
    violations: pd.DataFrame
    point: Point | None = None  # the intact grid's power flow before reactive limits, if it has one
    vm: Array = NO_INDICES  # by node, after them
    unlimited: Mapping[str, Extremes] = {}

    @property
    def is_secure(self) -> bool:
        return self.violations.empty and bool((self.contingencies.status == "secure").all())


def check_case(workers: Workers, case: GivenCase, max_lost_load_mw: float | None) -> Checked:
    """Check the intact grid and each outage. Raises `NotConverged` if the intact grid has no power flow."""
    grid, outages = case.grid, list(case.outages.values())
    point, flow = present_state(grid)
    values = measure(grid, flow)
    in_base = violations(grid, Stage.NORMAL, values)
    # What the intact grid violates is listed again only where an outage worsens it.
    known = np.full(grid.limits.bounds.shape[1], -np.inf)
    known[in_base.limit] = grid.limits.excess(Stage.OUTAGE, in_base.limit, values)
    known[in_base.limit] += grid.limits.tolerance_of(in_base.limit)
    found = analyse(workers, Setting(grid, point, known=known), [Request(outage) for outage in outages])
    verdicts = dict(zip(case.outages, found, strict=True))
    losses = find_lost_power(grid, point.dispatch, outages, max_lost_load_mw)
    table = tables.tabulate_contingencies(verdicts, losses)
    broken = tables.tabulate_violations(grid, verdicts, losses, in_base)
    return Checked(table, broken, point, np.abs(flow.voltage), tables.find_unlimited_extremes(verdicts, table))


def check_cases(workers: Workers, cases: Sequence[GivenCase], max_lost_load_mw: float | None) -> list[Checked]:
    """Check the cases side by side. In one whose intact grid has no power flow, every outage counts as diverged."""
    seconds = TABULATING_S + len(cases[0].outages) * guess_workload(cases[0].grid).seconds
    return workers.map("security analysis", _check_chunk, max_lost_load_mw, cases, seconds)


def _check_chunk(max_lost_load_mw: float | None, cases: Sequence[GivenCase]) -> list[Checked]:
    found = []
    for case in cases:
        try:
            found.append(check_case(Workers(1, Progress(False)), case, max_lost_load_mw))
        except NotConverged:
            verdicts = dict.fromkeys(case.outages, Verdict(converged=False))
            losses = find_lost_power(case.grid, case.grid.setpoints, list(case.outages.values()), np.inf)
            found.append(Checked(tables.tabulate_contingencies(verdicts, losses), tables.tabulate_missing_power_flow()))
    return found
