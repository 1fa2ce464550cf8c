"""Pick the failing outages that are worth a feasibility subproblem, by a linear program on the limits' tangents.

The program only proposes. The subproblem decides.
"""

from __future__ import annotations

import math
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
from pandapower_scopf.tuning import security as tuning


class Choice(NamedTuple):
    offered: list[Case]  # failing outages that may fit
    released: list[Case]  # secure outages that make way


class _Fit(NamedTuple):
    """How well some outages fit beside those that are kept secure."""

    violation: Array  # by outage asked about: the least that the tangents allow
    multiplier: Array  # by outage kept: how much it stands in their way


class LinearChoice:
    """The program at one dispatch. Its variables are the controls' moves, each outage's violation, and actions."""

    def __init__(self, setting: Setting, states: Mapping[Case, Sequence[Watched]]) -> None:
        self._grid = grid = setting.grid
        now = setting.point.dispatch.controls()
        lowest, highest = grid.control_range
        is_free = lowest < highest
        if not grid.distributed_slack:
            is_free[np.flatnonzero(grid.intact.slack)] = False  # a slack's P follows from the others
        self._free = free = np.flatnonzero(is_free)
        self._span = np.minimum(highest - lowest, tuning.WIDEST_CONTROL_RANGE)[free]
        self._program = LazyProgram()
        self._violation: dict[Case, int] = {}  # the variable of each outage whose power flows converge
        self._moves = self._program.add_variables((lowest - now)[free].clip(max=0), (highest - now)[free].clip(min=0))
        if intact := PowerFlow(replace(grid, enforce_q_lims=False), setting.point).solve():
            self._add_intact(intact)
        power_flow = PowerFlow(grid, setting.point)
        for case, own_states in states.items():
            flows = [flow for state in own_states if (flow := power_flow.solve(state.outage, state.actions))]
            if len(flows) < len(own_states):
                continue
            self._violation[case] = self._add_violation(most=np.inf)
            for state, flow in zip(own_states, flows, strict=True):
                self._add_state(state, flow, self._violation[case])

    def choose(self, failing: Sequence[Case]) -> Choice:
        """Return the failing outages that fit beside all secure ones, or once one of those has made way for several.

        If none does, return the one that is nearest to fitting.
        """
        kept = [case for case in self._violation if case not in failing]
        alone = {case: self._solve(kept, [case]) for case in failing if case in self._violation}
        nearest_first = sorted(alone, key=lambda case: alone[case].violation[0])
        fit_alone = [case for case in nearest_first if alone[case].violation[0] < tuning.FITTING_VIOLATION]
        offered = self._add_while_fitting(kept, fit_alone)
        released: list[Case] = []
        for rival in _rank_rivals(list(alone.values())):
            others = [case for case in (*kept, *offered) if case != kept[rival] and case not in released]
            blocked = [
                case
                for case in nearest_first
                if alone[case].multiplier[rival] > tuning.BLOCKING_MULTIPLIER and case not in offered
            ]
            freed = self._drop_until_fitting(others, blocked)
            if len(freed) > 1:
                offered += freed
                released.append(kept[rival])
        if offered:
            return Choice(offered, released)
        return Choice(offered=[*nearest_first, *failing][:1], released=[])

    def _add_while_fitting(self, kept: Sequence[Case], candidates: Sequence[Case]) -> list[Case]:
        """Return each candidate that fits beside those kept and those returned before it."""
        found: list[Case] = []
        for case in candidates:
            if self._solve([*kept, *found], [case]).violation[0] < tuning.FITTING_VIOLATION:
                found.append(case)
        return found

    def _drop_until_fitting(self, kept: Sequence[Case], candidates: list[Case]) -> list[Case]:
        """Drop the worse half of the candidates that do not fit, until the others fit together or one is left."""
        while len(candidates) > 1:
            violation = self._solve(kept, candidates).violation
            n_unfit = np.count_nonzero(violation >= tuning.FITTING_VIOLATION)
            if not n_unfit:
                break
            worst = largest(violation, math.ceil(n_unfit / 2))
            candidates = [case for k, case in enumerate(candidates) if k not in worst]
        return candidates

    def _solve(self, kept: Sequence[Case], asked: Sequence[Case]) -> _Fit:
        """Minimise the violations of the outages that are asked about, while those that are kept stay secure."""
        of_kept = np.array([self._violation[case] for case in kept], int)
        of_asked = np.array([self._violation[case] for case in asked], int)
        costs = np.append(np.full(len(kept), tuning.KEEP_PRICE), np.ones(len(asked)))
        found = self._program.minimise(np.append(of_kept, of_asked), costs)
        if found is None:
            return _Fit(np.full(len(asked), np.inf), np.zeros(len(kept)))
        return _Fit(found.x[of_asked] + found.x[of_kept].sum(), tuning.KEEP_PRICE - found.reduced_cost[of_kept])

    def _add_violation(self, most: float) -> int:
        return self._program.add_variables(np.zeros(1), np.full(1, most))[0]

    def _add_intact(self, flow: Flow) -> None:
        """Add hard rows for the intact grid: all limits on P, and the other limits and Q limits that are near."""
        grid, limits = self._grid, self._grid.limits
        every_limit = np.arange(limits.bounds.shape[1])
        excess = limits.excess(Stage.NORMAL, every_limit, measure(grid, flow)) * limits.weight_of(every_limit)
        threshold = np.where(limits.kind(every_limit) == Kind.P, -np.inf, -tuning.NEAR_INTACT_LIMIT)
        no_violation = self._add_violation(most=0.0)
        self._add_state(
            Watched(NO_OUTAGE, NO_ACTIONS, Stage.NORMAL, every_limit[excess > threshold]), flow, no_violation
        )

        sensitivity, nodes = Sensitivity(grid, flow), np.flatnonzero(flow.nodes.kind == PV)
        for side, bound in ((1, flow.nodes.q_max), (-1, flow.nodes.q_min)):
            room = np.maximum(side * (bound[nodes] - flow.regulated_q(nodes)), 0.0)
            is_near = room < tuning.NEAR_Q_LIMIT
            slopes = [sensitivity.by_control(Gradient(sensitivity.node_power(node, -1j))) for node in nodes[is_near]]
            self._add_rows(side * np.reshape(slopes, (-1, len(grid.reach))), room[is_near], no_violation)

    def _add_state(self, state: Watched, flow: Flow, violation: int) -> None:
        """Add the tangents to one state's limits, with variables for its most effective further actions."""
        grid = self._grid
        excess = state.outage.apply_waivers(grid).limits.excess(state.stage, state.limits, measure(grid, flow))
        has_value = np.isfinite(excess)
        limits, excess = state.limits[has_value], excess[has_value]
        weight = grid.limits.weight_of(limits)
        slopes = Sensitivity(grid, flow).of_limits(limits) * weight[:, None]
        counts_as_kept = (excess <= grid.limits.tolerance_of(limits)) | (state.stage == Stage.NORMAL)
        room = -weight * np.where(counts_as_kept, excess.clip(max=0), excess)

        may_act = ~mask_of(state.outage.affected, len(grid.reach)) & (state.stage == Stage.OUTAGE)
        reach = np.where(may_act, grid.reach, 0.0)
        effect = np.abs(slopes).sum(axis=0) * reach
        acting = largest(effect, tuning.MAX_CHOICE_ACTIONS, above=tuning.SMALLEST_CHOICE_EFFECT)
        taken = look_up(state.actions.control, state.actions.change, acting, 0.0)
        lowest, highest = ((bound - flow.equations.dispatch.controls())[acting] for bound in grid.action_range)
        down = np.maximum(grid.reach_range[0][acting] - taken, lowest)
        up = np.minimum(grid.reach_range[1][acting] - taken, highest)
        self._add_rows(slopes, room, violation, acting, self._program.add_variables(down.clip(max=0), up.clip(min=0)))

    def _add_rows(
        self, slopes: Array, room: Array, violation: int, acting: Array = NO_INDICES, actions: Array = NO_INDICES
    ) -> None:
        """Add `slopes @ (moves + actions) - violation <= room`. `actions` are the `acting` controls' variables."""
        by_move = slopes[:, self._free]
        by_move = np.where(np.abs(by_move) * self._span > tuning.SMALLEST_CHOICE_EFFECT, by_move, 0.0)
        entries = np.column_stack([by_move, -np.ones(len(room)), slopes[:, acting]])
        self._program.add_rows(np.concatenate([self._moves, [violation], actions]), entries, room)


def _rank_rivals(fits: Sequence[_Fit]) -> Array:
    """Return the positions of the kept outages that are most to blame. Each failing outage shares out one blame."""
    if not fits:
        return NO_INDICES
    blame = np.sum([fit.multiplier / max(fit.multiplier.sum(), 1e-9) for fit in fits], axis=0)
    return largest(blame, tuning.MAX_RIVALS, above=0.0)
