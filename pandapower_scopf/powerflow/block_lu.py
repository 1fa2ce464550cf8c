"""Sparse LU with 2x2 blocks on a fixed pattern.

An outage or a reactive limit changes a few rows of the Jacobian. Only those rows and their ancestors in the
elimination tree are factored again, which no sparse library offers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

from pandapower_scopf.compiled import inner_kernel, kernel
from pandapower_scopf.grid.arrays import Array


class Pattern(NamedTuple):
    """Indices are unsigned, which spares numba its check for negative ones."""

    row_start: Array
    column: Array
    lower_start: Array
    lower_column: Array
    upper_start: Array
    upper_column: Array
    diagonal: Array  # by row: its entry


class Factors(NamedTuple):
    lower: Array
    upper: Array
    inverse_diagonal: Array
    row: Array  # scratch: the row being factored, by column


def analyse_pattern(size: int, branch_nodes: Array) -> tuple[Pattern, Array]:
    """The pattern of the admittance matrix and its factors, and each branch's (2, 2) slots in the matrix."""
    keys = (branch_nodes[:, :, None] * size + branch_nodes[:, None, :]).ravel()
    entries, slots = np.unique(np.concatenate([keys, np.arange(size) * (size + 1)]), return_inverse=True)
    row_start, column = np.searchsorted(entries // size, np.arange(size + 1)), entries % size
    upper_start, rows = factor_pattern(entries // size, column, size)
    by_row, columns = np.argsort(rows, kind="stable"), np.repeat(np.arange(size), np.diff(upper_start))
    lower_start = np.searchsorted(rows[by_row], np.arange(size + 1))
    parts = row_start, column, lower_start, columns[by_row], upper_start, rows, slots[len(keys) :]
    return Pattern(*(part.astype(np.uint32) for part in parts)), slots[: len(keys)].reshape(-1, 2, 2)


def empty_factors(pattern: Pattern) -> Factors:
    size, filled = len(pattern.row_start) - 1, len(pattern.lower_column)
    return Factors(np.zeros((filled, 4)), np.zeros((filled, 4)), np.zeros((size, 4)), np.zeros((size, 4)))


@kernel
def factor_pattern(one: Array, other: Array, size: int) -> tuple[Array, Array]:
    """Where each column starts, and its rows below the diagonal, in the factor of a symmetric matrix.

    A row has the paths up the elimination tree from its entries, which are at (`one`, `other`) in either order.
    """
    head, following = np.full(size, -1), np.empty(len(one), np.int64)
    for k in range(len(one)):
        row = max(one[k], other[k])
        following[k], head[row] = head[row], k
    parent, end, below = np.full(size, -1), np.zeros(size + 1, np.int64), np.empty(0, np.int32)
    for is_counted in (False, True):
        seen = np.full(size, -1)
        for row in range(size):
            seen[row], k = row, head[row]
            while k >= 0:
                column, k = min(one[k], other[k]), following[k]
                while seen[column] != row:
                    if is_counted:
                        below[end[column + 1]] = row
                    elif parent[column] < 0:
                        parent[column] = row
                    end[column + 1] += 1
                    seen[column], column = row, parent[column]
        if not is_counted:
            below = np.empty(end.sum(), np.int32)
            end[1:] = np.cumsum(end)[:-1]
    return end, below


@njit(inline="always")
def eliminate_row(pattern: Pattern, factors: Factors, i: int) -> None:
    """Factor row `i`, which the caller has scattered into `factors.row`; leaves that scratch zero."""
    lower, upper, inverse, row = factors
    for at in range(pattern.lower_start[i], pattern.lower_start[i + 1]):
        k = pattern.lower_column[at]
        a = row[k, 0] * inverse[k, 0] + row[k, 1] * inverse[k, 2]
        b = row[k, 0] * inverse[k, 1] + row[k, 1] * inverse[k, 3]
        c = row[k, 2] * inverse[k, 0] + row[k, 3] * inverse[k, 2]
        d = row[k, 2] * inverse[k, 1] + row[k, 3] * inverse[k, 3]
        lower[at, 0], lower[at, 1], lower[at, 2], lower[at, 3] = a, b, c, d
        row[k, 0] = row[k, 1] = row[k, 2] = row[k, 3] = 0.0
        for up in range(pattern.upper_start[k], pattern.upper_start[k + np.uint32(1)]):
            j = pattern.upper_column[up]
            u0, u1, u2, u3 = upper[up, 0], upper[up, 1], upper[up, 2], upper[up, 3]
            r0, r1, r2, r3 = row[j, 0], row[j, 1], row[j, 2], row[j, 3]
            row[j, 0] = r0 - a * u0 - b * u2
            row[j, 1] = r1 - a * u1 - b * u3
            row[j, 2] = r2 - c * u0 - d * u2
            row[j, 3] = r3 - c * u1 - d * u3
    a, b, c, d = row[i, 0], row[i, 1], row[i, 2], row[i, 3]
    if abs(a * d - b * c) < 1e-18:
        # There is no pivoting, so a singular pivot is nudged; the iteration on the exact mismatch makes up for it.
        a, d = a + 1e-5, d + 1e-5
    scale = 1.0 / (a * d - b * c)
    inverse[i, 0], inverse[i, 1], inverse[i, 2], inverse[i, 3] = d * scale, -b * scale, -c * scale, a * scale
    row[i, 0] = row[i, 1] = row[i, 2] = row[i, 3] = 0.0
    for up in range(pattern.upper_start[i], pattern.upper_start[i + 1]):
        j = pattern.upper_column[up]
        for entry in range(4):
            upper[up, entry] = row[j, entry]
            row[j, entry] = 0.0


@kernel
def restore_rows(pattern: Pattern, factors: Factors, original: Factors, changed: Array) -> None:
    for i in range(len(changed)):
        if changed[i]:
            changed[i] = False
            for entry in range(4):
                factors.inverse_diagonal[i, entry] = original.inverse_diagonal[i, entry]
            for at in range(pattern.lower_start[i], pattern.lower_start[i + 1]):
                for entry in range(4):
                    factors.lower[at, entry] = original.lower[at, entry]
            for at in range(pattern.upper_start[i], pattern.upper_start[i + 1]):
                for entry in range(4):
                    factors.upper[at, entry] = original.upper[at, entry]


@kernel
def solve(pattern: Pattern, factors: Factors, x: Array) -> None:
    """Overwrite the (n, 2) right-hand side `x` with the solution."""
    lower, upper, inverse, _ = factors
    size = np.uint64(len(x))
    for i in range(size):
        x0, x1 = x[i, 0], x[i, 1]
        for at in range(pattern.lower_start[i], pattern.lower_start[i + np.uint64(1)]):
            k = pattern.lower_column[at]
            x0 -= lower[at, 0] * x[k, 0] + lower[at, 1] * x[k, 1]
            x1 -= lower[at, 2] * x[k, 0] + lower[at, 3] * x[k, 1]
        x[i, 0], x[i, 1] = x0, x1
    for back in range(size):
        i = size - np.uint64(1) - back  # type: ignore[assignment]  # numba keeps it unsigned
        x0, x1 = x[i, 0], x[i, 1]
        for at in range(pattern.upper_start[i], pattern.upper_start[i + np.uint64(1)]):
            j = pattern.upper_column[at]
            x0 -= upper[at, 0] * x[j, 0] + upper[at, 1] * x[j, 1]
            x1 -= upper[at, 2] * x[j, 0] + upper[at, 3] * x[j, 1]
        x[i, 0] = inverse[i, 0] * x0 + inverse[i, 1] * x1
        x[i, 1] = inverse[i, 2] * x0 + inverse[i, 3] * x1


@kernel
def solve_transposed(pattern: Pattern, factors: Factors, x: Array) -> None:
    lower, upper, inverse, _ = factors
    for i in range(len(x)):
        x0 = inverse[i, 0] * x[i, 0] + inverse[i, 2] * x[i, 1]
        x1 = inverse[i, 1] * x[i, 0] + inverse[i, 3] * x[i, 1]
        x[i, 0], x[i, 1] = x0, x1
        for at in range(pattern.upper_start[i], pattern.upper_start[i + 1]):
            j = pattern.upper_column[at]
            x[j, 0] -= upper[at, 0] * x0 + upper[at, 2] * x1
            x[j, 1] -= upper[at, 1] * x0 + upper[at, 3] * x1
    for i in range(len(x) - 1, -1, -1):
        x0, x1 = x[i, 0], x[i, 1]
        for at in range(pattern.lower_start[i], pattern.lower_start[i + 1]):
            k = pattern.lower_column[at]
            x[k, 0] -= lower[at, 0] * x0 + lower[at, 2] * x1
            x[k, 1] -= lower[at, 1] * x0 + lower[at, 3] * x1


@kernel
def ancestors(pattern: Pattern, chosen: Array) -> Array:
    """The `chosen` rows and all above them in the elimination tree, which are marked in `chosen` too."""
    for i in range(len(chosen)):
        if chosen[i] and pattern.upper_start[i] < pattern.upper_start[i + 1]:
            chosen[pattern.upper_column[pattern.upper_start[i]]] = True
    return np.flatnonzero(chosen)


@kernel
def solve_among(pattern: Pattern, factors: Factors, rows: Array, x: Array) -> None:
    """`solve` for the (len(rows), 2, m) right-hand sides `x`, which are zero outside `rows`: some `ancestors`."""
    lower, upper, inverse, _ = factors
    place = np.full(len(inverse), -1)
    for own in range(len(rows)):
        i = rows[own]
        place[i] = own
        for at in range(pattern.lower_start[i], pattern.lower_start[i + 1]):
            if place[pattern.lower_column[at]] >= 0:
                _subtract(x[own], lower[at], x[place[pattern.lower_column[at]]])
    for own in range(len(rows) - 1, -1, -1):
        i = rows[own]
        for at in range(pattern.upper_start[i], pattern.upper_start[i + 1]):
            _subtract(x[own], upper[at], x[place[pattern.upper_column[at]]])
        for k in range(x.shape[2]):
            x0, x1 = x[own, 0, k], x[own, 1, k]
            x[own, 0, k], x[own, 1, k] = (
                inverse[i, 0] * x0 + inverse[i, 1] * x1,
                inverse[i, 2] * x0 + inverse[i, 3] * x1,
            )


@inner_kernel
def _subtract(target: Array, block: Array, source: Array) -> None:
    a, b, c, d = block[0], block[1], block[2], block[3]
    for k in range(target.shape[1]):
        target[0, k] -= a * source[0, k] + b * source[1, k]
        target[1, k] -= c * source[0, k] + d * source[1, k]
