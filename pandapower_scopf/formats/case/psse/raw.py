"""Parse a RAW file into tables of records."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.psse.layouts import REVISIONS, list_layouts, list_sections
from pandapower_scopf.formats.case.psse.records import (
    Line,
    Lines,
    RecordList,
    Records,
    Remarks,
    parse_count,
    parse_number,
    parse_numbers,
)
from pandapower_scopf.formats.messages import error_at

LIMIT_MB = 100
HEADER = "IC=0 SBASE=100 REV=0 XFRRAT=nan NXFRAT=nan BASFRQ=0"
DEFAULT_HZ = 60.0
REVISION_IN_COMMENT = re.compile(r"PSS\S{0,5}E\W{1,3}(\d\d)\b", re.IGNORECASE)
CLOSED_SECTION = re.compile(r"END (?:OF )?(bus|load|fixed shunt|generator|branch|transformer) DATA", re.IGNORECASE)
# Programs that do not know these stop before them.
OPTIONAL_SECTIONS = ("GNE device", "induction machine")
FURTHER_LINES = {"two-terminal DC line": "converter", "VSC DC line": "VSC converter"}
N_BUS_FIELDS_OF_REVISION_30 = 11
GNE_VALUES_PER_LINE = 10


class CorrectionTable(NamedTuple):
    """The factors on a transformer's impedance, over its ratio or its angle."""

    taps: np.ndarray
    factors: np.ndarray


@dataclass(frozen=True)
class Raw:
    """The records of a RAW file, by kind.

    A record of several lines is spread over tables: two converters a DC line, three windings a transformer.
    """

    header: Records
    revision: int
    title: str
    base_mva: float
    f_hz: float
    tables: dict[str, Records]
    corrections: dict[float, CorrectionTable]  # by table number
    remarks: Remarks

    def __getitem__(self, kind: str) -> Records:
        return self.tables[kind]


def read_raw(path: Path, encoding: str | None, remarks: Remarks) -> Raw:
    """Read the header and all sections of a RAW file."""
    lines = Lines(path, encoding, LIMIT_MB)
    first = lines.take()
    if first is None or parse_number(first.fields[0] or "0") is None:
        raise error_at(path, first.number if first else 1, "a RAW file starts with a line such as 0, 100.0, 33.")
    header = _read_header(path, first)
    title = " ".join(" ".join(lines.skip_titles(2)).split())
    revision = _find_revision(lines, first, header["REV"][0], remarks)
    reader = _Reader(lines, revision)
    try:
        reader.read_sections(remarks)
    except InputError as error:
        if not header["IC"][0]:
            raise
        raise InputError(f"{error} With IC 1, the file may only change another case. If so, save the whole.") from None
    tables = {kind: collected.records() for kind, collected in reader.lists.items()}
    f_hz = header["BASFRQ"][0] or DEFAULT_HZ
    return Raw(header, revision, title, header["SBASE"][0], f_hz, tables, reader.corrections, remarks)


def _read_header(path: Path, line: Line) -> Records:
    """Read and check the file's first line."""
    collected = RecordList(path, "header", HEADER)
    collected.add(line)
    header = collected.records()
    header.code("IC", 0, 1)
    header.refuse(header["SBASE"] <= 0, "needs a positive SBASE.")
    header.refuse(header["BASFRQ"] < 0, "has a negative BASFRQ.")
    return header


def _find_revision(lines: Lines, header: Line, stated: float, remarks: Remarks) -> int:
    """Return the revision that the header or its comment states, or that the first bus shows."""
    if not stated and (found := REVISION_IN_COMMENT.search(header.comment)):
        stated = int(found[1])
    if not stated and (bus := lines.peek()) and len(bus.fields) == N_BUS_FIELDS_OF_REVISION_30:
        remarks.add(lines.path, [header.number], "the file states no revision. Its buses are written as in 30.")
        stated = 30
    if stated not in REVISIONS:
        problem = f"the file has revision {stated:g}" if stated else "the header states no revision in its third field"
        known = f"Revisions {REVISIONS[0]} to {REVISIONS[-1]} can be read, and PSS/E can save a case as any of them."
        raise error_at(lines.path, header.number, f"{problem}. {known}")
    return int(stated)


