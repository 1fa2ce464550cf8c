"""A `Program` as the callbacks that cyipopt wants, with exact derivatives on a structure computed once."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_scopf.grid.arrays import NO_INDICES, Array, mask_of, sum_by
from pandapower_scopf.nlp.program import NO_ROW, OBJECTIVE, Program
from pandapower_scopf.nlp.solver import power_kernels


class Structure:
    """The distinct (row, column) pairs of several groups of entries, and each entry's slot among them."""

    def __init__(self, groups: list[tuple[Array, Array]], n_columns: int) -> None:
        pairs = [np.broadcast_arrays(rows, columns) for rows, columns in groups]
        valid = [(rows >= 0) & (columns >= 0) for rows, columns in pairs]
        keys = [rows[ok] * n_columns + columns[ok] for (rows, columns), ok in zip(pairs, valid, strict=True)]
        distinct, inverse = np.unique(np.concatenate(keys), return_inverse=True)
        self.rows, self.columns = np.divmod(distinct, n_columns)
        self.size = len(distinct)
        self.slots = [np.full(ok.shape, self.size, np.uint32) for ok in valid]
        parts = np.split(inverse, np.cumsum([len(part) for part in keys[:-1]]))
        for slots, ok, part in zip(self.slots, valid, parts, strict=True):
            slots[ok] = part


