"""An NLP in Ipopt's C interface, with callbacks that write whole arrays into Ipopt's memory.

cyipopt's own class copies them one number at a time, which takes a quarter of a large solve. Like cyipopt, this needs
a build of Ipopt with doubles and 32-bit integers.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable, Sequence
from ctypes import c_bool, c_char_p, c_double, c_int, c_void_p
from functools import cache
from typing import Any

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.nlp.solver.ipopt_library import IPOPT
from pandapower_scopf.nlp.solver.ma27_hook import view

AT = c_void_p
OPTION_SETTERS = {str: ("Str", c_char_p), float: ("Num", c_double), int: ("Int", c_int)}


class EvaluationFailed(Exception):
    """A callback raises this to tell Ipopt that it has no values for this point."""


@cache
def _function(name: str, returns: Any, *arguments: Any) -> Any:
    return ctypes.PYFUNCTYPE(returns, *arguments)((name, IPOPT.load()))


def _callback(function: Callable[..., Any], *arguments: Any) -> Any:
    """Wrap a function for Ipopt, without the user's pointer. It fails if it returns False or cannot evaluate."""

    def call(*values: Any) -> bool:
        try:
            return function(*values[:-1]) is not False
        except EvaluationFailed:
            return False

    return ctypes.CFUNCTYPE(c_int, *arguments, AT)(call)


def _write(address: int, values: Array | float) -> None:
    view(address, np.size(values), c_double)[:] = values


def _write_structure(rows: int, columns: int, structure: Sequence[Array]) -> None:
    for address, indices in zip((rows, columns), structure, strict=True):
        view(address, len(indices))[:] = indices


class BulkProblem:
    """The NLP of `n` variables and `m` constraints that `model` evaluates, by the methods that cyipopt would call."""

    def __init__(self, n: int, m: int, model: Any, *bounds: Array) -> None:
        self._n, self._m = n, m
        jacobian_at, hessian_at = model.jacobianstructure(), model.hessianstructure()

        def vector(evaluate: Callable[[Array], Any], *between: Any) -> Any:
            def write(_: int, x: int, *rest: Any) -> None:
                _write(rest[-1], evaluate(view(x, n, c_double)))

            return _callback(write, c_int, AT, c_bool, *between, AT)

        def jacobian(_: int, x: int, *rest: Any) -> None:
            rows, columns, out = rest[-3:]
            if not out:
                return _write_structure(rows, columns, jacobian_at)
            return _write(out, model.jacobian(view(x, n, c_double)))

        def hessian(_: int, x: int, _new: bool, factor: float, _m: int, multipliers: int, *rest: Any) -> None:
            rows, columns, out = rest[-3:]
            if not out:
                return _write_structure(rows, columns, hessian_at)
            return _write(out, model.hessian(view(x, n, c_double), view(multipliers, m, c_double), factor))

        *evaluations, intermediate = self._callbacks = (  # Ipopt keeps only their addresses
            vector(model.objective),
            vector(model.constraints, c_int),
            vector(model.gradient),
            _callback(jacobian, c_int, AT, c_bool, c_int, c_int, AT, AT, AT),
            _callback(hessian, c_int, AT, c_bool, c_double, c_int, AT, c_bool, c_int, AT, AT, AT),
            _callback(lambda *figures: bool(model.intermediate(*figures)), c_int, c_int, *[c_double] * 8, c_int),
        )
        copies = [np.array(bound, float) for bound in bounds]
        lower, upper, row_lower, row_upper = (bound.ctypes.data for bound in copies)
        create = _function("CreateIpoptProblem", AT, c_int, AT, AT, c_int, AT, AT, c_int, c_int, c_int, *[AT] * 5)
        sizes = len(jacobian_at[0]), len(hessian_at[0])
        self._problem = create(n, lower, upper, m, row_lower, row_upper, *sizes, 0, *evaluations)
        if not self._problem:
            raise RuntimeError(f"Ipopt refused a program of {n} variables and {m} constraints.")
        _function("SetIntermediateCallback", c_bool, AT, AT)(self._problem, intermediate)

    def add_option(self, name: str, value: Any) -> None:
        """Set one of Ipopt's options. Raises `TypeError` if Ipopt refuses it, as cyipopt does."""
        value = value.decode() if isinstance(value, bytes) else value
        kind, c_type = next((each for own, each in OPTION_SETTERS.items() if isinstance(value, own)), ("", None))
        if not kind:
            raise TypeError("An option is a text or a number.")
        if kind == "Int" and c_int(value).value != value:
            raise OverflowError("The number does not fit into 32 bits.")
        add = _function(f"AddIpopt{kind}Option", c_bool, AT, c_char_p, c_type)
        if not add(self._problem, os.fsencode(name), value.encode() if kind == "Str" else value):
            raise TypeError("Ipopt refused the option.")

    def solve(self, start: Array, lagrange: Any = 0.0, zl: Any = 0.0, zu: Any = 0.0) -> dict[str, Any]:
        """Solve from a start and its multipliers. Return the status and the last iterate, under cyipopt's names."""
        n, m = self._n, self._m
        given = {"x": (n, start), "g": (m, 0.0), "obj_val": (1, 0.0), "mult_g": (m, lagrange)}
        given |= {"mult_x_L": (n, zl), "mult_x_U": (n, zu)}
        info = {name: np.full(size, values, float) for name, (size, values) in given.items()}
        status = _function("IpoptSolve", c_int, *[AT] * 8)(self._problem, *(a.ctypes.data for a in info.values()), None)
        return {**info, "status": status}

    def close(self) -> None:
        _function("FreeIpoptProblem", None, AT)(self._problem)
