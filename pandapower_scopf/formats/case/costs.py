"""Cost matrices as rows of poly_cost and pwl_cost."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet
from pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.case.data import Case

POLY_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
RELATIVE_ROUNDING_ERROR = 1e-6


def add_costs(net: pandapowerNet, case: Case, table: str, elements: list[tuple[str, int]]) -> None:
    """Adds the costs of `table`, whose rows follow `elements`: once for P and, in gencost, perhaps again for Q."""
    cost = case[table]
    if len(cost) not in (0, len(elements), 2 * len(elements) if table == "gencost" else 0):
        raise InputError(
            f"{case.origin}: {table} has {len(cost)} rows, but {table.removesuffix('cost')} has {len(elements)}. "
            "Give each element its cost row."
        )
    case.refuse(table, ~np.isin(cost[:, MODEL], (PW_LINEAR, POLYNOMIAL)), "needs a cost MODEL of 1 or 2.")
    polynomials: dict[tuple[str, int], dict[str, float]] = defaultdict(dict)
    curves = []
    for row in range(len(cost)):
        element, power_type = elements[row % len(elements)], "pq"[row // len(elements)]
        values = _values(case, table, row)
        if cost[row, MODEL] == POLYNOMIAL:
            if values[:-3].any():
                raise case.error(table, row, "is a polynomial above degree 2. Give a quadratic or piecewise cost.")
            polynomials[element].update(zip(POLY_COLUMNS[power_type], values[::-1], strict=False))
            continue
        power, price = values[::2], values[1::2]
        if len(power) < 2 or (np.diff(power) <= 0).any():
            raise case.error(table, row, "needs at least two points, in order of rising power.")
        power, price = _without_rounding_kinks(power, price)
        slopes = np.diff(price) / np.diff(power)
        curves.append((*element, power_type, np.column_stack([power[:-1], power[1:], slopes]).tolist()))
        # pandapower's curve has no constant: its first segment passes through the origin.
        if offset := price[0] - power[0] * slopes[0]:
            polynomials[element][POLY_COLUMNS[power_type][0]] = offset

    if polynomials:
        tables, indices = zip(*polynomials, strict=True)
        coefficients = {
            name: [polynomial.get(name, 0.0) for polynomial in polynomials.values()]
            for name in POLY_COLUMNS["p"] + POLY_COLUMNS["q"]
        }
        pp.create_poly_costs(net, list(indices), list(tables), check=False, **coefficients)
    if curves:
        tables, indices, power_types, points = zip(*curves, strict=True)
        pp.create_pwl_costs(net, list(indices), list(tables), list(points), list(power_types), check=False)


def _without_rounding_kinks(power: np.ndarray, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points of a straight line, once rounded in a file, can make a curve that solvers refuse as not convex."""
    hull = np.arange(len(power))
    while (falls := np.flatnonzero(np.diff(np.diff(price[hull]) / np.diff(power[hull])) < 0)).size:
        hull = np.delete(hull, falls + 1)
    excess = price - np.interp(power, power[hull], price[hull])
    is_rounding = excess.max() <= RELATIVE_ROUNDING_ERROR * np.abs(price).max()
    return (power[hull], price[hull]) if is_rounding else (power, price)


def _values(case: Case, table: str, row: int) -> np.ndarray:
    cost = case[table][row]
    count = cost[NCOST] * (2 if cost[MODEL] == PW_LINEAR else 1)
    if not cost[NCOST].is_integer() or not 0 <= count <= len(cost) - COST:
        raise case.error(table, row, f"has NCOST {cost[NCOST]:g}, which does not fit its {len(cost) - COST} values.")
    values, padding = np.split(cost[COST:], [int(count)])
    if not np.isfinite(values).all():
        raise case.error(table, row, "needs finite cost values.")
    if np.nan_to_num(padding).any():
        raise case.error(table, row, f"has more values than its NCOST of {cost[NCOST]:g} uses. Correct NCOST.")
    return values
