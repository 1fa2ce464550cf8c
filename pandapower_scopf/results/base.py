"""Give results their text, their display in notebooks, their page and their workbook."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import pandas as pd

from pandapower_scopf.adapter.default_limits import Column
from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.output_files import output_path
from pandapower_scopf.reports import summary
from pandapower_scopf.reports.changes import describe_changes, list_change_facts
from pandapower_scopf.reports.failures import find_intact_violations
from pandapower_scopf.reports.notebook import as_html
from pandapower_scopf.reports.origin import OptionValues, Origin
from pandapower_scopf.reports.overview import Overview
from pandapower_scopf.reports.page import write_page
from pandapower_scopf.reports.workbook import write_workbook
from pandapower_scopf.results.coverage import (
    Coverage,
    describe_applied_limits,
    describe_default_limits,
    describe_unlimited_elements,
)
from pandapower_scopf.results.tables.worst import WorstTables
from pandapower_scopf.run_record import Record


class Report(ABC):
    """The base of every answer, which gives it its text, its page and its workbook."""

    secure: bool
    contingencies: pd.DataFrame
    violations: pd.DataFrame
    _priced_out: Sequence[str] = ()  # failing outages that were not retried at any price
    _worst: WorstTables | None = None
    _penalised = False  # whether the prices include a penalty
    _origin: Origin | None = None
    _defaults: Mapping[Column, float]  # the limits that held because the net states none
    _coverage: Coverage | None = None
    _record = Record([], [])

    @property
    def options(self) -> OptionValues:
        """Every option of the run by name, the defaults too."""
        return OptionValues(self._origin.options if self._origin else {})

    @property
    def worst_by_branch(self) -> pd.DataFrame:
        """Each branch's `max_loading_percent` after any outage and that `contingency`, the highest first."""
        return self._worst_tables().by_branch

    @property
    def worst_by_bus(self) -> pd.DataFrame:
        """Each bus's `min_vm_pu` and `max_vm_pu` after any outage, with `min_contingency` and `max_contingency`."""
        return self._worst_tables().by_bus

    def to_excel(self, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write the verdict and every table to an `.xlsx` file, replacing it if it exists."""
        target = output_path(path, "to_excel", ".xlsx")
        write_workbook(target, self._overview(whole=True).titled(title), self._sheets())

    def to_html(self, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write one self-contained page with the verdict, the causes, the actions and the plots, replacing the file."""
        write_page(output_path(path, "to_html", ".html", ".htm"), self._overview(whole=True).titled(title), self)

    def __repr__(self) -> str:
        failures = summary.failure_lines(*self._outage_tables)
        changes = list_change_facts(describe_changes(self._change_tables()))
        return summary.as_text(self._title(), self.secure, [*changes, *self._all_facts()], failures)

    def _repr_html_(self) -> str:
        return as_html(self._overview())

    @property
    def _outage_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The contingencies and the violations as reports take them, with a name of its own for each state."""
        return self.contingencies, self.violations

    def _change_tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of the investments and of the preventive switchings, if they have rows."""
        tables = {name: getattr(self, name, ()) for name in ("built", "topology")}
        return {name: table for name, table in tables.items() if isinstance(table, pd.DataFrame) and len(table)}

    def _sheets(self) -> dict[str, pd.DataFrame] | None:
        """Return the workbook's sheets, where they are not the overview's tables."""
        return None

    def _describe_coverage(self) -> summary.Facts:
        return describe_unlimited_elements({"": self._coverage}) if self._coverage else []

    def _worst_tables(self) -> WorstTables:
        if self._worst is None:
            raise InputError("This result has no dispatch of its own, and so no worst values.")
        return self._worst

    def _overview(self, whole: bool = False) -> Overview:
        """Gather what a report needs. A `whole` one has the tables of worst values too."""
        tables = self._change_tables() | self._tables()
        if whole and self._worst and len(self.contingencies):
            tables |= {"worst_by_branch": self.worst_by_branch, "worst_by_bus": self.worst_by_bus}
        return Overview(
            title=self._title(),
            secure=self.secure,
            figures=self._figures(),
            facts=self._all_facts(),
            origin=self._origin.facts() if self._origin else [],
            tables=tables,
            penalised=self._penalised,
            basis=self._describe_basis(),
            warnings=self._record.warnings,
            units=self._list_units(),
        )

    def _keep_record(self, record: Record) -> None:
        object.__setattr__(self, "_record", record)  # an analysis is frozen

    def _describe_basis(self) -> summary.Facts:
        files = [("input files", ", ".join(self._record.files))] if self._record.files else []
        return files + (describe_applied_limits(coverage.grid) if (coverage := self._find_first_coverage()) else [])

    def _find_first_coverage(self) -> Coverage | None:
        return self._coverage

    def _list_units(self) -> dict[str, str]:
        """Return the unit of each amount by its label. Money is in the currency of the net's costs."""
        objective = {"losses": "MW", "deviation": "MW²"}.get(self.options.get("objective", ""), "per hour")
        of_money = dict.fromkeys(
            ("cost", "operating cost", "cost of the dispatch", "cost of the overloads"), "per hour"
        )
        return of_money | dict.fromkeys(("losses", "deviation", "redispatch", "before rounding"), objective)

    def _all_facts(self) -> summary.Facts:
        """List the limits that held by default or are missing, the result's own facts, and notes on its prices."""
        notes = [("prices", summary.PENALTY_NOTE)] if self._penalised else []
        notes += [("conflicts", summary.priced_out_note(self._priced_out))] if self._priced_out else []
        return [*describe_default_limits(self._defaults), *self._describe_coverage(), *self._facts(), *notes]

    def _figures(self) -> dict[str, float]:
        """Return the numbers for the workbook and the page. Each takes the place of the fact with its label."""
        contingencies, violations = self._outage_tables
        counts = contingencies.status.value_counts()
        figures: dict[str, float] = {"contingencies": len(contingencies)}
        figures |= {status: int(counts[status]) for status in summary.STATUSES if status in counts}
        if count := len(find_intact_violations(contingencies, violations)):
            figures["limits violated in the base case"] = count
        return figures

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _facts(self) -> summary.Facts: ...

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]: ...
