"""Contingency lists from files."""

from __future__ import annotations

import os
import re

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.contab import read_contab
from pandapower_scopf.formats.contingencies.delimited import csv_rows
from pandapower_scopf.formats.contingencies.excel import is_workbook, sheet_rows
from pandapower_scopf.formats.contingencies.outages import LIMIT_MB
from pandapower_scopf.formats.contingencies.psse import read_con
from pandapower_scopf.formats.contingencies.table import read_table
from pandapower_scopf.formats.text import as_path, decode_lines, read_bytes


def read_contingencies(
    path: str | os.PathLike[str], net: pandapowerNet, *, encoding: str | None = None, sheet: str | None = None
) -> list[Contingency]:
    """The contingencies of a CSV file, an Excel workbook, a PSS/E `.con` file or a MATPOWER contab `.m` file.

    A table has the columns `name`, `element` and `index` (or `element_name`); rows that share a name are lost
    together. An entry that matches nothing in `net`, or several things, raises an `InputError` with its line.
    `encoding` names the code page of a file that is not Unicode, and `sheet` picks one sheet of a workbook.
    """
    file = as_path(path, "the path of the contingency file first, then the net")
    if not isinstance(net, pandapowerNet):
        raise InputError(f"net must be a pandapower net, not a {type(net).__name__}; read_case(path) reads a case.")
    content, suffix = read_bytes(file, LIMIT_MB), file.suffix.lower()
    if is_workbook(content):
        title, rows = sheet_rows(file, content, sheet)
        return read_table(f"{file.name}, sheet {title!r}", "row", rows, net)
    if sheet is not None:
        raise InputError(f"{file.name} is not an Excel workbook, so it has no sheet {sheet!r}.")
    lines = decode_lines(file, content, encoding, comment={".m": "%", ".con": "/*"}.get(suffix))
    if suffix == ".m":
        return read_contab(file, lines, net)
    if suffix == ".con" or (suffix not in (".csv", ".tsv") and _has_con_blocks(lines)):
        return read_con(file, lines, net)
    return read_table(file.name, "line", csv_rows(file, lines), net)


def _has_con_blocks(lines: list[str]) -> bool:
    return all(
        any(re.match(pattern, line, re.IGNORECASE) for line in lines)
        for pattern in (r"\s*contingency\s", r"\s*end\s*(/|$)")
    )
