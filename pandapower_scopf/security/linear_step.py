"""The linear program inside the post-contingency OPF. Its vertex solutions move few controls."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_scopf.grid.arrays import Array, largest, mask_of
from pandapower_scopf.security.highs import minimise

FIRST_CANDIDATES = 25  # per limit; all controls are tried only when these are not enough
STRONGEST = 4  # further candidates per limit where only a few controls may move
FARTHEST = 100.0  # stands for an unlimited move, which a binary could not switch off


def smallest_moves(
    gradient: Array,
    needed: Array,
    penalty: Array,
    effort: Array,
    lower: Array,
    upper: Array,
    whole: Array,
    most: int | None = None,
    exact: bool = False,
) -> tuple[Array, Array]:
    """Minimise `effort @ |move| + penalty @ shortfall` with `gradient @ move - shortfall <= -needed`.

    At most `most` controls move. Unless `exact`, a solution among the most promising controls will do.
    Returns the moves and the shortfalls.
    """
    if not len(needed):
        return np.clip(0.0, lower, upper), needed
    move, shortfall = _any_number(gradient, needed, penalty, effort, lower, upper, whole, exact)
    if most is None or (np.abs(move) > 1e-9).sum() <= most:
        return move, shortfall
    chosen = _best_few(gradient, needed, penalty, effort, lower, upper, whole, most, np.abs(move) > 1e-9)
    return _any_number(gradient, needed, penalty, effort, lower * chosen, upper * chosen, whole, exact)


def _any_number(
    gradient: Array, needed: Array, penalty: Array, effort: Array, lower: Array, upper: Array, whole: Array, exact: bool
) -> tuple[Array, Array]:
    relief = np.maximum(-gradient * (upper > 1e-9), gradient * (lower < -1e-9)) / effort
    if len(needed) == 1 and not whole.any() and (lower <= 0).all() and (upper >= 0).all():
        return _greedy(gradient[0], needed[0], relief[0] * penalty[0], lower, upper)
    promising = [largest(row, FIRST_CANDIDATES, above=0.0) for row in relief]
    everything = upper > lower
    few = everything & (mask_of(np.concatenate(promising), len(effort)) | (lower > 0) | (upper < 0))
    for chosen in (few, everything) if few.sum() < everything.sum() / 2 and not exact else (everything,):
        move = np.where(everything, 0.0, lower)
        if chosen.any():
            own = (values[chosen] for values in (effort, lower, upper, whole))
            move[chosen] = _solve(gradient[:, chosen], needed + gradient @ move, penalty, *own)
        shortfall = np.maximum(needed + gradient @ move, 0)
        if shortfall.max() < 1e-9:
            break
    return move, shortfall


def _best_few(
    gradient: Array,
    needed: Array,
    penalty: Array,
    effort: Array,
    lower: Array,
    upper: Array,
    whole: Array,
    most: int,
    wanted: Array,
) -> Array:
    """A mask of `most` controls, chosen by a mixed-integer program among the `wanted` and the strongest."""
    lower, upper = np.maximum(np.minimum(lower, 0), -FARTHEST), np.minimum(np.maximum(upper, 0), FARTHEST)
    relief = np.minimum(np.maximum(-gradient * lower, -gradient * upper), np.maximum(needed, 0)[:, None])
    strongest = [largest(row, most + STRONGEST, above=0.0) for row in (*relief, penalty @ relief)]
    chosen = np.flatnonzero(wanted | mask_of(np.concatenate(strongest), len(effort)))
    n, m, scale = len(chosen), len(needed), effort.max()
    scaled, unit = sparse.csr_array(gradient[:, chosen] * penalty[:, None] / scale), sparse.eye_array(n)
    # The variables are the moves up, the moves down, the shortfalls, and whether each control moves.
    rows = [
        [scaled, -scaled, -sparse.eye_array(m), None],
        [unit, None, None, sparse.diags_array(-upper[chosen])],
        [None, unit, None, sparse.diags_array(lower[chosen])],
        [None, None, None, sparse.csr_array(np.ones((1, n)))],
    ]
    found = minimise(
        np.concatenate([effort[chosen] / scale, effort[chosen] / scale, np.ones(m), np.zeros(n)]),
        sparse.block_array(rows, format="csc"),
        np.concatenate([-needed * penalty / scale, np.zeros(2 * n), [most]]),
        np.zeros(3 * n + m),
        np.concatenate([np.full(2 * n + m, np.inf), np.ones(n)]),
        np.concatenate([whole[chosen], whole[chosen], np.zeros(m), np.ones(n)]),
        presolve=False,
    )
    score = (penalty @ relief)[chosen] if found is None else found[-n:] - 0.5
    return mask_of(chosen[largest(score, most, above=0.0)], len(effort))


def _greedy(gradient: Array, needed: float, worth: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """With one limit, the program is a knapsack: use the most effective controls first."""
    order = largest(worth, len(worth), above=1.0)
    full = np.where(gradient[order] < 0, upper[order], lower[order])
    relief = -gradient[order] * full
    move = np.zeros(len(gradient))
    move[order] = full * np.clip((needed - np.cumsum(relief) + relief) / relief, 0, 1)
    return move, np.array([max(needed - relief.sum(), 0.0)])


def _solve(
    gradient: Array, needed: Array, penalty: Array, effort: Array, lower: Array, upper: Array, whole: Array
) -> Array:
    """Moves up, moves down and shortfalls are the variables."""
    n, scaled = len(effort), gradient * penalty[:, None]
    columns, effort, is_whole = np.hstack([scaled, -scaled]), np.tile(effort, 2), np.tile(whole, 2)
    least, most = np.maximum(np.append(lower, -upper), 0), np.maximum(np.append(upper, -lower), 0)
    useful = np.flatnonzero((most > 0) & ((least > 0) | (np.maximum(-columns, 0).sum(axis=0) > effort)))
    none = np.zeros(len(needed))
    found = minimise(
        np.append(effort[useful], none + 1),
        sparse.csc_array(np.hstack([columns[:, useful], -np.eye(len(needed))])),
        -needed * penalty,
        np.append(least[useful], none),
        np.append(most[useful], none + np.inf),
        np.append(is_whole[useful], none),
        presolve=bool(whole.any()),
    )
    parts = np.zeros(2 * n)
    parts[useful] = 0.0 if found is None else found[: len(useful)]
    move = np.clip(parts[:n] - parts[n:], lower, upper)
    return np.where(whole, np.round(move), move)
