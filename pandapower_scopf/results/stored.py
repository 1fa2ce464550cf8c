"""What a run leaves on the user's net."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.results import BaseResults
from pandapower_scopf.result import StoredName

# run_timeseries and run_control hand these, their own arguments, on to their run function.
CONTROL_LOOP_ARGUMENTS = ("run", "recycle", "only_v_results", "continue_on_divergence", "check_each_level")


def store_power_flow(net: pandapowerNet, base: BaseResults) -> None:
    for name, table in base.tables.items():
        net[name] = table.copy()


def store(net: pandapowerNet, base: BaseResults, tables: Mapping[str, pd.DataFrame], cost: float, secure: bool) -> None:
    store_power_flow(net, base)
    for name, table in tables.items():
        net[f"res_scopf_{name}"] = table.rename_axis(None)  # from_sqlite expects unnamed indices
    net.res_scopf_contingencies.index = net.res_scopf_contingencies.index.map(StoredName)
    net["res_cost"], net["OPF_converged"], net["converged"] = cost, secure, False


def mark_failed(net: pandapowerNet) -> None:
    net["OPF_converged"] = False
    for stale in [name for name in net if name.startswith("res_scopf_")]:
        del net[stale]
