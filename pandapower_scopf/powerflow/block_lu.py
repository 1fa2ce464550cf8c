"""Factor and solve a sparse matrix of 2x2 blocks on a fixed pattern, for a single power flow or a batch.

An outage or a reactive limit changes a few rows of the Jacobian. Only those rows and their ancestors in the
elimination tree are factored again, which no sparse library offers. All other rows are read from the factors of the
intact grid. The factorisation is `A = L U`, where `L` has identity blocks on its diagonal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.compiled import inlined_kernel, inner_kernel, kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.powerflow.lane_arrays import lane_array, load_block, load_own_block, load_pair, store, translate
from pandapower_scopf.powerflow.simd import LaneSet, choose
from pandapower_scopf.tuning.power_flow import PIVOT_NUDGE, SINGULAR_DETERMINANT

# Indices are unsigned, which spares numba its check for negative ones. Adding a plain 1 would make them signed.
ONE = np.uint64(1)
ZERO_BLOCK = (0.0, 0.0, 0.0, 0.0)


class Pattern(NamedTuple):
    """Where the matrix and its factors have blocks, each in compressed rows."""

    row_start: Array
    column: Array
    lower_start: Array
    lower_column: Array
    upper_start: Array
    upper_column: Array
    diagonal: Array  # by row: the entry of the matrix that is on the diagonal


class Factors(NamedTuple):
    """The blocks of L, then those of U, then the inverses of U's diagonal blocks."""

    shared: Array  # of the intact grid
    own: Array  # valid only in the rows that were factored again
    is_own: Array  # by row
    row: Array  # scratch: the blocks of the row being factored, and zero between two rows
    # Scratch: by column, where its block is in `row`. A batch packs its wide blocks so that they stay in the
    # processor's cache. A single power flow has None, and a place for every column.
    place: Array | None


def analyse_pattern(size: int, branch_nodes: Array) -> tuple[Pattern, Array]:
    """Return the pattern of the admittance matrix and its factors, and each branch's (2, 2) entries in the matrix."""
    branch_keys = (branch_nodes[:, :, None] * size + branch_nodes[:, None, :]).ravel()
    diagonal_keys = np.arange(size) * (size + 1)
    keys, entry = np.unique(np.concatenate([branch_keys, diagonal_keys]), return_inverse=True)
    row, column = np.divmod(keys, size)
    upper_start, upper_column = factor_pattern(row, column, size)
    # The pattern is symmetric, so that of L is the transpose of that of U.
    upper_row = np.repeat(np.arange(size), np.diff(upper_start))
    by_column = np.argsort(upper_column, kind="stable")
    pattern = Pattern(
        row_start=np.searchsorted(row, np.arange(size + 1)),
        column=column,
        lower_start=np.searchsorted(upper_column[by_column], np.arange(size + 1)),
        lower_column=upper_row[by_column],
        upper_start=upper_start,
        upper_column=upper_column,
        diagonal=entry[len(branch_keys) :],
    )
    return Pattern(*(part.astype(np.uint32) for part in pattern)), entry[: len(branch_keys)].reshape(-1, 2, 2)


def empty_factors(pattern: Pattern) -> Factors:
    """Return room for a factorisation that shares no row with another. Every row has yet to be factored."""
    size = len(pattern.diagonal)
    blocks = np.empty((2 * len(pattern.lower_column) + size, 4))
    return Factors(blocks, blocks, np.zeros(size, bool), row=np.zeros((size, 4)), place=None)


def derive_factors(original: Factors) -> Factors:
    """Return factors that equal `original`, and whose rows can be factored again without changing it."""
    return original._replace(own=np.empty_like(original.shared), is_own=np.zeros_like(original.is_own))


def derive_lane_factors(pattern: Pattern, original: Factors) -> Factors:
    """Return what `derive_factors` does, for a batch and in single precision."""
    longest_row = int((np.diff(pattern.lower_start) + np.diff(pattern.upper_start)).max()) + 1
    return Factors(
        shared=original.shared.astype(np.float32),
        own=lane_array(len(original.shared), 4, np.float32),
        is_own=np.zeros_like(original.is_own),
        row=lane_array(longest_row, 4, np.float32),
        place=np.empty(len(original.is_own), np.uint32),
    )


