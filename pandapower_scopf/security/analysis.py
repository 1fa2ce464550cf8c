"""Run the security analysis: a full AC power flow of each outage, and corrective actions for those that need them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain, islice
from typing import NamedTuple

from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import NO_OUTAGE
from pandapower_scopf.parallel import CHUNK_S, Workers
from pandapower_scopf.powerflow.lanes import batched_flows, takes_batches
from pandapower_scopf.security.batch import BatchJudge
from pandapower_scopf.security.verdict import Judge, Request, Setting, Verdict
from pandapower_scopf.tuning import security as tuning


class Workload(NamedTuple):
    """What the workers need to know to share out the outages."""

    seconds: float  # for one outage
    frees_gil: bool  # whether they are spent in kernels


def analyse(workers: Workers, setting: Setting, requests: Sequence[Request]) -> list[Verdict]:
    """Return the verdict on each outage at one dispatch."""
    workload = guess_workload(setting.grid, setting.is_rough)
    return workers.map("security analysis", _analyse_chunk, setting, requests, workload.seconds, workload.frees_gil)


def analyse_periods(workers: Workers, periods: Sequence[tuple[Setting, Sequence[Request]]]) -> list[list[Verdict]]:
    """Return the verdicts of several periods. They are cut into parts, and a worker gets only the grids of its own."""
    if len(periods) <= 1:
        return [analyse(workers, setting, requests) for setting, requests in periods]
    first_setting, _ = periods[0]
    workload = guess_workload(first_setting.grid, first_setting.is_rough)
    size = math.ceil(CHUNK_S / workload.seconds)
    parts = [(setting, requests[k : k + size]) for setting, requests in periods for k in range(0, len(requests), size)]
    mean_size = sum(len(requests) for _, requests in parts) / len(parts)
    seconds = workload.seconds * mean_size
    by_part = workers.map("security analysis", _analyse_parts, None, parts, seconds, workload.frees_gil)
    verdicts = chain.from_iterable(by_part)
    return [list(islice(verdicts, len(requests))) for _, requests in periods]


def guess_workload(grid: Grid, is_rough: bool = False) -> Workload:
    acts = (grid.reach.any() or grid.levers.switchable) and not is_rough
    if takes_batches(grid) and not acts:
        return Workload(power_flow_seconds(grid) / tuning.BATCH_SPEEDUP, frees_gil=True)
    return Workload(power_flow_seconds(grid), frees_gil=False)


def _analyse_parts(_: None, parts: Sequence[tuple[Setting, Sequence[Request]]]) -> list[list[Verdict]]:
    return [_analyse_chunk(setting, requests) for setting, requests in parts]


def power_flow_seconds(grid: Grid) -> float:
    """Return a rough guess of the time for one outage on its own."""
    seconds = tuning.POWER_FLOW_BASE_S + tuning.POWER_FLOW_S_PER_NODE * grid.intact.n_nodes
    return tuning.CORRECTIVE_SLOWDOWN * seconds if grid.reach.any() else seconds


def _analyse_chunk(setting: Setting, requests: Sequence[Request]) -> list[Verdict]:
    """Judge some outages in one worker. One with limits of its own gets its own judge."""
    judge = Judge(setting)
    plain = iter(_judge_together(judge, [request for request in requests if not _has_own_limits(request)]))
    special = iter(_judge_apart(judge, [request for request in requests if _has_own_limits(request)]))
    return [next(special if _has_own_limits(request) else plain) for request in requests]


def _judge_apart(judge: Judge, requests: Sequence[Request]) -> list[Verdict]:
    if not requests:
        return []
    flows = batched_flows(judge.power_flow, [request.outage for request in requests])
    return [judge.adapt_to(request).verdict(request, flow) for request, flow in zip(requests, flows, strict=True)]


def _has_own_limits(request: Request) -> bool:
    return bool(request.outage.waivers or request.paid)


def _judge_together(judge: Judge, requests: Sequence[Request]) -> list[Verdict]:
    if takes_batches(judge.setting.grid) and judge.power_flow.is_plain(NO_OUTAGE):
        return BatchJudge(judge).verdicts(requests)
    return [judge.verdict(request) for request in requests]
