"""Store a run's result tables on the user's net, so that they survive pandapower's files and toolbox."""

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
    """Copy runpp's result tables onto the net."""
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
    """Write the power flow, the `res_scopf_` tables, the cost and the two flags of convergence onto the net.

    pandapower's control loop carries on if either flag is set, so an insecure result that is `accepted` sets
    `converged`.
    """
    store_power_flow(net, base)
    for name, table in tables.items():
        net[f"res_scopf_{name}"] = table.rename_axis(None)  # from_sqlite expects unnamed indices
    # pandapower's toolbox and files take every index for integers, so the names go into a column.
    numbered = tables["contingencies"].reset_index(drop=True)
    net[CONTINGENCIES] = numbered.assign(contingency=tables["contingencies"].index.to_numpy(object))
    net["res_cost"] = cost
    net["OPF_converged"] = secure
    net["converged"] = accepted and not secure


def mark_failed(net: pandapowerNet) -> None:
    """Clear the flags of convergence, and remove the tables of an earlier run."""
    net["OPF_converged"] = net["converged"] = False
    for stale in [name for name in net if name.startswith("res_scopf_")]:
        del net[stale]


def _keep_index_columns(assemble: Callable[..., pandapowerNet]) -> Callable[..., pandapowerNet]:
    """Wrap pandapower's assembly of a net from tables, so that our column `index` survives.

    `from_sqlite` takes a column `index` for the rows' numbers, which were saved as `level_0` beside it.
    """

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
    """Return an empty table for `interface` and `constraint` in a net that lacks them.

    `select_subnet` looks up the table of each result table in a new net, which has none of ours.
    """
    if name in ("interface", "constraint"):
        return pd.DataFrame()
    raise KeyError(name)


pandapowerNet.__missing__ = _stand_in_for_our_tables
io_utils.from_dict_of_dfs = _keep_index_columns(io_utils.from_dict_of_dfs)
teach_output_writer()
