"""The tables `worst_by_branch` and `worst_by_bus`, which take one more power flow of each outage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pandapower_scopf.adapter.branches import RATED_TABLES
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.options import Options
from pandapower_scopf.parallel import Workers
from pandapower_scopf.process import one_blas_thread
from pandapower_scopf.progress import Progress
from pandapower_scopf.reports.names import Names
from pandapower_scopf.security.verdict import Setting
from pandapower_scopf.security.worst import State, find_worst_values


@dataclass(frozen=True)
class WorstTables:
    setting: Setting
    states: Mapping[str, State]  # by contingency, as its row of `contingencies` shows it
    names: Names
    options: Options

    @cached_property
    def by_branch(self) -> pd.DataFrame:
        branches, (loading, contingency) = self.setting.grid.branches, self._parts[0]
        element, index = np.repeat(branches.element, 2).astype(object), np.repeat(branches.index, 2)
        ends = pd.DataFrame(
            {"element": element, "index": index, "max_loading_percent": 100 * loading, "contingency": contingency}
        )[np.isin(element, RATED_TABLES)]
        worst = ends.sort_values("max_loading_percent", ascending=False, kind="stable")
        return self.names.added_to(worst.drop_duplicates(["element", "index"]).reset_index(drop=True))

    @cached_property
    def by_bus(self) -> pd.DataFrame:
        index, ((highest, above), (lowest, below)) = self.setting.grid.buses.index, self._parts[1:]
        columns = {"element": "bus", "index": index, "min_vm_pu": -lowest, "min_contingency": below}
        table = pd.DataFrame(columns | {"max_vm_pu": highest, "max_contingency": above}, index)[index >= 0]
        return table.assign(name=[self.names.of("bus", bus).name for bus in table.index])

    @cached_property
    def _parts(self) -> list[tuple[Array, Array]]:
        """Values and contingencies, for each part of `Worst`."""
        grid, states = self.setting.grid, list(self.states.values())
        with Progress(self.options.progress) as bar, one_blas_thread():
            value, state = find_worst_values(Workers(self.options.n_jobs, bar), self.setting, states)
        value, name = np.where(state < 0, np.nan, value), np.array([*self.states, ""], object)[state]
        cuts = np.cumsum([grid.branches.rating.size, len(grid.buses.index)])
        return list(zip(np.split(value, cuts), np.split(name, cuts), strict=True))