class Derivatives:
    """Ipopt sees only the free variables. `also_free` lets constants count as free, for their sensitivities."""

    def __init__(self, program: Program, also_free: Array = NO_INDICES) -> None:
        lower, upper = program.variable_data["lower"], program.variable_data["upper"]
        self.free = np.flatnonzero((lower < upper) | mask_of(also_free, len(lower)))
        self.start = np.clip(program.variable_data["start"], lower, upper)
        self.n_rows = program.row_data.size
        self._column = np.full(len(lower), -1)
        self._column[self.free] = np.arange(len(self.free))

        linear, products, powers = program.linear_terms, program.product_terms, program.power_terms
        terms = linear.where(linear["row"] != NO_ROW)
        self._linear = sparse.csr_array((terms["coefficient"], (terms["row"], terms["x"])), (self.n_rows, len(lower)))
        self._linear.eliminate_zeros()
        self._products = products.where((products["row"] != NO_ROW) & (products["coefficient"] != 0))
        terms = powers.where(((powers["p_row"] != NO_ROW) | (powers["q_row"] != NO_ROW)) & (powers["y"] != 0))
        self._at = np.column_stack([terms[name] for name in ("vm_a", "vm_b", "va_a", "va_b", "tap_pos")])
        self._power_rows = np.column_stack([terms["p_row"], terms["q_row"]])
        self._y = np.column_stack([terms["y"], np.zeros((len(terms["y"]), 2))])
        self._tapped = np.flatnonzero(terms["curve_entry"] >= 0)
        self._tap_scale = terms["y"][self._tapped]
        curve, self._tap_entry = np.divmod(terms["curve_entry"][self._tapped], 4)
        self._curves = [
            (taps, own, curve[own] - first)
            for first, taps in program.tap_curves
            if len(own := np.flatnonzero((curve >= first) & (curve < first + len(taps.branch))))
        ]
        self._angles = np.flatnonzero(mask_of(self._at[:, 2:4], len(lower)))
        self._x, self._turn = np.full(len(lower), np.nan), np.ones(len(lower), complex)
        self._cache: dict[Hashable, Array] = {}

    def full(self, free_values: Array) -> Array:
        """Return all variables, with these values for the free ones."""
        x = self.start.copy()
        x[self.free] = free_values
        return x

    def values(self, x: Array) -> Array:
        """Evaluate the objective and every row at `x`, which holds every variable."""
        self._move_to(x)
        if "values" not in self._cache:
            out = np.append(self._linear @ x, 0.0)
            out += sum_by(self._products["row"], self._product_derivative(0, 0), len(out))
            power_kernels.add_values(x, self._turn, self._at, self._y, self._power_rows, out)
            self._cache["values"] = out[:-1]
        return self._cache["values"]

    def objective(self, free_values: Array) -> float:
        return self.values(self.full(free_values))[OBJECTIVE]

    def constraints(self, free_values: Array) -> Array:
        return self.values(self.full(free_values))[1:]

    def gradient(self, free_values: Array) -> Array:
        first = self._first_constraint_slot
        return sum_by(self._jacobian.columns[:first], self._first_derivatives(free_values)[:first], len(self.free))

    def jacobian(self, free_values: Array) -> Array:
        return self._first_derivatives(free_values)[self._first_constraint_slot :]

    def jacobianstructure(self) -> tuple[Array, Array]:
        first = self._first_constraint_slot
        return self._jacobian.rows[first:] - 1, self._jacobian.columns[first:]

    def hessian(self, free_values: Array, multipliers: Array, objective_factor: float) -> Array:
        """Evaluate the lower triangle of the Lagrangian's Hessian, in the order of `hessianstructure`."""
        self._move_to(self.full(free_values))
        weight = np.concatenate([[objective_factor], multipliers, [0.0]])
        *product_slots, power_slots = self._hessian.slots
        out = np.zeros(self._hessian.size + 1)
        for slots, orders in zip(product_slots, ((2, 0), (1, 1), (0, 2)), strict=True):
            out += sum_by(slots, weight[self._products["row"]] * self._product_derivative(*orders), len(out))
        power_kernels.add_hessian(self._x, self._turn, self._at, self._y, self._power_rows, weight, power_slots, out)
        return out[:-1]

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian.rows, self._hessian.columns

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        """Evaluate the Lagrangian's gradient, which is zero for constants. The first multiplier is the objective's."""
        weighted = self._first_derivatives(x[self.free]) * multipliers[self._jacobian.rows]
        return sum_by(self.free[self._jacobian.columns], weighted, len(x))

    @cached_property
    def _jacobian(self) -> Structure:
        """The pattern of the first derivatives, with the objective's as row 0."""
        linear, products, column = self._linear.tocoo(), self._products, self._column
        groups = [
            (linear.row.astype(np.int64), column[linear.col]),
            (products["row"], column[products["x"]]),
            (products["row"], column[products["y"]]),
            (self._power_rows[:, :, None], column[self._at][:, None, :]),
        ]
        return Structure(groups, max(len(self.free), 1))

    @cached_property
    def _hessian(self) -> Structure:
        x, y = self._column[self._products["x"]], self._column[self._products["y"]]
        at = self._column[self._at]
        pairs = [(x, x), (x, y), (y, y), tuple(at[:, power_kernels.HESSIAN_PAIRS[:, side]] for side in (0, 1))]
        return Structure([(np.maximum(a, b), np.minimum(a, b)) for a, b in pairs], max(len(self.free), 1))

    @cached_property
    def _first_constraint_slot(self) -> int:
        return int(np.searchsorted(self._jacobian.rows, 1))

    @cached_property
    def _linear_derivatives(self) -> Array:
        return sum_by(self._jacobian.slots[0], self._linear.data, self._jacobian.size + 1)

    def _first_derivatives(self, free_values: Array) -> Array:
        """Evaluate the objective's gradient and the rows' Jacobian, as one array on the pattern `_jacobian`."""
        self._move_to(self.full(free_values))
        if "jacobian" not in self._cache:
            _, x_slots, y_slots, power_slots = self._jacobian.slots
            out = self._linear_derivatives.copy()
            out += sum_by(x_slots, self._product_derivative(1, 0), len(out))
            out += sum_by(y_slots, self._product_derivative(0, 1), len(out))
            power_kernels.add_jacobian(self._x, self._turn, self._at, self._y, power_slots, out)
            self._cache["jacobian"] = out[:-1]
        return self._cache["jacobian"]

    def _product_derivative(self, x_order: int, y_order: int) -> Array:
        return self._products["coefficient"] * self._factor("x", x_order) * self._factor("y", y_order)

    def _factor(self, name: str, order: int) -> Array:
        """Evaluate the derivative of this order of each term's `x**x_power`, or of its `y**y_power`."""
        if (name, order) not in self._cache:
            constant, varying, variable, exponent = self._factor_plans[name, order]
            factor = self._cache[name, order] = constant.copy()
            factor[varying] *= self._x[variable] ** exponent
        return self._cache[name, order]

    @cached_property
    def _factor_plans(self) -> dict[tuple[str, int], tuple[Array, Array, Array, Array]]:
        """By factor and order: its constant, and the terms in which a power remains. Powers are slow and rare."""
        plans = {}
        for name in ("x", "y"):
            power, constant = self._products[f"{name}_power"], np.ones(len(self._products["row"]))
            for order in range(3):
                varying = np.flatnonzero(constant * (power - order))
                plans[name, order] = constant, varying, self._products[name][varying], power[varying] - float(order)
                constant = constant * (power - order)
        return plans

    def _move_to(self, x: Array) -> None:
        """Make `x` the present point, with the phasors of its angles and the admittances at its tap positions."""
        if np.array_equal(x, self._x):
            return
        self._x, self._cache = x.copy(), {}
        self._turn[self._angles] = np.exp(1j * x[self._angles])
        for taps, own, curve in self._curves:
            terms, entry = self._tapped[own], (np.arange(len(own)), self._tap_entry[own])
            for order, y in enumerate(taps.curves(curve, x[self._at[terms, 4]])):
                self._y[terms, order] = self._tap_scale[own] * y.reshape(-1, 4)[entry]
