"""The result of one time step or one scenario."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.decisions import NOTHING_DECIDED, Decided
from pandapower_scopf.adapter.orders import NO_ORDERS
from pandapower_scopf.adapter.periods import PeriodReader
from pandapower_scopf.adapter.table import Table
from pandapower_scopf.adapter.topology import Action
from pandapower_scopf.errors import NotConverged
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.loop.solution import PeriodSolution
from pandapower_scopf.process import held_interrupts
from pandapower_scopf.reports import summary
from pandapower_scopf.results.result import Result
from pandapower_scopf.results.tables.security import tabulate_missing_power_flow

MEASURED_COLUMNS = "_(percent|pu|mw|actions)$"


class PeriodResult(Result):
    """One time step or scenario. Its nets have that period's profile values."""

    def __init__(
        self, net: pandapowerNet, reader: PeriodReader, row: int, solved: PeriodSolution, decided: Decided
    ) -> None:
        super().__init__(net, reader.contingencies, solved, decided, row)
        self._profiles, self._row, self._period_labels = reader.profiles, row, reader.profiles.labels
        self._all_switchings: Sequence[Action] = ()  # of a schedule whose windows differ in their topology

    def apply(self, net: pandapowerNet, *, real_outputs: bool = False) -> None:
        """Write the period's profile values and its setpoints into the input tables of `net`."""
        self._check_rows(net, {name for name, _ in self._profiles.columns})
        with held_interrupts():
            for action in self._all_switchings:
                action.undo(net)
            self._profiles.write(net, self._row)
            super().apply(net, real_outputs=real_outputs)

    def _set_energy(self, e_mwh: Array) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            soc_percent = 100 * e_mwh / Table(self._net, "storage").number("max_e_mwh")
        own = self._base.tables["res_storage"]
        self._base.tables["res_storage"] = own.assign(e_mwh=e_mwh, soc_percent=soc_percent)


def confirm_period(
    net: pandapowerNet, reader: PeriodReader, row: int, solved: PeriodSolution, decided: Decided
) -> PeriodResult | None:
    """Have runpp confirm a period. Returns None for an infeasible one whose dispatch has no power flow there."""
    try:
        with reader.profiles.naming(row):
            return PeriodResult(net, reader, row, solved, decided)
    except NotConverged:
        if not solved.is_infeasible:
            raise
    return None


class ResultWithoutDispatch(Result):
    """A period whose intact grid has no power flow. Its figures are NaN, and what needs a dispatch raises an error."""

    def __init__(self, like: Result) -> None:
        """The tables get the form of those of `like`, the result of another period."""
        self._like, self._listed, self._net, self._names = like, like._listed, like._net, like._names
        self._decided, self._orders, self._open_ties = NOTHING_DECIDED, NO_ORDERS, ()
        self._origin, self._defaults, self._fails_unpriced = like._origin, like._defaults, True
        self.secure, self.stopped_by = False, "converged"
        self.cost = self.objective = self.relaxed_objective = self.overload_cost = self.unsupplied_load_mw = np.nan
        unknown = dict.fromkeys(like.contingencies.filter(regex=MEASURED_COLUMNS), np.nan)
        self.contingencies = like.contingencies.assign(
            status="diverged",
            in_nlp=False,
            binding=False,
            new_slack="",
            cause="unsecurable",
            conflicts_with="",
            **unknown,
        )
        self.violations = like._names.added_to(tabulate_missing_power_flow().assign(best_value=np.nan))
        self.binding, self.corrective_actions = like.binding.head(0), like.corrective_actions.head(0)
        self.dispatch, self.redispatch, self.rounds = (
            like.dispatch.head(0),
            like.redispatch.head(0),
            like.rounds.head(0),
        )

    @property
    def _solved(self) -> NoReturn:  # type: ignore[override]
        raise NotConverged("The intact grid has no power flow in this time step or scenario, so there is no dispatch.")

    def _get_table(self, name: str) -> pd.DataFrame:
        table = self._like._get_table(name)
        return pd.DataFrame(np.nan, table.index, table.columns)

    def _title(self) -> str:
        return self._like._title()

    def _facts(self) -> summary.Facts:
        return [("contingencies", f"{len(self.contingencies)}, of which none could be studied")]

    def _figures(self) -> dict[str, float]:
        return {}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"contingencies": self.contingencies, "violations": self.violations}
