"""The post-contingency OPF (paper, eq. 2), solved by linear programs on full AC power flows.

Every iterate is a power flow of the whole grid with `runpp`'s response, so the actions that it ends on are verified.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest, mask_of
from pandapower_scopf.grid.limits import KIND_WEIGHT, Kind, Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.linear_step import smallest_moves
from pandapower_scopf.security.measure import Violations, measure, violations

EFFORT = (1.0, 30.0, 0.3)  # of moving P or a voltage setpoint by one per unit, and a tap or shunt by one step
PENALTY = 1e3  # effort that one per unit of violation is worth
MAX_STEPS = 14
NEW_LIMITS_PER_STEP = 12
OVERSHOOT = 0.02  # aims past a limit by this share of the violation, which saves an iteration


@dataclass(frozen=True)
class Attempt:
    actions: Actions
    flow: Flow
    values: Array
    violations: Violations
    severity: float


class PostContingencyOpf:
    def __init__(self, power_flow: PowerFlow, whole_steps: bool) -> None:
        self.power_flow, self.grid = power_flow, power_flow.grid
        grid, present = self.grid, power_flow.point.dispatch.controls()
        self.movable = np.flatnonzero(grid.reach > 0)
        kind = np.searchsorted([grid.first_vm_control, grid.first_step_control], self.movable, side="right")
        self._effort, self._whole = np.array(EFFORT)[kind], (kind == 2) & whole_steps
        lowest, highest = ((bound - present)[self.movable] for bound in grid.action_range)
        reach = grid.reach[self.movable]
        self._lower, self._upper = np.clip(lowest, -reach, 0), np.clip(highest, 0, reach)
        self._shares = np.ones(len(grid.units.bus))
        self._shares[power_flow.intact.response.balancing] = power_flow.intact.response.group_share

    def correct(self, outage: Outage, flow: Flow, values: Array, proposal: Actions | None, brief: bool) -> Attempt:
        """The least-violating actions found. The NLP's `proposal` is a second start, since it moves everything."""
        best = self._improve(outage, self._judged(NO_ACTIONS, flow, values), brief=brief)
        if len(best.violations) and proposal is not None and not brief:
            move = self._dense(proposal)
            move = np.clip(np.where(self._whole, np.round(move), move), self._lower, self._upper)
            if proposed := self._try(outage, move):
                best = min(best, self._improve(outage, proposed, thin_out=True), key=lambda found: found.severity)
        return best

    def _improve(self, outage: Outage, start: Attempt, thin_out: bool = False, brief: bool = False) -> Attempt:
        usable = ~np.isin(self.movable, outage.units)
        lower, upper = self._lower * usable, self._upper * usable
        best = current = start
        watched, radius, stalls = NO_INDICES, np.inf, 0
        if thin_out:
            watched = self._worst(violations(self.grid, Stage.OUTAGE, start.values, np.full(4, -0.01)))
        for _ in range(MAX_STEPS):
            watched = np.union1d(watched, self._worst(current.violations))
            if not len(watched):
                break
            now = self._dense(current.actions)
            box = np.where(self._whole, np.floor(radius / self._effort), radius / self._effort)
            move, shortfall = self._step(current, watched, np.maximum(lower, now - box), np.minimum(upper, now + box))
            if len(current.violations) and shortfall > (0.3 if brief else 0.95) * current.severity:
                break
            attempt = self._try(outage, move)
            if attempt and not len(attempt.violations):
                return attempt
            learned = attempt and not np.isin(self._worst(attempt.violations), watched).all()
            if attempt and (attempt.severity < current.severity or learned or not len(current.violations)):
                current, best = attempt, min(best, attempt, key=lambda found: found.severity)
            else:
                radius, stalls = 0.4 * np.abs((move - now) * self._effort).max(), stalls + 1
                if stalls > 3:
                    break
        return best

    def _step(self, current: Attempt, watched: Array, lower: Array, upper: Array) -> tuple[Array, float]:
        """The next moves, and the severity that the linear model expects of them."""
        limits, now = self.grid.limits, self._dense(current.actions)
        gradient = Sensitivity(self.grid, current.flow).of_limits(watched)[:, self.movable]
        is_power = limits.kind(watched) >= Kind.P
        if self.grid.distributed_slack:
            # Trimming each unit at its limit would take a move of every gen; a few must take over the imbalance.
            own = (limits.kind(watched) == Kind.P)[:, None] & (limits.position(watched)[:, None] == self.movable)
            gradient[own & (now == 0)] = 0.0
        excess = limits.excess(Stage.OUTAGE, watched, current.values)
        margin = OVERSHOOT * np.maximum(excess, 0) + limits.tolerance_of(watched) * is_power
        weight = self._weight(watched)
        needed = excess + margin - gradient @ now
        move, shortfall = smallest_moves(gradient, needed, PENALTY * weight, self._effort, lower, upper, self._whole)
        return move, float(weight @ np.maximum(shortfall - margin, 0))

    def _try(self, outage: Outage, move: Array) -> Attempt | None:
        moves = (np.abs(move) > 1e-9) & ~np.isin(self.movable, outage.units)
        actions = Actions(self.movable[moves], move[moves])
        flow = self.power_flow.solve(outage, actions)
        return None if flow is None else self._judged(actions, flow, measure(self.grid, flow))

    def _judged(self, actions: Actions, flow: Flow, values: Array) -> Attempt:
        found = violations(self.grid, Stage.OUTAGE, values)
        leading = found.only(np.isin(found.limit, self._worst(found))) if len(found) > NEW_LIMITS_PER_STEP else found
        return Attempt(actions, flow, values, found, float(self._weight(leading.limit) @ leading.excess))

    def _weight(self, limit: Array) -> Array:
        """Turns each excess into per unit of power; a unit's excess counts as the imbalance that causes it."""
        kind, position = self.grid.limits.kind(limit), self.grid.limits.position(limit)
        weight = KIND_WEIGHT[kind]
        weight[kind == Kind.LOADING] *= self.grid.branches.rating.ravel()[position[kind == Kind.LOADING]]
        weight[kind == Kind.P] /= self._shares[position[kind == Kind.P]]
        return weight

    def _worst(self, found: Violations) -> Array:
        if len(found) <= NEW_LIMITS_PER_STEP:
            return found.limit
        kind, score = self.grid.limits.kind(found.limit), found.excess * self._weight(found.limit)
        chosen = [largest(np.where(kind == each, score, -np.inf), NEW_LIMITS_PER_STEP) for each in Kind]
        return found.limit[mask_of(np.concatenate(chosen), len(found))]

    def _dense(self, actions: Actions) -> Array:
        move = np.zeros(len(self.movable))
        move[np.searchsorted(self.movable, actions.control)] = actions.change
        return move
