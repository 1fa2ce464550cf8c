"""Read which elements may be switched, and which buses split, in the intact grid."""

from __future__ import annotations

from dataclasses import dataclass

from pandapower_scopf.adapter.levers import PREVENTIVE_MARK, STATE_COLUMN
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.adapter.topology import Toggle


@dataclass(frozen=True)
class Marks:
    toggles: list[Toggle]  # each leads away from the net's own state
    buses: list[int]


def read_marks(reader: PeriodReader) -> Marks | None:
    """Return what may change, or None if nothing may.

    An element whose state follows a profile is left alone, and so is one that has yet to be built.
    """
    net, toggles = reader.net, []
    for name, column in STATE_COLUMN.items():
        if PREVENTIVE_MARK in net[name]:
            table = Table(net, name)
            is_closed, is_marked = table.flag(column, None), table.flag(PREVENTIVE_MARK, False)
            is_marked &= ~table.frame.index.isin(reader.profiles.rows_of(name, column))
            is_marked &= is_closed | ~(table.number("construction_cost") >= 0)
            rows = zip(table.index[is_marked].tolist(), is_closed[is_marked].tolist(), strict=True)
            toggles += [Toggle(name, index, closes=not closed) for index, closed in rows]
    bus = Table(net, "bus")
    buses = bus.index[bus.flag("splittable", False) & bus.in_service].tolist()
    return Marks(toggles, buses) if reader.options.max_preventive_switchings and (toggles or buses) else None
