"""MATPOWER change tables whose changes are outages."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element, Outages, check_entry_count
from pandapower_scopf.formats.matlab import read_script
from pandapower_scopf.formats.messages import listing, quoted

COLUMNS = ("label", "probability", "table", "row", "column", "change type", "new value")
# MATPOWER's named constants, with columns counted from 1.
CONSTANTS = {
    "CT_TBUS": 1,
    "CT_TGEN": 2,
    "CT_TBRCH": 3,
    "CT_REP": 1,
    "CT_REL": 2,
    "BUS_TYPE": 2,
    "GEN_STATUS": 8,
    "BR_STATUS": 11,
    "NONE": 4,
}
MATRIX_OF_CHANGE = {
    ("CT_TBRCH", "BR_STATUS", "CT_REP", "0"): "branch",
    ("CT_TBRCH", "BR_STATUS", "CT_REL", "0"): "branch",
    ("CT_TGEN", "GEN_STATUS", "CT_REP", "0"): "gen",
    ("CT_TGEN", "GEN_STATUS", "CT_REL", "0"): "gen",
    ("CT_TBUS", "BUS_TYPE", "CT_REP", "NONE"): "bus",
}
TABLES_OF_MATRIX = {"branch": ("line", "trafo", "impedance"), "gen": ("ext_grid", "gen", "sgen"), "bus": ("bus",)}


def read_contab(path: Path, lines: list[str], outages: Outages) -> None:
    if "source_row" not in outages.net.bus:
        raise InputError(f"{path.name} counts the rows of a MATPOWER case, so it needs the net that read_case returns.")
    code_lines = sum(1 for line in lines if line.lstrip()[:1].isdigit())
    check_entry_count(path.name, code_lines)
    script = read_script(path, lines)
    names = [name for name in script.outputs or script.variables if name in script.variables]
    if len(names) != 1:
        raise InputError(f"{path.name} must define one change table, as in chgtab = [...]. A case goes to read_case.")
    rows = script.variables[names[0]].rows
    check_entry_count(path.name, len(rows))
    elements = _elements_by_source_row(outages.net)
    matrix_of_change = {tuple(map(_value, change)): matrix for change, matrix in MATRIX_OF_CHANGE.items()}
    for row in rows:
        with outages.reading(row[0].line):
            if len(row) != len(COLUMNS):
                raise InputError(f"a change has the {len(COLUMNS)} columns {', '.join(COLUMNS)}, not {len(row)}.")
            label, _, table, source_row, *change = (token.text for token in row)
            name, number = str(_whole("label", label)), _whole("row", source_row)
            with outages.modelling(row[0].line, name):
                if not (matrix := matrix_of_change.get(tuple(map(_value, [table, *change])))):
                    raise InputError(
                        f"{quoted(' '.join([table, *change]))} is not an outage. "
                        "Only BR_STATUS or GEN_STATUS set to 0, and BUS_TYPE set to NONE, can be read."
                    )
                if number == 0:
                    raise InputError(f"row 0 stands for every {matrix} at once. List the rows that are lost.")
                if len(found := elements.get((matrix, number), [])) != 1:
                    several = listing(f"{element.table} {element.row}" for element in found)
                    raise InputError(f"{matrix} row {number} of the case matches {several or 'nothing'} in the net.")
                outages.add(name, found, row[0].line)


def _value(text: str) -> float | None:
    try:
        return float(CONSTANTS.get(text, text))
    except ValueError:
        return None


def _whole(column: str, text: str) -> int:
    if (value := _value(text)) is None or text in CONSTANTS or not value.is_integer():
        raise InputError(f"the {column} must be a whole number, not {quoted(text)}.")
    return int(value)


def _elements_by_source_row(net: pandapowerNet) -> dict[tuple[str, int], list[Element]]:
    elements = defaultdict(list)
    for matrix, tables in TABLES_OF_MATRIX.items():
        for table in (table for table in tables if "source_row" in net[table]):
            for index, source_row in net[table].source_row.dropna().items():
                elements[matrix, int(source_row)].append(Element(table, index))
    return elements
