"""Choose the smallest moves of the controls that keep some linearised limits. Vertex solutions move few controls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_scopf.grid.arrays import Array, largest, mask_of
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.security.highs import minimise
from pandapower_scopf.tuning import security as tuning


class Range(NamedTuple):
    """The bounds of each control's move."""

    lower: Array
    upper: Array

    def only(self, may_move: Array) -> Range:
        """Return the range in which the controls outside a mask stay at zero."""
        return Range(np.where(may_move, self.lower, 0.0), np.where(may_move, self.upper, 0.0))


class MoveProblem(NamedTuple):
    """Minimise `effort @ |move| + penalty @ shortfall` with `gradient @ move - shortfall <= -needed`."""

    gradient: Array  # (limit, control)
    # by limit
    needed: Array
    penalty: Array
    # by control
    effort: Array
    lower: Array
    upper: Array
    whole: Array  # whether the move is a whole number


class Moves(NamedTuple):
    move: Array  # by control
    shortfall: Array  # by limit


def control_efforts(grid: Grid) -> Array:
    """Return the effort of moving each control by one unit."""
    effort = np.full(len(grid.reach), tuning.P_EFFORT)
    effort[grid.first_vm_control :] = tuning.VM_EFFORT
    effort[grid.first_tap_control :] = tuning.TAP_EFFORT
    return effort


def smallest_moves(problem: MoveProblem, max_moves: int | None = None, exact: bool = False) -> Moves:
    """Solve the problem with at most `max_moves` controls moving.

    Unless `exact`, a solution among the most promising controls will do.
    """
    if not len(problem.needed):
        return Moves(np.clip(0.0, problem.lower, problem.upper), problem.needed)
    found = _move_any_number(problem, exact)
    moving = np.abs(found.move) > tuning.SMALLEST_MOVE
    if max_moves is None or moving.sum() <= max_moves:
        return found
    few = Range(problem.lower, problem.upper).only(_choose_few(problem, max_moves, moving))
    return _move_any_number(problem._replace(lower=few.lower, upper=few.upper), exact)


def _move_any_number(problem: MoveProblem, exact: bool) -> Moves:
    """Solve the problem: as a knapsack if it is one, else among the most promising controls, else among all."""
    gradient, lower, upper = problem.gradient, problem.lower, problem.upper
    by_rising = np.where(upper > tuning.SMALLEST_MOVE, -gradient, 0.0)
    by_falling = np.where(lower < -tuning.SMALLEST_MOVE, gradient, 0.0)
    relief_per_effort = np.maximum(by_rising, by_falling) / problem.effort
    must_move = (lower > 0) | (upper < 0)
    if len(problem.needed) == 1 and not problem.whole.any() and not must_move.any():
        return _solve_knapsack(problem, relief_per_effort[0] * problem.penalty[0])

    free = upper > lower
    promising = np.concatenate([largest(row, tuning.FIRST_CANDIDATES, above=0.0) for row in relief_per_effort])
    few = free & (mask_of(promising, len(free)) | must_move)
    if not exact and few.sum() < tuning.MAX_CANDIDATE_SHARE * free.sum():
        found = _solve_among(problem, few)
        if found.shortfall.max() < tuning.SMALLEST_SHORTFALL:
            return found
    return _solve_among(problem, free)


def _solve_among(problem: MoveProblem, chosen: Array) -> Moves:
    """Solve for the `chosen` controls. Any other stays at zero, or at its bounds where those are equal."""
    move = np.where(problem.upper > problem.lower, 0.0, problem.lower)
    if chosen.any():
        smaller_problem = MoveProblem(
            gradient=problem.gradient[:, chosen],
            needed=problem.needed + problem.gradient @ move,
            penalty=problem.penalty,
            effort=problem.effort[chosen],
            lower=problem.lower[chosen],
            upper=problem.upper[chosen],
            whole=problem.whole[chosen],
        )
        move[chosen] = _solve_program(smaller_problem)
    return Moves(move, np.maximum(problem.needed + problem.gradient @ move, 0))


