"""Filter out the outages that another dominates (paper, section II.B)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_scopf.compiled import inlined_kernel, kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.security.measure import Violations


def find_non_dominated(candidates: Sequence[Violations]) -> Array:
    """Return the positions of those that no other matches or exceeds on every limit, worst first.

    Of equal candidates, the first stays.
    """
    if not candidates:
        return np.zeros(0, np.int64)
    order = np.argsort([-entry.excess.sum() for entry in candidates], kind="stable")
    start = np.cumsum([0] + [len(entry) for entry in candidates])
    limit = np.concatenate([entry.limit for entry in candidates])
    return _find_front(order, start, limit, np.concatenate([entry.excess for entry in candidates]))


@kernel
def _find_front(order: Array, start: Array, limit: Array, excess: Array) -> Array:
    """Return the candidates that none before them in `order` dominates. Each one's violations begin at `start`."""
    # Whatever dominates a candidate has a larger total, so it is enough to look at the front found so far.
    front, count = np.empty(len(order), np.int64), 0
    for candidate in order:
        for other in front[:count]:
            if _dominates(other, candidate, start, limit, excess):
                break
        else:
            front[count] = candidate
            count += 1
    return front[:count]


@inlined_kernel
def _dominates(one: int, other: int, start: Array, limit: Array, excess: Array) -> bool:
    """Return whether `one` violates each limit of `other` at least as much. The limits of both are ascending."""
    at, end = start[one], start[one + 1]
    for wanted in range(start[other], start[other + 1]):
        while at < end and limit[at] < limit[wanted]:
            at += 1
        if at == end or limit[at] != limit[wanted] or excess[at] < excess[wanted]:
            return False
    return True
