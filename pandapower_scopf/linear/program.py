"""Build a linear or mixed-integer program from arrays of variables and rows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.security import highs
from pandapower_scopf.tuning import decisions as tuning

Numbers = Array | float
Term = tuple[Numbers, Array]  # factors, and the variables that they multiply


class LinearProgram:
    """Minimises `cost @ x`, with `rows @ x <= most`. The arguments of each method broadcast against each other."""

    def __init__(self) -> None:
        self._n_variables = self._n_rows = 0
        self._variables: list[Array] = []  # blocks of lower bounds, upper bounds, and whether each is whole
        self._most: list[Array] = [np.zeros(0)]
        self._entries: list[Array] = [np.zeros((3, 0))]  # blocks of rows, variables and factors
        self._costs: list[Array] = [np.zeros((2, 0))]  # blocks of variables and prices

    def add_variables(self, lower: Numbers, upper: Numbers, is_whole: bool = False) -> Array:
        """Add variables with these bounds, and return their numbers in the same shape."""
        shape = np.broadcast(lower, upper).shape
        self._variables.append(_stack(lower, upper, is_whole))
        first, self._n_variables = self._n_variables, self._n_variables + int(np.prod(shape))
        return np.arange(first, self._n_variables).reshape(shape)

    def add_rows(self, most: Numbers, *terms: Term) -> Array:
        """Add a row `sum(factor * variable) <= most` for each element of the arrays, and return their numbers."""
        shape = np.broadcast(most, *(variables for _, variables in terms)).shape
        self._most.append(np.broadcast_to(most, shape).ravel())
        first, self._n_rows = self._n_rows, self._n_rows + int(np.prod(shape))
        rows = np.arange(first, self._n_rows).reshape(shape)
        for factors, variables in terms:
            self.add_terms(rows, factors, variables)
        return rows

    def add_terms(self, rows: Array, factors: Numbers, variables: Array) -> None:
        self._entries.append(_stack(rows, variables, factors))

    def add_cost(self, prices: Numbers, variables: Array) -> None:
        self._costs.append(_stack(variables, prices))

    def add_slacks(self, rows: Array, prices: Numbers) -> Array:
        """Let these rows be exceeded at a price, and return the variables that tell by how much."""
        slacks = self.add_variables(np.zeros(np.shape(rows)), np.inf)
        self.add_terms(rows, -1.0, slacks)
        self.add_cost(prices, slacks)
        return slacks

    def minimise(self, options: Mapping[str, float] | None = None) -> Array | None:
        """Return the best `x`, or None if HiGHS finds none."""
        lower, upper, is_whole = np.hstack(self._variables)
        return highs.minimise(*self._assemble(), lower, upper, is_whole, bool(is_whole.any()), options)

    def minimise_by_rounding(self, options: Mapping[str, float]) -> Array | None:
        """Return a good `x` among the roundings of the linear relaxation. Only if there is none is all searched.

        HiGHS finds the best rounding, as in Berthold's RENS (2014). In a very large program, even that is too slow.
        """
        program, (lower, upper, is_whole) = self._assemble(), np.hstack(self._variables)
        if self._n_rows > tuning.MOST_ROWS_TO_BRANCH:
            rounded = highs.dive(*program, lower, upper, is_whole)
        elif (relaxed := highs.minimise(*program, lower, upper, np.zeros_like(is_whole), False)) is not None:
            near = np.where(is_whole, [np.floor(relaxed.round(6)), np.ceil(relaxed.round(6))], [lower, upper])
            rounded = highs.minimise(*program, near[0], near[1], is_whole, True, options)
        else:
            return None
        return self.minimise(options) if rounded is None else rounded

    def _assemble(self) -> tuple[Array, sparse.csc_array, Array]:
        """Return `cost`, `rows` and `most`."""
        rows, variables, factors = np.hstack(self._entries)
        matrix = sparse.csc_array(
            (factors, (rows.astype(np.int32), variables.astype(np.int32))), (self._n_rows, self._n_variables)
        )
        matrix.eliminate_zeros()
        priced, prices = np.hstack(self._costs)
        cost = np.bincount(priced.astype(np.int64), prices, self._n_variables).astype(float)
        return cost, matrix, np.concatenate(self._most).astype(float)


def _stack(*columns: Numbers) -> Array:
    return np.array([column.ravel() for column in np.broadcast_arrays(*columns)], float)
