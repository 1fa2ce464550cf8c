"""Fill and read `net.interface` and `net.interface_branch`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.members import Listing, as_limits, check_entries, check_index, check_range
from pandapower_scopf.adapter.table import Table, check_is_net, some
from pandapower_scopf.contingency import indices_of
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.elements import Branches, Units
from pandapower_scopf.grid.limits import POWER_TOLERANCE, Stage
from pandapower_scopf.limits.interface import Interface

INTERFACES = Listing("interface", "interface_branch", {"side": object})
# The bus column of each side.
SIDES = {
    **{name: {"from": "from_bus", "to": "to_bus"} for name in ("line", "impedance", "tcsc", "dcline")},
    "trafo": {"hv": "hv_bus", "lv": "lv_bus"},
    "trafo3w": {"hv": "hv_bus", "mv": "mv_bus", "lv": "lv_bus"},
    "switch": {"from": "bus", "to": "element"},
}

BranchEnd = tuple[str, int, str]


def create_interface(
    net: pandapowerNet,
    branches: Iterable[BranchEnd],
    max_p_mw: float = np.nan,
    min_p_mw: float = np.nan,
    max_p_nminus1_mw: float = np.nan,
    min_p_nminus1_mw: float = np.nan,
    name: str | None = None,
) -> int:
    """Limit the sum of the active power that enters some branches. Its flow is then `net.res_interface.p_mw`.

    Args:
        net: gets a row in `net.interface`, and one in `net.interface_branch` for each branch.
        branches: each as `(element, index, side)`, such as `("line", 3, "from")`. A lost one counts zero.
        max_p_mw: in the intact grid. NaN is no limit.
        min_p_mw: negative, to limit the opposite direction.
        max_p_nminus1_mw: after an outage and its actions; by default `max_p_mw`.
        min_p_nminus1_mw: by default `min_p_mw`.
        name: for reports.

    Returns:
        Its index.
    """
    check_is_net(net)
    members = check_entries(branches, "branches", "element", "index", "side")
    for member in members:
        check_end(net, *member)
    if twice := [member for member, count in Counter(members).items() if count > 1]:
        raise InputError(f"branches lists {twice[0]} twice, which would count its flow twice.")
    limits = as_limits(
        max_p_mw=max_p_mw, min_p_mw=min_p_mw, max_p_nminus1_mw=max_p_nminus1_mw, min_p_nminus1_mw=min_p_nminus1_mw
    )
    low_after = "min_p_mw" if np.isnan(limits["min_p_nminus1_mw"]) else "min_p_nminus1_mw"
    high_after = "max_p_mw" if np.isnan(limits["max_p_nminus1_mw"]) else "max_p_nminus1_mw"
    for low, high in (("min_p_mw", "max_p_mw"), (low_after, high_after)):
        check_range(low, limits[low], high, limits[high])
    return INTERFACES.append(net, {"name": name, **limits}, members)


def branches_between(net: pandapowerNet, from_buses: Any, to_buses: Any) -> list[BranchEnd]:
    """List the ties from one set of buses to another, each by its end on the first, as `create_interface` takes them.

    Those out of service are listed too, and count zero while they are.

    Args:
        net: does not change.
        from_buses: the indices of the buses on the side that the flow is counted from.
        to_buses: those on the other side.
    """
    check_is_net(net)
    start = set(indices_of("from_buses", "bus", from_buses))
    end = set(indices_of("to_buses", "bus", to_buses))
    for bus in start | end:
        check_index(net, "bus", bus)
    if both := sorted(start & end):
        raise InputError(f"from_buses and to_buses both have bus {some(both)}. A bus is on one side only.")
    found = []
    for element, sides in SIDES.items():
        table = net[element][net[element].et == "b"] if element == "switch" else net[element]
        buses = table[list(sides.values())]
        for index, *own in buses[buses.isin(end).any(axis=1)].itertuples():
            found += [(element, int(index), side) for side, bus in zip(sides, own, strict=True) if bus in start]
    found = [(element, index, side) for element, index, side in found if not _is_open_coupler(net, element, index)]
    for member in found:
        check_end(net, *member)
    return found


def _is_open_coupler(net: pandapowerNet, element: str, index: int) -> bool:
    """Tell whether this is an open switch without an impedance, which can have no flow of its own."""
    return element == "switch" and not net.switch.closed.at[index] and not _has_impedance(net, index)


def check_end(net: pandapowerNet, element: str, index: int, side: Any) -> None:
    """Refuse a member that is no side of a branch with a flow of its own."""
    if element not in SIDES:
        raise InputError(f"An interface has branches, not {element!r}. Use one of {', '.join(SIDES)}.")
    check_index(net, element, index)
    if not isinstance(side, str) or side not in SIDES[element]:
        raise InputError(f"{element} {index} has no side {side!r}. Use {' or '.join(map(repr, SIDES[element]))}.")
    if element == "switch" and not _has_impedance(net, index):
        raise InputError(
            f"switch {index} has no flow of its own, as it is no bus-bus switch with a z_ohm. Give it one, or put both "
            "of its buses on one side of the interface."
        )


def read_interfaces(
    net: pandapowerNet, branches: Branches, units: Units, base_mva: float
) -> tuple[Interface, Array] | None:
    """Return the interfaces in service with their bounds by stage, position and side, or None if there are none."""
    if not (found := INTERFACES.read(net)):
        return None
    table, members, owners = found
    ends, end_owners, link_units, unit_owners = [], [], [], []
    listed = zip(owners, members.text("element"), INTERFACES.indices(members), members.text("side"), strict=True)
    for owner, element, index, side in listed:
        check_end(net, str(element), index, str(side))
        place = list(SIDES[element]).index(side)
        if element == "dcline":
            link_units.append(np.flatnonzero((units.element == element) & (units.index == index))[place])
            unit_owners.append(owner)
            continue
        rows = np.flatnonzero((branches.element == element) & (branches.index == index))
        if len(rows):  # An open switch is no branch.
            # A trafo3w has a branch for each side, and the mv and lv ones end at their bus.
            branch = rows[place] if element == "trafo3w" else rows[0]
            ends.append(2 * branch + min(place, 1))
            end_owners.append(owner)
    interface = Interface(
        POWER_TOLERANCE,
        table.index,
        ends=np.array(ends, np.int64),
        end_owner=np.array(end_owners, np.int64),
        units=np.array(link_units, np.int64),
        unit_owner=np.array(unit_owners, np.int64),
    )
    return interface, _read_bounds(table, base_mva)


def _read_bounds(table: Table, base_mva: float) -> Array:
    """Return the bounds by stage, position and side. Those after an outage default to the normal ones."""
    bounds = np.full((len(Stage), len(table), 2), np.inf)
    lower, upper = table.limits("min_p_mw", "max_p_mw")
    bounds[Stage.NORMAL] = np.column_stack([upper, -lower]) / base_mva
    lower, upper = table.limits("min_p_nminus1_mw", "max_p_nminus1_mw", lower, upper)
    bounds[Stage.OUTAGE] = np.column_stack([upper, -lower]) / base_mva
    return bounds


def _has_impedance(net: pandapowerNet, switch: int) -> bool:
    row = Table(net, "switch", np.array([net.switch.index.get_loc(switch)]))
    return bool(row.text("et")[0] == "b" and row.number("z_ohm")[0] > 0)
