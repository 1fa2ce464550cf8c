"""Find corrective actions: the post-contingency OPF (paper, eq. 2), solved by linear programs on full AC power flows.

Every iterate is a power flow of the whole grid with `runpp`'s response, so the actions that it ends on are verified.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import NO_INDICES, Array, largest, look_up, mask_of
from pandapower_scopf.grid.limits import Kind, Stage
from pandapower_scopf.grid.model import NO_ACTIONS, Actions
from pandapower_scopf.grid.outage import Outage
from pandapower_scopf.powerflow.power_flow import Flow, PowerFlow
from pandapower_scopf.powerflow.saturation import find_reserves
from pandapower_scopf.powerflow.sensitivity import Sensitivity
from pandapower_scopf.security.few_actions import actions_left
from pandapower_scopf.security.linear_step import MoveProblem, Range, control_efforts, smallest_moves
from pandapower_scopf.security.measure import NO_VIOLATIONS, Violations, violations
from pandapower_scopf.security.severity import Attempt, Severity, less_severe
from pandapower_scopf.security.trust_region import LinearModel, Outcome, TrustRegionSearch, solve_linear_model
from pandapower_scopf.tuning import security as tuning


class Hints(NamedTuple):
    """What the rounds already know of an outage, and how thorough the search for its actions has to be."""

    proposal: Actions | None = None  # the NLP's actions. They are only another start, since the NLP moves everything.
    earlier: Actions | None = None  # actions that were enough at the last dispatch
    monitored: Array = NO_INDICES  # the limits that the NLP knows of
    is_brief: bool = False  # no actions were enough before, so a short search will do
    is_tidy: bool = True  # the actions must be small, and not only enough


class PostContingencyOpf:
    """The controls that may act after an outage, at one dispatch. A *move* is an array by movable control."""

    def __init__(self, power_flow: PowerFlow, whole_taps: bool) -> None:
        self.power_flow, self.grid, self.severity = power_flow, power_flow.grid, Severity(power_flow)
        grid, present = self.grid, power_flow.point.dispatch.controls()
        self.movable = np.flatnonzero(grid.reach > 0)
        self.effort = control_efforts(grid)[self.movable]
        self.whole = (self.movable >= grid.first_tap_control) & whole_taps
        lowest, highest = ((bound - present)[self.movable] for bound in grid.action_range)
        most_down, most_up = (reach[self.movable] for reach in grid.reach_range)
        self._range = Range(np.clip(lowest, most_down, 0), np.clip(highest, 0, most_up))
        self._intact_gradients: dict[int, Array] = {}

    def correct(self, outage: Outage, flow: Flow, values: Array, hints: Hints) -> Attempt:
        """Return the least-violating actions found for an outage, whose power flow without actions is `flow`.

        There are three starts: the earlier actions, no actions, and the NLP's proposal. The first that leads to enough
        actions wins. Where any that are enough will do, the proposal comes before the start from no actions.
        """
        untouched = self.severity.assess(NO_ACTIONS, flow, values)
        if actions_left(self.grid, outage) == 0:
            return untouched
        proposal = None if hints.is_brief else hints.proposal
        if reused := self._reuse_earlier(outage, untouched, hints, has_proposal=bool(proposal)):
            return reused

        best = untouched
        is_proposal_first = bool(proposal) and not hints.is_tidy
        if not is_proposal_first:
            best = _CorrectiveSearch(self, outage, untouched, is_brief=hints.is_brief).find_best()
            if best.is_secure:
                return best
        proposed = self._adopt(outage, proposal) if proposal else None
        if proposed:
            is_tidy = hints.is_tidy or not proposed.is_secure
            best = less_severe(best, self._improve(outage, proposed, NO_VIOLATIONS, is_tidy))
        if is_proposal_first and not best.is_secure:
            best = less_severe(best, _CorrectiveSearch(self, outage, untouched, is_brief=True).find_best())
        if proposed and _tells_more(proposed, best, hints.monitored):
            return proposed
        return best

    def plan_rebalancing(self, outage: Outage, found: Violations) -> Actions | None:
        """Return unverified moves of P that mend a slack's P, if that is the only violation.

        Where the slack is at its limit, the losses of nearly every outage call for these. So they are planned with the
        intact grid's sensitivities, which all outages share.
        """
        grid = self.grid
        if len(found) != 1 or grid.limits.kind(found.limit)[0] != Kind.P or grid.distributed_slack:
            return None
        if actions_left(grid, outage) is not None or self._intact is None:
            return None
        limit = int(found.limit[0])
        if limit not in self._intact_gradients:
            gradient = Sensitivity(grid, self._intact).of_limits(found.limit)[:, self.movable]
            self._intact_gradients[limit] = np.where(self.movable < grid.first_vm_control, gradient, 0.0)
        allowed = self.range_after(outage)
        problem = MoveProblem(
            gradient=self._intact_gradients[limit],
            needed=(1 + tuning.BLIND_OVERSHOOT) * found.excess + grid.limits.tolerance_of(found.limit),
            penalty=tuning.CORRECTIVE_PENALTY * self.severity.weight(found.limit),
            effort=self.effort,
            lower=allowed.lower,
            upper=allowed.upper,
            whole=np.zeros_like(self.whole),
        )
        planned = smallest_moves(problem)
        return None if planned.shortfall.any() else self._actions_of(planned.move)

    @cached_property
    def _intact(self) -> Flow | None:
        return self.power_flow.solve()

    def range_after(self, outage: Outage) -> Range:
        """Return the range of each move. A control that the outage affects cannot move."""
        return self._range.only(~np.isin(self.movable, outage.affected))

    def gradient(self, flow: Flow, watched: Array, now: Array) -> Array:
        """Return the slope of each watched limit by each movable control, at the moves `now`."""
        limits = self.grid.limits
        gradient = Sensitivity(self.grid, flow).of_limits(watched)[:, self.movable]
        if self.grid.distributed_slack:
            # Trimming each unit at its limit would take a move of every gen; a few must take over the imbalance.
            is_p_limit = limits.kind(watched) == Kind.P
            is_own_limit = is_p_limit[:, None] & (limits.position(watched)[:, None] == self.movable)
            gradient[is_own_limit & (now == 0)] = 0.0
        return gradient

    def back_off(self, watched: Array) -> Array:
        """Return how far inside each limit a step aims at least: its tolerance, unless it is a local limit."""
        limits = self.grid.limits
        return np.where(limits.is_local(watched), 0.0, limits.tolerance_of(watched))

    def dead_band(self, outage: Outage, attempt: Attempt) -> Array:
        """Return, by movable control, how far a saturated unit's setpoint has to come back before its P follows."""
        grid = self.grid
        if not grid.levers.enforce_p_lims:
            return np.zeros(len(self.movable))
        scheduled = outage.dispatch(grid, self.power_flow.point.dispatch, attempt.actions)
        reserves = find_reserves(grid, outage.network(grid.intact), scheduled, attempt.flow)
        # With all units exhausted, no setpoint of theirs matters.
        band = np.full(len(reserves.units), np.nan) if reserves.shortage else reserves.overshoot
        return look_up(reserves.units, band, self.movable, 0.0)

    def attempt(self, outage: Outage, move: Array) -> Attempt | None:
        """Solve the power flow with these moves, and return None if it diverges."""
        actions = self._actions_of(move)
        flow = self.power_flow.solve(outage, actions, insists=False)
        return None if flow is None else self.severity.assess(actions, flow)

    def move_of(self, actions: Actions) -> Array:
        return look_up(actions.control, actions.change, self.movable, 0.0)

    def _actions_of(self, move: Array) -> Actions:
        moving = np.abs(move) > tuning.SMALLEST_MOVE
        return Actions(self.movable[moving], move[moving])

    def _reuse_earlier(self, outage: Outage, untouched: Attempt, hints: Hints, has_proposal: bool) -> Attempt | None:
        """Return actions that are enough, if the earlier ones lead to any. Mending them is left to a proposal."""
        start = self._adopt(outage, hints.earlier) if hints.earlier else None
        if start is None or (has_proposal and not start.is_secure):
            return None
        found = self._improve(outage, start, untouched.violations, hints.is_tidy)
        return found if found.is_secure else None

    def _adopt(self, outage: Outage, actions: Actions) -> Attempt | None:
        """Attempt the moves that are as near to these actions as is allowed here."""
        move, allowed = self.move_of(actions), self.range_after(outage)
        move = np.clip(np.where(self.whole, np.round(move), move), allowed.lower, allowed.upper)
        max_moves = actions_left(self.grid, outage)
        if max_moves is not None:
            is_kept = mask_of(largest(np.abs(move) * self.effort, max_moves), len(move))
            move = np.where(is_kept, move, 0.0)
        return self.attempt(outage, move)

    def _improve(self, outage: Outage, start: Attempt, mended: Violations, is_tidy: bool) -> Attempt:
        """Search on from a start that has actions: for enough of them, and if `is_tidy`, for smaller ones.

        `mended` is what the outage violates without actions, and would violate again if too many were dropped.
        """
        if start.is_secure and not is_tidy:
            return start
        nearly = np.full_like(self.grid.limits.tolerance, -tuning.NEARLY_BINDING)
        near = violations(self.grid, Stage.OUTAGE, start.values, nearly)
        watched = np.union1d(self.severity.worst(near).limit, self.severity.worst(mended).limit)
        fresh_steps = tuning.FRESH_STEPS if is_tidy else 0
        return _CorrectiveSearch(self, outage, start, watched, fresh_steps=fresh_steps).find_best()


