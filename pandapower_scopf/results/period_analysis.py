"""What `run_security_analysis` returns for many time steps or scenarios."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from pandapower_scopf.adapter.profiles import name_period
from pandapower_scopf.reports import summary
from pandapower_scopf.reports.overview import Overview
from pandapower_scopf.results import period_overview
from pandapower_scopf.results.coverage import Coverage, describe_unlimited_elements
from pandapower_scopf.results.result import SecurityAnalysis


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PeriodAnalysis(SecurityAnalysis):
    """Its tables have `time_step` or `scenario` in front. `unsupplied_load_mw` is the largest of any period."""

    _labels: pd.Index
    _coverages: Mapping[int, Coverage]  # by period, of those with a power flow

    @cached_property
    def _outage_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return period_overview.flatten_outage_tables(self.contingencies, self.violations)

    @cached_property
    def _period_table(self) -> pd.DataFrame:
        return period_overview.tabulate_periods(self._labels, self.contingencies, self.violations)

    def _find_first_coverage(self) -> Coverage | None:
        return next(iter(self._coverages.values()), None)

    def _describe_coverage(self) -> summary.Facts:
        return describe_unlimited_elements({f" at {self._labels[row]}": each for row, each in self._coverages.items()})

    def _facts(self) -> summary.Facts:
        count = (f"{name_period(self._labels)}s", str(len(self._labels)))
        return [count, *super()._facts(), *period_overview.name_insecure_periods(self._labels, self._period_table)]

    def _figures(self) -> dict[str, float]:
        return {f"{name_period(self._labels)}s": len(self._labels), **super()._figures()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {f"{self._labels.name}s": self._period_table, **super()._tables()}

    def _overview(self, whole: bool = False) -> Overview:
        shown = super()._overview(whole)
        tables = {name: period_overview.write_periods_as_text(own, self._labels) for name, own in shown.tables.items()}
        return replace(shown, tables=tables)

    def _sheets(self) -> dict[str, pd.DataFrame]:
        sheets = {f"{self._labels.name}s": self._period_table, "contingencies": self.contingencies.reset_index()}
        sheets["violations"] = self.violations
        if self._worst and len(self.contingencies):
            sheets |= {"worst_by_branch": self.worst_by_branch, "worst_by_bus": self.worst_by_bus}
        return period_overview.prepare_sheets(sheets, self._labels)
