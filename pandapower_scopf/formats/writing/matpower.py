"""Write the changes into the matrices of a MATPOWER `.m` file."""

from __future__ import annotations

import re

import numpy as np
from pypower.idx_brch import BR_STATUS, SHIFT, TAP
from pypower.idx_bus import BS, BUS_TYPE, GS, NONE, PD, QD, VA, VM
from pypower.idx_dcline import c as DCLINE
from pypower.idx_gen import GEN_STATUS, PG, QG, VG

from pandapower_scopf.errors import InputError, ScopfWarning
from pandapower_scopf.formats.case.data import MatpowerCase
from pandapower_scopf.formats.case.loading import load_script
from pandapower_scopf.formats.writing.changes import Changes, refuse
from pandapower_scopf.formats.writing.source_text import SourceText, is_new
from pandapower_scopf.process import ignored_warnings

WRITTEN_TABLES = ("bus", "gen", "branch", "dcline")
ROW = re.compile(r"[^;\[\]]*\d[^;\[\]]*")
CELL = re.compile(r"[^\s,]+")

Matrices = dict[str, np.ndarray]


def update_matpower(text: SourceText, changes: Changes, encoding: str | None) -> None:
    case = _read(text, encoding)
    new = {table: case[table].copy() for table in WRITTEN_TABLES}
    _update_buses(new["bus"], changes)
    _update_units(new["gen"], changes)
    _update_branches(new["branch"], changes)
    _update_dclines(new["dcline"], changes)
    for table in WRITTEN_TABLES:
        new[table] = np.where(np.isnan(new[table]), case[table], new[table])
        for row, column in np.argwhere(new[table] != case[table]):
            if is_new(new[table][row, column], case[table][row, column]):
                span = _find_cell(text, case, table, row, column)
                text.replace_number(case.lines[table][row], span, new[table][row, column])
    _check_is_literal(_read(text, encoding), new)


def _read(text: SourceText, encoding: str | None) -> MatpowerCase:
    with ignored_warnings(ScopfWarning):
        return load_script(text.path, text.encode(), encoding)


def _update_buses(bus: np.ndarray, changes: Changes) -> None:
    """Write the voltages, and add to each bus what its loads and shunts have changed by."""
    rows = changes.list_rows("bus")
    bus[:, VM], bus[:, VA] = rows.res_vm_pu, rows.res_va_degree
    bus[rows.index.get_indexer(changes.list_switched("bus").index), BUS_TYPE] = NONE
    # A negative load is an sgen without a row in the gen matrix.
    for name, (p_column, q_column), p_sign, q_sign in (
        ("load", (PD, QD), 1, 1),
        ("sgen", (PD, QD), -1, -1),
        ("shunt", (GS, BS), 1, -1),
    ):
        own = changes.list_rows(name)
        own = own[own.source_row.isna()] if "source_row" in own else own
        added = changes.find_added_power(name, counts_status=True)[own.index].to_numpy(complex)
        np.add.at(bus[:, p_column], rows.index.get_indexer(own.bus), p_sign * added.real)
        np.add.at(bus[:, q_column], rows.index.get_indexer(own.bus), q_sign * added.imag)


def _update_units(gen: np.ndarray, changes: Changes) -> None:
    for name in ("ext_grid", "gen", "sgen"):
        if "source_row" not in (units := changes.list_rows(name)):
            continue
        for unit in units[units.source_row.notna() & units.in_service].itertuples():
            gen[int(unit.source_row) - 1, [PG, QG, VG]] = unit.res_p_mw, unit.res_q_mvar, getattr(unit, "vm_pu", np.nan)
        for unit in changes.list_switched(name).dropna(subset="source_row").itertuples():
            gen[int(unit.source_row) - 1, GEN_STATUS] = unit.status


def _update_branches(branch: np.ndarray, changes: Changes) -> None:
    for name in ("line", "trafo", "impedance"):
        for row in changes.list_switched(name).itertuples():
            branch[int(row.source_row) - 1, BR_STATUS] = row.status
    for trafo in changes.find_tap_moves("trafo").itertuples():
        own = branch[int(trafo.source_row) - 1]
        if abs(trafo.factor - 1) > 1e-12:
            own[TAP] = (own[TAP] or 1.0) * trafo.factor
        own[SHIFT] += trafo.degrees


def _update_dclines(dcline: np.ndarray, changes: Changes) -> None:
    links = changes.list_rows("dcline")
    is_reversed = (np.sign(links.p_mw) != np.sign(changes.before.dcline.p_mw)) & (links.loss_percent != 0)
    if is_reversed.any():  # MATPOWER's loss would then be a gain
        refuse(changes.source, "dcline", links.index[is_reversed], "direction")
    columns = [DCLINE[name] for name in ("PF", "PT", "QF", "QT", "VF", "VT")]
    for link in links[links.in_service].itertuples():
        powers = link.res_p_from_mw, -link.res_p_to_mw, -link.res_q_from_mvar, -link.res_q_to_mvar
        dcline[int(link.source_row) - 1, columns] = *powers, link.vm_from_pu, link.vm_to_pu
    for link in changes.list_switched("dcline").itertuples():
        dcline[int(link.source_row) - 1, DCLINE["BR_STATUS"]] = link.status


def _find_cell(text: SourceText, case: MatpowerCase, table: str, row: int, column: int) -> tuple[int, int]:
    """Return where a value stands in its line. The line may open the matrix, and may hold several of its rows."""
    lines = case.lines.get(table, [])
    if len(lines) == len(case[table]):
        code = re.split("[%#]", text.get_line(lines[row]))[0]
        n_before = next(count for count in range(row + 1) if count == row or lines[row - count - 1] != lines[row])
        for found in list(ROW.finditer(code, code.find("[") + 1))[n_before : n_before + 1]:
            for cell in list(CELL.finditer(code, *found.span()))[column : column + 1]:
                return cell.span()
    raise _describe_computed(case, table, row, column)


def _check_is_literal(written: MatpowerCase, wanted: Matrices) -> None:
    """Refuse a file that changes a matrix after stating it, as in `mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3`."""
    for table, values in wanted.items():
        for row, column in np.argwhere(~np.isclose(written[table], values, rtol=0, atol=1e-8, equal_nan=True))[:1]:
            raise _describe_computed(written, table, row, column)


def _describe_computed(case: MatpowerCase, table: str, row: int, column: int) -> InputError:
    problem = (
        f"has no plain number in column {column + 1}, or the file computes with it later, so it cannot be changed."
    )
    return InputError(f"{case.origin}: {table} row {row + 1} {problem} Have MATPOWER's savecase write the case first.")
