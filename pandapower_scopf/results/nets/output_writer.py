"""Let pandapower's `OutputWriter` log the `res_scopf_` tables.

It takes the rows of `res_x` from the table `x` before the first period. Ours have no such table, and their rows are
known only after a run, so its two methods for that are wrapped. Other tables, and rows given by number, pass through.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.timeseries import OutputWriter
from pandas.api.types import is_numeric_dtype

PREFIX = "res_scopf_"

logger = logging.getLogger("pandapower_scopf")


class AllRows(list[Any]):
    """The labels of the rows that the periods have had so far."""

    def __repr__(self) -> str:
        return "all"  # in the writer's name for an eval_function


def teach_output_writer() -> None:
    """Wrap the writer's methods that prepare and log a variable, so that they take our tables."""
    begin, log = OutputWriter._init_log_variable, OutputWriter._log

    @wraps(begin)
    def begin_any(
        writer: Any, net: pandapowerNet, table: str, variable: str, index: Any = None, *rest: Any, **named: Any
    ) -> None:
        if table.startswith(PREFIX) and index is None:
            index = AllRows()
        elif table.startswith(PREFIX) and isinstance(index, str):
            index = [index]
        begin(writer, net, table, variable, index, *rest, **named)

    @wraps(log)
    def log_any(
        writer: Any, table: str, variable: str, net: pandapowerNet, index: Any, *rest: Any, **named: Any
    ) -> None:
        by_label = table.startswith(PREFIX) and (isinstance(index, AllRows) or any(isinstance(i, str) for i in index))
        log_table = _log_by_label if by_label else log
        log_table(writer, table, variable, net, index, *rest, **named)

    OutputWriter._init_log_variable, OutputWriter._log = begin_any, log_any


def _log_by_label(
    writer: Any,
    table: str,
    variable: str,
    net: pandapowerNet,
    index: list[Any],
    eval_function: Callable[..., Any] | None = None,
    eval_name: str | None = None,
) -> None:
    """Log one period's values of a column by the rows' labels, and widen the log for labels that are new."""
    if variable not in net.get(table, ()):
        logger.error("The OutputWriter cannot log %s.%s: the net has no such column.", table, variable)
        return
    values = net[table][variable].set_axis(_label_rows(table, net[table]))
    if isinstance(index, AllRows):
        index.extend(values.index.difference(index, sort=False))
    else:
        values = values[[label for label in index if label in values.index]]
    name = writer._get_np_name((table, variable, net, index, eval_function, eval_name))
    logged = writer.np_results[name]
    if eval_function is not None:
        row = _evaluate(eval_function, values.to_numpy())
    else:
        row = values.reindex(index).to_numpy(float if is_numeric_dtype(values) else object)
        if len(index) > logged.shape[1]:
            logged = np.hstack([logged, np.full((len(logged), len(index) - logged.shape[1]), np.nan)])
    if np.asarray(row).dtype.kind in "OU":
        logged = logged.astype(object, copy=False)
    logged[writer.time_step_lookup[writer.time_step]] = row
    writer.np_results[name] = logged


def _evaluate(function: Callable[..., Any], values: Any) -> Any:
    """Apply the user's `eval_function`. If it fails for lack of rows, the value is NaN."""
    try:
        return function(values)
    except (ValueError, IndexError):
        if len(values):
            raise
        return np.nan  # such as the largest of no violations


def _label_rows(name: str, table: pd.DataFrame) -> pd.Index:
    """Label each row by what it is about, which holds from period to period where its number does not."""
    if name == f"{PREFIX}rounds":
        return table.index
    if name == f"{PREFIX}contingencies":
        return pd.Index(table["contingency"], dtype=object)
    labels, counts = [], dict[str, int]()
    for row in table.filter(["contingency", "element", "index", "quantity"]).to_dict("records"):
        words = [row["element"], row["index"] if row["element"] else "", row.get("quantity", "")]
        label = " ".join(filter(None, map(str, words)))
        label = f"{row['contingency']}: {label}" if "contingency" in row else label
        counts[label] = counts.get(label, 0) + 1  # a quantity may break its short-term limit too
        labels.append(label if counts[label] == 1 else f"{label} ({counts[label]})")
    return pd.Index(labels, dtype=object)
