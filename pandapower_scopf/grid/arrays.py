"""Sum, mask, rank and compare NumPy arrays."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

Array = np.ndarray

NO_INDICES = np.zeros(0, np.int64)


def sum_by(group: Array, values: Array, size: int) -> Array:
    """Return the sum of the real or complex `values` in each of `size` groups."""
    if np.iscomplexobj(values):
        return sum_by(group, values.real, size) + 1j * sum_by(group, values.imag, size)
    return np.bincount(group, values, size).astype(float, copy=False)


def mask_of(indices: Array, size: int) -> Array:
    """Return `size` flags, of which those at `indices` are set."""
    mask = np.zeros(size, bool)
    mask[indices] = True
    return mask


def largest(scores: Array, count: int, above: float = -np.inf) -> Array:
    """Return the positions of at most `count` scores that exceed `above`, highest first."""
    candidates = np.flatnonzero(scores > above)
    return candidates[np.argsort(-scores[candidates], kind="stable")[:count]]


def look_up(keys: Array, values: Array, wanted: Array, default: float) -> Array:
    """Return the value of each wanted key, or `default` where `keys` lacks it."""
    found = np.full(len(wanted), default, float)
    if len(keys):
        order = np.argsort(keys)
        position = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        hit = keys[position] == wanted
        found[hit] = values[position[hit]]
    return found


def is_same(one: Any, other: Any) -> bool:
    """Tell whether two nests of dataclasses, tuples and arrays are equal. NaN equals NaN."""
    if type(one) is not type(other):
        return False
    if is_dataclass(one):
        return all(is_same(getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    if isinstance(one, tuple):
        return len(one) == len(other) and all(map(is_same, one, other))
    return np.array_equal(one, other, equal_nan=np.asarray(one).dtype.kind in "fc")


def with_values(array: Array, at: Array, values: Array) -> Array:
    """Return a copy of the array with `values` written at the positions `at`."""
    changed = array.copy()
    changed[at] = values
    return changed
