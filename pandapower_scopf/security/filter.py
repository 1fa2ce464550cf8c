"""The non-dominated contingency filter (paper, section II.B)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.security.measure import Violations


def non_dominated(candidates: Sequence[Violations]) -> Array:
    """Positions of those that no other matches or exceeds on every limit, worst first. Of equals, the first stays."""
    if not candidates:
        return np.zeros(0, np.int64)
    order = np.argsort([-entry.excess.sum() for entry in candidates], kind="stable")
    start = np.cumsum([0] + [len(entry) for entry in candidates])
    limit = np.concatenate([entry.limit for entry in candidates])
    return _front(order, start, limit, np.concatenate([entry.excess for entry in candidates]))


@kernel
def _front(order: Array, start: Array, limit: Array, excess: Array) -> Array:
    # Whatever dominates a candidate has a larger total, so it is enough to look at the front found so far.
    front, count = np.empty(len(order), np.int64), 0
    for candidate in order:
        dominated = False
        for other in front[:count]:
            at, dominated = start[other], True
            for own in range(start[candidate], start[candidate + 1]):
                while at < start[other + 1] and limit[at] < limit[own]:
                    at += 1
                if at == start[other + 1] or limit[at] != limit[own] or excess[at] < excess[own]:
                    dominated = False
                    break
            if dominated:
                break
        if not dominated:
            front[count] = candidate
            count += 1
    return front[:count]
