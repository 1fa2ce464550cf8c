"""Ipopt's KKT systems by LDL factors whose pivots are chosen once, which is many times as fast on them as MUMPS.

Each pivot is a constraint with a variable. A tiny shift of the diagonal keeps the factors finite where the matrix is
singular, and each solution is checked and refined on the true matrix.
"""

from __future__ import annotations

import numpy as np

from pandapower_scopf.compiled import kernel
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.nlp.solver.pairing import Pivots, order_pairs, place_in_pairs
from pandapower_scopf.nlp.solver.supernodal import Factors

PRIMAL_SHIFT = 1e-10
DUAL_SHIFTS = (1e-16, 1e-12, 1e-8)  # tried in turn. A large one holds large multipliers back, and Ipopt then crawls
# Residuals are relative to the right-hand side plus the solution, as in Ipopt.
WANTED_RESIDUAL = 1e-8
WORST_RESIDUAL = 1e-3  # Ipopt's line search copes with a few such steps, and it judges the end by true residuals
# That of the constraints is also held to shares of their own right-hand side and of the step.
CONSTRAINT_SHARE, STEP_SHARE, NEGLIGIBLE = 0.01, 1e-9, 1e-11
MAX_REFINEMENTS = 20
MOST_SPOILT = 8  # factorisations in a row
UNMET, MOST_UNMET = 10.0, 5  # times the wanted residual, and how many solutions in a row may leave that


class Unsure(ArithmeticError):
    """The factors cannot be trusted, so MUMPS must take over."""


class KktSolver:
    """For symmetric matrices on one pattern, given as one triangle, with the variables before the constraints."""

    def __init__(self, size: int, rows: Array, columns: Array, pivots: Pivots) -> None:
        self._n_dual = len(pivots.partner)
        self._n_primal = size - self._n_dual
        self._rows, self._columns = rows.astype(np.uint32), columns.astype(np.uint32)
        self._place, n_pairs = place_in_pairs(pivots, self._n_primal)
        self._diagonal = np.ones(2 * n_pairs)  # is added to the matrix. A gap keeps its 1
        self._diagonal[self._place[: self._n_primal]] = PRIMAL_SHIFT
        one, other = (np.append(self._place[index], np.arange(2 * n_pairs)) for index in (rows, columns))
        self._factors = Factors(order_pairs(pivots, n_pairs, one // 2, other // 2), one, other)
        self._n_unmet = self._n_negative = self._n_spoilt = 0
        self._mismatch = 0.0  # of the constraints. A centring step has none, and is added to the step before it

    def factor(self, values: Array) -> int:
        """Factor the matrix with these entries, and return the number of its negative eigenvalues."""
        self._values = np.concatenate([values, self._diagonal])
        self._untried_shifts = list(DUAL_SHIFTS)
        try:
            self._n_negative, self._mismatch, self._n_spoilt = self._factor_with_next_shift(), 0.0, 0
        except Unsure:
            if (n_spoilt := self._n_spoilt + 1) > MOST_SPOILT:
                raise
            # Told of negative curvature, Ipopt adds to the diagonal, which lifts the pivots that rounding has spoilt.
            self._n_negative, self._n_spoilt = self._n_dual + 1, n_spoilt
        return self._n_negative

    def solve(self, rhs: Array) -> Array:
        """Solve with the factored matrix. If rounding has spoilt the factors, factor again with a larger shift."""
        while True:
            x, error = self._solve_and_refine(rhs)
            if error <= WORST_RESIDUAL and self._n_unmet <= MOST_UNMET:
                return x
            if not self._untried_shifts or self._factor_with_next_shift() != self._n_negative:
                raise Unsure(f"a residual of {error:.0e} remains")

    def _factor_with_next_shift(self) -> int:
        """Factor with the least untried shift that gives a possible inertia. Count the negative eigenvalues."""
        while self._untried_shifts:
            self._values[len(self._rows) :][self._place[self._n_primal :]] = -self._untried_shifts.pop(0)
            n_negative = self._factors.update(self._values)
            # The constraints' block is negative definite, so only rounding can give fewer than that.
            if n_negative is not None and n_negative >= self._n_dual:
                return n_negative
        raise Unsure("the inertia is impossible")

    def _solve_by_factors(self, rhs: Array) -> Array:
        in_pairs = np.zeros(len(self._diagonal))
        in_pairs[self._place] = rhs
        return self._factors.solve(in_pairs)[self._place]

    def _solve_and_refine(self, rhs: Array) -> tuple[Array, float]:
        """Solve by generalised conjugate residuals, preconditioned by the factors. Return `x` and its residual."""
        if not (rhs_size := _largest(rhs)):
            return rhs, 0.0
        x = self._solve_by_factors(rhs)
        residual = rhs - self._multiply(x)
        scale, n_primal = rhs_size + min(_largest(x), 1e6 * rhs_size), self._n_primal
        self._mismatch = _largest(rhs[n_primal:]) or self._mismatch
        wanted = scale * WANTED_RESIDUAL
        weight = np.full(len(x), 1 / wanted)
        # Large multipliers swell that scale, and a step would pass that leaves the constraints as violated as they are.
        of_constraints = CONSTRAINT_SHARE * self._mismatch + STEP_SHARE * _largest(x[:n_primal])
        weight[n_primal:] = 1 / min(of_constraints + NEGLIGIBLE, wanted)
        weighted, directions = weight * residual, list[tuple[Array, Array]]()
        while _largest(weighted) > 1 and len(directions) < MAX_REFINEMENTS:
            step = self._solve_by_factors(weighted / weight)
            image = weight * self._multiply(step)
            for earlier_step, earlier_image in directions:
                overlap = earlier_image @ image
                step -= overlap * earlier_step
                image -= overlap * earlier_image
            length = np.sqrt(image @ image)
            directions.append((step / length, image / length))
            stride = (image @ weighted) / length**2
            x += stride * step
            weighted -= stride * image
        # After many steps the running residual has drifted from the true one.
        residual = rhs - self._multiply(x) if len(directions) > 2 else weighted / weight
        self._n_unmet = self._n_unmet + 1 if _largest(weight * residual) > UNMET else 0
        return x, _largest(residual) / scale

    def _multiply(self, x: Array) -> Array:
        return _multiply_symmetric(self._rows, self._columns, self._values, x)


@kernel
def _multiply_symmetric(rows: Array, columns: Array, values: Array, x: Array) -> Array:
    product = np.zeros(len(x))
    for k in range(len(rows)):
        product[rows[k]] += values[k] * x[columns[k]]
        if rows[k] != columns[k]:
            product[columns[k]] += values[k] * x[rows[k]]
    return product


def _largest(values: Array) -> float:
    return np.abs(values).max(initial=0.0)
