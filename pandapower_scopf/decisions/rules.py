"""What a change of the grid may not do. An outage that sheds a spur counts as secure, so that would be a false gain."""

from __future__ import annotations

import numpy as np

from pandapower_scopf.adapter.decisions import Decisions
from pandapower_scopf.grid.arrays import NO_INDICES, Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.study import Period


def cuts_off_more(before: Period, after: Period, decisions: Decisions) -> bool:
    """Tell whether the intact grid loses a bus, or a switching lets an outage cut off a unit that it did not before."""
    if not np.isin(_list_live_buses(before.grid), _list_live_buses(after.grid)).all():
        return True
    if decisions.builds or not decisions.moves:
        return False
    was_off = np.flatnonzero(~before.grid.intact.unit_on)
    for name, outage in after.outages.items():
        if len(outage.units):
            lost_before = before.outages[name].units if name in before.outages else NO_INDICES
            if not np.isin(outage.units, np.append(lost_before, was_off)).all():
                return True
    return False


def _list_live_buses(grid: Grid) -> Array:
    is_live = grid.intact.live[grid.intact.wiring.bus_node]
    return grid.buses.index[is_live & (grid.buses.index >= 0)]
