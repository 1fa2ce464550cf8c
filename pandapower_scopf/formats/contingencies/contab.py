"""Read MATPOWER change tables whose changes are outages."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element, Outages, check_entry_count
from pandapower_scopf.formats.messages import error_at, listing, quoted
from pandapower_scopf.formats.mfile import CONSTANTS, read_script

COLUMNS = ("label", "probability", "table", "row", "column", "change type", "new value")
MATRIX_OF_CHANGE = {
    ("CT_TBRCH", "BR_STATUS", "CT_REP", 0): "branch",
    ("CT_TBRCH", "BR_STATUS", "CT_REL", 0): "branch",
    ("CT_TGEN", "GEN_STATUS", "CT_REP", 0): "gen",
    ("CT_TGEN", "GEN_STATUS", "CT_REL", 0): "gen",
    ("CT_TBUS", "BUS_TYPE", "CT_REP", "NONE"): "bus",
}
TABLES_OF_MATRIX = {"branch": ("line", "trafo", "impedance"), "gen": ("ext_grid", "gen", "sgen"), "bus": ("bus",)}


def read_contab(path: Path, lines: list[str], outages: Outages) -> None:
    """Add each row of the change table to `outages`. Rows with one label are lost together."""
    if "source_row" not in outages.net.bus:
        raise InputError(f"{path.name} counts the rows of a MATPOWER case, so it needs the net that read_case returns.")
    code_lines = sum(1 for line in lines if line.lstrip()[:1].isdigit())
    check_entry_count(path.name, code_lines)
    rows = _read_change_table(path, lines)
    check_entry_count(path.name, len(rows))
    elements = _group_by_source_row(outages.net)
    matrix_of_change = {
        tuple(CONSTANTS.get(str(entry), entry) for entry in change): matrix
        for change, matrix in MATRIX_OF_CHANGE.items()
    }
    for line, row in rows:
        with outages.collect_faults(line):
            if len(row) != len(COLUMNS):
                raise InputError(f"a change has the {len(COLUMNS)} columns {', '.join(COLUMNS)}, not {len(row)}.")
            label, _, table, source_row, *change = row
            name, number = str(_check_whole("label", label)), _check_whole("row", source_row)
            with outages.collect_unsupported(line, name):
                if not (matrix := matrix_of_change.get((table, *change))):
                    raise InputError(
                        f"{quoted(' '.join(lines[line - 1].split()))} is not an outage. "
                        "Only BR_STATUS or GEN_STATUS set to 0, and BUS_TYPE set to NONE, can be read."
                    )
                if number == 0:
                    raise InputError(f"row 0 stands for every {matrix} at once. List the rows that are lost.")
                if len(found := elements.get((matrix, number), [])) != 1:
                    several = listing(f"{element.table} {element.row}" for element in found)
                    raise InputError(f"{matrix} row {number} of the case matches {several or 'nothing'} in the net.")
                outages.add(name, found, line)


def _read_change_table(path: Path, lines: list[str]) -> list[tuple[int, list[float]]]:
    """Return the rows of the file's one change table, each after its line."""
    script = read_script(path, lines, with_constants=True)
    names = script.outputs or [name for name, variable in script.variables.items() if not variable.was_read]
    tables = [script.variables[name] for name in names if name in script.variables]
    if len(tables) != 1 or not isinstance(matrix := tables[0].value, np.ndarray):
        raise InputError(f"{path.name} must define one change table, as in chgtab = [...]. A case goes to read_case.")
    if tables[0].changed_on_line or tables[0].row_lines is None:
        problem = "a change table must be listed row by row. Code that changes it is never executed."
        raise error_at(path, tables[0].changed_on_line or tables[0].line, problem)
    return list(zip(tables[0].row_lines, matrix.astype(float).tolist(), strict=True))


def _check_whole(column: str, value: float) -> int:
    if not value.is_integer():
        raise InputError(f"the {column} must be a whole number, not {value:g}.")
    return int(value)


def _group_by_source_row(net: pandapowerNet) -> dict[tuple[str, int], list[Element]]:
    """Return the net's elements by the matrix and the row of the case that they came from."""
    elements = defaultdict(list)
    for matrix, tables in TABLES_OF_MATRIX.items():
        for table in (table for table in tables if "source_row" in net[table]):
            for index, source_row in net[table].source_row.dropna().items():
                elements[matrix, int(source_row)].append(Element(table, index))
    return elements
