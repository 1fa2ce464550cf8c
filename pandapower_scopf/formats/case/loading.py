"""From a file or a dict to checked matrices."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet
from scipy.io import loadmat

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.checks import check_case
from pandapower_scopf.formats.case.data import Case
from pandapower_scopf.formats.matlab import Token, read_script, unquote
from pandapower_scopf.formats.messages import error_at, listing, quoted, warn
from pandapower_scopf.formats.text import as_path, decode_lines, read_bytes, tidy

LIMIT_MB = 100
REQUIRED = ("baseMVA", "bus", "gen", "branch")
MIN_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5, "dcline": 17, "dclinecost": 5}
INPUT_COLUMNS = {"gen": 21, "branch": 13}
LABELS = {"bus_name": "bus", "gen_name": "gen", "branch_name": "branch", "gentype": "gen", "genfuel": "gen"}
DESCRIPTIVE = {"version", "areas", "name", "description", "source_type", "source_version"}
SOLVER_OUTPUT = {"order", "success", "et", "iterations", "f", "x", "om", "mu", "var", "lin", "nln", "cost", "raw"}
NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|inf|nan)", re.IGNORECASE)


def load_case(given: Any, encoding: str | None) -> Case:
    if isinstance(given, Mapping) and not isinstance(given, pandapowerNet):
        return _as_case("The case", given, {})
    path = as_path(given, "the path of a MATPOWER file or a PYPOWER case dict")
    if path.suffix.lower() == ".py":
        raise InputError(f"{path.name} is a program, and a file is never executed. Import it and pass its case dict.")
    if path.suffix.lower() in (".raw", ".rawx", ".json", ".xlsx", ".csv", ".con"):
        raise InputError(f"{path.name} is not a MATPOWER case. read_case takes .m and .mat files and PYPOWER dicts.")
    content = read_bytes(path, LIMIT_MB)
    if path.suffix.lower() == ".mat":
        return _as_case(path.name, _mat_fields(path, content), {})
    return _as_case(path.name, *_script_fields(path, decode_lines(path, content, encoding, comment="%")))


def _script_fields(path: Path, lines: list[str]) -> tuple[dict[str, Any], dict[str, list[int]]]:
    script = read_script(path, lines)
    # Format version 1 returns the matrices one by one, version 2 a struct.
    is_version_1 = len(script.outputs) > 1
    prefix = "" if is_version_1 else f"{script.outputs[0] if script.outputs else 'mpc'}."
    fields: dict[str, Any] = {"version": "1"} if is_version_1 else {}
    row_lines = {}
    for variable, literal in script.variables.items():
        if not variable.startswith(prefix):
            if re.sub(r".*\.", "", variable) in MIN_COLUMNS:
                raise error_at(path, literal.line, f"{variable} is not part of the case, whose fields are {prefix}*.")
            continue
        name = variable.removeprefix(prefix)
        if name in MIN_COLUMNS or name == "baseMVA":
            fields[name] = [[_number(path, token) for token in row] for row in literal.rows]
            row_lines[name] = [row[0].line for row in literal.rows]
        else:
            fields[name] = [unquote(token.text) for row in literal.rows for token in row]
    return fields, row_lines


def _number(path: Path, token: Token) -> float:
    if not NUMBER.fullmatch(token.text):
        raise error_at(path, token.line, f"{quoted(token.text)} is not a plain number. Write its value, such as -0.95.")
    return float(token.text.lower().replace("d", "e"))


def _mat_fields(path: Path, content: bytes) -> Mapping[str, Any]:
    try:
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # SciPy has no common error for damaged files.
        raise InputError(f"{path.name} cannot be read ({error}). Save it with MATLAB's option -v7.") from error
    structs = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(structs) > 1:
        raise InputError(f"{path.name} holds several cases: {listing(structs)}. Save the one you mean by itself.")
    return next(iter(structs.values()), {name: value for name, value in variables.items() if name[0] != "_"})


def _as_case(origin: str, fields: Mapping[str, Any], lines: dict[str, list[int]]) -> Case:
    if missing := [name for name in REQUIRED if name not in fields]:
        raise InputError(f"{origin} has no {listing(missing)}. A MATPOWER case needs {listing(REQUIRED)}.")
    version = tidy(np.squeeze(fields.get("version", "2")).tolist())
    if version not in ("1", "2"):
        raise InputError(f"{origin} has format version {version}. Only versions 1 and 2 are known.")
    base_mva = _floats(origin, "baseMVA", fields["baseMVA"])
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError(f"{origin}: baseMVA must be one positive number, not {base_mva.ravel().tolist()}.")
    matrices = {table: _matrix(origin, table, fields.get(table), version) for table in MIN_COLUMNS}
    labels = {name: [tidy(label) for label in np.ravel(fields[name])] for name in LABELS if name in fields}
    for name, texts in labels.items():
        if len(texts) != (rows := len(matrices[LABELS[name]])):
            raise InputError(f"{origin}: {name} has {len(texts)} entries, but {LABELS[name]} has {rows} rows.")
    case = Case(origin, base_mva.item(), matrices, labels, lines)
    check_case(case)
    known = {*REQUIRED, *MIN_COLUMNS, *LABELS, *DESCRIPTIVE, *SOLVER_OUTPUT}
    if unread := [name for name in fields if name not in known]:
        warn(f"{origin}: these fields are not read, so what they describe is missing in the net: {listing(unread)}.")
    return case


def _floats(origin: str, name: str, given: Any) -> np.ndarray:
    try:
        values = np.array(given, dtype=complex, ndmin=2)
    except (TypeError, ValueError) as error:
        raise InputError(f"{origin}: {name} must hold numbers, in rows of equal length.") from error
    if values.ndim != 2 or np.nan_to_num(values.imag).any():
        raise InputError(f"{origin}: {name} must be a matrix of real numbers.")
    return values.real.copy()


def _matrix(origin: str, table: str, given: Any, version: str) -> np.ndarray:
    values = _floats(origin, table, [] if given is None else given)
    if not values.size:
        values = np.zeros((0, MIN_COLUMNS[table]))
    if values.shape[1] < MIN_COLUMNS[table]:
        raise InputError(f"{origin}: {table} has {values.shape[1]} columns, but needs at least {MIN_COLUMNS[table]}.")
    if version == "1" and table in INPUT_COLUMNS:
        values = values[:, : MIN_COLUMNS[table]]  # Version 1 keeps results where version 2 has more input.
    return np.pad(values, [(0, 0), (0, max(0, INPUT_COLUMNS.get(table, 0) - values.shape[1]))])
