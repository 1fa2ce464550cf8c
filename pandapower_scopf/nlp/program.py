"""A nonlinear program as a sum of three kinds of terms: linear, products of powers, and AC power."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.taps import Taps

OBJECTIVE = 0  # the row that is minimised
ONE = 0  # the variable that is fixed at 1
NO_ROW = -1
# Of a slack, in the objective. Against negative curvature Ipopt damps all variables alike, and cheaper slacks would
# then crawl. Dearer ones would make it scale the objective down.
SLACK_PRICE = 100.0


class Block(NamedTuple):
    """Variables or rows under stable ids, so that multipliers carry over to the next program."""

    ids: Array
    at: Array


class Columns:
    """Equally long arrays that grow together."""

    def __init__(self, **dtypes: type) -> None:
        self._buffers: dict[str, Array] = {name: np.empty(0, dtype) for name, dtype in dtypes.items()}
        self.size = self._capacity = 0

    def append(self, *values: Any) -> Array:
        """Append the values, which broadcast, and return their positions."""
        common = np.broadcast(*values)
        first, self.size = self.size, self.size + common.size
        if self.size > self._capacity:
            self._capacity = 2 * self.size
            for name, old in self._buffers.items():
                self._buffers[name] = np.empty(self._capacity, old.dtype)
                self._buffers[name][:first] = old[:first]
        for buffer, value in zip(self._buffers.values(), values, strict=True):
            buffer[first : self.size].reshape(common.shape)[...] = value
        return np.arange(first, self.size)

    def __getitem__(self, name: str) -> Array:
        return self._buffers[name][: self.size]

    def where(self, chosen: Array) -> dict[str, Array]:
        return {name: self[name][chosen] for name in self._buffers}


class Program:
    """Arguments broadcast. A variable whose bounds are equal is a constant, and terms in `NO_ROW` are dropped."""

    def __init__(self) -> None:
        self.variable_data = Columns(lower=float, upper=float, start=float)
        self.row_data = Columns(lower=float, upper=float, anchored=bool)
        self.linear_terms = Columns(row=int, x=int, coefficient=float)
        self.product_terms = Columns(row=int, coefficient=float, x=int, x_power=int, y=int, y_power=int)
        self.power_terms = Columns(
            p_row=int, q_row=int, y=complex, vm_a=int, vm_b=int, va_a=int, va_b=int, tap_pos=int, curve_entry=int
        )
        self.slack_data = Columns(row=int, x=int, penalty=float)
        self.decided = Columns(row=int, x=int, before=int)
        self._ties = Columns(part=int, x=int)
        self.variable_blocks: dict[Hashable, Block] = {}
        self.row_blocks: dict[Hashable, Block] = {}
        self.tap_curves: list[tuple[int, Taps]] = []  # with the number of the first curve of each
        self._scope: Hashable = None
        self.variable_data.append(1.0, 1.0, 1.0)
        self.row_data.append(-np.inf, np.inf, False)

    def scope(self, name: Hashable) -> Program:
        """Return the same program, for a part whose blocks have keys of their own, such as one period."""
        part = copy.copy(self)
        part._scope = name
        return part

    def first_curve(self, taps: Taps) -> int:
        """Return the number in this program of the first curve of these `taps`, which are added if they are new."""
        if not any(taps is known for _, known in self.tap_curves):
            self.tap_curves.append((sum(len(known.branch) for _, known in self.tap_curves), taps))
        return next(first for first, known in self.tap_curves if known is taps)

    def variables(self, key: Hashable, ids: Array, start: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Array:
        """Add a block of variables, and return their numbers."""
        at = self.variable_data.append(lower, upper, np.full(len(ids), start))
        self.variable_blocks[self._scope, key] = Block(ids, at)
        return at

    def constants(self, values: Array) -> Array:
        """Add variables that are fixed at these values, and return their numbers."""
        return self.variable_data.append(values, values, values)

    def rows(self, key: Hashable, ids: Array, lower: Any = 0.0, upper: Any = 0.0, anchored: bool = False) -> Array:
        """Add a block of empty rows, and return their numbers. An anchored row's bounds count from its start."""
        at = self.row_data.append(lower, np.full(len(ids), upper), anchored)
        self.row_blocks[self._scope, key] = Block(ids, at)
        return at

    def soften(self, key: Hashable, ids: Array, rows: Array, penalty: Any) -> Array:
        """Let rows exceed their upper bound at a penalty, and return the slack variables."""
        slack = self.variables(key, ids, 0.0, lower=0.0)
        self.linear(rows, slack, -SLACK_PRICE / np.asarray(penalty))
        self.linear(OBJECTIVE, slack, SLACK_PRICE)
        self.slack_data.append(rows, slack, penalty)
        return slack

    def decide(self, rows: Array, x: Array, before: Any = ONE) -> None:
        """Name the variable that each equation mainly decides, for the linear solver.

        If other equations depend on the variables `before` only through these, these are eliminated just before them.
        """
        self.decided.append(rows, x, before)

    def tie(self, part: Any, x: Any) -> None:
        """Name the variables without which the program falls into a chain of numbered parts, for the linear solver."""
        self._ties.append(part, x)

    def ties(self) -> Array:
        """Return the variables that tie the parts together, in their order along the chain."""
        x, first = np.unique(self._ties["x"], return_index=True)
        return x[np.argsort(self._ties["part"][first], kind="stable")]

    def squared_distance(self, x: Array, weights: Array) -> None:
        """Add each free variable's weighted squared distance from its start to the objective."""
        data = self.variable_data
        free = data["lower"][x] < data["upper"][x]
        x, weights, centre = x[free], weights[free], data["start"][x[free]]
        self.product(OBJECTIVE, weights, x, 2)
        self.linear(OBJECTIVE, x, -2 * weights * centre)
        self.linear(OBJECTIVE, ONE, weights @ centre**2)

    def pull(self, x: Array, centre: Array, weight: float) -> None:
        """Add `weight * (x - centre)**2` to the objective, but for its constant."""
        self.product(OBJECTIVE, weight, x, 2)
        self.linear(OBJECTIVE, x, -2 * weight * centre)

    def linear(self, row: Any, x: Any, coefficient: Any) -> None:
        """Add `coefficient * x` to the row."""
        self.linear_terms.append(row, x, coefficient)

    def product(self, row: Any, coefficient: Any, x: Any, x_power: int, y: Any = ONE, y_power: int = 0) -> None:
        """Add `coefficient * x**x_power * y**y_power` to the row, for two different variables."""
        self.product_terms.append(row, coefficient, x, x_power, y, y_power)

    def power(
        self,
        p_row: Any,
        q_row: Any,
        y: Any,
        a: tuple[Any, Any],
        b: tuple[Any, Any],
        tap_pos: Any = ONE,
        entry: Any = -1,
    ) -> None:
        """Add the P and Q of `V_a * conj(y * V_b)` to their rows, with each voltage as (magnitude, angle).

        Where `entry` is `4 * curve + 2 * row + column`, `y` is scaled by that entry of a tap curve at `tap_pos`.
        """
        self.power_terms.append(p_row, q_row, y, a[0], b[0], a[1], b[1], tap_pos, entry)
