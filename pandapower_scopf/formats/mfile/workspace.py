"""Hold a file's variables, index them as MATLAB does, and bound the work that a file can ask for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pandapower_scopf.errors import InputError

# A matrix always has two dimensions; a cell array is the list of its entries.
Value: TypeAlias = "np.ndarray | str | list[Value]"
# None stands for the colon, which takes all.
Subscripts: TypeAlias = list[np.ndarray | None]

FREE_CELLS = 5_000_000
CELLS_PER_CHARACTER = 4


class CellArray(list):
    """A cell array's entries, row after row."""

    n_columns = 1  # also where the rows differ in length


class NotUnderstood(InputError):
    """Code beyond the arithmetic that is worked out here."""


class RowError(InputError):
    """A fault at one line of a statement that has many."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(problem)
        self.line = line


@dataclass
class Variable:
    """A variable's value, and the lines that messages about it point at."""

    value: Value
    line: int
    row_lines: list[int] | None = None  # while the rows are those that the file lists
    changed_on_line: int | None = None
    was_read: bool = False


class Workspace:
    """The variables of one file, and how many more values it may compute."""

    def __init__(self, n_characters: int) -> None:
        self.variables: dict[str, Variable] = {}
        self._cells_left = float(FREE_CELLS + CELLS_PER_CHARACTER * n_characters)

    def spend(self, cells: float) -> None:
        """Count cells against the bound, before their array is made. Time and memory then follow the file's size."""
        self._cells_left -= cells
        if not self._cells_left >= 0:
            raise InputError("this computes far more values than a file of its size can describe.")

    def select(self, matrix: np.ndarray, subscripts: Subscripts) -> np.ndarray:
        """Return the cells at one or two subscripts, in the shape that MATLAB gives them."""
        if len(subscripts) == 2:
            rows, columns = map(self._find_positions_inside, subscripts, matrix.shape)
            self.spend(len(rows) * len(columns))
            return matrix[np.ix_(rows, columns)]
        (subscript,) = subscripts
        chosen = matrix[np.unravel_index(self._find_positions_inside(subscript, matrix.size), matrix.shape, order="F")]
        if subscript is None:
            return chosen[:, None]
        if matrix.size != 1 and 1 in matrix.shape and 1 in subscript.shape:
            return chosen[None, :] if len(matrix) == 1 else chosen[:, None]
        if subscript.dtype == bool:
            return chosen[None, :] if len(subscript) == 1 else chosen[:, None]
        return chosen.reshape(subscript.shape, order="F")

    def assign(self, matrix: np.ndarray, subscripts: Subscripts, value: np.ndarray) -> np.ndarray:
        """Return the matrix with those cells set. It grows with zeros, as in MATLAB."""
        if matrix.dtype != value.dtype and matrix.dtype == bool:
            self.spend(matrix.size)
            matrix = matrix.astype(float)
        if len(subscripts) == 1:
            cells = self._find_positions_inside(subscripts[0], matrix.size)
            if value.size not in (1, len(cells)):
                raise InputError(f"{value.size} values do not fit {len(cells)} cells.")
            matrix[np.unravel_index(cells, matrix.shape, order="F")] = value.ravel(order="F")
            return matrix
        rows, columns = map(self._find_positions, subscripts, matrix.shape if any(matrix.shape) else value.shape)
        shape = (len(rows), len(columns))
        if value.size != 1 and np.squeeze(value).shape != tuple(length for length in shape if length != 1):
            raise InputError(f"a {size_of(value)} matrix does not fit {shape[0]}x{shape[1]} cells.")
        needed = np.maximum(matrix.shape, [rows.max(initial=-1) + 1, columns.max(initial=-1) + 1])
        self.spend(shape[0] * shape[1])
        if (needed > matrix.shape).any():
            self.spend(needed.clip(1).prod(dtype=float))
            matrix = np.pad(matrix, [(0, extra) for extra in needed - matrix.shape])
        matrix[np.ix_(rows, columns)] = value.item() if value.size == 1 else value.reshape(shape)
        return matrix

    def delete(self, matrix: np.ndarray, subscripts: Subscripts) -> np.ndarray:
        """Return the matrix without some whole rows or columns."""
        if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
            raise NotUnderstood("only whole rows or columns can be deleted")
        axis = 0 if subscripts[1] is None else 1
        self.spend(matrix.size)
        return np.delete(matrix, self._find_positions_inside(subscripts[axis], matrix.shape[axis]), axis)

    def _find_positions(self, subscript: np.ndarray | None, length: int) -> np.ndarray:
        """Return the positions, from 0, that a colon, a mask or some indices stand for."""
        self.spend(length if subscript is None else subscript.size)
        if subscript is None:
            return np.arange(length)
        values = subscript.ravel(order="F")
        if values.dtype == bool:
            return np.flatnonzero(values)
        if not (is_index := (values >= 1) & (values < 2**31) & (values == np.round(values))).all():
            raise InputError(f"{values[~is_index][0]:g} is no index. Rows and columns count from 1.")
        return values.astype(np.int64) - 1

    def _find_positions_inside(self, subscript: np.ndarray | None, length: int) -> np.ndarray:
        """Return the same positions, and refuse one beyond `length`."""
        positions = self._find_positions(subscript, length)
        if positions.max(initial=-1) >= length:
            raise InputError(f"the index {positions.max() + 1} is beyond the last one, {length}.")
        return positions


def as_matrix(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise NotUnderstood("text and cell arrays can only be listed")
    return value


def scalar(number: float) -> np.ndarray:
    return np.array([[number]], float)


def size_of(matrix: np.ndarray) -> str:
    return "x".join(map(str, matrix.shape))
