"""Render the result tables of a page, in words and with units."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape
from typing import Any

import pandas as pd

from pandapower_scopf.reports import names, notebook, quantities, ranking
from pandapower_scopf.reports.failures import WITHOUT_PERIOD
from pandapower_scopf.reports.overview import Overview
from pandapower_scopf.reports.plain_words import name_quantity, reword

MOST_ROWS = 300  # of each table, so that the page stays small enough to mail
LEFT_OUT = ("index", "outage", "in_nlp", "includes_penalty", WITHOUT_PERIOD, *names.Identity._fields)
TABLE_TITLES = {
    "time_steps": "Time steps",
    "scenarios": "Scenarios",
    "violations": "Violations, worst first",
    "contingencies": "Contingencies, worst first",
    "binding": "Limits that are reached",
    "cost_of_security": "What dropping one outage would save",
    "worst_by_branch": "The worst loading of each branch",
    "worst_by_bus": "The worst voltages of each bus, lowest first",
    "commitment": "Starts and stops",
    "redispatch": "Redispatch",
    "dispatch": "Setpoints, largest moves first",
}
MOST_PERIODS = 48  # as columns
COLUMN_TITLES = {
    "shadow_price": "saving if it were wider",
    "best_value": "at best",
    "binding": "at a limit",
    "contingency": "outage",
    "min_contingency": "lowest after",
    "max_contingency": "highest after",
    "cost_per_hour": "cost per hour",
}
CODES = ("quantity", "cause")  # columns whose texts are ours, and not the user's
ROUND_COLUMNS = {
    "objective": "objective",
    "in_nlp": "outages in the model",
    "checked": "checked",
    "critical": "failing",
    "iterations": "iterations",
}


def render_folded_tables(overview: Overview) -> Iterator[str]:
    """Yield each result table that has rows, cut to `MOST_ROWS`. Of many periods, an outage's worst stands for all."""
    for name, title in TABLE_TITLES.items():
        if name in overview.tables and len(table := overview.ranked(name)):
            table = ranking.largest_moves_first(table) if name == "dispatch" else table
            notes = []
            if name == "binding" and overview.penalised:
                table = table.drop(columns="shadow_price")
                notes.append("No savings are shown, as the outages that fail would distort them.")
            if name in ("contingencies", "violations") and WITHOUT_PERIOD in table:
                table = table.drop_duplicates(
                    table.columns.intersection([WITHOUT_PERIOD, "element", "index", "quantity"])
                )
                notes.append("Each is listed once, for its worst case.")
            notes += ["The workbook has all rows."] if len(table) > MOST_ROWS else []
            yield (
                f"<details><summary><b>{title}</b> ({notebook.describe_extent(len(table), MOST_ROWS)})</summary>"
                + "".join(f"<p>{note}</p>" for note in notes)
                + f"{render_table(table.head(MOST_ROWS))}</details>"
            )


def render_redispatch(overview: Overview) -> Iterator[str]:
    """Yield who is redispatched in a study of many periods: in sum, and in each period."""
    if len(by_unit := overview.tables.get("redispatch_by_unit", pd.DataFrame())):
        yield f"<h3>By unit ({notebook.describe_extent(len(by_unit), MOST_ROWS)})</h3>"
        yield render_table(by_unit.head(MOST_ROWS))
    if not len(moves := overview.tables.get("redispatch_mw", pd.DataFrame())):
        return
    units, periods = moves.iloc[:MOST_ROWS, :3], moves.iloc[:MOST_ROWS, 3 : 3 + MOST_PERIODS]
    rows = [
        _render_element(unit)
        + "".join(f'<td class="number">{f"{mw:+,.1f}" if round(mw, 1) else ""}</td>' for mw in own)
        for unit, own in zip(units.rename(columns={"index": "row"}).itertuples(), periods.to_numpy(), strict=True)
    ]
    header = ["<th>unit</th>", *(f'<th class="number">{escape(period)}</th>' for period in periods)]
    yield f'<h3>Up and down, in MW</h3><div class="scrolls">{notebook.render_table(header, rows)}</div>'
    if moves.shape[1] - 3 > MOST_PERIODS:
        yield f"<p>These are the first {MOST_PERIODS} of {moves.shape[1] - 3:,}. The workbook has them all.</p>"


def render_rounds(rounds: Any) -> str:
    return render_table(
        rounds[list(ROUND_COLUMNS)]
        .rename(columns=lambda column: ROUND_COLUMNS[column].replace(" ", "_"))
        .tail(MOST_ROWS)
    )


def render_table(table: pd.DataFrame) -> str:
    """Render a table with each element and outage in one cell, and without empty columns."""
    table = table.reset_index(drop=table.index.name is None)
    filled = table.notna() & table.ne("")
    losses = table.filter(regex="^(lost|shed|curtailed)_")
    filled[losses.columns] = losses > 0
    columns = [column for column in table if column not in LEFT_OUT and filled[column].any()]
    numbers = set(table.select_dtypes("number"))
    header = (
        f'<th class="{"number" if column in numbers else ""}">'
        f"{COLUMN_TITLES.get(column) or quantities.format_title(column)}</th>"
        for column in columns
    )
    rows = table.rename(columns={"index": "row"}).itertuples(index=False)
    cells = ("".join(_render_cell(row, column, column in numbers) for column in columns) for row in rows)
    return f'<div class="scrolls">{notebook.render_table(header, cells)}</div>'


def _render_cell(row: Any, column: str, is_number: bool) -> str:
    value = getattr(row, column)
    if column == "contingency":
        return notebook.render_cell(value, reword(getattr(row, "outage", "")))
    if column == "element":
        return _render_element(row) if value else "<td></td>"
    if is_number:
        text = quantities.format_value(row.quantity if column in quantities.OF_THE_ROWS_QUANTITY else column, value)
        if column == "shadow_price":
            text += f" per {quantities.get_unit(row.quantity).strip() or 'unit'}"
        return f'<td class="number">{text}</td>'
    if isinstance(value, str):
        return f"<td>{escape(name_quantity(value) if column in CODES else value)}</td>"
    return "<td>yes</td>" if value else "<td></td>"


def _render_element(row: Any) -> str:
    return notebook.render_cell(
        reword(f"{row.element} {row.row}"), names.drop_repetition(f"{row.element} {row.row}", describe_element(row))
    )


def describe_element(row: Any) -> str:
    return names.describe(row.element, row.row, names.read_identity(row))
