"""Render a result as HTML for notebooks. The page shares some of these parts."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from pandapower_scopf.reports import summary
from pandapower_scopf.reports.changes import list_change_facts
from pandapower_scopf.reports.failures import WITHOUT_PERIOD, Group
from pandapower_scopf.reports.names import NO_BUS, drop_repetition
from pandapower_scopf.reports.overview import Overview
from pandapower_scopf.reports.plain_words import reword
from pandapower_scopf.wording import plural

SHOWN_ROWS = 10
# Without these classes, Jupyter typesets whatever stands between two dollar signs in a name.
NO_MATH = "tex2jax_ignore mathjax_ignore"
VERDICT_COLOUR = {True: "#00795a", False: "#c43c00"}
TEXT_CELL = 'style="text-align:left"'
ORDER = {"violations": ", worst first", "contingencies": ", worst first", "binding": ", outages first"}


def as_html(overview: Overview) -> str:
    """Render the verdict, the facts and what fails, then the start of each table that has rows."""
    heading = f"<p><b>{escape(overview.title)}</b> {render_badge(overview.secure)}</p>"
    facts = render_facts([*list_change_facts(overview.changes), *overview.facts])
    failures = "".join(render_failures(group, "p") for group in overview.failures(summary.SHOWN))
    sections = "".join(_render_section(overview, name) for name, table in overview.tables.items() if len(table))
    return f'<div class="{NO_MATH}">{heading}{facts}{failures}{sections}</div>'


def render_badge(secure: bool) -> str:
    style = f"background:{VERDICT_COLOUR[secure]};color:white;padding:2px 8px;border-radius:4px;white-space:nowrap"
    return f'<span style="{style}">{summary.verdict(secure)}</span>'


def render_facts(facts: summary.Facts) -> str:
    rows = (
        f"<tr><th {TEXT_CELL}>{escape(label)}</th><td {TEXT_CELL}>{escape(text)}</td></tr>" for label, text in facts
    )
    return f'<table class="facts">{"".join(rows)}</table>'


def render_failures(group: Group, heading_tag: str, is_plain: bool = False) -> str:
    """Render the failures of one cause as a table, with its heading and its remedy. A page's `is_plain`."""
    say = reword if is_plain else str
    titles = ["contingency", "worst limit at this dispatch"]
    rows = [
        render_cell(each.contingency, each.outage)
        + render_cell(say("; ".join(filter(None, [each.finding, each.repetition]))), say(each.element))
        for each in group.failures
    ]
    if any(failure.advice for failure in group.failures):
        titles.append("why no dispatch helps")
        rows = [row + render_cell(say(failure.advice)) for row, failure in zip(rows, group.failures, strict=True)]
    hidden = group.total - len(group.failures)
    parts = [
        f"<{heading_tag}><b>{escape(group.heading)}</b></{heading_tag}>" if group.cause else "",
        render_table((f"<th {TEXT_CELL}>{title}</th>" for title in titles), rows),
        f"<p>and {hidden:,} more</p>" if hidden > 0 else "",
        f"<p>{escape(say(group.plain_remedy) if is_plain else group.remedy)}</p>" if group.cause else "",
    ]
    return "".join(parts)


def render_cell(text: str, description: str = "") -> str:
    """Render a cell of text, with the element's name and buses in small print."""
    small = f"<br/><small>{escape(note)}</small>" if (note := drop_repetition(text, description)) else ""
    return f"<td {TEXT_CELL}>{escape(text)}{small}</td>"


def render_table(header_cells: Iterable[str], rows: Iterable[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{''.join(header_cells)}</tr></thead><tbody>{body}</tbody></table>"


def describe_extent(total: int, shown: int) -> str:
    """Say how many rows a table has, and how many of them are shown."""
    count = f"{total:,} {plural('row', total)}"
    return count if total <= shown else f"{shown:,} of {count}"


def _render_section(overview: Overview, name: str) -> str:
    """Render the first rows of a table, folded unless they are the violations."""
    table, order = overview.ranked(name).drop(columns=WITHOUT_PERIOD, errors="ignore"), ORDER.get(name, "")
    if name == "rounds":
        table, order = table.iloc[::-1], ", latest first"
    buses = dict.fromkeys(("from_bus", "to_bus"), lambda bus: "" if bus == NO_BUS else str(bus))
    body = table.head(SHOWN_ROWS).to_html(
        index=table.index.name is not None, border=0, na_rep="", float_format=summary.amount, formatters=buses
    )
    unfolded = " open" if name == "violations" else ""
    title = f"<code>.{name}</code>: {describe_extent(len(table), SHOWN_ROWS)}{order}"
    return f"<details{unfolded}><summary>{title}</summary>{body}</details>"
