"""Many periods in the terms of the reports, in which an outage in one period is one contingency."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pandapower_scopf.adapter.profiles import name_period
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.reports import summary
from pandapower_scopf.reports.failures import FAILING, WITHOUT_PERIOD


def stack(labels: pd.Index, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join one table of each period, with the column `time_step` or `scenario` in front."""
    whole = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    whole.insert(0, labels.name, labels.repeat([len(table) for table in tables]))
    return whole


def flatten(table: pd.DataFrame) -> pd.DataFrame:
    """Move the period from the first column of a stacked table into the name of each contingency."""
    names = [f"{name} at {label}" for name, label in zip(table.contingency, table.iloc[:, 0], strict=True)]
    flat = table.iloc[:, 1:].assign(contingency=np.array(names, object), **{WITHOUT_PERIOD: table.contingency})
    # Where clocks go back, an hour occurs twice.
    if "status" in flat:
        flat["contingency"] += np.where(flat.contingency.duplicated(), " (again)", "")
    return flat


def name_apart(labels: pd.Index) -> list[str]:
    """Return a different text for each period."""
    texts = pd.Index(labels.strftime("%d %b %H:%M") if isinstance(labels, pd.DatetimeIndex) else labels.map(str))
    return [f"{text} (again)" if is_again else text for text, is_again in zip(texts, texts.duplicated(), strict=True)]


def flatten_outage_tables(contingencies: pd.DataFrame, violations: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    return flatten(contingencies.reset_index()).set_index("contingency"), flatten(violations)


def tabulate_periods(labels: pd.Index, contingencies: pd.DataFrame, violations: pd.DataFrame) -> pd.DataFrame:
    """Tabulate what fails in each period, and its extremes after an outage. The tables are the stacked ones."""

    def by_period(column: pd.Series) -> np.ndarray:
        return column.to_numpy().reshape(len(labels), -1) if len(column) else np.full((len(labels), 1), np.nan)

    in_base = violations[labels.name][violations.contingency == BASE_CASE]
    columns = {
        labels.name: labels,
        "failing": np.nansum(by_period(contingencies.status.isin(FAILING)), axis=1).astype(int),
        "base_case_violations": in_base.value_counts().reindex(labels, fill_value=0).to_numpy(),
        "max_loading_percent": np.fmax.reduce(by_period(contingencies.max_loading_percent), axis=1),
        "min_vm_pu": np.fmin.reduce(by_period(contingencies.min_vm_pu), axis=1),
        "max_vm_pu": np.fmax.reduce(by_period(contingencies.max_vm_pu), axis=1),
    }
    return pd.DataFrame(columns)


def name_insecure_periods(labels: pd.Index, periods: pd.DataFrame) -> summary.Facts:
    """Return the fact that lists the periods which are not secure, from the table of `tabulate_periods`."""
    insecure = labels[((periods.failing > 0) | (periods.base_case_violations > 0)).to_numpy()]
    names = summary.first_names([str(label) for label in insecure])
    return [(f"{name_period(labels)}s not secure", names)] if names else []


def write_periods_as_text(table: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Return the table with text in the columns that name a period, such as `time_step` and `min_time_step`."""
    columns = [column for column in table if column.endswith(str(labels.name))]
    return table.assign(**{column: table[column].astype(object).map(str, na_action="ignore") for column in columns})


def prepare_sheets(sheets: dict[str, pd.DataFrame], labels: pd.Index) -> dict[str, pd.DataFrame]:
    """Excel has no time zones, so timestamps that have one become text."""
    if getattr(labels, "tz", None) is None:
        return sheets
    return {name: write_periods_as_text(table, labels) for name, table in sheets.items()}
