"""Put the preventive switchings and the investments into words. Reports show them first."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_scopf.reports import names, quantities, summary


class GridChange(NamedTuple):
    what: str
    why: str


def describe_changes(tables: Mapping[str, pd.DataFrame]) -> list[GridChange]:
    """Describe each investment and each action among a report's tables."""
    changes = [_describe_investment(row) for row in _list_rows(tables.get("built"))]
    topology = tables.get("topology")
    if topology is not None and len(topology):
        by_action = topology.groupby([column for column in ("time_step", "action") if column in topology], sort=False)
        changes += [_describe_action(_list_rows(rows)) for _, rows in by_action]
    return changes


def list_change_facts(changes: list[GridChange]) -> summary.Facts:
    facts = [(change.what, change.why) for change in changes[: summary.SHOWN]]
    return facts + [("further changes", f"{len(changes) - len(facts):,}")] * (len(changes) > len(facts))


def _list_rows(table: pd.DataFrame | None) -> list[Any]:
    return [] if table is None else list(table.rename(columns={"index": "row"}).itertuples())


def _describe_investment(row: Any) -> GridChange:
    what = f"build {names.describe(row.element, row.row, names.read_identity(row))}"
    what += f" in place of {row.element} {row.replaces}" if row.replaces >= 0 else ""
    needed = f"; needed for {_shorten(row.needed_for)}" if row.needed_for else ""
    return GridChange(what, f"costs {row.construction_cost:,.10g}{needed}")


def _describe_action(rows: list[Any]) -> GridChange:
    first = rows[0]
    if first.quantity in quantities.SWITCHINGS:
        element = names.describe(first.element, first.row, names.read_identity(first))
        what = quantities.describe_action(element, first.quantity, first.before, first.after)
    else:
        moved = ", ".join(f"{row.element} {row.row}" for row in rows)
        what = f"split bus {first.before:.0f}, with {moved} on its second bar, bus {first.after:.0f}"
    gains = [f"secures {_shorten(first.secures)}"] if first.secures else []
    if not np.isnan(first.saving):
        gains.append(f"{'saves' if first.saving >= 0 else 'adds a cost of'} {summary.amount(abs(first.saving))}")
    when = f"from {first.time_step}, " if hasattr(first, "time_step") else ""
    return GridChange(when + what, "; ".join(gains) or "the time ran out before its worth was known")


def _shorten(listed: str) -> str:
    return summary.first_names(listed.split(", "))
