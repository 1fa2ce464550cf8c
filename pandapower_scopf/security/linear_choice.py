"""Which failing outages are worth a trial, by a linear program on the tangents to all limits. It decides nothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest, look_up, mask_of
from pandapower_scopf.grid.limit_kind import Gradient
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import NO_ACTIONS
from pandapower_scopf.grid.outage import NO_OUTAGE
from pandapower_scopf.grid.response import PV
from pandapower_scopf.grid.study import Case
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.cuts import Watched
from pandapower_scopf.security.highs import LazyProgram
from pandapower_scopf.security.measure import measure
from pandapower_scopf.security.verdict import Setting

NEAR, NEAR_Q = 0.3, 1.0  # the intact grid's limits that get a row: weighted by their kind, and of a node's gens
SMALLEST_EFFECT = 3e-4  # of a control over its range
MOST_ACTIONS = 30  # of one state
MOST_RIVALS = 10
KEEP = 1e3  # the price of a secure outage's violation, against 1 for those that are asked about
FITS = 1e-5


class Choice(NamedTuple):
    offered: list[Case]
    released: list[Case]  # secure outages that make way


class LinearChoice:
    """Its variables are the moves of the controls, each outage's worst violation, and further actions."""

    def __init__(self, setting: Setting, states: Mapping[Case, Sequence[Watched]]) -> None:
        self._grid = grid = setting.grid
        now, (lowest, highest) = setting.point.dispatch.controls(), grid.control_range
        balances = np.pad(grid.intact.slack & (not grid.distributed_slack), (0, len(now) - len(grid.units.bus)))
        self._free = free = np.flatnonzero((lowest < highest) & ~balances)
        self._span = np.minimum(highest - lowest, 10.0)[free]
        self._program, self._violation = LazyProgram(), dict[Case, int]()
        self._moves = self._program.variables((lowest - now)[free].clip(max=0), (highest - now)[free].clip(0))
        if intact := PowerFlow(replace(grid, enforce_q_lims=False), setting.point).solve():
            self._add_intact(intact)
        power_flow = PowerFlow(grid, setting.point)
        for case, own in states.items():
            if len(flows := list(filter(None, (power_flow.solve(s.outage, s.actions) for s in own)))) == len(own):
                (self._violation[case],) = self._program.variables(np.zeros(1), np.full(1, np.inf))
                for state, flow in zip(own, flows, strict=True):
                    self._add_state(state, flow, self._violation[case])

    def choose(self, failing: Sequence[Case]) -> Choice:
        """Those that fit beside all others, or once one has made way for several. Else the one that is nearest."""
        kept, due = [c for c in self._violation if c not in failing], [c for c in failing if c in self._violation]
        asked = {case: self._solve(kept, [case]) for case in due}
        left = {case: found[0][0] for case, found in asked.items()}
        due.sort(key=left.__getitem__)
        choice = Choice(self._fitting(kept, [case for case in due if left[case] < FITS]), [])
        blocks = {case: found[1] > 1e-3 for case, found in asked.items()}
        blame = np.sum([found[1] / max(found[1].sum(), 1e-9) for found in asked.values()], axis=0) if due else []
        for rival in largest(np.array(blame), MOST_RIVALS, above=0.0):
            others = [case for case in (*kept, *choice.offered) if case != kept[rival] and case not in choice.released]
            blocked = [case for case in due if blocks[case][rival] and case not in choice.offered]
            if len(freed := self._together(others, blocked)) > 1:
                choice = Choice(choice.offered + freed, [*choice.released, kept[rival]])
        return choice if choice.offered else Choice([*due, *failing][:1], [])

    def _fitting(self, kept: Sequence[Case], due: Sequence[Case]) -> list[Case]:
        found = list[Case]()
        for case in due:
            if self._solve([*kept, *found], [case])[0][0] < FITS:
                found.append(case)
        return found

    def _together(self, kept: Sequence[Case], due: list[Case]) -> list[Case]:
        """Drop the worst until the others fit."""
        while len(due) > 1 and (left := self._solve(kept, due)[0]).max() >= FITS:
            worst = largest(left, int(np.sum(left >= FITS) + 1) // 2)
            due = [case for k, case in enumerate(due) if k not in worst]
        return due

    def _solve(self, kept: Sequence[Case], asked: Sequence[Case]) -> tuple[Array, Array]:
        """The least violation of each that is asked about, and the multipliers of each that is kept."""
        held, own = (np.array([self._violation[case] for case in cases], int) for cases in (kept, asked))
        found = self._program.minimise(np.append(held, own), np.append(np.full(len(held), KEEP), np.ones(len(own))))
        if found is None:
            return np.full(len(own), np.inf), np.zeros(len(held))
        return found.x[own] + found.x[held].sum(), KEEP - found.reduced_cost[held]

    def _add_intact(self, flow: Flow) -> None:
        grid, limits, each = self._grid, self._grid.limits, np.arange(self._grid.limits.bounds.shape[1])
        excess = limits.excess(Stage.NORMAL, each, measure(grid, flow)) * limits.weight_of(each)
        near = each[excess > np.where(limits.kind(each) == Kind.P, -np.inf, -NEAR)]
        (never,) = self._program.variables(np.zeros(1), np.zeros(1))
        self._add_state(Watched(NO_OUTAGE, NO_ACTIONS, Stage.NORMAL, near), flow, never)
        slopes, nodes = Sensitivity(grid, flow), np.flatnonzero(flow.nodes.kind == PV)
        for side, bound in ((1, flow.nodes.q_max), (-1, flow.nodes.q_min)):
            room = np.maximum(side * (bound[nodes] - flow.regulated_q(nodes)), 0.0)
            rows = [slopes.by_control(Gradient(slopes.node_power(node, -1j))) for node in nodes[room < NEAR_Q]]
            self._add_rows(side * np.reshape(rows, (-1, len(grid.reach))), room[room < NEAR_Q], never)

    def _add_state(self, state: Watched, flow: Flow, violation: int) -> None:
        grid = self._grid
        excess = state.outage.apply_waivers(grid).limits.excess(state.stage, state.limits, measure(grid, flow))
        limits, excess = state.limits[np.isfinite(excess)], excess[np.isfinite(excess)]
        weight, holds = grid.limits.weight_of(limits), excess <= grid.limits.tolerance_of(limits)
        slopes = Sensitivity(grid, flow).of_limits(limits) * weight[:, None]
        room = -weight * np.where(holds | (state.stage == Stage.NORMAL), excess.clip(max=0), excess)
        reach = grid.reach * ~mask_of(state.outage.affected, len(grid.reach)) * (state.stage == Stage.OUTAGE)
        acting = largest(np.abs(slopes).sum(axis=0) * reach, MOST_ACTIONS, above=SMALLEST_EFFECT)
        taken = look_up(state.actions.control, state.actions.change, acting, 0.0)
        lowest, highest = ((bound - flow.equations.dispatch.controls())[acting] for bound in grid.action_range)
        down, up = np.maximum(-reach[acting] - taken, lowest), np.minimum(reach[acting] - taken, highest)
        self._add_rows(slopes, room, violation, acting, self._program.variables(down.clip(max=0), up.clip(0)))

    def _add_rows(
        self, slopes: Array, room: Array, violation: int, acting: Array = NO_INDICES, actions: Array = NO_INDICES
    ) -> None:
        by_move = slopes[:, self._free] * (np.abs(slopes[:, self._free]) * self._span > SMALLEST_EFFECT)
        entries = np.column_stack([by_move, -np.ones(len(room)), slopes[:, acting]])
        self._program.rows(np.concatenate([self._moves, [violation], actions]), entries, room)
