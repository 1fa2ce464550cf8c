"""Report the files and sheets that were not read. Losing a profile would leave its elements at the net's values."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import listing, warn
from pandapower_scopf.formats.profiles.folders import Files
from pandapower_scopf.formats.profiles.targets import Column, TargetFinder
from pandapower_scopf.formats.tables.rows import MAX_ROWS_ABOVE_HEADER
from pandapower_scopf.formats.tables.workbook import Worksheet

OTHER_WORKBOOKS = (".xls", ".xlsb", ".xlsm", ".ods")


def report_unread(
    folders: list[Files],
    other_sheets: dict[Path, list[Worksheet]],
    read: Collection[Column],
    finder: TargetFinder,
    expected: str,
) -> None:
    """Refuse an unread file or sheet that seems to hold profiles, and warn of the others.

    `expected` describes the table that such a sheet lacks.
    """
    for folder in folders:
        _report_files(folder, read, finder)
    for path, sheets in other_sheets.items():
        _report_sheets(path, sheets, finder, expected)


def _report_files(folder: Files, read: Collection[Column], finder: TargetFinder) -> None:
    """Refuse a file that seems to hold a profile which no other file gives, and warn of the other unread ones."""
    read_stems = {file.stem for file in folder.profiles}
    for file in folder.others:
        is_named_as_profile = any(column not in read for column in finder.find_announced_columns(file.stem, []))
        is_workbook = file.suffix.lower() in OTHER_WORKBOOKS and file.stem not in read_stems
        if is_named_as_profile or is_workbook:
            raise InputError(f"{file} cannot be read. Save it as CSV or .xlsx, or move it out of the folder.")
    if folder.others:
        names = listing(file.name for file in folder.others)
        warn(f"{folder.others[0].parent}: neither CSV files nor workbooks, so not read: {names}.")


def _report_sheets(path: Path, sheets: list[Worksheet], finder: TargetFinder, expected: str) -> None:
    for sheet in sheets:
        if finder.find_announced_columns(sheet.title, sheet.rows[: MAX_ROWS_ABOVE_HEADER + 1]):
            raise InputError(f"{path.name}, sheet {sheet.title!r} lacks {expected}. Correct the sheet, or remove it.")
    if sheets:
        warn(f"{path.name}: not read, for lack of {expected}: sheet {listing(repr(sheet.title) for sheet in sheets)}.")
