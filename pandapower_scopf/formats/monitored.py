"""Write what a PSS/E `.mon` file monitors into the net, as limits."""

from __future__ import annotations

import copy
import os
from pathlib import Path

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.branches import RATED_TABLES
from pandapower_scopf.adapter.default_limits import DEFAULT_LIMITS, N1_SPELLINGS, NO_LIMIT, find_default_limits
from pandapower_scopf.adapter.interfaces import INTERFACES, SIDES, create_interface
from pandapower_scopf.adapter.table import Table, check_is_net
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import LIMIT_MB
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.messages import error_at, listing, warn
from pandapower_scopf.formats.monitored_records import Monitored, parse_monitored
from pandapower_scopf.formats.text import as_path, decode_lines, find_companion, read_bytes
from pandapower_scopf.process import held_interrupts
from pandapower_scopf.run_record import leave_on_net, recording
from pandapower_scopf.wording import plural

LOADING_COLUMNS = ("max_loading_percent", *N1_SPELLINGS, "max_loading_percent_short_term")
NO_LIMIT_PERCENT = NO_LIMIT["max_loading_percent"]


def read_monitored(
    path: str | os.PathLike[str],
    net: pandapowerNet,
    *,
    encoding: str | None = None,
    subsystems: str | os.PathLike[str] | None = None,
) -> None:
    """Write a PSS/E `.mon` file's interfaces, voltage ranges and deviations into the net.

    Branches that the file does not monitor lose their loading limits. After an error the net is as it was.

    Args:
        path: the `.mon` file.
        net: changes. An interface that has the name of one in the file is replaced.
        encoding: the code page of a file that is not Unicode.
        subsystems: the `.sub` file; by default the one of the same name beside the `.mon`.
    """
    file = as_path(path, "the path of the .mon file first, then the net")
    check_is_net(net)
    with recording() as record:
        tables = _read_changed_tables(file, net, encoding, subsystems)
    with held_interrupts():
        net.update(tables)
        leave_on_net(net, record)


def _read_changed_tables(
    file: Path, net: pandapowerNet, encoding: str | None, subsystems: str | os.PathLike[str] | None
) -> dict[str, pd.DataFrame]:
    lines = decode_lines(file, read_bytes(file, LIMIT_MB), encoding, comment="/")
    found = parse_monitored(file, lines, PsseLookup(net), find_companion(file, subsystems, ".sub"), encoding)
    changed, names = copy.copy(net), ("bus", *SIDES, INTERFACES.name, INTERFACES.members)
    for name in filter(net.__contains__, names):
        changed[name] = net[name].copy()
    _limit_voltages(changed, found)
    _free_branches(changed, found)
    if INTERFACES.name in changed:
        changed[INTERFACES.name] = net.interface[~net.interface["name"].isin([each.name for each in found.interfaces])]
    for line, name, (normal_mw, outage_mw), ends in found.interfaces:
        try:
            create_interface(changed, ends, normal_mw, -normal_mw, outage_mw, -outage_mw, name)
        except InputError as fault:
            raise error_at(file, line, str(fault)) from None
    if not found.branches:
        warn(f"{file.name} monitors no branch, so no branch has a loading limit now.")
    for text, numbers in found.notes.items():
        warn(f"{file.name}, {plural('line', len(numbers))} {listing(numbers)}: {text}")
    return {name: changed[name] for name in names if name in changed}


def _limit_voltages(net: pandapowerNet, found: Monitored) -> None:
    """Write the ranges and deviations. A range holds after an outage, and in the intact grid beside the bus's own."""
    bus, given = Table(net, "bus"), pd.DataFrame(found.voltages, net.bus.index).dropna(axis=1, how="all")
    for column in given:
        net.bus[column] = given[column].fillna(pd.Series(bus.number(column), net.bus.index))
    lower, upper = found.voltages["min_vm_nminus1_pu"], found.voltages["max_vm_nminus1_pu"]
    # The buses outside the ranges keep a default that they had.
    defaults = find_default_limits(net)
    lowest, highest = (defaults.get(("bus", column), np.nan) for column in ("min_vm_pu", "max_vm_pu"))
    least = np.fmax(bus.number("min_vm_pu", np.where(np.isnan(lower), lowest, np.nan)), lower)
    most = np.fmin(bus.number("max_vm_pu", np.where(np.isnan(upper), highest, np.nan)), upper)
    for column, own, tightest in (("min_vm_pu", lower, least), ("max_vm_pu", upper, most)):
        if not np.isnan(own).all():
            net.bus[column] = np.where(least > most, own, tightest)


def _free_branches(net: pandapowerNet, found: Monitored) -> None:
    """Lift the loading limits of the branches that are not monitored."""
    for name in RATED_TABLES:
        table = Table(net, name)
        is_free = ~np.isin(table.index, [row for element, row in found.branches if element == name])
        if not is_free.any():
            continue
        own_percent = table.number("max_loading_percent")
        for column in table.frame.columns.intersection(LOADING_COLUMNS):
            net[name][column] = np.where(is_free, np.nan, table.number(column))
        # NaN would be the default limit in an impedance, and in a table where no row states a limit.
        if name == "impedance":
            net[name]["max_loading_percent"] = np.where(is_free, NO_LIMIT_PERCENT, own_percent)
        elif np.isnan(own_percent).all():
            default_percent = DEFAULT_LIMITS[name, "max_loading_percent"]
            net[name]["max_loading_percent"] = np.where(is_free, NO_LIMIT_PERCENT, default_percent)
        elif np.isnan(own_percent[~is_free]).all():
            net[name]["max_loading_percent"] = NO_LIMIT_PERCENT
