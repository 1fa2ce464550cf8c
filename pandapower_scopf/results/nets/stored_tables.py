"""What a run leaves on the user's net."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import pandas as pd
from pandapower import io_utils
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.results import BaseResults
from pandapower_scopf.results.nets.output_writer import teach_output_writer

CONTINGENCIES = "res_scopf_contingencies"

# run_timeseries and run_control hand these, their own arguments, on to their run function.
CONTROL_LOOP_ARGUMENTS = ("run", "recycle", "only_v_results", "continue_on_divergence", "check_each_level")


def store_power_flow(net: pandapowerNet, base: BaseResults) -> None:
    for name, table in base.tables.items():
        net[name] = table.copy()


def store(
    net: pandapowerNet,
    base: BaseResults,
    tables: Mapping[str, pd.DataFrame],
    cost: float,
    secure: bool,
    accepted: bool = True,
) -> None:
    """pandapower's control loop carries on if either flag is set, so an insecure result that is `accepted` sets one."""
    store_power_flow(net, base)
    for name, table in tables.items():
        net[f"res_scopf_{name}"] = table.rename_axis(None)  # from_sqlite expects unnamed indices
    numbered = tables["contingencies"].reset_index(drop=True)
    net[CONTINGENCIES] = numbered.assign(contingency=tables["contingencies"].index.to_numpy(object))
    net["res_cost"], net["OPF_converged"], net["converged"] = cost, secure, accepted and not secure


def mark_failed(net: pandapowerNet) -> None:
    net["OPF_converged"] = net["converged"] = False
    for stale in [name for name in net if name.startswith("res_scopf_")]:
        del net[stale]


class _ByName:
    """Gives `net.res_scopf_contingencies` the contingencies' names as its index.

    The table that the net holds is numbered, since pandapower's toolbox and files take every index for integers.
    """

    def __get__(self, net: pandapowerNet | None, owner: type) -> pd.DataFrame:
        # pandapower refuses to set or delete an entry that the class has as an attribute, so it must seem to lack it.
        if net is None or CONTINGENCIES not in net:
            raise AttributeError(CONTINGENCIES)
        table = net[CONTINGENCIES]
        if "contingency" not in table:  # earlier releases stored it by name
            return table
        return table.drop(columns="contingency").set_axis(pd.Index(table.contingency.astype(str).to_numpy(object)))


def _keeping_index_columns(assemble: Callable[..., pandapowerNet]) -> Callable[..., pandapowerNet]:
    """`from_sqlite` takes a column `index` for the rows' numbers, which were saved as `level_0` beside it."""

    @wraps(assemble)
    def assemble_whole(dodfs: Mapping[str, pd.DataFrame], *rest: Any, **named: Any) -> pandapowerNet:
        tables = dict(dodfs)
        for name, table in dodfs.items():
            if name.startswith("res_scopf_") and "level_0" in table and "element" in table and "index" not in table:
                tables[name] = whole = table.set_index("level_0").rename_axis(None)
                whole.insert(whole.columns.get_loc("element") + 1, "index", table.index.to_numpy())
        return assemble(tables, *rest, **named)

    return assemble_whole


def _stand_in_for_our_tables(net: pandapowerNet, name: str) -> pd.DataFrame:
    """`select_subnet` looks up the table of each result table in a new net, which has none of ours."""
    if name in ("interface", "constraint"):
        return pd.DataFrame()
    raise KeyError(name)


pandapowerNet.__missing__ = _stand_in_for_our_tables
io_utils.from_dict_of_dfs = _keeping_index_columns(io_utils.from_dict_of_dfs)
setattr(pandapowerNet, CONTINGENCIES, _ByName())
teach_output_writer()
