"""What `runscopf_scenarios` returns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from pandapower_scopf.adapter.default_limits import Column
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.reports import summary
from pandapower_scopf.results.period_result import PeriodResult
from pandapower_scopf.results.periods import PeriodResults
from pandapower_scopf.results.result import Result


class ScenarioStudy(PeriodResults):
    """A dispatch for each scenario, and the analyses that verified them.

    Attributes:
        secure: whether every scenario is, whatever its probability.
        objective: the expected value.
        cost: the expected cost, whatever the objective.
        overload_cost: the expected price of the overloads.
        scenarios: each scenario's `Result` by name. The first is the forecast's, whose dispatch is the one to schedule.
        probabilities: by name.
        stopped_by: as in a `Result`; of the first scenario that did not converge, if any.
    """

    def __init__(
        self,
        probabilities: pd.Series,
        solved: Mapping[int, PeriodResult],
        price_weights: Array,
        defaults: Mapping[Column, float],
        recourse_time_min: float,
    ) -> None:
        options = {"recourse_time_min": recourse_time_min}
        super().__init__(probabilities.index, solved, probabilities.to_numpy(), defaults, options)
        self._price_weights, self.probabilities = price_weights, probabilities
        self.scenarios: dict[Hashable, Result] = dict(zip(probabilities.index, self._results, strict=True))

    @property
    def topology(self) -> pd.DataFrame:
        """As in a `Result`. One topology serves all scenarios, and each `saving` is the expected one."""
        return self._solved_results[0].topology

    @property
    def commitment(self) -> pd.DataFrame:
        """As in a `Result`. All scenarios share one commitment."""
        return self._solved_results[0].commitment

    def _title(self) -> str:
        return f"Scenarios ({self._run_options.mode})"

    def _describe_periods(self) -> summary.Facts:
        minutes = self.options.recourse_time_min
        recourse = f"{minutes:g} minutes, from the dispatch of {self._labels[0]}"
        return [
            ("scenarios", f"{len(self._labels)}; the {self._run_options.objective} is the expected value"),
            ("recourse", recourse if minutes < float("inf") else "unlimited, so each scenario has its own dispatch"),
        ]

    def _list_period_columns(self) -> dict[str, Any]:
        return {"probability": self.probabilities.to_numpy(), "cost": [each.cost for each in self._results]}
