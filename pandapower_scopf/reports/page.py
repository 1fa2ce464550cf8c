"""Write a result as one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
from collections.abc import Iterator
from functools import singledispatch
from html import escape
from pathlib import Path
from typing import NamedTuple

from pandapower_scopf.formats.output_files import write_output
from pandapower_scopf.reports import notebook, page_tables, quantities, summary
from pandapower_scopf.reports.overview import Overview
from pandapower_scopf.reports.page_tables import MOST_ROWS, describe_element
from pandapower_scopf.reports.plain_words import reword, reword_warning

MOST_FAILURES = 50  # of each cause
OF_THE_SOLVER = ("rounds", "prices")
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
.warnings { background: #fff6e5; border-left: 4px solid #e69f00; padding: .1rem 1rem; margin-top: 1rem }
.warnings ul { padding-left: 1.1rem; overflow-wrap: anywhere }
summary { cursor: pointer; padding: .4rem 0 }
h1, .facts td, .stacks td { overflow-wrap: anywhere }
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
    is_of_solver: bool = False  # it belongs in the appendix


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
        "Redispatch": page_tables.render_redispatch(overview),
        "Corrective actions": _render_actions(overview),
        "Pictures": (_render_figure(picture) for picture in pictures if not picture.is_of_solver),
        "Tables": page_tables.render_folded_tables(overview),
        "Appendix": _render_appendix(overview, [picture for picture in pictures if picture.is_of_solver]),
    }
    body = "\n".join(f"<h2>{title}</h2>\n{text}" for title, parts in sections.items() if (text := "\n".join(parts)))
    figures = "".join(
        f"<div><b>{f'{value:,}' if isinstance(value, int) else summary.amount(value)}</b> "
        f"{escape(_label(overview, label))}</div>"
        for label, value in overview.figures.items()
    )
    about = [(label, text) for label, text in overview.origin if label != "options"]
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
{notebook.render_facts([*overview.basis, *_list_plain_facts(overview), *about])}
{_render_warnings(overview)}
{body}
</body>
</html>
"""


def _label(overview: Overview, label: str) -> str:
    """Return the label of a figure or a fact, with its unit."""
    unit = overview.units.get(label, "")
    label = "redispatch cost" if label == "redispatch" else label
    return f"{label} {unit}" if unit.startswith(("per ", "for ")) else f"{label} in {unit}" if unit else label


def _list_plain_facts(overview: Overview) -> summary.Facts:
    facts = (
        (_label(overview, label), reword(text)) for label, text in overview.other_facts if label not in OF_THE_SOLVER
    )
    return [(label, text) for label, text in facts if text]


def _render_warnings(overview: Overview) -> str:
    items = "".join(f"<li>{escape(reword_warning(text)).replace(chr(10), '<br/>')}</li>" for text in overview.warnings)
    return f'<div class="warnings"><h3>Warnings of this run</h3><ul>{items}</ul></div>' if items else ""


def _render_appendix(overview: Overview, pictures: list[Picture]) -> Iterator[str]:
    """Yield the settings and the solver's rounds, folded."""
    facts = [
        (label, reword(text)) for label, text in (*overview.origin, *overview.facts) if label in ("options", "rounds")
    ]
    parts = [notebook.render_facts(facts), *map(_render_figure, pictures)]
    if len(rounds := overview.tables.get("rounds", ())):
        parts.append(page_tables.render_rounds(rounds))
    yield f"<details><summary><b>How the study was solved</b></summary>{''.join(parts)}</details>"


def _render_changes(overview: Overview) -> str:
    """Render the table of the investments and the preventive switchings, if there are any."""
    rows = [notebook.render_cell(change.what) + notebook.render_cell(change.why) for change in overview.changes]
    table = notebook.render_table(["<th>change to the grid</th>", "<th>cost and gain</th>"], rows[:MOST_ROWS])
    return f'<div class="scrolls stacks">{table}</div><br/>' if rows else ""


def _render_failures(overview: Overview) -> Iterator[str]:
    """Yield any advice on the slack, and then a table for each cause of failure."""
    yield from (
        f"<p>{escape(reword(advice))}.</p>" for advice in summary.advise_on_slack(overview.tables["violations"])
    )
    for group in overview.failures(MOST_FAILURES):
        yield f'<div class="scrolls stacks">{notebook.render_failures(group, "h3", is_plain=True)}</div>'


def _render_actions(overview: Overview) -> Iterator[str]:
    """Yield the table of what to do after each outage, if there are corrective actions."""
    if (actions := overview.tables.get("corrective_actions")) is None or actions.empty:
        return
    outages, rows = actions.contingency.unique(), []
    shown = actions[actions.contingency.isin(outages[:MOST_ROWS])].rename(columns={"index": "row"})
    for name, own in shown.groupby("contingency", sort=False):
        texts = [
            reword(quantities.describe_action(describe_element(action), action.quantity, action.before, action.after))
            for action in own.itertuples()
        ]
        rows.append(f"{notebook.render_cell(name, own.outage.iloc[0])}<td>{'<br/>'.join(map(escape, texts))}</td>")
    yield f'<div class="scrolls stacks">{notebook.render_table(["<th>after</th>", "<th>do</th>"], rows)}</div>'
    if len(outages) > MOST_ROWS:
        yield f"<p>and after {len(outages) - MOST_ROWS:,} more outages, which the workbook lists</p>"


def _render_figure(picture: Picture) -> str:
    caption, data = escape(picture.caption), base64.b64encode(picture.png).decode()
    image = f'<img alt="{caption}" width="{picture.width_px}" src="data:image/png;base64,{data}"/>' if data else ""
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
