"""Evaluate the operators and functions that data files use to convert their units."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.mfile.workspace import NotUnderstood, Workspace, scalar, size_of

NAMED_VALUES = {"pi": np.pi, "inf": np.inf, "nan": np.nan, "eps": np.finfo(float).eps, "true": True, "false": False}
OF_TWO: dict[str, Callable[..., np.ndarray]] = {
    **{"+": np.add, "-": np.subtract, "min": np.fmin, "max": np.fmax, "mod": np.mod},
    **{"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide, "^": np.power, ".^": np.power},
    **{"==": np.equal, "~=": np.not_equal, "!=": np.not_equal},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or},
}
OF_ONE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "isinf", "isnan", "isfinite", "deg2rad", "rad2deg")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "fix": np.trunc},
    **{"+": np.positive, "-": np.negative, "~": np.logical_not, "!": np.logical_not},
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "find": lambda x: (np.flatnonzero(x.T) + 1.0).reshape((1, -1) if len(x) == 1 else (-1, 1)),
    "numel": lambda x: scalar(x.size),
    "length": lambda x: scalar(max(x.shape) if x.size else 0),
    "isempty": lambda x: np.array([[not x.size]]),
    "size": lambda x: np.array([x.shape], float),
}
REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "sum": np.sum,
    "min": np.fmin.reduce,
    "max": np.fmax.reduce,
    "any": np.any,
    "all": np.all,
}
FILLED_WITH = {"zeros": 0.0, "ones": 1.0}
FUNCTIONS = {*OF_TWO, *OF_ONE, *REDUCTIONS, *FILLED_WITH}


def apply(workspace: Workspace, name: str, *given: np.ndarray) -> np.ndarray:
    """Return the value of an operator or a function, and refuse one that is no real number."""
    workspace.spend(sum(argument.size for argument in given))
    arguments = [argument.astype(float) for argument in given]
    with np.errstate(all="ignore"):
        result = _evaluate(workspace, name, arguments)
    if np.isnan(result).any() and not any(np.isnan(argument).any() for argument in arguments):
        raise InputError(f"{name} gives no real number here.")
    return result


def build_range(workspace: Workspace, *bounds: np.ndarray) -> np.ndarray:
    """Return the row `first:last` or `first:step:last`."""
    if len(bounds) > 3 or any(bound.size != 1 or not np.isfinite(bound).all() for bound in bounds):
        raise InputError("a range needs two or three finite numbers.")
    first, last = float(bounds[0].item()), float(bounds[-1].item())
    step = float(bounds[1].item()) if len(bounds) == 3 else 1.0
    count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
    workspace.spend(count)
    return (first + step * np.arange(int(count)))[None, :]


def _evaluate(workspace: Workspace, name: str, arguments: list[np.ndarray]) -> np.ndarray:
    """Choose the implementation by the name and the number of arguments, and call it."""
    if name in FILLED_WITH and arguments:
        return _fill(workspace, FILLED_WITH[name], np.concatenate([argument.ravel() for argument in arguments]))
    if len(arguments) == 1 and name in OF_ONE:
        return OF_ONE[name](arguments[0])
    if len(arguments) == 1 and name in REDUCTIONS and arguments[0].size:
        axis = 1 if len(arguments[0]) == 1 else 0  # MATLAB reduces a single row along itself
        return REDUCTIONS[name](arguments[0], axis=axis, keepdims=True)
    if len(arguments) == 2 and name == "size" and arguments[1].tolist() in ([[1]], [[2]]):
        return scalar(arguments[0].shape[int(arguments[1].item()) - 1])
    if len(arguments) == 2 and name in OF_TWO:
        return _combine(workspace, name, *arguments)
    raise NotUnderstood(f"{name} is not known with these arguments")


def _fill(workspace: Workspace, value: float, lengths: np.ndarray) -> np.ndarray:
    """Return `zeros` or `ones` of these lengths."""
    if len(lengths) not in (1, 2) or not ((lengths >= 0) & (lengths % 1 == 0)).all():
        raise InputError("a matrix needs a whole number of rows and of columns.")
    workspace.spend(max(lengths[0], 1) * max(lengths[-1], 1))
    return np.full((int(lengths[0]), int(lengths[-1])), value)


def _combine(workspace: Workspace, name: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Apply a binary operator to each pair of values, or multiply two matrices."""
    if (name in ("/", "^") and right.size != 1) or (name == "^" and left.size != 1):
        raise NotUnderstood(f"{name} of matrices is linear algebra, and .{name} works on each value")
    if name == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] == len(right):
            workspace.spend(len(left) * max(len(right), 1) * right.shape[1])
            return left @ right
    elif all(one == other or 1 in (one, other) for one, other in zip(left.shape, right.shape, strict=True)):
        workspace.spend(np.maximum(left.shape, right.shape).prod(dtype=float))
        return OF_TWO[name](left, right)
    raise InputError(f"{name} cannot join a {size_of(left)} and a {size_of(right)} matrix.")
