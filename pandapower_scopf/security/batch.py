"""Judge outages a batch at a time. `Judge` gets whatever needs more than a plain power flow and its limits."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.powerflow.lanes import Lanes
from pandapower_scopf.powerflow.simd import LANES
from pandapower_scopf.security.lane_measure import LaneMeter
from pandapower_scopf.security.measure import Violations, largest_steps
from pandapower_scopf.security.strain import Strain, find_diverted_power
from pandapower_scopf.security.verdict import NO_READING, Judge, Reading, Request, Setting, Verdict, read_limits


class _LaneResult(NamedTuple):
    """One power flow of a batch."""

    is_solved: bool
    seconds: float  # its share of the batch's time
    lasting: Reading = NO_READING
    short_term: Reading = NO_READING


class BatchJudge:
    """Gives the verdicts that its judge would give, to within the power flow's tolerance."""

    def __init__(self, judge: Judge) -> None:
        self._judge, self._grid = judge, judge.setting.grid
        self._lanes = Lanes(judge.power_flow, judge.setting.is_rough)
        stages = [Stage.OUTAGE, Stage.SHORT_TERM] if judge.has_short_term else [Stage.OUTAGE]
        self._meter = LaneMeter(self._grid, judge.power_flow.before, stages)
        self._intact_vm = judge.intact_vm[self._meter.buses]

    def verdicts(self, requests: Sequence[Request]) -> list[Verdict]:
        """Judge all requests: first without actions, and then with the actions that were planned without a check."""
        covered = [k for k, request in enumerate(requests) if self._lanes.covers(request.outage)]
        setting = self._judge.setting
        diverted = find_diverted_power(self._grid, setting.point, [request.outage for request in requests])
        covered.sort(key=diverted.__getitem__)  # a batch takes as long as its hardest outage
        found: dict[int, Verdict] = {}
        for batch in _split_into_batches(covered):
            found.update(zip(batch, self._judge_batch([requests[k] for k in batch], diverted[batch]), strict=True))
        unverified = [k for k in covered if found[k].lasting is NO_READING and found[k].acts]
        for batch in _split_into_batches(unverified):
            verified = self._verify([requests[k] for k in batch], [found[k] for k in batch])
            found.update(zip(batch, verified, strict=True))
        return [found[k] if k in found else self._judge.verdict(request) for k, request in enumerate(requests)]

    def _judge_batch(self, requests: Sequence[Request], diverted: Array) -> list[Verdict]:
        """Judge one batch. A verdict with actions and no lasting reading has yet to be verified."""
        results = self._solve(requests)
        vm_steps = largest_steps(self._meter.vm, self._intact_vm).tolist()
        strains = self._meter.find_strains().tolist()
        verdicts = []
        for lane, (request, result) in enumerate(zip(requests, results, strict=True)):
            verdict = Verdict(
                converged=True,
                untouched=result.lasting,
                lasting=result.lasting,
                short_term=result.short_term,
                total_s=result.seconds,
                vm_steps=tuple(vm_steps[lane]),
            )
            if actions := self._plan_rebalancing(request, verdict.untouched):
                verdict = replace(verdict, lasting=NO_READING, actions=actions)
            elif not result.is_solved or self._needs_judge(request, verdict):
                verdict = self._judge.verdict(request, self._lanes.flow(lane) if result.is_solved else None)
                verdict = replace(verdict, total_s=verdict.total_s + result.seconds)
            if result.is_solved:
                verdict = replace(verdict, strain=Strain(strains[lane], diverted[lane]))
            verdicts.append(verdict)
        return verdicts

    def _verify(self, requests: Sequence[Request], planned: Sequence[Verdict]) -> list[Verdict]:
        """Solve a batch with its planned actions. An outage for which they are not enough goes to the judge."""
        results = self._solve(requests, [verdict.actions for verdict in planned])
        verdicts = []
        for request, verdict, result in zip(requests, planned, results, strict=True):
            if result.is_solved and not len(result.lasting.violations) and not result.lasting.n_as_in_base:
                total_s = verdict.total_s + result.seconds
                verdicts.append(replace(verdict, lasting=result.lasting, pcopf_s=result.seconds, total_s=total_s))
            else:
                verdicts.append(self._judge.verdict(request))
        return verdicts

    def _plan_rebalancing(self, request: Request, untouched: Reading) -> Actions | None:
        pcopf, levers = self._judge.pcopf, self._grid.levers
        if pcopf is None or levers.switchable is not None or levers.enforce_p_lims:
            return None
        return pcopf.plan_rebalancing(request.outage, untouched.violations)

    def _needs_judge(self, request: Request, verdict: Verdict) -> bool:
        """Return whether switching, actions or saturating units could change what the batch has found."""
        levers = self._grid.levers
        if levers.switchable is not None and len(request.outage.units):
            return True
        if self._judge.setting.is_rough and not len(request.outage.units):  # its losses are too small to matter
            return False
        if levers.enforce_p_lims and len(request.probes) + len(request.short_term_probes):
            return True
        may_act = self._judge.pcopf or levers.switchable is not None or levers.enforce_p_lims
        return bool(may_act) and not verdict.within_limits

    def _solve(self, requests: Sequence[Request], actions: Sequence[Actions] = ()) -> list[_LaneResult]:
        """Solve and measure one batch, and read each lane's limits as the judge does, but on few quantities."""
        started = time.perf_counter()
        outages = [request.outage for request in requests]
        solved = self._lanes.solve(outages, actions)
        self._meter.measure(self._lanes, outages, solved)
        probes = np.concatenate([each for request in requests for each in (request.probes, request.short_term_probes)])
        quantities = np.union1d(self._meter.find_notable(), probes // 2)
        excerpt = _Excerpt(self._judge.setting, quantities)
        values = self._meter.values_of(quantities)

        lasting, short_term = [NO_READING] * len(requests), [NO_READING] * len(requests)
        for lane in np.flatnonzero(solved).tolist():
            lasting[lane] = excerpt.read(Stage.OUTAGE, values[lane], requests[lane].probes)
            if self._judge.has_short_term:
                short_term[lane] = excerpt.read(Stage.SHORT_TERM, values[lane], requests[lane].short_term_probes)
        seconds = (time.perf_counter() - started) / len(requests)
        return [_LaneResult(solved[lane], seconds, lasting[lane], short_term[lane]) for lane in range(len(requests))]


class _Excerpt:
    """A setting whose table of limits has only some quantities, which makes it fast to read."""

    def __init__(self, setting: Setting, quantities: Array) -> None:
        limits = setting.grid.limits
        self._limit = (2 * quantities[:, None] + [0, 1]).ravel()  # the number of each in the whole table
        starts = np.searchsorted(quantities, limits.starts)
        few_limits = replace(limits, starts=starts, bounds=limits.bounds.take(self._limit, axis=1))
        known = None if setting.known is None else setting.known[self._limit]
        self._setting = replace(setting, grid=replace(setting.grid, limits=few_limits), known=known)

    def read(self, stage: Stage, values: Array, probes: Array) -> Reading:
        """Read the values of the excerpt's quantities. Probes and violations have the whole table's numbers."""
        reading = read_limits(self._setting, stage, values, np.searchsorted(self._limit, probes))
        return replace(reading, violations=Violations(self._limit[reading.violations.limit], reading.violations.excess))


def _split_into_batches(positions: list[int]) -> list[list[int]]:
    return [positions[first : first + LANES] for first in range(0, len(positions), LANES)]
