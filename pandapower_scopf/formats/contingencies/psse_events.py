"""Turn the records within a contingency of a `.con` file into lost elements."""

from __future__ import annotations

import re

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.outages import Element
from pandapower_scopf.formats.contingencies.psse_lookup import Found, PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import VALUE, unquote
from pandapower_scopf.formats.messages import quoted

# Spellings are listed rather than guessed: CONNECT and MOVE are close to DISCONNECT and REMOVE.
VERB = r"(?:open|trip|disc(?:on+ect)?|remove|drop)"
BRANCH = r"(?:branch|brch|line|transformer|xfmr)"
UNIT = r"(?:unit|mach(?:ine)?|gen(?:erator)?)"
CIRCUIT = rf"(?: (?:(?:cir[a-z]*|c[ck]t?s?|id) |circuit|ckt)(?P<id>{VALUE}))?"
ENDS = rf"(?:from |at )?(?:bus )?(?P<i>{VALUE}) to (?:bus )?(?P<j>{VALUE})(?: to (?:bus )?(?P<k>{VALUE}))?{CIRCUIT}"
AT_BUS = rf"(?: (?P<own_id>{VALUE}))? (?:from|at) (?:bus )?(?P<i>{VALUE}){CIRCUIT}"
EVENTS = {
    kind: re.compile(pattern, re.IGNORECASE)
    for kind, pattern in {
        "circuit": rf"{VERB} {BRANCH} {ENDS}",
        "unit": rf"{VERB} {UNIT}{AT_BUS}",
        "load": rf"{VERB} load{AT_BUS}",
        "fixed shunt": rf"{VERB} (?:fixed |fx)?shunt{AT_BUS}",
        "switched shunt": rf"{VERB} (?:switched ?|sw)shunt{AT_BUS}",
        "bus": rf"{VERB} bus (?P<i>{VALUE})",
        "winding": rf"{VERB} threewinding (?=.* to .* to ){ENDS}",
        "DC line": rf"(?:block|{VERB}) (?:twotermdc|vscdc|dcline|dc) (?P<id>{VALUE})",
        "branch": rf"""{VERB} (?:{BRANCH} )?(?=['"])(?P<id>{VALUE})""",
    }.items()
}
SKIPPED_BRANCH = (
    re.compile(rf"(?:{BRANCH} )?{ENDS}", re.IGNORECASE),
    re.compile(rf"(?P<i>\d+) (?P<j>\d+)(?: (?:ckt |circuit )?(?P<id>{VALUE}))?", re.IGNORECASE),
)


def find_lost(record: str, lookup: PsseLookup) -> Found:
    """Return the elements that a record takes out."""
    for kind, pattern in EVENTS.items():
        if (event := pattern.fullmatch(record)) and not (event.groupdict().get("own_id") and event["id"]):
            return _look_up(kind, event, lookup)
    raise InputError(
        f"{quoted(record)} is not an outage that can be read. Known are OPEN BRANCH FROM BUS i TO BUS j CIRCUIT c, "
        "REMOVE UNIT, LOAD, SHUNT or SWSHUNT u FROM BUS i, DISCONNECT BUS i, BLOCK TWOTERMDC name, "
        "and SET, INCREASE or DECREASE."
    )


def find_skipped(record: str, lookup: PsseLookup) -> Found:
    """Return the branch that a record within SKIP ... END names."""
    for pattern in SKIPPED_BRANCH:
        if branch := pattern.fullmatch(record):
            return _look_up("circuit", branch, lookup)
    raise InputError(f"{quoted(record)} names no branch. Within SKIP ... END, write i TO j CIRCUIT c.")


def _look_up(kind: str, event: re.Match[str], lookup: PsseLookup) -> Found:
    """Find the elements of this kind that a matched record names."""
    values = {name: unquote(value) for name, value in event.groupdict().items() if value}
    buses, identifier = [values[end] for end in "ijk" if end in values], values.get("own_id", values.get("id"))
    match kind:
        case "circuit" | "unit":
            return lookup.one(kind, buses, identifier)
        case "winding":
            return lookup.winding(buses, identifier)
        case "bus":
            return Found([Element("bus", lookup.bus(buses[0]))])
        case "DC line":
            return lookup.named(kind, ["dcline"], values["id"])
        case "branch":
            return lookup.named(kind, ["line", "trafo", "impedance", "trafo3w", "switch"], values["id"])
    return lookup.at_bus(kind, buses[0], identifier)
