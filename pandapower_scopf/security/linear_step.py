"""The linear program inside the post-contingency OPF. Its vertex solutions move few controls."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pandapower_scopf.grid.arrays import Array, largest, mask_of

FIRST_CANDIDATES = 25  # per limit; all controls are tried only when these are not enough


def smallest_moves(
    gradient: Array, needed: Array, penalty: Array, effort: Array, lower: Array, upper: Array, whole: Array
) -> tuple[Array, Array]:
    """Minimise `effort @ |move| + penalty @ shortfall` with `gradient @ move - shortfall <= -needed`.

    Returns the moves and the shortfalls.
    """
    relief = np.maximum(-gradient * (upper > 1e-9), gradient * (lower < -1e-9)) / effort
    if len(needed) == 1 and not whole.any() and (lower <= 0).all() and (upper >= 0).all():
        return _greedy(gradient[0], needed[0], relief[0] * penalty[0], lower, upper)
    promising = [largest(row, FIRST_CANDIDATES, above=0.0) for row in relief]
    everything = upper > lower
    few = everything & (mask_of(np.concatenate(promising), len(effort)) | (lower > 0) | (upper < 0))
    for chosen in (few, everything) if few.sum() < everything.sum() / 2 else (everything,):
        move = np.where(everything, 0.0, lower)
        move[chosen] = _solve(
            gradient[:, chosen],
            needed + gradient @ move,
            penalty,
            *(values[chosen] for values in (effort, lower, upper, whole)),
        )
        shortfall = np.maximum(needed + gradient @ move, 0)
        if shortfall.max() < 1e-9:
            break
    return move, shortfall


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
    n, scaled = len(effort), gradient * penalty[:, None]
    bounds = Bounds(
        np.concatenate([np.maximum(lower, 0), np.maximum(-upper, 0), np.zeros(len(needed))]),
        np.concatenate([np.maximum(upper, 0), np.maximum(-lower, 0), np.full(len(needed), np.inf)]),
    )
    found = milp(
        np.concatenate([effort, effort, np.ones(len(needed))]),
        constraints=LinearConstraint(
            sparse.csc_array(np.hstack([scaled, -scaled, -np.eye(len(needed))])), ub=-needed * penalty
        ),
        bounds=bounds,
        integrality=np.concatenate([whole, whole, np.zeros(len(needed))]),
        options={"presolve": bool(whole.any()), "node_limit": 200, "mip_rel_gap": 0.01},
    )
    move = np.clip(np.zeros(n) if found.x is None else found.x[:n] - found.x[n : 2 * n], lower, upper)
    return np.where(whole, np.round(move), move)
