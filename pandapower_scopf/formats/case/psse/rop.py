"""The dispatch and cost tables of a .rop file, PSS/E's data for an optimal power flow."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pandapower_scopf.formats.case.psse.records import (
    Line,
    Lines,
    RecordList,
    Records,
    Remarks,
    count_in,
    number,
    numbers_in,
)
from pandapower_scopf.formats.messages import error_at

LIMIT_MB = 20
POLYNOMIAL, PIECEWISE_LINEAR, PIECEWISE_QUADRATIC = 1, 2, 3
COST_SECTIONS = {
    "piecewise linear cost": PIECEWISE_LINEAR,
    "piecewise quadratic cost": PIECEWISE_QUADRATIC,
    "polynomial cost": POLYNOMIAL,
}
SECTIONS = (
    *("bus voltage", "adjustable shunt", "bus load", "adjustable load", "generator dispatch", "dispatch table"),
    *("reserve", "reactive capability", "adjustable reactance", *COST_SECTIONS),
)
FIRST_REVISION_WITH_SETTINGS = 34
SECTION_NAMES = {
    "system-wide": "systemwide",
    "bus voltage": "busvoltage",
    "generator dispatch": "generatordispatch",
    "dispatch table": "activepowerdispatch",
    "piecewise linear cost": "piecewiselinear",
    "piecewise quadratic cost": "piecewisequadratic",
    "polynomial cost": "polynomial",
}
LAYOUTS = {"generator dispatch": "I ID=1 DISP=1 DSPTBL", "dispatch table": "TBL _ _ FUELCOST=1 CTYP=1 _ CTBL"}


@dataclass(frozen=True)
class CostTable:
    line: int
    numbers: list[float]  # those of its first line, after the label
    points: np.ndarray


@dataclass(frozen=True)
class Rop:
    dispatch: Records
    dispatch_tables: Records
    cost_tables: dict[tuple[float, float], CostTable]  # by kind and number


def read_rop(path: Path, encoding: str | None, remarks: Remarks) -> Rop:
    lines = Lines(path, encoding, LIMIT_MB)
    _pass_header(lines, remarks)
    lists = {kind: RecordList(path, kind, layout) for kind, layout in LAYOUTS.items()}
    tables: dict[tuple[float, float], CostTable] = {}
    for kind in SECTIONS:
        unread = []
        for line in lines.section(kind, is_optional=kind in list(COST_SECTIONS)[1:]):
            if kind in lists:
                lists[kind].add(line)
            elif kind not in COST_SECTIONS:
                unread.append(line.number)
            elif (key := (COST_SECTIONS[kind], count_in(path, line, 0, "table number"))) in tables:
                raise error_at(path, line.number, f"this repeats the number of the table on line {tables[key].line}.")
            else:
                tables[key] = _cost_table(lines, line, COST_SECTIONS[kind])
        _check_closing_line(lines, kind)
        remarks.add(path, unread, f"{kind} data is not read.")
    unread = []
    while (last := lines.take()) and not last.ends_file:
        unread += [last.number] * (not last.ends_section)
    remarks.add(path, unread, "constraints on reserves, flows and interfaces are not enforced.")
    return Rop(lists["generator dispatch"].records(), lists["dispatch table"].records(), tables)


def _pass_header(lines: Lines, remarks: Remarks) -> None:
    """The modification code and perhaps the revision; from revision 34 on, a section of solver settings follows."""
    first = lines.take()
    numbers = [value for text in first.fields if (value := number(text)) is not None] if first else []
    if first is None or first.fields[0] not in ("0", "1") or len(numbers) > 2:
        problem = "a .rop file starts with its modification code and perhaps its revision, such as 0 or 0, 34."
        raise error_at(lines.path, first.number if first else 1, problem)
    if numbers[0]:
        remarks.add(lines.path, [first.number], "the modification code is 1, but no other costs are known than these.")
    if (line := lines.peek()) is None:
        return
    has_settings = line.fields[0].isalpha()
    if line.ends_section:
        closed = _closed_section(line)
        has_settings = closed == "system-wide" if closed else max(numbers) >= FIRST_REVISION_WITH_SETTINGS
    if has_settings:
        for _solver_setting in lines.section("system-wide"):
            pass


def _closed_section(line: Line) -> str | None:
    """The section that a line 0 names as ended."""
    ended = re.search(r"END\W+OF(.*?)(?:BEGIN|$)", " ".join([*line.fields, line.comment]), re.IGNORECASE)
    letters = re.sub("[^a-z]", "", ended[1].lower()) if ended else ""
    return next((kind for kind, start in SECTION_NAMES.items() if letters.startswith(start)), None)


def _check_closing_line(lines: Lines, kind: str) -> None:
    """A line 0 too many or too few would have records passed over as those of another section."""
    if (closed := _closed_section(lines.closing_line)) and closed != kind:
        problem = f"this ends the {closed} data, but the {kind} data belongs here. Is a line 0 missing or doubled?"
        raise error_at(lines.path, lines.closing_line.number, problem)


def _cost_table(lines: Lines, first: Line, kind: int) -> CostTable:
    first = first._replace(fields=[text or "0" for text in lines.after_label(first)])
    numbers = numbers_in(lines.path, first)
    if kind == POLYNOMIAL:
        return CostTable(first.number, numbers, np.zeros((0, 2)))
    at = 0 if kind == PIECEWISE_LINEAR else 1
    points = []
    for _ in range(count_in(lines.path, first, at, "number of points")):
        line = lines.continuation(first, "cost table")
        points.append(numbers_in(lines.path, line))
        if len(points[-1]) != 2:
            raise error_at(lines.path, line.number, f"the table on line {first.number} needs a power and a cost here.")
    return CostTable(first.number, numbers, np.reshape(points, (-1, 2)))
