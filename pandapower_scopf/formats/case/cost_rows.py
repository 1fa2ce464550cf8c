"""Collect costs, and write them as rows of poly_cost and pwl_cost."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet

POLY_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", "cp3_eur_per_mw3"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2", "cq3_eur_per_mvar3"),
}
RELATIVE_ROUNDING_ERROR = 1e-6


class CostRows:
    """The costs that a reader has found so far. An element is given as its table and index."""

    def __init__(self) -> None:
        self._polynomials: dict[tuple[str, int], dict[str, float]] = defaultdict(dict)
        self._curves: list[tuple[str, int, str, list[list[float]]]] = []

    def add_polynomial(self, element: tuple[str, int], coefficients: Iterable[float], power_type: str = "p") -> None:
        """Add a polynomial cost, whose constant comes first."""
        self._polynomials[element].update(zip(POLY_COLUMNS[power_type], coefficients, strict=False))

    def add_curve(self, element: tuple[str, int], power: np.ndarray, price: np.ndarray, power_type: str = "p") -> None:
        """Add a piecewise-linear cost through these points."""
        power, price = _drop_rounding_kinks(power, price)
        slopes = np.diff(price) / np.diff(power)
        self._curves.append((*element, power_type, np.column_stack([power[:-1], power[1:], slopes]).tolist()))
        # pandapower's curve has no constant: its first segment passes through the origin.
        if offset := price[0] - power[0] * slopes[0]:
            self.add_polynomial(element, [offset], power_type)

    def write(self, net: pandapowerNet) -> None:
        """Create the rows in the net. A column for cubic terms is added only if there are any."""
        if self._polynomials:
            tables, indices = zip(*self._polynomials, strict=True)
            coefficients = {
                name: [polynomial.get(name, 0.0) for polynomial in self._polynomials.values()]
                for name in POLY_COLUMNS["p"] + POLY_COLUMNS["q"]
            }
            cubic = {names[3]: coefficients.pop(names[3]) for names in POLY_COLUMNS.values()}
            pp.create_poly_costs(net, list(indices), list(tables), check=False, **coefficients)
            for name, values in cubic.items():
                if any(values):
                    net.poly_cost[name] = values
        if self._curves:
            tables, indices, power_types, points = zip(*self._curves, strict=True)
            pp.create_pwl_costs(net, list(indices), list(tables), list(points), list(power_types), check=False)


def _drop_rounding_kinks(power: np.ndarray, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' lower convex hull if it differs from them only by rounding, and else the points.

    Points of a straight line, once rounded in a file, can make a curve that solvers refuse as not convex.
    """

    def slope(first: int, second: int) -> float:
        return (price[second] - price[first]) / (power[second] - power[first])

    hull: list[int] = []
    for point in range(len(power)):
        while len(hull) > 1 and slope(hull[-1], point) < slope(*hull[-2:]):
            hull.pop()
        hull.append(point)
    excess = price - np.interp(power, power[hull], price[hull])
    is_rounding = excess.max() <= RELATIVE_ROUNDING_ERROR * np.abs(price).max()
    return (power[hull], price[hull]) if is_rounding else (power, price)
