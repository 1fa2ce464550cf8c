"""Add the names and end buses of elements to their indices."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_scopf.contingency import ELEMENTS, Contingency

NO_BUS = -1  # as `index` is for lost load; a missing integer would not survive pandapower's files
MOST_DESCRIBED = 8  # elements of one outage
NAMED_TABLES = (*ELEMENTS, "xward", "interface", "constraint")
NAMING_COLUMNS = ("name", "bus", "from_bus", "to_bus", "hv_bus", "lv_bus", "et", "element")
LIMIT_LINE = re.compile(r"^\s*(?P<element>[a-z_3]+) (?P<index>\d+): .*", re.MULTILINE)


class Identity(NamedTuple):
    """The columns that name an element in a result table. A unit has one bus, and a bus is its own."""

    name: str = ""
    from_bus: int = NO_BUS
    to_bus: int = NO_BUS
    from_bus_name: str = ""
    to_bus_name: str = ""


def read_identity(row: Any) -> Identity:
    """Return the identity in a row of `itertuples`."""
    return Identity(**{column: getattr(row, column) for column in Identity._fields if hasattr(row, column)})


def describe(element: str, index: int, identity: Identity) -> str:
    """Name an element in full, as in: line 17 'North 1' from 'Aston' to 'Bury'."""
    return " ".join(filter(None, [f"{element} {index}", _describe_particulars(element, index, identity)]))


def drop_repetition(text: str, description: str) -> str:
    """Return what a description adds to a text that may begin with the same element."""
    if description in text:
        return ""
    element = " ".join(description.split(" ")[:2])
    return description.removeprefix(f"{element} ") if text == element or text.startswith(f"{element}:") else description


def get_own_name(element: str, index: int, identity: Identity) -> str:
    """Return the element's name, unless it only repeats the index."""
    return "" if identity.name in (str(index), f"{element} {index}") else identity.name


def _describe_particulars(element: str, index: int, identity: Identity) -> str:
    """Return the element's name and buses, as in: 'North 1' from 'Aston' to 'Bury'."""

    def bus(index: int, name: str) -> str:
        return f"bus {index}" if name in ("", str(index)) else f"'{name}'"

    words = [f"'{name}'"] if (name := get_own_name(element, index, identity)) else []
    start = bus(identity.from_bus, identity.from_bus_name)
    if identity.to_bus != NO_BUS:
        words.append(f"from {start} to {bus(identity.to_bus, identity.to_bus_name)}")
    elif identity.from_bus != NO_BUS and element != "bus":
        words.append(f"at {start}")
    return " ".join(words)


class Names:
    """The names that a net gives its elements, from which each of the `listed` outages is described."""

    def __init__(self, net: Mapping[str, Any], listed: Mapping[str, Contingency] | None = None) -> None:
        self._net, self._listed = net, listed or {}
        self._tables: dict[str, dict[int, Identity]] = {}

    def frozen(self) -> Names:
        """Return a copy that later changes of the net do not reach."""
        own = {name: table.filter(NAMING_COLUMNS) for name, table in self._net.items() if name in NAMED_TABLES}
        return Names(own, self._listed)

    def added_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a result table with the columns of `Identity` and `outage` after its own."""
        if "element" in table:
            codes, elements = pd.factorize(pd.Series(zip(table.element, table["index"], strict=True), dtype=object))
            identities = [self.of(*element) for element in elements]
        else:
            codes, outage_names = pd.factorize(table.index)
            identities = [self._identify_outage(name) for name in outage_names]
        added = pd.DataFrame(identities, columns=Identity._fields, dtype=object).iloc[codes].set_axis(table.index)
        added = added.astype({"from_bus": np.int64, "to_bus": np.int64})
        if "contingency" in table or table.index.name == "contingency":
            names = table.get("contingency", table.index)
            outages = {name: self._describe_outage(name) for name in set(names)}
            added["outage"] = np.array([outages[name] for name in names], object)
        return table.assign(**{column: added[column].to_numpy() for column in added if column not in table})

    def explained(self, message: str) -> str:
        """Return the message with the element's name and buses after each line that states a limit."""

        def explain(line: re.Match[str]) -> str:
            element, index = line["element"], int(line["index"])
            particulars = _describe_particulars(element, index, self.of(element, index))
            return f"{line[0]} ({particulars})" if particulars else line[0]

        return LIMIT_LINE.sub(explain, message)

    def of(self, element: str, index: int) -> Identity:
        """Return the identity of a row, or an empty one if the net lacks that row."""
        if element not in self._tables:
            self._tables[element] = self._read_identities(element) if element in self._net else {}
        return self._tables[element].get(index, Identity())

    def _read_identities(self, element: str) -> dict[int, Identity]:
        """Return the identity of each row of a table, by index."""
        table, bus_names = self._net[element], _read_names(self._net["bus"])
        own = table.index if element == "bus" else [NO_BUS] * len(table)
        start = next((table[column] for column in ("from_bus", "hv_bus", "bus") if column in table), own)
        end = next((table[column] for column in ("to_bus", "lv_bus") if column in table), [NO_BUS] * len(table))
        if element == "switch":
            end = np.where(table.et == "b", table.element, NO_BUS)
        return {
            index: Identity(name, int(first), int(last), bus_names.get(first, ""), bus_names.get(last, ""))
            for (index, name), first, last in zip(_read_names(table).items(), start, end, strict=True)
        }

    def _list_elements(self, name: str) -> list[tuple[str, int]]:
        """Return the table and index of all that an outage loses or changes."""
        elements = self._listed[name].touched if name in self._listed else {}
        return [(element, index) for element, indices in elements.items() for index in indices]

    def _identify_outage(self, name: str) -> Identity:
        """Return the identity of an outage's only element, or an empty one if it has several."""
        lost = self._list_elements(name)
        return self.of(*lost[0]) if len(lost) == 1 else Identity()

    def _describe_outage(self, name: str) -> str:
        """Name an outage's first elements in full, and its changes of power."""
        lost = self._list_elements(name)
        text = ", ".join(describe(*element, self.of(*element)) for element in lost[:MOST_DESCRIBED])
        text += f" and {len(lost) - MOST_DESCRIBED} more" if len(lost) > MOST_DESCRIBED else ""
        changes = self._listed[name].changes if name in self._listed else ()
        return f"{text}: P changes {', '.join(map(str, changes))}" if changes else text


def _read_names(table: pd.DataFrame) -> dict[int, str]:
    """Return each row's name as text, by index."""

    def text(name: Any) -> str:
        if pd.isna(name) is True:
            return ""
        return str(int(name) if isinstance(name, float) and name.is_integer() else name)

    return dict(zip(table.index, map(text, table.get("name", [None] * len(table))), strict=True))
