"""The outages that fail without any new power, and what the new power may do to them.

They stay in the study. The new power may break no limit that held. It may add only a small share of itself to a flow
that is too high already, and worsen a voltage that is outside its band only a little.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import Kind, Stage, side
from pandapower_scopf.grid.model import NO_ACTIONS, Grid, Point
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.grid.waivers import Waivers
from pandapower_scopf.limits.voltage import Voltage
from pandapower_scopf.limits.voltage_step import VoltageStep
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.powerflow.flow import Flow
from pandapower_scopf.powerflow.power_flow import PowerFlow
from pandapower_scopf.security.measure import measure, violations

VM_WORSENING_PU = 0.001
PROBE = 1e-3  # per unit of new power: small enough for a slope, and far above a power flow's error
NOISE = 1e-4  # of a distribution factor


class Breach(NamedTuple):
    """A limit that an outage breaks at 0 MW."""

    contingency: str
    stage: Stage
    limit: int
    value: float  # signed like the bound, so that more is worse
    power_per_unit: float  # what turns the value into a power; 0 for a voltage
    branch_flow: complex  # where the limit is on a loading, else 0


class Worsening(NamedTuple):
    breach: Breach
    is_reversed: bool  # the flow has turned round, so the overload is the new power's own


@dataclass(frozen=True)
class Baseline:
    """The study at 0 MW of new power."""

    solved: PeriodSolution
    negligible_share: float  # of the new power, in a flow that is too high already

    @property
    def failing(self) -> list[str]:
        return list(self.solved.failures)

    @cached_property
    def breaches(self) -> list[Breach]:
        """Actions that are not enough are not taken, so these are the limits broken with no action."""
        grid, found = self.solved.grid, list[Breach]()
        power_flow = PowerFlow(grid, self.solved.point)
        for name in self._solvable:
            if not (flow := power_flow.solve(self._outages[name])):
                continue
            values = measure(grid, flow)
            for stage in (Stage.OUTAGE, Stage.SHORT_TERM):
                for limit in violations(grid, stage, values).limit:
                    value, branch_flow = side(limit) * values[limit // 2], _flow_of(grid, flow, limit)
                    found.append(Breach(name, stage, limit, value, _power_per_unit(grid, limit), branch_flow))
        return found

    def find_worsening_at_once(self, direction: Array) -> Breach | None:
        """Return a flow that is too high already, and to which the first MW in this direction adds too much."""
        if not self.breaches:
            return None
        power_flow = self._probe(direction)
        flows = {name: power_flow.solve(self._outages[name]) for name in self._solvable}
        allowed = (self.negligible_share + NOISE) * PROBE
        return next((each.breach for each in self._compare(flows, allowed, tolerances=0.0)), None)

    def find_worsenings(self, later: PeriodSolution, amount: float) -> list[Worsening]:
        """Return the flows that were too high already, and that this `amount` of new power has worsened too much."""
        if not self.breaches:
            return []
        power_flow, allowed = PowerFlow(later.grid, later.point), (self.negligible_share + NOISE) * amount
        found = []
        for stage in (Stage.OUTAGE, Stage.SHORT_TERM):
            flows = {}
            for name in {breach.contingency for breach in self.breaches if breach.stage == stage}:
                verdict, outage = later.verdicts[name], self._outages[name]
                state = (verdict.switched or outage, verdict.actions) if stage == Stage.OUTAGE else (outage, NO_ACTIONS)
                flows[name] = power_flow.solve(*state)
            found += [each for each in self._compare(flows, allowed, tolerances=2.0) if each.breach.stage == stage]
        return found

    def find_collapses_near(self, direction: Array, connected: Array) -> list[str]:
        """Name the outages without a power flow, near which more than a negligible share of the new power passes."""
        near = self._find_collapses_along(direction)
        if connected.any():
            near += self._find_collapses_along(connected / np.abs(connected.real).sum())
        return list(dict.fromkeys(near))

    def _find_collapses_along(self, direction: Array) -> list[str]:
        grid, wiring = self.solved.grid, self.solved.grid.intact.wiring
        diverged = [name for name in self.failing if not self.solved.verdicts[name].converged]
        if not diverged:
            return []
        before, after = PowerFlow(grid, self.solved.point).solve(), self._probe(direction).solve()
        if before is None or after is None:
            return diverged
        is_touched = (
            np.abs(_compute_branch_flows(after) - _compute_branch_flows(before))
            > (self.negligible_share + NOISE) * PROBE
        )
        touched_nodes = wiring.branch_nodes[is_touched.any(axis=1) & (grid.intact.branch_share > 0)]
        near = []
        for name in diverged:
            outage = self._outages[name]
            nodes = np.append(wiring.branch_nodes[outage.branches], wiring.unit_node[outage.affected])
            if np.isin(nodes, touched_nodes).any():
                near.append(name)
        return near

    def waive(self, most: float, lapsed: Collection[Breach], collapses: Collection[str]) -> dict[str, Outage]:
        """Return the outages for a study of up to `most` new power, with wider limits where they fail at 0 MW.

        The `lapsed` breaches get no waiver. Of the outages without a power flow, only the `collapses` are kept.
        """
        outages = {name: outage for name, outage in self._outages.items() if name not in self.failing}
        outages |= {name: self._outages[name] for name in collapses}
        is_blackout = dict(zip(self.solved.verdicts, self.solved.losses.blackout.tolist(), strict=True))
        for name in self._solvable:
            own = [breach for breach in self.breaches if breach.contingency == name and breach not in lapsed]
            waivers = Waivers(
                stage=np.array([breach.stage for breach in own], np.int64),
                limit=np.array([breach.limit for breach in own], np.int64),
                bound=np.array([breach.value + self._allow_worsening(breach, most) for breach in own]),
                allows_lost_load=is_blackout[name],
            )
            outages[name] = replace(self._outages[name], waivers=waivers)
        return {name: outages[name] for name in self._outages if name in outages}

    @property
    def _outages(self) -> Mapping[str, Outage]:
        return self.solved.period.outages

    @cached_property
    def _solvable(self) -> list[str]:
        """The failing outages that have a power flow."""
        fed = [name for name in self.failing if not self._outages[name].leaves_no_slack(self.solved.grid.intact)]
        return [name for name in fed if self.solved.verdicts[name].converged]

    def _allow_worsening(self, breach: Breach, most: float) -> float:
        return self.negligible_share * most / breach.power_per_unit if breach.power_per_unit else VM_WORSENING_PU

    def _probe(self, direction: Array) -> PowerFlow:
        point = self.solved.point
        p, q = point.dispatch.p + PROBE * direction.real, point.dispatch.q + PROBE * direction.imag
        return PowerFlow(self.solved.grid, Point(replace(point.dispatch, p=p, q=q), point.vm, point.va))

    def _compare(self, flows: Mapping[str, Flow | None], allowed: float, tolerances: float) -> Iterator[Worsening]:
        """Yield the breached flows that have gained more power than is `allowed`, beside that many `tolerances`."""
        grid = self.solved.grid
        values = {name: measure(grid, flow) for name, flow in flows.items() if flow}
        for breach in self.breaches:
            if not (breach.power_per_unit and (flow := flows.get(breach.contingency))):
                continue
            value = side(np.array(breach.limit)) * values[breach.contingency][breach.limit // 2]
            value -= tolerances * grid.limits.tolerance_of(np.array(breach.limit))
            if (_flow_of(grid, flow, breach.limit) * np.conj(breach.branch_flow)).real < 0:
                if value > grid.limits.bounds[breach.stage, breach.limit]:
                    yield Worsening(breach, is_reversed=True)
            elif (value - breach.value) * breach.power_per_unit > allowed:
                yield Worsening(breach, is_reversed=False)


def _power_per_unit(grid: Grid, limit: int) -> float:
    limits = np.array([limit])
    if isinstance(grid.limits.kinds[grid.limits.kind(limits)[0]], Voltage | VoltageStep):
        return 0.0
    return float(grid.limits.rating(grid, limits)[0]) or 1.0  # without a rating, the value is a power itself


def _flow_of(grid: Grid, flow: Flow, limit: int) -> complex:
    if grid.limits.kind(np.array(limit)) != Kind.LOADING:
        return 0j
    branch, end = divmod(limit // 2, 2)
    return complex(_compute_branch_flows(flow, [branch])[0, end])


def _compute_branch_flows(flow: Flow, branches: list[int] | slice = slice(None)) -> Array:
    """Compute the complex power that enters each branch at each end."""
    voltage = flow.voltage[flow.network.wiring.branch_nodes[branches]]
    return voltage * np.conj((flow.equations.branch_y[branches] * voltage[:, None, :]).sum(axis=2))
