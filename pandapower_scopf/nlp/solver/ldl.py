"""Ipopt's KKT systems by LDL factors that never pivot, which is many times as fast on them as MUMPS.

A small shift of the diagonal stands in for pivoting, and a Krylov iteration on the true matrix takes it out again.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.nlp.solver.supernodal import Factors

FIRST_SHIFT, SMALLEST_SHIFT, LARGEST_SHIFT = 1e-13, 1e-16, 1e-10
PRIMAL_SCALE = 1e3  # of a variable's shift
RETRY_FACTOR = 100.0
ROUNDING_WEIGHT = 1e-4  # lean to a small shift: a large one holds large multipliers back, and Ipopt crawls
# Residuals are relative to the right-hand side plus the solution, as in Ipopt.
WANTED_RESIDUAL = 1e-8
EARLY_RESIDUAL, EARLY_MISMATCH = 1e-6, 1e-4  # halves the work far from a solution; near one, Ipopt could cycle
WORST_RESIDUAL = 1e-3  # Ipopt's line search copes with a few such steps, and it judges the end by true residuals
# That of the constraints is also held to shares of their own right-hand side and of the step.
CONSTRAINT_SHARE, STEP_SHARE, NEGLIGIBLE = 0.1, 1e-9, 1e-11
MAX_REFINEMENTS = 20
MOST_SPOILT = 8  # factorisations in a row
UNMET, MOST_UNMET = 10.0, 5  # times the wanted residual, and how many solutions in a row may leave that


class Unsure(ArithmeticError):
    """The factors cannot be trusted, so MUMPS must take over."""


class KktSolver:
    """For symmetric matrices on one pattern, given as one triangle, whose last `n_dual` rows are the constraints."""

    def __init__(self, size: int, n_dual: int, rows: Array, columns: Array, last: Array = NO_INDICES) -> None:
        self._n_dual = n_dual
        each = np.arange(size)
        keys = np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)
        distinct, slots = np.unique(np.concatenate([keys, each * (size + 1)]), return_inverse=True)
        self._slots, self._diagonal = slots[: len(keys)], slots[len(keys) :]
        start = np.append(0, self._diagonal + 1)
        self._upper = sparse.csc_matrix((np.zeros(len(distinct)), distinct % size, start), (size, size))
        self._lower = self._upper.T
        self._scale = np.zeros(0)
        self._factors = Factors(self._upper, last)
        self._n_unmet = self._n_negative = self._n_spoilt = 0
        self._mismatch = 0.0  # of the constraints. A centring step has none, and is added to the step before it
        self._shift = self._next_shift = FIRST_SHIFT

    def factor(self, values: Array) -> int:
        """Factor the matrix with these entries, and return the number of its negative eigenvalues."""
        self._upper.data = self._lower.data = np.bincount(self._slots, values, len(self._upper.data))
        self._upper.data[self._diagonal] /= 2  # each triangle has half of it
        if not len(self._scale):
            self._scale = self._find_shift_scale()
        try:
            self._n_negative, self._mismatch, self._n_spoilt = self._factor_shifted(self._next_shift), 0.0, 0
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
            if self._shift >= LARGEST_SHIFT or self._factor_shifted(self._shift * RETRY_FACTOR) != self._n_negative:
                raise Unsure(f"a residual of {error:.0e} remains")

    def _factor_shifted(self, shift: float) -> int:
        """Factor with this shift or the least larger one that gives a possible inertia. Count the negative pivots."""
        data, half = self._upper.data, self._upper.data[self._diagonal]
        while shift <= LARGEST_SHIFT * RETRY_FACTOR:
            data[self._diagonal] = 2 * half + shift * self._scale
            pivots = self._factors.update(data)
            data[self._diagonal], n_negative = half, int(np.count_nonzero(pivots < 0))
            # The constraints' block is negative definite, so only rounding can give fewer negative pivots than that.
            if n_negative >= self._n_dual and pivots.all() and np.isfinite(pivots).all():
                self._shift = shift
                return n_negative
            shift *= RETRY_FACTOR
        raise Unsure("the inertia is impossible")

    def _solve_and_refine(self, rhs: Array) -> tuple[Array, float]:
        """Solve by generalised conjugate residuals, preconditioned by the factors. Return `x` and its residual."""
        if not (rhs_size := _largest(rhs)):
            return rhs, 0.0
        x = self._factors.solve(rhs)
        residual = rhs - self._multiply(x)
        self._balance_shift(x, residual)
        scale, n_primal = rhs_size + min(_largest(x), 1e6 * rhs_size), len(x) - self._n_dual
        self._mismatch = _largest(rhs[n_primal:]) or self._mismatch
        wanted = scale * (EARLY_RESIDUAL if self._mismatch > EARLY_MISMATCH else WANTED_RESIDUAL)
        weight = np.full(len(x), 1 / wanted)
        # Large multipliers swell that scale, and a step would pass that leaves the constraints as violated as they are.
        of_constraints = CONSTRAINT_SHARE * self._mismatch + STEP_SHARE * _largest(x[:n_primal])
        weight[n_primal:] = 1 / min(of_constraints + NEGLIGIBLE, wanted)
        weighted, directions = weight * residual, list[tuple[Array, Array]]()
        while _largest(weighted) > 1 and len(directions) < MAX_REFINEMENTS:
            step = self._factors.solve(weighted / weight)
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

    def _find_shift_scale(self) -> Array:
        """Return each row's multiple of the shift. A constraint's rounding error is its squared gradient over that."""
        squares, n_primal = self._upper.data**2, len(self._diagonal) - self._n_dual
        squares[self._diagonal] = 0.0
        scale = -np.maximum(np.add.reduceat(squares, self._upper.indptr[:-1]), 1.0)
        scale[:n_primal] = PRIMAL_SCALE
        return scale

    def _balance_shift(self, x: Array, residual: Array) -> None:
        """Choose the next shift so that its own error, which grows with it, comes nearer to that of rounding."""
        by_shift = self._shift * self._scale * x
        ratio = ROUNDING_WEIGHT * _largest(residual - by_shift) / _largest(by_shift)
        change = min(max(ratio**0.25, 0.2), 5.0)
        self._next_shift = min(max(self._shift * change, SMALLEST_SHIFT), LARGEST_SHIFT)

    def _multiply(self, x: Array) -> Array:
        product = self._upper @ x
        product += self._lower @ x
        return product


def _largest(values: Array) -> float:
    return np.abs(values).max(initial=0.0)
