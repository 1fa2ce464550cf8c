"""The security analysis: a full AC power flow of each outage, and corrective actions for those that need them."""

from __future__ import annotations

from collections.abc import Sequence

from pandapower_scopf.grid.model import Grid
from pandapower_scopf.parallel import Workers
from pandapower_scopf.security.verdict import Judge, Request, Setting, Verdict


def analyse(workers: Workers, setting: Setting, requests: Sequence[Request]) -> list[Verdict]:
    return workers.map("security analysis", _analyse_chunk, setting, requests, power_flow_seconds(setting.grid))


def power_flow_seconds(grid: Grid) -> float:
    """A rough guess of the time for one outage."""
    return (1.5e-4 + 5e-7 * grid.intact.n_nodes) * (3 if grid.reach.any() else 1)


def _analyse_chunk(setting: Setting, requests: Sequence[Request]) -> list[Verdict]:
    judge = Judge(setting)
    return [judge.verdict(request) for request in requests]
