"""Make contingency lists from a net, and check them against it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import Table, check_is_net
from pandapower_scopf.contingency import BASE_CASE, BUS_COLUMNS, Contingency, check_element, indices_of
from pandapower_scopf.errors import InputError


def n_minus_1(
    net: pandapowerNet, elements: Sequence[str] = ("line", "trafo", "trafo3w"), min_vn_kv: float = 0.0
) -> list[Contingency]:
    """Return one contingency for each in-service row (or closed switch) of some tables.

    Args:
        net: does not change.
        elements: the tables, such as `("line", "trafo", "gen")`.
        min_vn_kv: only rows that have a bus of at least this voltage are listed.
    """
    check_is_net(net)
    if not isinstance(min_vn_kv, Real) or np.isnan(min_vn_kv):
        raise InputError(f"min_vn_kv must be a number, not {min_vn_kv!r}.")
    found = []
    asked = [elements] if isinstance(elements, str) else list(elements)
    # A line with unequal shunts at its ends can only be held as an impedance, and read_case marks it so.
    for table in dict.fromkeys([*asked, "impedance"] if "line" in asked else asked):
        check_element("n_minus_1", table)
        bus_kv, rows = Table(net, "bus").number("vn_kv"), Table(net, table)
        vn_kv = np.max([bus_kv[rows.bus(column)] for column in BUS_COLUMNS[table]] or [bus_kv], axis=0)
        chosen = rows.flag("closed" if table == "switch" else "in_service", None) & ~(vn_kv < min_vn_kv)
        if table not in asked:
            chosen &= rows.text("source_kind") == "line"
        found += [Contingency(f"{table} {i}", {table: [i]}, one_circuit=True) for i in rows.index[chosen]]
    return found


def is_n_minus_1(given: Any) -> bool:
    return isinstance(given, str) and given.strip().lower() == "n-1"


def as_contingencies(net: pandapowerNet, given: Any) -> list[Contingency]:
    """Turn any accepted form of a contingency list into a list, and check it against the net."""
    if is_n_minus_1(given):
        listed = n_minus_1(net)
    elif isinstance(given, Contingency):
        listed = [given]
    elif isinstance(given, Mapping):
        listed = [
            Contingency(f"{table} {i}", {table: [i]})
            for table, rows in given.items()
            for i in indices_of("contingencies", table, rows)
        ]
    elif isinstance(given, Iterable) and not isinstance(given, str | bytes):
        listed = list(given)
    else:
        listed = [given]
    for entry in listed:
        if not isinstance(entry, Contingency):
            raise InputError(
                f"contingencies holds {entry!r}. Give 'n-1', a dict such as {{'line': [3, 7]}}, a list of Contingency "
                "objects, or [] for none; read_contingencies(path, net) reads a file."
            )
    _check_names(listed)
    _check_rows(net, listed)
    return listed


def _check_rows(net: pandapowerNet, listed: list[Contingency]) -> None:
    """Refuse a contingency that names a row which the net lacks."""
    tables = {table for entry in listed for table in entry.touched}
    known = {table: set(net[table].index) for table in tables}
    for entry in listed:
        for table, rows in entry.touched.items():
            if missing := [i for i in rows if i not in known[table]]:
                raise InputError(
                    f"Contingency {entry.name!r}: net.{table} has no index {missing[0]}. "
                    f"Use a value of net.{table}.index, not a position or a name."
                )


def _check_names(listed: list[Contingency]) -> None:
    """Refuse a name that is used twice, or that stands for the intact grid."""
    for name, count in Counter(entry.name for entry in listed).items():
        if count > 1:
            raise InputError(f"Duplicate contingency name {name!r}, used {count} times. Give each its own name.")
        if name == BASE_CASE:
            raise InputError(f"The name {BASE_CASE!r} stands for the intact grid in results. Rename that contingency.")
