"""Write a result as one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
from collections.abc import Iterator
from functools import singledispatch
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pandapower_scopf.reports import names, notebook, quantities, ranking, summary
from pandapower_scopf.reports.output_files import write_output
from pandapower_scopf.reports.overview import Overview

MOST_FAILURES = 50  # of each cause
MOST_ROWS = 300  # of each table, so that the page stays small enough to mail
LEFT_OUT = ("index", "outage", "in_nlp", "includes_penalty", *names.Identity._fields)
TABLE_TITLES = {
    "time_steps": "Time steps",
    "scenarios": "Scenarios",
    "violations": "Violations, worst first",
    "contingencies": "Contingencies, worst first",
    "binding": "Binding limits and their shadow prices",
    "cost_of_security": "What dropping one outage would save",
    "worst_by_branch": "The worst loading of each branch",
    "worst_by_bus": "The worst voltages of each bus, lowest first",
    "commitment": "Starts and stops",
    "redispatch": "Redispatch",
    "dispatch": "Setpoints, largest moves first",
}
NOTHING_FROM_OUTSIDE = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: white; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: .3rem }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 2px solid #ddd }
h3 { font-size: 1rem; margin-bottom: .3rem }
.headline { font-size: 1.15rem; margin-top: 0 }
.figures { display: flex; flex-wrap: wrap; gap: .6rem; margin: 1rem 0 }
.figures div { background: #f3f4f6; border-radius: 6px; padding: .5rem 1rem }
.figures b { display: block; font-size: 1.35rem }
.scrolls { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: .9rem }
th, td { padding: .3rem .6rem; text-align: left; vertical-align: top; border-bottom: 1px solid #e5e5e5;
  overflow-wrap: break-word; max-width: 28rem }
thead th { background: #f3f4f6 }
th.number { white-space: normal }
td small { display: inline-block; min-width: 14rem }
.facts th { width: 9rem }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
small, figcaption { color: #555; font-size: .82rem }
figure { margin: 1.5rem 0; break-inside: avoid }
img { max-width: 100% }
summary { cursor: pointer; padding: .4rem 0 }
h1, .facts td { overflow-wrap: anywhere }
@media (max-width: 40rem) {
  .facts th { width: 5.5rem }
  .stacks thead { display: none }
  .stacks tr { display: block; padding: .3rem 0; border-bottom: 1px solid #e5e5e5 }
  .stacks td { display: block; padding: .1rem 0; border: 0 }
  .stacks td:first-child { font-weight: bold }
}
"""


class Picture(NamedTuple):
    """A plot on the page, with its caption."""

    caption: str
    png: bytes
    width_px: int  # on the page; the image has more


@singledispatch
def pictures_of(result: object) -> list[Picture]:
    """Return the pictures for a result's page.

    `plotting` builds on results, and so registers its pictures here rather than being imported.
    """
    raise TypeError(f"No pictures are registered for a {type(result).__name__}.")


def write_page(target: Path, overview: Overview, result: object) -> None:
    write_output(target, render_page(overview, pictures_of(result)).encode("utf-8", "backslashreplace"))


