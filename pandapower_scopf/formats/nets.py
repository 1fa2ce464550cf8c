"""Read and write pandapower's own JSON and Excel files, with errors that name the file."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
from openpyxl.utils import get_column_letter
from openpyxl.utils.exceptions import IllegalCharacterError
from pandapower.auxiliary import pandapowerNet
from pandapower.io_utils import to_dict_of_dfs

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.net_objects import ForeignContent, check_json
from pandapower_scopf.formats.tables.sheet_survey import SheetSurvey
from pandapower_scopf.formats.tables.workbook import is_workbook, survey_workbook
from pandapower_scopf.formats.text import read_bytes

NET_SUFFIXES = (".json", ".xlsx")
LIMIT_MB = 1000
FIRST_DATA_LINE = 2


def net_from_file(path: Path) -> pandapowerNet:
    """Open a net that pandapower saved as JSON or Excel, without running any code that the file names."""
    path = path.expanduser()
    content = read_bytes(path, LIMIT_MB)
    is_json = path.suffix.lower() == ".json"
    problem = f"{path.name} is not a net as pandapower.to_{'json' if is_json else 'excel'} saves it"
    try:
        net = _decode_json(content) if is_json else _decode_workbook(path, content)
    except ForeignContent as foreign:
        raise InputError(
            f"{path.name} holds {foreign}, which pandapower itself does not write, and opening it could run code. "
            "If you trust the file, open it in Python, and study it there or save it without that object."
        ) from None
    except InputError:
        raise
    except Exception as error:  # pandapower has no common error for damaged files
        raise InputError(f"{problem} ({type(error).__name__}: {str(error)[:200]}).") from error
    if not isinstance(net, pandapowerNet) or not len(net.bus):
        raise InputError(f"{problem}: it has no buses.")
    return net


def _decode_json(content: bytes) -> Any:
    text = content.decode(json.detect_encoding(content))
    check_json(text)
    return pp.from_json_string(text, convert=True)


def _decode_workbook(path: Path, content: bytes) -> pandapowerNet:
    """Check every cell of a workbook, and then let pandapower open it."""
    if not is_workbook(content):
        raise ValueError("it is no workbook")
    surveys = survey_workbook(path, content, LIMIT_MB, check_row_count=lambda *_: None)
    # This is pandapower's own call, so the check sees the very texts that it will decode.
    tables = pd.read_excel(io.BytesIO(content), sheet_name=None, index_col=0, engine="openpyxl")
    for table in tables.values():
        for cell in table.to_numpy(object).flat:
            if isinstance(cell, str):
                check_json(cell)
    names = {title: _recover_names(path, title, tables[title], survey) for title, survey in surveys.items()}
    net = pp.from_excel(str(path))
    for title, name_by_index in names.items():
        if name_by_index and title in net:
            net[title]["name"] = [name_by_index.get(index, name) for index, name in net[title]["name"].items()]
    return net


def _recover_names(path: Path, title: str, table: pd.DataFrame, survey: SheetSurvey) -> dict[Any, str]:
    """Return the names that were saved as formulas, by index, and refuse any other cell without a value.

    pandapower.to_excel saves a name like "=E1+Q1" as a formula. Elsewhere such a cell would be read as 0 or as NaN,
    which for a limit means that there is none.
    """
    name_by_index = {}
    titles = dict(enumerate(table.columns, 1))  # the index takes the first column
    for cell in survey.faulty_cells:
        if cell.formula and cell.line >= FIRST_DATA_LINE and titles.get(cell.column) == "name":
            name_by_index[table.index[cell.line - FIRST_DATA_LINE]] = f"={cell.formula}"
        else:
            address = f"{get_column_letter(cell.column + 1)}{cell.line}"
            raise InputError(f"{path.name}, sheet {title!r}: the cell {address} holds {cell.problem}.")
    return name_by_index


def net_to_bytes(net: pandapowerNet, suffix: str) -> bytes:
    """Return the content of the `.json` or `.xlsx` file that holds the net with its results."""
    if suffix == ".json":
        return pp.to_json(net).encode()
    # pandapower.to_excel would store a name that begins with "=" as a formula.
    with pd.ExcelWriter(content := io.BytesIO(), engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_results=True, include_empty_tables=False).items():
            try:
                table.to_excel(writer, sheet_name=name)
            except IllegalCharacterError as error:
                raise InputError(f"Excel cannot hold a control character in net.{name}. Save it as .json.") from error
            for cell in (cell for row in writer.sheets[name].iter_rows() for cell in row if cell.data_type in "fe"):
                cell.data_type, cell.quotePrefix = "s", True
    return content.getvalue()
