"""A result as HTML for notebooks, and the parts that the page shares with that."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from pandapower_scopf.reports import summary
from pandapower_scopf.reports.failures import Group
from pandapower_scopf.reports.names import NO_BUS, beyond
from pandapower_scopf.reports.overview import Overview

SHOWN_ROWS = 10
# Without these classes, Jupyter typesets whatever stands between two dollar signs in a name.
NO_MATH = "tex2jax_ignore mathjax_ignore"
VERDICT_COLOUR = {True: "#00795a", False: "#c43c00"}
TEXT_CELL = 'style="text-align:left"'
ORDER = {"violations": ", worst first", "contingencies": ", worst first", "binding": ", outages first"}


def as_html(overview: Overview) -> str:
    """The verdict, the facts and what fails, then the start of each table that has rows."""
    heading = f"<p><b>{escape(overview.title)}</b> {badge(overview.secure)}</p>"
    failures = "".join(failures_html(group, "p") for group in overview.failures(summary.SHOWN))
    sections = "".join(_section(overview, name) for name, table in overview.tables.items() if len(table))
    return f'<div class="{NO_MATH}">{heading}{facts_html(overview.facts)}{failures}{sections}</div>'


def badge(secure: bool) -> str:
    style = f"background:{VERDICT_COLOUR[secure]};color:white;padding:2px 8px;border-radius:4px;white-space:nowrap"
    return f'<span style="{style}">{summary.verdict(secure)}</span>'


def facts_html(facts: summary.Facts) -> str:
    rows = (
        f"<tr><th {TEXT_CELL}>{escape(label)}</th><td {TEXT_CELL}>{escape(text)}</td></tr>" for label, text in facts
    )
    return f'<table class="facts">{"".join(rows)}</table>'


def failures_html(group: Group, heading_tag: str) -> str:
    has_advice = any(failure.advice for failure in group.failures)
    rows = [
        cell(failure.contingency, failure.outage)
        + cell(failure.finding, failure.element)
        + cell(failure.advice) * has_advice
        for failure in group.failures
    ]
    titles = ["contingency", "worst limit at this dispatch", *["what it takes"] * has_advice]
    hidden = group.total - len(group.failures)
    parts = [
        f"<{heading_tag}><b>{escape(group.heading)}</b></{heading_tag}>" if group.cause else "",
        table_html((f"<th {TEXT_CELL}>{title}</th>" for title in titles), rows),
        f"<p>and {hidden:,} more</p>" if hidden > 0 else "",
        f"<p>{escape(group.remedy)}</p>" if group.cause else "",
    ]
    return "".join(parts)


def cell(text: str, description: str = "") -> str:
    """With the element's name and buses in small print."""
    small = f"<br/><small>{escape(note)}</small>" if (note := beyond(text, description)) else ""
    return f"<td {TEXT_CELL}>{escape(text)}{small}</td>"


def table_html(header_cells: Iterable[str], rows: Iterable[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{''.join(header_cells)}</tr></thead><tbody>{body}</tbody></table>"


def extent(total: int, shown: int) -> str:
    count = f"{total:,} row{'s' * (total > 1)}"
    return count if total <= shown else f"{shown:,} of {count}"


def _section(overview: Overview, name: str) -> str:
    table, order = overview.ranked(name), ORDER.get(name, "")
    if name == "rounds":
        table, order = table.iloc[::-1], ", latest first"
    buses = dict.fromkeys(("from_bus", "to_bus"), lambda bus: "" if bus == NO_BUS else str(bus))
    body = table.head(SHOWN_ROWS).to_html(
        index=table.index.name is not None, border=0, na_rep="", float_format=summary.amount, formatters=buses
    )
    unfolded = " open" if name == "violations" else ""
    title = f"<code>.{name}</code>: {extent(len(table), SHOWN_ROWS)}{order}"
    return f"<details{unfolded}><summary>{title}</summary>{body}</details>"
