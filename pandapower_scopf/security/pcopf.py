"""The post-contingency OPF (paper, eq. 2), solved by linear programs on full AC power flows.

Every iterate is a power flow of the whole grid with `runpp`'s response, so the actions that it ends on are verified.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest, look_up, mask_of
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.powerflow.saturation import reserves_of
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.few_actions import actions_left
from pandapower_scopf.security.linear_step import smallest_moves
from pandapower_scopf.security.measure import NO_VIOLATIONS, Violations, violations
from pandapower_scopf.security.severity import Attempt, Severity

EFFORT = (1.0, 30.0, 0.3)  # of moving P or a voltage setpoint by one per unit, and a tap or shunt by one step
PENALTY = 1e3  # effort that one per unit of violation is worth
MAX_STEPS = 14
FRESH_STEPS = 4  # choose all actions anew. Later steps only add to them, which cannot swing
OVERSHOOT = 0.02  # aims past a limit by this share of the violation, which saves an iteration
BLIND_OVERSHOOT = 0.1  # the same with the intact grid's sensitivities
SMALLEST_MOVE = 1e-9


class PostContingencyOpf:
    def __init__(self, power_flow: PowerFlow, whole_taps: bool) -> None:
        self.power_flow, self.grid, self.severity = power_flow, power_flow.grid, Severity(power_flow)
        grid, present = self.grid, power_flow.point.dispatch.controls()
        self.movable = np.flatnonzero(grid.reach > 0)
        kind = np.searchsorted([grid.first_vm_control, grid.first_tap_control], self.movable, side="right")
        self.effort, self.whole = np.array(EFFORT)[kind], (kind == 2) & whole_taps
        lowest, highest = ((bound - present)[self.movable] for bound in grid.action_range)
        reach = grid.reach[self.movable]
        self._lower, self._upper = np.clip(lowest, -reach, 0), np.clip(highest, 0, reach)
        self._intact_gradients: dict[int, Array] = {}

    def correct(
        self,
        outage: Outage,
        flow: Flow,
        values: Array,
        proposal: Actions | None,
        brief: bool,
        earlier: Actions | None = None,
        monitored: Array = NO_INDICES,
        tidy: bool = True,
    ) -> Attempt:
        """The least-violating actions found. The NLP's `proposal` is another start, since it moves everything.

        Actions that were enough at an `earlier` dispatch are tried first. Unless `tidy`, any that are enough will do.
        If none are enough, the NLP has to learn what its proposal breaks beyond the limits that it has `monitored`.
        """
        best = untouched = self.severity.judged(NO_ACTIONS, flow, values)
        if actions_left(self.grid, outage) == 0:
            return best
        proposal = None if brief else proposal
        start = earlier and self._adopted(outage, earlier)
        if start and proposal and len(start.violations):
            start = None
        if start and not len((found := self._improve_on(outage, start, best.violations, tidy)).violations):
            return found
        is_first = tidy or not proposal
        if is_first and not len((best := self._improve(outage, untouched, brief=brief)).violations):
            return best
        start = proposal and self._adopted(outage, proposal)
        if start:
            found = self._improve_on(outage, start, tidy=tidy or len(start.violations) > 0)
            best = min(best, found, key=lambda each: each.severity)
        if len(best.violations) and not is_first:
            best = min(best, self._improve(outage, untouched, brief=True), key=lambda each: each.severity)
        if not start or not len(best.violations):
            return best
        is_known, was_known = (np.isin(each.violations.limit, monitored).all() for each in (best, start))
        return start if is_known and not was_known else best

    def rebalancing(self, outage: Outage, found: Violations) -> Actions | None:
        """If just a slack's P is out of range: the moves of P that would mend that in the intact grid, unverified.

        Where the slack is at its limit, the losses of nearly every outage call for these.
        """
        grid = self.grid
        if len(found) != 1 or grid.limits.kind(found.limit)[0] != Kind.P or grid.distributed_slack:
            return None
        if actions_left(grid, outage) is not None or self._intact is None:
            return None
        if (limit := int(found.limit[0])) not in self._intact_gradients:
            gradient = Sensitivity(grid, self._intact).of_limits(found.limit)[:, self.movable]
            self._intact_gradients[limit] = gradient * (self.movable < grid.first_vm_control)
        needed = (1 + BLIND_OVERSHOOT) * found.excess + grid.limits.tolerance_of(found.limit)
        penalty, bounds = PENALTY * self.severity.weight(found.limit), self.range_after(outage)
        never_whole = np.zeros_like(self.whole)
        move, shortfall = smallest_moves(
            self._intact_gradients[limit], needed, penalty, self.effort, *bounds, never_whole
        )
        return None if shortfall.any() else self._sparse(move)

    @cached_property
    def _intact(self) -> Flow | None:
        return self.power_flow.solve()

    def range_after(self, outage: Outage) -> tuple[Array, Array]:
        """Of each movable control's move."""
        usable = ~np.isin(self.movable, outage.affected)
        return self._lower * usable, self._upper * usable

    def gradient(self, flow: Flow, watched: Array, now: Array) -> Array:
        """(limit, movable control)."""
        limits, gradient = self.grid.limits, Sensitivity(self.grid, flow).of_limits(watched)[:, self.movable]
        if self.grid.distributed_slack:
            # Trimming each unit at its limit would take a move of every gen; a few must take over the imbalance.
            own = (limits.kind(watched) == Kind.P)[:, None] & (limits.position(watched)[:, None] == self.movable)
            gradient[own & (now == 0)] = 0.0
        return gradient

    def dead_band(self, outage: Outage, attempt: Attempt) -> Array:
        """By movable control: how far a saturated unit's setpoint has to come back before its output follows."""
        grid = self.grid
        if not grid.levers.enforce_p_lims:
            return np.zeros(len(self.movable))
        scheduled = outage.dispatch(grid, self.power_flow.point.dispatch, attempt.actions)
        reserves = reserves_of(grid, outage.network(grid.intact), scheduled, attempt.flow)
        # With all units exhausted, no setpoint of theirs matters.
        band = np.full(len(reserves.units), np.nan) if reserves.shortage else reserves.overshoot
        return look_up(reserves.units, band, self.movable, 0.0)

    def _adopted(self, outage: Outage, actions: Actions) -> Attempt | None:
        """As near to these actions as is allowed here."""
        move, most = self._dense(actions), actions_left(self.grid, outage)
        move = np.clip(np.where(self.whole, np.round(move), move), *self.range_after(outage))
        if most is not None:
            move *= mask_of(largest(np.abs(move) * self.effort, most), len(move))
        return self._try(outage, move)

    def _improve_on(
        self, outage: Outage, start: Attempt, mended: Violations = NO_VIOLATIONS, tidy: bool = True
    ) -> Attempt:
        """`mended` is what the outage violates without actions, and would again if too many were dropped."""
        if not tidy and not len(start.violations):
            return start
        near = violations(self.grid, Stage.OUTAGE, start.values, np.full_like(self.grid.limits.tolerance, -0.01))
        watched = np.union1d(*(self.severity.worst(each).limit for each in (near, mended)))
        return self._improve(outage, start, watched, fresh_steps=FRESH_STEPS * tidy)

    def _improve(
        self,
        outage: Outage,
        start: Attempt,
        watched: Array = NO_INDICES,
        brief: bool = False,
        fresh_steps: int = FRESH_STEPS,
    ) -> Attempt:
        lower, upper = self.range_after(outage)
        best = current = start
        radius, stalls, worst = np.inf, 0, self.severity.worst
        for step in range(MAX_STEPS):
            adds = step >= fresh_steps and actions_left(self.grid, outage) is None
            if adds and step == fresh_steps and len(best.violations):  # else `best` is the start, with needless moves
                watched, current = np.union1d(watched, worst(current.violations).limit), best
            watched = np.union1d(watched, worst(current.violations).limit)
            if not len(watched):
                break
            now = self._dense(current.actions)
            box = np.where(self.whole, np.floor(radius / self.effort), radius / self.effort)
            move, shortfall = self._step(
                outage, current, watched, np.maximum(lower, now - box), np.minimum(upper, now + box), now * adds
            )
            if len(current.violations) and shortfall > (0.3 if brief else 0.95) * current.severity:
                break
            attempt = self._try(outage, move)
            if attempt and not len(attempt.violations):
                return attempt
            learned = attempt and not np.isin(worst(attempt.violations).limit, watched).all()
            if attempt and (attempt.severity < current.severity or learned or not len(current.violations)):
                current, best = attempt, min(best, attempt, key=lambda found: found.severity)
            else:
                radius, stalls = 0.4 * np.abs((move - now) * self.effort).max(), stalls + 1
                if stalls > 3:
                    break
        return best

    def _step(
        self, outage: Outage, current: Attempt, watched: Array, lower: Array, upper: Array, origin: Array
    ) -> tuple[Array, float]:
        """The next moves, as near to `origin` as can be, and the severity that the linear model expects of them."""
        limits, now, band = self.grid.limits, self._dense(current.actions), self.dead_band(outage, current)
        watched = current.measured(watched)
        gradient = self.gradient(current.flow, watched, now)
        excess = limits.excess(Stage.OUTAGE, watched, current.values)
        margin = OVERSHOOT * np.maximum(excess, 0) + limits.tolerance_of(watched) * ~limits.is_local(watched)
        weight, most = self.severity.weight(watched), actions_left(self.grid, outage)
        needed = excess + margin - gradient @ (now - origin)
        lower, upper = beyond_band(now, band, lower, upper)
        bounds = lower - origin, upper - origin
        move, shortfall = smallest_moves(gradient, needed, PENALTY * weight, self.effort, *bounds, self.whole, most)
        return across_band(now, band, origin + move), float(weight @ np.maximum(shortfall - margin, 0))

    def _try(self, outage: Outage, move: Array) -> Attempt | None:
        actions = self._sparse(move)
        flow = self.power_flow.solve(outage, actions, insists=False)
        return None if flow is None else self.severity.judged(actions, flow)

    def _sparse(self, move: Array) -> Actions:
        moves = np.abs(move) > SMALLEST_MOVE
        return Actions(self.movable[moves], move[moves])

    def _dense(self, actions: Actions) -> Array:
        return look_up(actions.control, actions.change, self.movable, 0.0)


def beyond_band(now: Array, band: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The range of the moves that have an effect. A saturated unit can only come back from its limit."""
    return (
        np.where(band >= 0, np.minimum(lower + band, now), now),
        np.where(band <= 0, np.maximum(upper + band, now), now),
    )


def across_band(now: Array, band: Array, move: Array) -> Array:
    """The moves of the setpoints that have the effect of `move`."""
    return np.where(np.abs(move - now) > SMALLEST_MOVE, move - band, move)
