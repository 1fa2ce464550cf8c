"""LDL factors with fixed 2x2 pivots, in dense panels of columns that share their pattern.

A *row* or *column* here is a pair of the matrix's own, and an entry is their 2x2 *block*. The states of a SCOPF fill
parts of its factors in, and there a whole panel at a time is many times as fast as one column.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.compiled import inlined_kernel, kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.nlp.solver.blocks import store_product, subtract_products
from pandapower_scopf.powerflow.block_lu import ONE, factor_pattern

WIDEST = 24  # columns of a panel. Its top then fits into the fastest cache
PADDING = 0.15  # the share of a panel that may be zeros


class Panels(NamedTuple):
    """Each holds its own columns' rows and then those below, row by row."""

    first_column: Array
    first_row: Array  # in `rows`
    rows: Array
    first_block: Array
    of_column: Array


class Factors:
    """For symmetric matrices whose numbers are at (`one`, `other`) and at the mirror image of that.

    Numbers at the same place add up. The places `2 k` and `2 k + 1` are pair `k`, and the pairs are eliminated in the
    given `order`.
    """

    def __init__(self, order: Array, one: Array, other: Array) -> None:
        self._order, size = order.astype(np.uint32), len(order)
        rank = np.empty((size, 2), np.int64)
        rank[order] = np.arange(2 * size).reshape(-1, 2)
        one, other = rank.ravel()[one], rank.ravel()[other]
        panels = Panels(*_group_into_panels(*factor_pattern(one // 2, other // 2, size)))
        self._places = _find_places(panels, one, other)
        self._panels = Panels(*(part if part is panels.rows else part.view(np.uint64) for part in panels))
        self._blocks = np.empty((self._panels.first_block[-1], 4))
        self._pivots, self._inverses = np.empty((2, size, 4))

    def update(self, values: Array) -> int | None:
        """Factor the matrix with these numbers. Return how many negative eigenvalues it has, or None if that fails."""
        _factor(self._panels, self._places, values, self._blocks, self._pivots, self._inverses)
        return _count_negative_eigenvalues(self._inverses)

    def solve(self, rhs: Array) -> Array:
        return _solve(self._panels, self._blocks, self._inverses, self._order, rhs.reshape(-1, 2)).ravel()


@kernel
def _group_into_panels(start: Array, below: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Group the factor's columns into panels.

    A column joins the panel before it if it is the first row below that, so that its pattern holds the panel's.
    """
    size = len(start) - 1
    first_column, of_column = np.empty(size + 1, np.int64), np.empty(size, np.int64)
    count = width = entries = 0
    for column in range(size):
        own = start[column + 1] - start[column]
        follows = column > 0 and start[column] > start[column - 1] and below[start[column - 1]] == column
        padded = (width + 1) * own + width * (width + 1) // 2
        if not (follows and width < WIDEST and entries + own >= (1 - PADDING) * padded):
            first_column[count], count, width, entries = column, count + 1, 0, 0
        of_column[column], width, entries = count - 1, width + 1, entries + own
    first_column[count] = size
    first_row, first_block = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    for panel in range(count):
        end = first_column[panel + 1]
        width = end - first_column[panel]
        first_row[panel + 1] = first_row[panel] + width + start[end] - start[end - 1]
        first_block[panel + 1] = first_block[panel] + width * (first_row[panel + 1] - first_row[panel])
    rows, at = np.empty(first_row[count], np.uint32), 0
    for panel in range(count):
        end = first_column[panel + 1]
        for column in range(first_column[panel], end):
            rows[at], at = column, at + 1
        for entry in range(start[end - 1], start[end]):
            rows[at], at = below[entry], at + 1
    return first_column[: count + 1].copy(), first_row, rows, first_block, of_column


@kernel
def _find_places(panels: Panels, one: Array, other: Array) -> Array:
    """Find where each number of the matrix stands among those of the panels' blocks."""
    places = np.empty(len(one), np.uint32)
    for k in range(len(one)):
        row, column = max(one[k], other[k]), min(one[k], other[k])
        panel = panels.of_column[column // 2]
        low, high = panels.first_row[panel], panels.first_row[panel + 1]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if panels.rows[middle] <= row // 2 else (low, middle)
        first, width = panels.first_column[panel], panels.first_column[panel + 1] - panels.first_column[panel]
        block = panels.first_block[panel] + (low - panels.first_row[panel]) * width + column // 2 - first
        places[k] = 4 * block + 2 * (row % 2) + column % 2
    return places


@kernel
def _factor(panels: Panels, places: Array, values: Array, blocks: Array, pivots: Array, inverses: Array) -> None:
    """Factor the matrix, left-looking: each finished panel waits in the list of the next one that it has to update.

    Most panels are tiny, so there are no slices here: counting their references would take longer than the work.
    """
    first_column, first_row, rows, first_block, of_column = panels
    numbers = blocks.reshape(-1)
    numbers[:] = 0.0
    for k in range(len(places)):
        numbers[places[k]] += values[k]
    count = len(first_column) - 1
    waiting, following, reached = np.full(count, -1), np.empty(count, np.int64), np.empty(count, np.uint64)
    row_start = np.empty(len(of_column), np.uint64)  # in the present panel, as if it began with column 0
    scaled = np.empty((WIDEST * WIDEST, 4))  # some rows of L, times D
    for panel in range(count):
        first, end, start = first_column[panel], first_column[panel + 1], first_block[panel]
        n_rows, n_columns = first_row[panel + 1] - first_row[panel], end - first
        for i in range(n_rows):
            row_start[rows[first_row[panel] + i]] = start + i * n_columns - first
        while waiting[panel] >= 0:
            source = waiting[panel]
            waiting[panel], top, bottom = following[source], reached[source], first_row[source + 1]
            width, stop = first_column[source + 1] - first_column[source], top
            while stop < bottom and rows[stop] < end:
                stop += ONE
            at = first_block[source] + (top - first_row[source]) * width
            for j in range(stop - top):
                for k in range(width):
                    store_product(scaled, j * width + k, blocks, at + j * width + k, pivots, first_column[source] + k)
            for i in range(bottom - top):
                target = row_start[rows[top + i]]
                for j in range(min(i + ONE, stop - top)):
                    subtract_products(blocks, target + rows[top + j], blocks, at + i * width, scaled, j * width, width)
            if stop < bottom:
                later = of_column[rows[stop]]
                reached[source], following[source], waiting[later] = stop, waiting[later], source

        for i in range(n_columns):
            for j in range(i):
                at = i * n_columns + j
                subtract_products(blocks, start + at, blocks, start + i * n_columns, scaled, j * n_columns, j)
                store_product(blocks, start + at, blocks, start + at, inverses, first + j)
                store_product(scaled, at, blocks, start + at, pivots, first + j)
            subtract_products(
                blocks, start + i * n_columns + i, blocks, start + i * n_columns, scaled, i * n_columns, i
            )
            _invert_pivot(blocks, start + i * n_columns + i, pivots, inverses, first + i)
        for j in range(n_columns):
            for i in range(n_columns, n_rows):
                at = start + i * n_columns
                subtract_products(blocks, at + j, blocks, at, scaled, j * n_columns, j)
                store_product(blocks, at + j, blocks, at + j, inverses, first + j)
        if n_rows > n_columns:
            below = first_row[panel] + n_columns
            later = of_column[rows[below]]
            reached[panel], following[panel], waiting[later] = below, waiting[later], panel


@inlined_kernel
def _invert_pivot(blocks: Array, at: int, pivots: Array, inverses: Array, column: int) -> None:
    """Take the lower triangle of a block as the column's pivot, and invert that."""
    a, b, c = blocks[at, 0], blocks[at, 2], blocks[at, 3]
    scale = 1.0 / (a * c - b * b)
    pivots[column, 0], pivots[column, 1], pivots[column, 2], pivots[column, 3] = a, b, b, c
    inverses[column, 0], inverses[column, 3] = c * scale, a * scale
    inverses[column, 1] = inverses[column, 2] = -b * scale


@kernel
def _count_negative_eigenvalues(blocks: Array) -> int | None:
    """Count them over all symmetric blocks. Return None if some block is not finite."""
    count = 0
    for k in range(len(blocks)):
        determinant = blocks[k, 0] * blocks[k, 3] - blocks[k, 1] ** 2
        if not np.isfinite(determinant):
            return None
        count += 1 if determinant < 0 else 2 * (blocks[k, 0] < 0)
    return count


@kernel
def _solve(panels: Panels, blocks: Array, inverses: Array, order: Array, rhs: Array) -> Array:
    """Solve `L D L^T x = rhs` by forward and back substitution. Both have a pair in each row."""
    first_column, first_row, rows, first_block, _ = panels
    x, out = np.empty_like(rhs), np.empty_like(rhs)
    for i in range(len(x)):
        x[i, 0], x[i, 1] = rhs[order[i], 0], rhs[order[i], 1]
    for panel in range(len(first_column) - 1):
        first, top, start = first_column[panel], first_row[panel], first_block[panel]
        width = first_column[panel + 1] - first
        for i in range(ONE, first_row[panel + 1] - top):
            row = rows[top + i]
            upper, lower = x[row, 0], x[row, 1]
            for k in range(min(i, width)):
                at, known = start + i * width + k, first + k
                upper -= blocks[at, 0] * x[known, 0] + blocks[at, 1] * x[known, 1]
                lower -= blocks[at, 2] * x[known, 0] + blocks[at, 3] * x[known, 1]
            x[row, 0], x[row, 1] = upper, lower
    for panel in range(len(first_column) - 2, -1, -1):
        first, top, start = first_column[panel], first_row[panel], first_block[panel]
        width, n_rows = first_column[panel + 1] - first, first_row[panel + 1] - top
        for from_end in range(width):
            k = width - ONE - from_end
            column = first + k
            upper = inverses[column, 0] * x[column, 0] + inverses[column, 1] * x[column, 1]
            lower = inverses[column, 2] * x[column, 0] + inverses[column, 3] * x[column, 1]
            for i in range(k + ONE, n_rows):
                at, known = start + i * width + k, rows[top + i]
                upper -= blocks[at, 0] * x[known, 0] + blocks[at, 2] * x[known, 1]
                lower -= blocks[at, 1] * x[known, 0] + blocks[at, 3] * x[known, 1]
            x[column, 0], x[column, 1] = upper, lower
            out[order[column], 0], out[order[column], 1] = upper, lower
    return out
