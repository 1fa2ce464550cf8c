"""What a redispatch moves, and what each move costs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pandapower_scopf.grid.costs import Redispatch
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.reports.summary import Facts, amount

COLUMNS = {"element": object, "index": np.int64} | dict.fromkeys(
    ("before_mw", "after_mw", "up_mw", "down_mw", "cost"), float
)
NOTICEABLE = 1e-6  # per unit; an interior-point solver leaves every unit a little off its corner


def tabulate_redispatch(grid: Grid, market: Redispatch | None, after: Dispatch) -> pd.DataFrame:
    """Tabulate the move of each unit that takes part, in the sign of its own `p_mw`."""
    if market is None:
        return pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS)
    before_mw, after_mw = (dispatch.p[market.unit] * market.scale + 0.0 for dispatch in (market.start, after))
    change_mw = np.where(np.abs(after_mw - before_mw) > NOTICEABLE * grid.base_mva, after_mw - before_mw, 0.0)
    up_mw, down_mw = np.maximum(change_mw, 0), np.maximum(-change_mw, 0)
    labels = grid.units.element[market.unit], grid.units.index[market.unit]
    values = *labels, before_mw, after_mw, up_mw, down_mw, up_mw * market.up + down_mw * market.down + 0.0
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True))).astype(COLUMNS)


def list_redispatch_facts(table: pd.DataFrame) -> Facts:
    facts = []
    for way in ("up", "down") if len(table) else ():
        moved = table[table[f"{way}_mw"] > 0]
        total_mw, cost = moved[f"{way}_mw"].sum(), moved.cost.sum()
        facts.append((way, f"{total_mw:,.6g} MW on {len(moved)} of {len(table)} units, for {amount(cost)}"))
    return facts