@kernel
def factor_pattern(one: Array, other: Array, size: int) -> tuple[Array, Array]:
    """Return where each column starts, and its rows below the diagonal, in the factor of a symmetric matrix.

    The matrix has its entries at (`one`, `other`), in either order. A row of the factor has the paths up the
    elimination tree from that row's entries. A first pass builds the tree and counts, and a second fills in the rows.
    """
    # A linked list of the entries of each row.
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


@inlined_kernel
def lay_out_row(pattern: Pattern, place: Array | None, i: int) -> None:
    """Give each column of row `i` its place in `Factors.row`. The caller then writes the matrix's blocks there."""
    if place is None:
        return
    lower_start, lower_column = pattern.lower_start, pattern.lower_column
    upper_start, upper_column = pattern.upper_start, pattern.upper_column
    first_lower, first_upper = lower_start[i], upper_start[i]
    n_lower = lower_start[i + ONE] - first_lower
    n_others = n_lower + upper_start[i + ONE] - first_upper
    for at in range(n_others):
        column = lower_column[first_lower + at] if at < n_lower else upper_column[first_upper + at - n_lower]
        place[column] = at
    place[i] = n_others


@inlined_kernel
def eliminate_row(pattern: Pattern, factors: Factors, i: int, lanes: LaneSet) -> None:
    """Factor row `i` from `factors.row` in a set of lanes. The other lanes keep the row that they had.

    For each column k left of the diagonal, `L_ik = A_ik inverse(U_kk)`, and then `A_ij -= L_ik U_kj` for all j > k.
    """
    shared, own, is_own, row, place = factors.shared, factors.own, factors.is_own, factors.row, factors.place
    lower_start, lower_column = pattern.lower_start, pattern.lower_column
    upper_start, upper_column = pattern.upper_start, pattern.upper_column
    first_upper = np.uint64(len(upper_column))
    first_diagonal = first_upper + first_upper
    was_own = is_own[i]

    for at in range(lower_start[i], lower_start[i + ONE]):
        k = lower_column[at]
        is_k_own = is_own[k]
        r0, r1, r2, r3 = load_block(row, translate(place, k))
        store(row, translate(place, k), ZERO_BLOCK)
        u0, u1, u2, u3 = load_own_block(is_k_own, own, shared, first_diagonal + k)
        l0, l1, l2, l3 = r0 * u0 + r1 * u2, r0 * u1 + r1 * u3, r2 * u0 + r3 * u2, r2 * u1 + r3 * u3
        store(own, at, choose(lanes, (l0, l1, l2, l3), load_own_block(was_own, own, shared, at)))
        for up in range(upper_start[k], upper_start[k + ONE]):
            target = translate(place, upper_column[up])
            u0, u1, u2, u3 = load_own_block(is_k_own, own, shared, first_upper + up)
            r0, r1, r2, r3 = load_block(row, target)
            r0, r1 = r0 - l0 * u0 - l1 * u2, r1 - l0 * u1 - l1 * u3
            r2, r3 = r2 - l2 * u0 - l3 * u2, r3 - l2 * u1 - l3 * u3
            store(row, target, (r0, r1, r2, r3))

    for up in range(upper_start[i], upper_start[i + ONE]):
        source = translate(place, upper_column[up])
        earlier = load_own_block(was_own, own, shared, first_upper + up)
        store(own, first_upper + up, choose(lanes, load_block(row, source), earlier))
        store(row, source, ZERO_BLOCK)

    r0, r1, r2, r3 = load_block(row, translate(place, i))
    store(row, translate(place, i), ZERO_BLOCK)
    singular = abs(r0 * r3 - r1 * r2) < SINGULAR_DETERMINANT
    if singular:
        r0, r3 = choose(singular, (r0 + PIVOT_NUDGE, r3 + PIVOT_NUDGE), (r0, r3))
    scale = 1.0 / (r0 * r3 - r1 * r2)
    inverse = r3 * scale, -r1 * scale, -r2 * scale, r0 * scale
    store(own, first_diagonal + i, choose(lanes, inverse, load_own_block(was_own, own, shared, first_diagonal + i)))
    is_own[i] = True


