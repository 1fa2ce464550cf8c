"""The tables `worst_by_branch` and `worst_by_bus`, which take one more power flow of each outage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_scopf.adapter.branches import RATED_TABLES
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.model import Grid
from pandapower_scopf.grid.renumbering import Renumbering
from pandapower_scopf.options import Options
from pandapower_scopf.parallel import Workers
from pandapower_scopf.process import one_blas_thread
from pandapower_scopf.progress import Progress
from pandapower_scopf.reports.names import Names
from pandapower_scopf.security.verdict import Setting
from pandapower_scopf.security.worst import State, empty_worst, find_worst_values


class States(NamedTuple):
    """One period's dispatch, and by contingency the state that its row of `contingencies` shows."""

    setting: Setting
    by_contingency: Mapping[str, State]


class _Extremes(NamedTuple):
    """The highest value of some quantities, and where each has it."""

    value: Array
    contingency: Array
    period: Array  # -1 where no state has a value


@dataclass(frozen=True)
class WorstTables:
    periods: Sequence[States]
    names: Names
    options: Options
    labels: pd.Index | None = None  # of the periods, if the tables are to name them

    @cached_property
    def by_branch(self) -> pd.DataFrame:
        branches, loading = self._grid.branches, self._extremes[0]
        element, index = np.repeat(branches.element, 2).astype(object), np.repeat(branches.index, 2)
        columns = {"element": element, "index": index, "max_loading_percent": 100 * loading.value}
        ends = pd.DataFrame(columns | self._locate(loading, ""))[np.isin(element, RATED_TABLES)]
        worst = ends.sort_values("max_loading_percent", ascending=False, kind="stable")
        return self.names.added_to(worst.drop_duplicates(["element", "index"]).reset_index(drop=True))

    @cached_property
    def by_bus(self) -> pd.DataFrame:
        index, (highest, lowest) = self._grid.buses.index, self._extremes[1:]
        columns = {"element": "bus", "index": index, "min_vm_pu": -lowest.value, **self._locate(lowest, "min_")}
        columns |= {"max_vm_pu": highest.value, **self._locate(highest, "max_")}
        table = pd.DataFrame(columns, index)[index >= 0]
        return table.assign(name=[self.names.of("bus", bus).name for bus in table.index])

    @cached_property
    def _grid(self) -> Grid:
        """The one with the most buses, as the windows of a schedule may differ in their second bars."""
        return max((each.setting.grid for each in self.periods), key=lambda grid: len(grid.buses.index))

    def _locate(self, extremes: _Extremes, prefix: str) -> dict[str, Any]:
        """Return the columns that name the contingency, and the period if there are many."""
        columns: dict[str, Any] = {f"{prefix}contingency": extremes.contingency}
        if self.labels is not None:
            columns[f"{prefix}{self.labels.name}"] = self.labels.array.take(extremes.period, allow_fill=True)
        return columns

    @cached_property
    def _extremes(self) -> list[_Extremes]:
        """One for each part of `Worst`."""
        grid, first_state = self._grid, 0
        worst = empty_worst(grid)
        with Progress(self.options.progress) as bar, one_blas_thread():
            workers = Workers(self.options.n_jobs, bar)
            for setting, states in self.periods:
                found = find_worst_values(workers, setting, list(states.values()))
                own = _match_quantities(setting.grid, grid)
                worst = worst.merge(np.append(found.value, -np.inf)[own], first_state + found.state[own])
                first_state += len(states)
        # The last entries serve the state -1.
        names = np.array([*(name for each in self.periods for name in each.by_contingency), ""], object)
        periods = np.array([*(k for k, each in enumerate(self.periods) for _ in each.by_contingency), -1])
        whole = np.where(worst.state < 0, np.nan, worst.value), names[worst.state], periods[worst.state]
        cuts = np.cumsum([grid.branches.rating.size, len(grid.buses.index)])
        return list(map(_Extremes, *(np.split(each, cuts) for each in whole)))


def _match_quantities(own: Grid, common: Grid) -> Array:
    """Return, for each entry of the common grid's `Worst`, that of a period's own grid, or -1."""
    n_ends, n_buses = common.branches.rating.size, len(common.buses.index)
    quantity = Renumbering(common, own).find_new_limits(2 * np.arange(n_ends + n_buses)) // 2
    return np.append(quantity, np.where(quantity[n_ends:] < 0, -1, quantity[n_ends:] + len(own.buses.index)))