class _Reader:
    """A collector of the records of one revision's sections."""

    def __init__(self, lines: Lines, revision: int) -> None:
        self._lines, self._path, self._revision = lines, lines.path, revision
        self.lists = {kind: RecordList(lines.path, kind, layout) for kind, layout in list_layouts(revision).items()}
        self.corrections: dict[float, CorrectionTable] = {}

    def read_sections(self, remarks: Remarks) -> None:
        """Read each section in its turn, up to the end of the file."""
        lines = self._lines
        if self._revision >= 34 and (line := lines.peek()) and (line.ends_section or line.fields[0].isalpha()):
            for _solver_setting in lines.take_section("system-wide"):
                pass
        for kind in list_sections(self._revision):
            if kind == "switching device" and "BEGIN TRANSFORMER" in lines.closing_line.comment.upper():
                continue
            for line in lines.take_section(kind, is_optional=kind in OPTIONAL_SECTIONS):
                self._read_record(kind, line)
            self._check_closing_line(kind)
        while (line := lines.take()) and not line.ends_file:
            if not line.ends_section:
                self._pass_over_the_rest(line, remarks)
                break

    def _pass_over_the_rest(self, line: Line, remarks: Remarks) -> None:
        if self._revision < 34:
            raise error_at(self._path, line.number, f"revision {self._revision} has no section after the last one.")
        remarks.add(self._path, [line.number], "substations are not read. Their nodes count as their buses.")

    def _check_closing_line(self, kind: str) -> None:
        """Refuse a line 0 whose comment says that it ends another section.

        A lost line 0, or a wrong revision, would have records read as those of another section.
        """
        line = self._lines.closing_line
        if (closed := CLOSED_SECTION.search(line.comment)) and closed[1].lower() != kind:
            problem = f"this ends the {closed[1].lower()} data, but revision {self._revision} has its {kind} data here."
            raise error_at(self._path, line.number, f"{problem} Is a line 0 missing, or the revision wrong?")

    def _read_record(self, kind: str, line: Line) -> None:
        """Read the record that begins with this line, with its further lines."""
        if kind == "impedance correction table":
            self._read_correction(line)
        elif kind == "GNE device":
            self._read_gne(line)
        else:
            self.lists[kind].add(line)
        if kind == "transformer":
            self._read_windings(line)
        elif kind in FURTHER_LINES:
            for _ in range(2):
                self.lists[FURTHER_LINES[kind]].add(self._lines.take_continuation(line, kind))
        elif kind == "multi-terminal DC line":
            self._skip(line, kind, sum(parse_count(self._path, line, at, "size") for at in (1, 2, 3)))

    def _read_windings(self, first: Line) -> None:
        """Read a transformer's impedances and windings. One with two windings gets an empty third."""
        has_three = len(first.fields) > 2 and bool(parse_number(first.fields[2] or "0"))
        impedance, *windings = (
            self._lines.take_continuation(first, "transformer") for _ in range(4 if has_three else 3)
        )
        if not has_three:
            if len(windings[1].fields) > 2 and any(parse_number(text or "0") is None for text in windings[1].fields):
                raise error_at(self._path, first.number, "this transformer has fewer than its four lines.")
            windings[1:] = [windings[1]._replace(fields=windings[1].fields[:2]), first._replace(fields=[])]
        self.lists["transformer impedance"].add(impedance)
        for winding in windings:
            self.lists["winding"].add(winding)

    def _read_gne(self, first: Line) -> None:
        """Read the status of a GNE device, and skip its other lines."""
        at = 3 + parse_count(self._path, first, 2, "NTERM")
        counts = [parse_count(self._path, first, at + offset, "number of values") for offset in range(3)]
        self.lists["GNE device"].add(self._lines.take_continuation(first, "GNE device"))
        self._skip(first, "GNE device", sum(math.ceil(count / GNE_VALUES_PER_LINE) for count in counts))

    def _skip(self, first: Line, kind: str, n_lines: int) -> None:
        for _ in range(n_lines):
            self._lines.take_continuation(first, kind)

    def _read_correction(self, first: Line) -> None:
        """Read a correction table.

        Up to revision 33 it is one line of real factors. Later it has lines of complex ones, up to a point of zeros.
        """
        width = 3 if self._revision >= 34 else 2
        table, *values = parse_numbers(self._path, first)
        while width == 3 and len(values) % width == 0 and any(values[-width:]):
            values += parse_numbers(self._path, self._lines.take_continuation(first, "impedance correction table"))
        if len(values) % width:
            raise error_at(self._path, first.number, f"each point of a correction table needs {width} values.")
        points = np.reshape(values, (-1, width))
        points = points[points[:, 1:].any(axis=1)]
        if not len(points) or (np.diff(points[:, 0]) <= 0).any():
            raise error_at(self._path, first.number, "a correction table needs points in rising order.")
        self.corrections[table] = CorrectionTable(points[:, 0], points[:, 1] + 1j * points[:, 2:].sum(axis=1))
