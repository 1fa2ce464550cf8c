"""The table of corrective actions."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pandapower_scopf.grid.labels import label_controls
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.security.verdict import Verdict

ACTION_COLUMNS = {
    "contingency": object,
    "element": object,
    "index": np.int64,
    "quantity": object,
    "before": float,
    "after": float,
}


def action_table(grid: Grid, dispatch: Dispatch, verdicts: Mapping[str, Verdict], status: pd.Series) -> pd.DataFrame:
    present = dispatch.controls()
    rows = [
        (name, element, index, quantity, *(np.array([present[control], present[control] + change]) * scale + 0.0))
        for name in status.index[status == "corrected"]
        for control, change in zip(verdicts[name].actions.control, verdicts[name].actions.change, strict=True)
        for element, index, quantity, scale in label_controls(grid, control)
    ]
    return pd.DataFrame(rows, columns=list(ACTION_COLUMNS)).astype(ACTION_COLUMNS)