@kernel
def solve(pattern: Pattern, factors: Factors, x: Array) -> None:
    """Overwrite the right-hand side `x`, which has a pair in each row, with the solution of `L U x = x`."""
    shared, own, is_own = factors.shared, factors.own, factors.is_own
    lower_start, lower_column = pattern.lower_start, pattern.lower_column
    upper_start, upper_column = pattern.upper_start, pattern.upper_column
    size, first_upper = np.uint64(len(x)), np.uint64(len(upper_column))
    first_diagonal = first_upper + first_upper
    for i in range(size):
        x0, x1 = load_pair(x, i)
        is_row_own = is_own[i]
        for at in range(lower_start[i], lower_start[i + ONE]):
            a, b, c, d = load_own_block(is_row_own, own, shared, at)
            known0, known1 = load_pair(x, lower_column[at])
            x0, x1 = x0 - (a * known0 + b * known1), x1 - (c * known0 + d * known1)
        store(x, i, (x0, x1))
    for from_end in range(size):
        k = size - ONE - from_end
        x0, x1 = load_pair(x, k)
        is_row_own = is_own[k]
        for at in range(upper_start[k], upper_start[k + ONE]):
            a, b, c, d = load_own_block(is_row_own, own, shared, first_upper + at)
            known0, known1 = load_pair(x, upper_column[at])
            x0, x1 = x0 - (a * known0 + b * known1), x1 - (c * known0 + d * known1)
        a, b, c, d = load_own_block(is_row_own, own, shared, first_diagonal + k)
        store(x, k, (a * x0 + b * x1, c * x0 + d * x1))


@kernel
def solve_transposed(pattern: Pattern, factors: Factors, x: Array) -> None:
    """Overwrite the (n, 2) array `x` with the solution of the transposed system. The factors must not be derived."""
    blocks, first_upper = factors.shared, len(pattern.upper_column)
    for i in range(len(x)):
        a, b, c, d = load_block(blocks, 2 * first_upper + i)
        x0, x1 = load_pair(x, i)
        x0, x1 = a * x0 + c * x1, b * x0 + d * x1
        store(x, i, (x0, x1))
        for at in range(pattern.upper_start[i], pattern.upper_start[i + 1]):
            a, b, c, d = load_block(blocks, first_upper + at)
            later0, later1 = load_pair(x, pattern.upper_column[at])
            store(x, pattern.upper_column[at], (later0 - (a * x0 + c * x1), later1 - (b * x0 + d * x1)))
    for i in range(len(x) - 1, -1, -1):
        x0, x1 = load_pair(x, i)
        for at in range(pattern.lower_start[i], pattern.lower_start[i + 1]):
            a, b, c, d = load_block(blocks, at)
            earlier0, earlier1 = load_pair(x, pattern.lower_column[at])
            store(x, pattern.lower_column[at], (earlier0 - (a * x0 + c * x1), earlier1 - (b * x0 + d * x1)))


@kernel
def ancestors(pattern: Pattern, chosen: Array) -> Array:
    """Return the `chosen` rows and all above them in the elimination tree, and mark those in `chosen` too."""
    for i in range(len(chosen)):
        if chosen[i] and pattern.upper_start[i] < pattern.upper_start[i + 1]:
            chosen[pattern.upper_column[pattern.upper_start[i]]] = True
    return np.flatnonzero(chosen)


@kernel
def solve_among(pattern: Pattern, factors: Factors, rows: Array, x: Array) -> None:
    """Solve for many right-hand sides that are zero outside `rows`, and only for the unknowns in those rows.

    `rows` come from `ancestors`, and `x` has the shape (rows, 2, right-hand sides). The factors must not be derived.
    """
    blocks, first_upper = factors.shared, len(pattern.upper_column)
    place = np.full(len(pattern.diagonal), -1)
    for position in range(len(rows)):
        i = rows[position]
        place[i] = position
        for at in range(pattern.lower_start[i], pattern.lower_start[i + 1]):
            if place[pattern.lower_column[at]] >= 0:
                _subtract_product(x[position], blocks[at], x[place[pattern.lower_column[at]]])
    for position in range(len(rows) - 1, -1, -1):
        i = rows[position]
        for at in range(pattern.upper_start[i], pattern.upper_start[i + 1]):
            _subtract_product(x[position], blocks[first_upper + at], x[place[pattern.upper_column[at]]])
        a, b, c, d = load_block(blocks, 2 * first_upper + i)
        for k in range(x.shape[2]):
            x0, x1 = x[position, 0, k], x[position, 1, k]
            x[position, 0, k] = a * x0 + b * x1
            x[position, 1, k] = c * x0 + d * x1


@inner_kernel
def _subtract_product(target: Array, block: Array, source: Array) -> None:
    a, b, c, d = block[0], block[1], block[2], block[3]
    for k in range(target.shape[1]):
        target[0, k] -= a * source[0, k] + b * source[1, k]
        target[1, k] -= c * source[0, k] + d * source[1, k]
