"""Finding the elements of one grid in another, by their table and index.

The numbers of nodes, units and limits change when a line opens, a bus is split or a row is added. These maps carry
values across such a change.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pandapower_scopf.grid.arrays import Array, is_same
from pandapower_scopf.grid.labels import label_limits
from pandapower_scopf.grid.limits import Stage
from pandapower_scopf.grid.model import Dispatch, Grid, Point

MISSING = -1


@dataclass(frozen=True)
class Renumbering:
    old: Grid
    new: Grid

    @cached_property
    def is_identity(self) -> bool:
        """Whether both grids number their nodes, units, taps and limits alike."""
        old, new = self.old, self.new
        pairs = [(old.limits.starts, new.limits.starts), (old.buses.index, new.buses.index)]
        pairs.append((old.intact.wiring.branch_nodes, new.intact.wiring.branch_nodes))
        for part in ("branches", "units", "taps"):
            pairs += [
                (getattr(getattr(old, part), name), getattr(getattr(new, part), name)) for name in ("element", "index")
            ]
        return all(is_same(*pair) for pair in pairs)

    def find_new_limits(self, old_limits: Array) -> Array:
        """Return the new grid's number of each of the old grid's limits, or `MISSING`."""
        return old_limits if self.is_identity else self._new_limits[old_limits]

    def carry_point(self, point: Point) -> Point | None:
        """Return the old grid's operating point in the new grid. A new unit or tap starts at its setpoint.

        Returns None if the new grid energises a node whose voltage the old one does not tell.
        """
        new, old_node = self.new, self._find_old_nodes()
        if (new.intact.live & (old_node == MISSING)).any():
            return None
        old_tap = _match(
            _make_keys(self.old.taps.element, self.old.taps.index), _make_keys(new.taps.element, new.taps.index)
        )
        dispatch = Dispatch(
            p=self.carry_by_unit(point.dispatch.p, new.setpoints.p),
            q=self.carry_by_unit(point.dispatch.q, new.setpoints.q),
            vm=_carry(point.dispatch.vm, old_node, new.setpoints.vm),
            tap_pos=_carry(point.dispatch.tap_pos, old_tap, new.setpoints.tap_pos),
        )
        return Point(dispatch, _carry(point.vm, old_node, 1.0), _carry(point.va, old_node, 0.0))

    def carry_by_unit(self, values: Array, default: Array) -> Array:
        """Return the old units' values for the new units, with the `default` for a unit that is new."""
        old, new = self.old.units, self.new.units
        return _carry(values, _match(_make_keys(old.element, old.index), _make_keys(new.element, new.index)), default)

    def _find_old_nodes(self) -> Array:
        """Find for each new node a live old one that shares a bus with it, or a branch end, as a split bar does."""
        old, new = self.old, self.new
        old_branch = _match(*(_make_keys(grid.branches.element, grid.branches.index) for grid in (old, new)))
        old_bus = np.where(
            new.buses.index >= 0, _match(_make_keys(old.buses.index), _make_keys(new.buses.index)), MISSING
        )
        old_node = np.full(new.intact.n_nodes, MISSING)
        for name, match in (("branch_nodes", old_branch), ("bus_node", old_bus)):
            was = getattr(old.intact.wiring, name)[match[match != MISSING]].ravel()
            now = getattr(new.intact.wiring, name)[match != MISSING].ravel()
            old_node[now[old.intact.live[was]]] = was[old.intact.live[was]]
        return old_node

    @cached_property
    def _new_limits(self) -> Array:
        return _match(_make_limit_keys(self.new), _make_limit_keys(self.old))


def _make_limit_keys(grid: Grid) -> pd.MultiIndex:
    limit = np.arange(grid.limits.bounds.shape[1])
    labels = label_limits(grid, Stage.NORMAL, limit, np.zeros(len(limit)))
    return _make_keys(labels.element, labels.row, labels.quantity)


def _make_keys(*columns: Array) -> pd.MultiIndex:
    """Make a key for each row. Rows of one element, such as the two ends of a branch, differ by their order."""
    frame = pd.DataFrame(dict(enumerate(columns)))
    return pd.MultiIndex.from_frame(frame.assign(order=frame.groupby(list(frame), sort=False).cumcount()))


def _match(among: pd.MultiIndex, wanted: pd.MultiIndex) -> Array:
    return among.get_indexer(wanted) if len(among) else np.full(len(wanted), MISSING)


def _carry(values: Array, source: Array, default: Array | float) -> Array:
    return np.where(source == MISSING, default, np.append(values, 0)[source])
