"""Read the profiles of a schedule, or scenarios, from a workbook or CSV files."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import check_is_net
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import listing, quoted
from pandapower_scopf.formats.profiles.folders import list_files
from pandapower_scopf.formats.profiles.header import SCENARIOS, TIME_STEPS, Layout
from pandapower_scopf.formats.profiles.numbers import read_numbers
from pandapower_scopf.formats.profiles.sheets import Sheet, read_sheets
from pandapower_scopf.formats.profiles.targets import Column, TargetFinder
from pandapower_scopf.formats.profiles.times import read_time_steps
from pandapower_scopf.formats.profiles.unread import report_unread
from pandapower_scopf.run_record import records_its_reading

AnyPath = str | os.PathLike[str]
SeriesByRow = dict[Any, pd.Series]


@records_its_reading
def read_profiles(
    paths: AnyPath | Iterable[AnyPath], net: pandapowerNet, *, encoding: str | None = None, decimal: str | None = None
) -> dict[tuple[str, str], pd.DataFrame]:
    """Read the `profiles` for `runscopf_timeseries` from Excel workbooks, CSV files or folders of them.

    A sheet or file is named after its table and column, like `load.p_mw`. Its first column or columns have the time
    steps, at most 105,408, and each other is headed by an element's index or name. Under any other name, headers
    read like `load.3.p_mw`. See docs/profile_files.md.

    Args:
        paths: one, or several.
        net: whose elements the headers name.
        encoding: the code page of a file that is not Unicode.
        decimal: "." or ",", for a file whose numbers could be read either way.
    """
    return _read_tables(paths, net, encoding, decimal, TIME_STEPS)


@records_its_reading
def read_scenarios(
    paths: AnyPath | Iterable[AnyPath], net: pandapowerNet, *, encoding: str | None = None, decimal: str | None = None
) -> dict[tuple[str, str], pd.DataFrame]:
    """Read the `scenarios` for `runscopf_scenarios` from Excel workbooks, CSV files or folders of them.

    The files are those of `read_profiles`. But the first column has the scenarios' names, under the
    title `scenario`. The names are read as text.

    Args:
        paths: a file or a folder, or several.
        net: the net whose elements they name. It does not change.
        encoding: the code page of a file that is not Unicode.
        decimal: the decimal mark, for a file in which it is ambiguous.
    """
    return _read_tables(paths, net, encoding, decimal, SCENARIOS)


def _read_tables(
    paths: AnyPath | Iterable[AnyPath], net: pandapowerNet, encoding: str | None, decimal: str | None, layout: Layout
) -> dict[tuple[str, str], pd.DataFrame]:
    check_is_net(net)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    finder = TargetFinder(net)
    profiles: dict[Column, SeriesByRow] = {}
    folders = [list_files(path) for path in given]
    other_sheets = {}
    for file in (file for folder in folders for file in folder.profiles):
        content = read_sheets(file, encoding, layout)
        other_sheets[file] = content.other_sheets
        for sheet in content.tables:
            _add_sheet(profiles, sheet, finder, decimal)
    report_unread(folders, other_sheets, profiles.keys(), finder, layout.expected)
    if not profiles:
        raise InputError(f"There is no profile in {listing(given) or 'an empty list of files'}.")
    return {(column.table, column.name): pd.DataFrame(series) for column, series in profiles.items()}


def _add_sheet(profiles: dict[Column, SeriesByRow], sheet: Sheet, finder: TargetFinder, decimal: str | None) -> None:
    """Add each column of a sheet to the profiles of the net's column that it sets."""
    targets = finder.find_targets(sheet)
    axis = read_time_steps(sheet) if sheet.layout is TIME_STEPS else _read_names(sheet)
    for (column, row), values in zip(targets, read_numbers(sheet, decimal).T, strict=True):
        earlier = profiles.setdefault(column, {})
        if row in earlier:
            raise InputError(f"{sheet.source}: {column.table} {row} has a second profile of {column.name}.")
        if earlier and not axis.equals(next(iter(earlier.values())).index):
            first = f"the first profile of {'.'.join(column)}"
            raise InputError(f"{sheet.source} has other {sheet.layout.noun}s than {first}, or another order.")
        earlier[row] = pd.Series(values, axis)


def _read_names(sheet: Sheet) -> pd.Index:
    """Return the scenarios' names, and refuse one that occurs twice."""
    names = pd.Index([sheet.get_corner(row) for row in sheet.rows], name="scenario")
    if names.has_duplicates:
        second = int(names.duplicated().argmax())
        raise sheet.error(sheet.rows[second], f"the scenario {quoted(names[second])} has a row already.")
    return names
