"""Parse the dispatch and cost tables of a .rop file, PSS/E's data for an optimal power flow."""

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
    parse_count,
    parse_number,
    parse_numbers,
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
    """The records that lead from a machine to its dispatch table, and from there to its cost."""

    dispatch: Records
    dispatch_tables: Records
    cost_tables: dict[tuple[float, float], CostTable]  # by kind and number


def read_rop(path: Path, encoding: str | None, remarks: Remarks) -> Rop:
    """Read the sections on dispatch and costs, and remark on the others that hold data."""
    lines = Lines(path, encoding, LIMIT_MB)
    _pass_header(lines, remarks)
    lists = {kind: RecordList(path, kind, layout) for kind, layout in LAYOUTS.items()}
    tables: dict[tuple[float, float], CostTable] = {}
    for kind in SECTIONS:
        unread = []
        for line in lines.take_section(kind, is_optional=kind in list(COST_SECTIONS)[1:]):
            if kind in lists:
                lists[kind].add(line)
            elif kind not in COST_SECTIONS:
                unread.append(line.number)
            elif (key := (COST_SECTIONS[kind], parse_count(path, line, 0, "table number"))) in tables:
                raise error_at(path, line.number, f"this repeats the number of the table on line {tables[key].line}.")
            else:
                tables[key] = _read_cost_table(lines, line, COST_SECTIONS[kind])
        _check_closing_line(lines, kind)
        remarks.add(path, unread, f"{kind} data is not read.")
    unread = []
    while (last := lines.take()) and not last.ends_file:
        if not last.ends_section:
            unread.append(last.number)
    remarks.add(path, unread, "constraints on reserves, flows and interfaces are not enforced.")
    return Rop(lists["generator dispatch"].records(), lists["dispatch table"].records(), tables)


def _pass_header(lines: Lines, remarks: Remarks) -> None:
    """Skip the modification code and the revision, and the solver settings that follow from revision 34 on."""
    first = lines.take()
    numbers = [value for text in first.fields if (value := parse_number(text)) is not None] if first else []
    if first is None or first.fields[0] not in ("0", "1") or len(numbers) > 2:
        problem = "a .rop file starts with its modification code and perhaps its revision, such as 0 or 0, 34."
        raise error_at(lines.path, first.number if first else 1, problem)
    if numbers[0]:
        remarks.add(lines.path, [first.number], "the modification code is 1, but no other costs are known than these.")
    if (line := lines.peek()) is None:
        return
    has_settings = line.fields[0].isalpha()
    if line.ends_section:
        closed = _find_closed_section(line)
        has_settings = closed == "system-wide" if closed else max(numbers) >= FIRST_REVISION_WITH_SETTINGS
    if has_settings:
        for _solver_setting in lines.take_section("system-wide"):
            pass


def _find_closed_section(line: Line) -> str | None:
    """Return the section that a line 0 names as ended, or None."""
    ended = re.search(r"END\W+OF(.*?)(?:BEGIN|$)", " ".join([*line.fields, line.comment]), re.IGNORECASE)
    letters = re.sub("[^a-z]", "", ended[1].lower()) if ended else ""
    return next((kind for kind, start in SECTION_NAMES.items() if letters.startswith(start)), None)


def _check_closing_line(lines: Lines, kind: str) -> None:
    """Refuse a line 0 whose comment says that it ends another section.

    A line 0 too many or too few would have records passed over as those of another section.
    """
    if (closed := _find_closed_section(lines.closing_line)) and closed != kind:
        problem = f"this ends the {closed} data, but the {kind} data belongs here. Is a line 0 missing or doubled?"
        raise error_at(lines.path, lines.closing_line.number, problem)


def _read_cost_table(lines: Lines, first: Line, kind: int) -> CostTable:
    """Read the cost table that begins with this line, with its points."""
    first = first._replace(fields=[text or "0" for text in lines.split_after_label(first)])
    numbers = parse_numbers(lines.path, first)
    if kind == POLYNOMIAL:
        return CostTable(first.number, numbers, np.zeros((0, 2)))
    at = 0 if kind == PIECEWISE_LINEAR else 1
    points = []
    for _ in range(parse_count(lines.path, first, at, "number of points")):
        line = lines.take_continuation(first, "cost table")
        points.append(parse_numbers(lines.path, line))
        if len(points[-1]) != 2:
            raise error_at(lines.path, line.number, f"the table on line {first.number} needs a power and a cost here.")
    return CostTable(first.number, numbers, np.reshape(points, (-1, 2)))
