"""Hold what every report of a result is made from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from pandapower_scopf.errors import InputError
from pandapower_scopf.reports import ranking, summary
from pandapower_scopf.reports.changes import GridChange, describe_changes
from pandapower_scopf.reports.failures import FAILING, Group, find_intact_violations, group_failures


@dataclass(frozen=True)
class Overview:
    """A result's verdict, facts and tables. `penalised` says that its prices include a penalty."""

    title: str
    secure: bool
    figures: Mapping[str, float]  # those of the facts that are numbers, in full
    facts: summary.Facts
    origin: summary.Facts
    tables: Mapping[str, pd.DataFrame]
    penalised: bool
    basis: summary.Facts  # the input files and the limits, which the verdict rests on
    warnings: Sequence[str]
    units: Mapping[str, str]  # by label of a figure or a fact

    def titled(self, title: str | None) -> Overview:
        """Return the overview under the user's title. The kind of study then becomes a fact."""
        if title is None:
            return self
        if not isinstance(title, str) or not title.strip():
            raise InputError(f"title must be some text, not {title!r}.")
        return replace(self, title=title, origin=[("study", self.title), *self.origin])

    @property
    def headline(self) -> str:
        """The verdict in a sentence."""
        status = self.tables["contingencies"].status
        failing, corrected = int(status.isin(FAILING).sum()), int((status == "corrected").sum())
        intact_fails = len(find_intact_violations(self.tables["contingencies"], self.tables["violations"])) > 0
        sentences = ["The intact grid violates its limits."] if intact_fails else []
        if failing:
            sentences.append(
                f"{failing:,} of {len(status):,} contingencies {'are' if failing > 1 else 'is'} not secure."
            )
        elif len(status):
            sentences.append("Every listed contingency is secure.")
        else:
            sentences.append("No contingency was studied.")
        if corrected:
            sentences.append(f"{corrected:,} {'rely' if corrected > 1 else 'relies'} on corrective actions.")
        if shedding := int((self.tables["contingencies"].get("shed_load_mw", pd.Series()) > 0).sum()):
            sentences.append(f"In {shedding:,} of them, load is shed.")
        if cutting := summary.count_secure_with_lost_load(self.tables["contingencies"]):
            sentences.append(f"{cutting:,} of the secure ones {'cut' if cutting > 1 else 'cuts'} off load.")
        return " ".join(sentences)

    @property
    def other_facts(self) -> summary.Facts:
        """The facts that are not among the figures."""
        return [(label, text) for label, text in self.facts if label not in self.figures]

    @property
    def changes(self) -> list[GridChange]:
        return describe_changes(self.tables)

    def failures(self, most: int) -> list[Group]:
        return group_failures(self.tables["contingencies"], self.tables["violations"], most)

    def ranked(self, name: str) -> pd.DataFrame:
        """Return a table with its worst rows first, if it has such an order."""
        table = self.tables[name]
        if name == "contingencies":
            return ranking.worst_outages_first(table, self.tables["violations"])
        if name == "violations":
            return ranking.worst_first(table)
        if name == "worst_by_bus":
            return table.sort_values("min_vm_pu", kind="stable")
        return ranking.dearest_first(table) if name == "binding" else table
