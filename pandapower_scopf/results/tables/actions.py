"""The table of corrective actions."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pandapower_scopf.adapter.levers import STATE_COLUMN
from pandapower_scopf.adapter.write_actions import switchings
from pandapower_scopf.grid.labels import control_settings, label_controls
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.reports.summary import Facts

ACTION_COLUMNS = {
    "contingency": object,
    "element": object,
    "index": np.int64,
    "quantity": object,
    "before": float,
    "after": float,
}


def tabulate_actions(solved: PeriodSolution, names: Iterable[str]) -> pd.DataFrame:
    """Tabulate the switchings and the moves of these outages, in the user's units."""
    grid, rows = solved.grid, []
    for name in names:
        verdict, dispatch = solved.verdicts[name], solved.period.outages[name].dispatch(grid, solved.point.dispatch)
        rows += [(name, *label, float(not value), float(value)) for *label, value in switchings(grid, verdict.switched)]
        before, after = (
            control_settings(grid, each) for each in (dispatch, grid.after_actions(dispatch, verdict.actions))
        )
        rows += [
            (name, *label, before[control] * scale + 0.0, after[control] * scale + 0.0)
            for control in verdict.actions.control
            for *label, scale in label_controls(grid, control)
        ]
    return pd.DataFrame(rows, columns=list(ACTION_COLUMNS)).astype(ACTION_COLUMNS)


def list_action_facts(actions: pd.DataFrame, contingencies: pd.DataFrame) -> Facts:
    """List the summary's lines on switching and shedding, which "secure" then rests on."""
    facts, shed_mw = [], contingencies.shed_load_mw
    if len(counts := actions.contingency[actions.quantity.isin(STATE_COLUMN.values())].value_counts()):
        facts.append(("switching", f"after {len(counts)} of them, at most {counts.max()} at a time"))
    if count := int((shed_mw > 0).sum()):
        facts.append(("shed load", f"after {count} of them, at most {shed_mw.max():.6g} MW ({shed_mw.idxmax()})"))
    return facts
