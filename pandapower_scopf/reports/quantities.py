"""Write the values of each quantity with their unit and the digits that matter."""

from __future__ import annotations

import math
from typing import NamedTuple

SWITCHINGS = ("closed", "in_service")


class Unit(NamedTuple):
    """How values of one unit are written."""

    symbol: str
    decimals: int


# By the ending of a quantity or a column.
UNITS = {
    "_percent": Unit("%", 1),
    "_pu": Unit(" pu", 4),
    "_mw": Unit(" MW", 2),
    "_mwh": Unit(" MWh", 2),
    "_mvar": Unit(" Mvar", 2),
    "_mva": Unit(" MVA", 2),
    "_degree": Unit("°", 2),
    "_s": Unit(" s", 2),
}
OF_THE_ROWS_QUANTITY = ("value", "limit", "best_value", "before", "after")


def _find_ending(quantity: str) -> str:
    """Return the part of the name that states its unit, or "" if there is none."""
    return next((ending for ending in UNITS if quantity.removesuffix("_before_actions").endswith(ending)), "")


def get_unit(quantity: str) -> str:
    return UNITS[ending].symbol if (ending := _find_ending(quantity)) else ""


def format_title(column: str) -> str:
    """Return a column's title in words and without its unit, which the values carry."""
    if ending := _find_ending(column):
        before, _, after = column.rpartition(ending)
        column = before + after
    return column.replace("_", " ").replace(" vm", " voltage").replace(" nminus1", " after an outage")


def choose_decimals(quantity: str, value: float) -> int:
    """Return the decimals to show. A value without a unit is a count or a tap position if whole, and else a price."""
    if ending := _find_ending(quantity):
        return UNITS[ending].decimals
    if value == round(value):
        return 0
    return 2 if abs(value) >= 1 else 4


def format_value(quantity: str, value: float) -> str:
    """Write a value with its unit, and NaN as nothing."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    return f"{value:z,.{choose_decimals(quantity, value)}f}{get_unit(quantity)}"


def describe_action(element: str, quantity: str, before: float, after: float) -> str:
    """Put a corrective action into words."""
    if quantity in SWITCHINGS:
        return f"{'close' if after else 'open'} {element}"
    return f"{element}: {quantity} from {format_value(quantity, before)} to {format_value(quantity, after)}"