def _tells_more(proposed: Attempt, best: Attempt, monitored: Array) -> bool:
    """Return whether the search has failed, and only the proposal shows the NLP a limit that it does not know of."""
    if best.is_secure:
        return False
    knows_best = np.isin(best.violations.limit, monitored).all()
    knows_proposed = np.isin(proposed.violations.limit, monitored).all()
    return bool(knows_best and not knows_proposed)


class _CorrectiveSearch(TrustRegionSearch):
    """One search for actions that are enough. Its radius bounds the effort of each control's change."""

    max_steps = tuning.MAX_CORRECTIVE_STEPS
    max_rejections = tuning.MAX_CORRECTIVE_REJECTIONS
    first_radius = np.inf

    def __init__(
        self,
        pcopf: PostContingencyOpf,
        outage: Outage,
        start: Attempt,
        watched: Array = NO_INDICES,
        is_brief: bool = False,
        fresh_steps: int = tuning.FRESH_STEPS,
    ) -> None:
        """The first `fresh_steps` choose all actions anew, and later ones only add to them."""
        super().__init__(pcopf.range_after(outage), pcopf.whole)
        self._pcopf, self._outage, self._fresh_steps = pcopf, outage, fresh_steps
        self._max_moves = actions_left(pcopf.grid, outage)
        self._hopeless_share = tuning.BRIEF_HOPELESS_SHARE if is_brief else tuning.HOPELESS_SHARE
        self._current = self._best = start
        self._now = np.zeros(len(pcopf.movable))  # the current iterate's moves, which `begin_step` sets
        self._watched = watched
        self._only_adds = False

    def find_best(self) -> Attempt:
        self.run()
        return self._best

    def begin_step(self, step: int) -> Array | None:
        self._watch(self._current)
        if step == self._fresh_steps and self._max_moves is None:  # additions could exceed `max_actions`
            self._only_adds = True
            # A secure best is the start, whose needless moves this search is meant to drop.
            if not self._best.is_secure:
                self._current = self._best
                self._watch(self._best)
        if not len(self._watched):
            return None
        self._now = self._pcopf.move_of(self._current.actions)
        return self._now

    def propose(self, region: Range) -> Array | None:
        pcopf, current, now = self._pcopf, self._current, self._now
        watched = current.with_values(self._watched)
        excess = pcopf.grid.limits.excess(Stage.OUTAGE, watched, current.values)
        weight = pcopf.severity.weight(watched)
        model = LinearModel(
            now=now,
            dead_band=pcopf.dead_band(self._outage, current),
            effort=pcopf.effort,
            whole=pcopf.whole,
            excess=excess,
            back_off=tuning.OVERSHOOT * np.maximum(excess, 0) + pcopf.back_off(watched),
            penalty=tuning.CORRECTIVE_PENALTY * weight,
            gradient=pcopf.gradient(current.flow, watched, now),
            max_moves=self._max_moves,
        )
        predicted = solve_linear_model(model, region, origin=now if self._only_adds else np.zeros_like(now))
        expected_severity = weight @ np.maximum(predicted.excess, 0)
        if not current.is_secure and expected_severity > self._hopeless_share * current.severity:
            return None
        return predicted.move

    def try_move(self, move: Array) -> Outcome:
        attempt = self._pcopf.attempt(self._outage, move)
        if attempt is None:
            return Outcome.REJECTED
        if attempt.is_secure:
            self._best = attempt
            return Outcome.FINISHED
        # A step is not to blame for a limit that its model lacked, or for leaving a start that has needless moves.
        shows_new_limit = not np.isin(self._pcopf.severity.worst(attempt.violations).limit, self._watched).all()
        if attempt.severity < self._current.severity or shows_new_limit or self._current.is_secure:
            self._current = attempt
            self._best = less_severe(self._best, attempt)
            return Outcome.ACCEPTED
        return Outcome.REJECTED

    def length(self, change: Array) -> float:
        return np.abs(change * self._pcopf.effort).max()

    def half_widths(self, radius: float) -> Array:
        return radius / self._pcopf.effort

    def _watch(self, attempt: Attempt) -> None:
        self._watched = np.union1d(self._watched, self._pcopf.severity.worst(attempt.violations).limit)