def _choose_few(problem: MoveProblem, max_moves: int, wanted: Array) -> Array:
    """Return a mask of `max_moves` controls, chosen by a mixed-integer program among the `wanted` and the strongest."""
    gradient, needed, penalty, effort = problem.gradient, problem.needed, problem.penalty, problem.effort
    lower = np.clip(problem.lower, -tuning.FARTHEST_MOVE, 0)
    upper = np.clip(problem.upper, 0, tuning.FARTHEST_MOVE)
    relief = np.minimum(np.maximum(-gradient * lower, -gradient * upper), np.maximum(needed, 0)[:, None])
    total_relief = penalty @ relief
    strongest = [largest(row, max_moves + tuning.SPARE_CANDIDATES, above=0.0) for row in (*relief, total_relief)]
    chosen = np.flatnonzero(wanted | mask_of(np.concatenate(strongest), len(effort)))

    # The variables are the moves up, the moves down, the shortfalls, and whether each control moves.
    n, m, scale = len(chosen), len(needed), effort.max()
    scaled = sparse.csr_array(gradient[:, chosen] * penalty[:, None] / scale)
    identity = sparse.eye_array(n)
    rows = [
        [scaled, -scaled, -sparse.eye_array(m), None],
        [identity, None, None, sparse.diags_array(-upper[chosen])],
        [None, identity, None, sparse.diags_array(lower[chosen])],
        [None, None, None, sparse.csr_array(np.ones((1, n)))],
    ]
    found = minimise(
        cost=np.concatenate([effort[chosen] / scale, effort[chosen] / scale, np.ones(m), np.zeros(n)]),
        rows=sparse.block_array(rows, format="csc"),
        most=np.concatenate([-needed * penalty / scale, np.zeros(2 * n), [max_moves]]),
        lower=np.zeros(3 * n + m),
        upper=np.concatenate([np.full(2 * n + m, np.inf), np.ones(n)]),
        whole=np.concatenate([problem.whole[chosen], problem.whole[chosen], np.zeros(m), np.ones(n)]),
        presolve=False,
    )
    # A binary above one half is a control that moves. Without a solution, the strongest controls are taken.
    score = total_relief[chosen] if found is None else found[-n:] - 0.5
    return mask_of(chosen[largest(score, max_moves, above=0.0)], len(effort))


def _solve_knapsack(problem: MoveProblem, worth: Array) -> Moves:
    """Solve a problem with one limit, by using the controls in the order of their `worth`: penalty saved per effort."""
    gradient, needed = problem.gradient[0], problem.needed[0]
    order = largest(worth, len(worth), above=1.0)
    full_move = np.where(gradient[order] < 0, problem.upper[order], problem.lower[order])
    relief = -gradient[order] * full_move
    still_needed = needed - np.cumsum(relief) + relief
    move = np.zeros(len(gradient))
    move[order] = full_move * np.clip(still_needed / relief, 0, 1)
    return Moves(move, np.array([max(needed - relief.sum(), 0.0)]))


def _solve_program(problem: MoveProblem) -> Array:
    """Return the moves that HiGHS finds. Its variables are the moves up, the moves down and the shortfalls."""
    lower, upper, n_controls, n_limits = problem.lower, problem.upper, len(problem.effort), len(problem.needed)
    scaled = problem.gradient * problem.penalty[:, None]
    columns, effort, whole = np.hstack([scaled, -scaled]), np.tile(problem.effort, 2), np.tile(problem.whole, 2)
    least = np.maximum(np.append(lower, -upper), 0)
    most = np.maximum(np.append(upper, -lower), 0)
    may_pay = np.maximum(-columns, 0).sum(axis=0) > effort
    useful = np.flatnonzero((most > 0) & ((least > 0) | may_pay))
    found = minimise(
        cost=np.append(effort[useful], np.ones(n_limits)),
        rows=sparse.csc_array(np.hstack([columns[:, useful], -np.eye(n_limits)])),
        most=-problem.needed * problem.penalty,
        lower=np.append(least[useful], np.zeros(n_limits)),
        upper=np.append(most[useful], np.full(n_limits, np.inf)),
        whole=np.append(whole[useful], np.zeros(n_limits)),
        presolve=bool(problem.whole.any()),
    )
    up_and_down = np.zeros(2 * n_controls)
    if found is not None:
        up_and_down[useful] = found[: len(useful)]
    move = np.clip(up_and_down[:n_controls] - up_and_down[n_controls:], lower, upper)
    return np.where(problem.whole, np.round(move), move)
