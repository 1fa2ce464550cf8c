"""Read profiles for a schedule from a workbook or CSV files."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import check_is_net
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import listing
from pandapower_scopf.formats.profiles.folders import list_files
from pandapower_scopf.formats.profiles.numbers import read_numbers
from pandapower_scopf.formats.profiles.sheets import Sheet, read_sheets
from pandapower_scopf.formats.profiles.targets import Column, TargetFinder
from pandapower_scopf.formats.profiles.times import read_time_steps
from pandapower_scopf.formats.profiles.unread import report_unread

AnyPath = str | os.PathLike[str]
SeriesByRow = dict[Any, pd.Series]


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
    check_is_net(net)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    finder = TargetFinder(net)
    profiles: dict[Column, SeriesByRow] = {}
    folders = [list_files(path) for path in given]
    other_sheets = {}
    for file in (file for folder in folders for file in folder.profiles):
        content = read_sheets(file, encoding)
        other_sheets[file] = content.other_sheets
        for sheet in content.tables:
            _add_sheet(profiles, sheet, finder, decimal)
    report_unread(folders, other_sheets, profiles.keys(), finder)
    if not profiles:
        raise InputError(f"There is no profile in {listing(given) or 'an empty list of files'}.")
    return {(column.table, column.name): pd.DataFrame(series) for column, series in profiles.items()}


def _add_sheet(profiles: dict[Column, SeriesByRow], sheet: Sheet, finder: TargetFinder, decimal: str | None) -> None:
    """Add each column of a sheet to the profiles of the net's column that it sets."""
    targets = finder.find_targets(sheet)
    axis = read_time_steps(sheet)
    for (column, row), values in zip(targets, read_numbers(sheet, decimal).T, strict=True):
        earlier = profiles.setdefault(column, {})
        if row in earlier:
            raise InputError(f"{sheet.source}: {column.table} {row} has a second profile of {column.name}.")
        if earlier and not axis.equals(next(iter(earlier.values())).index):
            raise InputError(f"{sheet.source} has other time steps than the first profile of {'.'.join(column)}.")
        earlier[row] = pd.Series(values, axis)
