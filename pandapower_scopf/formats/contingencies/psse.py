"""The grammar of PSS/E contingency description files."""

from __future__ import annotations

import re
from pathlib import Path

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.contingency import Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element, Outages, check_entry_count
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.messages import listing, quoted, warn
from pandapower_scopf.formats.text import tidy

STRAIGHT_QUOTES = str.maketrans("‘’“”", "''\"\"")
COMMENT_LINE = re.compile(r"\s*(com\b|[/#!])", re.IGNORECASE)
QUOTED_OR_COMMENT = re.compile(r"""('[^']*'|"[^"]*")|(?:/\*|//|\s[/!]).*""")
VALUE = r"""'[^']*'|"[^"]*"|[^\s'"]+"""
VERB = r"(?:open|trip|disconnect|remove)"
LABEL = re.compile(r"""contingency(?: |(?=['"]))(?:'([^']*)'|"([^"]*)"|([^'"].*))""", re.IGNORECASE)
BRANCH = re.compile(
    rf"{VERB} (?:branch|line|transformer) from (?:bus )?({VALUE}) to (?:bus )?({VALUE})(?: to (?:bus )?({VALUE}))?"
    rf"(?: (?:circuit|ckt) ?({VALUE}))?",
    re.IGNORECASE,
)
UNIT = re.compile(rf"{VERB} (?:unit|machine|generator|gen)(?: ({VALUE}))? (?:from|at) (?:bus )?({VALUE})", re.I)
BUS = re.compile(rf"{VERB} bus ({VALUE})", re.IGNORECASE)
WITHOUT_EFFECT = ("busnumbers", "busnames")


def read_con(path: Path, lines: list[str], net: pandapowerNet) -> list[Contingency]:
    check_entry_count(path.name, sum(1 for line in lines if re.match(rf"\s*{VERB}\s", line, re.IGNORECASE)))
    outages, lookup = Outages(path.name, net), PsseLookup(net)
    label_lines: dict[str, int] = {}
    counted_lines = []
    name: str | None = None
    final_end_line: int | None = None
    is_empty = True
    for number, line in enumerate(lines, 1):
        record = _record(line)
        if not record or record.lower() in WITHOUT_EFFECT:
            continue
        with outages.reading(number):
            if record.lower() == "end":
                closed, name = name, None
                if closed is None:
                    final_end_line = final_end_line or number
                elif is_empty:
                    raise InputError(f"contingency {quoted(closed)} loses nothing. Give it an outage, or remove it.")
            elif label := LABEL.fullmatch(record):
                unclosed, name, is_empty = name, tidy(label[1] or label[2] or label[3]), True
                ended, final_end_line = final_end_line, None
                _check_label(name, number, label_lines, unclosed, ended)
            elif name is None:
                raise InputError(_unknown_outside_block(record))
            else:
                is_empty = False
                element, was_counted = _element(record, lookup)
                outages.add(name, element, number)
                counted_lines += [number] * was_counted
    if name is not None:
        with outages.reading(label_lines[name]):
            raise InputError(f"contingency {quoted(name)} has no END. Is the file cut short?")
    contingencies = outages.contingencies()
    if counted_lines:
        warn(
            f"{path.name}, line{'s' * (len(counted_lines) > 1)} {listing(counted_lines)}: the net has no identifiers "
            "for these parallel circuits or units, so 1, 2, ... count them in the order of the case. "
            "If that is wrong, put the identifiers in a column source_id."
        )
    return contingencies


def _record(line: str) -> str:
    if COMMENT_LINE.match(line):
        return ""
    return tidy(QUOTED_OR_COMMENT.sub(lambda match: match[1] or "", line.translate(STRAIGHT_QUOTES)))


def _check_label(name: str, line: int, label_lines: dict[str, int], unclosed: str | None, ended: int | None) -> None:
    first_line = label_lines.setdefault(name, line)
    if unclosed is not None:
        raise InputError(f"contingency {quoted(unclosed)} needs an END before the next one begins.")
    if ended:
        raise InputError(f"PSS/E stops at the END on line {ended}. Remove that END, or everything after it.")
    if not name:
        raise InputError("the contingency needs a name.")
    if first_line != line:
        raise InputError(f"the name {quoted(name)} is already used on line {first_line}.")


def _unknown_outside_block(record: str) -> str:
    if re.match(r"(single|double|parallel|busdouble)\s", record, re.IGNORECASE):
        return f"{quoted(record)} depends on a subsystem file. Remove it, and add n_minus_1(net) for single outages."
    return f"{quoted(record)} stands outside CONTINGENCY name ... END. If it is a note, put COM before it."


def _element(record: str, lookup: PsseLookup) -> tuple[Element, bool]:
    if branch := BRANCH.fullmatch(record):
        *buses, circuit = map(_unquote, branch.groups())
        return lookup.branch([bus for bus in buses if bus is not None], circuit)
    if unit := UNIT.fullmatch(record):
        return lookup.unit(_unquote(unit[2]) or "", _unquote(unit[1]))
    if bus := BUS.fullmatch(record):
        return Element("bus", lookup.bus(_unquote(bus[1]) or "")), False
    raise InputError(
        f"{quoted(record)} is not an outage that can be read. Known are OPEN BRANCH FROM BUS i TO BUS j CIRCUIT c, "
        "REMOVE UNIT u FROM BUS i, and DISCONNECT BUS i."
    )


def _unquote(value: str | None) -> str | None:
    return value and value.strip("'\"").strip()
