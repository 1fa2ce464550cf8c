"""Change the intact grid in a net's tables: open or close an element, or split a bus.

Each change gives the net new tables in place of those that it changes, so it can be made in a shallow copy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.create import create_switch

from pandapower_scopf.adapter.members import LISTED_INDEX
from pandapower_scopf.errors import InputError

BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}
COUPLER_NAME = "coupler to the second bar"
STARTS = ("init_vm_pu", "init_va_degree")


class Cell(NamedTuple):
    element: str
    row: int  # the index in the element's table
    column: str


@dataclass(frozen=True, order=True)
class Toggle:
    """A switch that opens or closes, or any other element that goes into or out of service."""

    element: str
    index: int
    closes: bool

    @property
    def cell(self) -> Cell:
        return Cell(self.element, self.index, "closed" if self.element == "switch" else "in_service")

    def write(self, net: pandapowerNet) -> None:
        write_cell(net, self.cell, self.closes)

    def undo(self, net: pandapowerNet) -> None:
        write_cell(net, self.cell, not self.closes)


@dataclass(frozen=True, order=True)
class Split:
    """A bus that gets a second bar behind an open coupler. The `moved` cells then name that bar."""

    bus: int
    moved: tuple[Cell, ...]

    def find_second_bar(self, net: pandapowerNet) -> int | None:
        """Return the index of the second bar, if the net has this split."""
        element, row, column = self.moved[0]
        bar = int(net[element].at[row, column])
        is_whole = all(net[element].at[row, column] == bar for element, row, column in self.moved)
        return bar if is_whole and self._find_coupler(net, bar).any() else None

    def write(self, net: pandapowerNet) -> None:
        if self.find_second_bar(net) is not None:
            return
        bar = _copy_bus(net, self.bus)
        for cell in self.moved:
            write_cell(net, cell, bar)
        flags = {column: False for column in net.switch.select_dtypes(bool) if column != "closed"}
        net["switch"] = net.switch.copy()
        create_switch(net, self.bus, bar, "b", closed=False, type="CB", name=COUPLER_NAME, **flags)

    def undo(self, net: pandapowerNet) -> None:
        if (bar := self.find_second_bar(net)) is None:
            return
        for cell in self.moved:
            write_cell(net, cell, self.bus)
        net["switch"] = net.switch[~self._find_coupler(net, bar)]
        position = net.bus.index.get_loc(bar)
        _change_starts(net, lambda values: values.drop(values.index[position]))
        net["bus"], net["res_bus"] = net.bus.drop(bar), net.res_bus.drop(bar, errors="ignore")

    def _find_coupler(self, net: pandapowerNet, bar: int) -> pd.Series:
        return (net.switch.name == COUPLER_NAME) & (net.switch.bus == self.bus) & (net.switch.element == bar)


Action = Toggle | Split


def write_cell(net: pandapowerNet, cell: Cell, value: Any) -> None:
    net[cell.element] = net[cell.element].copy()
    net[cell.element].at[cell.row, cell.column] = value


def list_second_bars(net: pandapowerNet) -> pd.Index:
    return pd.Index(net.switch.element[net.switch.name == COUPLER_NAME])


def check_rows(net: pandapowerNet, action: Action) -> None:
    """Refuse a net that lacks a row which the action changes."""
    cells = [action.cell] if isinstance(action, Toggle) else [Cell("bus", action.bus, ""), *action.moved]
    for element, row, _ in cells:
        if row not in net[element].index:
            raise InputError(f"net.{element} has no index {row}. Apply a result to the net that it came from.")


def list_cells_at(net: pandapowerNet, bus: int, element: str, index: int) -> list[Cell]:
    """List the cells that tie an element to a bus, and then those of the element's switches there."""
    table, switch = net[element], net.switch
    columns = ("bus", "element") if element == "switch" else [column for column in BUS_COLUMNS if column in table]
    own = [Cell(element, index, column) for column in columns if table.at[index, column] == bus]
    is_its_switch = (switch.et == SWITCH_KINDS.get(element)) & (switch.element == index) & (switch.bus == bus)
    return own + [Cell("switch", int(row), "bus") for row in switch.index[is_its_switch]]


def _copy_bus(net: pandapowerNet, bus: int) -> int:
    """Add a bus with the same limits, place and start of the power flow, and return its index."""
    bar, position = int(net.bus.index.max()) + 1, net.bus.index.get_loc(bus)
    name = net.bus.name.at[bus]
    own = {"name": f"{f'bus {bus}' if pd.isna(name) else name}, second bar", "splittable": False, LISTED_INDEX: np.nan}
    copied = net.bus.loc[[bus]].assign(**{column: value for column, value in own.items() if column in net.bus})
    _change_starts(net, lambda values: pd.concat([values, values.iloc[[position]].set_axis([bar])]))
    net["bus"] = pd.concat([net.bus, copied.set_axis([bar])])
    if bus in net.res_bus.index:
        others = net.res_bus.drop(bar, errors="ignore")
        net["res_bus"] = pd.concat([others, net.res_bus.loc[[bus]].set_axis([bar])])
    return bar


def _change_starts(net: pandapowerNet, change: Any) -> None:
    """Apply a change of a series by bus to the voltages that `user_pf_options` tell runpp to start from."""
    own = net.get("user_pf_options") or {}
    for option in STARTS:
        if isinstance(given := own.get(option), pd.Series):
            own = own | {option: change(given.reindex(net.bus.index))}
        elif isinstance(given, list | tuple | np.ndarray):
            own = own | {option: change(pd.Series(given, net.bus.index)).tolist()}
    if own:
        net["user_pf_options"] = own
