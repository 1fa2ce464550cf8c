"""Load a case's matrices from a file or a dict, and check them."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.checks import check_case
from pandapower_scopf.formats.case.data import MatpowerCase
from pandapower_scopf.formats.messages import error_at, listing, warn
from pandapower_scopf.formats.mfile import read_script
from pandapower_scopf.formats.mfile.workspace import CellArray
from pandapower_scopf.formats.text import decode_lines, read_bytes, tidy

LIMIT_MB = 100
UNPACKED_LIMIT_MB = 200
MAT_HEADER_BYTES, MAT_COMPRESSED = 128, 15
REQUIRED = ("baseMVA", "bus", "gen", "branch")
MIN_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5, "dcline": 17, "dclinecost": 5}
INPUT_COLUMNS = {"gen": 21, "branch": 13}
LABELS = {"bus_name": "bus", "gen_name": "gen", "branch_name": "branch", "gentype": "gen", "genfuel": "gen"}
DESCRIPTIVE = {"version", "areas", "name", "description", "source_type", "source_version"}
SOLVER_OUTPUT = {"order", "success", "et", "iterations", "f", "x", "om", "mu", "var", "lin", "nln", "cost", "raw"}
FIELD_OF_LOWER_CASE = {name.lower(): name for name in (*REQUIRED, *MIN_COLUMNS, *LABELS, *DESCRIPTIVE)}


def load_case(given: Path | Mapping[str, Any], encoding: str | None) -> MatpowerCase:
    """Return the checked case of a `.m` file, a `.mat` file or a PYPOWER dict."""
    if not isinstance(given, Path):
        return _build_case("The case", given, {})
    content = read_bytes(given, LIMIT_MB)
    if given.suffix.lower() == ".mat":
        return _build_case(given.name, _read_mat_fields(given, content), {})
    return load_script(given, content, encoding)


def load_script(path: Path, content: bytes, encoding: str | None) -> MatpowerCase:
    """Return the checked case of a `.m` file with this content."""
    return _build_case(path.name, *_read_script_fields(path, decode_lines(path, content, encoding, comment="%")))


def _read_script_fields(path: Path, lines: list[str]) -> tuple[dict[str, Any], dict[str, list[int]]]:
    """Return the case's fields that a `.m` file defines, and for each matrix the lines of its rows."""
    script = read_script(path, lines)
    # Format version 1 returns the matrices one by one, version 2 a struct.
    is_version_1 = len(script.outputs) > 1
    struct_name = script.outputs[0] if script.outputs else "mpc"
    prefix = "" if is_version_1 else f"{struct_name}."
    fields: dict[str, Any] = {"version": "1"} if is_version_1 else {}
    row_lines: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    for spelling, variable in script.variables.items():
        name = spelling[len(prefix) :]
        name = FIELD_OF_LOWER_CASE.get(name.lower(), name)
        if not spelling.lower().startswith(prefix.lower()):
            if spelling.rpartition(".")[2] in MIN_COLUMNS and not variable.was_read:
                raise error_at(path, variable.line, f"{spelling} is not part of the case, whose fields are {prefix}*.")
        elif name in spellings:
            raise error_at(path, variable.line, f"{spelling} differs from {spellings[name]} only in letter case.")
        elif name in FIELD_OF_LOWER_CASE.values() or not (is_version_1 and variable.was_read):
            fields[name], spellings[name] = variable.value, spelling
            if variable.row_lines:
                row_lines[name] = variable.row_lines
    return fields, row_lines


def _read_mat_fields(path: Path, content: bytes) -> Mapping[str, Any]:
    """Return the fields of a `.mat` file's only case, or its variables if it has no struct."""
    try:
        variables = None if _unpacks_beyond_limit(content) else loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # SciPy has no common error for damaged files.
        raise InputError(f"{path.name} cannot be read ({error}). Save it with MATLAB's option -v7.") from error
    if variables is None:
        raise InputError(f"{path.name} unpacks to more than the limit of {UNPACKED_LIMIT_MB} MB.")
    structs = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(structs) > 1:
        raise InputError(f"{path.name} holds several cases: {listing(structs)}. Save the one you mean by itself.")
    return next(iter(structs.values()), {name: value for name, value in variables.items() if name[0] != "_"})


