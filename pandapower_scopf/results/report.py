"""How results show themselves."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence

import pandas as pd

from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.results import summary
from pandapower_scopf.results.display import as_html
from pandapower_scopf.results.excel import write_workbook
from pandapower_scopf.results.overview import Overview, report_path, write_report
from pandapower_scopf.results.page import as_page, pictures_of


class Report(ABC):
    """How both kinds of result show themselves: as text, in a notebook, as a page and in Excel."""

    secure: bool
    contingencies: pd.DataFrame
    violations: pd.DataFrame
    _priced_out: Sequence[str] = ()  # failing outages that were not retried at any price
    _penalised = False  # whether the prices include a penalty

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the verdict and every table to an `.xlsx` file, replacing it if it exists. See docs/plotting.md."""
        write_workbook(report_path(path, "to_excel", ".xlsx"), self._overview())

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained page with the verdict, the causes, the actions and the plots, replacing the file."""
        target = report_path(path, "to_html", ".html", ".htm")
        write_report(target, as_page(self._overview(), pictures_of(self)).encode("utf-8", "backslashreplace"))

    def __repr__(self) -> str:
        failures = summary.failure_lines(self.contingencies, self.violations)
        return summary.as_text(self._title(), self.secure, self._all_facts(), failures)

    def _repr_html_(self) -> str:
        return as_html(self._overview())

    def _overview(self) -> Overview:
        parts = self._figures(), self._all_facts(), self._settings(), self._tables()
        return Overview(self._title(), self.secure, *parts, self._penalised)

    def _all_facts(self) -> summary.Facts:
        notes = [("prices", summary.PENALTY_NOTE)] if self._penalised else []
        notes += [("conflicts", summary.priced_out_note(self._priced_out))] if self._priced_out else []
        return [*self._facts(), *notes]

    def _figures(self) -> dict[str, float]:
        """Numbers for the workbook and the page. Each takes the place of the fact with its label."""
        counts = self.contingencies.status.value_counts()
        figures: dict[str, float] = {"contingencies": len(self.contingencies)}
        figures |= {status: int(counts[status]) for status in summary.STATUSES if status in counts}
        if count := int((self.violations.contingency == BASE_CASE).sum()):
            figures["limits violated in the base case"] = count
        return figures

    def _settings(self) -> dict[str, object]:
        """The options that are not at their defaults."""
        return {}

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _facts(self) -> summary.Facts: ...

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]: ...
