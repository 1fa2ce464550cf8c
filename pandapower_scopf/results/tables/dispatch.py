"""The optimised setpoints beside the net's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.orders import Unit
from pandapower_scopf.adapter.taps import POSITION_COLUMN
from pandapower_scopf.grid.arrays import mask_of
from pandapower_scopf.grid.infeeds import turning_slacks
from pandapower_scopf.grid.labels import control_settings
from pandapower_scopf.grid.model import Dispatch, Grid
from pandapower_scopf.powerflow.power_flow import own_state
from pandapower_scopf.process import one_blas_thread

COLUMNS = {"element": object, "index": np.int64, "name": object, "quantity": object, "before": float, "after": float}


def tabulate_dispatch(net: pandapowerNet, grid: Grid, after: Dispatch, stopped: Sequence[Unit]) -> pd.DataFrame:
    """Tabulate each setpoint that the optimiser may move, and the output of each unit that balances the grid."""
    units, before, node = grid.units, grid.setpoints, grid.intact.wiring.unit_node
    on, to_mva = grid.intact.unit_on, units.sign * grid.base_mva
    balances = grid.intact.slack | (grid.distributed_slack & (grid.intact.slack_weight > 0))
    with one_blas_thread():
        present = own_state(grid)
    p_before = present.dispatch.p if present else np.where(grid.intact.slack, np.nan, before.p)

    is_link = units.element == "dcline"
    is_to_end = is_link & (units.sign > 0)
    sets_vm = units.regulates & ~units.holds_vm & (units.controllable | (units.element == "ext_grid"))
    p_before, p_after = (control_settings(grid, replace(before, p=p))[: len(on)] for p in (p_before, after.p))
    has_p = (units.controllable | balances) & ~mask_of(grid.links.receiver, len(on))
    va_after = units.va if after.va is None else after.va[node]
    parts = (
        ("p_mw", has_p, p_before * to_mva, p_after * to_mva),
        ("q_mvar", units.controllable & ~units.regulates, before.q * to_mva, after.q * to_mva),
        ("vm_pu", sets_vm & ~is_link, before.vm[node], after.vm[node]),
        ("va_degree", turning_slacks(grid), np.degrees(units.va), np.degrees(va_after)),
        ("vm_from_pu", sets_vm & is_link & ~is_to_end, before.vm[node], after.vm[node]),
        ("vm_to_pu", sets_vm & is_to_end, before.vm[node], after.vm[node]),
    )
    rows = [
        (units.element[unit], units.index[unit], quantity, old[unit], new[unit])
        for quantity, chosen, old, new in parts
        for unit in np.flatnonzero(chosen & on)
    ]
    rows += [
        (element, index, POSITION_COLUMN[element], old, new + 0.0)  # rounding can leave -0.0
        for element, index, old, new in zip(
            grid.taps.element, grid.taps.index, before.tap_pos, after.tap_pos, strict=True
        )
    ]
    for element, index, _ in stopped:
        if before_mw := net[element].p_mw.at[index] * net[element].scaling.at[index]:
            rows.append((element, index, "p_mw", before_mw, 0.0))
    named = [(str(element), index, _name(net[element], index), *rest) for element, index, *rest in rows]
    return pd.DataFrame(named, columns=list(COLUMNS)).astype(COLUMNS)


def _name(table: pd.DataFrame, index: int) -> str:
    name = table.at[index, "name"] if "name" in table else None
    return "" if pd.isna(name) else str(name)
