"""How results show themselves."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod

import pandas as pd

from pandapower_scopf.results import summary
from pandapower_scopf.results.display import as_html
from pandapower_scopf.results.excel import write_workbook


class Report(ABC):
    """How both kinds of result show themselves: as text, in a notebook and in Excel."""

    secure: bool
    contingencies: pd.DataFrame
    violations: pd.DataFrame
    _penalised = False  # whether the prices include a penalty

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write a summary and every table to an `.xlsx` file, replacing it if it exists. See docs/plotting.md."""
        facts = pd.DataFrame(
            [(self._title(), summary.verdict(self.secure)), *self._all_facts()], columns=["item", "value"]
        )
        write_workbook(path, {"summary": facts, **self._tables()})

    def __repr__(self) -> str:
        failures = summary.failure_lines(self.contingencies, self.violations)
        return summary.as_text(self._title(), self.secure, self._all_facts(), failures)

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.secure, self._all_facts(), self._tables())

    def _all_facts(self) -> summary.Facts:
        return [*self._facts(), *([("prices", summary.PENALTY_NOTE)] if self._penalised else [])]

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _facts(self) -> summary.Facts: ...

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]: ...