def _unpacks_beyond_limit(content: bytes) -> bool:
    """Tell whether a `.mat` file unpacks to more than the limit, without unpacking more than that.

    After its header, a .mat file is a series of variables, each with its type and length and perhaps compressed.
    """
    byte_order = {b"IM": "<", b"MI": ">"}.get(content[MAT_HEADER_BYTES - 2 : MAT_HEADER_BYTES])
    at, bytes_left = MAT_HEADER_BYTES, UNPACKED_LIMIT_MB * 10**6
    while byte_order and at + 8 <= len(content) and bytes_left > 0:
        kind, length = struct.unpack_from(f"{byte_order}II", content, at)
        at += 8 + length
        if kind == MAT_COMPRESSED:
            bytes_left -= len(zlib.decompressobj().decompress(content[at - length : at], bytes_left))
    return bytes_left <= 0


def _build_case(origin: str, fields: Mapping[str, Any], lines: dict[str, list[int]]) -> MatpowerCase:
    """Check the fields and make a case of them. Warn of those that are not read."""
    if missing := [name for name in REQUIRED if name not in fields]:
        raise InputError(f"{origin} has no {listing(missing)}. A MATPOWER case needs {listing(REQUIRED)}.")
    version = " ".join(_convert_to_texts(fields.get("version", "2")))
    if version not in ("1", "2"):
        raise InputError(f"{origin} has format version {version}. Only versions 1 and 2 are known.")
    base_mva = _convert_to_floats(origin, "baseMVA", fields["baseMVA"])
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError(f"{origin}: baseMVA must be one positive number, not {base_mva.ravel().tolist()}.")
    matrices = {table: _read_matrix(origin, table, fields.get(table), version) for table in MIN_COLUMNS}
    labels = {name: _read_labels(fields[name], len(matrices[LABELS[name]])) for name in LABELS if name in fields}
    for name, texts in labels.items():
        if len(texts) != (rows := len(matrices[LABELS[name]])):
            raise InputError(f"{origin}: {name} has {len(texts)} entries, but {LABELS[name]} has {rows} rows.")
    case = MatpowerCase(origin, base_mva.item(), matrices, labels, lines)
    check_case(case)
    known = {*FIELD_OF_LOWER_CASE.values(), *SOLVER_OUTPUT}
    if unread := [name for name in fields if name not in known]:
        warn(f"{origin}: these fields are not read, so what they describe is missing in the net: {listing(unread)}.")
    return case


def _read_labels(given: Any, n_rows: int) -> list[str]:
    """Return a text for each row of a matrix. Further columns, such as a type and a fuel beside a name, are remarks."""
    texts = _convert_to_texts(given)
    if isinstance(given, CellArray):
        n_columns = given.n_columns
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        n_columns = given.shape[1]
    else:
        n_columns = len(texts)  # SciPy makes a plain vector of a single row
    if n_columns > 1 and len(texts) == n_rows * n_columns:
        return texts[::n_columns]
    return texts


def _convert_to_texts(given: Any) -> list[str]:
    """Return the entries of a cell array, a vector or a single value as tidy texts."""
    entries = given if isinstance(given, list) else np.ravel(given)
    return [tidy(entry if isinstance(entry, str) else next(iter(np.ravel(entry)), "")) for entry in entries]


def _convert_to_floats(origin: str, name: str, given: Any) -> np.ndarray:
    """Return a field as a matrix of real numbers."""
    try:
        values = np.array(given, dtype=complex, ndmin=2)
    except (TypeError, ValueError) as error:
        raise InputError(f"{origin}: {name} must hold numbers, in rows of equal length.") from error
    if values.ndim != 2 or np.nan_to_num(values.imag).any():
        raise InputError(f"{origin}: {name} must be a matrix of real numbers.")
    return values.real.copy()


def _read_matrix(origin: str, table: str, given: Any, version: str) -> np.ndarray:
    """Return a table's matrix, with zeros in the optional input columns that it lacks."""
    values = _convert_to_floats(origin, table, [] if given is None else given)
    if not values.size:
        values = np.zeros((0, MIN_COLUMNS[table]))
    if values.shape[1] < MIN_COLUMNS[table]:
        raise InputError(f"{origin}: {table} has {values.shape[1]} columns, but needs at least {MIN_COLUMNS[table]}.")
    if version == "1" and table in INPUT_COLUMNS:
        values = values[:, : MIN_COLUMNS[table]]  # Version 1 keeps results where version 2 has more input.
    return np.pad(values, [(0, 0), (0, max(0, INPUT_COLUMNS.get(table, 0) - values.shape[1]))])
