"""Verdicts on outages a batch at a time. `Judge` gets whatever needs more than a plain power flow and its limits."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import Actions
from pandapower_scopf.powerflow.lane_arrays import lane_array, load, load_block, load_pair, store, uniform
from pandapower_scopf.powerflow.lanes import Lanes
from pandapower_scopf.powerflow.simd import LANES, larger, smaller
from pandapower_scopf.security.measure import Violations, largest_steps, measured_slack_q
from pandapower_scopf.security.verdict import NO_READING, Judge, Reading, Request, Verdict, read_limits


class BatchJudge:
    """Measures only the `quantities` that can have a value, and keeps their values by lane."""

    def __init__(self, judge: Judge) -> None:
        self._judge, self._grid = judge, judge.setting.grid
        self._lanes = Lanes(judge.power_flow, judge.setting.is_rough)
        grid, intact = self._grid, judge.power_flow.intact
        network, starts = grid.intact, grid.limits.starts
        self._ends = ends = np.flatnonzero((grid.branches.rating > 0) & (network.branch_share > 0)[:, None])
        branch, side = np.divmod(ends, 2)
        nodes = network.wiring.branch_nodes[branch]
        by_power = grid.branches.rated_by_power[branch]
        own_node = np.where(by_power, nodes[np.arange(len(ends)), side], network.n_nodes)
        self._end_nodes = np.column_stack([nodes, own_node]).astype(np.uint32)
        self._end_y = (intact.branch_y[branch, side] / grid.branches.rating[branch, side, None]).view(float)
        buses = np.flatnonzero(network.live[network.wiring.bus_node] & (grid.buses.index >= 0))
        self._bus_nodes, self._intact_vm = network.wiring.bus_node[buses].astype(np.uint32), judge.intact_vm[buses]
        slacks = intact.response.slacks
        units = [starts[Kind.P] + np.union1d(intact.response.balancing, slacks), starts[Kind.Q] + slacks]
        is_limited = np.isfinite(grid.limits.bounds[Stage.OUTAGE :]).any(axis=0).reshape(-1, 2).any(axis=1)
        self._others = [k for k in range(Kind.ANGLE, len(starts) - 1) if is_limited[grid.limits.quantities(k)].any()]
        others = [np.arange(starts[k], starts[k + 1]) for k in self._others]
        self._quantities = np.concatenate([ends, starts[Kind.VM] + buses, *units, *others])
        self._starts = np.searchsorted(self._quantities, starts)
        self._row = np.full(starts[-1], len(self._quantities))  # by quantity
        self._row[self._quantities] = np.arange(len(self._quantities))
        self._values = lane_array(len(self._quantities) + 1, 1)
        self._stages = [Stage.OUTAGE, Stage.SHORT_TERM] if judge.has_short_term else [Stage.OUTAGE]
        self._bounds = [grid.limits.bounds[stage].reshape(-1, 2)[self._quantities] for stage in self._stages]

    def verdicts(self, requests: Sequence[Request]) -> list[Verdict]:
        covered = [k for k, request in enumerate(requests) if self._lanes.covers(request.outage)]
        covered.sort(key=lambda k: self._severity(requests[k]))  # a batch takes as long as its hardest outage
        found: dict[int, Verdict] = {}
        for batch in _batches(covered):
            found.update(zip(batch, self._batch([requests[k] for k in batch]), strict=True))
        for batch in _batches([k for k in covered if found[k].lasting is NO_READING and found[k].acts]):
            found.update(zip(batch, self._verify([requests[k] for k in batch], [found[k] for k in batch]), strict=True))
        return [found[k] if k in found else self._judge.verdict(request) for k, request in enumerate(requests)]

    def _severity(self, request: Request) -> float:
        """The power that has to find another way."""
        power_flow, outage = self._judge.power_flow, request.outage
        lost_p = np.abs(power_flow.point.dispatch.p[outage.units])
        return power_flow.start_currents(outage.branches).sum() + lost_p.sum()

    def _batch(self, requests: Sequence[Request]) -> list[Verdict]:
        """A verdict with actions and no lasting reading has yet to be verified."""
        solved, readings, each_s = self._solve(requests)
        verdicts, vm = [], self._values[self._starts[Kind.VM] : self._starts[Kind.P], 0]
        steps = largest_steps(vm, self._intact_vm).tolist()
        for lane, (request, (untouched, short_term)) in enumerate(zip(requests, readings, strict=True)):
            verdict = Verdict(True, untouched, untouched, short_term, total_s=each_s, vm_steps=tuple(steps[lane]))
            if actions := self._rebalancing(request, untouched):
                verdict = replace(verdict, lasting=NO_READING, actions=actions)
            elif not solved[lane] or self._needs_judge(request, verdict):
                verdict = self._judge.verdict(request, self._lanes.flow(lane) if solved[lane] else None)
                verdict = replace(verdict, total_s=verdict.total_s + each_s)
            verdicts.append(verdict)
        return verdicts

    def _verify(self, requests: Sequence[Request], verdicts: Sequence[Verdict]) -> list[Verdict]:
        solved, readings, each_s = self._solve(requests, [verdict.actions for verdict in verdicts])
        return [
            replace(verdict, lasting=lasting, pcopf_s=each_s, total_s=verdict.total_s + each_s)
            if is_solved and not (len(lasting.violations) or lasting.n_as_in_base)
            else self._judge.verdict(request)
            for request, verdict, is_solved, (lasting, _) in zip(requests, verdicts, solved, readings, strict=True)
        ]

    def _solve(
        self, requests: Sequence[Request], actions: Sequence[Actions] = ()
    ) -> tuple[Array, list[list[Reading]], float]:
        """Which are solved, their readings, and the time that each took."""
        started = time.perf_counter()
        solved = self._lanes.solve([request.outage for request in requests], actions)
        self._measure(requests, solved)
        return solved, self._read(requests, solved), (time.perf_counter() - started) / len(requests)

    def _rebalancing(self, request: Request, untouched: Reading) -> Actions | None:
        pcopf, levers = self._judge.pcopf, self._grid.levers
        if pcopf is None or levers.switchable is not None or levers.enforce_p_lims:
            return None
        return pcopf.rebalancing(request.outage, untouched.violations)

    def _needs_judge(self, request: Request, verdict: Verdict) -> bool:
        levers = self._grid.levers
        if levers.switchable is not None and len(request.outage.units):
            return True
        if levers.enforce_p_lims and len(request.probes) + len(request.short_term_probes):
            return True
        may_act = self._judge.pcopf or levers.switchable is not None or levers.enforce_p_lims
        return bool(may_act) and not verdict.within_limits

    def _measure(self, requests: Sequence[Request], solved: Array) -> None:
        """As `measure`."""
        grid, row, starts, values = self._grid, self._row, self._grid.limits.starts, self._values[:, 0]
        _loadings_and_voltages(self._lanes.voltage, self._end_nodes, self._end_y, self._bus_nodes, self._values)
        values[self._starts[Kind.P] :] = np.nan
        for lane, request in enumerate(requests):
            if not solved[lane]:
                values[:, lane] = np.nan
                continue
            flow = self._lanes.unit_flow(lane)
            outage, response = request.outage, flow.equations.response
            lost = outage.branches[outage.shares == 0]
            values[row[2 * lost], lane] = values[row[2 * lost + 1], lane] = np.nan
            if len(outage.dead_nodes):
                values[self._starts[Kind.VM] + np.flatnonzero(~flow.network.live[self._bus_nodes]), lane] = np.nan
            values[row[starts[Kind.P] + response.balancing], lane] = flow.balancing_p()
            if grid.enforce_q_lims:
                values[row[starts[Kind.Q] + response.slacks], lane] = measured_slack_q(grid, flow)
            flow = self._lanes.flow(lane) if self._others else flow
            for kind in self._others:
                own = values[self._starts[kind] : self._starts[kind + 1], lane]
                grid.limits.kinds[kind].measure(grid, flow, own)

    def _read(self, requests: Sequence[Request], solved: Array) -> list[list[Reading]]:
        """By request, for both stages. The judge's own reading, on the few quantities that can show in it."""
        setting, limits = self._judge.setting, self._grid.limits
        notable = np.zeros(len(self._quantities), bool)
        for bounds in self._bounds:
            _mark_notable(self._values, bounds, self._starts, notable)
        probes = [(request.probes, request.short_term_probes) for request in requests]
        kept = np.union1d(self._quantities[notable], np.concatenate([each for pair in probes for each in pair]) // 2)
        limit = (2 * kept[:, None] + [0, 1]).ravel()
        few = replace(limits, starts=np.searchsorted(kept, limits.starts), bounds=limits.bounds.take(limit, axis=1))
        known = None if setting.known is None else setting.known[limit]
        setting = replace(setting, grid=replace(self._grid, limits=few), known=known)
        values = self._values[self._row[kept], 0].T.copy()
        readings = [[NO_READING, NO_READING] for _ in requests]
        for lane in np.flatnonzero(solved):
            for k, stage in enumerate(self._stages):
                reading = read_limits(setting, stage, values[lane], np.searchsorted(limit, probes[lane][k]))
                found = Violations(limit[reading.violations.limit], reading.violations.excess)
                readings[lane][k] = replace(reading, violations=found)
        return readings


def _batches(positions: list[int]) -> list[list[int]]:
    return [positions[first : first + LANES] for first in range(0, len(positions), LANES)]


@kernel
def _loadings_and_voltages(v: Array, end_nodes: Array, end_y: Array, bus_nodes: Array, out: Array) -> None:
    """An end has its branch's two nodes, and a third whose voltage makes its current a power, if that is a node."""
    for k in range(np.uint64(len(end_nodes))):
        g_from, b_from, g_to, b_to = load_block(end_y, k)
        e, f = load_pair(v, end_nodes[k, 0])
        re, im = g_from * e - b_from * f, g_from * f + b_from * e
        e, f = load_pair(v, end_nodes[k, 1])
        re, im = re + (g_to * e - b_to * f), im + (g_to * f + b_to * e)
        squared = re * re + im * im
        if end_nodes[k, 2] < len(v):
            e, f = load_pair(v, end_nodes[k, 2])
            squared = squared * (e * e + f * f)
        store(out, k, math.sqrt(squared))
    for bus in range(len(bus_nodes)):
        e, f = load_pair(v, bus_nodes[bus])
        store(out, len(end_nodes) + bus, math.hypot(e, f))


@kernel
def _mark_notable(values: Array, bounds: Array, starts: Array, notable: Array) -> None:
    """Mark those that in some lane break a limit, or are so far their kind's highest, lowest or nearest to a limit.

    Among the quantities that have no limit, the highest and the lowest so far count too.
    """
    for kind in range(len(starts) - 1):
        highest = highest_unlimited = nearest = uniform(-np.inf, values)
        lowest = lowest_unlimited = uniform(np.inf, values)
        for k in range(np.uint64(starts[kind]), np.uint64(starts[kind + 1])):
            value = load(values, k)
            if bounds[k, 0] == np.inf and value > highest_unlimited:
                notable[k], highest_unlimited = True, larger(value, highest_unlimited)
            if bounds[k, 1] == np.inf and value < lowest_unlimited:
                notable[k], lowest_unlimited = True, smaller(value, lowest_unlimited)
            excess = larger(value - bounds[k, 0], -value - bounds[k, 1])
            if (value > highest) | (value < lowest) | (excess > nearest):
                notable[k] = True
                highest, lowest = larger(value, highest), smaller(value, lowest)
                nearest = smaller(larger(excess, nearest), 0.0)
