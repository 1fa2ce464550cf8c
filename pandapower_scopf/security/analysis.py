"""The security analysis: a full AC power flow of each outage, and corrective actions for those that need them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice

from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.outage import NO_OUTAGE
from pandapower_scopf.parallel import CHUNK_S, Workers
from pandapower_scopf.powerflow.lanes import takes_batches
from pandapower_scopf.security.batch import BatchJudge
from pandapower_scopf.security.verdict import Judge, Request, Setting, Verdict

BATCH_GAIN = 3


def analyse(workers: Workers, setting: Setting, requests: Sequence[Request]) -> list[Verdict]:
    return workers.map("security analysis", _analyse_chunk, setting, requests, *_effort(setting))


def analyse_periods(workers: Workers, steps: Sequence[tuple[Setting, Sequence[Request]]]) -> list[list[Verdict]]:
    """Several dispatches at once. They are cut into parts, and a worker gets only the grids of its own."""
    if len(steps) <= 1:
        return [analyse(workers, *each) for each in steps]
    seconds, frees_gil = _effort(steps[0][0])
    size = math.ceil(CHUNK_S / seconds)
    parts = [(setting, requests[k : k + size]) for setting, requests in steps for k in range(0, len(requests), size)]
    seconds *= sum(len(requests) for _, requests in parts) / len(parts)
    found = chain.from_iterable(workers.map("security analysis", _analyse_parts, None, parts, seconds, frees_gil))
    return [list(islice(found, len(requests))) for _, requests in steps]


def _effort(setting: Setting) -> tuple[float, bool]:
    """The time for one outage, and whether it is spent in kernels."""
    grid = setting.grid
    acts = (grid.reach.any() or grid.levers.switchable) and not setting.is_rough
    in_kernels = takes_batches(grid) and not acts
    return power_flow_seconds(grid) / (BATCH_GAIN if in_kernels else 1), in_kernels


def _analyse_parts(_: None, parts: Sequence[tuple[Setting, Sequence[Request]]]) -> list[list[Verdict]]:
    return [_analyse_chunk(*part) for part in parts]


def power_flow_seconds(grid: Grid) -> float:
    """A rough guess of the time for one outage on its own."""
    return (1.5e-4 + 5e-7 * grid.intact.n_nodes) * (3 if grid.reach.any() else 1)


def _analyse_chunk(setting: Setting, requests: Sequence[Request]) -> list[Verdict]:
    plain = iter(_judge(setting, [request for request in requests if not request.outage.waivers]))
    return [_judge_with_waivers(setting, request) if request.outage.waivers else next(plain) for request in requests]


def _judge(setting: Setting, requests: Sequence[Request]) -> list[Verdict]:
    judge = Judge(setting)
    if takes_batches(setting.grid) and judge.power_flow.is_plain(NO_OUTAGE):
        return BatchJudge(judge).verdicts(requests)
    return [judge.verdict(request) for request in requests]


def _judge_with_waivers(setting: Setting, request: Request) -> Verdict:
    return Judge(replace(setting, grid=request.outage.apply_waivers(setting.grid))).verdict(request)