def render_page(overview: Overview, pictures: list[Picture]) -> str:
    """Render the whole page. Sections without content are left out."""
    sections = {
        "What fails": _render_failures(overview),
        "Corrective actions": _render_actions(overview),
        "Pictures": map(_render_figure, pictures),
        "Tables": _render_tables(overview),
    }
    body = "\n".join(f"<h2>{title}</h2>\n{text}" for title, parts in sections.items() if (text := "\n".join(parts)))
    figures = "".join(
        f"<div><b>{f'{value:,}' if isinstance(value, int) else summary.amount(value)}</b> {escape(label)}</div>"
        for label, value in overview.figures.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8"/>
<meta name="viewport" content="width=device-width, initial-scale=1"/>
<meta http-equiv="Content-Security-Policy" content="{NOTHING_FROM_OUTSIDE}"/>
<title>{escape(overview.title)}: {summary.verdict(overview.secure)}</title>
<style>{STYLE}</style>
</head>
<body>
<h1>{escape(overview.title)} {notebook.render_badge(overview.secure)}</h1>
<p class="headline">{escape(overview.headline)}</p>
<div class="figures">{figures}</div>
{_render_changes(overview)}
{notebook.render_facts([*overview.other_facts, *overview.origin])}
{body}
</body>
</html>
"""


def _render_changes(overview: Overview) -> str:
    """Render the table of the investments and the preventive switchings, if there are any."""
    rows = [notebook.render_cell(change.what) + notebook.render_cell(change.why) for change in overview.changes]
    table = notebook.render_table(["<th>change to the grid</th>", "<th>what it is worth</th>"], rows[:MOST_ROWS])
    return f'<div class="scrolls stacks">{table}</div><br/>' if rows else ""


def _render_failures(overview: Overview) -> Iterator[str]:
    """Yield any advice on the slack, and then a table for each cause of failure."""
    yield from (f"<p>{escape(advice)}.</p>" for advice in summary.advise_on_slack(overview.tables["violations"]))
    for group in overview.failures(MOST_FAILURES):
        yield f'<div class="scrolls stacks">{notebook.render_failures(group, "h3")}</div>'


def _render_actions(overview: Overview) -> Iterator[str]:
    """Yield the table of what to do after each outage, if there are corrective actions."""
    if (actions := overview.tables.get("corrective_actions")) is None or actions.empty:
        return
    outages, rows = actions.contingency.unique(), []
    shown = actions[actions.contingency.isin(outages[:MOST_ROWS])].rename(columns={"index": "row"})
    for name, own in shown.groupby("contingency", sort=False):
        texts = [
            quantities.describe_action(_describe_element(action), action.quantity, action.before, action.after)
            for action in own.itertuples()
        ]
        rows.append(f"{notebook.render_cell(name, own.outage.iloc[0])}<td>{'<br/>'.join(map(escape, texts))}</td>")
    yield f'<div class="scrolls stacks">{notebook.render_table(["<th>after</th>", "<th>do</th>"], rows)}</div>'
    if len(outages) > MOST_ROWS:
        yield f"<p>and after {len(outages) - MOST_ROWS:,} more outages, which to_excel lists</p>"


def _render_figure(picture: Picture) -> str:
    caption, data = escape(picture.caption), base64.b64encode(picture.png).decode()
    image = f'<img alt="{caption}" width="{picture.width_px}" src="data:image/png;base64,{data}"/>' if data else ""
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _render_tables(overview: Overview) -> Iterator[str]:
    """Yield each result table that has rows, folded and cut to `MOST_ROWS`."""
    for name, title in TABLE_TITLES.items():
        if name in overview.tables and len(table := overview.ranked(name)):
            table = ranking.largest_moves_first(table) if name == "dispatch" else table
            notes = [summary.PENALTY_NOTE] if name == "binding" and overview.penalised else []
            notes += ["to_excel writes all rows."] if len(table) > MOST_ROWS else []
            yield (
                f"<details><summary><b>{title}</b> ({notebook.describe_extent(len(table), MOST_ROWS)})</summary>"
                + "".join(f"<p>{escape(note)}</p>" for note in notes)
                + f'<div class="scrolls">{_render_table(table.head(MOST_ROWS))}</div></details>'
            )


def _render_table(table: pd.DataFrame) -> str:
    """Render a table with each element and outage in one cell, and without empty columns."""
    table = table.reset_index(drop=table.index.name is None)
    filled = table.notna() & table.ne("")
    losses = table.filter(regex="^(lost|shed)_")
    filled[losses.columns] = losses > 0
    columns = [column for column in table if column not in LEFT_OUT and filled[column].any()]
    numbers = set(table.select_dtypes("number"))

    def cell(row: Any, column: str) -> str:
        value = getattr(row, column)
        if column == "contingency":
            return notebook.render_cell(value, getattr(row, "outage", ""))
        if column == "element":
            return notebook.render_cell(f"{value} {row.row}", _describe_element(row)) if value else "<td></td>"
        if column in numbers:
            quantity = row.quantity if column in quantities.OF_THE_ROWS_QUANTITY else column
            return f'<td class="number">{quantities.format_value(quantity, value)}</td>'
        if isinstance(value, str):
            return f"<td>{escape(value)}</td>"
        return "<td>yes</td>" if value else "<td></td>"

    classes = dict.fromkeys(numbers, "number")
    header = (f'<th class="{classes.get(column, "")}">{quantities.format_title(column)}</th>' for column in columns)
    rows = table.rename(columns={"index": "row"}).itertuples(index=False)
    return notebook.render_table(header, ("".join(cell(row, column) for column in columns) for row in rows))


def _describe_element(row: Any) -> str:
    return names.describe(row.element, row.row, names.read_identity(row))
