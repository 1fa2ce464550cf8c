"""What `runscopf_timeseries` returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.default_limits import Column
from pandapower_scopf.adapter.profiles import Profiles
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.contingency import BASE_CASE, Contingency
from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.process import held_interrupts
from pandapower_scopf.reports import summary
from pandapower_scopf.reports.notebook import as_html
from pandapower_scopf.reports.origin import OptionValues
from pandapower_scopf.reports.output_files import output_path
from pandapower_scopf.reports.page import write_page
from pandapower_scopf.reports.workbook import write_workbook
from pandapower_scopf.results import schedule_overview
from pandapower_scopf.results.result import Result


class StepResult(Result):
    """One time step of a schedule. Its nets have the step's profile values."""

    def __init__(
        self,
        net: pandapowerNet,
        listed: Mapping[str, Contingency],
        solved: PeriodSolution,
        profiles: Profiles,
        row: int,
    ) -> None:
        super().__init__(net, listed, solved)
        self._profiles, self._row = profiles, row

    def apply(self, net: pandapowerNet, *, real_outputs: bool = False) -> None:
        """Write the step's profile values and its setpoints into the input tables of `net`."""
        self._check_rows(net, {name for name, _ in self._profiles.columns})
        with held_interrupts():
            self._profiles.write(net, self._row)
            super().apply(net, real_outputs=real_outputs)

    def _set_energy(self, e_mwh: Array) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            soc_percent = 100 * e_mwh / Table(self._net, "storage").number("max_e_mwh")
        own = self._base.tables["res_storage"]
        self._base.tables["res_storage"] = own.assign(e_mwh=e_mwh, soc_percent=soc_percent)


class Steps(Mapping[Any, Result]):
    """By time step. Beside timestamps, whole numbers count the steps."""

    def __init__(self, labels: pd.Index, results: Sequence[Result]) -> None:
        self._labels, self._results = labels, results

    def __getitem__(self, label: Any) -> Result:
        """Return the result of one time step, by its label or, unless the labels are numbers, by its place."""
        rows = np.arange(len(self))
        try:
            counts = isinstance(label, Integral) and not pd.api.types.is_numeric_dtype(self._labels)
            found = np.atleast_1d(rows[label if counts else self._labels.get_loc(label)])
            (row,) = found
        except (LookupError, TypeError, ValueError):
            raise KeyError(f"{label!r} is not exactly one time step of this schedule.") from None
        return self._results[row]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._results)

    def values(self) -> Any:
        return list(self._results)

    def items(self) -> Any:
        return list(zip(self._labels, self._results, strict=True))


class Schedule:
    """A dispatch for each time step, and the analyses that verified them.

    Attributes:
        secure: whether every time step is.
        objective: each step's value times its hours, summed.
        cost: the same of the cost, whatever the objective.
        overload_cost: the same of the overloads' price.
        time_steps: the rows of the profiles that were solved.
        steps: each time step's `Result`.
        stopped_by: as in a `Result`; of the first window that did not converge, if any.
    """

    def __init__(
        self, time_steps: pd.Index, results: Sequence[Result], defaults: Mapping[Column, float], **options: Any
    ) -> None:
        self._defaults = defaults
        hours, last = options["step_min"] / 60, results[-1]._origin
        self._origin = replace(last, options={**last.options, **options})
        self.time_steps, self.steps, self._results, self._hours = time_steps, Steps(time_steps, results), results, hours
        self.secure: bool = all(step.secure for step in results)
        self.objective: float = hours * sum(step.objective for step in results)
        self.cost: float = hours * sum(step.cost for step in results)
        self.overload_cost: float = hours * sum(step.overload_cost for step in results)
        self.stopped_by: str = next(
            (each.stopped_by for each in results if each.stopped_by != "converged"), "converged"
        )

    @property
    def options(self) -> OptionValues:
        """Every option of the run by name, with `step_min`, `horizon` and `overlap`."""
        return OptionValues(self._origin.options)

    @cached_property
    def contingencies(self) -> pd.DataFrame:
        """As in a `Result`, by time step and contingency."""
        table = self._stacked(lambda step: step.contingencies.reset_index())
        return table.set_index(["time_step", "contingency"])

    @cached_property
    def violations(self) -> pd.DataFrame:
        """As in a `Result`, with the column `time_step` in front."""
        return self._stacked(lambda step: step.violations)

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The same, with ramps, energy limits and summed constraints. Shadow prices are of the schedule's objective."""
        table = self._joined(self._binding_by_step)
        return table.assign(shadow_price=table.shadow_price * self._hours)

    @cached_property
    def corrective_actions(self) -> pd.DataFrame:
        """As in a `Result`, with the column `time_step` in front."""
        return self._stacked(lambda step: step.corrective_actions)

    @cached_property
    def rounds(self) -> pd.DataFrame:
        """As in a `Result`, one window after another."""
        by_window = {id(step._solved.whole): step.rounds for step in self._results}
        table = pd.concat(by_window.values())
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="round"))

    def table(self, name: str, column: str) -> pd.DataFrame:
        """Return one column of a result table by time step and index, such as `table("res_gen", "p_mw")`.

        `res_storage` has `soc_percent` and `e_mwh` at the end of each step.
        """
        tables = self._results[0]._base.tables
        if name not in tables:
            raise InputError(
                f"A schedule has no table {name!r}. It has {', '.join(n for n in tables if len(tables[n]))}."
            )
        if column not in tables[name]:
            raise InputError(f"{name} has no column {column!r}. It has {', '.join(tables[name].columns)}.")
        values = [step._base.tables[name][column].to_numpy() for step in self._results]
        return pd.DataFrame(np.array(values), self.time_steps, tables[name].index)

    def to_excel(self, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write the verdict and the tables of the whole period to an `.xlsx` file, replacing it if it exists."""
        target = output_path(path, "to_excel", ".xlsx")
        write_workbook(target, schedule_overview.overview(self).titled(title), schedule_overview.sheets(self))

    def to_html(self, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write one self-contained page for the whole period, replacing the file."""
        target = output_path(path, "to_html", ".html", ".htm")
        write_page(target, schedule_overview.overview(self).titled(title), self)

    def __repr__(self) -> str:
        shown = schedule_overview.overview(self)
        failures = summary.failure_lines(shown.tables["contingencies"], shown.tables["violations"])
        return summary.as_text(shown.title, self.secure, shown.facts, failures)

    def _repr_html_(self) -> str:
        return as_html(schedule_overview.overview(self))

    def _stacked(self, table_of: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
        return self._joined([table_of(step) for step in self._results])

    @cached_property
    def _binding_by_step(self) -> list[pd.DataFrame]:
        return [_binding(step) for step in self._results]

    def _joined(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        whole = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
        whole.insert(0, "time_step", self.time_steps.repeat([len(table) for table in tables]))
        return whole


def _binding(step: Result) -> pd.DataFrame:
    """Return the step's binding limits, with those between time steps."""
    if not (links := step._solved.binding_links):
        return step.binding
    rows = [
        (BASE_CASE, link.element, link.row, link.quantity, link.value, link.limit, link.price, step._penalised)
        for link in links
    ]
    own = step._names.added_to(pd.DataFrame(rows, columns=step.binding.columns[:8]))
    return pd.concat([step.binding, own]) if len(step.binding) else own
