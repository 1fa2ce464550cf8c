"""LDL factors without pivoting, in dense panels of columns that share their pattern. QDLDL finds the order.

The states of a SCOPF fill parts of its factors in, and there BLAS is many times as fast as one entry at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_scopf.compiled import inner_kernel, kernel
from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of
from pandapower_scopf.powerflow.block_lu import factor_pattern

WIDEST = 32  # columns of a panel. Within one there is no BLAS
PADDING = 0.15  # the share of a panel that may be zeros
WORTH_BLAS = 1500  # multiplications of one update
STRIP = np.uint64(128)  # rows of a panel that fit the fastest cache
ONE = np.uint64(1)  # unsigned indices need no check for a count from the end


class Panels(NamedTuple):
    """Each holds its own columns' rows and then those below, row by row."""

    first_column: Array
    first_row: Array  # in `rows`
    rows: Array
    first_value: Array
    of_column: Array


class Factors:
    """For symmetric matrices on the pattern of `upper`, which is one triangle with the whole diagonal.

    The columns `last` are eliminated after all others, in the order given.
    """

    def __init__(self, upper: sparse.csc_matrix, last: Array = NO_INDICES) -> None:
        size, columns = upper.shape[0], np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
        order = _find_order(upper.indices, columns, last, size)
        self._order, rank = order.astype(np.uint32), np.argsort(order)
        one, other = rank[upper.indices], rank[columns]
        panels = Panels(*_group_into_panels(*factor_pattern(one, other, size)))
        self._places = _find_places(panels, one, other).view(np.uint64)
        self._panels = Panels(*(part if part is panels.rows else part.view(np.uint64) for part in panels))
        self._values, self._pivots = np.empty(self._panels.first_value[-1]), np.empty(size)

    def update(self, values: Array) -> Array:
        """Factor the matrix with these entries, and return the pivots."""
        _factor(self._panels, self._places, values, self._values, self._pivots)
        return self._pivots

    def solve(self, rhs: Array) -> Array:
        return _solve(self._panels, self._values, self._pivots, self._order, rhs)


def _find_order(rows: Array, columns: Array, last: Array, size: int) -> Array:
    """Order the columns by minimum degree, but for the `last`, which tie large blocks into a chain."""
    import qdldl  # not every platform has it

    is_last = mask_of(last, size)
    kept = (rows == columns) | ~(is_last[rows] | is_last[columns])
    start = np.append(0, np.cumsum(np.bincount(columns[kept])))
    identity = sparse.csc_matrix(((rows == columns)[kept].astype(float), rows[kept], start), (size, size))
    order = qdldl.Solver(identity, upper=True).factors()[2]  # it leaks all its memory on a singular matrix
    return np.concatenate([order[~is_last[order]], last])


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
    first_row, first_value = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    for panel in range(count):
        end = first_column[panel + 1]
        width = end - first_column[panel]
        first_row[panel + 1] = first_row[panel] + width + start[end] - start[end - 1]
        first_value[panel + 1] = first_value[panel] + width * (first_row[panel + 1] - first_row[panel])
    rows, at = np.empty(first_row[count], np.uint32), 0
    for panel in range(count):
        end = first_column[panel + 1]
        for column in range(first_column[panel], end):
            rows[at], at = column, at + 1
        for entry in range(start[end - 1], start[end]):
            rows[at], at = below[entry], at + 1
    return first_column[: count + 1].copy(), first_row, rows, first_value, of_column


@kernel
def _find_places(panels: Panels, one: Array, other: Array) -> Array:
    """Find where each entry of the matrix stands among the panels' values."""
    places = np.empty(len(one), np.int64)
    for k in range(len(one)):
        row, column = max(one[k], other[k]), min(one[k], other[k])
        panel = panels.of_column[column]
        low, high = panels.first_row[panel], panels.first_row[panel + 1]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if panels.rows[middle] <= row else (low, middle)
        first, width = panels.first_column[panel], panels.first_column[panel + 1] - panels.first_column[panel]
        places[k] = panels.first_value[panel] + (low - panels.first_row[panel]) * width + column - first
    return places


