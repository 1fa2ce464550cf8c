"""A result as HTML, for notebooks."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape

import pandas as pd

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.results import ranking, summary
from pandapower_scopf.results.failures import FAILING

SHOWN_ROWS = 10
# Without these classes, Jupyter typesets whatever stands between two dollar signs in a name.
NO_MATH = "tex2jax_ignore mathjax_ignore"
VERDICT_COLOUR = {True: "#00795a", False: "#c43c00"}
TEXT_CELL = 'style="text-align:left"'


def as_html(title: str, secure: bool, facts: summary.Facts, tables: Mapping[str, pd.DataFrame]) -> str:
    """The verdict and the facts, then the start of each table that has rows. Only the violations are unfolded."""
    badge = f"background:{VERDICT_COLOUR[secure]};color:white;padding:2px 8px;border-radius:4px"
    heading = f'<p><b>{escape(title)}</b> <span style="{badge}">{summary.verdict(secure)}</span></p>'
    rows = "".join(
        f"<tr><th {TEXT_CELL}>{escape(label)}</th><td {TEXT_CELL}>{escape(text)}</td></tr>" for label, text in facts
    )
    sections = "".join(_section(name, table) for name, table in tables.items() if len(table))
    return f'<div class="{NO_MATH}">{heading}<table>{rows}</table>{sections}</div>'


def _section(name: str, table: pd.DataFrame) -> str:
    order, ranked = _most_telling_first(name, table)
    count = f"{len(table):,} row{'s' if len(table) > 1 else ''}"
    extent = count if len(table) <= SHOWN_ROWS else f"{SHOWN_ROWS} of {count}"
    body = ranked.head(SHOWN_ROWS).to_html(
        index=table.index.name is not None, border=0, na_rep="", float_format=summary.amount, escape=True
    )
    unfolded = " open" if name == "violations" else ""
    return f"<details{unfolded}><summary><code>.{name}</code>: {extent}{order}</summary>{body}</details>"


def _most_telling_first(name: str, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    if name == "violations":
        return ", worst first", ranking.worst_first(table)
    if name == "contingencies":
        by_loading = table.sort_values("max_loading_percent", ascending=False, kind="stable")
        return ", worst first", by_loading.sort_values(
            "status", key=lambda status: ~status.isin(FAILING), kind="stable"
        )
    if name == "binding":
        return ", outages first", table.sort_values("contingency", key=lambda names: names == BASE_CASE, kind="stable")
    if name == "rounds":
        return ", latest first", table.iloc[::-1]
    return "", table
