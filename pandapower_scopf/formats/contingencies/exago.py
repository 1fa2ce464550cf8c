"""Read ExaGO's native contingency lists."""

from __future__ import annotations

import re

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Outages, check_entry_count
from pandapower_scopf.formats.contingencies.psse_lookup import Found, PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import STRAIGHT_QUOTES
from pandapower_scopf.formats.messages import quoted

COLUMNS = ("number", "type", "bus", "from bus", "to bus", "identifier", "status", "probability")
GENERATOR, BRANCH, TRANSFORMER, LOAD = "1", "2", "3", "4"
FIELD = re.compile(r"""[^\s,;|'"]+""")
ENTRY = re.compile(r"""\s*+(\d++[\s,;|]++){5}['"]""")
NO_ENTRY = re.compile(r"""[\s,;|"]*+($|[#%!/]|```|num(ber)?\W+type\b|sep=)""", re.IGNORECASE)
WHOLE_NUMBER = re.compile(r"0*(\d{1,18})(\.0*)?", re.ASCII)


def has_exago_entries(lines: list[str]) -> bool:
    """Tell whether the first line that is no comment has the form of such a list."""
    return bool(ENTRY.match(next((line for line in lines if not NO_ENTRY.match(line)), "")))


def read_exago(lines: list[str], outages: Outages) -> None:
    """Add each entry to `outages`. Entries with one number are lost together."""
    check_entry_count(outages.origin, sum(1 for line in lines if line.strip()[:1].isalnum()))
    lookup = PsseLookup(outages.net)
    for number, line in enumerate(lines, 1):
        if not line or NO_ENTRY.match(line):
            continue
        with outages.collect_faults(number):
            fields = FIELD.findall(line.translate(STRAIGHT_QUOTES))
            if ";" in line:  # where the probability may have a decimal comma
                fields = FIELD.findall(line.translate(STRAIGHT_QUOTES).replace(",", "."))
            if len(fields) != len(COLUMNS):
                raise InputError(f"an entry has the {len(COLUMNS)} columns {', '.join(COLUMNS)}, not {len(fields)}.")
            name, kind, bus, start, end, status = (
                _normalise_whole(COLUMNS[at], fields[at]) for at in (0, 1, 2, 3, 4, 6)
            )
            with outages.collect_unsupported(number, name):
                if status != "0":
                    raise InputError(f"status {status} switches the element on, which is not an outage.")
                found = _find_lost(lookup, kind, bus, [start, end], fields[5])
                outages.add(name, found.elements, number)
                outages.note(number, found.doubt)


def _normalise_whole(column: str, text: str) -> str:
    """Return a whole number as its digits, without leading zeros or decimals."""
    if not (number := WHOLE_NUMBER.fullmatch(text)):
        raise InputError(f"the {column} must be a whole number, not {quoted(text)}.")
    return number[1]


def _find_lost(lookup: PsseLookup, kind: str, bus: str, ends: list[str], identifier: str) -> Found:
    """Find the generator, branch or load that an entry names."""
    if kind == GENERATOR:
        return lookup.one("unit", [bus], identifier)
    if kind in (BRANCH, TRANSFORMER):
        return lookup.one("circuit", ends, identifier)
    if kind == LOAD:
        return lookup.at_bus("load", bus, identifier)
    raise InputError(f"type {kind} is unknown. Known are 1 (generator), 2 (branch), 3 (transformer) and 4 (load).")
