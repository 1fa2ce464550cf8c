"""What `plan_reinforcement` returns."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.decisions import Decided
from pandapower_scopf.adapter.table import check_is_net
from pandapower_scopf.process import held_interrupts
from pandapower_scopf.reports import summary
from pandapower_scopf.reports.overview import Overview
from pandapower_scopf.results.base import Report
from pandapower_scopf.results.coverage import Coverage
from pandapower_scopf.results.result import Result
from pandapower_scopf.results.scenario_study import ScenarioStudy
from pandapower_scopf.results.tables.topology import tabulate_built
from pandapower_scopf.run_record import Record


class ReinforcementPlan(Report):
    """The candidates to build, and the SCOPF that confirms them.

    Attributes:
        built: a row for each investment, with its `construction_cost`, and as `needed_for` what would fail without it.
        cost: the construction cost of them all.
        secure: whether the reinforced grid is.
        result: the SCOPF of the reinforced grid, which is a `ScenarioStudy` if there are scenarios.
        topology: the preventive switchings that the plan relies on, as in a `Result`.
        contingencies: that of `result`.
        violations: that of `result`, which names what still fails.
        stopped_by: as in a `Result`.
    """

    def __init__(self, result: Result | ScenarioStudy, decided: Decided, n_candidates: int) -> None:
        self.result, self._decided, self._n_candidates = result, decided, n_candidates
        self._first = result if isinstance(result, Result) else result._solved_results[0]
        self.built: pd.DataFrame = self._first._names.added_to(tabulate_built(decided, self._first._period_labels))
        self.cost: float = float(self.built.construction_cost.sum())
        self.secure, self.stopped_by, self.topology = result.secure, result.stopped_by, result.topology
        self.contingencies, self.violations = result.contingencies, result.violations
        self._worst, self._origin, self._defaults = result._worst, result._origin, result._defaults
        self._penalised, self._priced_out = result._penalised, result._priced_out

    def apply(self, net: pandapowerNet) -> None:
        """Put the plan's candidates in service, take out the rows that they replace, and make its switchings.

        The rows that are built lose their `construction_cost`. The setpoints stay; `result.apply` writes those too.
        """
        check_is_net(net)
        self._first._check_rows(net, ())
        with held_interrupts():
            self._decided.decisions.write(net)

    @property
    def _outage_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.result._outage_tables

    def _title(self) -> str:
        return f"Reinforcement plan ({self.options.mode})"

    def _keep_record(self, record: Record) -> None:
        self._record = record
        self.result._keep_record(record)

    def _find_first_coverage(self) -> Coverage | None:
        return self._first._coverage

    def _describe_coverage(self) -> summary.Facts:
        return self.result._describe_coverage()

    def _facts(self) -> summary.Facts:
        own = [
            ("construction cost", summary.amount(self.cost)),
            ("built", f"{len(self.built)} of {self._n_candidates} candidates"),
        ]
        return own + [
            (_rename(label), text) for label, text in self.result._facts() if label not in ("their cost", "rounds")
        ]

    def _figures(self) -> dict[str, float]:
        return {"construction cost": self.cost} | {
            _rename(label): each for label, each in self.result._figures().items()
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return self.result._tables()

    def _sheets(self) -> dict[str, pd.DataFrame] | None:
        sheets = self.result._sheets()
        return self._change_tables() | sheets if sheets else None

    def _overview(self, whole: bool = False) -> Overview:
        return replace(super()._overview(), tables=self._change_tables() | dict(self.result._overview(whole).tables))


def _rename(label: str) -> str:
    return "operating cost" if label == "cost" else label
