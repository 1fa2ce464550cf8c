"""Read MATPOWER's cost matrices."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR, SHUTDOWN, STARTUP

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.cost_rows import CostRows
from pandapower_scopf.formats.case.data import MatpowerCase


def add_costs(costs: CostRows, case: MatpowerCase, table: str, elements: list[tuple[str, int]]) -> None:
    """Add the costs of `table`, whose rows follow `elements`: once for P and, in gencost, perhaps again for Q."""
    cost = case[table]
    if len(cost) not in (0, len(elements), 2 * len(elements) if table == "gencost" else 0):
        raise InputError(
            f"{case.origin}: {table} has {len(cost)} rows, but {table.removesuffix('cost')} has {len(elements)}. "
            "Give each element its cost row."
        )
    case.refuse(table, ~np.isin(cost[:, MODEL], (PW_LINEAR, POLYNOMIAL)), "needs a cost MODEL of 1 or 2.")
    has_spare_values = np.zeros(len(cost), bool)
    for row in range(len(cost)):
        element = elements[row % len(elements)]
        power_type = "p" if row < len(elements) else "q"
        values = _read_values(case, table, row)
        has_spare_values[row] = np.nan_to_num(cost[row, COST + len(values) :]).any()
        if cost[row, MODEL] == POLYNOMIAL:
            if values[:-4].any():
                raise case.error(table, row, "is a polynomial above degree 3. Give a cubic or piecewise cost.")
            costs.add_polynomial(element, values[::-1], power_type)
        elif len(values) < 4 or (np.diff(values[::2]) <= 0).any():
            raise case.error(table, row, "needs at least two points, in order of rising power.")
        else:
            costs.add_curve(element, values[::2], values[1::2], power_type)
    case.warn(table, has_spare_values, "the values beyond the first NCOST are not used, as in MATPOWER.")


def add_start_costs(net: pandapowerNet, case: MatpowerCase, elements: list[tuple[str, int]]) -> None:
    """Give each unit the costs of a start and of a stop, if the case has costs."""
    for column, at in (("startup_eur", STARTUP), ("shutdown_eur", SHUTDOWN)) if len(case["gencost"]) else ():
        for table in {table for table, _ in elements}:
            pairs = zip(elements, case["gencost"][:, at], strict=False)
            net[table][column] = pd.Series({index: cost for (name, index), cost in pairs if name == table})


def _read_values(case: MatpowerCase, table: str, row: int) -> np.ndarray:
    """Return the coefficients, or the coordinates of the points, that a row's NCOST announces."""
    cost = case[table][row]
    count = cost[NCOST] * (2 if cost[MODEL] == PW_LINEAR else 1)
    if not cost[NCOST].is_integer() or not 0 <= count <= len(cost) - COST:
        raise case.error(table, row, f"has NCOST {cost[NCOST]:g}, which does not fit its {len(cost) - COST} values.")
    values = cost[COST : COST + int(count)]
    if not np.isfinite(values).all():
        raise case.error(table, row, "needs finite cost values.")
    return values
