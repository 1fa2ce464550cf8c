"""List a net's elements as PSS/E sees them: equipment of a kind, at buses, with an identifier."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.contingency import BUS_COLUMNS
from pandapower_scopf.formats.contingencies.outages import Element
from pandapower_scopf.formats.text import tidy

KIND_OF_TABLE = {
    **dict.fromkeys(("line", "trafo", "impedance", "trafo3w", "switch"), "circuit"),
    **dict.fromkeys(("ext_grid", "gen", "sgen"), "unit"),
    "load": "load",
    "shunt": "shunt",
}
KIND_OF_SHUNT = {"fixed": "fixed shunt", "switched": "switched shunt", "load": "load", "": "shunt"}
COLUMNS = ["source_row", "source_bus", "source_id", "source_kind", "parallel"]


class Equipment(NamedTuple):
    """One circuit, unit, load or shunt, as a PSS/E file would name it."""

    kind: str
    buses: tuple[int, ...]
    identifier: str
    is_counted: bool  # the net has no identifiers here, so 1, 2, ... count in the order of the case
    elements: tuple[Element, ...]  # a load may take several rows
    in_service: bool


Place = tuple[str, tuple[int, ...]]  # the kind, and the buses in ascending order


class _Part(NamedTuple):
    """One row of the net, or one of its circuits, as a part of some equipment."""

    order: float
    kind: str
    buses: tuple[int, ...]
    identifier: str
    element: Element
    in_service: bool


def normalise_identifier(value: Any) -> str:
    """Return an identifier in capitals, and a number without a leading zero."""
    text = "" if pd.isna(value) else tidy(value).upper()
    return str(int(text)) if text.isdecimal() and len(text) <= 2 else text


def group_equipment_by_place(net: pandapowerNet) -> dict[Place, list[Equipment]]:
    """Return the equipment of each kind at each set of buses, in the order of the case."""
    wholes: dict[Hashable, list[_Part]] = defaultdict(list)
    for table in KIND_OF_TABLE:
        for whole, part in _list_parts(table, net[table]):
            wholes[whole].append(part)
    places: dict[Place, list[Equipment]] = defaultdict(list)
    for parts in sorted(wholes.values(), key=lambda parts: parts[0].order):
        first = parts[0]
        elements = tuple(part.element for part in parts)
        in_service = any(part.in_service for part in parts)
        item = Equipment(first.kind, first.buses, first.identifier, False, elements, in_service)
        places[first.kind, tuple(sorted(first.buses))].append(item)
    for found in places.values():
        if not any(item.identifier for item in found):
            found[:] = [item._replace(identifier=str(count), is_counted=True) for count, item in enumerate(found, 1)]
    return dict(places)


def _list_parts(table: str, rows: pd.DataFrame) -> Iterator[tuple[Hashable, _Part]]:
    """Yield each row of a table, after a key that it shares with the other rows of the same equipment."""
    if table == "switch":
        rows = rows[(rows.et == "b") & rows.reindex(columns=["source_id"]).source_id.notna()]
    ends = rows[["bus", "element"] if table == "switch" else list(BUS_COLUMNS[table])].to_numpy().tolist()
    is_on = rows["closed" if table == "switch" else "in_service"]
    columns = rows.reindex(columns=COLUMNS).astype(object)
    for buses, in_service, row in zip(ends, is_on, columns.where(columns.notna(), None).itertuples(), strict=True):
        kind, identifier = KIND_OF_TABLE[table], normalise_identifier(row.source_id)
        if table == "sgen" and row.source_row is None and row.source_bus is not None:
            kind = "load"  # a negative one
        elif table == "shunt" and not (kind := KIND_OF_SHUNT.get(row.source_kind or "", "")):
            continue  # part of a branch
        elif row.source_kind == "facts":
            continue  # a STATCOM is a gen, but no machine
        order = np.inf if row.source_row is None else row.source_row
        for circuit in range(int(row.parallel)) if (row.parallel or 1) > 1 else [None]:
            element = Element(table, row.Index, circuit)
            whole = (buses[0], identifier) if kind == "load" and identifier else element
            yield whole, _Part(order, kind, tuple(buses), identifier, element, bool(in_service))
