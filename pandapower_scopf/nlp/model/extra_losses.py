"""The rows of the limits on the slack's P after the loss of a branch. `compression/losses.py` explains the model."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.compression.losses import ExtraLosses
from pandapower_scopf.nlp.model.balance import add_end_power
from pandapower_scopf.nlp.model.soft_limits import Rows
from pandapower_scopf.nlp.program import ONE


def add_extra_losses(rows: Rows, losses: ExtraLosses) -> None:
    """Fill each row with its tangent, and add `side * curvature` times the squared change of the lost power."""
    program, controls, end = rows.program, rows.intact.controls, np.array([losses.lost_end])
    for row, bound, tangent in zip(rows.at, rows.bound, losses.tangents, strict=True):
        program.linear(row, controls[tangent.control], tangent.slope)
        program.linear(row, ONE, tangent.offset + bound)
    p_row, q_row = (program.rows((rows.key, name), end, anchored=True) for name in ("lost_p", "lost_q"))
    add_end_power(program, rows.grid, rows.intact, end, p_row, q_row, 1.0)
    for name, defined_by in (("lost_p", p_row), ("lost_q", q_row)):
        change = program.variables((rows.key, name), end, 0.0)
        program.linear(defined_by, change, -1.0)
        program.product(rows.at, rows.side * losses.curvature, change, 2)
