"""What `runscopf_timeseries` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pandapower_scopf.adapter.default_limits import Column
from pandapower_scopf.reports import summary
from pandapower_scopf.results import period_overview
from pandapower_scopf.results.period_result import PeriodResult
from pandapower_scopf.results.periods import PeriodResults
from pandapower_scopf.results.result import Result

REDISPATCH_SUMS = ["up_mwh", "down_mwh", "curtailed_mwh", "cost"]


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


class Schedule(PeriodResults):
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
        self, time_steps: pd.Index, solved: Mapping[int, PeriodResult], defaults: Mapping[Column, float], **options: Any
    ) -> None:
        super().__init__(time_steps, solved, np.full(len(time_steps), options["step_min"] / 60), defaults, options)
        self.time_steps, self.steps = time_steps, Steps(time_steps, self._results)
        switchings = list(
            dict.fromkeys(action for each in solved.values() for action in each._decided.decisions.switchings)
        )
        for result in solved.values():
            result._all_switchings = switchings

    @cached_property
    def topology(self) -> pd.DataFrame:
        """As in a `Result`. Each window's actions stand once, under the first `time_step` that they hold in."""
        firsts = {id(each._decided): each for each in reversed(self._solved_results)}
        chosen = sorted(firsts.values(), key=lambda each: each._row)
        return period_overview.stack(self._labels[[each._row for each in chosen]], [each.topology for each in chosen])

    @cached_property
    def redispatch(self) -> pd.DataFrame:
        """As in a `Result`, with `time_step` in front, and `up_mwh`, `down_mwh` and `curtailed_mwh` at the end.

        Its `cost` is that of the whole time step. Curtailed energy is what the sgens go down by.
        """
        return self._add_energy(self._stack(lambda result: result.redispatch))

    @property
    def commitment(self) -> pd.DataFrame:
        """As in a `Result`, with the first `time_step` of each new state in front."""
        return self._stack(lambda result: result.commitment)

    def _title(self) -> str:
        return f"Schedule ({self._run_options.mode})"

    def _describe_periods(self) -> summary.Facts:
        facts = [
            ("period", f"{len(self.time_steps)} steps of {self.options.step_min:g} minutes, from {self.time_steps[0]}")
        ]
        if len(self.redispatch):
            up, down, curtailed = (f"{self.redispatch[column].sum():,.1f} MWh" for column in REDISPATCH_SUMS[:3])
            facts.append(
                ("redispatched", f"{len(self._moved_units)} units, {up} up and {down} down; {curtailed} are curtailed")
            )
        return facts

    def _list_period_columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {"cost_per_hour": [step.cost for step in self._results]}
        if len(self.redispatch):
            by_step = pd.DataFrame([self._add_energy(step.redispatch)[REDISPATCH_SUMS].sum() for step in self._results])
            columns |= by_step.rename(columns={"cost": "redispatch_cost"}).to_dict("list")
        return columns

    def _add_energy(self, redispatch: pd.DataFrame) -> pd.DataFrame:
        """Return a table of moves with their energy, and with the cost of the whole time step."""
        hours = self.options.step_min / 60
        energy = {f"{way}_mwh": hours * redispatch[f"{way}_mw"] for way in ("up", "down")}
        curtailed_mwh = energy["down_mwh"].where(redispatch.element == "sgen", 0.0)
        return redispatch.assign(cost=hours * redispatch.cost, **energy, curtailed_mwh=curtailed_mwh)

    def _summarise_redispatch(self) -> dict[str, pd.DataFrame]:
        sums = self.redispatch.groupby(["element", "index"], as_index=False)[REDISPATCH_SUMS].sum()
        return {"redispatch_by_unit": self._moved_units.merge(sums), **super()._summarise_redispatch()}

    def _list_units(self) -> dict[str, str]:
        over_time = {"MW": "MWh", "MW²": "MW²h", "per hour": "for the whole period"}
        return {label: over_time[unit] for label, unit in super()._list_units().items()}
