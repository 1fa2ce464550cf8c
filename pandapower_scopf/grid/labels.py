"""Name limits and controls in the user's terms: table, index, quantity and unit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.limits import side
from pandapower_scopf.grid.model import Dispatch, Grid


class LimitLabels(NamedTuple):
    """Some limits as the user knows them, with one entry of each array for each limit."""

    element: Array
    row: Array  # the index in the element's table
    quantity: Array
    value: Array
    limit: Array
    scale: Array  # user's units per internal unit


def label_limits(grid: Grid, stage: Array | int, limit: Array, excess: Array) -> LimitLabels:
    """Return the names, values and bounds of these limits in the user's units. The value is `bound + excess`."""
    element, quantity = np.full((2, len(limit)), "", object)
    row, scale = np.zeros(len(limit), np.int64), np.zeros(len(limit))
    for kind, own, position in grid.limits.by_kind(limit):
        element[own], row[own], scale[own], named = kind.names(grid, position)
        quantity[own] = kind.quantity if named is None else named
    bound = grid.limits.bounds[stage, limit]
    signed = side(limit) * scale
    # Adding 0.0 turns the -0.0 of a lower limit into 0.0.
    return LimitLabels(element, row, quantity, (bound + excess) * signed, bound * signed + 0.0, np.abs(scale))


def describe_limits(labels: LimitLabels, most: int) -> list[str]:
    """Return one line for each of the first `most` elements, such as 'line 3: loading_percent 124.1, limit 110'."""
    lines: dict[tuple[str, int, str], str] = {}
    for element, row, quantity, value, limit, _ in zip(*labels, strict=True):
        lines.setdefault((element, row, quantity), describe_limit(element, row, quantity, value, limit))
        if len(lines) == most:
            break
    return list(lines.values())


def describe_limit(element: str, row: int, quantity: str, value: float, limit: float) -> str:
    where = f"{element} {row}: " if element else ""
    return f"{where}{quantity} {value:.6g}, limit {limit:.6g}"


def control_settings(grid: Grid, dispatch: Dispatch) -> Array:
    """Return `dispatch.controls()` as `label_controls` scales them. A dcline's `p_mw` is the P of the sending end."""
    controls, links = dispatch.controls(), grid.links
    sending = links.sending_ends(dispatch.p)
    controls[links.sender] = np.where(sending == links.sender, 1, -1) * dispatch.p[sending]
    return controls


def label_controls(grid: Grid, control: int) -> list[tuple[str, int, str, float]]:
    """Return the table, index, column and scale of each setpoint that a control stands for."""
    units = grid.units
    if control < grid.first_vm_control:
        return [(str(units.element[control]), int(units.index[control]), "p_mw", units.sign[control] * grid.base_mva)]
    if control < grid.first_tap_control:
        at_node = grid.intact.wiring.unit_node == control - grid.first_vm_control
        rows = np.flatnonzero(at_node & units.regulates & grid.intact.unit_on)
        return [(str(units.element[row]), int(units.index[row]), "vm_pu", 1.0) for row in rows]
    device = control - grid.first_tap_control
    element = str(grid.taps.element[device])
    return [(element, int(grid.taps.index[device]), "step" if element == "shunt" else "tap_pos", 1.0)]
