"""Read the records of a `.con` file that change a load or a generation: SET, INCREASE and DECREASE."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

from pandapower_scopf.contingency import Change
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.psse_events import UNIT
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import NUMBER, VALUE, unquote
from pandapower_scopf.formats.messages import quoted

SIGNS = {"increase": 1, "raise": 1, "change": 1, "alter": 1, "modify": 1, "decrease": -1, "reduce": -1}
VERB = re.compile(rf"(?P<verb>set|{'|'.join(SIGNS)}) ", re.IGNORECASE)
AMOUNT = rf"(?P<how>to|by) (?P<amount>{NUMBER}) ?(?P<unit>mw|percent|%)"
CHANGES = (
    re.compile(rf"bus (?P<bus>{VALUE}) (?P<what>load|generation|gen) {AMOUNT}", re.IGNORECASE),
    re.compile(
        rf"(?P<what>load|{UNIT}) (?P<id>{VALUE}) (?:at|from) bus (?P<bus>{VALUE})(?: active)? {AMOUNT}", re.IGNORECASE
    ),
)
CONSTANT_ADMITTANCE = "the part of the load that the net holds as a shunt does not change; the rest takes it all."


class FoundChange(NamedTuple):
    """The change that a record asks for."""

    change: Change
    doubt: str  # what had to be assumed


def read_change(record: str, lookup: PsseLookup) -> FoundChange | None:
    """Return the change that the record asks for, or None if the record is of another sort."""
    if not (start := VERB.match(record)):
        return None
    verb = start["verb"].lower()
    found = next(filter(None, (each.fullmatch(record, start.end()) for each in CHANGES)), None)
    if not found or (found["how"].lower() == "to") != (verb == "set"):
        raise InputError(
            f"{quoted(record)} is not a change that can be read. Known are SET BUS i LOAD TO r MW, and INCREASE or "
            "DECREASE BUS i LOAD BY r MW, also with GENERATION or PERCENT, and without DISPATCH."
        )
    identifier, kind = found.groupdict().get("id"), "load" if found["what"].lower() == "load" else "unit"
    there = lookup.at_bus(kind, unquote(found["bus"]), identifier and unquote(identifier))
    amount = float(found["amount"]) * SIGNS.get(verb, 1)
    rows: dict[str, list[int]] = defaultdict(list)
    for element in there.elements:
        rows[element.table].append(element.row)
    shunts = rows.pop("shunt", [])
    doubt = CONSTANT_ADMITTANCE if shunts else there.doubt
    if not rows:
        raise InputError(f"{quoted(record)} changes a load that is only an admittance, which cannot be modelled.")
    is_in_mw = found["unit"].lower() == "mw"
    if shunts and (verb == "set" or not is_in_mw):
        raise InputError(
            f"{quoted(record)} concerns a load that the net holds partly as a shunt, which an outage cannot change. "
            "Give the change as INCREASE or DECREASE BY r MW."
        )
    if "ext_grid" in rows or lookup.net.gen.slack[rows.get("gen", [])].any():
        raise InputError(f"{quoted(record)} changes a slack, which has no P of its own.")
    if not is_in_mw:
        return FoundChange(Change(rows, by_percent=amount - 100 if verb == "set" else amount), doubt)
    if kind == "load" and "sgen" in rows:
        if "load" in rows:
            raise InputError(f"{quoted(record)} concerns a negative load beside others. Give it in PERCENT.")
        amount = -amount
    return FoundChange(Change(rows, to_mw=amount) if verb == "set" else Change(rows, by_mw=amount), doubt)
