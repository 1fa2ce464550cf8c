"""Choose the limits that a post-contingency state monitors in the NLP."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.grid.arrays import Array, largest
from pandapower_scopf.grid.limits import Kind, Limits, Stage
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.response import Response
from pandapower_scopf.security.measure import violations
from pandapower_scopf.tuning import compression as tuning

UPPER, LOWER = 0, 1  # limit `2 * quantity + side`


def count_near_limits(level: int, has_actions: bool) -> int:
    """Return how many limits a state monitors only because they are near."""
    if level >= tuning.EXACT_LEVEL:
        return tuning.NEAR_LIMITS_IF_EXACT
    return tuning.NEAR_LIMITS_WITH_ACTIONS if has_actions else tuning.NEAR_LIMITS


def find_near_limits(grid: Grid, stage: Stage, values: Array, intact_values: Array, known: Array, count: int) -> Array:
    """Return the `count` limits that the outage brings nearest to binding, beside the `known` ones."""
    limits = grid.limits
    near = violations(grid, stage, values, -limits.near)
    band = limits.near[limits.kind(near.limit)]
    intact_excess = limits.excess(stage, near.limit, intact_values)
    is_worsened = (band > 0) & (near.excess > intact_excess + band / tuning.NEAR_BAND_PARTS)
    is_candidate = is_worsened & ~np.isin(near.limit, known)
    closeness = np.divide(near.excess, band, out=np.full(len(band), -np.inf), where=is_candidate)
    return near.limit[largest(closeness, count)]


def find_balancing_limits(limits: Limits, response: Response, known: Array, has_actions: bool) -> Array:
    """Return the limits on the P of balancing units that have to be monitored beside the `known` limits."""
    first_p, found = limits.starts[Kind.P], [known[:0]]
    known_p = known[limits.kind(known) == Kind.P]
    for side in (UPPER, LOWER):
        if np.count_nonzero(known_p % 2 == side) >= tuning.SEVERAL_UNITS:
            found.append(2 * (first_p + response.balancing) + side)
        if has_actions:
            # Any move upsets the balance, so the slack's range has to be in the model from the start.
            found.append(2 * (first_p + np.intersect1d(response.slacks, response.balancing)) + side)
    return np.concatenate(found)
