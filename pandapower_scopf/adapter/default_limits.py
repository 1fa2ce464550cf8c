"""Find the limits that hold where a net states none, and state limits for the whole net with `set_limits`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.branches import RATED_TABLES
from pandapower_scopf.adapter.members import check_range, is_number
from pandapower_scopf.adapter.table import Table, check_is_net
from pandapower_scopf.errors import InputError

Column = tuple[str, str]  # a table and one of its columns

DEFAULT_LIMITS: Mapping[Column, float] = {
    ("line", "max_loading_percent"): 100.0,
    ("trafo", "max_loading_percent"): 100.0,
    ("trafo3w", "max_loading_percent"): 100.0,
    ("bus", "min_vm_pu"): 0.9,
    ("bus", "max_vm_pu"): 1.1,
}
# pandapower's own way to state "no limit". Unlike `inf`, these values survive its JSON files.
NO_LIMIT = {"max_loading_percent": 0.0, "min_vm_pu": 0.0, "max_vm_pu": 2.0}
N1_SPELLINGS = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")


def find_default_limits(net: pandapowerNet) -> dict[Column, float]:
    """Return the default limits that hold in this net, which are those of the columns that no row fills."""
    return {
        (name, column): value
        for (name, column), value in DEFAULT_LIMITS.items()
        if len(net[name]) and np.isnan(Table(net, name).number(column)).all()
    }


def spell_out_limits(net: pandapowerNet) -> None:
    """Write each limit that holds by default, and each absent one, into the tables of `net`.

    Rows can then be added or dropped without changing the limits of the others.
    """
    defaults = find_default_limits(net)
    for name, column in DEFAULT_LIMITS:
        unstated = defaults.get((name, column), NO_LIMIT[column])
        net[name] = net[name].assign(**{column: Table(net, name).number(column, unstated)})


def set_limits(
    net: pandapowerNet,
    *,
    loading_percent: float | None = None,
    loading_percent_nminus1: float | None = None,
    loading_percent_short_term: float | None = None,
    vm_pu: tuple[float, float] | None = None,
    vm_nminus1_pu: tuple[float, float] | None = None,
) -> None:
    """Write the given limits for all branches or all buses of the net. The other limits stay as they are.

    The branches are the lines, trafos, trafo3ws and impedances. A loading of 0 or `inf` is no limit. A line without
    a `max_i_ka` has no loading, so it gets no limit.

    Args:
        net: changes, unless an argument is refused.
        loading_percent: the highest loading in the intact grid, and after an outage where no other limit is stated.
        loading_percent_nminus1: the highest loading after an outage and its corrective actions.
        loading_percent_short_term: the highest loading right after an outage, before any action.
        vm_pu: the lowest and highest voltage in the intact grid, such as `(0.95, 1.05)`.
        vm_nminus1_pu: the lowest and highest voltage after an outage.
    """
    check_is_net(net)
    loadings = {
        **_check_loading("loading_percent", loading_percent),
        **_check_loading("loading_percent_nminus1", loading_percent_nminus1),
        **_check_loading("loading_percent_short_term", loading_percent_short_term),
    }
    voltages = {**_check_band("vm_pu", vm_pu), **_check_band("vm_nminus1_pu", vm_nminus1_pu)}
    is_rated = dict.fromkeys(RATED_TABLES, np.True_) | {"line": Table(net, "line").number("max_i_ka") > 0}

    for name in RATED_TABLES:
        for column, percent in loadings.items():
            net[name][column] = np.where(is_rated[name], percent, NO_LIMIT["max_loading_percent"])
        if loading_percent_nminus1 is not None and N1_SPELLINGS[1] in net[name]:
            net[name][N1_SPELLINGS[1]] = net[name][N1_SPELLINGS[0]]
    for column, limit_pu in voltages.items():
        net.bus[column] = limit_pu


def _check_loading(argument: str, percent: Any) -> dict[str, float]:
    """Return the column that this argument sets, with its value."""
    if percent is None:
        return {}
    if not (is_number(percent) and percent >= 0):
        raise InputError(f"{argument} must be a number, zero or more, such as 100, not {percent!r}.")
    return {f"max_{argument}": float(percent)}


def _check_band(argument: str, band: Any) -> dict[str, float]:
    """Return the two columns that this argument sets, with their values."""
    if band is None:
        return {}
    is_pair = isinstance(band, tuple | list | np.ndarray) and np.iterable(band) and len(band) == 2
    if not (is_pair and all(is_number(limit) and not np.isnan(limit) for limit in band)):
        raise InputError(f"{argument} must be two numbers, such as (0.95, 1.05), not {band!r}.")
    low, high = band
    check_range(f"The low end of {argument}", low, "its high end", high)
    if low >= NO_LIMIT["max_vm_pu"]:
        raise InputError(f"{argument} is in per unit, such as (0.95, 1.05), and {band!r} is far above that.")
    return {f"min_{argument}": float(low), f"max_{argument}": float(high)}
