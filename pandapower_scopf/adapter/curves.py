"""Read reactive capability curves from `net.q_capability_characteristic`, where runpp and runopp read them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pandapower_scopf.adapter.table import Table, some, warn
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.curves import Curves

SOURCE = "q_capability_characteristic"
REFERENCE = "id_q_capability_characteristic"


class Curve(NamedTuple):
    """The capability curve of one unit, as points between which it is linear."""

    p_mw: Array
    q_mvar: Array  # (point, 2): the lower and the upper limit

    def at(self, p_mw: float) -> list[float]:
        """Return the lower and the upper Q limit at this P."""
        return [np.interp(p_mw, self.p_mw, q_mvar) for q_mvar in self.q_mvar.T]


def follows_curve(table: Table) -> Array:
    """Tell by row whether runpp takes the unit's Q limits from a curve."""
    return table.flag("reactive_capability_curve", False) & table.in_service & (SOURCE in table.net)


def read_curves(table: Table) -> dict[int, Curve]:
    """Return the curves by row. A side that has no values keeps the unit's `min_q_mvar` or `max_q_mvar`."""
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
    curves = {}
    for row in np.flatnonzero(chosen).tolist():
        sides = [listed[f"q_{end}_characteristic"].iloc[found[row]] for end in ("min", "max")]
        curves[row] = _build_curve(table, row, sides, plain[row])
    return curves


def _build_curve(table: Table, row: int, sides: list[Any], plain: Array) -> Curve:
    """Put the characteristics of the lower and the upper limit on common points. `plain` stands in for an empty one."""
    here = np.array([row])
    lower_p, lower_q = _read_points(table, here, sides[0])
    upper_p, upper_q = _read_points(table, here, sides[1])
    p_mw = np.union1d(lower_p, upper_p)
    q_mvar = np.column_stack([np.interp(p_mw, lower_p, lower_q), np.interp(p_mw, upper_p, upper_q)])
    q_mvar = np.where(np.isnan(q_mvar), plain, q_mvar)
    if (q_mvar[:, 0] > q_mvar[:, 1]).any():
        table.fail(here, REFERENCE, "leads to a curve whose q_min_mvar is above its q_max_mvar. Correct it.")
    return Curve(p_mw, q_mvar)


def _read_points(table: Table, here: Array, characteristic: Any) -> tuple[Array, Array]:
    """Return the P and the Q of a characteristic's points, which must form a function of P."""
    if type(characteristic).__name__ != "Characteristic":
        table.fail(here, REFERENCE, f"leads to no piecewise-linear Characteristic in net.{SOURCE}. Build it anew.")
    p_mw, q_mvar = np.asarray(characteristic.x_vals, float), np.asarray(characteristic.y_vals, float)
    is_empty = np.isnan(q_mvar).all()
    is_complete = np.isfinite(p_mw).all() and (is_empty or np.isfinite(q_mvar).all())
    jumps = (np.diff(p_mw) == 0) & (np.diff(q_mvar) != 0) & ~is_empty
    if not is_complete or jumps.any() or (np.diff(p_mw) < 0).any():
        table.fail(here, REFERENCE, "leads to a curve that needs rising p_mw, with a Q for each. Sort or complete it.")
    return p_mw, q_mvar


def as_curves(by_unit: dict[int, Curve], base_mva: float) -> Curves:
    """Convert curves to per unit, and from points to the change of slope at each. They are flat beyond their ends."""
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
