"""The table of starts and stops."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pandapower_scopf.adapter.orders import Orders
from pandapower_scopf.reports.summary import Facts, amount, first_names

COLUMNS = {"element": object, "index": np.int64, "change": object, "cost": float}
NO_CHANGES = pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS)


def tabulate_commitment(orders: Orders) -> pd.DataFrame:
    rows = [(*unit.label, "start" if starts else "stop", cost) for unit, starts, cost in orders.changes]
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS) if rows else NO_CHANGES


def list_commitment_facts(table: pd.DataFrame) -> Facts:
    facts = []
    for change, own in table.groupby("change"):
        units = dict.fromkeys(f"{element} {index}" for element, index in zip(own.element, own["index"], strict=True))
        facts.append((f"{change}s", f"{len(own)}, for {amount(own.cost.sum())}, of {first_names(list(units))}"))
    return facts
