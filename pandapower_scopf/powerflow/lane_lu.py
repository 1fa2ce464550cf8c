"""`block_lu` for several power flows at once, one in each SIMD lane.

Memory bandwidth sets the pace. So the lanes share one factorisation but for the rows that some lane has renewed, and
the factors, which only steer the iteration on the exact mismatch, are in single precision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.compiled import inner_kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.powerflow.block_lu import Factors, Pattern
from pandapower_scopf.powerflow.lane_power import HAS_P, HAS_Q, LaneGrid
from pandapower_scopf.powerflow.simd import choose, lane_array, load, load_block, single, store_block


class LaneFactors(NamedTuple):
    """The blocks of L, then those of U, then the inverses of the diagonal ones."""

    shared: Array
    own: Array
    is_own: Array  # by row
    row: Array  # scratch: the row being factored
    place: Array  # scratch: by column, where it is in `row`


def lane_factors(pattern: Pattern, factors: Factors) -> LaneFactors:
    shared = np.concatenate(factors[:3]).astype(np.float32)
    size = len(factors.row)
    longest = int((np.diff(pattern.lower_start) + np.diff(pattern.upper_start)).max()) + 1
    own, row = lane_array(len(shared), 4, np.float32), lane_array(longest, 4, np.float32)
    return LaneFactors(shared, own, np.zeros(size, bool), row, np.zeros(size, np.uint32))


@inner_kernel
def factor(pattern: Pattern, grid: LaneGrid, factors: LaneFactors, stale: Array, due: int) -> bool:
    """As `newton.factor`, in the lanes that are `due` and in a row's `stale` set. Returns whether there were any."""
    row_start, column, lower_start, lower_column, upper_start, upper_column, _ = pattern
    v, y, y_slot, own_y, _, node_slot, own_nodes, _ = grid
    shared, own, is_own, row, place = factors
    one, first_upper = np.uint64(1), np.uint64(len(lower_column))
    first_diagonal, zero, renewed = first_upper + first_upper, single(0.0), False
    for i in range(np.uint64(len(stale))):
        lanes = stale[i] & due
        if not lanes:
            continue
        stale[i], renewed = stale[i] ^ lanes, True
        lower, upper = np.uint64(lower_start[i]), np.uint64(upper_start[i])
        n_lower, n_upper = lower_start[i + one] - lower, upper_start[i + one] - upper
        length = n_lower + n_upper
        if n_upper:
            stale[upper_column[upper]] |= lanes
        for at in range(length):
            place[lower_column[lower + at] if at < n_lower else upper_column[upper + at - n_lower]] = at
            store_block(row, at, (zero, zero, zero, zero))
        place[i] = length

        e, f, p_total, q_total = single(load(v, i, 0)), single(load(v, i, 1)), zero, zero
        has_p, has_q = single(load(own_nodes, node_slot[i], HAS_P)), single(load(own_nodes, node_slot[i], HAS_Q))
        for at in range(row_start[i], row_start[i + one]):
            if y_slot[at]:
                g, b = single(load(own_y, y_slot[at], 0)), single(load(own_y, y_slot[at], 1))
            else:
                g, b = single(y[at, 0]), single(y[at, 1])
            e_j, f_j = single(load(v, column[at], 0)), single(load(v, column[at], 1))
            re, im = g * e_j - b * f_j, g * f_j + b * e_j
            p, q = e * re + f * im, f * re - e * im
            p_total, q_total = p_total + p, q_total + q
            store_block(row, place[column[at]], (q * has_p, p * has_p, zero - p * has_q, q * has_q))
        r0, r1, r2, r3 = load_block(row, length)
        r0, r3 = r0 - q_total * has_p + (1.0 - has_p), r3 + q_total * has_q + (1.0 - has_q)
        store_block(row, length, (r0, r1 + p_total * has_p, r2 + p_total * has_q, r3))

        for at in range(n_lower):
            k = lower_column[lower + at]
            r0, r1, r2, r3 = load_block(row, at)
            u0, u1, u2, u3 = (
                load_block(own, first_diagonal + k) if is_own[k] else load_block(shared, first_diagonal + k)
            )
            l0, l1, l2, l3 = r0 * u0 + r1 * u2, r0 * u1 + r1 * u3, r2 * u0 + r3 * u2, r2 * u1 + r3 * u3
            store_block(row, at, (l0, l1, l2, l3))
            for up in range(upper_start[k], upper_start[k + one]):
                u0, u1, u2, u3 = (
                    load_block(own, first_upper + up) if is_own[k] else load_block(shared, first_upper + up)
                )
                target = place[upper_column[up]]
                r0, r1, r2, r3 = load_block(row, target)
                r0, r1 = r0 - (l0 * u0 + l1 * u2), r1 - (l0 * u1 + l1 * u3)
                store_block(row, target, (r0, r1, r2 - (l2 * u0 + l3 * u2), r3 - (l2 * u1 + l3 * u3)))
        r0, r1, r2, r3 = load_block(row, length)
        scale = 1.0 / (r0 * r3 - r1 * r2)
        store_block(row, length, (r3 * scale, zero - r1 * scale, zero - r2 * scale, r0 * scale))

        for at in range(length + one):
            to = lower + at if at < n_lower else first_upper + upper + at - n_lower
            to = first_diagonal + i if at == length else to
            u0, u1, u2, u3 = load_block(own, to) if is_own[i] else load_block(shared, to)
            r0, r1, r2, r3 = load_block(row, at)
            r0, r1, r2, r3 = choose(lanes, r0, u0), choose(lanes, r1, u1), choose(lanes, r2, u2), choose(lanes, r3, u3)
            store_block(own, to, (r0, r1, r2, r3))
        is_own[i] = True
    return renewed


@inner_kernel
def solve(pattern: Pattern, factors: LaneFactors, x: Array) -> None:
    """Overwrite the right-hand sides `x` with the solutions."""
    _, _, lower_start, lower_column, upper_start, upper_column, _ = pattern
    shared, own, is_own, _, _ = factors
    size, one, first_upper = np.uint64(len(x)), np.uint64(1), np.uint64(len(lower_column))
    for i in range(size):
        x0, x1, owned = load(x, i, 0), load(x, i, 1), is_own[i]
        for at in range(lower_start[i], lower_start[i + one]):
            a, b, c, d = load_block(own, at) if owned else load_block(shared, at)
            k0, k1 = load(x, lower_column[at], 0), load(x, lower_column[at], 1)
            x0, x1 = x0 - (a * k0 + b * k1), x1 - (c * k0 + d * k1)
        store_block(x, i, (x0, x1))
    for back in range(size):
        i = size - one - back  # type: ignore[assignment]  # numba keeps it unsigned
        x0, x1, owned = load(x, i, 0), load(x, i, 1), is_own[i]
        for at in range(upper_start[i], upper_start[i + one]):
            a, b, c, d = load_block(own, first_upper + at) if owned else load_block(shared, first_upper + at)
            k0, k1 = load(x, upper_column[at], 0), load(x, upper_column[at], 1)
            x0, x1 = x0 - (a * k0 + b * k1), x1 - (c * k0 + d * k1)
        diagonal = first_upper + first_upper + i
        a, b, c, d = load_block(own, diagonal) if owned else load_block(shared, diagonal)
        store_block(x, i, (a * x0 + b * x1, c * x0 + d * x1))
