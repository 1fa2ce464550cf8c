"""How the values of each quantity are written."""

from __future__ import annotations

import math

SWITCHINGS = ("closed", "in_service")
# By the ending of a quantity or a column: its unit, and the decimals that matter.
UNITS = {
    "_percent": ("%", 1),
    "_pu": (" pu", 4),
    "_mw": (" MW", 2),
    "_mwh": (" MWh", 2),
    "_mvar": (" Mvar", 2),
    "_mva": (" MVA", 2),
    "_degree": ("°", 2),
    "_s": (" s", 2),
}
OF_THE_ROWS_QUANTITY = ("value", "limit", "best_value", "before", "after")


def _find_ending(quantity: str) -> str:
    """Return the part of the name that states its unit, or "" if there is none."""
    return next((ending for ending in UNITS if quantity.removesuffix("_before_actions").endswith(ending)), "")


def unit_of(quantity: str) -> str:
    return UNITS[ending][0] if (ending := _find_ending(quantity)) else ""


def title_of(column: str) -> str:
    """For a column whose values carry their unit."""
    if ending := _find_ending(column):
        before, _, after = column.rpartition(ending)
        column = before + after
    return column.replace("_", " ").replace(" vm", " voltage")


def decimals_of(quantity: str, value: float) -> int:
    """Without a unit it is a count, a position or a price; a small price needs more digits."""
    if ending := _find_ending(quantity):
        return UNITS[ending][1]
    return 0 if value == round(value) else 2 if abs(value) >= 1 else 4


def written(quantity: str, value: float) -> str:
    """With its unit."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    return f"{value:z,.{decimals_of(quantity, value)}f}{unit_of(quantity)}"


def action_text(element: str, quantity: str, before: float, after: float) -> str:
    if quantity in SWITCHINGS:
        return f"{'close' if after else 'open'} {element}"
    return f"{element}: {quantity} from {written(quantity, before)} to {written(quantity, after)}"
