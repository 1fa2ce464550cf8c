"""What a schedule and a study of scenarios have in common: a result for each period, and their joint tables."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pandapower_scopf.adapter.default_limits import Column
from pandapower_scopf.adapter.profiles import name_period
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.errors import InputError, NotConverged
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.reports import summary
from pandapower_scopf.reports.overview import Overview
from pandapower_scopf.results import period_overview
from pandapower_scopf.results.base import Report
from pandapower_scopf.results.coverage import Coverage, describe_unlimited_elements
from pandapower_scopf.results.period_result import PeriodResult, ResultWithoutDispatch
from pandapower_scopf.results.result import Result
from pandapower_scopf.results.tables.commitment import list_commitment_facts
from pandapower_scopf.results.tables.worst import WorstTables
from pandapower_scopf.run_record import Record

BETWEEN_PERIODS = ("ramp_mw", "ramp_steps", "e_mwh")


class PeriodResults(Report):
    """The base of `Schedule` and `ScenarioStudy`."""

    def __init__(
        self,
        labels: pd.Index,
        solved: Mapping[int, PeriodResult],
        weights: Array,
        defaults: Mapping[Column, float],
        own_options: Mapping[str, Any],
    ) -> None:
        """`solved` goes by row, and lacks the periods without a power flow. The `weights` are those in the totals."""
        self._labels, self._solved_results, self._defaults = labels, list(solved.values()), defaults
        if not solved:
            raise NotConverged(
                f"The intact grid has no power flow within the reactive limits in any {name_period(labels)}."
            )
        first = self._solved_results[0]
        self._results: list[Result] = [solved.get(row) or ResultWithoutDispatch(first) for row in range(len(labels))]
        self._run_options, self._price_weights = first._solved.options, weights
        self._origin = replace(first._origin, options={**first._origin.options, **own_options})
        self._penalised = any(each._penalised for each in self._results)
        self._priced_out = list(dict.fromkeys(name for each in self._results for name in each._priced_out))
        periods = [states for each in solved.values() for states in each._worst_tables().periods]
        self._worst = WorstTables(periods, first._names, self._run_options, labels[list(solved)])

        def add_up(name: str) -> float:
            return float(sum(weights[row] * getattr(each, name) for row, each in solved.items()))

        self.secure: bool = all(each.secure for each in self._results)
        self.objective: float = add_up("objective")
        self.cost: float = add_up("cost")
        self.overload_cost: float = add_up("overload_cost")
        stop_reasons = (each.stopped_by for each in self._results if each.stopped_by != "converged")
        self.stopped_by: str = next(stop_reasons, "converged")

    @cached_property
    def contingencies(self) -> pd.DataFrame:  # type: ignore[override]
        """As in a `Result`, by time step or scenario and then by contingency."""
        table = self._stack(lambda result: result.contingencies.reset_index())
        return table.set_index([self._labels.name, "contingency"])

    @cached_property
    def violations(self) -> pd.DataFrame:  # type: ignore[override]
        """As in a `Result`, with the column `time_step` or `scenario` in front."""
        return self._stack(lambda result: result.violations)

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The same, with the limits between the periods, such as ramps. Shadow prices are of the whole objective."""
        table = period_overview.stack(self._labels, self._binding_by_period)
        weight = np.repeat(self._price_weights, [len(own) for own in self._binding_by_period])
        return table.assign(shadow_price=table.shadow_price * weight)

    @cached_property
    def corrective_actions(self) -> pd.DataFrame:
        """As in a `Result`, with the column `time_step` or `scenario` in front."""
        return self._stack(lambda result: result.corrective_actions)

    @cached_property
    def redispatch(self) -> pd.DataFrame:
        """As in a `Result`, with the column `time_step` or `scenario` in front."""
        return self._stack(lambda result: result.redispatch)

    @cached_property
    def rounds(self) -> pd.DataFrame:
        """As in a `Result`. Where periods were solved apart, one run follows the other."""
        by_run = {id(each._solved.whole): each.rounds for each in self._solved_results}
        table = pd.concat(by_run.values())
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="round"))

    @property
    @abstractmethod
    def commitment(self) -> pd.DataFrame:
        """The starts and stops."""

    def table(self, name: str, column: str) -> pd.DataFrame:
        """Return one column of a result table by time step or scenario, such as `table("res_gen", "p_mw")`.

        In a schedule, `res_storage` has `soc_percent` and `e_mwh` at the end of each step.
        """
        tables = self._solved_results[0]._base.tables
        if name not in tables:
            raise InputError(f"There is no table {name!r}. There are {', '.join(n for n in tables if len(tables[n]))}.")
        if column not in tables[name]:
            raise InputError(f"{name} has no column {column!r}. It has {', '.join(tables[name].columns)}.")
        # The windows of a schedule may differ in their second bars and couplers.
        rows = max((result._get_table(name).index for result in self._results), key=len)
        values = [result._get_table(name)[column].reindex(rows).to_numpy() for result in self._results]
        return pd.DataFrame(np.array(values), self._labels, rows)

    @abstractmethod
    def _describe_periods(self) -> summary.Facts:
        """List the facts that say what the periods are."""

    @abstractmethod
    def _list_period_columns(self) -> dict[str, Any]:
        """Return the columns that the table of the periods has beside their failures and extremes."""

    @cached_property
    def _period_table(self) -> pd.DataFrame:
        table = period_overview.tabulate_periods(self._labels, self.contingencies, self.violations)
        return pd.concat([table.iloc[:, :1], pd.DataFrame(self._list_period_columns()), table.iloc[:, 1:]], axis=1)

    @cached_property
    def _outage_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return period_overview.flatten_outage_tables(self.contingencies, self.violations)

    @cached_property
    def _binding_by_period(self) -> list[pd.DataFrame]:
        return [_add_links(each) if isinstance(each, PeriodResult) else each.binding for each in self._results]

    def _stack(self, table_of: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
        return period_overview.stack(self._labels, [table_of(result) for result in self._results])

    def _stack_columns(self, name: str, *columns: str) -> pd.DataFrame:
        return self._stack(lambda result: result._get_table(name)[list(columns)].reset_index(names="index"))

    def _summarise_redispatch(self) -> dict[str, pd.DataFrame]:
        """Return the table of each redispatched unit's move in MW, with a column for each period."""
        moves = np.array([_list_moves_mw(result, self._moved_units) for result in self._results]).reshape(
            len(self._results), -1
        )
        by_period = pd.DataFrame(moves.T, columns=period_overview.name_apart(self._labels))
        return {"redispatch_mw": pd.concat([self._moved_units, by_period], axis=1)}

    @cached_property
    def _moved_units(self) -> pd.DataFrame:
        """The units that are redispatched in some period, those that move most first."""
        moved = self.redispatch.assign(moved_mw=self.redispatch.up_mw + self.redispatch.down_mw).query("moved_mw > 0")
        return (
            moved.groupby(["element", "index", "name"]).moved_mw.sum().nlargest(len(moved)).index.to_frame(index=False)
        )

    def _tabulate_running(self) -> pd.DataFrame:
        """Tabulate by period whether each committable unit is on."""
        units = [unit for unit, *_ in self._solved_results[0]._orders.states]
        is_on = {name: self.table(f"res_{name}", "on").eq(True) for name in {unit.element for unit in units}}
        return pd.DataFrame(
            {f"{unit.element} {unit.row}": is_on[unit.element][unit.row].to_numpy() for unit in units}, self._labels
        )

    def _overview(self, whole: bool = False) -> Overview:
        """Leave out the worst values, which would take another power flow of each outage in each period."""
        return super()._overview()

    def _keep_record(self, record: Record) -> None:
        self._record = record
        for result in self._results:
            result._keep_record(record)

    def _find_first_coverage(self) -> Coverage | None:
        return self._solved_results[0]._coverage

    def _describe_coverage(self) -> summary.Facts:
        pairs = zip(self._labels, self._results, strict=True)
        return describe_unlimited_elements({f" at {label}": each._coverage for label, each in pairs if each._coverage})

    def _facts(self) -> summary.Facts:
        contingencies, violations = self._outage_tables
        facts = [(self._run_options.objective, summary.amount(self.objective)), *self._describe_periods()]
        facts += list_commitment_facts(self.commitment)
        if self._run_options.overload_price:
            facts.append(("cost of the overloads", summary.amount(self.overload_cost)))
        open_ties = dict.fromkeys(tie for each in self._solved_results for tie in each._open_ties)
        facts += summary.contingency_facts(contingencies, list(open_ties))
        facts += summary.base_case_facts(contingencies, violations)
        facts += period_overview.name_insecure_periods(self._labels, self._period_table)
        if n_unsolved := len(self._results) - len(self._solved_results):
            facts.append(("without a power flow", f"{n_unsolved} of them, which the totals leave out"))
        between = self.binding[self.binding.quantity.isin(BETWEEN_PERIODS)]
        if names := [f"{row.element} {row[3]} {row.quantity}" for row in between.itertuples(index=False)]:
            label = f"binding between {name_period(self._labels).removeprefix('time ')}s"
            facts.append((label, summary.first_names(list(dict.fromkeys(names)))))
        facts.append(("rounds", f"{len(self.rounds)}, {self.rounds.filter(regex='_s$').sum().sum():.1f} s"))
        if note := summary.STOP_NOTES.get(self.stopped_by):
            facts.append(("note", note))
        return facts

    def _figures(self) -> dict[str, float]:
        figures = {self._run_options.objective: self.objective, f"{name_period(self._labels)}s": len(self._labels)}
        return figures | super()._figures()

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {f"{self._labels.name}s": period_overview.write_periods_as_text(self._period_table, self._labels)}
        tables["contingencies"], tables["violations"] = self._outage_tables
        if len(self.redispatch):
            tables |= self._summarise_redispatch()
        tables["rounds"] = self.rounds
        if len(self.commitment):
            tables["commitment"] = period_overview.write_periods_as_text(self.commitment, self._labels)
        return tables | {
            name: period_overview.flatten(getattr(self, name)) for name in ("binding", "corrective_actions")
        }

    def _sheets(self) -> dict[str, pd.DataFrame]:
        sheets = {f"{self._labels.name}s": self._period_table, "dispatch": self._stack(lambda each: each.dispatch)}
        if self._solved_results[0]._orders.states:
            sheets |= {"commitment": self.commitment, "running": self._tabulate_running().reset_index()}
        if "e_mwh" in self._solved_results[0]._base.tables["res_storage"]:
            sheets["storage"] = self._stack_columns("res_storage", "p_mw", "e_mwh", "soc_percent")
        sheets["prices"] = self._stack_columns("res_bus", "lam_p", "lam_q")
        sheets["contingencies"] = self.contingencies.reset_index()
        sheets |= {name: getattr(self, name) for name in ("violations", "binding", "corrective_actions")}
        if len(self.redispatch):
            sheets |= {"redispatch": self.redispatch, **self._summarise_redispatch()}
        return period_overview.prepare_sheets(self._change_tables() | sheets, self._labels) | {"rounds": self.rounds}


def list_warm_periods(earlier: PeriodResults | Result | None) -> list[PeriodSolution]:
    """Return what each period of an earlier answer has to start from. One without a dispatch gets another's."""
    if not isinstance(earlier, PeriodResults):
        return [earlier._solved] if earlier else []
    stand_in = earlier._solved_results[0]
    return [(each if isinstance(each, PeriodResult) else stand_in)._solved for each in earlier._results]


def _list_moves_mw(result: Result, units: pd.DataFrame) -> Array:
    own = units[["element", "index"]].merge(result.redispatch, how="left")
    return (own.up_mw - own.down_mw).fillna(0.0).to_numpy()


def _add_links(result: PeriodResult) -> pd.DataFrame:
    """Return the period's binding limits, with those between periods."""
    if not (links := result._solved.binding_links):
        return result.binding
    rows = [
        (BASE_CASE, link.element, link.row, link.quantity, link.value, link.limit, link.price, result._penalised)
        for link in links
    ]
    own = result._names.added_to(pd.DataFrame(rows, columns=result.binding.columns[:8]))
    return pd.concat([result.binding, own]) if len(result.binding) else own
