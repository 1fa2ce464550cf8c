"""Model tap changers and shunt banks as smooth curves of admittance over their tap position."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array


@dataclass(frozen=True)
class Taps:
    """The controllable tap changers and shunt banks, with one curve for each branch that they change.

    A curve is a cubic spline through the admittances that pandapower gives the branch, at each whole tap position among
    others. On a piece it is `a * x**3 + b * x**2 + c * x + d`, where `x` counts from the piece's start.
    """

    # by device
    element: Array
    index: Array
    lowest: Array
    highest: Array
    # by curve
    device: Array
    branch: Array
    first_piece: Array
    n_pieces: Array
    # by piece: (n, 4, 2, 2), highest power first
    coefficients: Array

    def __len__(self) -> int:
        return len(self.index)

    def admittances(self, tap_pos: Array) -> Array:
        """Return the admittances of `branch` with each device at its tap position."""
        return self.curves(np.arange(len(self.branch)), tap_pos[self.device])[0]

    def curves(self, curve: Array, position: Array) -> tuple[Array, Array, Array]:
        """Return the (n, 2, 2) admittances, and their first and second derivatives by the tap position."""
        lowest, highest = self.lowest[self.device[curve]], self.highest[self.device[curve]]
        width = (highest - lowest) / self.n_pieces[curve]
        piece = np.clip((position - lowest) // width, 0, self.n_pieces[curve] - 1).astype(int)
        x = (position - lowest - piece * width)[:, None, None]
        a, b, c, d = self.coefficients[self.first_piece[curve] + piece].transpose(1, 0, 2, 3)
        return ((a * x + b) * x + c) * x + d, (3 * a * x + 2 * b) * x + c, 6 * a * x + 2 * b
