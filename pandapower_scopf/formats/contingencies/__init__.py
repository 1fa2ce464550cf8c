"""Read contingency lists from files."""

from __future__ import annotations

import os

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.contab import read_contab
from pandapower_scopf.formats.contingencies.exago import has_exago_entries, read_exago
from pandapower_scopf.formats.contingencies.outages import LIMIT_MB, Outages
from pandapower_scopf.formats.contingencies.psse import has_con_blocks, read_con
from pandapower_scopf.formats.contingencies.table import read_table
from pandapower_scopf.formats.contingencies.table_files import read_csv_rows, read_sheet
from pandapower_scopf.formats.tables.workbook import is_workbook
from pandapower_scopf.formats.text import as_path, decode_lines, find_companion, read_bytes
from pandapower_scopf.run_record import records_its_reading


@records_its_reading
def read_contingencies(
    path: str | os.PathLike[str],
    net: pandapowerNet,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    subsystems: str | os.PathLike[str] | None = None,
    skip_unsupported: bool = False,
) -> list[Contingency]:
    """Read a CSV file, an Excel workbook, a PSS/E `.con`, an ExaGO `.cont` or a MATPOWER contab `.m` of contingencies.

    A table has the columns `name`, `element` and `index` (or `element_name`); rows that share a name are lost
    together. An entry that is no outage, or matches nothing in `net` or several things, raises an `InputError` with
    its line. See docs/contingency_files.md.

    Args:
        path: the file.
        net: the net whose elements it names. It does not change.
        encoding: the code page of a file that is not Unicode.
        sheet: picks one sheet of a workbook.
        subsystems: the `.sub` file for a `.con`'s SINGLE BRANCH lines; by default the one of the same name beside it.
        skip_unsupported: passes over each contingency that has such an entry, and names them all in a warning.
    """
    file = as_path(path, "the path of the contingency file first, then the net")
    if not isinstance(net, pandapowerNet):
        raise InputError(f"net must be a pandapower net, not a {type(net).__name__}; read_case(path) reads a case.")
    if not isinstance(skip_unsupported, bool):
        raise InputError(f"skip_unsupported must be True or False, not {skip_unsupported!r}.")
    content, suffix = read_bytes(file, LIMIT_MB), file.suffix.lower()
    comment = {".m": "%", ".con": "/*"}.get(suffix)
    lines = [] if is_workbook(content) else decode_lines(file, content, encoding, comment=comment)
    form = "workbook" if is_workbook(content) else _detect_form(suffix, lines)
    if sheet is not None and form != "workbook":
        raise InputError(f"{file.name} is not an Excel workbook, so it has no sheet {sheet!r}.")
    if subsystems is not None and form != "con":
        raise InputError(f"{file.name} is not a PSS/E .con file, so it takes no subsystems.")
    if form == "workbook":
        page = read_sheet(file, content, sheet)
        return read_table(page.rows, Outages(f"{file.name}, sheet {page.title!r}", net, skip_unsupported, "row"))
    outages = Outages(file.name, net, skip_unsupported)
    if form == "table":
        return read_table(read_csv_rows(file, lines), outages)
    if form == "contab":
        read_contab(file, lines, outages)
    elif form == "cont":
        read_exago(lines, outages)
    else:
        read_con(lines, outages, find_companion(file, subsystems, ".sub"), encoding)
    return outages.finish()


def _detect_form(suffix: str, lines: list[str]) -> str:
    """Tell the format of a text file by its suffix and its content: "contab", "cont", "con" or "table"."""
    if suffix == ".m":
        return "contab"
    if has_exago_entries(lines):
        return "cont"
    if suffix == ".con" or (suffix not in (".csv", ".tsv") and has_con_blocks(lines)):
        return "con"
    return "cont" if suffix == ".cont" else "table"
