"""Results in words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.labels import describe_limit

STATUSES = ("secure", "corrected", "insecure", "diverged")
SHOWN = 8
STOP_NOTES = {
    "max_rounds": "The run stopped at max_rounds; a longer one may find a better dispatch.",
    "time_limit_s": "The run stopped at time_limit_s; a longer one may find a better dispatch.",
    "solver_failure": "The run stopped because Ipopt failed on the next round; a better dispatch may exist.",
}


def status_lines(contingencies: pd.DataFrame) -> list[str]:
    counts = contingencies.status.value_counts()
    listed = ", ".join(f"{counts[status]} {status}" for status in STATUSES if status in counts)
    lines = [f"contingencies: {len(contingencies)}" + (f" ({listed})" if listed else "")]
    for column, what in (("lost_load_mw", "load"), ("lost_gen_mw", "generation")):
        lost = contingencies[column]
        if count := int((lost > 1e-6).sum()):
            lines.append(f"lost {what}: in {count} of them, at most {lost.max():.6g} MW ({lost.idxmax()})")
    return lines


def failure_lines(contingencies: pd.DataFrame, violations: pd.DataFrame) -> list[str]:
    """The worst contingencies, each with its worst limit."""
    scale = np.where(violations.quantity == "vm_pu", 0.1, np.maximum(violations.limit.abs(), 1.0))
    ranked = violations.iloc[
        np.argsort(-((violations.value - violations.limit).abs() / scale).to_numpy(), kind="stable")
    ]
    worst = ranked.drop_duplicates("contingency")
    lines = [
        f"  {'in the base case' if name == BASE_CASE else f'after {name}'} -> {describe_limit(*limit)}"
        for name, *limit in worst.head(SHOWN).itertuples(index=False)
    ]
    if len(worst) > SHOWN:
        lines.append(f"  and {len(worst) - SHOWN} more")
    if diverged := contingencies.index[contingencies.status == "diverged"].tolist():
        more = f" and {len(diverged) - SHOWN} more" if len(diverged) > SHOWN else ""
        lines.append(f"  no power flow solution after {', '.join(diverged[:SHOWN])}{more}")
    return lines