@kernel
def _factor(panels: Panels, places: Array, given: Array, values: Array, pivots: Array) -> None:
    """Factor the matrix, left-looking: each finished panel waits in the list of the next one that it has to update.

    Most panels are tiny, so this is one function without slices: counting their references would take longer.
    """
    first_column, first_row, rows, first_value, of_column = panels
    values[:] = 0.0
    for k in range(len(places)):
        values[places[k]] = given[k]
    count = len(first_column) - 1
    waiting, following, reached = np.full(count, -1), np.empty(count, np.int64), np.empty(count, np.uint64)
    place, scaled = np.empty(len(pivots), np.uint64), np.empty(WIDEST * WIDEST)
    strip = np.zeros(WIDEST * STRIP)
    for panel in range(count):
        first, end, start = first_column[panel], first_column[panel + 1], first_value[panel]
        n_rows, own = first_row[panel + 1] - first_row[panel], end - first
        for i in range(n_rows):
            place[rows[first_row[panel] + i]] = start + i * own - first  # it wraps around, until a column is added
        while waiting[panel] >= 0:
            source = waiting[panel]
            waiting[panel], top, bottom = following[source], reached[source], first_row[source + 1]
            width, stop = first_column[source + 1] - first_column[source], top
            while stop < bottom and rows[stop] < end:
                stop += ONE
            at = first_value[source] + (top - first_row[source]) * width
            for j in range(stop - top):
                for k in range(width):
                    scaled[j * width + k] = values[at + j * width + k] * pivots[first_column[source] + k]
            if width > 2 and (bottom - top) * (stop - top) * width >= WORTH_BLAS:
                _subtract(
                    values, at, rows[top:bottom], scaled[: (stop - top) * width].reshape(-1, np.int64(width)), place
                )
            else:
                for i in range(bottom - top):
                    row = place[rows[top + i]]
                    for j in range(min(i + ONE, stop - top)):
                        total = 0.0
                        for k in range(width):
                            total += values[at + i * width + k] * scaled[j * width + k]
                        values[row + rows[top + j]] -= total
            if stop < bottom:
                target = of_column[rows[stop]]
                reached[source], following[source], waiting[target] = stop, waiting[target], source
        # `scaled` gets the transpose of the panel's top, so that each step runs along a row.
        is_large = own > 2 and (n_rows - own) * own * own >= WORTH_BLAS
        for i in range(own if is_large else n_rows):
            row = start + i * own
            for j in range(min(i, own)):
                entry = values[row + j]
                values[row + j] = entry / pivots[first + j]
                if i < own:
                    scaled[j * own + i] = values[row + j]
                for k in range(j + ONE, min(i + ONE, own)):
                    values[row + k] -= entry * scaled[j * own + k]
            if i < own:
                pivots[first + i] = values[row + i]
        if is_large:
            _divide(values, start + own * own, n_rows - own, scaled, pivots[first:end], strip)
        if n_rows > own:
            target = of_column[rows[first_row[panel] + own]]
            reached[panel], following[panel], waiting[target] = first_row[panel] + own, waiting[target], panel


@inner_kernel
def _subtract(values: Array, at: int, rows: Array, scaled: Array, place: Array) -> None:
    """Subtract a finished panel's product with `scaled` from the present panel, through BLAS."""
    block = values[np.int64(at) : np.int64(at) + len(rows) * scaled.shape[1]]
    product = np.dot(block.reshape(len(rows), scaled.shape[1]), scaled.T)
    n_columns = np.uint64(len(scaled))
    are_adjacent = rows[n_columns - ONE] - rows[0] < n_columns
    for i in range(np.uint64(len(rows))):
        row = place[rows[i]]
        if are_adjacent:  # so the processor takes several at once
            row += rows[0]
            for j in range(n_columns):
                values[row + j] -= product[i, j]
        else:
            for j in range(n_columns):
                values[row + rows[j]] -= product[i, j]


@inner_kernel
def _divide(values: Array, at: int, n_rows: int, top: Array, pivots: Array, strip: Array) -> None:
    """Eliminate the rows below a panel's top. They are independent, so a transposed strip of them goes at once."""
    width = np.uint64(len(pivots))
    for first in range(0, n_rows, STRIP):
        start, height = at + np.uint64(first) * width, min(STRIP, n_rows - np.uint64(first))
        for i in range(height):
            for j in range(width):
                strip[j * STRIP + i] = values[start + i * width + j]
        for j in range(width):
            for k in range(j + ONE, width):
                factor = top[j * width + k]
                for i in range(height):
                    strip[k * STRIP + i] -= strip[j * STRIP + i] * factor
        for i in range(height):
            for j in range(width):
                values[start + i * width + j] = strip[j * STRIP + i] / pivots[j]


@kernel
def _solve(panels: Panels, values: Array, pivots: Array, order: Array, rhs: Array) -> Array:
    """Solve `L D L^T x = rhs` by forward substitution, scaling and back substitution."""
    first_column, first_row, rows, first_value, _ = panels
    x, out = np.empty(len(rhs)), np.empty(len(rhs))
    for i in range(len(x)):
        x[i] = rhs[order[i]]
    for panel in range(len(first_column) - 1):
        first, top, at = first_column[panel], first_row[panel], first_value[panel]
        width = first_column[panel + 1] - first
        for i in range(ONE, first_row[panel + 1] - top):
            total = 0.0
            for k in range(min(i, width)):
                total += values[at + i * width + k] * x[first + k]
            x[rows[top + i]] -= total
    for i in range(len(x)):
        x[i] /= pivots[i]
    for panel in range(len(first_column) - 2, -1, -1):
        first, top, at = first_column[panel], first_row[panel], first_value[panel]
        width, n_rows = first_column[panel + 1] - first, first_row[panel + 1] - top
        for back in range(ONE, n_rows):
            i = n_rows - back
            known = x[rows[top + i]]
            for k in range(min(i, width)):
                x[first + k] -= values[at + i * width + k] * known
    for i in range(len(x)):
        out[order[i]] = x[i]
    return out
