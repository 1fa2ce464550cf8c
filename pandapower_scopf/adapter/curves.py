"""Reactive capability curves from `net.q_capability_characteristic`, where runpp and runopp read them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.curves import Curves

SOURCE = "q_capability_characteristic"
REFERENCE = "id_q_capability_characteristic"


class Curve(NamedTuple):
    p_mw: Array
    q_mvar: Array  # (point, 2): the lower and the upper limit

    def at(self, p_mw: float) -> list[float]:
        return [np.interp(p_mw, self.p_mw, q_mvar) for q_mvar in self.q_mvar.T]


def follows_curve(table: Table) -> Array:
    return table.flag("reactive_capability_curve", False) & table.in_service & (SOURCE in table.net)


def read_curves(table: Table) -> dict[int, Curve]:
    """By row. A side that has no values keeps the unit's `min_q_mvar` or `max_q_mvar`."""
    if (idle := table.flag("reactive_capability_curve", False) & table.in_service & ~follows_curve(table)).any():
        warn(
            f"net.{table.name} {some(table.index[idle])}: reactive_capability_curve has no effect, as in runpp, until "
            "pandapower.control.util.auxiliary.create_q_capability_characteristics_object(net) is called."
        )
    if not (chosen := follows_curve(table)).any():
        return {}
    listed, plain = table.net[SOURCE], np.column_stack(table.limits("min_q_mvar", "max_q_mvar"))
    found = listed.index.astype(float).get_indexer(table.number(REFERENCE))
    table.reject(chosen & (found < 0), REFERENCE, f"is no index of net.{SOURCE}. Correct it.")
    return {
        row: _curve(
            table, row, [listed[f"q_{end}_characteristic"].iloc[found[row]] for end in ("min", "max")], plain[row]
        )
        for row in np.flatnonzero(chosen).tolist()
    }


def _curve(table: Table, row: int, sides: list[Any], plain: Array) -> Curve:
    here, points = np.array([row]), []
    for given in sides:
        if type(given).__name__ != "Characteristic":
            table.fail(here, REFERENCE, f"leads to no piecewise-linear Characteristic in net.{SOURCE}. Build it anew.")
        p_mw, q_mvar = np.asarray(given.x_vals, float), np.asarray(given.y_vals, float)
        empty = np.isnan(q_mvar).all()
        jumps = (np.diff(p_mw) == 0) & (np.diff(q_mvar) != 0) & ~empty
        if (
            not (np.isfinite(p_mw).all() and (empty or np.isfinite(q_mvar).all()))
            or (jumps | (np.diff(p_mw) < 0)).any()
        ):
            table.fail(
                here, REFERENCE, "leads to a curve that needs rising p_mw, with a Q for each. Sort or complete it."
            )
        points.append((p_mw, q_mvar))
    p_mw = np.union1d(points[0][0], points[1][0])
    q_mvar = np.column_stack([np.interp(p_mw, *side) for side in points])
    q_mvar = np.where(np.isnan(q_mvar), plain, q_mvar)
    if (q_mvar[:, 0] > q_mvar[:, 1]).any():
        table.fail(here, REFERENCE, "leads to a curve whose q_min_mvar is above its q_max_mvar. Correct it.")
    return Curve(p_mw, q_mvar)


def as_curves(by_unit: dict[int, Curve], base_mva: float) -> Curves:
    listed = list(by_unit.values())
    bends = [np.zeros((0, 2))]
    for curve in listed:
        slopes = np.diff(np.nan_to_num(curve.q_mvar), axis=0) / np.diff(curve.p_mw)[:, None]
        bends.append(np.diff(slopes, axis=0, prepend=0, append=0) if len(slopes) else np.zeros((1, 2)))
    return Curves(
        unit=np.array(list(by_unit), np.int64),
        level=np.reshape([curve.q_mvar[0] for curve in listed], (-1, 2)) / base_mva,
        knot_curve=np.repeat(np.arange(len(listed)), np.array([len(curve.p_mw) for curve in listed], np.int64)),
        knot_p=np.concatenate([np.zeros(0), *(curve.p_mw for curve in listed)]) / base_mva,
        bend=np.concatenate(bends).round(12),
    )
