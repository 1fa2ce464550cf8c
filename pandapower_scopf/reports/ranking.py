"""Sort each result table in the order in which people want to read it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.grid.arrays import Array

VOLTAGE_SCALE_PU = 0.1  # about the width of a voltage band


def scale_of(limits: pd.DataFrame) -> Array:
    """Return what a change of each limit is set against: the limit itself, or for a voltage, 0.1 pu."""
    is_voltage = limits.quantity.isin(["vm_pu", "vm_drop_pu", "vm_rise_pu"])
    return np.where(is_voltage, VOLTAGE_SCALE_PU, np.maximum(limits.limit.abs(), 1.0))


def severity(violations: pd.DataFrame, column: str = "value") -> Array:
    """Return how far `column` lies beyond each limit, as a share of `scale_of`."""
    outward = np.sign(violations.value - violations.limit)
    return (outward * (violations[column] - violations.limit) / scale_of(violations)).to_numpy(float)


def worst_first(violations: pd.DataFrame) -> pd.DataFrame:
    return violations.iloc[np.argsort(-severity(violations), kind="stable")]


def worst_outages_first(contingencies: pd.DataFrame, violations: pd.DataFrame) -> pd.DataFrame:
    """Sort by status (diverged, insecure, corrected, secure), then by the worst violation, then by the loading."""
    status = contingencies.status.map({"diverged": 0, "insecure": 1, "corrected": 2, "secure": 3})
    worst = pd.Series(severity(violations)).groupby(violations.contingency.to_numpy()).max()
    worst = worst.reindex(contingencies.index, fill_value=0.0)
    return contingencies.iloc[np.lexsort([-contingencies.max_loading_percent, -worst, status])]


def dearest_first(binding: pd.DataFrame) -> pd.DataFrame:
    """Sort by shadow price, with the outages' limits first. Most of the intact grid's are just units' ranges."""
    return binding.iloc[np.lexsort([-binding.shadow_price.abs(), binding.contingency == BASE_CASE])]


def largest_moves_first(dispatch: pd.DataFrame) -> pd.DataFrame:
    """Sort by the size of the move, quantity by quantity, since MW and pu do not compare."""
    change = (dispatch.after - dispatch.before).abs()
    return dispatch.iloc[np.lexsort([-change, pd.factorize(dispatch.quantity)[0]])]
